"""Payoffs that windows find hard, and traps for the line, each with its exact derivative.

The derivatives are closed forms or quadratures. `error` is the largest RMSE that the line should
have on 20,000 paths, as a share of the derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import ndtr
from scipy.stats import norm

PATHS, DENSITY = 20_000, 0.3989423
DRAWS = {"normal": random.normal, "uniform": random.uniform, "exponential": random.exponential}


class Case(NamedTuple):
    payoff: Callable[[Array, Any], Array]
    at: float
    exact: float
    error: float = 0.05
    shape: tuple[int, ...] = ()
    law: Any = "normal"

    def noise(self, key: Array, paths: int = PATHS) -> Any:
        names, structure = jax.tree.flatten(self.law)
        pairs = zip(names, random.split(key, len(names)), strict=True)
        return structure.unflatten(DRAWS[name](key, (paths, *self.shape)) for name, key in pairs)


def ratio(function: Callable[[Array, Array], Array], exact: float) -> Case:
    return Case(lambda t, z: function(z[0] + t, jnp.exp(z[1])), 1.0, exact, 0.08, (2,))


def defaults(hazard: Array, u: Array) -> Array:
    return jnp.sum(-jnp.log(u) / hazard < 1)


def no_touch(spot: Array, noise: tuple[Array, Array]) -> Array:
    """A continuous barrier at 95, by the chance that a Brownian bridge crosses it in each step."""
    z, u = noise
    variance = 0.25**2 * 0.5 / len(z)
    x = jnp.log(spot / 95) + jnp.append(0.0, jnp.cumsum(variance**0.5 * z))
    return 1.0 - jnp.any(u < jnp.exp(-2 * x[:-1] * x[1:] / variance))


def far_touch(spot: Array, z: Array) -> Array:
    return jnp.any(spot * jnp.exp(jnp.cumsum(0.0016 + 0.2 * 0.02**0.5 * z)) >= 200)


EDGES = {
    "capped inverse": ratio(lambda x, y: jnp.where(x > 0, jnp.minimum(1 / x, 5), 0), -0.3123),
    "capped ratio": ratio(lambda x, y: jnp.where(x > 0, jnp.clip(y / x, 0, 5), 0), -0.195),
    "guarded ratio above 3": ratio(lambda x, y: jnp.where(x > 0, y / x, 0) > 3, -0.0703),
    "guarded ratio below 3": ratio(lambda x, y: (x > 0) & (y / x < 3), 0.3123),
    "defaults of 100 names": Case(defaults, 0.002, 99.80, 0.002, (100,), "uniform"),
    "two or more of them": Case(
        lambda h, u: defaults(h, u) >= 2, 0.002, 16.23, 0.04, (100,), "uniform"
    ),
    "daily events": Case(lambda rate, u: jnp.sum(u < rate / 252), 0.5, 1, 0.002, (252,), "uniform"),
    "copula of 125 names": Case(
        lambda p, z: jnp.sum(ndtr(0.5 * z[0] + 0.75**0.5 * z[1:]) < p), 0.002, 125, 0.01, (126,)
    ),
    "level beside a floor": Case(
        lambda s, z: jnp.maximum(s * jnp.exp(0.2 * z) - 100, 0) > 0.05, 100.0, 0.01994705
    ),
    "bridge draws": Case(no_touch, 100.0, 0.04327, 0.04, (26,), ("normal", "uniform")),
}
RARE = {
    "default time": Case(lambda h, e: e / h < 1, 0.001, 0.9990005, 0.002, law="exponential"),
    "small chance": Case(lambda p, u: u < p, 0.001, 1, 0.002, law="uniform"),
    "narrow band": Case(lambda w, z: jnp.abs(1 + z) < w, 0.001, 0.4839414, 0.01),
    "tail": Case(lambda t, z: z + t > 3.9, 0.0, 1.986555e-4, 0.002),
    "far touch": Case(far_touch, 100.0, 8.204e-7, 0.02, (25,)),
}
TRAPS = {
    "two entries": Case(
        lambda t, z: (z[0] + t > 0) + 2 * (z[1] - t > 0.5), 0.0, -0.3051884, shape=(2,)
    ),
    "one boundary at two speeds": Case(
        lambda t, z: (z + t > 0) + 3 * (z + 2 * t > 0), 0.0, 7 * DENSITY
    ),
    "one boundary twice": Case(lambda t, z: (z + t > 0) & (jnp.exp(z + t) > 1), 0.0, DENSITY),
    "floor": Case(lambda t, z: jnp.floor(3 * z + t), 0.3, 1),
    "disc": Case(lambda t, z: (z[0] + t) ** 2 + z[1] ** 2 < 0.25, 1.0, -0.06902, 0.15, (2,)),
    "feedback": Case(lambda t, z: z[1] + t + (z[0] + t > 0) > 1, 0.0, 0.4566, shape=(2,)),
}
CASES = EDGES | RARE | TRAPS

# More of the kinds in EDGES, for the windows alone.
HAZARDS = np.geomspace(5e-4, 2e-2, 60, dtype=np.float32)
OBSTACLES = {
    "hazards of every size": Case(
        lambda s, e: jnp.sum((e / (s * HAZARDS) < 1) / HAZARDS),
        1.0,
        np.exp(-HAZARDS).sum(),
        shape=(60,),
        law="exponential",
    ),
    "density that falls to 0": Case(
        lambda h, e: jnp.sqrt(e) / h < 1, 0.05, 0.1 * np.exp(-0.0025), law="exponential"
    ),
    "heavy tails near their start": Case(
        lambda s, u: jnp.sum(s / (1 - u) > 1.005), 1.0, 40 / 1.005, shape=(40,), law="uniform"
    ),
    "daily narrow band": Case(
        lambda w, z: jnp.sum((z > 1 - w) & (z < 1 + w)), 0.003, 100 * norm.pdf(1), shape=(50,)
    ),
    "daily band with a fixed end": Case(
        lambda w, z: jnp.sum((z > 1) & (z < 1 + w)), 0.003, 50 * norm.pdf(1.003), shape=(50,)
    ),
    "band with a fixed end": Case(lambda w, z: (z > 1) & (z < 1 + w), 0.001, norm.pdf(1.001)),
    "daily level beside a cap": Case(
        lambda k, z: jnp.sum(jnp.minimum(z, 1) > k), 0.995, -50 * norm.pdf(0.995), shape=(50,)
    ),
    "daily mass within the range": Case(
        lambda k, z: jnp.sum(jnp.where(z[:40] > 0, z[40:], 0) > k),
        0.01,
        -20 * norm.pdf(0.01),
        shape=(80,),
    ),
    "loss that depends on a digital": Case(
        lambda t, z: (-jnp.log(ndtr(z[0])) / (0.002 + 1e-5 * t) < 1) * (1 + (z[1] + t > 0)),
        0.0,
        (1 - np.exp(-0.002)) * DENSITY + 1.5e-5,
        shape=(2,),
    ),
    "level just below a cap, less a digital at the cap": Case(
        lambda w, z: 1.0 * (jnp.minimum(z + 1e-3 * w, 0.5) > 0.5 - w) - (z + 1e-3 * w > 0.5),
        2e-4,
        norm.pdf(0.5),
    ),
    "coarse rounding": Case(lambda s, z: s * jnp.exp(1e-5 * z) > 100, 100.0, 1e3 * DENSITY),
    "pole behind two wheres": ratio(
        lambda x, y: jnp.where(x > 0, jnp.minimum(jnp.where(x > 0, x, 1) ** -1, 5), 0), -0.3123
    ),
    "pole behind a small number": ratio(lambda x, y: (x > 1e-6) & (1 + y / x < 4), 0.3123),
    "pole that is compared again": Case(
        lambda t, z: jnp.where(z + t > 0, 1 / (z + t), 0) > 3, 1.0, norm.pdf(1) - norm.pdf(2 / 3)
    ),
    "pole with no guard": ratio(lambda x, y: y / x < 3, 0.0703),
    "daily poles": Case(
        lambda t, z: jnp.mean(jnp.where(z + t > 0, jnp.minimum(1 / (z + t), 5), 0)),
        1.0,
        -0.3123,
        shape=(40,),
    ),
}
