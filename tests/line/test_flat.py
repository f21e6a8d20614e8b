"""Payoffs whose roots have a closed form, against values from normal distribution functions."""

import collections
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import stochad_jax as sj
from stochad_jax._expectation import accounts
from stochad_jax._expectation.derivatives import fingerprints
from stochad_jax._expectation.line import linearising, packing
from stochad_jax._expectation.line.payoff import narrowing
from stochad_jax._expectation.line.payoff.stages import Shared
from stochad_jax._expectation.transform import Known
from tests.support import assert_unbiased, has_search, normals, over_seeds, with_law

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATES, AT = 6, jnp.array([100.0, 0.1])
TIMES = np.arange(1, DATES + 1)


def prices(params, z):
    return params[0] * jnp.exp(params[1] * jnp.cumsum(z))


def slopes_of(chance, at=AT):
    """Central differences of an exact chance."""
    steps = np.diag(0.002 * np.array(at, float))
    return np.array([(chance(at + x) - chance(at - x)) / (2 * x.sum()) for x in steps])


def chance_of_box(covariance, lower, upper):
    law = stats.multivariate_normal(
        cov=covariance, allow_singular=True, seed=0, maxpts=200_000, abseps=1e-7
    )
    return law.cdf(upper, lower_limit=lower)


def chance_between(low, high, params, dates=TIMES):
    ends = (np.full(len(dates), np.log(x / params[0]) / params[1]) for x in (low, high))
    return chance_of_box(np.minimum.outer(dates, dates), *ends)


@cache
def slopes_of_no_touch():
    return slopes_of(partial(chance_between, 1e-9, 120))


def in_a_python_loop(params, z):
    price = highest = params[0]
    for draw in z:
        price *= jnp.exp(params[1] * draw)
        highest = jnp.maximum(highest, price)
    return highest < 120


def in_a_scan(params, z):
    def date(state, draw):
        price = state[0] * jnp.exp(params[1] * draw)
        return (price, state[1] & (price < 120)), None

    return lax.scan(date, (params[0], True), z)[0][1]


NO_TOUCH = {
    "all": lambda p, z: jnp.all(prices(p, z) < 120),
    "max": lambda p, z: prices(p, z).max() < 120,
    "not any": lambda p, z: ~jnp.any(prices(p, z) >= 120),
    "an indicator": lambda p, z: 1 - sj.indicator(sj.max(prices(p, z), 0) - 120),
    "returns": lambda p, z: jnp.max(prices(p, z) / 100 - 1) <= 0.2,
    "distances": lambda p, z: jnp.min(120 - prices(p, z)) > 0,
    "a negative factor": lambda p, z: -2 * prices(p, z).max() > -240,
    "negative prices": lambda p, z: jnp.all(-prices(p, z) > -120),
    "logarithms": lambda p, z: jnp.all(jnp.log(prices(p, z)) < np.log(120)),
    "a running product": lambda p, z: jnp.all(p[0] * jnp.cumprod(jnp.exp(p[1] * z)) < 120),
    "the spot as a date": lambda p, z: jnp.append(p[0], prices(p, z)).max() < 120,
    "a Python loop": in_a_python_loop,
    "a scan": in_a_scan,
}


def roots_by_date(payoff, z, direction):
    """Where the line has each member that moves meet its level, and whether the payoff is flat."""
    line = accounts._gradient(payoff, AT, z, Known(("normal",), True), [True, False])[0].line
    (served,), shared = line.payoff.served, Shared([AT], line.payoff.hold([AT]))
    one_path = partial(linearising.with_slopes, line.payoff, shared, linearising.SLOPES)
    (*_, margins), (*_, slopes) = jax.jit(one_path)(z[0], direction, [None])
    assert served.sites == slice(0, 1)
    return np.sort((-margins / slopes)[slopes != 0]), line.payoff.is_flat and line.is_sure


@pytest.mark.parametrize("name", NO_TOUCH)
def test_a_barrier_in_any_spelling_is_read_as_its_dates_and_needs_no_search(name):
    z = normals(100, DATES)
    roots, is_flat = roots_by_date(NO_TOUCH[name], z, jnp.ones(DATES))
    exact = (np.log(1.2) / AT[1] - np.cumsum(z[0])) / TIMES
    np.testing.assert_allclose(roots, np.sort(exact), atol=1e-4)
    assert is_flat
    assert not has_search(with_law(NO_TOUCH[name]), AT, z)


SLOW_SPELLINGS = [pytest.param(x, marks=pytest.mark.slow) for x in ("not any", "a scan")]


@pytest.mark.parametrize("name", ["max", *SLOW_SPELLINGS])
def test_a_barrier_is_right(name):
    exact = slopes_of_no_touch()
    found = over_seeds(partial(with_law(NO_TOUCH[name]), AT), 4000, DATES)
    assert_unbiased(found, exact, 5e-4 * abs(exact), precision=0.02)


def test_a_barrier_on_a_curved_price_does_need_one():
    gradient = with_law(lambda p, z: jnp.all(prices(p, z) + z**3 < 120))
    assert has_search(gradient, AT, normals(100, DATES))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, -0.9, -1.0])
def test_both_ends_count_where_the_assets_of_a_barrier_move_against_each_other(correlation):
    factor = np.array([[1, correlation], [0, (1 - correlation**2) ** 0.5]], np.float32)

    def payoff(spots, z):
        return jnp.min(spots[None] * jnp.exp(0.1 * jnp.cumsum(z @ factor, axis=0))) > 80

    def chance(spots):
        if correlation == -1:  # One walk has to stay in a band. SciPy's own sum is 1% off here.
            low, high = np.log(80 / np.array(spots, float)) * [10, -10]

            def stays(x):
                return stats.norm.pdf(x) * np.ptp(stats.norm.cdf([low - x, high - x]))

            return integrate.quad(stays, low, high)[0]
        covariance = np.kron(np.minimum.outer(TIMES[:2], TIMES[:2]), factor.T @ factor)
        return chance_of_box(covariance, np.tile(np.log(80 / spots) / 0.1, 2), np.full(4, 50))

    spots = jnp.array([100.0, 104.0])
    exact = slopes_of(chance, spots)
    found = over_seeds(partial(with_law(payoff), spots), 4000, 2, 2)
    assert_unbiased(found, exact, 2e-3 * abs(exact), precision=0.05)


@pytest.mark.slow
def test_an_asset_that_no_trial_path_finds_nearest_still_has_its_delta():
    def payoff(spots, z):
        return jnp.min(spots[None] * jnp.exp(0.1 * jnp.cumsum(z, axis=0))) > 80

    def chance(spots):
        return np.prod([chance_between(80, 1e9, (x, 0.1), TIMES[:2]) for x in spots])

    spots = jnp.array([90.0, 130.0])
    found = over_seeds(partial(with_law(payoff), spots), 50_000, 2, 2, seeds=48)
    assert_unbiased(found, slopes_of(chance, spots), 1e-6, precision=1.0)


@pytest.mark.slow
def test_masked_dates_and_a_second_barrier():
    def payoff(params, z):
        s = prices(params, z)
        return (jnp.where(TIMES <= 4, s, 0).max() < 120) & (s[:4].min() > 90)

    exact = slopes_of(partial(chance_between, 90, 120, dates=TIMES[:4]))
    found = over_seeds(partial(with_law(payoff), AT), 4000, DATES)
    assert_unbiased(found, exact, 1e-3 * abs(exact), precision=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "is_alive"), [(np.inf, 1), (0.0, 0), (-5.0, 0), (100.0, 0)])
def test_a_barrier_that_no_path_can_cross_has_no_jump(level, is_alive):
    def payoff(params, z):
        return (jnp.append(100.0, prices(params, z)).max() < level) * params[0]

    found = jax.jit(with_law(payoff))(AT, normals(1000, DATES))
    np.testing.assert_allclose(found, [is_alive, 0], atol=1e-6)


@pytest.mark.slow
def test_a_date_that_always_lies_on_the_level_keeps_its_outcome():
    def never_below_the_first(params, z):
        returns = prices(params, z + params[0] / 1000) / prices(params, z + params[0] / 1000)[0]
        return (returns.min() >= 1) * returns[0]

    def chance(params):
        later = TIMES[:-1]
        return chance_of_box(np.minimum.outer(later, later), -later * params[0] / 1000, 50 * later)

    found = over_seeds(partial(with_law(never_below_the_first), AT), 4000, DATES)
    assert_unbiased(found[:, 0], slopes_of(chance)[0], 1e-5)
    np.testing.assert_allclose(found[:, 1], 0, atol=1e-4)


@pytest.mark.slow
def test_noise_with_no_law_may_scale_the_amount():
    def payoff(params, noise):
        return NO_TOUCH["all"](params, noise[0]) * (1 + noise[1] * noise[0][0]) * 2 * noise[1] ** 2

    def gradient(z):
        mean = sj.expectation(payoff, law=("normal", None))
        return jax.grad(mean)(AT, (z[:, 1:], z[:, 0]))

    exact = 2 * slopes_of_no_touch()
    assert_unbiased(over_seeds(gradient, 8000, DATES + 1), exact, precision=0.1)


@pytest.mark.slow
def test_an_exponential_that_underflows_keeps_its_jump():
    def payoff(t, z):
        return jnp.exp(60 * (z + t - 2)) > 1

    found = jax.jit(with_law(payoff))(0.0, normals(2000))
    assert found == pytest.approx(stats.norm.pdf(2), rel=1e-4)


def knock_out(params, z, level=120.0):
    s = prices(params, z)
    return (s.max() < level) * jnp.maximum(s[-1] - 100, 0) + (s[2] > 105)


@pytest.mark.slow
def test_a_book_in_forward_mode_gets_the_gradients_of_reverse_mode():
    def price(params, key, trade):
        mean = sj.expectation(partial(knock_out, level=trade), law="normal")
        return mean(params, jax.random.normal(key, (2000, 140)))

    at, levels, key = jnp.array([100.0, 0.015]), np.float32([110, 125]), jax.random.key(0)
    report = sj.greeks(price, at, key, trades=levels, batches=2, audit=False)
    gradient = jax.jit(jax.grad(price))
    wanted = [[gradient(at, own, x) for own in jax.random.split(key)] for x in levels]
    np.testing.assert_allclose(report.gradient, np.mean(wanted, axis=1), rtol=2e-3)


@pytest.mark.slow
def test_a_jacobian_is_the_same_in_both_modes():
    def digitals(params, z):
        return prices(params, z)[:, None] > jnp.array([95.0, 110.0])[None]

    def exact(params):
        gaps = jnp.log(params[0] / jnp.array([95.0, 110.0]))[None] / params[1]
        return jax.scipy.stats.norm.cdf(gaps / np.sqrt(TIMES)[:, None])

    for transform in (jax.jacfwd, jax.jacrev):
        found = jax.jit(transform(sj.expectation(digitals, law="normal")))(AT, normals(500, DATES))
        np.testing.assert_allclose(found, jax.jacfwd(exact)(AT), rtol=1e-4)


@pytest.mark.slow
def test_the_last_price_is_cut_out_before_its_exponential_and_nothing_changes(monkeypatch):
    z = normals(2000, 140)
    found = jax.jit(with_law(knock_out))(AT / jnp.array([1, 7]), z)
    monkeypatch.setattr(narrowing, "MOST_CUTS", 0)
    monkeypatch.setattr(fingerprints, "_kept", collections.OrderedDict())
    whole = jax.jit(with_law(partial(knock_out)))(AT / jnp.array([1, 7]), z)
    np.testing.assert_allclose(found, whole, rtol=1e-3)


@pytest.mark.parametrize("members", [1, 2, 252, 2**16])
def test_the_least_packed_distance_names_the_nearest_member(members):
    distances = 3 * normals(20, members)
    least = jax.vmap(packing.packed)(distances).min(axis=1)
    found = distances[np.arange(20), packing.member_of(least, members)]
    assert np.all(found <= np.maximum(distances.min(axis=1), -packing.BEYOND) + 1e-3)


@pytest.mark.slow
def test_many_paths_lose_no_digits():
    mean, z = sj.expectation(lambda t, z: z + t > 0.5, law="normal"), normals(2_000_000)
    assert jax.jit(jax.grad(mean))(0.0, z) == pytest.approx(stats.norm.pdf(0.5), rel=3e-5)
    gamma = jax.jit(jax.hessian(mean))(0.0, z[:200_000])
    assert gamma == pytest.approx(0.5 * stats.norm.pdf(0.5), rel=3e-3)


@pytest.mark.parametrize(
    ("is_paid", "amount"),
    [
        pytest.param(lambda x, s: x > 0.1, lambda x, s: x, id="the state"),
        pytest.param(lambda x, s: s > np.exp(0.1), lambda x, s: jnp.log(s), id="the price"),
        pytest.param(lambda x, s: jnp.log(s) > 0.1, lambda x, s: jnp.log(s**2) / 2, id="its log"),
    ],
)
def test_an_amount_that_a_loop_reads_from_its_state_moves_along_the_line(is_paid, amount):
    def payoff(params, z):
        def date(state, z):
            x = state[0] + params[0] + params[1] * z
            return (x, state[1] + is_paid(x, s := jnp.exp(x)) * amount(x, s)), None

        return lax.scan(date, (0.0, 0.0), z)[0][1]

    def exact(params):
        mean, deviation = params[0] * TIMES, params[1] * TIMES**0.5
        distance = (mean - 0.1) / deviation
        return np.sum(mean * stats.norm.cdf(distance) + deviation * stats.norm.pdf(distance))

    at = jnp.array([0.05, 0.3])
    found = over_seeds(partial(with_law(payoff), at), 2000, DATES)
    assert_unbiased(found, slopes_of(exact, at), 2e-3)
