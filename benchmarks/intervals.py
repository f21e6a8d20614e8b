"""How often the 95% intervals of `greeks` hold the true delta, with 32 batches of 10,000 paths.

Run: python benchmarks/intervals.py [--runs N] [case ...]
"""

import argparse
from collections.abc import Callable, Iterator

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import triggers
from jax import Array
from timing import print_setting, print_table

import stochad_jax as sj

PATHS = 10_000


def row(name: str, price: Callable, theta: float, exact: float, runs: int) -> list[str]:
    reports = [sj.greeks(price, theta, jax.random.key(run)) for run in range(runs)]
    gaps = np.array([(r.gradient - exact) / r.gradient_error for r in reports])
    error = np.median([r.gradient_error for r in reports]) / abs(exact)
    return [
        name,
        str(runs),
        f"{np.mean(np.abs(gaps) < 1.96):.1%}",
        f"{gaps.mean():+.2f}",
        f"{error:.2%}",
    ]


def trigger_price(case: triggers.Trigger) -> Callable:
    def draw(key: Array) -> np.ndarray:
        return case.draw(int.from_bytes(np.asarray(key).tobytes()), PATHS)

    def price(t: Array, key: Array) -> Array:
        shape = jax.ShapeDtypeStruct((PATHS,), jnp.float32)
        return sj.indicator(jax.pure_callback(draw, shape, jax.random.key_data(key)) + t).mean()

    return price


def contract_price(case: contracts.Contract) -> Callable:
    def price(theta: Array, key: Array) -> Array:
        return case.payoff(theta, jax.random.normal(key, (case.draws, PATHS)), sj.indicator).mean()

    return price


def rows(names: list[str], runs: int | None) -> Iterator[list[str]]:
    for name in names:
        if trigger := triggers.REFERENCE.get(name):
            yield row(name, trigger_price(trigger), 0.0, trigger.density, runs or 600)
        else:
            case = contracts.REFERENCE[name]
            usual = 300 if case.draws < 10 else 150 if case.draws < 100 else 50
            yield row(name, contract_price(case), case.theta, case.delta, runs or usual)


if __name__ == "__main__":
    known = [*triggers.REFERENCE, *contracts.REFERENCE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=known)
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    if not set(arguments.cases) <= set(known):
        parser.error(f"choose cases from: {', '.join(known)}")
    print_setting()
    header = ["case", "runs", "coverage", "bias in standard errors", "standard error"]
    print_table(header, rows(arguments.cases, arguments.runs))
