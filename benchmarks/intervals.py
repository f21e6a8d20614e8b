"""The error bars of `greeks`, with 32 batches, and how often they hold.

Run: python benchmarks/intervals.py [pricers] [expectation] [gamma] [sobol] [triggers] [dates]
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import contracts
import exotics
import jax
import jax.numpy as jnp
import line_payoffs
import numpy as np
import spellings
import triggers
from jax import Array
from timing import print_chosen

import stochad_jax as sj

PATHS = 10_000
DIGITAL = (0.736063, -0.371594)  # The delta and gamma of the paper's digital.
CONTRACTS = exotics.REFERENCE | exotics.OTHERS


def coverage(name: str, price: Callable, at: float, exact: Sequence[float], runs: int) -> list[str]:
    """A row for delta, and also for gamma if there are two exact values."""
    keys, second_order = map(jax.random.key, range(runs)), len(exact) == 2
    reports = [sj.greeks(price, at, key, second_order=second_order, audit=False) for key in keys]
    estimates, errors = np.array([[row[2:] for row in r.rows[1:]] for r in reports]).T
    gaps = (estimates - np.array(exact)[:, None]) / errors
    columns = [
        (np.mean(np.abs(gaps) < 1.96, axis=1), ".1%"),
        (gaps.mean(axis=1), "+.2f"),
        (np.median(errors, axis=1), ".2g"),
    ]
    return [name, str(runs), *(", ".join(format(x, style) for x in xs) for xs, style in columns)]


def by_trigger() -> Iterator[list[str]]:
    for name, case in triggers.REFERENCE.items():

        def price(t: Array, key: Array, case: triggers.Trigger = case) -> Array:
            def draw(key: Array) -> np.ndarray:
                return case.draw(int.from_bytes(np.asarray(key).tobytes()), PATHS)

            shape = jax.ShapeDtypeStruct((PATHS,), jnp.float32)
            return sj.indicator(jax.pure_callback(draw, shape, jax.random.key_data(key)) + t).mean()

        yield coverage(name, price, 0.0, [case.density], 400)


def by_date() -> Iterator[list[str]]:
    for name, case in contracts.REFERENCE.items():

        def price(theta: Array, key: Array, case: contracts.Contract = case) -> Array:
            z = jax.random.normal(key, (case.draws, PATHS))
            return case.payoff(theta, z, sj.indicator).mean()

        runs = 300 if case.draws < 10 else 150 if case.draws < 100 else 50
        yield coverage(name, price, case.theta, [case.delta], runs)


def digital(draw: Callable, paths: int, spot: Array, key: Array) -> Array:
    final = spot * jnp.exp(-0.075 + 0.5 * draw(key, (paths,)))
    return jnp.exp(-0.05) * sj.indicator(final - 1.05).mean()


def contract(name: str, runs: int, draw: Callable = jax.random.normal, paths: int = PATHS) -> list:
    case, market = CONTRACTS[name], CONTRACTS[name].market

    def price(spot: Array, key: Array) -> Array:
        brownian = market.brownian(draw(key, (paths, market.dates)))
        return case.price(spot, market.volatility, brownian)

    return coverage(name, price, exotics.SPOT, [case.exact["delta"], case.exact["gamma"]], runs)


def with_gamma() -> Iterator[list[str]]:
    yield coverage("digital", functools.partial(digital, jax.random.normal, PATHS), 1, DIGITAL, 600)
    for name in ("autocallable", "up-out-25", "down-out-25", "down-in-put-52", "near-barrier-50"):
        yield contract(name, 200 if CONTRACTS[name].market.dates < 50 else 100)


def through_expectation() -> Iterator[list[str]]:
    def plain_digital(spot: Array, key: Array) -> Array:
        mean = sj.expectation(lambda spot, z: spot * jnp.exp(-0.075 + 0.5 * z) > 1.05)
        return jnp.exp(-0.05) * mean(spot, jax.random.normal(key, (PATHS,)))

    def knock_out(spot: Array, key: Array, paths: int = PATHS // 4) -> Array:
        mean = sj.expectation(spellings.KNOCK_OUT["`all`"])
        return mean(spot, jax.random.normal(key, (paths, 25)))

    exact = CONTRACTS["up-out-25"].exact
    yield coverage("digital", plain_digital, 1.0, DIGITAL, 300)
    yield coverage("up-out-25, 2,500 paths", knock_out, 100, [exact["delta"], exact["gamma"]], 200)
    yield coverage(
        "the same, 10,000 paths",
        functools.partial(knock_out, paths=PATHS),
        100,
        [exact["delta"]],
        200,
    )


def on_sobol_points() -> Iterator[list[str]]:
    for power, runs in [(11, 400), (14, 400), (17, 150)]:
        price = functools.partial(digital, sj.sobol_normal, 2**power)
        yield coverage(f"digital, 2^{power} points", price, 1.0, DIGITAL, runs)
    for name in ("autocallable", "up-out-25"):
        row = contract(name, 150, functools.partial(sj.sobol_normal, bridge=True), 2**13)
        yield [f"{name}, 2^13 points", *row[1:]]


def of_plain_pricers() -> Iterator[list[str]]:
    for name in ("autocallable", "up-out-25", "down-out-25", "down-in-put-52", "near-barrier-50"):
        case = line_payoffs.contract(CONTRACTS[name])

        def price(spot: Array, key: Array, case: line_payoffs.Case = case) -> Array:
            z = jax.random.normal(key, (2048, *case.shape))
            return jax.vmap(case.payoff, (None, 0))(case.params.at[0].set(spot), z).mean()

        yield coverage(name, price, exotics.SPOT, case.exact()[::2], 150)


COLUMNS = ["runs", "coverage", "bias in standard errors", "standard error"]
TABLES = {
    "pricers": (["delta and gamma of a plain pricer", *COLUMNS], of_plain_pricers),
    "gamma": (["delta and gamma", *COLUMNS], with_gamma),
    "expectation": (["the same through `expectation`", *COLUMNS], through_expectation),
    "sobol": (["the same on Sobol points", *COLUMNS], on_sobol_points),
    "triggers": (["delta of a trigger", *COLUMNS], by_trigger),
    "dates": (["delta, with an indicator for each date", *COLUMNS], by_date),
}

if __name__ == "__main__":
    print_chosen(TABLES)
