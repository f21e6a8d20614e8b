"""Payoffs, path by path. Each is linear in its indicators, so first and second Greeks are right.

They take the prices of many paths, or of one path under `expectation` or a named `vmap`. `axis`
and `axis_name` are as for `indicator`, and `axis` counts the axes that come before the dates.
"""

import functools
from collections.abc import Hashable
from typing import Literal, get_args

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax._operators.jumps import indicator, where
from stochad_jax._operators.kinks import minimum, relu

BarrierKind = Literal["down-and-out", "up-and-out", "down-and-in", "up-and-in"]


def cash_digital(
    final: Array,
    strike: ArrayLike,
    *,
    put: bool = False,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """1 if the final price is above the strike, or below it for a put. Not discounted."""
    return indicator(strike - final if put else final - strike, axis=axis, axis_name=axis_name)


def asset_digital(
    final: Array,
    strike: ArrayLike,
    *,
    put: bool = False,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """The final price if it is above the strike, or below it for a put. Not discounted."""
    return final * cash_digital(final, strike, put=put, axis=axis, axis_name=axis_name)


def vanilla(
    final: Array,
    strike: ArrayLike,
    *,
    put: bool = False,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """A call or put, with a right gamma. Not discounted."""
    return relu(strike - final if put else final - strike, axis=axis, axis_name=axis_name)


def barrier_option(
    prices: Array,
    strike: ArrayLike,
    barrier: ArrayLike,
    *,
    kind: BarrierKind,
    put: bool = False,
    rebate: ArrayLike = 0.0,
    rebate_paid: Literal["at maturity", "at hit"] = "at maturity",
    discount: ArrayLike = 1.0,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """A call or put on the last price that is knocked out, or in, at or beyond a barrier.

    Args:
        prices: Shape (paths, dates). The barrier is watched on these dates only, the last included.
        barrier: One level, or one for each date.
        kind: "down-and-out", "up-and-out", "down-and-in" or "up-and-in".
        rebate: Paid instead of the option, if it is knocked out or never knocked in.
        rebate_paid: "at maturity", the last date, or for a knock-out "at hit", the date of the hit.
        discount: The discount factor for each date. By default nothing is discounted.
    """
    if kind not in get_args(BarrierKind):
        raise ValueError(f"kind must be one of {get_args(BarrierKind)}; got {kind!r}.")
    if rebate_paid != "at maturity" and (rebate_paid != "at hit" or kind.endswith("in")):
        raise ValueError(
            f'rebate_paid must be "at maturity", or "at hit" for a knock-out; got {rebate_paid!r}.'
        )
    by_date, barriers, discounts = _by_date(prices, 1, barrier=barrier, discount=discount)

    def watch(state: tuple[Array, Array], date: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        (untouched, discount_at_hit), (price, level, factor) = state, date
        clear = price - level if kind.startswith("down") else level - price
        still = untouched * indicator(clear, axis=axis, axis_name=axis_name)
        return (still, discount_at_hit + factor * (untouched - still)), None

    start = (jnp.ones_like(by_date[0]), jnp.zeros_like(by_date[0]))
    (untouched, discount_at_hit), _ = lax.scan(watch, start, (by_date, barriers, discounts))
    live = untouched if kind.endswith("out") else 1 - untouched
    option = vanilla(by_date[-1], strike, put=put, axis=axis, axis_name=axis_name)
    rebates = discount_at_hit if rebate_paid == "at hit" else discounts[-1] * (1 - live)
    return discounts[-1] * live * option + rebate * rebates


def range_accrual(
    prices: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """The share of dates with lower < price ≤ upper. Not discounted.

    Args:
        prices: Shape (paths, dates).
        lower: One level, or one for each date; `upper` likewise.
    """
    above = functools.partial(indicator, axis=axis, axis_name=axis_name)

    def inside(date: list[Array]) -> Array:
        price, low, high = date
        # A difference, unlike a product, keeps the two jumps apart however narrow the range is.
        return above(price - low) - above(price - jnp.maximum(low, high))

    return lax.map(inside, _by_date(prices, 1, lower=lower, upper=upper)).mean(axis=0)


def autocallable(
    performance: Array,
    *,
    coupon: ArrayLike,
    call_level: ArrayLike = 1.0,
    protection: ArrayLike = 0.6,
    discount: ArrayLike = 1.0,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """A worst-of autocallable note of notional 1.

    On the first date j = 1, 2, … with the worst performance above `call_level`, it pays
    1 + j·`coupon` and ends. If that never happens, it pays on the last date: 1 if the worst
    performance is above `protection`, and that performance if not.

    Args:
        performance: Shape (paths, dates, assets): prices over their fixed initial levels.
        call_level: One level, or one for each date.
        discount: The discount factor for each date. By default nothing is discounted.
    """
    by_date, levels, discounts = _by_date(performance, 2, call_level=call_level, discount=discount)

    def worst_of(assets: Array) -> Array:
        lesser = functools.partial(minimum, axis=axis, axis_name=axis_name)
        return functools.reduce(lesser, jnp.unstack(assets, axis=-1))

    def observe(state: tuple[Array, Array], date: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        (alive, paid), (assets, level, redemption) = state, date
        called = alive * indicator(worst_of(assets) - level, axis=axis, axis_name=axis_name)
        return (alive - called, paid + called * redemption), None

    final = worst_of(by_date[-1])
    redemptions = discounts * (1 + coupon * jnp.arange(1, len(by_date) + 1, dtype=final.dtype))
    start = (jnp.ones_like(final), jnp.zeros_like(final))
    dates = (by_date, levels, redemptions.astype(final.dtype))
    (alive, paid), _ = lax.scan(observe, start, dates)
    at_maturity = where(final - protection, 1.0, final, axis=axis, axis_name=axis_name)
    return paid + alive * discounts[-1] * at_maturity


def _by_date(prices: Array, rank: int, **schedules: ArrayLike) -> list[Array]:
    """`prices` with its dates first, and each schedule with one entry for each date."""
    prices = jnp.asarray(prices)
    prices = prices.astype(jnp.result_type(prices, 0.0))
    if prices.ndim < rank:
        layout = "(paths, dates)" if rank == 1 else "(paths, dates, assets)"
        raise ValueError(f"The prices must have the shape {layout}; got {prices.shape}.")
    dates = prices.shape[-rank]
    result = [jnp.moveaxis(prices, -rank, 0)]
    for name, schedule in schedules.items():
        values = jnp.asarray(schedule, prices.dtype)
        if values.shape not in ((), (dates,)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {dates} dates in prices of "
                f"shape {prices.shape}; got shape {values.shape}."
            )
        result.append(jnp.broadcast_to(values, (dates,)))
    return result
