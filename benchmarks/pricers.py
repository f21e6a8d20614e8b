"""`differentiable` on whole pricers, beside a payoff that is written by hand and beside bumps.

Run: python benchmarks/pricers.py [spellings] [desks] [sizes]
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import whole_spellings
from desk_pricers import DESKS, Desk
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from timing import listed, print_chosen, race

import stochad_jax as sj
from stochad_jax._expectation.derivatives import fingerprints

SEEDS, REFERENCE_SEEDS = 100, 1000
BUMPS = np.float32([0.005, 0.01, 0.02, 0.04, 0.08, 0.16])
KEY = jax.random.key(0)


def by_hand(paths: int = 20_000, dates: int = 25) -> whole_spellings.Pricer:
    """Each call gives a payoff that has not been compiled before."""
    mean = sj.expectation(lambda x, z: whole_spellings.payoff(x, z), law="normal")
    return lambda x, key: mean(x, jax.random.normal(key, (paths, dates)))


def compiled(price: whole_spellings.Pricer) -> tuple[jax.stages.Compiled, float]:
    """The vega, and the time of its first call with nothing kept from earlier ones."""
    jax.clear_caches()
    fingerprints._kept.clear()
    start = time.perf_counter()
    vega = (
        jax.jit(jax.grad(lambda x, key: jax.tree.leaves(price(x, key))[0]))
        .lower(0.2, KEY)
        .compile()
    )
    vega(0.2, KEY).block_until_ready()
    return vega, time.perf_counter() - start


def memory(program: Any) -> float:
    return program.memory_analysis().temp_size_in_bytes / 1e6


def spellings() -> Iterator[list[str]]:
    compiled(by_hand())
    for name, price in {"by hand": None, **whole_spellings.spellings()}.items():
        hand, hand_first = compiled(by_hand())
        ours, first = compiled(sj.differentiable(price)) if price else (hand, hand_first)
        vegas = np.array([ours(0.2, key) for key in jax.random.split(KEY, SEEDS)])
        error = np.sqrt(np.mean((vegas / whole_spellings.VEGA - 1) ** 2))
        theirs, own = race(lambda x=hand: x(0.2, KEY), lambda x=ours: x(0.2, KEY), seconds=1)
        ratios = own / theirs, memory(ours) / memory(hand), first / hand_first
        absolute = [f"{1e3 * own:.1f} ms", f"{memory(ours):.1f} MB", f"{first:.1f} s"]
        yield [name, f"{error:.2%}", *([f"{x:.2f}" for x in ratios] if price else absolute)]


def against_bumps(desk: Desk) -> list[str]:
    at, unravel = ravel_pytree(desk.market)
    ours = jax.jit(jax.grad(lambda x, key: sj.differentiable(desk.price)(unravel(x), key)))

    @jax.jit
    def bumped(at: Array, key: Array, size: Array) -> Array:
        moves = size * jnp.concatenate([jnp.diag(at), -jnp.diag(at)])
        prices = lax.map(lambda move: desk.price(unravel(at + move), key), moves)
        return jnp.subtract(*prices.reshape(2, -1)) / (2 * size * at)

    keys, others = (
        jax.random.split(KEY, SEEDS),
        jax.random.split(jax.random.key(1), REFERENCE_SEEDS),
    )
    by_size = np.array([[bumped(at, key, size) for size in BUMPS] for key in keys])
    pairs = np.array([[bumped(at, key, size) for size in BUMPS[[2, 3]]] for key in others])
    references, found = (
        (4 * pairs[:, 0] - pairs[:, 1]) / 3,
        np.array([ours(at, key) for key in keys]),
    )
    right, doubt = references.mean(axis=0), references.var(axis=0) / REFERENCE_SEEDS
    gaps = (found.mean(axis=0) - right) / np.sqrt(doubt + found.var(axis=0) / SEEDS)
    # The bumps' mean is too noisy to judge ours by. So once the two agree, ours is the reference.
    error = found.std(axis=0, ddof=1)
    best = np.sqrt(np.mean((by_size - found.mean(axis=0)) ** 2, axis=0)).min(axis=0)
    own, theirs = race(lambda: ours(at, KEY), lambda: bumped(at, KEY, BUMPS[0]), seconds=2)
    figures = (
        listed(gaps, "+.1f"),
        listed(best / error, ".1f"),
        listed(best / error * (theirs / own) ** 0.5, ".1f"),
    )
    return [", ".join(sorted(desk.market)), *figures, f"{1e3 * own:.0f} ms"]


def desks() -> Iterator[list[str]]:
    for name, desk in DESKS.items():
        yield [name, *against_bumps(desk)]


def sizes() -> Iterator[list[str]]:
    for name in ("by hand", "paths first", "a key split in a scan"):
        for paths, dates in ((20_000, 25), (200_000, 25), (20_000, 250)):
            price = whole_spellings.spellings(paths, dates).get(name)
            ours, first = compiled(sj.differentiable(price) if price else by_hand(paths, dates))
            (seconds,) = race(lambda x=ours: x(0.2, KEY), seconds=1)
            yield [
                name,
                f"{paths:,}",
                f"{dates}",
                f"{1e3 * seconds:.0f} ms",
                f"{memory(ours):.0f} MB",
                f"{first:.1f} s",
            ]


GAINS = ["gap in standard errors", "gain on the best bump", "in equal time", "our time"]
TABLES: dict[str, tuple[list[str], Callable[[], Iterator[list[str]]]]] = {
    "spellings": (["20,000 paths", "error in vega", "time", "memory", "first call"], spellings),
    "desks": (["10,000 paths", "parameters", *GAINS], desks),
    "sizes": (["", "paths", "dates", "time", "memory", "first call"], sizes),
}

if __name__ == "__main__":
    print_chosen(TABLES)
