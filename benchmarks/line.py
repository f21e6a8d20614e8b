"""`expectation` with a law, on small chances, edges and poles, and at ten times the size.

Run: python benchmarks/line.py [hard] [sizes]
"""

from collections.abc import Iterator
from functools import partial

import awkward_payoffs
import desk_notes
import hard_payoffs
import jax
import jax.numpy as jnp
import line_payoffs
import numpy as np
from headline import over_keys
from jax import Array
from timing import print_chosen, race

import stochad_jax as sj

PATHS = 10_000


def hard() -> Iterator[list[str]]:
    for name, case in (hard_payoffs.CASES | awkward_payoffs.CASES).items():
        mean = sj.expectation(case.payoff, law=case.law)
        gradient = jax.jit(
            lambda at, key, mean=mean, case=case: jax.grad(mean)(at, case.noise(key))
        )
        error = np.sqrt(np.mean((over_keys(gradient, case.at, 32) / case.exact - 1) ** 2))
        (spent,) = race(partial(gradient, case.at, jax.random.key(0)), seconds=0.2)
        yield [name, f"{case.exact:.4g}", f"{error:.2%}", f"{1e3 * spent:,.1f}"]


def sizes() -> Iterator[list[str]]:
    def barrier(params: Array, z: Array) -> Array:
        s = params[0] * jnp.exp(params[1] * jnp.cumsum(z) / len(z) ** 0.5)
        return jnp.all(s < 120) * jnp.maximum(s[-1] - 100, 0)

    def first_hit(params: Array, z: Array) -> Array:
        hit = params[0] * jnp.exp(params[1] * jnp.cumsum(z) / len(z) ** 0.5) > 110
        return jnp.where(hit.any(), 1 + jnp.argmax(hit) / len(z), 0)

    def note(params: Array, z: Array) -> Array:
        terms = desk_notes.Autocall(desk_notes.local_volatility, 2, 5, 1.0, 0.7)
        return terms(params.at[0].set(jnp.log(params[0] / 100)), z[:, None])

    accrual = line_payoffs.OTHERS["range accrual"].payoff
    payoffs = {
        "barrier": barrier,
        "first hit": first_hit,
        "accrual": accrual,
        "local volatility": note,
    }
    for name, payoff in payoffs.items():
        gradient, params = (
            jax.jit(jax.grad(sj.expectation(payoff, law="normal"))),
            jnp.array([100, 0.2]),
        )
        shapes = [(PATHS, 50), (10 * PATHS, 50), (PATHS, 500)]
        samples = [jax.random.normal(jax.random.key(0), shape) for shape in shapes]
        programs = [gradient.lower(params, z).compile() for z in samples]
        times = race(*(partial(f, params, z) for f, z in zip(programs, samples, strict=True)))
        memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
        pairs = zip(times, memory, strict=True)
        yield [name, *(f"{1e3 * spent:,.0f} ms, {size / 1e6:,.0f} MB" for spent, size in pairs)]


TABLES = {
    "hard": (["payoff", "derivative", "error", "ms"], hard),
    "sizes": (["payoff", "10,000 paths × 50 dates", "10 times the paths", "the dates"], sizes),
}

if __name__ == "__main__":
    print_chosen(TABLES)
