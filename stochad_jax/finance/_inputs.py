"""Checks and guards on market inputs."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Numbers = ArrayLike | Sequence[float]


def require(value: object, holds: Callable[[np.ndarray], object], message: str) -> None:
    """Raise if `value` is known and fails the test. A traced value cannot be checked."""
    try:
        known = np.asarray(value, dtype=float)
    except jax.errors.TracerArrayConversionError:
        return
    if not np.all(np.asarray(holds(known))):
        raise ValueError(f"{message}; got {known.tolist()}.")


def require_not_negative(**values: object) -> None:
    for name, value in values.items():
        require(value, lambda known: known >= 0, f"{name} must be 0 or more")


def with_schedules(prices: ArrayLike, rank: int, **schedules: Numbers) -> list[Array]:
    """`prices` as floats with `rank` axes for one path, and each schedule with one entry a date."""
    prices = jnp.asarray(prices)
    prices = prices.astype(jnp.result_type(prices, 0.0))
    if prices.ndim < rank:
        layout = "(paths, dates)" if rank == 1 else "(paths, dates, assets)"
        raise ValueError(f"The prices must have the shape {layout}; got {prices.shape}.")
    dates = prices.shape[-rank]
    result = [prices]
    for name, schedule in schedules.items():
        values = jnp.asarray(schedule, prices.dtype)
        if values.shape not in ((), (dates,)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {dates} dates in prices of "
                f"shape {prices.shape}; got shape {values.shape}."
            )
        result.append(jnp.broadcast_to(values, (dates,)))
    return result


def by_period_and_asset(
    market: list[Array], normals: tuple[int, ...], dates: tuple[int, ...], is_correlated: bool
) -> tuple[list[Array], int]:
    """The spot, rate, volatility and dividend by (period, asset), and the number of assets.

    A vector runs over the assets if the normals allow that, and otherwise over the periods.
    """
    spot, *curves = market
    readings = [[jnp.atleast_2d(value) for value in market]]
    if dates and spot.ndim == 0 and not is_correlated and all(x.ndim < 2 for x in curves):
        readings.append([value.reshape(-1, 1) for value in market])

    def fits(tables: list[Array], path: tuple[int, ...], assets: int) -> bool:
        allowed = itertools.product((1, *dates), (1, assets))
        return normals[max(len(normals) - len(path), 0) :] == path and {*allowed}.issuperset(
            table.shape for table in tables
        )

    if spot.ndim < 2 and len(dates) < 2:
        has_vector = any(value.ndim == 1 for value in market)
        width = max(table.shape[-1] for table in readings[0])
        has_assets = has_vector or is_correlated or width > 1
        # A table with one column may be for one asset or for all. Normals with three axes settle
        # that there is an axis of assets.
        has_assets |= len(normals) == 3 and any(value.ndim == 2 for value in market)
        assets = width if has_vector or width > 1 else normals[-1] if has_assets and normals else 1
        if fits(readings[0], dates + (assets,) * has_assets, assets):
            return readings[0], assets
        if readings[1:] and fits(readings[1], dates, 1):
            return readings[1], 1
    raise ValueError(
        f"normals must have the shape (paths, dates, assets), or (paths, dates) for one asset; got "
        f"{normals}, for times of shape {dates}. spot, rate, volatility and dividend have the "
        f"shapes {[value.shape for value in market]}. Each is a number, or a vector over the "
        "assets. The last three may also change by period, with the shape (dates, assets) or "
        "(dates, 1)."
    )


def root_of_time(time: ArrayLike) -> Array:
    """√time, with a derivative of 0 instead of infinity at 0."""
    return jnp.where(time == 0, 0, jnp.sqrt(jnp.where(time == 0, 1, time)))
