"""Autocallable notes: the plain note, the phoenix and the snowball."""

import functools
from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax._operators import extremes
from stochad_jax._operators.first_hit import running_step
from stochad_jax._operators.jumps import indicator, where
from stochad_jax._operators.kinks import minimum
from stochad_jax._operators.rule import Rule
from stochad_jax.finance._inputs import Numbers, with_schedules


def autocallable(
    performance: Array,
    *,
    coupon: ArrayLike,
    call_level: Numbers = 1.0,
    protection: ArrayLike = 0.6,
    discount: Numbers = 1.0,
    coupon_level: Numbers | None = None,
    memory: bool = True,
    watched: Array | None = None,
    final_coupon: ArrayLike = 0.0,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """A worst-of autocallable note of notional 1, which may be a phoenix or a snowball.

    On the first date j = 1, 2, … with the worst performance above `call_level`, the plain note
    pays 1 + j·`coupon` and ends. If that never happens, it pays on the last date: 1 if the worst
    performance is above `protection`, and that performance if not.

    Args:
        performance: Shape (paths, dates, assets): prices over their fixed initial levels.
        coupon: The coupon for one period, or for each date the rate per period that it pays.
        call_level: One level, or one for each date. Use inf for a date with no call.
        discount: The discount factor for each date. By default nothing is discounted.
        coupon_level: Makes a phoenix: a note that is still alive also pays its coupon on each date
            with the worst performance above this level. One level, or one for each date.
        memory: A coupon, whether paid with the call or before it, includes all that were missed
            since the last payment. If False, missed coupons are lost.
        watched: Makes a snowball. It is the performance on the dates of the knock-in, of shape
            (paths, more dates, assets). If it is ever at or below `protection`, a note that is
            never called pays its last worst performance, up to 1. Otherwise it pays 1.
        final_coupon: Paid on top of the 1, if the note is never called and keeps its protection.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (20_000, 252, 1))
        >>> daily = finance.black_scholes_paths(
        ...     z, spot=[1.0], rate=0.02, volatility=0.2, times=jnp.arange(1, 253) / 252
        ... )
        >>> snowball = finance.autocallable(
        ...     daily[:, 20::21], coupon=0.015, call_level=1.03, protection=0.8, watched=daily
        ... )
        >>> print(f"{snowball.mean():.1f}")
        1.0
    """
    performance, levels, discounts, coupons = with_schedules(
        performance, 2, call_level=call_level, discount=discount, coupon=coupon
    )
    worst_of = functools.partial(extremes.min, path_axis=axis, axis_name=axis_name)
    worst = lax.map(lambda assets: worst_of(assets, -1), jnp.moveaxis(performance, -2, 0))

    def by_date(schedule: Array) -> Array:
        return jnp.expand_dims(schedule, range(1, worst.ndim))

    called_by = running_step(Rule.of(None, axis, axis_name), worst - by_date(levels), 1)
    calls, alive = jnp.diff(called_by, axis=0, prepend=0), 1 - called_by
    if coupon_level is None:
        periods = jnp.arange(1, len(worst) + 1, dtype=worst.dtype) if memory else 1
        flows = calls * by_date(1 + periods * coupons)
    else:
        _, lower = with_schedules(performance, 2, coupon_level=coupon_level)
        earned = lax.map(
            functools.partial(indicator, axis=axis, axis_name=axis_name),
            worst - by_date(_unless_called_first(lower, levels)),
        )
        due = by_date(coupons) * (_periods_owed(earned) if memory else 1)
        flows = calls * (1 + due) + alive * earned * due

    if watched is None:
        clear, unprotected = worst[-1] - _unless_called_first(protection, levels[-1]), worst[-1]
    else:
        clear = worst_of(_checked_watched(watched, performance), (-2, -1)) - protection
        cap = _unless_called_first(1.0, levels[-1])
        unprotected = minimum(worst[-1], cap, axis=axis, axis_name=axis_name)
    at_maturity = where(clear, 1.0 + final_coupon, unprotected, axis=axis, axis_name=axis_name)
    return jnp.sum(by_date(discounts) * flows, axis=0) + discounts[-1] * alive[-1] * at_maturity


def _unless_called_first(level: ArrayLike, call_level: Array) -> Array:
    """`level`, or inf if a note that passes it has been called.

    That changes no payment. It keeps a level that equals the call level from adding a second jump
    in the same place, which a second derivative could not tell from the first.
    """
    return jnp.where(lax.stop_gradient(level - call_level) < 0, level, jnp.inf)


def _periods_owed(earned: Array) -> Array:
    """On each date, the number of periods since the last coupon that was earned."""

    def date(missed: Array, earned: Array) -> tuple[Array, Array]:
        return (missed + 1) * (1 - earned), missed + 1

    return lax.scan(date, jnp.zeros_like(earned[0]), earned)[1]


def _checked_watched(watched: Array, performance: Array) -> Array:
    watched = jnp.asarray(watched, performance.dtype)
    paths, assets = performance.shape[:-2], performance.shape[-1:]
    if watched.ndim < 2 or watched.shape[:-2] != paths or watched.shape[-1:] != assets:
        raise ValueError(
            f"watched must have the shape (paths, dates, assets), with the paths and assets of "
            f"performance, whose shape is {performance.shape}; got {watched.shape}."
        )
    return watched
