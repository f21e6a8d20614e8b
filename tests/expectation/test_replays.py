"""`expectation` where a replay could go wrong: domains, ties, point masses and extremes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stochad_jax as sj
from benchmarks import exotics
from stochad_jax._expectation.program.graph.nodes import Run, Traits
from stochad_jax._expectation.program.reading import reader
from tests.support import (
    NORMAL_DENSITY,
    assert_unbiased,
    gradients,
    normals,
    over_seeds,
    standard_errors,
)

pytestmark = pytest.mark.filterwarnings("error")

Z = normals(20_000, 3)
BOX = sj.DiscreteDelta(0.1)
# d/dt P(z₁ + √(z₀ + t)⁺ > 0) = ∫ x·φ(x)·Φ(√x) over x > 0, less φ(0)/2.
AFTER_A_ROOT = (
    stats.norm.expect(lambda x: x * stats.norm.cdf(x**0.5), lb=0) - NORMAL_DENSITY / 2
).item()

POSITIVE_PARTS = {
    "where": lambda t, z: jnp.where(z + t > 0, z + t, 0),
    "a product": lambda t, z: (z + t) * (z + t >= 0),
    "cond": lambda t, z: lax.cond(z + t < 0, lambda: 0.0, lambda: z + t),
    "another operand": lambda t, z: jnp.where(z + t + 3 - 3 > 0, z + t + 3, 3) - 3,
    "in logarithms": lambda t, z: jnp.where(jnp.exp(z + t) > 1, z + t, 0),
}


@pytest.mark.parametrize("name", POSITIVE_PARTS)
@pytest.mark.slow
def test_a_flip_stays_in_the_domain_of_a_root(name):
    def payoff(t, z):
        return z[1] + jnp.sqrt(POSITIVE_PARTS[name](t, z[0])) > 0

    assert pytest.approx(0.139, abs=5e-4) == AFTER_A_ROOT
    assert_unbiased(gradients(payoff, 2), AFTER_A_ROOT)


@pytest.mark.parametrize("name", POSITIVE_PARTS)
@pytest.mark.slow
def test_continuous_code_adds_no_noise(name):
    mean = sj.expectation(lambda t, z: POSITIVE_PARTS[name](t, z[0]), estimator=BOX)
    assert_allclose(jax.jit(jax.grad(mean))(0.0, Z), np.mean(Z[:, 0] > 0), rtol=1e-4)


@pytest.mark.slow
def test_a_guard_that_no_pin_reaches_gives_no_false_jump():
    def payoff(t, z):
        x = z[0] + t
        return z[1] + jnp.sqrt(jnp.where(jnp.sinh(x) > 0, x, 0) + 0.5) > 1

    paid = lambda x: stats.norm.cdf((max(x, 0) + 0.5) ** 0.5 - 1)  # noqa: E731
    assert_unbiased(gradients(payoff, 2), stats.norm.expect(lambda x: x * paid(x)))


@pytest.mark.slow
def test_a_flip_fires_no_assertion_and_no_callback():
    seen = []

    def payoff(t, z):
        price = jnp.exp(z[0] + t)
        price = eqx.error_if(price, price < 0, "A price is negative.")
        above, below = price > 1, price <= 1
        lax.cond(above == below, lambda: jax.debug.callback(lambda: None), lambda: None)
        jax.debug.callback(lambda *pair: seen.append(pair), price, above)
        io_callback(lambda *pair: seen.append(pair), None, lax.stop_gradient(price), above)
        return eqx.error_if(1.0 * above, above != (lax.stop_gradient(price) > 1), "It flipped.")

    z = Z[:1000]
    found = jax.jit(jax.grad(sj.expectation(payoff, estimator=BOX)))(0.0, z)
    jax.effects_barrier()
    prices = jnp.exp(z[:, 0])
    assert_allclose(found, jnp.mean(prices * sj.dirac(prices - 1, estimator=BOX)), rtol=1e-4)
    assert len(seen) <= 2 * len(z)
    assert all((price > 1) == above for price, above in seen)


def test_an_assertion_that_fails_on_a_real_path_still_fires():
    mean = sj.expectation(lambda t, z: eqx.error_if(z[0] + t, z[0] + t < 0, "Negative.") > 1)
    with pytest.raises(Exception, match="Negative"):
        mean(0.0, Z)


@pytest.mark.slow
def test_a_path_that_cannot_be_run_again_gives_nan_and_says_why():
    random = np.random.default_rng(0)

    def payoff(t, z):
        draw = lambda z: random.standard_normal(z.shape, np.float32)  # noqa: E731
        return jax.pure_callback(draw, z[0], z[0], vmap_method="expand_dims") + t > 0

    with pytest.warns(UserWarning, match=r"run again.*test_replays.py:\d+"):
        found = jax.jit(jax.grad(sj.expectation(payoff, estimator=BOX)))(0.0, Z)
        jax.effects_barrier()
    assert np.isnan(found)


def count_and_level(count, level):
    return jnp.where(count > level, jnp.where(count > 0, jnp.log(0.3 + count), 2.0), 0)


SHARED_BOUNDARIES = {
    "a guard on one entry of a maximum": lambda x, y: jnp.where(
        x.max() < 0, 2 + jnp.where(x[0] > 0, jnp.log(0.3 + x[0]), x[0]), 0
    ),
    "a count that is compared, and used": lambda x, y: count_and_level(1.0 * (x[1] > 1), x[0]),
    "other units on some paths": lambda x, y: jnp.tanh(
        (x[0] > 0) + 2.0 * (jnp.where(x[1] > 0, 0.25 * x[0], x[1]) > 0)
    ),
    "the same at another speed": lambda x, y: (
        jnp.where(x[0] > 0, 1 + jnp.sqrt(x[0]), 0) + (jnp.where(y[1] > 0, 0.5 * y[0], 1) > 0)
    ),
}


@pytest.mark.parametrize("name", SHARED_BOUNDARIES)
@pytest.mark.slow
def test_a_boundary_that_is_shared_on_some_paths(name):
    function = SHARED_BOUNDARIES[name]

    def payoff(t, z):
        return function(z + t, z + 2 * t)

    def bumped(z):
        return jax.vmap(lambda z: payoff(0.05, z) - payoff(-0.05, z))(z).mean() / 0.1

    exact = over_seeds(bumped, 200_000, 2)
    found = gradients(payoff, 2, paths=20_000)
    assert_unbiased(found, exact.mean(), exact.std() / 24**0.5, precision=0.1)


@pytest.mark.slow
def test_a_common_factor_does_not_hide_a_boundary():
    def payoff(t, z, compare):
        a, b = z[0] + t, jnp.exp(z[1] + t)
        return jnp.where(a > 0, 1 + jnp.sqrt(a), 0) + (1 + z[0]) * compare(a, b)

    def ratio(z):
        paid = jax.vmap(lambda z: payoff(0.0, z, lambda a, b: a > a * b))(z)
        return jnp.mean((paid - paid.mean()) * z.sum(axis=1))

    exact = over_seeds(ratio, 200_000, 2)
    for compare in (lambda a, b: a > a * b, lambda a, b: a * (1 - b) > 0):
        found = gradients(lambda t, z, compare=compare: payoff(0.0, z + t, compare), 2)
        assert_unbiased(found, exact.mean(), exact.std() / 24**0.5)


def step(x):
    return 1.0 * (x > 0)


# Payoffs of t and one normal, with their derivatives in units of φ(0). A pair is the derivative
# from the right and from the left, and any value between them will do.
TIES = {
    "equal levels": (lambda t, z: step(z + t) + 3 * step(z + 2 * t), 7),
    "opposite speeds": (lambda t, z: step(z + t) + 3 * step(z - t), -2),
    "opposite sides": (lambda t, z: step(z + t) + 3.0 * (z + 2 * t <= 0), -5),
    "two events of two sites": (
        lambda t, z: step(z + t) * (z >= -t) + 3 * step(z + 2 * t) * (-z < 2 * t),
        7,
    ),
    "a kink": (lambda t, z: step(z + t) * step(z + 3 * t) * step(z + 2 * t), (1, 3)),
    "a kink with a fixed level": (lambda t, z: step(z + t) * step(z), (0, 1)),
    "a corridor that opens": (lambda t, z: step(z + t) * step(t - z), (2, 0)),
    "three units": (lambda t, z: step(z + t) * (jnp.exp(z + t) > 1) * step(3 * (z + t)), 1),
    "a pinned twin": (lambda t, z: jnp.where(z + t > 0, (1 + z + t) * step(2 * (z + t)), 0), None),
    "a floor of itself": (lambda t, z: step(z + t) + step(jnp.maximum(z + t, 0)), 2),
    "times a floor": (lambda t, z: step(z + t) * step(2 * jnp.maximum(z + t, 0)), 1),
    "parked far away": (lambda t, z: step(jnp.where(z > 1, 1e20, z + t)) + step(z + 2 * t), 3),
    "a heavy tail": (lambda t, z: step(jnp.exp(6 * (z + t)) - 1) * step(z + t + 1), 1),
    "a square": (lambda t, z: step(jnp.maximum(z + t, 0) ** 2), 1),
    "its own result": (lambda t, z: step(2 * jnp.where(z + t > 0, z + t, -1)), 1),
}


@pytest.mark.parametrize("name", TIES)
@pytest.mark.slow
def test_ties(name):
    payoff, exact = TIES[name]
    exact = 1 + 0.5 / NORMAL_DENSITY if exact is None else exact
    # At a kink the jump differs between the two sides of the boundary, which adds noise.
    found = gradients(payoff, seeds=24 * np.size(exact)) / NORMAL_DENSITY
    nearest = np.clip(found.mean(), np.min(exact), np.max(exact))
    assert abs(found.mean() - nearest) <= 4 * found.std() / len(found) ** 0.5 < 0.05


def test_each_of_two_equal_levels_gets_its_own_jump():
    def payoff(levels, z):
        return step(z[0] - levels[0]) + 3 * step(z[0] - levels[1])

    found = jax.jit(jax.grad(sj.expectation(payoff, estimator=BOX)))(jnp.zeros(2), Z)
    assert_allclose(found / sj.dirac(Z[:, 0], estimator=BOX).mean(), [-1, -3], rtol=1e-4)


@pytest.mark.parametrize("estimator", [BOX, sj.Regression()])
@pytest.mark.slow
def test_any_estimator_gets_only_the_side_that_crosses_a_point_mass(estimator):
    def payoff(t, z):
        return jnp.maximum(z + t, 0) - jnp.maximum(-z - 1, 0) > 0

    with sj.options(estimator=estimator):
        assert_unbiased(gradients(payoff), NORMAL_DENSITY, 0.01 * NORMAL_DENSITY)


@pytest.mark.slow
def test_a_product_against_zero():
    found = gradients(lambda t, z: (z[0] + t + 0.5) * (z[1] + 1) > 0, 2)
    assert_unbiased(found, stats.norm.pdf(0.5) * (2 * stats.norm.cdf(1) - 1))


def floored_root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


# The mean of the root's own slope where x > 0.
ROOT_SLOPE = stats.norm.expect(lambda x: x * np.sqrt(x), lb=0)
ROOTS = {
    "above": (lambda x: floored_root(x) > 0, NORMAL_DENSITY),
    "at most": (lambda x: jnp.greater_equal(0, floored_root(x)), -NORMAL_DENSITY),
    "odd": (lambda x: jnp.cbrt(x) < 0, -NORMAL_DENSITY),
    "a power": (lambda x: jnp.maximum(x, 0) ** 0.3 != 0, NORMAL_DENSITY),
    "as a guard": (
        lambda x: jnp.where(floored_root(x) > 0, 1 + floored_root(x), 0),
        NORMAL_DENSITY + ROOT_SLOPE,
    ),
    "guarded by a sign": (
        lambda x: jnp.where(jnp.sign(x) > 0, 1 + jnp.sqrt(jnp.abs(x)), 0),
        NORMAL_DENSITY + ROOT_SLOPE,
    ),
}


@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.slow
def test_a_root_against_zero(name):
    function, exact = ROOTS[name]
    assert_unbiased(gradients(lambda t, z: function(z + t)), exact)


@pytest.mark.parametrize("root", [jnp.sqrt, jnp.cbrt, lambda x: x**1.5, lambda x: x**3.0])
def test_a_root_against_zero_keeps_its_outcomes(root):
    def outcomes(x):
        tests = (jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal, jnp.equal, jnp.not_equal)
        return jnp.stack([test(*pair) for test in tests for pair in ((root(x), 0), (0, root(x)))])

    x = jnp.array([-2.0, 0.0, 2.0])
    graph = reader.read(jax.make_jaxpr(outcomes)(x), [Traits(varies=True, noisy=True)])
    assert_array_equal(graph.run([x], Run("replay"))[0][0], outcomes(x))


def cliquet(volatility, z, lock=0.08):
    returns = jnp.clip(jnp.exp(-(volatility**2) / 8 + volatility * z / 2) - 1, -0.02, 0.04)
    sums = jnp.cumsum(returns)
    return jnp.maximum(sums[-1], jnp.where(sums.max() >= lock, 0.08, 0))


@pytest.mark.parametrize("lock", [0.08, 0.08 - 2e-8])
@pytest.mark.slow
def test_a_cliquet_whose_cap_puts_a_mass_on_the_lock_in(lock):
    def both(z):
        paid = jax.vmap(cliquet, (None, 0, None))(0.2, z, lock)
        score = jnp.sum((z * z - 1) / 0.2 - z / 2, axis=1)
        ours = jax.grad(sj.expectation(lambda v, z: cliquet(v, z, lock)))(0.2, z)
        return ours, jnp.mean((paid - paid.mean()) * score)

    ours, ratio = over_seeds(both, 200_000, 4).T
    assert standard_errors(ratio, 0.0298) < 4
    assert_unbiased(ours, 0.0298, 5e-5, precision=0.03)


@pytest.mark.parametrize(
    "closest",
    [
        lambda clear: clear.min(),
        lambda clear: -lax.cummax(-clear)[-1],
        lambda clear: lax.scan(lambda low, x: (jnp.minimum(low, x), None), jnp.inf, clear)[0],
        lambda clear: jax.ops.segment_min(clear, np.zeros(25, int), 1)[0],
    ],
    ids=["min", "cummax", "minimum", "segment_min"],
)
@pytest.mark.slow
def test_a_barrier_keeps_its_jump_under_jit(closest):
    market = exotics.REFERENCE["up-out-25"].market

    def payoff(params, z):
        prices = market.prices(*params, market.brownian(z[None]))[0]
        return jnp.exp(-0.05) * (closest(120 - prices) > 0) * jnp.maximum(prices[-1] - 100, 0)

    found = gradients(payoff, 25, at=jnp.array([100.0, 0.2]))
    assert_unbiased(found, np.array([0.038951, -19.652]), precision=np.array([0.15, 0.02]))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.slow
def test_extremes_have_jaxs_own_derivative_where_that_is_right(reverse):
    weights = normals(3, 4, seed=1)

    def payoff(params, z):
        x = params * z
        running = lax.cummax(x, 1, reverse) + 2 * lax.cummin(x, 0, reverse)
        return (
            jnp.sum(weights * running) + x.max() + x.min(0) @ weights[0] + jnp.minimum(x, 0).sum()
        )

    params, z = normals(3, 4, seed=2), normals(50, 3, 4)
    expected = jax.grad(lambda p: jax.vmap(payoff, (None, 0))(p, z).mean())(params)
    assert_allclose(jax.grad(sj.expectation(payoff))(params, z), expected, rtol=1e-4, atol=1e-6)
