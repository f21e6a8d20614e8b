"""The paper's estimators, against its formulas written out in NumPy and its published figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stochad_jax as sj
from stochad_jax import study
from tests.support import DELTA, digital, final_price, normals, over_seeds, slope, standard_errors


def by_least_squares(x, g, rule):
    """E[g | x = 0]·φ(0), with both regressions done directly."""
    points = rule.density_width * x.std() / 100 * np.r_[-51:-1, 2:52]
    shares = np.array([np.mean(x < point) - np.mean(x < 0) for point in points])
    basis = np.vander(points, rule.density_terms, increasing=True)
    if rule.fit == "distribution":
        density = np.linalg.lstsq(basis * points[:, None], shares)[0][0]
    else:
        density = np.linalg.lstsq(basis, shares / points)[0][0]
    inside = np.abs(x) < rule.width * x.std() / 2
    return density * np.polyfit(x[inside], g[inside], rule.projection_terms - 1)[-1]


@pytest.mark.parametrize("fit", ["distribution", "density"])
@pytest.mark.parametrize(("density_terms", "projection_terms"), [(1, 1), (2, 1), (2, 2), (5, 7)])
def test_regression_is_the_papers_formula(fit, density_terms, projection_terms):
    rule = sj.Regression(0.3, 0.6, fit, density_terms, projection_terms)
    x, adjoint = final_price(1.0, normals(20_000)) - 1.05, 1 + normals(20_000, seed=1)
    speed = jnp.exp(3 * x.clip(-1, 1)) + adjoint  # Not a function of x: the product is regressed.
    found = jax.grad(lambda t: jnp.mean(adjoint * sj.indicator(x + t * speed, estimator=rule)))(0.0)
    expected = by_least_squares(np.asarray(x, float), np.asarray(adjoint * speed, float), rule)
    assert_allclose(found, expected, rtol=5e-4)


def test_discrete_delta_is_a_call_spread():
    z = normals(20_000)
    width = 0.3 * z.std()
    spread = jax.grad(lambda t: jnp.clip((z + t) / width + 0.5, 0, 1).mean())(0.0)
    assert_allclose(slope(z, estimator=sj.DiscreteDelta(0.3)), spread, rtol=1e-4)


def test_constants_extract_each_paths_jump():
    growth = final_price(1.0, normals(50))

    def by_path(value):
        def total(spots):
            final = spots * growth
            return jnp.sum(final**2 * sj.indicator(final - 1.05, estimator=sj.Constant(value)))

        return jax.grad(total)(jnp.ones(50))

    assert_allclose(by_path(1) - by_path(0), growth**2 * growth, rtol=1e-4)


@pytest.mark.parametrize(
    "estimator", [sj.Regression(), sj.Regression(0.1, projection_terms=3), sj.DiscreteDelta()]
)
def test_degenerate_samples_give_zero_and_a_nan_gives_nan(estimator):
    z = normals(2000)
    for x in (jnp.zeros(2000), jnp.full(2000, 0.3), z + 50):
        assert slope(x, estimator=estimator) == 0
    assert np.isnan(slope(z.at[0].set(jnp.nan), estimator=estimator))
    assert np.isfinite(slope(z.at[0].set(jnp.inf), estimator=estimator))


@pytest.mark.slow
def test_the_tables_match_the_published_figures():
    experiments = 400
    for table in study.paper_tables(experiments=experiments):
        for name, (bias, deviation) in table.published.items():
            deltas = table.deltas[name]
            assert standard_errors(deltas, DELTA + bias, 6e-5) < 4, (table.title, name)
            error = np.hypot(deviation / (2 * experiments) ** 0.5, 5e-5)
            assert abs(deltas.std(ddof=1) - deviation) < 4 * error, (table.title, name)


def test_wide_smoothing_fails_the_same_test():
    wide = sj.DiscreteDelta(0.5)
    deltas = over_seeds(lambda z: jax.grad(digital)(1.0, z, estimator=wide), 200_000)
    assert standard_errors(deltas, DELTA) > 6
