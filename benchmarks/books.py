"""The time of a book as `trades` and as a vector, and the time and gain of `sobol_normal`.

Run: python benchmarks/books.py [vectors] [sobol]
"""

import functools
import sys
from collections.abc import Callable, Iterator

import exotics
import jax
import numpy as np
from jax import Array
from timing import print_setting, print_table, race

import stochad_jax as sj
from stochad_jax import finance

KEY, BATCHES, PATHS, DAYS = jax.random.key(0), 8, 4096, np.arange(1, 253) / 252
MARKET = {"spot": 100.0, "volatility": 0.2}
DRAWS = (jax.random.normal, sj.sobol_normal, functools.partial(sj.sobol_normal, bridge=True))


def final_prices(market: dict[str, Array], z: Array) -> Array:
    return finance.black_scholes_paths(z, rate=0.1, times=0.5, **market)


def digital(market: dict[str, Array], key: Array, level: Array) -> Array:
    return sj.indicator(final_prices(market, jax.random.normal(key, (PATHS,))) - level).mean()


def no_touch(market: dict[str, Array], key: Array, level: Array) -> Array:
    def payoff(market: dict[str, Array], z: Array) -> Array:
        return finance.black_scholes_paths(z, rate=0.1, times=DAYS[::5], **market).max() < level

    return sj.expectation(payoff)(market, jax.random.normal(key, (PATHS, len(DAYS[::5]))))


def digitals(market: dict[str, Array], key: Array, levels: Array) -> Array:
    final = final_prices(market, jax.random.normal(key, (PATHS,)))
    return sj.indicator(final[:, None] - levels[None], axis=0).mean(axis=0)


def by_vector() -> Iterator[list[str]]:
    """The same trades through `trades`, and as one price that returns a vector."""
    for single, vector, lengths in [(digital, digitals, (20, 200)), (no_touch, no_touch, (2, 20))]:
        for count in lengths:
            levels = np.linspace(110, 130, count, dtype=np.float32)
            greeks = functools.partial(sj.greeks, params=MARKET, key=KEY, batches=BATCHES)
            runs = [
                functools.partial(greeks, single, trades=levels, audit=False),
                functools.partial(greeks, vector, args=(levels,), audit=False),
            ]
            times = race(*runs, seconds=0)
            yield [single.__name__, f"{count}", *(f"{seconds:.2g} s" for seconds in times)]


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


NAMES_OF_DRAWS = ["`jax.random.normal`", "`sobol_normal`", "with a bridge"]
TABLES = {
    "vectors": [(["book", "trades", "as `trades`", "as a vector"], by_vector)],
    "sobol": [
        (["time for the shape", *NAMES_OF_DRAWS], by_shape),
        (["deviation of the price of up-out-25", *NAMES_OF_DRAWS], by_points),
    ],
}

if __name__ == "__main__":
    print_setting()
    for name in sys.argv[1:] or TABLES:
        for header, rows in TABLES[name]:
            print_table(header, rows())
