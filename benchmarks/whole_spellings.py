"""One up-and-out call, spelt as a whole pricer in many ways. Each takes a volatility and a key."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random

SPOT, STRIKE, BARRIER, RATE, YEARS = 100.0, 100.0, 120.0, 0.1, 0.5
# At a volatility of 0.2 and 25 dates, by a recursion on the density of the surviving paths.
VEGA = -19.652

Pricer = Callable[[Array, Array], Any]


def log_returns(volatility: Array, z: Array, dates: int) -> Array:
    period = YEARS / dates
    return (RATE - volatility**2 / 2) * period + volatility * period**0.5 * z


def paid(final: Array, is_alive: Array) -> Array:
    return jnp.exp(-RATE * YEARS) * jnp.where(is_alive, jnp.maximum(final - STRIKE, 0), 0)


def payoff(volatility: Array, z: Array) -> Array:
    """The dates lie along the last axis, so it serves for one path or for all."""
    prices = SPOT * jnp.exp(jnp.cumsum(log_returns(volatility, z, z.shape[-1]), axis=-1))
    return paid(prices[..., -1], jnp.all(prices < BARRIER, axis=-1))


def spellings(paths: int = 20_000, dates: int = 25) -> dict[str, Pricer]:
    def draws(key: Array, count: int = paths) -> Array:
        return random.normal(key, (count, dates))

    def one_date(volatility: Array, state: tuple, z: Array) -> tuple[Array, Array]:
        price = state[0] * jnp.exp(log_returns(volatility, z, dates))
        return price, state[1] & (price < BARRIER)

    def start() -> tuple[Array, Array]:
        return jnp.full(paths, SPOT), jnp.ones(paths, bool)

    def dates_first(volatility: Array, key: Array) -> Array:
        z = random.normal(key, (dates, paths))
        prices = SPOT * jnp.exp(jnp.cumsum(log_returns(volatility, z, dates), axis=0))
        return jnp.sum(paid(prices[-1], prices.max(axis=0) < BARRIER)) / paths

    def in_a_scan(volatility: Array, key: Array, draw: Callable = random.normal) -> Array:
        def turn(carry: tuple, _: None) -> tuple[tuple, None]:
            key, own = random.split(carry[1])
            return (one_date(volatility, carry[0], draw(own, (paths,))), key), None

        return paid(*lax.scan(turn, (start(), key), None, dates)[0][0]).mean()

    def in_python(volatility: Array, key: Array) -> Array:
        state = start()
        for date in range(dates):
            state = one_date(volatility, state, random.normal(random.fold_in(key, date), (paths,)))
        return paid(*state).mean()

    def filling(volatility: Array, key: Array) -> Array:
        z = draws(key)

        def fill(date: Array, prices: Array) -> Array:
            growth = jnp.exp(log_returns(volatility, z[:, date], dates))
            return prices.at[:, date + 1].set(prices[:, date] * growth)

        prices = lax.fori_loop(0, dates, fill, jnp.zeros((paths, dates + 1)).at[:, 0].set(SPOT))
        return paid(prices[:, -1], jnp.all(prices < BARRIER, axis=1)).mean()

    def one_path(volatility: Array, key: Array) -> Array:
        return payoff(volatility, random.normal(key, (dates,)))

    def mirrored(key: Array, shape: tuple[int, ...]) -> Array:
        half = random.normal(key, (shape[0] // 2, *shape[1:]))
        return jnp.concatenate([half, -half])

    def with_error(volatility: Array, key: Array) -> tuple[Array, Array]:
        values = payoff(volatility, draws(key))
        return values.mean(), values.std(ddof=1) / paths**0.5

    def in_pairs(volatility: Array, key: Array) -> Array:
        values = payoff(volatility, mirrored(key, (paths, dates)))
        return jnp.mean((values[: paths // 2] + values[paths // 2 :]) / 2)

    def matched(volatility: Array, key: Array) -> Array:
        z = draws(key)
        return payoff(volatility, (z - z.mean(axis=0)[None]) / z.std(axis=0)[None]).mean()

    def controlled(volatility: Array, key: Array) -> Array:
        z = draws(key)
        values, control = payoff(volatility, z), jnp.exp(log_returns(volatility, z, dates).sum(1))
        moments = jnp.cov(values, control)
        return jnp.mean(values - moments[0, 1] / moments[1, 1] * (control - jnp.exp(RATE * YEARS)))

    def batch(volatility: Array, key: Array) -> Array:
        return payoff(volatility, draws(key, paths // 4)).mean()

    def by_keys(function: Pricer, count: int) -> Pricer:
        return lambda x, key: jax.vmap(function, (None, 0))(x, random.split(key, count)).mean()

    def in_turns(function: Pricer, count: int) -> Pricer:
        return lambda x, key: lax.map(lambda k: function(x, k), random.split(key, count)).mean()

    return {
        "paths first": lambda x, key: payoff(x, draws(key)).mean(),
        "dates first": dates_first,
        "a key split in a scan": in_a_scan,
        "a key folded in Python": in_python,
        "`vmap` over keys": by_keys(one_path, paths),
        "antithetic": lambda x, key: payoff(x, mirrored(key, (paths, dates))).mean(),
        "with its standard error": with_error,
        "`fori_loop` that fills an array": filling,
        "an inner `jit`": jax.jit(lambda x, key: jax.jit(payoff)(x, jax.jit(draws)(key)).mean()),
        "two axes": lambda x, key: payoff(x, random.normal(key, (20, paths // 20, dates))).mean(),
        "`lax.map` over keys": in_turns(one_path, paths),
        "`vmap` over batches": by_keys(batch, 4),
        "`lax.map` over batches": in_turns(batch, 4),
        "antithetic in a scan": lambda x, key: in_a_scan(x, key, mirrored),
        "stacked pairs": lambda x, key: payoff(
            x, jnp.stack([z := draws(key, paths // 2), -z])
        ).mean(),
        "averaged in pairs": in_pairs,
        "moment matching": matched,
        "a control variate": controlled,
    }
