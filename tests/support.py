"""What the tests share: seeded samples, the paper's digital, and tolerances in standard errors."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import stochad_jax as sj

ROOT = Path(__file__).parent.parent
NORMAL_DENSITY = 0.398942
DELTA, GAMMA = 0.736063, -0.371594  # Of the paper's digital.


def normals(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape), jnp.float32)


def final_price(spot, z, volatility=0.5):
    return spot * jnp.exp(0.05 - volatility**2 / 2 + volatility * z)


def digital(spot, z, **arguments):
    return jnp.exp(-0.05) * sj.indicator(final_price(spot, z) - 1.05, **arguments).mean()


def slope(x, weights=1.0, **arguments):
    """d/dt mean(weights·1{x + t > 0}) at 0."""
    return jax.grad(lambda t: jnp.mean(weights * sj.indicator(x + t, **arguments)))(0.0)


def over_seeds(function, *shape, seeds=24):
    """`function` of normals of this shape, stacked over independent seeds."""
    jitted = jax.jit(function)
    return np.array([jitted(normals(*shape, seed=seed)) for seed in range(seeds)], float)


def gradients(payoff, *shape, at=0.0, paths=50_000, seeds=24):
    """The jitted gradient of `expectation`, where each path has normals of this shape, by seed."""
    jitted = jax.jit(jax.grad(sj.expectation(payoff)))
    return np.array([jitted(at, normals(paths, *shape, seed=seed)) for seed in range(seeds)], float)


def with_law(payoff):
    return jax.grad(sj.expectation(payoff, law="normal"))


def has_search(function, *arguments):
    """Unless a payoff is flat, its roots are searched for in a loop of unknown length."""
    return "while" in str(jax.make_jaxpr(function)(*arguments))


def standard_errors(estimates, exact, exact_error=0.0):
    """How far the mean of independent estimates lies from an independent value."""
    error = np.hypot(estimates.std(axis=0, ddof=1) / len(estimates) ** 0.5, exact_error)
    with np.errstate(divide="ignore"):
        return np.abs(estimates.mean(axis=0) - exact) / error


def assert_unbiased(estimates, exact, exact_error=0.0, *, precision=0.05):
    """Within 4 standard errors, which must be tight enough to expose a bias of `precision`."""
    assert np.all(standard_errors(estimates, exact, exact_error) < 4), (estimates.mean(0), exact)
    assert np.all(4 * estimates.std(axis=0) / len(estimates) ** 0.5 < precision * np.abs(exact))


def rmse(estimates, exact):
    return np.sqrt(np.mean((estimates - exact) ** 2, axis=0))


def start_on_cpus(module, devices, *arguments):
    """Run a module of the tests in a new process with this many virtual CPU devices."""
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
    # Two processes on CPUs can wait for each other for ever once JAX's cache on disk is filled.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return subprocess.Popen(
        [sys.executable, "-m", f"tests.{module}", *map(str, arguments)],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def last_line(process):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output.splitlines()[-1]
