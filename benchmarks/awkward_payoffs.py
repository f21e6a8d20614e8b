"""Payoffs on which a shortcut in the line would give a wrong derivative, each with the right one.

The derivatives are closed forms, or bumps on millions of paths. `error` is the largest RMSE that
the line should have on the given number of paths, as a share of the derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, random


class Case(NamedTuple):
    payoff: Callable[[Array, Any], Array]
    at: float
    exact: float
    error: float
    noise: Callable[[Array], Any]
    law: Any = "normal"
    exact_error: float = 1e-3  # As a share.


def normals(*shape: int) -> Callable[[Array], Array]:
    return lambda key: random.normal(key, shape)


def claims(key: Array) -> tuple[Array, Array]:
    one, other = random.split(key)
    return random.normal(one, (8000, 100)), random.bernoulli(other, 0.002, (8000, 100))


def regimes(key: Array) -> tuple[Array, Array]:
    return random.normal(key, (10_000, 2)), jnp.arange(10_000) // 5000


def far_asset(spot: Array, z: Array) -> Array:
    return jnp.minimum(100 * jnp.exp(0.2 * z[0]), spot * jnp.exp(0.2 * z[1])) < 100


def gap_risk(volatility: Array, z: Array) -> Array:
    s = jnp.exp(jnp.cumsum(volatility * z / 252**0.5))
    return jnp.any(s[1:] / s[:-1] < 0.935)


def sequential_test(drift: Array, z: Array) -> Array:
    return jnp.any(jnp.cumprod(jnp.exp(drift * z - drift**2 / 2)) > 20)


CASES = {
    "rare claims": Case(
        lambda t, x: jnp.sum(x[1] * jnp.exp(0.5 * x[0])) > t,
        1.0,
        -0.1327,
        0.05,
        claims,
        ("normal", None),
        5e-3,
    ),
    "sorted regimes": Case(
        lambda t, x: 100 * jnp.exp(0.2 * x[0][x[1]]) > t,
        105.0,
        -0.01844,
        0.002,
        regimes,
        ("normal", None),
    ),
    "far asset": Case(far_asset, 200.0, -1.229e-5, 0.05, normals(100_000, 2)),
    "millions of paths": Case(
        lambda s, z: s * jnp.exp(0.2 * z[0] + 0.025 * z[1]) > 100,
        100.0,
        0.019793,
        0.001,
        normals(2_000_000, 2),
    ),
    "a domain's end": Case(
        lambda t, z: jnp.log(1 + t * z) < -1.2, 0.2, 0.01557, 0.002, normals(2000)
    ),
    "gap risk": Case(gap_risk, 0.2, 0.001767, 0.01, normals(10_000, 252)),
    "sequential test": Case(
        sequential_test, 1.0, -0.0163, 0.1, normals(10_000, 200), exact_error=0.02
    ),
}
