"""The cost of `indicator`, as a ratio to the same code with a fixed sigmoid.

Run: python benchmarks/speed.py
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
from contracts import OTHERS, Step
from jax import Array, lax
from peers import softjax_step
from timing import print_setting, print_table, race

import stochad_jax as sj
from stochad_jax import finance

KEY = jax.random.key(0)
STEPS: dict[str, Step] = {
    "sigmoid": lambda x: jax.nn.sigmoid(x / 0.02),
    "Adaptive": sj.indicator,
    "Regression": lambda x: sj.indicator(x, estimator=sj.Regression()),
}
if (soft := softjax_step()) is not None:
    STEPS["SoftJAX"] = soft


def digital(spot: Array, z: Array, step: Step) -> Array:
    return jnp.exp(-0.05) * step(spot * jnp.exp(-0.075 + 0.5 * z) - 1.05).mean()


def digital_with_draws(spot: Array, key: Array, step: Step) -> Array:
    return digital(spot, jax.random.normal(key, (200_000,)), step)


def barrier_with_draws(spot: Array, key: Array, step: Step) -> Array:
    def date(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        s, alive = state
        s *= jnp.exp(0.04 / 252 + 0.2 * (0.5 / 252) ** 0.5 * jax.random.normal(key, s.shape))
        return (s, alive * step(1.2 - s)), None

    ones = jnp.ones(50_000)
    (s, alive), _ = lax.scan(date, (spot * ones, ones), jax.random.split(key, 252))
    return jnp.mean(alive * jnp.maximum(s - 1, 0))


def barrier_on_normals(spot: Array, z: Array, step: Step) -> Array:
    return OTHERS["up-out-252"].payoff(100 * spot, z, step).mean()


def python_loop(spot: Array, key: Array, step: Step) -> Array:
    s, alive = spot, 1.0
    for z in jax.random.normal(key, (24, 50_000)):
        s *= jnp.exp(0.04 * z)
        alive *= step(1.3 - s)
    return jnp.mean(alive * jnp.maximum(s - 1, 0))


def jitted(price: Callable[..., Array], step: Step) -> Callable:
    return jax.jit(jax.value_and_grad(lambda spot, data: price(spot, data, step)))


def one_trigger(market: tuple[Array, Array], z: Array, smooth: bool) -> Array:
    times = jnp.arange(1, 253) / 504
    s = finance.black_scholes_paths(z, spot=market[0], rate=0.1, volatility=market[1], times=times)
    if smooth:
        return jnp.mean(jax.nn.sigmoid(120 - s.max(axis=1)) * jnp.maximum(s[:, -1] - 100, 0))
    return finance.barrier_option(s, 100, 120, kind="up-and-out").mean()


def first_calls(names: list[str]) -> list[float]:
    """Seconds to trace, compile and run `python_loop`, in processes with nothing cached."""

    def seconds(name: str) -> float:
        command = [sys.executable, __file__, name]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    rounds = [[seconds(name) for name in names] for _ in range(3)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def readme_example() -> list[float]:
    """Seconds for a new process to run the README's first example, imports included.

    The first figure is without JAX's cache on disk, and the second with one that is filled.
    """
    text = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    command = [sys.executable, "-c", text.split("```python")[1].split("```")[0]]
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        runs = [
            functools.partial(subprocess.run, command, env=env, capture_output=True, check=True)
            for env in (plain, plain | cache)
        ]
        runs[1]()
        return [statistics.median(timeit.repeat(run, number=1, repeat=3)) for run in runs]


def row(case: str, target: str, values: list[float], unit: str) -> list[str]:
    ratios = [f"{value:.3g} {unit} ({value / values[0]:.2f}×)" for value in values[1:]]
    return [case, target, f"{values[0]:.3g} {unit}", *ratios, *[""] * (len(STEPS) - len(values))]


def rows() -> Iterator[list[str]]:
    def normals(*shape: int) -> Array:
        return jax.random.normal(KEY, shape)

    for case, target, price, data in [
        ("digital with its draws, 200,000 paths", "1.6×", digital_with_draws, KEY),
        ("digital on given normals, 200,000 paths", "3×", digital, normals(200_000)),
        ("digital on given normals, 2 million paths", "2.5×", digital, normals(2_000_000)),
        ("252-date barrier with its draws, 50,000 paths", "2×", barrier_with_draws, KEY),
        ("the same on given normals", "", barrier_on_normals, normals(252, 50_000)),
    ]:
        programs = [jitted(price, step).lower(1.0, data).compile() for step in STEPS.values()]
        times = race(*(lambda p=program, d=data: p(1.0, d) for program in programs), seconds=6)
        yield row(case, target, [1e3 * t for t in times], "ms")
        if price is barrier_with_draws:
            sizes = [program.memory_analysis().temp_size_in_bytes / 1e6 for program in programs]
            yield row("its working memory", "1.5×", sizes, "MB")
    z, gradient = normals(50_000, 252), jax.jit(jax.value_and_grad(one_trigger), static_argnums=2)
    times = race(*(lambda s=smooth: gradient((100.0, 0.2), z, s) for smooth in (True, False)))
    yield row("252-date `barrier_option`, one trigger", "1.2×", [1e3 * t for t in times], "ms")
    names = ["sigmoid", "Adaptive"]
    yield row("first call, 24 indicators in a loop", "6×", first_calls(names), "s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        start = time.perf_counter()
        jax.block_until_ready(jitted(python_loop, STEPS[sys.argv[1]])(1.0, KEY))
        print(time.perf_counter() - start)
    else:
        print_setting()
        print_table(["jitted `value_and_grad`", "target", *STEPS], rows())
        first, cached = readme_example()
        print(f"\nThe README's example takes {first:.1f} s, or {cached:.1f} s from a cache.")
