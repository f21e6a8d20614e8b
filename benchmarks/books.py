"""The time and memory of `greeks` as a book grows, and the time and gain of `sobol_normal`.

Run: python benchmarks/books.py
"""

import functools
import resource
import sys
import time
from collections.abc import Callable, Iterator

import exotics
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import print_setting, print_table, race

import stochad_jax as sj
from stochad_jax import finance

KEY, TIMES = jax.random.key(0), np.arange(1, 26) / 50
DRAWS = (jax.random.normal, sj.sobol_normal, functools.partial(sj.sobol_normal, bridge=True))


def knock_outs(market: dict[str, Array], key: Array, barriers: Array) -> Array:
    z = jax.random.normal(key, (10_000, len(TIMES)))
    prices = finance.black_scholes_paths(z, rate=0.1, times=TIMES, **market)
    trade = functools.partial(finance.barrier_option, prices, 100, kind="up-and-out")
    return jax.vmap(trade)(barriers).mean(axis=1)


def digitals(market: dict[str, Array], key: Array, strikes: Array) -> Array:
    final = finance.black_scholes_paths(
        jax.random.normal(key, (10_000,)), rate=0.1, times=0.5, **market
    )
    return finance.cash_digital(final[:, None], strikes[None], axis=0).mean(axis=0)


def by_book() -> Iterator[list[str]]:
    for book, trades in [(digitals, 1), (digitals, 100), (knock_outs, 1), (knock_outs, 10)]:
        seconds = []
        for shift in (0, 1):
            start, levels = time.perf_counter(), jnp.linspace(110, 130, trades) + shift
            sj.greeks(book, {"spot": 100.0, "volatility": 0.2}, KEY, args=(levels,), audit=False)
            seconds.append(f"{time.perf_counter() - start:.1f} s")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 2**20 if sys.platform == "darwin" else 2**10
        yield [book.__name__.replace("_", "-"), str(trades), *seconds, f"{peak:,.0f} MB"]


def by_shape() -> Iterator[list[str]]:
    for shape in [(2**18, 1), (2**14, 25), (2**13, 252), (2**12, 252, 5)]:
        jitted = [jax.jit(functools.partial(draw, shape=shape)) for draw in DRAWS]
        plain, *ours = race(*(functools.partial(draw, KEY) for draw in jitted), seconds=2)
        yield [str(shape), f"{1e3 * plain:.1f} ms", *(f"{one / plain:.2f}×" for one in ours)]


def by_points() -> Iterator[list[str]]:
    case, keys = exotics.REFERENCE["up-out-25"], jax.random.split(KEY, 500)

    def deviation(draw: Callable, paths: int) -> float:
        def price(key: Array) -> Array:
            return case.price(100.0, 0.2, case.market.brownian(draw(key, (paths, 25))))

        return float(jax.lax.map(price, keys).std())

    for power in (12, 14):
        plain, *ours = (deviation(draw, 2**power) for draw in DRAWS)
        yield [f"2^{power}", f"{plain:.4f}", *(f"{one / plain:.2f}×" for one in ours)]


if __name__ == "__main__":
    print_setting()
    header = ["32 × 10,000 paths", "trades", "first call", "with new levels", "peak memory so far"]
    print_table(header, by_book())
    draws = ["`jax.random.normal`", "`sobol_normal`", "with a bridge"]
    print_table(["time for the shape", *draws], by_shape())
    print_table(["deviation of the price of up-out-25", *draws], by_points())
