"""Barriers in plain jax.numpy, each spelt in many ways. They take a spot and one path's normals.

The first spelling of each contract has one comparison for each barrier, as an expert writes it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

import stochad_jax as sj

Payoff = Callable[[Array, Array], Array]
STRIKE, UPPER, LOWER = 100.0, 120.0, 88.0
DISCOUNT = 0.951229
# The three assets of the worst-of are quoted in very different units.
SPOTS = jnp.array([0.01, 1.0, 50.0])


def moves(z: Array) -> Array:
    """The changes in log S over half a year, at a rate of 10% and a volatility of 20%."""
    return 0.04 / len(z) + 0.2 * (0.5 / len(z)) ** 0.5 * z


def prices(spot: Array, z: Array) -> Array:
    return spot * jnp.exp(jnp.cumsum(moves(z), axis=0))


def call(s: Array) -> Array:
    return DISCOUNT * jnp.maximum(s - STRIKE, 0)


def on_all_dates(survives: Callable[[Array], Array]) -> Payoff:
    """The call, times a function of the whole path."""

    def payoff(spot: Array, z: Array) -> Array:
        s = prices(spot, z)
        return survives(s) * call(s[-1])

    return payoff


def in_a_scan(start: object, update: Callable, survives: Callable = lambda flag: flag) -> Payoff:
    """The call, times a flag that the simulation's own scan carries."""

    def payoff(spot: Array, z: Array) -> Array:
        def date(state: tuple[Array, Array], move: Array) -> tuple[tuple[Array, Array], None]:
            s = state[0] * jnp.exp(move)
            return (s, update(state[1], s)), None

        (s, flag), _ = lax.scan(date, (spot, start), moves(z))
        return survives(flag) * call(s)

    return payoff


def in_a_python_loop(spot: Array, z: Array) -> Array:
    s, alive = spot, jnp.array(True)
    for move in moves(z):
        s = s * jnp.exp(move)
        alive &= s < UPPER
    return jnp.where(alive, call(s), 0)


KNOCK_OUT: dict[str, Payoff] = {
    "`S.max() < B`": on_all_dates(lambda s: s.max() < UPPER),
    "`all`": on_all_dates(lambda s: jnp.all(s < UPPER)),
    "`any`": on_all_dates(lambda s: 1 - jnp.any(s >= UPPER)),
    "a count": on_all_dates(lambda s: jnp.sum(s >= UPPER) == 0),
    "a product of `indicator`": on_all_dates(lambda s: jnp.prod(sj.indicator(UPPER - s))),
    "scan with `&`": in_a_scan(True, lambda alive, s: alive & (s < UPPER)),
    "scan with or": in_a_scan(False, lambda hit, s: hit | (s >= UPPER), jnp.logical_not),
    "scan with a product": in_a_scan(1.0, lambda alive, s: alive * (s < UPPER)),
    "scan with `where`": in_a_scan(1.0, lambda alive, s: jnp.where(s >= UPPER, 0.0, alive)),
    "scan with `cond`": in_a_scan(
        1.0, lambda alive, s: lax.cond(s >= UPPER, lambda: 0.0, lambda: alive)
    ),
    "scan with a count": in_a_scan(0, lambda hits, s: hits + (s >= UPPER), lambda hits: hits == 0),
    "Python loop": in_a_python_loop,
}

DOUBLE: dict[str, Payoff] = {
    "`max` and `min`": on_all_dates(lambda s: (s.max() < UPPER) & (s.min() > LOWER)),
    "`all`": on_all_dates(lambda s: jnp.all((s < UPPER) & (s > LOWER))),
    "scan": in_a_scan(True, lambda alive, s: alive & (s < UPPER) & (s > LOWER)),
}


def worst_of(survives: Callable[[Array], Array]) -> Payoff:
    """A call on the worst of three assets, which is lost if any falls to its own barrier."""

    def payoff(spot: Array, z: Array) -> Array:
        s = SPOTS[None] * prices(spot, z)
        return survives(s) * call(jnp.min(s[-1] / SPOTS))

    return payoff


WORST_OF: dict[str, Payoff] = {
    "`min` of the performances": worst_of(lambda s: jnp.min(s / SPOTS[None]) > LOWER),
    "`all`, in each asset's units": worst_of(lambda s: jnp.all(s > LOWER * SPOTS[None])),
}

# A snowball is called on the first of six month ends above this level. If it never is, it pays its
# coupons at the end, unless it has been knocked in and takes the loss instead.
MONTHS, CALL_LEVEL, COUPON = 6, 103.0, 0.01


def at_maturity(is_knocked_in: Array, s: Array) -> Array:
    return jnp.where(is_knocked_in, jnp.minimum(s / STRIKE, 1), 1 + COUPON * MONTHS)


def snowball(is_knocked_in: Callable[[Array], Array]) -> Payoff:
    def payoff(spot: Array, z: Array) -> Array:
        s, days = prices(spot, z), len(z) // MONTHS
        called = s[days - 1 :: days] >= CALL_LEVEL
        early = 1 + COUPON * (1 + jnp.argmax(called))
        return jnp.where(called.any(), early, at_maturity(is_knocked_in(s), s[-1]))

    return payoff


def snowball_in_scans(spot: Array, z: Array) -> Array:
    def day(state: tuple[Array, Array], move: Array) -> tuple[tuple[Array, Array], None]:
        s = state[0] * jnp.exp(move)
        return (s, state[1] | (s < LOWER)), None

    def month(state: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (s, is_knocked_in), alive = lax.scan(day, state[:2], inputs[0])[0], state[2]
        called = alive & (s >= CALL_LEVEL)
        return (s, is_knocked_in, alive & ~called), called * (1 + COUPON * inputs[1])

    by_month = (moves(z).reshape(MONTHS, -1), jnp.arange(1, MONTHS + 1))
    (s, is_knocked_in, alive), paid = lax.scan(month, (spot, False, True), by_month)
    return paid.sum() + alive * at_maturity(is_knocked_in, s)


SNOWBALL: dict[str, Payoff] = {
    "`S.min() < B`": snowball(lambda s: s.min() < LOWER),
    "`any`": snowball(lambda s: jnp.any(s < LOWER)),
    "a scan of days in a scan of months": snowball_in_scans,
}

CONTRACTS = {"knock-out": KNOCK_OUT, "double": DOUBLE, "worst-of": WORST_OF, "snowball": SNOWBALL}


def normals(contract: str, paths: int, dates: int, seed: int = 0) -> Array:
    assets = (len(SPOTS),) if contract == "worst-of" else ()
    return jax.random.normal(jax.random.key(seed), (paths, dates, *assets))
