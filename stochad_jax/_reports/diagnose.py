"""A look at one trigger, as the estimator sees it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from stochad_jax._estimators.adaptive.estimator import SMALLEST_SAMPLE, Adaptive
from stochad_jax._estimators.adaptive.fit import Purpose, fit_sample
from stochad_jax._estimators.protocol import Estimator
from stochad_jax._estimators.regression import Regression
from stochad_jax._operators.delta import as_trigger, widened
from stochad_jax._operators.jumps import dirac
from stochad_jax._operators.options import current_settings
from stochad_jax._reports.table import Table, Tabular
from stochad_jax._sample.point_masses import is_point_mass
from stochad_jax._sample.sample import Sample

# With fewer paths in the density window the density is uncertain by 5% or more, and with fewer in
# the projection window so is a jump whose size varies by half from path to path.
FEW_FOR_DENSITY, FEW_FOR_PROJECTION = 400, 100
# "At the jump" means among this many nearest paths, or this share of the sample if that is more.
NEAREST_PATHS, NEAREST_SHARE = 200, 0.005
# A point mass is looked for this many times as far out as the nearest paths reach.
POINT_MASS_REACH = 4
# An edge leaves this share of the nearest paths, or less, on one side of the jump. It takes this
# many paths to tell.
EDGE_SHARE, EDGE_PATHS = 0.1, 10

_fit_sample = jax.jit(
    lambda x, width: fit_sample(Sample(x), None, width, Purpose.weight), static_argnums=1
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Tabular):
    """The result of `diagnose`. It prints as a table, and `plot.diagnosis` draws it.

    Attributes:
        density: The estimate of the trigger's density at 0.
        density_window: The half-width over which the density is fitted, in the trigger's units.
            For `Adaptive` it is the deviation of a Gaussian window.
        projection_window: The half-width in which paths get a weight. In reverse mode `Adaptive`
            widens it as far as the size of the jump allows.
        density_paths: The paths inside the first window; `projection_paths` is for the second.
        warnings: Reasons not to trust a derivative through this trigger, in plain words.
        trigger: The sample itself.
    """

    density: float
    density_window: float
    projection_window: float
    density_paths: int
    projection_paths: int
    warnings: tuple[str, ...]
    trigger: np.ndarray

    def _table(self) -> Table:
        rows = [
            ("density", f"±{self.density_window:.3g}", f"{self.density_paths:,}"),
            ("projection", f"±{self.projection_window:.3g}", f"{self.projection_paths:,}"),
        ]
        title = f"Density at the jump: {self.density:.4g}, from {self.trigger.size:,} paths"
        notes = [f"Warning: {warning}" for warning in self.warnings] or ["No warnings."]
        return Table(title, ("window", "half-width", "paths inside"), rows, notes)


def diagnose(x: ArrayLike, *, estimator: Estimator | None = None) -> Diagnosis:
    """Report what the estimator makes of one trigger, and warn of what would make it wrong.

    It warns of too few paths near the jump, a point mass or an edge of the support at the jump,
    and values that are not finite. Call it outside `jit`, on the array that `indicator` gets.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> sj.diagnose(z - 1).warnings
        ()
        >>> print(sj.diagnose(jnp.abs(z)).warnings[0].split(":")[0])
        The jump is at an edge of the support
    """
    trigger = one_trigger(x, "diagnose")
    estimator = current_settings(estimator).estimator
    values = np.asarray(trigger)
    # The other paths can still be described, so NaNs are counted and then set aside.
    usable = jnp.asarray(np.where(np.isnan(values), np.inf, values))
    weights = np.asarray(dirac(usable, estimator=estimator, axis=0), float)

    projection_window = density_window = float(np.abs(values[weights != 0]).max(initial=0))
    if isinstance(estimator, Adaptive) and values.size >= SMALLEST_SAMPLE:
        fit = _fit_sample(usable, estimator.width)
        density_window = float(fit.density_width * fit.unit)
        projection_window = float(fit.half_width * fit.unit)
    elif isinstance(estimator, Regression):
        std = float(Sample(usable).std())
        density_window, projection_window = (
            estimator.density_width * std / 2,
            estimator.width * std / 2,
        )
    inside = [int(np.sum(np.abs(values) <= w)) for w in (density_window, projection_window)]

    warnings = _sample_warnings(values, projection_window)
    if inside[0] < FEW_FOR_DENSITY or inside[1] < FEW_FOR_PROJECTION:
        warnings.append(
            f"Too few paths lie near the jump: {inside[0]:,} in the density window and "
            f"{inside[1]:,} in the projection window. The derivative will be noisy, or 0. Use more "
            "paths, or importance sampling."
        )
    density = float(weights.mean())
    if not isinstance(estimator, Adaptive):
        warnings += _bias_warning(
            density, float(dirac(usable, estimator=Adaptive(), axis=0).mean()), inside[0]
        )
    return Diagnosis(
        density, density_window, projection_window, inside[0], inside[1], tuple(warnings), values
    )


def one_trigger(x: ArrayLike, caller: str) -> jax.Array:
    """`x` as a vector of known numbers."""
    trigger = widened(as_trigger(x, caller))
    if isinstance(trigger, jax.core.Tracer):
        raise TypeError(f"{caller} needs the numbers themselves. Call it outside jit and grad.")
    if trigger.size < 2 or trigger.size != max(trigger.shape):
        raise ValueError(
            f"{caller} takes the paths of one trigger; got shape {trigger.shape}. Pick one date "
            "or asset at a time, such as x[:, 0]."
        )
    return trigger.ravel()


def _sample_warnings(values: np.ndarray, window: float) -> list[str]:
    warnings = []
    if nans := int(np.isnan(values).sum()):
        warnings.append(
            f"The trigger is NaN on {nans:,} paths. One such non-finite value makes the "
            "gradient NaN. Mend the simulation. The figures here leave those paths out."
        )
    if infinite := int(np.isinf(values).sum()):
        warnings.append(
            f"The trigger is infinite on {infinite:,} paths. These non-finite values count as far "
            "from the jump, which is right unless they come from an overflow."
        )

    finite = values[np.isfinite(values)]
    wanted = min(max(NEAREST_PATHS, int(NEAREST_SHARE * finite.size)), finite.size // 2)
    moving = np.abs(finite[finite != 0])
    rank = min(wanted, moving.size - 1)
    radius = np.partition(moving, rank)[rank] if moving.size else 0

    distinct, repeats = np.unique(
        finite[np.abs(finite) <= max(POINT_MASS_REACH * radius, window)], return_counts=True
    )
    second, most = np.sort(np.concatenate([[0, 0], repeats]))[-2:]
    if is_point_mass(most, second):
        warnings.append(
            f"There is a point mass near the jump: {most:,} paths have the trigger "
            f"{distinct[repeats.argmax()]:.3g}. If the parameters can move them across 0, the "
            "price itself jumps and has no derivative. Park finished paths far from 0."
        )

    nearest = finite[(np.abs(finite) <= radius) & (finite != 0)]
    fewer = min(np.sum(nearest < 0), np.sum(nearest > 0))
    # Thin tails are lopsided too, but there the paths thin out on the way to the jump.
    crowded = np.sum(np.abs(nearest) <= radius / 2) >= nearest.size / 5
    if nearest.size >= EDGE_PATHS and fewer <= EDGE_SHARE * nearest.size and crowded:
        warnings.append(
            f"The jump is at an edge of the support: of the {nearest.size:,} nearest paths, "
            f"{fewer:,} lie on one side. The derivative differs to the left and right, and the "
            "estimate may be neither. Use the trigger from before any clipping or abs."
        )
    return warnings


def _bias_warning(density: float, adaptive: float, paths: int) -> list[str]:
    """Compare a fixed window's density with the adaptive one: beyond 2% and 5 standard errors."""
    if abs(density - adaptive) <= adaptive * max(0.02, 5 / math.sqrt(max(paths, 1))):
        return []
    return [
        f"sj.Adaptive() finds a density of {adaptive:.4g}, so this estimator's window is probably "
        "too wide for the trigger. Narrow it, or use the default."
    ]
