"""The default estimator: accuracy, awkward input and invariants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stochad_jax as sj
from benchmarks import contracts, triggers
from stochad_jax._estimators.adaptive.cells import RADII
from stochad_jax._estimators.adaptive.explosion import retreat
from tests import support
from tests.support import (
    DELTA,
    NORMAL_DENSITY,
    assert_unbiased,
    digital,
    normals,
    over_seeds,
    rmse,
    standard_errors,
)

PATHS = 100_000
Z = normals(PATHS)
ONES = jnp.ones(PATHS)
# The standard error of a slope from this many normals, at twice the least that any method can have.
ERROR = 2 * NORMAL_DENSITY / (2 * PATHS) ** 0.5
slope = jax.jit(support.slope, static_argnames=("estimator", "axis"))


def test_the_papers_digital():
    deltas = over_seeds(lambda z: jax.grad(digital)(1.0, z), 200_000, seeds=200)
    assert_unbiased(deltas, DELTA, precision=0.001)
    assert rmse(deltas, DELTA) < 0.0018


@pytest.mark.parametrize("name", [*triggers.REFERENCE, "beta-2-5", "pareto", "two-humps"])
def test_triggers(name):
    case = (triggers.REFERENCE | triggers.OTHERS)[name]
    draws = [case.draw(seed, 200_000) for seed in range(30)]
    ours, papers = (
        rmse(np.array([slope(x, estimator=estimator) for x in draws]) / case.density, 1)
        for estimator in (sj.Adaptive(), sj.Regression())
    )
    assert ours < min(0.015, 1.5 * papers)
    if name in ("long-dated", "cauchy", "two-regimes", "near-edge"):
        assert papers > 0.1


@pytest.mark.parametrize("name", ["two-asset", "corridor", "up-out-25", "sign-flip", "step-nearby"])
@pytest.mark.slow
def test_contracts(name):
    case = (contracts.REFERENCE | contracts.OTHERS)[name]
    delta = jax.grad(lambda theta, z: case.payoff(theta, z, sj.indicator).mean())
    deltas = over_seeds(lambda z: delta(case.theta, z), case.draws, PATHS)
    assert_unbiased(deltas, case.delta, precision=0.2)


def test_a_fixed_wide_window_fails_on_the_corridor():
    case = contracts.REFERENCE["corridor"]
    with sj.options(estimator=sj.Adaptive(width=0.3)):
        delta = jax.grad(lambda theta, z: case.payoff(theta, z, sj.indicator).mean())
        assert standard_errors(over_seeds(lambda z: delta(1.0, z), 1, PATHS), case.delta) > 10


@pytest.mark.slow
def test_the_speed_of_a_skewed_trigger_is_followed():
    def vega(z):
        return jax.grad(lambda s: sj.indicator(jnp.exp(s * z) - 0.3).mean())(1.5)

    d = np.log(0.3) / 1.5
    assert_unbiased(over_seeds(vega, PATHS), stats.norm.pdf(d) * d / 1.5, precision=0.01)


@pytest.mark.slow
def test_antithetic_sobol_and_importance_weights():
    def sobol(seed):
        return stats.norm.ppf(stats.qmc.Sobol(1, seed=seed).random(2**17)[:PATHS, 0] + 2.0**-31)

    seeds = range(20)
    halves = [normals(PATHS // 2, seed=seed) for seed in seeds]
    shifted = [normals(PATHS, seed=seed) + 1.5 for seed in seeds]
    for found in (
        [slope(jnp.concatenate([z, -z]) - 0.5, ONES) for z in halves],
        [slope(jnp.asarray(sobol(seed), jnp.float32) - 0.5, ONES) for seed in seeds],
        [slope(z - 0.5, jnp.exp(1.125 - 1.5 * z)) for z in shifted],
    ):
        assert_unbiased(np.array(found), stats.norm.pdf(0.5), ERROR / 20, precision=0.01)


@pytest.mark.parametrize(
    ("x", "share"),
    [
        pytest.param(Z[:, None], 1, id="a column"),
        pytest.param(np.asarray(Z, float), 1, id="NumPy"),
        pytest.param(Z * 1e-12, 1e12, id="tiny units"),
        pytest.param(Z * 1e12, 1e-12, id="huge units"),
        pytest.param(Z.at[:3].set(jnp.inf).at[3:6].set(-jnp.inf), 1, id="infinities"),
        pytest.param(Z.at[0].set(1e9), 1, id="an outlier"),
        pytest.param(Z.at[0].set(jnp.finfo(jnp.float32).min), 1, id="the largest float"),
        pytest.param(Z.at[:70_000].set(-40), 0.3, id="parked"),
        pytest.param(Z.at[:70_000].set(-1e30), 0.3, id="parked very far"),
        pytest.param(jnp.round(Z * 50) / 50, 1, id="rounded to ticks"),
    ],
)
def test_awkward_triggers_give_the_right_slope(x, share):
    tolerance = 4 * ERROR / (share if share == 0.3 else 1) ** 0.5
    assert slope(x) / share == pytest.approx(NORMAL_DENSITY, abs=tolerance)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.slow
def test_half_precision(dtype):
    def price(t):
        return sj.indicator((Z + 1 + t).astype(dtype) - 1).astype(jnp.float32).sum()

    assert jax.grad(price)(0.0) / PATHS == pytest.approx(NORMAL_DENSITY, abs=4 * ERROR)


@pytest.mark.slow
def test_thirty_million_float32_paths():
    z = jax.random.normal(jax.random.key(0), (30_000_000,), jnp.float32)
    assert slope(z) == pytest.approx(NORMAL_DENSITY, abs=4 * ERROR / 300**0.5)


@pytest.mark.parametrize(
    ("x", "weights"), [(0 * Z, ONES), (0 * Z + 0.05, ONES), (Z + 50, ONES), (Z, 0 * ONES)]
)
def test_no_jump_gives_zero(x, weights):
    assert slope(x, weights) == 0


@pytest.mark.parametrize("other", [0.0, 1e-24])
def test_a_lane_that_counts_for_nothing_spoils_no_other(other):
    def price(spot):
        digitals = jax.vmap(lambda strike: sj.indicator(spot * jnp.exp(Z / 2) - strike).mean())
        return digitals(jnp.array([1.05, 1.5])) @ jnp.array([1.0, other])

    exact = 2 * stats.norm.pdf(2 * np.log(1.05))
    assert jax.jit(jax.grad(price))(1.0) == pytest.approx(exact, abs=4 * 2 * ERROR)


def test_a_jump_just_outside_the_support_gives_next_to_nothing():
    assert abs(slope(jax.scipy.stats.norm.cdf(Z) + 0.02, ONES)) < 1e-3


@pytest.mark.slow
def test_paths_held_at_zero_do_not_count():
    def gradients(trigger):
        gradient = jax.grad(lambda t, z: sj.indicator(trigger(z + t)).mean())
        return over_seeds(lambda z: gradient(0.0, z), PATHS)

    alive = jnp.arange(PATHS) % 2
    assert_unbiased(gradients(lambda x: alive * x), NORMAL_DENSITY / 2, precision=0.03)
    assert_unbiased(gradients(jax.nn.relu), NORMAL_DENSITY, precision=0.02)
    assert not gradients(lambda x: -jax.nn.relu(x)).any()


@pytest.mark.slow
def test_a_jump_of_size_zero_adds_nothing():
    def delta(z):
        return jax.grad(lambda t: jnp.mean((z + t) * sj.indicator(z + t)))(0.0)

    assert_unbiased(over_seeds(delta, PATHS), 0.5, precision=0.005)


@pytest.mark.slow
def test_a_far_tail_is_right_on_average():
    found = over_seeds(lambda z: slope(z - 3.3), 20_000, seeds=300)
    assert_unbiased(found, stats.norm.pdf(3.3), precision=0.1)


@pytest.mark.parametrize("paths", [20, 100])
@pytest.mark.slow
def test_a_tiny_sample_is_right_on_average(paths):
    found = over_seeds(lambda z: slope(z - 0.5, axis=0), paths, seeds=400)
    assert_unbiased(found, stats.norm.pdf(0.5), precision=0.15)


def test_one_nan_spoils_the_gradient_even_if_its_path_does_not_move():
    def price(t):
        return jnp.nanmean(sj.indicator((Z + t).at[0].set(jnp.nan)))

    assert np.isnan(slope(Z.at[0].set(jnp.nan), ONES))
    assert np.isnan(jax.grad(price)(0.0))


@pytest.mark.parametrize("seed", range(12))
def test_invariants(seed):
    random = np.random.default_rng(seed)
    case = random.choice(list((triggers.REFERENCE | triggers.OTHERS).values()))
    x = jnp.asarray(case.draw(seed, PATHS))
    weights = jnp.exp(jnp.sin(random.uniform(0, 9) * x) + normals(PATHS, seed=seed + 99) / 2)
    order, scale = random.permutation(PATHS), float(10 ** random.uniform(-15, 15))
    expected = slope(x, weights)
    assert_allclose(slope(x[order], weights[order]), expected, rtol=1e-4)
    assert_allclose(slope(x * scale, weights) * scale, expected, rtol=1e-4)
    assert_allclose(slope(x, weights * -scale) / -scale, expected, rtol=1e-4)
    assert_allclose(complement_slope(x, weights), expected, rtol=1e-4)


@jax.jit
def complement_slope(x, weights):
    return jax.grad(lambda t: jnp.mean(weights * (1 - sj.indicator(-(x + t)))))(0.0)


@pytest.mark.slow
def test_a_fixed_width_is_linear_in_the_adjoint():
    first, second = (Z > 0.05) * 1.0, jnp.exp(Z)
    fixed = sj.Adaptive(width=0.4)
    parts = slope(Z, first, estimator=fixed) + slope(Z, second, estimator=fixed)
    assert_allclose(slope(Z, first + second, estimator=fixed), parts, rtol=1e-5)


@pytest.mark.slow
def test_a_window_retreats_from_large_values_and_not_from_a_core_that_is_empty_by_chance():
    x = np.linspace(-16, 16, 2001)

    def factor(adjoint):
        inside = np.array([(side * x > 0) & (np.abs(x) < RADII[:, None]) for side in (-1, 1)])
        kinds = np.array([np.ones_like(x), adjoint, np.abs(adjoint), adjoint**2])
        sides = jnp.asarray(np.einsum("kp,swp->ksw", kinds, inside), jnp.float32)
        return retreat(sides, jnp.float32(16))

    rare = (np.arange(len(x)) % 100 == 0) & (np.abs(x) > 6)
    assert factor(1.0 * rare) == pytest.approx(1)
    assert factor(1 + 100.0 * rare) < 0.3


@pytest.mark.slow
def test_a_continuous_barrier_whose_jump_explodes_on_the_dead_side():
    def delta(z, step):
        def price(spot):
            moves = jnp.pad((0.05 - 0.25**2 / 2) / 12 + 0.25 / 12**0.5 * z, ((1, 0), (0, 0)))
            x = jnp.log(spot / 90) + jnp.cumsum(moves, axis=0)
            survives = step(x[1:]) * (1 - jnp.exp(-2 * x[:-1] * x[1:] / (0.25**2 / 12)))
            return jnp.exp(-0.05) * jnp.mean(survives.prod(0) * sj.relu(90 * jnp.exp(x[-1]) - 100))

        return jax.grad(price)(100.0)

    steps = [
        lambda x: sj.indicator(x, axis=1),
        lambda x: 1.0 * (x > 0),
        lambda x: sj.indicator(x, axis=1, estimator=sj.DiscreteDelta(1.5)),
    ]
    ours, plain, wide = over_seeds(lambda z: [delta(z, s) for s in steps], 12, 50_000, seeds=60).T
    assert_unbiased(ours, 0.8766, precision=0.01)
    assert rmse(ours, 0.8766) < 1.3 * rmse(plain, 0.8766)
    assert np.abs(ours - 0.8766).max() < 0.035 < np.abs(wide - 0.8766).max()


@pytest.mark.parametrize(
    ("size", "error"),
    [
        pytest.param(lambda z, e: 2 - jnp.exp(-18 * z), 0.02, id="up to 1e35"),
        pytest.param(lambda z, e: 1 + (e > 2.5) * (1 - jnp.exp(-6 * z)), 0.01, id="on few paths"),
        pytest.param(lambda z, e: 1e-4 + (e > 3.5) / stats.norm.sf(3.5), 0.5, id="merely rare"),
        pytest.param(lambda z, e: jnp.exp(2 * e - 2), 0.06, id="merely heavy-tailed"),
    ],
)
@pytest.mark.slow
def test_huge_jumps_give_neither_outliers_nor_bias(size, error):
    samples = (normals(2, PATHS, seed=seed) for seed in range(200))
    found = np.array([slope(z, size(z, e)) for z, e in samples]) / NORMAL_DENSITY
    assert_unbiased(found, 1.0, 1e-4, precision=0.15)
    assert rmse(found, 1.0) < error


@pytest.mark.slow
def test_importance_weights_leave_no_bias_in_the_digital():
    # The shift puts the jump where a fit that misreads the lognormal's shape passes unnoticed,
    # unless its slope is tested too.
    def delta(z):
        x = support.final_price(1.0, z + 1) - 1.05
        return jnp.exp(-0.05) * support.slope(x, jnp.exp(-0.5 - z) * 1.05)

    assert_unbiased(over_seeds(delta, 200_000, seeds=400), DELTA, precision=0.001)


@pytest.mark.slow
def test_a_gradient_and_a_hessian_outside_jit_compile_the_estimator_once(caplog):
    z = normals(1234)
    with jax.log_compiles():
        jax.grad(digital)(1.0, z)
        jax.hessian(digital)(1.0, z)
    assert caplog.text.count("Compiling jit(_estimate)") == 1


# Triggers of t and a normal that have a point mass on 0, with the derivative of their chance.
WITH_POINT_MASS = {
    "a floor": (lambda t, z: jnp.maximum(z + t - 1, 0), 0.241971),
    "a floor just below": (lambda t, z: jnp.maximum(z + t - 1, -3e-6), 0.241971),
    "a cap just above": (lambda t, z: jnp.minimum(z + t - 1, 1e-7), 0.241971),
    "a dead zone": (lambda t, z: jnp.maximum(z + t - 1, 0) - jnp.maximum(-z, 0), 0.241971),
    "a dead zone just above": (
        lambda t, z: jnp.maximum(z + t - 1, 0) - jnp.maximum(-z - 2 * t, 0) + 1e-7,
        2 * NORMAL_DENSITY,
    ),
}


@pytest.mark.parametrize("name", WITH_POINT_MASS)
def test_only_the_side_that_a_point_mass_is_not_counted_with_crosses(name):
    trigger, exact = WITH_POINT_MASS[name]
    gradient = jax.grad(lambda t, z: sj.indicator(trigger(t, z)).mean())
    found = np.array([gradient(0.0, normals(PATHS, seed=seed)) for seed in range(60)])
    assert_unbiased(found, exact, precision=0.03)


def test_a_floor_that_counts_as_positive_gives_no_jump():
    assert jax.grad(lambda t: sj.indicator(jnp.maximum(Z + t, 1e-7)).mean())(0.0) == 0


@pytest.mark.slow
def test_a_bin_on_the_pole_of_a_fit_gives_no_nan():
    def price(t, key):
        return sj.indicator(jax.random.uniform(key, (2000,)) + t - 0.05).mean()

    # About one such sample in a thousand has a bin within rounding of the pole.
    keys = jax.vmap(lambda key: jax.random.split(key, 32))(jax.random.split(jax.random.key(0), 60))
    assert np.isfinite(jax.lax.map(lambda key: jax.grad(price)(0.0, key), keys.ravel())).all()
