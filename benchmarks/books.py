"""The time of `greeks` as a book grows, beside bumps, and the time and gain of `sobol_normal`.

Run: python benchmarks/books.py [books] [vectors] [sobol]
"""

import functools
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

KEY, BATCHES, PATHS, DAYS = jax.random.key(0), 8, 4096, np.arange(1, 253) / 252
MARKET, BUMPS = {"spot": 100.0, "volatility": 0.2}, {"spot": 1.0, "volatility": 0.01}
DRAWS = (jax.random.normal, sj.sobol_normal, functools.partial(sj.sobol_normal, bridge=True))


def final_prices(market: dict[str, Array], z: Array) -> Array:
    return finance.black_scholes_paths(z, rate=0.1, times=0.5, **market)


def digital(market: dict[str, Array], key: Array, level: Array) -> Array:
    return sj.indicator(final_prices(market, jax.random.normal(key, (PATHS,))) - level).mean()


def plain_digital(market: dict[str, Array], key: Array, level: Array) -> Array:
    mean = sj.expectation(lambda market, z: final_prices(market, z) > level)
    return mean(market, jax.random.normal(key, (PATHS,)))


def daily_barrier(market: dict[str, Array], key: Array, level: Array) -> Array:
    def payoff(market: dict[str, Array], z: Array) -> Array:
        prices = finance.black_scholes_paths(z, rate=0.1, times=DAYS, **market)
        return (prices.max() < level) * jnp.maximum(prices[-1] - 100, 0)

    return sj.expectation(payoff)(market, jax.random.normal(key, (PATHS, len(DAYS))))


@functools.partial(jax.jit, static_argnums=0)
def bumped(price: Callable, key: Array, levels: Array) -> Array:
    """Delta and vega by (parameter, trade). The trades share each of the four simulations."""

    def book(name: str, step: float) -> Array:
        market = MARKET | {name: MARKET[name] + step}
        return jax.vmap(functools.partial(price, market, key))(levels)

    return jnp.stack([(book(name, h) - book(name, -h)) / (2 * h) for name, h in BUMPS.items()])


def by_book() -> Iterator[list[str]]:
    books = [(digital, (20, 200, 10_000)), (plain_digital, (20, 200)), (daily_barrier, (20, 1000))]
    for price, lengths in books:
        greeks = functools.partial(sj.greeks, price, MARKET, KEY, batches=BATCHES, audit=False)
        greeks(trades=[120.0])
        for count in lengths:
            levels = np.linspace(110, 130, count, dtype=np.float32)
            start = time.perf_counter()
            report = greeks(trades=levels)
            ours = time.perf_counter() - start

            def bumps(price: Callable = price, levels: np.ndarray = levels) -> np.ndarray:
                return np.array([bumped(price, k, levels) for k in jax.random.split(KEY, BATCHES)])

            errors = bumps().std(axis=0, ddof=1) / BATCHES**0.5
            gains = np.median(errors / [report.gradient_error[name] for name in BUMPS], axis=1)
            times = [f"{seconds:.3g} s" for seconds in (ours, *race(bumps, seconds=0))]
            yield [price.__name__, f"{count:,}", *times, ", ".join(f"{x:.1f}" for x in gains)]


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
    "books": [(["book", "trades", "`greeks`", "bumps", "gain in delta, vega"], by_book)],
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
