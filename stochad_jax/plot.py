"""Pictures: a Greek along a ladder, a `diagnose` report, and the paper's five figures.

They need the `plot` extra. Each function draws on `ax`, or on a new figure if there is none, and
returns the axes.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

from stochad_jax._estimators import grid_density
from stochad_jax._estimators.regression import Regression
from stochad_jax._reports.diagnose import Diagnosis, one_trigger
from stochad_jax._reports.report import Greeks, label
from stochad_jax._sample.sample import Sample
from stochad_jax.study import Comparison

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'stochad_jax.plot needs matplotlib. Run pip install matplotlib, or pip install ".[plot]" '
        "in a clone."
    ) from error

__all__ = [
    "delta_against_width",
    "delta_distributions",
    "density_regression",
    "diagnosis",
    "ladder",
]

# The paper's methods keep their colours from figure to figure. Others take the next free ones.
_COLOURS = {
    "finite difference": "C7",
    "discretised delta": "C1",
    "regression": "C0",
    "likelihood ratio": "C2",
}


def ladder(
    reports: Mapping[float, Greeks],
    name: str = "value",
    *,
    output: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One figure of `greeks` along a ladder, with a band of two standard errors to either side.

    Args:
        reports: The result of `greeks` for each point of the ladder, such as each spot.
        name: The figure as the report prints it, such as "value", "d/d spot" or "d²/d spot²".
        output: For a book, the trade as `rows` names it. By default each trade gets a line.
    """
    if not isinstance(reports, Mapping) or not all(isinstance(r, Greeks) for r in reports.values()):
        raise TypeError("reports must be a dict, such as {spot: sj.greeks(...) for spot in spots}.")
    points = sorted(reports)
    tables = [{(row.output, row.name): row for row in reports[point].rows} for point in points]
    shared = [key for key in (tables or [{}])[0] if all(key in table for table in tables)]
    chosen = [key for key in shared if key[1] == name and output in (None, key[0])]
    if not chosen:
        outputs, names = (list(dict.fromkeys(key[k] for key in shared))[:20] for k in (0, 1))
        raise ValueError(
            f"The reports have no figure {label(output or '', name)!r} in common. Choose a name "
            f"such as {names}, and for a book an output such as {outputs}."
        )
    ax = _axes(ax)
    for key in chosen:
        estimate, error = np.array([(table[key].estimate, table[key].error) for table in tables]).T
        (line,) = ax.plot(points, estimate, ".-", label=f"{label(*key)} ± 2 standard errors")
        band = (estimate - 2 * error, estimate + 2 * error)
        ax.fill_between(points, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    return _finished(ax, "", name)


def density_regression(
    x: ArrayLike, *, estimator: Regression | None = None, ax: Axes | None = None
) -> Axes:
    """The paper's Figure 1: the share of paths between 0 and x, over x, and the fit through it.

    Args:
        x: The trigger on every path.
        estimator: Sets the window and the fit. By default `Regression()`.
    """
    estimator = estimator or Regression()
    if not isinstance(estimator, Regression):
        raise TypeError("estimator must be a sj.Regression. For others, use plot.diagnosis.")
    sample = Sample(one_trigger(x, "density_regression"))
    step = estimator.density_width * sample.std() / grid_density.STEPS_PER_WINDOW
    if not step > 0:
        raise ValueError("The trigger is constant or holds a NaN. See sj.diagnose(x).")
    shares = np.asarray(grid_density.grid_shares(sample, step))
    matrix = grid_density.regression_matrix(estimator.fit, estimator.density_terms)
    reach = grid_density.LAST_STEP * float(step)
    fit = np.polynomial.Legendre(matrix @ shares / float(step), domain=(-reach, reach))

    ax = _axes(ax)
    points = grid_density.GRID * float(step)
    ax.plot(points, shares / points, ".", color="C7", label="sample")
    ax.plot(*fit.linspace(), color="C0", label=f"regression on the {estimator.fit}")
    ax.plot(0, fit(0), "o", color="C3", label=f"d*(0) = {fit(0):.4g}")
    return _finished(ax, "trigger x", "share of paths between 0 and x, over |x|")


def delta_against_width(sweep: Mapping[float, Comparison], *, ax: Axes | None = None) -> Axes:
    """The paper's Figure 2: a dot for each seed, method and width of `study.width_sweep()`."""
    ax = _axes(ax)
    for name, shift in [
        ("finite difference", 0.88),
        ("discretised delta", 1),
        ("regression", 1.14),
    ]:
        deltas = np.array([comparison.deltas[name] for comparison in sweep.values()])
        widths = np.repeat(list(sweep), deltas.shape[1]) * shift
        ax.plot(widths, deltas.ravel(), ".", alpha=0.6, color=_COLOURS[name], label=name)
    ax.axhline(next(iter(sweep.values())).exact, color="black", linewidth=1, label="exact")
    ax.set_xscale("log")
    return _finished(ax, "width w", "delta")


def delta_distributions(
    comparison: Comparison, methods: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """A histogram of each method's delta over the experiments.

    The paper's Figures 3 and 4 show "discretised delta" and "regression" from the first and second
    of `study.paper_tables()`. Figure 5 shows "regression" and "likelihood ratio" from the second.

    Args:
        comparison: A result from `study`.
        methods: Names from `comparison.deltas`. By default, all whose delta varies.
    """
    if methods is None:
        methods = [name for name, deltas in comparison.deltas.items() if np.ptp(deltas) > 0]
    if not methods or not set(methods) <= set(comparison.deltas):
        raise ValueError(
            f"methods must be a list of names from {list(comparison.deltas)}, run for more than "
            f"one experiment; got {methods!r}."
        )
    ax = _axes(ax)
    spare = iter(f"C{k}" for k in (3, 4, 5, 6, 8, 9))
    for name in methods:
        deltas, colour = comparison.deltas[name], _COLOURS.get(name) or next(spare)
        heights, edges = np.histogram(deltas, bins="auto", density=True)
        ax.stairs(heights, edges, fill=True, alpha=0.5, color=colour, label=name)
    ax.axvline(comparison.exact, color="black", linewidth=1, label="exact")
    ax.set_title(comparison.title, fontsize="medium")
    return _finished(ax, "delta", "density over experiments")


def diagnosis(report: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """The paths around the jump, with the windows, density and warnings of `diagnose`."""
    finite = report.trigger[np.isfinite(report.trigger)].astype(float)
    nearest = np.quantile(np.abs(finite), 0.05) if finite.size else 0
    reach = max(2.5 * report.density_window, 2 * nearest) or 1.0
    counts, edges = np.histogram(finite, bins=80, range=(-reach, reach))

    ax = _axes(ax)
    heights = counts / report.trigger.size / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="C7", alpha=0.6, label="paths")
    for name, window, paths, colour, alpha in [
        ("density", report.density_window, report.density_paths, "C0", 0.12),
        ("projection", report.projection_window, report.projection_paths, "C1", 0.5),
    ]:
        ax.axvspan(
            -window, window, color=colour, alpha=alpha, label=f"{name} window: {paths:,} paths"
        )
    ax.plot(0, report.density, "o", color="C3", label=f"density at the jump: {report.density:.4g}")
    headlines = [warning.split(":")[0].split(",")[0].split(". ")[0] for warning in report.warnings]
    ax.set_title(
        "\n".join(headlines) or "No warnings",
        color="C3" if headlines else "black",
        fontsize="medium",
    )
    ax.set_ylim(0, 1.4 * ax.get_ylim()[1])
    return _finished(ax, "trigger", "density")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _finished(ax: Axes, x_label: str, y_label: str) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.legend(fontsize="small")
    return ax
