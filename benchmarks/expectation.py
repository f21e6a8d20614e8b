"""The accuracy of `expectation`, and its cost beside the plain, wrong `value_and_grad`.

Run: python benchmarks/expectation.py [spellings] [dates] [others]
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import spellings
from jax import Array
from plain_payoffs import DELTAS, floored_accrual
from timing import print_chosen, race

import stochad_jax as sj


def normals(paths: int, dates: int, seed: int = 0) -> Array:
    return jax.random.normal(jax.random.key(seed), (paths, dates))


def plain(payoff: Callable) -> Callable:
    def mean(params: object, z: Array) -> Array:
        with sj.options(estimator=sj.Constant(0.0)):  # An `indicator` then has no derivative.
            return jax.vmap(payoff, (None, 0))(params, z).mean()

    return mean


def compiled(payoff: Callable, params: object, z: Array) -> list[jax.stages.Compiled]:
    """The plain `value_and_grad`, and that of `expectation`."""
    means = (plain(payoff), sj.expectation(payoff))
    return [jax.jit(jax.value_and_grad(mean)).lower(params, z).compile() for mean in means]


def timings(programs: list[jax.stages.Compiled], params: object, z: Array) -> list[str]:
    wrong, right = race(*(lambda p=program: p(params, z) for program in programs), seconds=2)
    return [f"{1e3 * wrong:,.0f} ms", f"{1e3 * right:,.0f} ms", f"{right / wrong:.1f}×"]


def by_spelling() -> Iterator[list[str]]:
    for contract, ways in spellings.CONTRACTS.items():
        samples = [spellings.normals(contract, 50_000, 126, seed) for seed in range(30)]
        deviations = []
        for name, payoff in ways.items():
            programs = compiled(payoff, 100.0, samples[0])
            deltas = np.array([programs[1](100.0, z)[1] for z in samples])
            deviations.append(deltas.std(ddof=1))
            accuracy = [f"{deltas.mean():.3g}", f"{deviations[-1] / deviations[0]:.2f}"]
            yield [contract, name, *accuracy, *timings(programs, 100.0, samples[0])]


def local_volatility(spot: Array, z: Array) -> Array:
    """An up-and-out call, whose volatility is looked up in a table on every date."""
    knots, period = jnp.linspace(0.6, 1.4, 9) * 100, 0.5 / len(z)

    def date(price: Array, z: Array) -> tuple[Array, Array]:
        volatility = jnp.interp(price, knots, 20 / knots)
        price *= jnp.exp(-(volatility**2) * period / 2 + volatility * period**0.5 * z)
        return price, price

    final, prices = jax.lax.scan(date, spot, z)
    return jnp.all(prices < 120) * jnp.maximum(final - 100, 0)


def by_dates() -> Iterator[list[str]]:
    cases = [
        *(("knock-out by `all`", spellings.KNOCK_OUT["`all`"], 100.0, n) for n in (252, 2520)),
        *(("in a scan", spellings.KNOCK_OUT["scan with `&`"], 100.0, n) for n in (252, 2520)),
        *(("floored accrual", floored_accrual, 1.0, n) for n in (52, 252)),
        *(("local volatility", local_volatility, 100.0, n) for n in (52, 252)),
    ]
    for name, payoff, spot, dates in cases:
        z = normals(50_000, dates)
        programs = compiled(payoff, spot, z)
        memory = (f"{p.memory_analysis().temp_size_in_bytes / 1e6:,.0f} MB" for p in programs)
        yield [name, f"{dates:,}", *timings(programs, spot, z), *memory]


def by_payoff() -> Iterator[list[str]]:
    samples = [normals(200_000, 12, seed) for seed in range(60)]
    for payoff, exact in DELTAS.items():
        programs = compiled(payoff, 1.0, samples[0])
        errors = np.array([programs[1](1.0, z)[1] for z in samples]) - exact
        accuracy = [f"{exact}", f"{errors.mean():+.4f}", f"{errors.std(ddof=1):.4f}"]
        yield [payoff.__name__.replace("_", " "), *accuracy, *timings(programs, 1.0, samples[0])]


TIMES = ["plain", "`expectation`", "ratio"]
TABLES = {
    "spellings": (
        ["50,000 paths × 126 dates, 30 seeds", "spelling", "delta", "deviation", *TIMES],
        by_spelling,
    ),
    "dates": (["50,000 paths", "dates", *TIMES, "plain memory", "our memory"], by_dates),
    "others": (
        ["200,000 paths × 12 dates, 60 seeds", "delta", "bias", "deviation", *TIMES],
        by_payoff,
    ),
}

if __name__ == "__main__":
    print_chosen(TABLES)
