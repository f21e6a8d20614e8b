"""Contracts in plain jax.numpy, of (spot, volatility) and one path's standard normals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import busy_payoffs
import exotics
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Case(NamedTuple):
    payoff: Callable[[Array, Array], Array]
    volatility: float
    shape: tuple[int, ...]
    exact: Callable[[], tuple[float, float, float]]  # Delta, vega and gamma, or NaN if unknown.
    smoothed: Callable[..., Array] | None = None  # It first takes a smooth step of S / 100.

    @property
    def params(self) -> Array:
        return jnp.array([exotics.SPOT, self.volatility])


def prices(market: exotics.Market, params: Array, z: Array) -> Array:
    spot, volatility = params
    brownian = (market.maturity / market.dates) ** 0.5 * jnp.cumsum(z)
    return spot * jnp.exp((market.rate - volatility**2 / 2) * market.times + volatility * brownian)


def barrier(terms: exotics.Barrier) -> Callable[[Array, Array], Array]:
    def payoff(params: Array, z: Array) -> Array:
        s = prices(terms.market, params, z)
        hit = jnp.any(s >= terms.barrier if terms.kind.startswith("up") else s <= terms.barrier)
        option = jnp.maximum(terms.strike - s[-1] if terms.put else s[-1] - terms.strike, 0)
        return terms.market.discounts[-1] * (hit if terms.kind.endswith("in") else ~hit) * option

    return payoff


def note(terms: exotics.Note) -> Callable[[Array, Array], Array]:
    discounts = terms.market.discounts
    redemptions = discounts * (1 + terms.coupon * np.arange(1, terms.market.dates + 1))

    def payoff(params: Array, z: Array) -> Array:
        performance = prices(terms.market, params, z) / exotics.SPOT
        called, last = performance >= terms.call_level, performance[-1]
        held = discounts[-1] * jnp.where(last >= terms.protection, 1, last)
        return jnp.where(called.any(), jnp.asarray(redemptions)[jnp.argmax(called)], held)

    return payoff


def smoothed(
    terms: exotics.Exotic, step: Callable[[Array], Array], params: Array, z: Array
) -> Array:
    """A barrier gets one step, at the path's extreme, and a note one for the best level so far."""
    s, discounts = prices(terms.market, params, z), terms.market.discounts
    if isinstance(terms, exotics.Barrier):
        # The extreme comes first. JAX finds its date by equality, which fails for `(s - B).max()`.
        sign = 1 if terms.kind.startswith("up") else -1
        extreme = s.max() if sign > 0 else s.min()
        hit = step(sign * (extreme - terms.barrier) / exotics.SPOT)
        option = jnp.maximum(terms.strike - s[-1] if terms.put else s[-1] - terms.strike, 0)
        return discounts[-1] * (hit if terms.kind.endswith("in") else 1 - hit) * option
    called, last = step(lax.cummax(s) / exotics.SPOT - terms.call_level), s[-1] / exotics.SPOT
    early = discounts * (1 + terms.coupon * np.arange(1, terms.market.dates + 1))
    held = discounts[-1] * (1 - step(terms.protection - last) * (1 - last))
    return jnp.diff(called, prepend=0) @ early + (1 - called[-1]) * held


def contract(terms: exotics.Exotic) -> Case:
    payoff = (barrier if isinstance(terms, exotics.Barrier) else note)(terms)

    def exact() -> tuple[float, float, float]:
        return terms.exact["delta"], terms.exact["vega"], terms.exact["gamma"]

    return Case(
        payoff, terms.market.volatility, (terms.market.dates,), exact, partial(smoothed, terms)
    )


def heston_prices(params: Array, z: Array) -> Array:
    """On 25 dates, by Euler steps. The volatility is the initial one."""

    def step(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], Array]:
        x, variance = state
        deviation = jnp.sqrt(0.02 * jnp.maximum(variance, 1e-6))
        x += deviation * (0.8 * z[0] - 0.6 * z[1]) - deviation**2 / 2
        return (x, variance + 0.04 * (0.04 - variance) + 0.25 * deviation * z[1]), x

    return params[0] * jnp.exp(lax.scan(step, (0.0, params[1] ** 2), z)[1])


def heston_barrier(params: Array, z: Array) -> Array:
    s = heston_prices(params, z)
    return jnp.all(s < 120) * jnp.maximum(s[-1] - 100, 0)


def smoothed_heston_barrier(step: Callable[[Array], Array], params: Array, z: Array) -> Array:
    s = heston_prices(params, z)
    return step((120 - s.max()) / exotics.SPOT) * jnp.maximum(s[-1] - 100, 0)


CONTRACTS = {name: contract(terms) for name, terms in exotics.REFERENCE.items()}
# The accrual's figures are closed forms. The others are from small bumps on millions of paths, and
# have errors of up to 0.4%, or 1.2% for the gamma.
OTHERS = {
    "accumulator": Case(busy_payoffs.accumulator, 0.25, (126,), lambda: (25.165, -3405.4, np.nan)),
    "Heston barrier": Case(
        heston_barrier, 0.2, (25, 2), lambda: (0.1333, -9.479, -0.0274), smoothed_heston_barrier
    ),
    "range accrual": Case(
        busy_payoffs.range_accrual, 0.2, (252,), lambda: (-0.01541478, -1.677818, -0.00301884)
    ),
}
