"""`expectation` with a law, beside the best of five bumps on the same paths.

Run: python benchmarks/line.py [contracts] [others] [hard] [sizes]
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

import hard_payoffs
import jax
import jax.numpy as jnp
import line_payoffs
import numpy as np
from bumps import BUMPS
from busy import listed
from jax import Array, lax
from line_payoffs import Case
from timing import print_chosen, race

import stochad_jax as sj

PATHS, SEEDS = 10_000, 100
POINT = np.array([1, 0.01], np.float32)  # Of the spot, and of the volatility.


def normals(case: Case, key: Array) -> Array:
    return jax.random.normal(key, (PATHS, *case.shape))


def bumped_prices(case: Case, mapped: Callable, size: Array, params: Array, z: Array) -> Array:
    """By (up or down, parameter)."""
    moves = size * jnp.vstack([jnp.diag(POINT), -jnp.diag(POINT)])
    return mapped(lambda move: price(case, params + move, z))(moves).reshape(2, 2)


def price(case: Case, params: Array, z: Array) -> Array:
    return jax.vmap(case.payoff, (None, 0))(params, z).mean()


def in_turn(function: Callable) -> Callable:
    return partial(lax.map, function)


def by_bumps(case: Case, params: Array, key: Array) -> Array:
    """Delta, vega and gamma, by (bump, Greek)."""
    z = normals(case, key)
    middle = price(case, params, z)

    def greeks(size: Array) -> Array:
        up, down = bumped_prices(case, in_turn, size, params, z)
        return jnp.append(
            (up - down) / (2 * size * POINT), (up[0] + down[0] - 2 * middle) / size**2
        )

    return lax.map(greeks, jnp.asarray(BUMPS))


def row(case: Case, seeds: int) -> tuple[list[str], np.ndarray]:
    """Its cells, and its gains: for three Greeks on the same paths, and two in the same time."""
    mean, exact = sj.expectation(case.payoff, law="normal"), np.array(case.exact())
    keys = jax.random.split(jax.random.key(0), seeds)

    @jax.jit
    def gradient(params: Array, key: Array) -> Array:
        return jax.grad(mean)(params, normals(case, key))

    @jax.jit
    def gamma(params: Array, key: Array) -> Array:
        return jax.jvp(lambda p: gradient(p, key)[0], (params,), (jnp.array([1.0, 0]),))[1]

    def timed_bumps(mapped: Callable) -> Callable[[], Array]:
        run = jax.jit(lambda p, key: bumped_prices(case, mapped, 1.0, p, normals(case, key)))
        return partial(run, case.params, keys[0])

    start = time.perf_counter()
    gradient(case.params, keys[0]).block_until_ready()
    first_call = time.perf_counter() - start
    gammas = [gamma(case.params, key) if np.isfinite(exact[2]) else np.nan for key in keys]
    errors = np.column_stack([[gradient(case.params, key) for key in keys], gammas]) - exact
    rival = jax.jit(partial(by_bumps, case))
    best = np.sqrt(np.mean([(rival(case.params, k) - exact) ** 2 for k in keys], axis=0)).min(
        axis=0
    )
    # The bumps get the quicker of two ways to run their four prices.
    ours, *bumps = race(
        partial(gradient, case.params, keys[0]), *map(timed_bumps, (jax.vmap, in_turn)), seconds=2
    )
    rmse = np.sqrt(np.mean(errors**2, axis=0))
    gains = np.append(best / rmse, (best / rmse)[:2] * (min(bumps) / ours) ** 0.5)
    cells = [
        listed(100 * rmse / np.abs(exact), ".2g"),
        listed(errors.mean(axis=0) / errors.std(axis=0, ddof=1), "+.2f"),
        *(listed(part, ".1f") for part in np.split(gains, [3])),
        f"{1e3 * ours:,.0f}, {1e3 * min(bumps):,.0f}",
        f"{first_call:.0f} s",
    ]
    return [cell.replace("+nan", "-").replace("nan", "-") for cell in cells], gains


def contracts() -> Iterator[list[str]]:
    gains = []
    for name, case in line_payoffs.CONTRACTS.items():
        cells, found = row(case, SEEDS)
        gains.append(found)
        yield [name, *cells]
    medians = [f"**{listed(x, '.1f')}**" for x in np.split(np.median(gains, axis=0), [3])]
    yield ["**median**", "", "", *medians, "", ""]


def others() -> Iterator[list[str]]:
    for name, case in line_payoffs.OTHERS.items():
        yield [name, *row(case, 10 if name == "range accrual" else SEEDS)[0]]


def hard() -> Iterator[list[str]]:
    for name, case in hard_payoffs.CASES.items():
        gradient = jax.jit(jax.grad(sj.expectation(case.payoff, law=case.law)))
        found = np.array([gradient(case.at, case.noise(jax.random.key(k))) for k in range(32)])
        error = np.sqrt(np.mean((found / case.exact - 1) ** 2))
        yield [name, f"{case.exact:.4g}", f"{error:.2%}"]


def sizes() -> Iterator[list[str]]:
    def barrier(params: Array, z: Array) -> Array:
        s = params[0] * jnp.exp(params[1] * jnp.cumsum(z) / len(z) ** 0.5)
        return jnp.all(s < 120) * jnp.maximum(s[-1] - 100, 0)

    def first_hit(params: Array, z: Array) -> Array:
        hit = params[0] * jnp.exp(params[1] * jnp.cumsum(z) / len(z) ** 0.5) > 110
        return jnp.where(hit.any(), 1 + jnp.argmax(hit) / len(z), 0)

    accrual = line_payoffs.OTHERS["range accrual"].payoff
    for name, payoff in {"barrier": barrier, "first hit": first_hit, "accrual": accrual}.items():
        gradient, params = (
            jax.jit(jax.grad(sj.expectation(payoff, law="normal"))),
            jnp.array([100, 0.2]),
        )
        shapes = [(PATHS, 50), (10 * PATHS, 50), (PATHS, 500)]
        samples = [jax.random.normal(jax.random.key(0), shape) for shape in shapes]
        programs = [gradient.lower(params, z).compile() for z in samples]
        times = race(*(partial(f, params, z) for f, z in zip(programs, samples, strict=True)))
        memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
        pairs = zip(times, memory, strict=True)
        yield [name, *(f"{1e3 * spent:,.0f} ms, {size / 1e6:,.0f} MB" for spent, size in pairs)]


FIGURES = [
    "error in %",
    "bias / deviation",
    "gain",
    "in equal time",
    "ms, and the bumps'",
    "first call",
]
TABLES = {
    "contracts": (["contract", *FIGURES], contracts),
    "others": (["payoff", *FIGURES], others),
    "hard": (["payoff", "derivative", "error"], hard),
    "sizes": (["payoff", "10,000 paths × 50 dates", "10 times the paths", "the dates"], sizes),
}

if __name__ == "__main__":
    print_chosen(TABLES)
