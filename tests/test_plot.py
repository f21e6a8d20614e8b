import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import stochad_jax as sj
from stochad_jax import plot, study
from tests.support import normals


@pytest.fixture
def ax():
    return Figure().subplots()


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_density_figure_shows_the_estimators_own_fit(ax):
    x, estimator = normals(20_000) - 1, sj.Regression(fit="density", density_terms=3)
    assert plot.density_regression(x, estimator=estimator, ax=ax) is ax
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(
        sj.dirac(x, estimator=estimator).mean().item(), rel=1e-4
    )


@pytest.mark.slow
def test_the_delta_figures_show_every_experiment(ax):
    sweep = study.width_sweep([0.05, 0.5], paths=2000, experiments=5)
    plot.delta_against_width(sweep, ax=ax)
    expected = np.concatenate([comparison.deltas["regression"] for comparison in sweep.values()])
    assert list(ax.lines[2].get_ydata()) == list(expected)
    ax.clear()
    plot.delta_distributions(sweep[0.05], ["regression", "likelihood ratio"], ax=ax)
    assert labels(ax) == ["regression", "likelihood ratio", "exact"]
    with pytest.raises(ValueError, match="discretised delta"):
        plot.delta_distributions(sweep[0.05], ["magic"], ax=ax)


@pytest.mark.parametrize(
    ("x", "title"),
    [
        (normals(20_000), "No warnings"),
        (jnp.zeros(20_000), "point mass"),
        (jnp.full(20_000, jnp.nan), "NaN"),
    ],
)
@pytest.mark.slow
def test_the_diagnosis_shows_its_warnings(x, title, ax):
    assert title in plot.diagnosis(sj.diagnose(x), ax=ax).get_title()


def test_a_ladder_shows_each_estimate_inside_its_band(ax):
    def book(spot, key):
        return {"square": spot**2 * (1 + jax.random.normal(key)), "line": spot}

    reports = {spot: sj.greeks(book, spot, jax.random.key(0)) for spot in (2.0, 1.0)}
    plot.ladder(reports, "d/d params", output="square", ax=ax)
    slopes = np.array([reports[spot].gradient["square"] for spot in (1.0, 2.0)])
    assert [list(x) for x in ax.lines[0].get_data()] == [[1, 2], list(slopes)]
    highest = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx(slopes[1] + 2 * reports[2.0].gradient_error["square"])
    assert len(plot.ladder(reports, ax=Figure().subplots()).lines) == 2
    with pytest.raises(ValueError, match="d/d params"):
        plot.ladder(reports, "delta", ax=ax)
