"""`expectation` on payoffs with many comparisons, beside bumps on the same paths.

Run: python benchmarks/busy.py [reference] [others] [law] [steps] [parameters]
"""

from collections.abc import Callable, Iterator
from functools import partial

import busy_payoffs
import jax
import jax.numpy as jnp
import numpy as np
from busy_payoffs import Case
from jax import Array
from timing import print_chosen, race

import stochad_jax as sj

PATHS, SEEDS, LAW_SEEDS = 10_000, 60, 120
# The bumps that are tried, as multiples of 1%.
SIZES = (1.0, 0.5, 2.0, 4.0, 8.0)


def listed(figures: np.ndarray, form: str = ".2f") -> str:
    return ", ".join(format(figure, form) for figure in figures)


def accuracy(cases: dict[str, Case]) -> Iterator[list[str]]:
    gains, costs = [], []
    for name, case in cases.items():
        params, _, exact, _ = case.columns
        gradient, bumped = jax.jit(jax.grad(sj.expectation(case.payoff))), jax.jit(case.bumped)
        ours, rivals = [], []
        for seed in range(SEEDS):
            noise = case.noise(jax.random.key(seed), PATHS)
            ours.append(gradient(params, noise) - exact)
            rivals.append([bumped(size, noise) - exact for size in SIZES])
        errors = np.array(ours)
        by_size = np.sqrt(np.mean(np.square(rivals), axis=0) / np.mean(errors**2, axis=0))
        runs = (jax.jit(case.price), gradient, lambda _, noise, run=bumped: run(1.0, noise))
        price, *times = race(*(partial(run, params, noise) for run in runs), seconds=2)
        gains.append(np.stack([by_size[0], by_size.min(axis=0)]))
        costs.append(np.array(times) / price)
        bias = listed(errors.mean(axis=0) / errors.std(axis=0, ddof=1), "+.2f")
        yield [name, bias, *map(listed, gains[-1]), *(f"{cost:.0f}" for cost in costs[-1])]
    medians = [f"{x:.2f}" for x in np.median(np.concatenate(gains, axis=1), axis=1)]
    yield ["**median**", "", *medians, *(f"{cost:.0f}" for cost in np.median(costs, axis=0))]


def with_a_law() -> Iterator[list[str]]:
    """The same payoffs with their law, beside the windows. The epidemic draws from a key."""
    cases, ratios, turned = busy_payoffs.REFERENCE | busy_payoffs.OTHERS, [], []
    for name in (name for name in cases if name != "epidemic"):
        case, law = cases[name], "exponential" if name in ("inventory", "queue") else "normal"
        (params, _, exact, error), noise = case.columns, case.noise(jax.random.key(0), PATHS)
        exact[0], error[0] = busy_payoffs.FROM_THE_RIGHT.get(name, (exact[0], error[0]))
        gradients = [jax.jit(jax.grad(sj.expectation(case.payoff, law=x))) for x in (law, None)]
        samples = (case.noise(jax.random.key(seed), PATHS) for seed in range(LAW_SEEDS))
        found = np.array([[gradient(params, z) for gradient in gradients] for z in samples])
        times = race(*(partial(gradient, params, noise) for gradient in gradients), seconds=2)
        (ours, theirs), bias = found.std(axis=0, ddof=1), found[:, 0].mean(axis=0) - exact
        ratios.append(ours / theirs * (times[0] / times[1]) ** 0.5)
        used = {row.method for row in sj.explain(case.payoff, params, noise, law=law).rows}
        turned += [ratios[-1]] * ("turn" in used)
        known_to = np.hypot(error / ours, LAW_SEEDS**-0.5)
        figures = [listed(bias / ours, "+.2f"), listed(known_to), listed(ours / theirs)]
        figures[:2] = figures[:2] if known_to.min() < 1 else ["no noise", ""]
        methods = ", ".join(sorted(used - {"not needed"}))
        yield [name, methods, *figures, f"{times[0] / times[1]:.1f}", listed(ratios[-1])]
    for name, own in (("**median**", ratios), ("**of those with the turn**", turned)):
        yield [name, *[""] * 5, f"{np.median(np.concatenate(own)):.2f}"]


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


FIGURES = ["bias / deviation", "gain on 1%", "on the best bump", "our prices", "the bump's"]
LAW_FIGURES = ["method", "bias / deviation", "good to", "deviation", "time", "error in equal time"]
TABLES: dict[str, tuple[list[str], Callable[[], Iterator[list[str]]]]] = {
    "reference": (["reference payoff", *FIGURES], partial(accuracy, busy_payoffs.REFERENCE)),
    "others": (["other payoff", *FIGURES], partial(accuracy, busy_payoffs.OTHERS)),
    "law": (["with a law", *LAW_FIGURES], with_a_law),
    "steps": (["10,000 paths", "steps", "price", "gradient", "its memory"], by_steps),
    "parameters": (["vegas beside delta", "`jax.grad`", "bumps", "ratio"], by_parameters),
}

if __name__ == "__main__":
    print_chosen(TABLES)
