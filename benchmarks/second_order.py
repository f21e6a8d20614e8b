"""Second derivatives through `expectation`, on payoffs in plain jax.numpy.

Run: python benchmarks/second_order.py [--seeds N] [case ...]
"""

import argparse
from collections.abc import Callable, Iterator
from typing import NamedTuple

import exotics
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import print_setting, print_table

import stochad_jax as sj

PATHS = 200_000


class Simple(NamedTuple):
    """A payoff of two parameters, at (1, 1), and one entry of its Hessian's first column."""

    payoff: Callable[[Array, Array], Array]
    row: int
    exact: float


def _final(spots: Array, z: Array) -> Array:
    return spots[0] * jnp.exp(-0.075 + 0.5 * z[0])


def _worst(spots: Array, z: Array) -> Array:
    return jnp.min(spots * jnp.exp(0.2 * z))


_DISCOUNT = 0.951229
SIMPLE = {
    "digital": Simple(lambda s, z: _DISCOUNT * (_final(s, z) > 1.05), 0, -0.371594),
    "digital cubed": Simple(
        lambda s, z: _DISCOUNT * (1.0 * (_final(s, z) > 1.05)) ** 3, 0, -0.371594
    ),
    "call": Simple(lambda s, z: _DISCOUNT * jnp.maximum(_final(s, z) - 1.05, 0), 0, 0.772866),
    "worst-of digital, cross": Simple(lambda s, z: _worst(s, z) > 1, 1, 3.97887),
    "worst-of put, cross": Simple(lambda s, z: jax.nn.relu(1 - _worst(s, z)), 1, -0.633),
}
CONTRACTS = {
    "up-out-25": exotics.REFERENCE["up-out-25"],
    "near-barrier-50": exotics.OTHERS["near-barrier-50"],
    "near-upper-12": exotics.Barrier(
        exotics.Market(0.03, 0.25, 1, 12), "up-and-out", 101, put=True
    ),
    "autocallable": exotics.REFERENCE["autocallable"],
    "near-call-12": exotics.Note(exotics.Market(0.03, 0.2, 1, 12), 0.008, 1.01, 0.7),
}


def plain(case: exotics.Exotic) -> Callable[[Array, Array], Array]:
    """A contract's payoff, of (spot, volatility) and one path of the Brownian motion."""
    discounts = jnp.asarray(case.market.discounts)

    def payoff(params: Array, brownian: Array) -> Array:
        s = case.market.prices(params[0], params[1], brownian[None])[0]
        if isinstance(case, exotics.Barrier):
            alive = jnp.all(s < case.barrier if case.kind == "up-and-out" else s > case.barrier)
            gain = case.strike - s[-1] if case.put else s[-1] - case.strike
            return jnp.where(alive, discounts[-1] * jnp.maximum(gain, 0), 0)
        called, last = s > exotics.SPOT * case.call_level, s[-1] / exotics.SPOT
        early = discounts * (1 + case.coupon * jnp.arange(1, len(s) + 1))
        late = discounts[-1] * jnp.where(last > case.protection, 1, last)
        return jnp.where(called.any(), early[jnp.argmax(called)], late)

    return payoff


def brownian(case: exotics.Exotic, seed: int, paths: int = PATHS) -> Array:
    return case.market.brownian(jax.random.normal(jax.random.key(seed), (paths, case.market.dates)))


def bump_rmse(case: exotics.Exotic, paths: int = PATHS) -> np.ndarray:
    """The RMSE of gamma, vanna and volga from 1-point bumps, as in bumps.py."""
    spots = exotics.SPOT + np.array([-1.0, 0, 1])
    volatilities = case.market.volatility + np.array([-0.01, 0, 0.01])

    def differences(grid: np.ndarray) -> np.ndarray:
        """From prices by (volatility, spot)."""
        vanna = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / 0.04
        return np.array([np.diff(grid[1], 2, 0)[0], vanna, np.diff(grid[:, 1], 2, 0)[0] / 1e-4])

    paid, noise = jax.jit(jax.vmap(plain(case), (None, 0))), brownian(case, 0)
    by_path = np.array(
        [[paid(jnp.array([s, v]), noise) for s in spots] for v in volatilities], float
    )
    bias = differences(np.array([case.exact_prices(spots, v) for v in volatilities])) - exact(case)
    return np.hypot(bias, differences(by_path).std(axis=1) / paths**0.5)


def exact(case: exotics.Exotic) -> np.ndarray:
    return np.array([case.exact[greek] for greek in ("gamma", "vanna", "volga")])


def cells(errors: np.ndarray) -> list[str]:
    """The RMSE, and the bias over the deviation, of errors by (seed, figure)."""
    rmse, ratio = np.sqrt(np.mean(errors**2, axis=0)), errors.mean(0) / errors.std(0, ddof=1)
    return [", ".join(f"{x:.2g}" for x in rmse), ", ".join(f"{x:+.2f}" for x in ratio)]


def simple_rows(names: list[str], seeds: int) -> Iterator[list[str]]:
    for name in names:
        case, gradient = SIMPLE[name], jax.grad(sj.expectation(SIMPLE[name].payoff))

        @jax.jit
        def column(key: Array, gradient: Callable = gradient) -> Array:
            z = jax.random.normal(key, (PATHS, 2))
            return jax.jvp(lambda s: gradient(s, z), (jnp.ones(2),), (jnp.array([1.0, 0.0]),))[1]

        found = np.array([column(jax.random.key(seed))[case.row] for seed in range(4 * seeds)])
        yield [name, f"{case.exact:.4g}", *cells(found[:, None] - case.exact)]


def contract_rows(names: list[str], seeds: int) -> Iterator[list[str]]:
    for name in names:
        case = CONTRACTS[name]
        hessian = jax.jit(jax.hessian(sj.expectation(plain(case))))
        at = jnp.array([exotics.SPOT, case.market.volatility])
        found = np.array([hessian(at, brownian(case, seed)) for seed in range(seeds)], float)
        # A vanna is found twice. The worse of the two is shown.
        errors = found.reshape(seeds, 4) - exact(case)[[0, 1, 1, 2]]
        errors = errors[:, [0, 1 + np.argmax(np.sum(errors[:, 1:3] ** 2, axis=0)), 3]]
        gains = bump_rmse(case) / np.sqrt(np.mean(errors**2, axis=0))
        yield [name, *cells(errors), ", ".join(f"{gain:.1f}" for gain in gains)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*SIMPLE, *CONTRACTS])
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args()
    if not set(arguments.cases) <= {*SIMPLE, *CONTRACTS}:
        parser.error(f"choose cases from: {', '.join([*SIMPLE, *CONTRACTS])}")
    print_setting()
    print_table(
        [f"gamma, {4 * arguments.seeds} seeds", "exact", "RMSE", "bias / deviation"],
        simple_rows([name for name in arguments.cases if name in SIMPLE], arguments.seeds),
    )
    print_table(
        [
            f"gamma, vanna, volga, {arguments.seeds} seeds",
            "RMSE",
            "bias / deviation",
            "gain on 1 point",
        ],
        contract_rows([name for name in arguments.cases if name in CONTRACTS], arguments.seeds),
    )
