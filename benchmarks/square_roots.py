"""Heston's model and CIR rates at calibrated parameters, beside 10% bumps on the same paths.

Run: python benchmarks/square_roots.py
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from timing import listed, print_chosen, race

import stochad_jax as sj

PATHS, SEEDS, REFERENCE_SEEDS = 5000, 100, 600
LEVEL, CORRELATION, REVERSION = 0.04, -0.7, 2.0


def by_euler(params: Array, z: Array) -> Array:
    """The last price. The parameters are the first variance and the volatility of the variance."""

    def step(state: tuple[Array, Array], draws: Array) -> tuple[tuple[Array, Array], None]:
        (x, v), floored = state, jnp.maximum(state[1], 0)
        deviation = jnp.sqrt(floored / len(z))
        shock = CORRELATION * draws[0] + (1 - CORRELATION**2) ** 0.5 * draws[1]
        v += REVERSION * (LEVEL - floored) / len(z) + params[1] * deviation * shock
        return (x + deviation * draws[0] - floored / (2 * len(z)), v), None

    return jnp.exp(lax.scan(step, (0.0, params[0]), z)[0][0])


def by_quadratic_exponential(params: Array, z: Array) -> Array:
    """The same by Andersen's scheme."""
    xi, period = params[1], 1 / len(z)
    decay = np.exp(-REVERSION * period).item()

    def step(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], None]:
        (x, v), mean = state, LEVEL + (state[1] - LEVEL) * decay
        psi = xi**2 * (1 - decay) * (v * decay + LEVEL * (1 - decay) / 2) / (REVERSION * mean**2)
        b2, p = 2 / psi - 1 + jnp.sqrt(2 / psi) * jnp.sqrt(2 / psi - 1), (psi - 1) / (psi + 1)
        tail = jnp.where(ndtr(z[0]) <= p, 0, jnp.log((1 - p) / ndtr(-z[0])) * mean / (1 - p))
        new = jnp.where(psi <= 1.5, mean / (1 + b2) * (jnp.sqrt(b2) + z[0]) ** 2, tail)
        integral = (v + new) / 2 * period
        x += CORRELATION / xi * (new - v - REVERSION * (LEVEL * period - integral)) - integral / 2
        return (x + jnp.sqrt((1 - CORRELATION**2) * integral) * z[1], new), None

    return jnp.exp(lax.scan(step, (0.0, params[0]), z)[0][0])


def cap(params: Array, z: Array) -> Array:
    """A cap at 4% on a CIR short rate, over five years."""

    def step(rate: Array, z: Array) -> tuple[Array, Array]:
        floored = jnp.maximum(rate, 0)
        return rate + 0.5 * (LEVEL - floored) / 12 + params[1] * (floored / 12) ** 0.5 * z, floored

    rates = lax.scan(step, params[0], z)[1]
    return jnp.exp(-jnp.cumsum(rates) / 12) @ jnp.maximum(rates - 0.04, 0) / 12


class Case(NamedTuple):
    payoff: Callable[[Array, Array], Array]
    shape: tuple[int, ...]
    law: str | None = None

    def draws(self, key: Array) -> Array:
        return jax.random.normal(key, (PATHS, *self.shape))

    def gradient(self, params: Array, z: Array) -> Array:
        return jax.grad(sj.expectation(self.payoff, law=self.law))(params, z)

    def bumped(self, params: Array, z: Array, share: float = 0.1) -> Array:
        moves = share * jnp.concatenate([jnp.diag(params), -jnp.diag(params)])
        prices = lax.map(lambda x: jax.vmap(self.payoff, (None, 0))(params + x, z).mean(), moves)
        return (prices[:2] - prices[2:]) / (2 * share * params)


CASES = {
    "call, Euler": Case(lambda *x: jnp.maximum(by_euler(*x) - 1, 0), (64, 2)),
    "digital, Euler, with a law": Case(lambda *x: 1.0 * (by_euler(*x) > 1), (64, 2), "normal"),
    "call, QE": Case(lambda *x: jnp.maximum(by_quadratic_exponential(*x) - 1, 0), (24, 2)),
    "cap, CIR": Case(cap, (60,)),
}


def rows() -> Iterator[list[str]]:
    for name, case in CASES.items():
        gradient, bumped = jax.jit(case.gradient), jax.jit(case.bumped)
        for xi in (0.3, 0.5, 0.8, 1.2):
            at, keys = jnp.array([0.04, xi]), jax.random.split(jax.random.key(0), REFERENCE_SEEDS)
            bumps = np.array([bumped(at, case.draws(key)) for key in keys])
            ours = np.array([gradient(at, case.draws(key)) for key in keys[:SEEDS]])
            z = case.draws(keys[0])
            times = race(partial(gradient, at, z), partial(bumped, at, z), seconds=1)
            bias, noise = (ours.mean(0) - bumps.mean(0)) / ours.std(0), ours.std(0) / bumps.std(0)
            yield [name, f"{xi}", listed(bias, "+.2f"), listed(noise), f"{times[0] / times[1]:.1f}"]


HEADER = ["", "ξ", "bias / deviation", "deviation over the bump's", "time over the bump's"]

if __name__ == "__main__":
    print_chosen({"roots": (HEADER, rows)})
