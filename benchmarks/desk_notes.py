"""Five notes that desks trade, under the models that they use.

Run: python benchmarks/desk_notes.py [note ...], to find their derivatives again by small bumps.

The parameters are the logarithms of the spots, and then the volatilities. Each note is written as
its term sheet reads, and once more with a smooth `step` in place of each comparison.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import stochad_jax as sj

Model = Callable[[Array, Array, float], Array]  # To the logarithms of the prices, by (date, asset).
Step = Callable[[Array], Array]
KNOTS, SKEW = np.float32([-0.6, -0.25, 0.1, 0.5]), np.float32([1.45, 1.15, 0.95, 0.9])


def correlated(z: Array) -> Array:
    """All pairs of assets have a correlation of a half."""
    return z @ np.linalg.cholesky(0.5 + 0.5 * np.eye(z.shape[-1])).astype(np.float32).T


def black_scholes(params: Array, z: Array, period: float) -> Array:
    spots, volatilities = params.reshape(2, 1, -1)
    moves = volatilities * period**0.5 * correlated(z) - volatilities**2 * period / 2
    return spots + jnp.cumsum(moves, axis=0)


def local_volatility(params: Array, z: Array, period: float) -> Array:
    spots, volatilities = params.reshape(2, -1)

    def date(x: Array, shock: Array) -> tuple[Array, Array]:
        deviation = volatilities * jnp.interp(x, KNOTS, SKEW) * period**0.5
        return (x + deviation * shock - deviation**2 / 2,) * 2

    return lax.scan(date, spots, correlated(z))[1]


def heston(params: Array, z: Array, period: float, vol_of_vol: float = 0.25) -> Array:
    """It breaks Feller's condition, as calibrated models do, if `vol_of_vol` is above 0.49."""
    spots, volatilities = params.reshape(2, -1)

    def date(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], Array]:
        (x, variance), (first, second) = state, z.reshape(2, -1)
        deviation, shock = jnp.sqrt(jnp.maximum(variance, 1e-6) * period), correlated(first)
        x += deviation * shock - deviation**2 / 2
        own = vol_of_vol * deviation * (0.8 * second - 0.6 * shock)
        variance += 2 * (0.06 - variance) * period + own
        return (x, variance), x

    return lax.scan(date, (spots, volatilities**2), z)[1]


class Autocall(NamedTuple):
    """It is called when the worst asset is high, and can lose only after a knock-in."""

    model: Model
    years: float
    every: int
    call: float
    knock_in: float

    def __call__(self, params: Array, z: Array) -> Array:
        worst = jnp.exp(self.model(params, z, self.years / len(z))).min(axis=1)
        called = worst[self.every - 1 :: self.every] >= self.call
        held = jnp.where(jnp.any(worst < self.knock_in), jnp.minimum(worst[-1], 1), 1)
        early = 1 + 0.08 * self.years * (1 + jnp.argmax(called)) / len(called)
        return jnp.where(called.any(), early, held)

    def smoothed(self, step: Step, params: Array, z: Array) -> Array:
        worst = jnp.exp(self.model(params, z, self.years / len(z))).min(axis=1)
        # One step for each date, at the best level so far, is smoother than a product of steps.
        called = step(lax.cummax(worst[self.every - 1 :: self.every]) - self.call)
        early = 1 + 0.08 * self.years * np.arange(1, len(called) + 1) / len(called)
        held = 1 - step(self.knock_in - worst.min()) * jnp.maximum(1 - worst[-1], 0)
        return jnp.diff(called, prepend=0) @ early + (1 - called[-1]) * held


class Phoenix(NamedTuple):
    """Its coupons have memory. It is written date by date."""

    model: Model
    years: float
    every: int
    coupon_level: float

    def _worst(self, params: Array, z: Array) -> Array:
        worst = jnp.exp(self.model(params, z, self.years / len(z))).min(axis=1)
        return worst[self.every - 1 :: self.every]

    def __call__(self, params: Array, z: Array) -> Array:
        def date(state: tuple, worst: Array) -> tuple[tuple, Array]:
            alive, owed = state[0], state[1] + 0.02
            pays, ends = alive & (worst >= self.coupon_level), alive & (worst >= 1.05)
            return (alive & ~ends, jnp.where(pays, 0, owed)), pays * owed + ends

        worst = self._worst(params, z)
        (alive, _), paid = lax.scan(date, (True, 0.0), worst)
        return paid.sum() + alive * jnp.where(worst[-1] < 0.65, worst[-1], 1)

    def smoothed(self, step: Step, params: Array, z: Array) -> Array:
        def date(state: tuple, worst: Array) -> tuple[tuple, Array]:
            alive, owed = state[0], state[1] + 0.02
            pays, ends = step(worst - self.coupon_level), step(worst - 1.05)
            return (alive * (1 - ends), owed * (1 - pays)), alive * (pays * owed + ends)

        worst = self._worst(params, z)
        (alive, _), paid = lax.scan(date, (1.0, 0.0), worst)
        return paid.sum() + alive * (1 - step(0.65 - worst[-1]) * (1 - worst[-1]))


class Accumulator(NamedTuple):
    """It buys a share a day until a knock-out, or two below the strike, and settles monthly."""

    strike: float
    level: float

    def _settled(self, shares: Array, prices: Array) -> Array:
        return shares.reshape(-1, 21).sum(axis=1) @ (prices[20::21] - self.strike)

    def __call__(self, params: Array, z: Array) -> Array:
        s = jnp.exp(black_scholes(params, z, 1 / 252))[:, 0]
        return self._settled(jnp.cumprod(s < self.level) * jnp.where(s < self.strike, 2.0, 1.0), s)

    def smoothed(self, step: Step, params: Array, z: Array) -> Array:
        s = jnp.exp(black_scholes(params, z, 1 / 252))[:, 0]
        return self._settled(step(self.level - lax.cummax(s)) * (1 + step(self.strike - s)), s)


class Note(NamedTuple):
    payoff: Autocall | Phoenix | Accumulator
    params: tuple[float, ...]
    shape: tuple[int, int]
    bump: float  # That by which the derivatives below were found,
    batches: int  # on this many batches of 8,192 Sobol points.
    exact: tuple[float, ...]
    error: tuple[float, ...]  # Their standard errors.


ONE, THREE = (0, 0.28), (0, 0.02, -0.02, 0.2, 0.25, 0.3)
NOTES = {
    "36 calls": Note(
        Autocall(black_scholes, 3, 1, 1.05, 0.65), ONE, (36, 1), 0.005, 8000,
        (0.5451, -0.29083), (0.00072, 0.00031),
    ),
    "worst-of, local": Note(
        Autocall(local_volatility, 2, 6, 1.0, 0.7), THREE, (24, 3), 0.01, 2500,
        (0.28136, 0.28652, 0.39952, -0.24798, -0.31107, -0.41479),
        (0.0004, 0.00039, 0.00044, 0.00024, 0.00025, 0.00021),
    ),
    "worst-of, Heston": Note(
        Phoenix(heston, 2, 13, 0.8), THREE, (104, 6), 0.01, 3265,
        (0.15363, 0.15928, 0.22751, -0.093496, -0.10973, -0.15743),
        (0.00036, 0.00034, 0.00038, 0.00021, 0.00021, 0.00025),
    ),
    "worst-of, calibrated Heston": Note(
        Autocall(partial(heston, vol_of_vol=0.8), 1, 13, 1.0, 0.7), THREE, (52, 6), 0.01, 1000,
        (0.22534, 0.19226, 0.2945, -0.098788, -0.11737, -0.15477),
        (0.00062, 0.00052, 0.00067, 0.00039, 0.00035, 0.00039),
    ),
    "accumulator": Note(
        Accumulator(0.9, 1.05), ONE, (126, 1), 0.0025, 5000, (42.801, -31.003), (0.055, 0.023)
    ),
}  # fmt: skip


def by_small_bumps(note: Note, key: Array) -> Array:
    z, count = sj.sobol_normal(key, (8192, *note.shape), bridge=True), len(note.params)
    moved = jnp.array(note.params) + note.bump * jnp.vstack([jnp.eye(count), -jnp.eye(count)])
    prices = lax.map(lambda params: jax.vmap(note.payoff, (None, 0))(params, z).mean(), moved)
    return (prices[:count] - prices[count:]) / (2 * note.bump)


if __name__ == "__main__":
    for name in sys.argv[1:] or NOTES:
        note = NOTES[name]
        bumps = jax.jit(partial(by_small_bumps, note))
        found = np.array(
            [bumps(key) for key in jax.random.split(jax.random.key(1), note.batches)], float
        )
        errors = found.std(axis=0) / note.batches**0.5
        print(
            name, [f"{x:.5g}" for x in found.mean(axis=0)], [f"{x:.2g}" for x in errors], flush=True
        )
