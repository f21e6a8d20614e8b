"""Whole pricers in five styles, none of which knows this library. Each takes a dict and a key."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

Market = dict[str, Array]


def worst_of_autocall(market: Market, key: Array, paths: int = 10_000) -> Array:
    """All paths at once, with antithetic draws. Three assets, quarterly calls and a knock-in."""
    quarters, rate, coupon = 12, 0.03, 0.02
    times = np.arange(1, quarters + 1) / 4
    factor = jnp.linalg.cholesky(jnp.where(jnp.eye(3) > 0, 1.0, market["correlation"]))
    z = random.normal(key, (paths // 2, quarters, 3))
    shocks = jnp.concatenate([z, -z]) @ factor.T
    volatility = (market["volatility"] + jnp.array([-0.04, 0.0, 0.05]))[None, None]
    returns = (rate - volatility**2 / 2) / 4 + volatility * shocks / 2
    worst = (market["spot"] / 100 * jnp.exp(jnp.cumsum(returns, axis=1))).min(axis=2)
    is_called = worst >= 1
    first = jnp.argmax(is_called, axis=1)
    early = (1 + coupon * (first + 1)) * jnp.exp(-rate * jnp.asarray(times)[first])
    final = jnp.where(worst[:, -1] < 0.6, worst[:, -1], 1) * math.exp(-rate * times[-1])
    return 100 * jnp.where(is_called.any(axis=1), early, final).mean()


def heston_barrier(market: Market, key: Array, paths: int = 10_000) -> tuple[Array, Array]:
    """A scan that splits its key on each step. It returns a standard error too."""
    steps, reversion, level, vol_of_vol, correlation = 50, 2.5, 0.05, 0.3, -0.6
    period = 1 / steps

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        log_price, variance, highest, key = state
        key, one, other = random.split(key, 3)
        first = random.normal(one, (paths,))
        second = correlation * first + math.sqrt(1 - correlation**2) * random.normal(
            other, (paths,)
        )
        deviation = jnp.sqrt(jnp.maximum(variance, 1e-8) * period)
        log_price += deviation * first - deviation**2 / 2
        variance += reversion * (level - variance) * period + vol_of_vol * deviation * second
        return (log_price, variance, jnp.maximum(highest, log_price), key), None

    start = jnp.full(paths, jnp.log(market["spot"]))
    state = start, jnp.full(paths, market["variance"]), start, key
    (log_price, _, highest, _), _ = lax.scan(step, state, None, steps)
    values = jnp.maximum(jnp.exp(log_price) - 100, 0) * (highest < math.log(130))
    return values.mean(), values.std() / math.sqrt(paths)


def merton_digital(market: Market, key: Array, paths: int = 10_000) -> Array:
    """One path for each key, under a vmap. Jumps arrive at a Poisson rate."""

    def one_path(key: Array) -> Array:
        diffusion, arrivals, sizes = random.split(key, 3)
        count, drift = random.poisson(arrivals, market["rate"]), math.exp(-0.1 + 0.15**2 / 2) - 1
        jumps = -0.1 * count + 0.15 * jnp.sqrt(count) * random.normal(sizes)
        noise = market["volatility"] * random.normal(diffusion) - market["volatility"] ** 2 / 2
        return market["spot"] * jnp.exp(noise + jumps - market["rate"] * drift) < 85

    return jax.vmap(one_path)(random.split(key, paths)).mean()


def rate_range_accrual(market: Market, key: Array, paths: int = 10_000) -> Array:
    """A Python loop over weeks, which fills a list. The short rate is Vasicek's."""
    weeks, reversion, rates = 52, 0.3, [jnp.full(paths, market["short rate"])]
    for week in range(weeks):
        z = random.normal(random.fold_in(key, week), (paths,))
        pull = reversion * (market["long rate"] - rates[-1]) / weeks
        rates.append(rates[-1] + pull + market["volatility"] * z / math.sqrt(weeks))
    by_week = jnp.stack(rates[1:])
    share = jnp.mean((by_week > 0.025) & (by_week < 0.04), axis=0)
    return jnp.sum(100 * (1 + 0.06 * share) * jnp.exp(-by_week.mean(axis=0))) / paths


def third_to_default(market: Market, key: Array, paths: int = 10_000) -> Array:
    """Batches under `lax.map`, with an inner jit. Ten names share one Gaussian factor."""
    hazards = market["hazard"] * np.linspace(0.5, 1.5, 10)

    @functools.partial(jax.jit, static_argnums=1)
    def batch(key: Array, paths: int) -> Array:
        common, own = random.split(key)
        latent = jnp.sqrt(market["correlation"]) * random.normal(common, (paths, 1))
        latent += jnp.sqrt(1 - market["correlation"]) * random.normal(own, (paths, 10))
        times = -jnp.log(jax.scipy.stats.norm.cdf(latent)) / hazards[None]
        third = jnp.sort(times, axis=1)[:, 2]
        return jnp.mean(jnp.where(third < 5, 60 * jnp.exp(-0.03 * third), 0))

    return lax.map(lambda key: batch(key, paths // 2), random.split(key)).mean()


class Desk(NamedTuple):
    price: Callable[..., Array]
    market: dict[str, float]


DESKS = {
    "worst-of autocallable": Desk(
        worst_of_autocall, {"spot": 95.0, "volatility": 0.25, "correlation": 0.6}
    ),
    "barrier under Heston": Desk(
        lambda *x: heston_barrier(*x)[0], {"spot": 100.0, "variance": 0.04}
    ),
    "digital under Merton": Desk(merton_digital, {"spot": 100.0, "volatility": 0.18, "rate": 0.6}),
    "range accrual on a rate": Desk(
        rate_range_accrual, {"short rate": 0.03, "long rate": 0.04, "volatility": 0.01}
    ),
    "third to default": Desk(third_to_default, {"hazard": 0.02, "correlation": 0.3}),
}
