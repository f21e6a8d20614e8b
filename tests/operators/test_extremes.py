"""`max`, `min` and `first_hit`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stochad_jax as sj
from benchmarks import exotics
from tests.support import NORMAL_DENSITY, assert_unbiased, normals, over_seeds, standard_errors

BOX = sj.DiscreteDelta(0.2)
PAIRS = [(sj.max, jnp.max), (sj.min, jnp.min)]
UP_OUT = exotics.REFERENCE["up-out-25"]
MARKET = np.array([100.0, 0.2], np.float32)


@pytest.mark.parametrize(("ours", "plain"), PAIRS)
@pytest.mark.parametrize("axis", [0, -1, 2, (0, 3), (1, 2), None])
@pytest.mark.slow
def test_the_value_and_first_derivative_are_those_of_the_extreme_entry(ours, plain, axis):
    x = normals(3, 4, 1, 5)

    def found(extreme):
        return extreme(x, axis), jax.grad(lambda x: jnp.sin(extreme(x, axis)).sum())(x)

    for run in (lambda f: f(), lambda f: jax.jit(f)()):
        for one, other in zip(run(lambda: found(ours)), found(plain), strict=True):
            assert_allclose(one, other, rtol=1e-5, strict=True)
    assert_allclose(*(jax.jvp(lambda x, f=f: f(x, axis), (x,), (x**2,))[1] for f in (ours, plain)))


def test_special_values_integers_and_ties():
    x = jnp.array([[1, jnp.nan, 2], [-jnp.inf] * 3, [0, jnp.inf, 3], [2, 2, 1]])
    assert_array_equal(sj.max(x, 1), np.max(x, 1))
    assert_array_equal(sj.min(x, 1), np.min(x, 1))
    assert_array_equal(sj.max([[1, 5], [7, 2]], 0), np.array([7, 5], np.int32), strict=True)
    assert_array_equal(jax.grad(sj.max)(x[3], 0), [1, 0, 0])


def knock_out(market, z, least=sj.min):
    prices = UP_OUT.market.prices(*market, UP_OUT.market.brownian(z))
    return jnp.exp(-0.05) * jnp.mean(
        sj.indicator(least(120 - prices, 1)) * sj.relu(prices[:, -1] - 100)
    )


@pytest.mark.slow
def test_a_barrier_has_one_gradient_with_and_without_jit():
    gradient, z = jax.grad(knock_out), normals(50_000, 25)
    assert_allclose(jax.jit(gradient)(MARKET, z), gradient(MARKET, z), rtol=5e-3)
    found = over_seeds(lambda z: gradient(MARKET, z), 50_000, 25)
    assert_unbiased(found, np.array([0.038951, -19.652]), precision=np.array([0.15, 0.02]))


@pytest.mark.slow
def test_the_gamma_vanna_and_volga_of_a_barrier():
    def by_index(x, axis):
        return jnp.take_along_axis(x, x.argmin(axis, keepdims=True), axis)[:, 0]

    def hessians(z):
        return [jax.hessian(knock_out)(MARKET, z, least) for least in (sj.min, by_index)]

    ours, without_kinks = over_seeds(hessians, 100_000, 25, seeds=60).transpose(1, 0, 2, 3)
    gamma, vanna, volga = (UP_OUT.exact[name] for name in ("gamma", "vanna", "volga"))
    assert_unbiased(ours, np.array([[gamma, vanna], [vanna, volga]]), precision=0.05)
    assert standard_errors((ours - without_kinks)[:, 1, 1], 0) > 4


@pytest.mark.slow
def test_the_cross_gamma_of_a_worst_of_digital():
    def cross_gamma(least):
        def price(spots, z):
            return sj.indicator(least(spots[None] * jnp.exp(0.2 * z), 1) - 1).mean()

        return over_seeds(lambda z: jax.hessian(price)(jnp.ones(2), z)[0, 1], 200_000, 2)

    assert_unbiased(cross_gamma(sj.min), 3.979, precision=0.03)
    assert standard_errors(cross_gamma(jnp.min), 3.979) > 100


@pytest.mark.parametrize("dates", [3, pytest.param(252, marks=pytest.mark.slow)])
def test_the_curvature_of_a_lookback_against_spitzers_identity(dates):
    # For a random walk that starts at 0, E[max] = Σ E[walk_k⁺] / k. All its curvature in the drift
    # comes from the kinks.
    times = np.arange(dates + 1) / dates

    def highest(drift, z):
        walk = jnp.cumsum(jnp.pad(z, ((0, 0), (1, 0))), axis=1) / dates**0.5
        return sj.max(walk + drift * times[None], 1).mean()

    exact = NORMAL_DENSITY * np.sum(times**0.5) / dates
    found = over_seeds(lambda z: jax.hessian(highest)(0.0, z), 50_000, dates, seeds=40)
    assert_unbiased(found, exact, precision=0.06)


@pytest.mark.slow
def test_the_gamma_of_a_daily_minimum_one_move_from_the_barrier():
    market = exotics.Market(0.0, 0.2, 1.0, 252)
    grid = exotics.Grid(market, 0.2)
    value = np.ones_like(grid.s)
    for _ in range(252):
        value = grid.earlier(grid.above(98.7) * value)
    exact = grid.at_spot(value)[2]
    assert exact == pytest.approx(0.0022, abs=5e-5)

    def gamma(z):
        def chance(spot):
            return sj.indicator(sj.min(market.prices(spot, 0.2, market.brownian(z)), 1) - 98.7)

        return jax.hessian(lambda spot: chance(spot).mean())(100.0)

    found = over_seeds(gamma, 50_000, 252, seeds=60)
    assert_unbiased(found, exact, precision=0.6)
    assert abs(found.mean() - exact) < 0.5 * found.std()


def curvature(largest, columns=(0, 1, 2)):
    z, speeds = normals(4000, 3), jnp.array([[1.0, -0.5, 0.2]])
    return lambda t: largest((z + t * speeds)[:, jnp.array(columns)])


def plain(x):
    return sj.max(x, 1).mean()


def in_scan(x):
    return lax.map(plain, x[None])[0]


def by_path(x):
    return jax.vmap(lambda row: sj.max(row, 0, axis_name="paths"), axis_name="paths")(x).mean()


def among_others(x):
    return sj.max(jnp.stack([x, 2 * x], axis=-1).T, 1, path_axis=-1)[0].mean()


def by_min(x):
    return -sj.min(-x, -1).mean()


@pytest.mark.parametrize("way", [jax.jit(plain), in_scan, by_path, among_others, by_min])
@pytest.mark.slow
def test_one_sample_gives_one_second_derivative(way):
    with sj.options(estimator=BOX):
        expected = jax.hessian(curvature(plain))(0.0)
        assert expected > 0.1
        for outer, inner in itertools.product([jax.jacfwd, jax.grad], repeat=2):
            assert_allclose(jax.jit(outer(inner(curvature(way))))(0.0), expected, rtol=1e-3)
        with pytest.raises(NotImplementedError, match="up to the second"):
            jax.eval_shape(jax.grad(jax.grad(jax.grad(curvature(way)))), 0.0)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_hessian_in_many_spots_is_the_same_under_jit(outer):
    def price(spots, z):
        worst = sj.min(spots[None] * jnp.exp(0.2 * z), 1)
        return jnp.mean(sj.indicator(worst - 0.9) * worst)

    hessian, arguments = outer(jax.grad(price)), (jnp.ones(3), normals(40_000, 3))
    with sj.options(estimator=sj.Regression(0.2)):
        assert_allclose(jax.jit(hessian)(*arguments), hessian(*arguments), rtol=0.01)


@pytest.mark.slow
def test_copies_and_infinities_hide_no_kink():
    def padded(x):
        return plain(jnp.pad(x, ((0, 0), (1, 1)), constant_values=-jnp.inf))

    with sj.options(estimator=BOX):
        expected = jax.hessian(curvature(plain))(0.0)
        assert_allclose(jax.hessian(curvature(padded, (0, 0, 1, 2, 2)))(0.0), expected, rtol=1e-3)
        assert jax.hessian(curvature(padded, (0, 0)))(0.0) == 0


def test_misuse_is_named():
    x = normals(2000, 3, 4)
    with pytest.raises(ValueError, match="path_axis=0"):
        jax.eval_shape(jax.hessian(lambda t: sj.max(x * t, 1).mean()), 1.0)
    with pytest.raises(TypeError, match=r"sj\.maximum"):
        sj.max(x, 0.0)
    with pytest.raises(ValueError, match="out of bounds"):
        sj.min(x, 3)
    with pytest.raises(ValueError, match="holds the dates"):
        sj.first_hit(x, 1, path_axis=-2)
    with pytest.raises(TypeError, match="not a comparison"):
        sj.first_hit(x > 0, 1)


def test_first_hit_marks_the_first_positive_date():
    x = jnp.array([[-1, 0, 2, -1, 3], [-jnp.inf, -1, -2, 0, -1], [jnp.inf, 1, -1, 1, 1]])
    expected = np.array([[0, 0, 1, 0, 0], [0] * 5, [1, 0, 0, 0, 0]])
    assert_array_equal(sj.first_hit(x, 1), expected)
    assert_array_equal(sj.first_hit(x.T, 0), expected.T)
    assert_array_equal(sj.first_hit(jnp.array([-1, jnp.nan, 1]), 0), [0, np.nan, np.nan])


@pytest.mark.slow
def test_first_hit_to_second_order_on_independent_dates():
    levels, pays = jnp.array([0.5, 1.0, 0.0]), jnp.array([1.0, 3.0, -2.0])

    def price(shifts, z):
        hit = sj.first_hit(z + (shifts - levels)[:, None], 0, path_axis=1)
        return jnp.mean(pays @ hit)

    def exact(shifts):
        above = jax.scipy.stats.norm.cdf(shifts - levels)
        return pays @ (above * jnp.cumprod(jnp.append(1, 1 - above[:-1])))

    def derivatives(f):
        return jnp.vstack([jax.grad(f)(jnp.zeros(3)), jax.hessian(f)(jnp.zeros(3))])

    found = over_seeds(lambda z: derivatives(lambda t: price(t, z)), 3, 100_000)
    expected = np.array(derivatives(exact))
    assert np.all(standard_errors(found, expected) < 4)
    assert np.all(found.std(axis=0) < 0.1 * np.abs(expected).max())


@pytest.mark.slow
def test_under_expectation_a_payoff_need_not_be_linear():
    def payoff(t, z):
        first = jnp.sum(sj.first_hit(z + t, 0) * jnp.array([1.0, 2.0])) ** 2
        return first + sj.indicator(sj.min(z, 0) + t) ** 3

    # P + 4·(1 − P)·P + P² for P = Φ(t).
    found = over_seeds(lambda z: jax.grad(sj.expectation(payoff))(0.0, z), 50_000, 2)
    assert_unbiased(found, 2 * stats.norm.pdf(0))
