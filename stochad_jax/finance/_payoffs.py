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

from stochad_jax._operators import extremes
from stochad_jax._operators.first_hit import running_step
from stochad_jax._operators.jumps import indicator
from stochad_jax._operators.kinks import relu
from stochad_jax._operators.rule import Rule
from stochad_jax._operators.switch import switch
from stochad_jax.finance._inputs import with_schedules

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

    The barrier has one trigger, the path's closest approach to it. A rebate paid at the hit needs
    one for each date, and so costs more.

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
    prices, barriers, discounts = with_schedules(prices, 1, barrier=barrier, discount=discount)
    levels = jnp.broadcast_to(barriers, prices.shape)
    clear = prices - levels if kind.startswith("down") else levels - prices
    closest = extremes.min(clear, -1, path_axis=axis, axis_name=axis_name)
    option = vanilla(prices[..., -1], strike, put=put, axis=axis, axis_name=axis_name)
    at_maturity = rebate if rebate_paid == "at maturity" else 0.0
    dtype = jnp.result_type(option, at_maturity)
    legs = [jnp.asarray(leg, dtype) for leg in (option, at_maturity)]
    if_untouched, if_touched = legs if kind.endswith("out") else legs[::-1]
    rule = Rule.of(None, axis, axis_name)
    paid = discounts[-1] * switch(rule, closest, if_untouched, if_touched)
    if rebate_paid == "at maturity":
        return paid
    untouched = running_step(rule, jnp.moveaxis(clear, -1, 0), -1)
    hits = -jnp.diff(untouched, axis=0, prepend=1)
    return paid + rebate * jnp.sum(jnp.expand_dims(discounts, range(1, hits.ndim)) * hits, axis=0)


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

    prices, lower, upper = with_schedules(prices, 1, lower=lower, upper=upper)
    return lax.map(inside, [jnp.moveaxis(prices, -1, 0), lower, upper]).mean(axis=0)
