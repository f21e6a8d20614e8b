"""`expectation` on payoffs with many comparisons, beside the best bump in hindsight.

Run: python benchmarks/busy.py [bumps] [steps] [parameters]
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import busy_payoffs
import jax
import jax.numpy as jnp
import numpy as np
from busy_payoffs import Case
from headline import PATHS, scores, summaries
from jax import Array
from jax.scipy.special import log_ndtr
from timing import in_turn, print_chosen, race

import stochad_jax as sj

# The bumps that are tried, as multiples of 1%.
SIZES = [0.5, 1.0, 2.0, 4.0, 8.0]


def against_bumps(name: str, case: Case) -> tuple[list[str], list[float]]:
    """The cells that describe our gradients, and their gains. The epidemic draws from a key."""
    law = {"inventory": "exponential", "queue": "exponential", "epidemic": None}.get(name, "normal")
    (params, _, exact, _), noise = case.columns, case.noise(jax.random.key(0), PATHS)

    def sobol_points(key: Array, _: int) -> Array:
        z = sj.sobol_normal(key, noise.shape, bridge=law == "normal")
        return z if law == "normal" else -log_ndtr(z)

    def ours(**choices: Any) -> tuple[list[Callable], list]:
        gradient = jax.grad(sj.expectation(case.payoff, **choices))
        return [lambda params, key: gradient(params, case.noise(key, PATHS))], [params]

    def bumps(draw: Callable) -> tuple[list[Callable], list]:
        def way(mapped: Callable, size: Array, key: Array) -> Array:
            return case.bumped(size, draw(key, PATHS), mapped)

        return [partial(way, mapped) for mapped in (in_turn, jax.vmap)], SIZES

    entrants = [ours(law=law), ours(estimator=sj.Adaptive()), bumps(case.noise)]
    wanted = np.tile(exact, (4, 1))
    wanted[0, 0] = busy_payoffs.FROM_THE_RIGHT.get(name, exact)[0]
    with_law, windows, *rivals = scores(entrants + [bumps(sobol_points)] * bool(law), wanted)
    used = {row.method for row in sj.explain(case.payoff, params, noise, law=law).rows}
    cells = [
        ", ".join(sorted(used - {"not needed"})),
        f"{with_law.bias:+.2f}, {windows.bias:+.2f}",
        ", ".join(f"{1e3 * one.seconds:,.0f}" for one in (with_law, windows, rivals[0])),
    ]
    on_sobol_points = rivals[1].over(with_law) if law else np.nan
    return cells, [rivals[0].over(with_law), on_sobol_points, rivals[0].over(windows)]


def by_payoff() -> Iterator[list[str]]:
    gains = []
    for name, case in (busy_payoffs.REFERENCE | busy_payoffs.OTHERS).items():
        cells, own = against_bumps(name, case)
        gains.append(own)
        yield [name, *cells, *(f"{x:.2g}".replace("nan", "") for x in own)]
        jax.clear_caches()
    yield from summaries(gains, len(cells))


def by_steps() -> Iterator[list[str]]:
    for name in ("range accrual", "spike count"):
        case = busy_payoffs.REFERENCE[name]
        for steps in (252, 2520):
            arguments = case.columns[0], busy_payoffs.normals(steps)(jax.random.key(0), PATHS)
            functions = (case.price, jax.grad(sj.expectation(case.payoff)))
            programs = [jax.jit(function).lower(*arguments).compile() for function in functions]
            times = race(*(partial(program, *arguments) for program in programs), seconds=2)
            memory = programs[1].memory_analysis().temp_size_in_bytes
            times_shown = (f"{1e3 * time:,.0f} ms" for time in times)
            yield [name, f"{steps:,}", *times_shown, f"{memory / 1e6:,.0f} MB"]


def bucketed_accumulator(params: Array, z: Array) -> Array:
    """The parameters are the spot, and the volatilities of equally long periods."""
    volatility = params[1:][np.arange(len(z)) * (len(params) - 1) // len(z)]
    moves = (0.03 - volatility**2 / 2) / 252 + volatility * z / 252**0.5
    return busy_payoffs.accumulated(params[0] * jnp.exp(jnp.cumsum(moves)))


def by_parameters() -> Iterator[list[str]]:
    z = busy_payoffs.normals(126)(jax.random.key(0), PATHS)
    for buckets in (1, 50):
        rows = [(100.0, 1.0, 0.0, 0.0)] + [(0.25, 0.01, 0.0, 0.0)] * buckets
        case = Case(bucketed_accumulator, busy_payoffs.normals(126), rows)
        gradient = partial(jax.jit(jax.grad(sj.expectation(case.payoff))), case.columns[0], z)
        ours, bumps = race(gradient, partial(jax.jit(case.bumped), 1.0, z))
        yield [
            f"{buckets}",
            f"{1e3 * ours:,.0f} ms",
            f"{1e3 * bumps:,.0f} ms",
            f"{ours / bumps:.2f}",
        ]


FIGURES = [
    *("method", "bias / deviation, and with no law", "ms, with no law, and the bumps'"),
    *("bumps", "bumps on Sobol points", "bumps, with no law"),
]
TABLES: dict[str, tuple[list[str], Callable[[], Iterator[list[str]]]]] = {
    "bumps": (["payoff", *FIGURES], by_payoff),
    "steps": (["payoff", "steps", "price", "gradient", "its memory"], by_steps),
    "parameters": (["vegas beside delta", "`jax.grad`", "bumps", "ratio"], by_parameters),
}

if __name__ == "__main__":
    print_chosen(TABLES)
