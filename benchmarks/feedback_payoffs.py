"""Payoffs on which a plain method gives a plausible wrong derivative, with the right ones.

The derivatives are closed forms, or bumps on millions of paths. They are in the first parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import betainc

PATHS = 10_000


def exposures(threshold: Array, least: Array, volatility: Array, z: Array) -> Array:
    """A trade's value less the collateral, which moves only in amounts above the least transfer."""

    def day(held: Array, value: Array) -> tuple[Array, Array]:
        wanted = jnp.maximum(value - threshold, 0)
        return jnp.where(jnp.abs(wanted - held) > least, wanted, held), value - held

    return lax.scan(day, 0.0, volatility * jnp.cumsum(z))[1]


def collateral(params: Array, z: Array) -> Array:
    least, threshold, volatility = params
    return exposures(threshold, least, volatility, z)[-1] > 2.25


def loss_on_default(params: Array, noise: tuple[Array, Array]) -> Array:
    """The exposure in the month of a default."""
    (hazard, threshold, least), (z, e), ends = params, noise, np.arange(61) / 12
    defaults = (e / hazard > ends[:-1]) & (e / hazard <= ends[1:])
    return jnp.maximum(exposures(threshold, least, 0.8, z), 0) @ defaults.astype(z.dtype)


def mine(params: Array, z: Array) -> Array:
    """Digging starts above one price, and stops below another. Above a third, the ore is sold."""

    def day(state: tuple[Array, ...], z: Array) -> tuple[tuple[Array, ...], Array]:
        price, stock, is_on = state
        price = jnp.clip(price + 0.1 * (100 - price) + 7.5 * z, 0, 200)
        is_on = (stock < 7000) & jnp.where(is_on, price > params[1], price > params[0])
        stock += 100 * is_on
        left = jnp.where(price > params[2], 0, stock)
        return (price, left, is_on), (stock - left) * price - 1e4 * is_on - left

    return lax.scan(day, (100.0, 0.0, False), z)[1].sum() / 1e3


def below_the_peak(params: Array, z: Array) -> Array:
    s = params[0] * jnp.exp(0.1 * jnp.cumsum(z))
    return jnp.sum((lax.cummax(s) - s > 0) & (s > 100))


def share_in_a_layer(params: Array, z: Array) -> Array:
    """A loss, if a layer of 20 above 100 covers half of its excess. Below 100 that is 0 / 0."""
    loss = params[0] * jnp.exp(0.5 * z)
    net = loss - jnp.minimum(loss, 100)
    return jnp.where(jnp.minimum(net, 20) / net >= 0.5, loss, 0)


def t_copula(params: Array, z: Array) -> Array:
    """Whether three or more of ten names default, under a t copula with five degrees of freedom."""
    x = (params[0] ** 0.5 * z[0] + (1 - params[0]) ** 0.5 * z[1:11]) / jnp.mean(z[11:] ** 2) ** 0.5
    tail = betainc(2.5, 0.5, 5 / (5 + x * x)) / 2
    return jnp.sum(jnp.where(x < 0, tail, 1 - tail) < 0.03) >= 3


def digitals(params: Array, z: Array) -> Array:
    return jnp.mean(params[0] * jnp.exp(0.2 * z) > 100)


class Case(NamedTuple):
    payoff: Callable[[Array, Any], Array]
    params: tuple[float, ...]
    noise: Callable[[Array], Any]  # From a key.
    exact: float
    exact_error: float
    law: Any = "normal"


def normals(*shape: int, paths: int = PATHS) -> Callable[[Array], Array]:
    return lambda key: random.normal(key, (paths, *shape))


def with_default(key: Array) -> tuple[Array, Array]:
    return normals(60)(key), random.exponential(random.fold_in(key, 1), (PATHS,))


CASES = {
    "collateral": Case(collateral, (0.25, 1.0, 0.8), normals(24), 0.005, 2e-4),
    "mine": Case(mine, (80.0, 40.0, 110.0), normals(100), 0.02, 4e-4),
    "below the peak": Case(below_the_peak, (100.0,), normals(4), 0.0444, 1e-4),
    "0 / 0": Case(share_in_a_layer, (100.0,), normals(), 0.207, 5e-4),
    "t copula": Case(t_copula, (0.3,), normals(16), 0.03505, 1e-4),
    "default beside collateral": Case(
        loss_on_default, (0.02, 1.0, 0.25), with_default, 2.22, 0.02, ("normal", "exponential")
    ),
    "paths in blocks": Case(digitals, (100.0,), normals(1000, paths=20), 0.019947, 1e-6),
    "a hazard of 0": Case(
        lambda h, e: e < h[0], (0.0,), lambda key: with_default(key)[1], 1, 1e-5, "exponential"
    ),
}
