"""Delta, vega and gamma of `finance`'s contracts, beside bump-and-revalue and one-step survival.

This is the section "bumps" of accuracy.py. To run some contracts only:
python benchmarks/bumps.py [contract ...]
"""

import sys
from collections.abc import Callable, Iterator

import exotics
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import print_setting, print_table

PATHS = 50_000
BUMPS = np.array([0.5, 1, 2, 4, 8])  # In points: 1 of spot, or 0.01 of volatility.
GREEKS = ("delta", "vega", "gamma")


def by_autodiff(price: Callable, volatility: float, noise: Array) -> Array:
    gradient = jax.grad(price, (0, 1))
    (delta, vega), (gamma, _) = jax.jvp(
        lambda spot: gradient(spot, volatility, noise), (exotics.SPOT,), (1.0,)
    )
    return jnp.stack([delta, vega, gamma])


def our_errors(case: exotics.Exotic, seeds: int) -> np.ndarray:
    """By (seed, Greek)."""

    @jax.jit
    def greeks(key: Array) -> Array:
        brownian = case.market.brownian(jax.random.normal(key, (PATHS, case.market.dates)))
        return by_autodiff(case.price, case.market.volatility, brownian)

    found = np.array([greeks(jax.random.key(seed)) for seed in range(seeds)], float)
    return found - [case.exact[greek] for greek in GREEKS]


def bump_rmse(case: exotics.Exotic) -> np.ndarray:
    """The RMSE of central differences on common random numbers, by (bump, Greek).

    A difference is a plain mean over paths. So its noise follows from the scatter between paths,
    and its bias from the exact prices, both more precisely than from many seeds.
    """
    market, shifts = case.market, np.concatenate([BUMPS, -BUMPS])
    spots, volatilities = exotics.SPOT + shifts, market.volatility + 0.01 * shifts

    def differences(base: np.ndarray, by_spot: np.ndarray, by_volatility: np.ndarray) -> np.ndarray:
        (up, down), (more, less) = np.split(by_spot, 2, -1), np.split(by_volatility, 2, -1)
        greeks = [(up - down) / (2 * BUMPS), (more - less) / (0.02 * BUMPS)]
        return np.stack([*greeks, (up - 2 * base + down) / BUMPS**2], axis=-1)

    payoff = jax.jit(case.payoff)
    brownian = market.brownian(jax.random.normal(jax.random.key(0), (2 * PATHS, market.dates)))

    def paid(spots: np.ndarray | float, volatilities: np.ndarray | float) -> np.ndarray:
        markets = np.broadcast(spots, volatilities)
        return np.array([payoff(float(s), float(v), brownian) for s, v in markets], float).T

    by_path = differences(
        paid(exotics.SPOT, market.volatility),
        paid(spots, market.volatility),
        paid(exotics.SPOT, volatilities),
    )
    on_average = differences(
        case.exact["value"],
        case.exact_prices(spots, market.volatility),
        np.array([case.exact_prices(exotics.SPOT, volatility) for volatility in volatilities]),
    )
    bias = on_average - np.array([[case.exact[greek] for greek in GREEKS]])
    return np.hypot(by_path.std(axis=0) / PATHS**0.5, bias)


def survival_rmse(case: exotics.Barrier | exotics.Note) -> np.ndarray:
    """The RMSE of one-step survival. It is unbiased, so 500 small samples are scaled up."""
    paths = 1000

    @jax.jit
    def greeks(key: Array) -> Array:
        z = jax.random.normal(key, (paths, case.market.dates))
        return by_autodiff(case.by_survival, case.market.volatility, z)

    found = np.array([greeks(jax.random.key(seed)) for seed in range(500)], float)
    errors = found - [case.exact[greek] for greek in GREEKS]
    return np.sqrt(np.mean(errors**2, axis=0) * paths / PATHS)


def compare(title: str, cases: dict, with_survival: bool) -> None:
    def triple(values: np.ndarray, style: str) -> str:
        return ", ".join(format(value, style) for value in values)

    def rows() -> Iterator[list[str]]:
        gains = []
        for name, case in cases.items():
            seeds = 200 if case.market.dates < 100 else 100
            errors, bumped = our_errors(case, seeds), bump_rmse(case)
            ours = np.sqrt(np.mean(errors**2, axis=0))
            survival = [survival_rmse(case)] if with_survival else []
            gains.append([rival / ours for rival in (bumped[1], bumped.min(axis=0), *survival)])
            bias = errors.mean(axis=0) / errors.std(axis=0, ddof=1)
            cells = [triple(ours, ".2g"), triple(bias, "+.2f")]
            yield [name, str(seeds), *cells, *(triple(gain, ".2f") for gain in gains[-1])]
        medians = np.median(gains, axis=0)
        yield ["**median**", "", "", "", *(f"**{triple(gain, '.2f')}**" for gain in medians)]

    header = [title, "seeds", "RMSE", "bias / deviation", "gain on 1 point", "on the best bump"]
    print_table(header + ["on survival"] * with_survival, rows())


def the_contracts() -> None:
    compare("reference contract", exotics.REFERENCE, with_survival=True)
    compare("other contract", exotics.OTHERS, with_survival=False)


if __name__ == "__main__":
    known = exotics.REFERENCE | exotics.OTHERS
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown contract {unknown.pop()!r}. Choose from: {', '.join(known)}.")
    print_setting()
    if sys.argv[1:]:
        compare("contract", {name: known[name] for name in sys.argv[1:]}, with_survival=False)
    else:
        the_contracts()
