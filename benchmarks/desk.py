"""A desk's daily work beside its bumps: books, Jacobians, and ordinary spellings.

Run: python benchmarks/desk.py [books] [laws] [lengths] [jacobians] [spellings]

`greeks` has 8 batches. The bumps are central, and all trades share their simulations.
"""

import functools
import itertools
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from timing import print_chosen, race

import stochad_jax as sj
from stochad_jax import finance

KEY, BATCHES = jax.random.key(0), 8
DAYS, WEEKS, QUARTERS = np.arange(1, 253) / 252, np.arange(1, 53) / 52, np.arange(1, 9) / 4
STRIKES = np.float32([80, 90, 100, 110, 120])
KNOTS = np.float32([60, 80, 100, 120, 150]) + np.float32([[0], [2], [5]])
SMILES = np.float32([0.3, 0.25, 0.2, 0.18, 0.2]) * np.float32([[1], [1.1], [0.9]])


class Book(NamedTuple):
    payoff: Callable[[Any, Array, Any], Any]  # Of the market, one path's normals and a trade.
    market: dict[str, Any]
    shape: tuple[int, ...]  # That of a batch's normals.
    trades: Callable[[int], dict[str, np.ndarray]]

    def price(self, law: str | None) -> Callable[[Any, Array, Any], Any]:
        def price(market: Any, key: Array, trade: Any) -> Any:
            mean = sj.expectation(lambda market, z: self.payoff(market, z, trade), law=law)
            return mean(market, jax.random.normal(key, self.shape))

        return price


def digital(market: Any, z: Array, trade: Any) -> Array:
    return finance.black_scholes_paths(z, rate=0.1, times=0.5, **market) > trade["level"]


def up_and_out(market: Any, z: Array, trade: Any) -> Array:
    prices = finance.black_scholes_paths(z, rate=0.1, times=DAYS, **market)
    return (prices.max() < trade["level"]) * jnp.maximum(prices[-1] - 100, 0)


def two_legs(market: Any, z: Array, trade: Any) -> dict[str, Array]:
    prices = finance.black_scholes_paths(z, rate=0.1, times=DAYS, **market)
    is_alive = prices.max() < trade["level"]
    return {"call": is_alive * jnp.maximum(prices[-1] - 100, 0), "rebate": 2.0 * ~is_alive}


def mixed(market: Any, z: Array, trade: Any) -> Array:
    """A digital or a barrier on one of three assets, with its own last date."""
    own = market["correlation"] ** 0.5 * z[:, :1] + (1 - market["correlation"]) ** 0.5 * z[:, 1:]
    volatility, drift = market["volatility"][None], -(market["volatility"][None] ** 2) / 104
    paths = market["spot"][None] * jnp.exp(jnp.cumsum(drift + volatility * own / 52**0.5, axis=0))
    prices = paths[:, trade["asset"]]
    final = prices[trade["last"]]
    highest = jnp.where(jnp.arange(52) <= trade["last"], prices, 0).max()
    barrier = (highest < trade["level"]) * jnp.maximum(final - 100, 0)
    return jnp.where(trade["is_barrier"], barrier, final > trade["level"] - 20)


def levels(count: int) -> dict[str, np.ndarray]:
    return {"level": np.linspace(110, 130, count, dtype=np.float32)}


def mixed_trades(count: int) -> dict[str, np.ndarray]:
    draw = np.random.default_rng(0).integers
    own = {"asset": draw(3, size=count), "last": draw(12, 52, size=count)}
    return levels(count) | own | {"is_barrier": draw(2, size=count) > 0}


ONE_ASSET = {"spot": 100.0, "volatility": 0.2}
THREE_ASSETS = {
    "spot": np.float32([100, 98, 103]),
    "volatility": np.float32([0.2, 0.25, 0.3]),
    "correlation": 0.4,
}
BOOKS = {
    "digitals": Book(digital, ONE_ASSET, (4096,), levels),
    "barriers": Book(up_and_out, ONE_ASSET, (4096, 252), levels),
    "barriers with two legs": Book(two_legs, ONE_ASSET, (4096, 252), levels),
    "mixed": Book(mixed, THREE_ASSETS, (2000, 52, 4), mixed_trades),
}


def central(function: Callable[[Any], Any], params: Any) -> Array:
    """Bumps by (parameter, output): by 1 if the parameter is above 1, and otherwise by 0.01."""
    at, unravel = ravel_pytree(params)
    steps = jnp.where(at > 1, 1, 0.01)
    moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
    up, down = jnp.split(lax.map(lambda x: ravel_pytree(function(unravel(at + x)))[0], moves), 2)
    return (up - down) / (2 * steps[:, None])


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start, found = time.perf_counter(), function()
    return time.perf_counter() - start, found


def book_row(name: str, count: int, law: str | None) -> list[str]:
    book = BOOKS[name]
    trades, price = book.trades(count), book.price(law)
    greeks = functools.partial(sj.greeks, price, book.market, KEY, batches=BATCHES)

    @jax.jit
    def bumped(key: Array, trades: Any) -> Array:
        def values(market: Any) -> Array:
            return jax.vmap(lambda x: ravel_pytree(price(market, key, x))[0])(trades)

        return central(values, book.market)

    def bumps() -> np.ndarray:
        return np.array([bumped(key, trades) for key in jax.random.split(KEY, BATCHES)])

    greeks(trades=book.trades(2))
    bump_errors = bumps().std(axis=0, ddof=1).T.ravel() / BATCHES**0.5
    theirs = min(timed(bumps)[0] for _ in range(2))
    ours, report = timed(lambda: greeks(trades=trades, audit=False))
    audited = timed(lambda: greeks(trades=trades))[0]
    errors = np.array([row.error for row in report.rows if row.name != "value"])
    moves = (errors > 0) & (bump_errors > 0)
    gain = np.median(bump_errors[moves] / errors[moves])
    times = [f"{ours:.3g} s", f"{theirs:.2g} s", f"{ours / theirs:.1f}"]
    gains = [f"{gain:.2f}", f"{gain * (theirs / ours) ** 0.5:.2f}"]
    return [name, f"{count:,}", *times, *gains, f"{audited / ours - 1:+.0%}"]


def books() -> Iterator[list[str]]:
    yield from (book_row("digitals", count, None) for count in (1000, 10_000))
    yield book_row("barriers", 1000, None)
    yield book_row("barriers with two legs", 200, None)
    yield book_row("mixed", 200, None)


def laws() -> Iterator[list[str]]:
    for name, count in [("digitals", 1000), ("barriers", 200), ("barriers", 1000), ("mixed", 200)]:
        yield book_row(name, count, "normal")


def lengths() -> Iterator[list[str]]:
    """Each book runs in a new process, so that the memory is its own."""
    for law, count in itertools.product(("", "normal"), (100, 1000, 10_000)):
        command = [sys.executable, "-c", f"import desk; desk.one_length({count}, {law!r} or None)"]
        run = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True)
        seconds, memory = map(float, run.stdout.split())
        yield [law or "none", f"{count:,}", f"{1e3 * seconds / count:.1f} ms", f"{memory:,.0f} MB"]


def one_length(count: int, law: str | None) -> None:
    book = BOOKS["barriers"]._replace(shape=(1024, 252))
    greeks = functools.partial(sj.greeks, book.price(law), book.market, KEY, batches=BATCHES)
    greeks(trades=book.trades(2))
    seconds = timed(lambda: greeks(trades=book.trades(count)))[0]
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def surface(volatilities: Array, z: Array) -> Array:
    """Forty digitals, on five strikes and eight dates."""
    prices = 100 * jnp.exp(jnp.cumsum(volatilities * z / 2 - volatilities**2 / 8))
    return prices[:, None] > STRIKES[None]


def jacobians() -> Iterator[list[str]]:
    at = jnp.linspace(0.2, 0.3, 8)
    samples = [jax.random.normal(key, (20_000, 8)) for key in jax.random.split(KEY, 16)]
    bumps = jax.jit(lambda at, z: central(lambda x: sj.expectation(surface)(x, z), at).T)
    bump_noise = np.std([bumps(at, z) for z in samples], axis=0)
    for law in (None, "normal"):
        for transform in (jax.jacfwd, jax.jacrev):
            jacobian = jax.jit(transform(sj.expectation(surface, law=law)))
            jacobian = jacobian.lower(at, samples[0]).compile()
            noise = np.std([jacobian(at, z) for z in samples], axis=0).reshape(40, 8)
            gain = np.median(bump_noise[noise > 0] / noise[noise > 0])
            runs = (functools.partial(one, at, samples[0]) for one in (jacobian, bumps))
            ours, theirs = race(*runs, seconds=1)
            yield [
                f"`{transform.__name__}`" + (" with a law" if law else ""),
                *(f"{1e3 * seconds:.0f} ms" for seconds in (ours, theirs)),
                f"{ours / theirs:.1f}",
                f"{gain:.2f}",
                f"{gain * (theirs / ours) ** 0.5:.2f}",
                f"{jacobian.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB",
            ]


def worst_of(look_up: Callable[[Array, Array], Array], knots: Array | None) -> Callable:
    """A barrier on three assets with local volatilities. Without `knots` they are parameters."""

    def payoff(params: dict[str, Array], z: Array) -> Array:
        def date(prices: Array, z: Array) -> tuple[Array, Array]:
            volatilities = look_up(prices, params["knots"] if knots is None else knots)
            prices *= jnp.exp(volatilities * z / 52**0.5 - volatilities**2 / 104)
            return prices, prices

        final, path = lax.scan(date, jnp.full(3, params["spot"]), z)
        return jnp.all(path > 70) * jnp.maximum(final.min() - 90, 0)

    return payoff


def in_a_loop(prices: Array, knots: Array) -> Array:
    return jnp.stack([jnp.interp(prices[k], knots[k], SMILES[k]) for k in range(3)])


def by_vmap(prices: Array, knots: Array) -> Array:
    return jax.vmap(jnp.interp)(prices, knots, SMILES)


def knock_out(survives: Callable[[Array], Array]) -> Callable:
    def payoff(params: dict[str, Array], z: Array) -> Array:
        prices = params["spot"] * jnp.exp(0.2 / 52**0.5 * jnp.cumsum(z[:, 0]))
        return survives(prices) * jnp.maximum(prices[-1] - 100, 0)

    return payoff


# The first spelling of each contract is the yardstick for the others.
SPELLINGS = [
    {
        "three tables, by `jnp.interp` in a Python loop": worst_of(in_a_loop, KNOTS),
        "by `vmap(jnp.interp)`": worst_of(by_vmap, KNOTS),
        "the same, with knots from `params`": worst_of(by_vmap, None),
    },
    {
        "a knock-out, by `S.max() < B`": knock_out(lambda s: s.max() < 120),
        "by `cumprod` of flags": knock_out(lambda s: jnp.cumprod(jnp.where(s < 120, 1.0, 0))[-1]),
        "by `all`, with one date masked": knock_out(lambda s: jnp.all((s < 120) | (WEEKS < 0.02))),
    },
]


def spellings() -> Iterator[list[str]]:
    params = {"spot": 100.0, "knots": KNOTS}
    samples = [jax.random.normal(key, (10_000, 52, 3)) for key in jax.random.split(KEY, 24)]
    for ways in SPELLINGS:
        gradients = [jax.jit(jax.grad(sj.expectation(payoff))) for payoff in ways.values()]
        noise = [np.std([one(params, z)["spot"] for z in samples]) for one in gradients]
        times = race(*(functools.partial(one, params, samples[0]) for one in gradients))
        for name, seconds, own in zip(ways, times, noise, strict=True):
            ratios = (f"{x:.2f}" for x in (seconds / times[0], own / noise[0]))
            yield [name, f"{1e3 * seconds:.0f} ms", *ratios]


BESIDE_BUMPS = ["bumps", "ratio", "gain", "at equal time"]
TABLES = {
    "books": (["book", "trades", "`greeks`", *BESIDE_BUMPS, "the audit"], books),
    "laws": (["with a law", "trades", "`greeks`", *BESIDE_BUMPS, "the audit"], laws),
    "lengths": (["law", "barriers", "time for each", "memory"], lengths),
    "jacobians": (["40 digitals", "ours", *BESIDE_BUMPS, "memory"], jacobians),
    "spellings": (["spelling", "time", "over the first", "deviation over the first"], spellings),
}

if __name__ == "__main__":
    print_chosen(TABLES)
