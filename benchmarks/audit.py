"""The audit of `greeks`: its false alarms, the errors that it catches, and its time.

Run: python benchmarks/audit.py [contracts] [sobol] [hessians] [busy] [time]

To plant an error, one parameter passes through a function whose derivative is too large.
"""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import busy_payoffs
import exotics
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import print_chosen, race

import stochad_jax as sj

PATHS = 2**12
ERRORS = (0.1, 0.3)
SOBOL = functools.partial(sj.sobol_normal, bridge=True)


class Case(NamedTuple):
    price: Callable[[Array, Array], Array]
    params: np.ndarray
    runs: int  # Of right reports. A quarter as many get each planted error.
    second_order: bool = False


@jax.custom_jvp
def overstated(params: Array, errors: Array) -> Array:
    return params


overstated.defjvp(lambda primals, tangents: (overstated(*primals), (1 + primals[1]) * tangents[0]))


def digital(draw: Callable, runs: int) -> Case:
    def price(market: Array, key: Array) -> Array:
        spot, volatility = market
        final = spot * jnp.exp(0.05 - volatility**2 / 2 + volatility * draw(key, (PATHS,)))
        return sj.indicator(final - 1.05).mean()

    return Case(price, np.float32([1, 0.5]), runs)


def contract(case: exotics.Exotic, draw: Callable, runs: int) -> Case:
    def price(market: Array, key: Array) -> Array:
        return case.price(*market, case.market.brownian(draw(key, (PATHS, case.market.dates))))

    return Case(price, np.float32([exotics.SPOT, case.market.volatility]), runs)


def contracts(draw: Callable, draw_one: Callable, runs: int) -> dict[str, Case]:
    cases = exotics.REFERENCE | {"near-barrier-50": exotics.OTHERS["near-barrier-50"]}
    return {"digital": digital(draw_one, 2 * runs)} | {
        name: contract(case, draw, runs if case.market.dates < 50 else runs // 3)
        for name, case in cases.items()
    }


def hessians() -> dict[str, Case]:
    cases = contracts(jax.random.normal, jax.random.normal, 24)
    chosen = ("digital", "up-out-25", "autocallable", "near-barrier-50")
    return {name: cases[name]._replace(second_order=True) for name in chosen}


def busy() -> dict[str, Case]:
    def price(case: busy_payoffs.Case, params: Array, key: Array) -> Array:
        return sj.expectation(case.payoff)(params, case.noise(key, PATHS // 4))

    return {
        name: Case(functools.partial(price, case), case.columns[0], 8)
        for name, case in busy_payoffs.REFERENCE.items()
    }


def alarms(cases: dict[str, Case]) -> Iterator[list[str]]:
    totals = np.zeros((1 + len(ERRORS), 2), int)
    for name, case in cases.items():

        def price(params: Array, key: Array, errors: Array, case: Case = case) -> Array:
            return case.price(overstated(params, errors), key)

        counts, seen = [], []
        for error in (0, *ERRORS):
            errors, verdicts = np.float32(np.arange(len(case.params)) == 0) * error, []
            for key in map(jax.random.key, range(case.runs // 4 if error else case.runs)):
                with warnings.catch_warnings(
                    record=True, action="always", category=sj.DerivativeWarning
                ) as caught:
                    report = sj.greeks(
                        price, case.params, key, args=(errors,), second_order=case.second_order
                    )
                audit = report.to_dict()["audit"]
                is_alarm = audit["verdict"] != "passed" or bool(caught)
                verdicts.append(audit["verdict"] == "failed" if error else is_alarm)
                if not error:
                    least = audit["gradient_resolution"][0] or np.inf
                    seen.append(
                        np.array([report.gradient_error[0], least]) / abs(report.gradient[0])
                    )
            counts.append((sum(verdicts), len(verdicts)))
        totals += counts
        yield [
            name,
            *(f"{a} of {b}" for a, b in counts),
            *(f"{x:.1%}" for x in np.median(seen, axis=0)),
        ]
    yield ["**all**", *(f"{a} of {b}" for a, b in totals), "", ""]


def times() -> Iterator[list[str]]:
    cases = contracts(jax.random.normal, jax.random.normal, 0)
    cases |= {name: busy()[name] for name in ("counted barrier", "inventory", "himalaya")}
    added = []
    for name, case in cases.items():
        keys = {flag: map(jax.random.key, range(10**6)) for flag in (False, True)}

        def report(audit: bool, case: Case = case, keys: dict = keys) -> float:
            start = time.perf_counter()
            sj.greeks(case.price, case.params, next(keys[audit]), audit=audit)
            return time.perf_counter() - start

        # The second call compiles the audit alone, and runs the whole report again.
        first, second = report(False), report(True)
        plain, audited = race(*(functools.partial(report, flag) for flag in keys), seconds=3)
        added.append([(second - plain) / first, audited / plain - 1])
        yield [
            name,
            f"{first:.1f} s",
            f"{added[-1][0]:+.0%}",
            f"{plain:.2f} s",
            f"{added[-1][1]:+.0%}",
        ]
    to_first, to_later = np.median(added, axis=0)
    yield ["**median**", "", f"{to_first:+.0%}", "", f"{to_later:+.0%}"]


COLUMNS = [
    "false alarms",
    *(f"{error:.0%} caught" for error in ERRORS),
    "standard error",
    "resolution",
]
TABLES = {
    "contracts": (
        ["random points", *COLUMNS],
        lambda: alarms(contracts(jax.random.normal, jax.random.normal, 72)),
    ),
    "sobol": (["Sobol points", *COLUMNS], lambda: alarms(contracts(SOBOL, sj.sobol_normal, 72))),
    "hessians": (["with the Hessian", *COLUMNS], lambda: alarms(hessians())),
    "busy": (["many comparisons", *COLUMNS], lambda: alarms(busy())),
    "time": (["", "first call", "with the audit", "later calls", "with the audit"], times),
}

if __name__ == "__main__":
    print_chosen(TABLES)
