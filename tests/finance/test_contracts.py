"""Barriers and autocallables: what they pay, and their Greeks against quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stochad_jax as sj
from benchmarks import exotics
from stochad_jax import finance
from tests.support import assert_unbiased, normals, over_seeds, rmse, standard_errors

CASES = exotics.REFERENCE | exotics.OTHERS
DISCOUNTS = np.exp(-0.01 * np.arange(1, 7))


def on_ticks(seed, *shape):
    """Performances on a coarse grid, so that many lie exactly on a level."""
    moves = np.random.default_rng(seed).integers(-1, 2, shape)
    return 1 + np.cumsum(moves, axis=1) / 8


@pytest.mark.parametrize("kind", ["down-and-out", "up-and-out", "down-and-in", "up-and-in"])
def test_a_barrier_pays_what_its_terms_say(kind):
    prices, side = on_ticks(0, 300, 6), 1 if kind.startswith("down") else -1
    levels = 1 - side * np.array([0.25, np.inf, 0.125, 0.25, 0.375, 0.25])
    touches = side * (prices - levels) <= 0
    live = touches.any(axis=1) == kind.endswith("in")
    option = DISCOUNTS[-1] * np.maximum(1.125 - prices[:, -1], 0)
    rebates = {"at maturity": DISCOUNTS[-1], "at hit": DISCOUNTS[touches.argmax(axis=1)]}
    for when in list(rebates)[: 1 + kind.endswith("out")]:
        terms = {"put": True, "rebate": 0.3, "rebate_paid": when, "discount": DISCOUNTS}
        found = finance.barrier_option(prices, 1.125, levels, kind=kind, **terms)
        assert_allclose(found, np.where(live, option, 0.3 * rebates[when]), rtol=1e-6)


def by_the_terms(path, call_level, protection, coupon_level, memory, watched):
    paid, missed = 0.0, 0
    for date, worst in enumerate(path.min(axis=1)):
        called = worst > call_level[date]
        if called or (coupon_level is not None and worst > coupon_level):
            paid, missed = paid + DISCOUNTS[date] * (called + 0.05 * (1 + memory * missed)), 0
        else:
            missed += 1
        if called:
            return paid
    lowest = worst if watched is None else watched.min()
    return paid + DISCOUNTS[-1] * (1.02 if lowest > protection else min(worst, 1))


@pytest.mark.parametrize("coupon_level", [None, 0.75, 1.0])
@pytest.mark.parametrize("last_level", [0.75, 1.125])
@pytest.mark.slow
def test_a_note_pays_what_its_terms_say(coupon_level, last_level):
    daily = on_ticks(1, 200, 12, 2)
    paths, levels = daily[:, 1::2], [np.inf, 1.125, 1, 1, 0.875, last_level]
    for memory, watched in itertools.product([True, False], [None, daily]):
        terms = {"call_level": levels, "protection": 0.75, "coupon_level": coupon_level}
        found = finance.autocallable(
            paths,
            coupon=0.05,
            discount=DISCOUNTS,
            final_coupon=0.02,
            memory=memory,
            watched=watched,
            **terms,
        )
        expected = [
            by_the_terms(path, **terms, memory=memory, watched=None if watched is None else days)
            for path, days in zip(paths, daily, strict=True)
        ]
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_a_knock_in_on_other_paths_is_refused():
    with pytest.raises(ValueError, match="watched must have the shape"):
        finance.autocallable(jnp.ones((9, 4, 2)), coupon=0.1, watched=jnp.ones((9, 12)))


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("up-out-25", [0.038951, -19.652, -0.019165]),
        ("down-in-put-52", [-0.41214, 48.560, 0.020309]),
        ("autocallable-24", [0.0027593, -0.29146, -0.00030747]),
    ],
)
def test_the_quadrature_matches_an_independent_one(name, published):
    found = [CASES[name].exact[greek] for greek in ("delta", "vega", "gamma")]
    assert_allclose(found, published, rtol=1e-4)


@pytest.mark.parametrize("name", ["rebate-at-hit", "up-in-12", "down-out-put-52", "step-down"])
@pytest.mark.slow
def test_one_step_survival_is_unbiased(name):
    case = CASES[name]
    gradient = jax.value_and_grad(case.by_survival, (0, 1))
    found = over_seeds(
        lambda z: jax.tree.leaves(gradient(100.0, case.market.volatility, z)),
        5000,
        case.market.dates,
    )
    exact = np.array([case.exact[greek] for greek in ("value", "delta", "vega")])
    assert_unbiased(found, exact, precision=np.array([0.05, 0.5, 0.1]))


NOTE = exotics.Market(0.03, 0.25, 2, 8)
TESTED = {
    **{name: CASES[name] for name in ("down-out-25", "down-in-put-52", "autocallable")},
    **{name: CASES[name] for name in ("rebate-at-hit", "rising-barrier", "strike-at-barrier")},
    "step-down to the protection": CASES["step-down"],
    "phoenix": exotics.Note(NOTE, 0.05, 1.0, 0.7, coupon_level=0.9),
    "snowball": exotics.Note(
        exotics.Market(0.02, 0.25, 1, 24), 0.03, (np.inf, 1.05, 1.0, 1.0), 0.8, call_every=6
    ),
}


@pytest.mark.parametrize("name", TESTED)
@pytest.mark.slow
def test_greeks_match_quadrature_and_beat_a_bump_of_one_point(name):
    case = TESTED[name]
    market = jnp.array([100.0, case.market.volatility])

    def greeks(z):
        def price(market):
            return case.price(*market, case.market.brownian(z))

        gradient, linear = jax.linearize(jax.grad(price), market)
        (gamma, vanna), (_, volga) = jax.vmap(linear)(jnp.eye(2))
        moves = jnp.array([[0, 0], [1, 0], [-1, 0], [0, 0.01], [0, -0.01]])
        base, up, down, more, less = jax.lax.map(price, market[None] + moves)
        bumped = [(up - down) / 2, (more - less) / 0.02, up - 2 * base + down]
        return jnp.stack([*gradient, gamma, vanna, volga, *bumped])

    found = over_seeds(greeks, 50_000, case.market.dates, seeds=40)
    exact = np.array([case.exact[greek] for greek in ("delta", "vega", "gamma", "vanna", "volga")])
    # A bias of up to half the deviation is allowed, beyond 3 standard errors.
    assert np.all(standard_errors(found[:, :5], exact) < 3 + 0.5 * len(found) ** 0.5)
    assert np.all(rmse(found[:, :3], exact[:3]) * [1, 1, 2] < rmse(found[:, 5:], exact[:3]))


@pytest.mark.slow
def test_a_barrier_in_forward_mode_and_on_a_strip_of_strikes():
    case, z = CASES["up-out-25"], normals(5000, 25)

    def prices(spot, strike):
        paths = case.market.prices(spot, 0.2, case.market.brownian(z))[None]
        return finance.barrier_option(paths, strike, 120, kind="up-and-out").mean(axis=1)

    with sj.options(estimator=sj.Regression(0.2)):
        expected = jax.jacrev(prices)(100.0, 100.0)[0]
        strip = jax.jacrev(prices)(100.0, jnp.array([[90.0], [100.0]]))
        with sj.options(forward_mode=True):
            assert_allclose(jax.jacfwd(prices)(100.0, 100.0)[0], expected, rtol=1e-3)
    assert_allclose(strip[1], expected, rtol=1e-3)


@pytest.mark.slow
def test_a_note_under_expectation():
    case = CASES["autocallable"]

    def payoff(spot, brownian):
        return case.payoff(spot, 0.25, brownian[None])[0]

    gradient = jax.grad(sj.expectation(payoff))
    found = over_seeds(lambda z: gradient(100.0, case.market.brownian(z)), 50_000, 6)
    assert_unbiased(found, case.exact["delta"])
