"""The first call of a jitted gradient, by stage, each in a new process with nothing cached.

Run: python benchmarks/first_calls.py
"""

import itertools
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import desk_notes
import jax
import jax.numpy as jnp
from jax import Array
from timing import print_setting, print_table

import stochad_jax as sj


def knock_out(spot: Array, z: Array) -> Array:
    prices = spot * jnp.exp(jnp.cumsum(0.0016 + 0.0283 * z))
    return jnp.where(jnp.all(prices < 120), jnp.maximum(prices[-1] - 100, 0), 0)


def coupons(spot: Array, z: Array) -> Array:
    price, paid = spot, jnp.zeros(())
    for date in range(len(z)):
        price *= jnp.exp(0.0008 + 0.0577 * z[date])
        paid += jnp.where(price > 95, 0.5 * 0.9975**date, 0)
    return paid


def note(spot: Array, z: Array) -> Array:
    terms = desk_notes.NOTES["worst-of, local"]
    return terms.payoff(jnp.array(terms.params).at[0].set(jnp.log(spot / 100)), z)


PAYOFFS = {
    "a barrier": (knock_out, (25,)),
    "120 coupons in a Python loop": (coupons, (120,)),
    "a worst-of note under local volatility": (note, (24, 3)),
}
MEANS: dict[str, Callable] = {
    "plain": lambda payoff: lambda spot, z: jax.vmap(payoff, (None, 0))(spot, z).mean(),
    "`expectation`": sj.expectation,
    "with a law": lambda payoff: sj.expectation(payoff, law="normal"),
}


def stages(name: str, mean: str) -> list[float]:
    """Seconds to trace, lower, compile and run, and the largest memory of the process in GB."""
    payoff, shape = PAYOFFS[name]
    z = jax.random.normal(jax.random.key(0), (20_000, *shape)).block_until_ready()
    found, times = jax.jit(jax.value_and_grad(MEANS[mean](payoff))), [time.perf_counter()]
    for stage in (
        lambda x: x.trace(100.0, z),
        lambda x: x.lower(),
        lambda x: x.compile(),
        lambda x: jax.block_until_ready(x(100.0, z)),
    ):
        found = stage(found)
        times.append(time.perf_counter())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [*(b - a for a, b in itertools.pairwise(times)), memory]


def rows() -> Iterator[list[str]]:
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    for name in PAYOFFS:
        totals = []
        for mean in MEANS:
            command = [sys.executable, __file__, name, mean]
            printed = subprocess.run(command, env=plain, capture_output=True, check=True).stdout
            *times, memory = map(float, printed.split())
            totals.append(sum(times))
            ratio = f"{totals[-1] / totals[0]:.1f}"
            seconds = (f"{x:.1f} s" for x in (*times, totals[-1]))
            yield [name, mean, *seconds, ratio, f"{memory:.1f} GB"]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*stages(*sys.argv[1:]))
    else:
        print_setting()
        header = ["trace", "lower", "compile", "run", "all", "over plain", "memory"]
        print_table(["20,000 paths", "", *header], rows())
