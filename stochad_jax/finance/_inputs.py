"""Checks and guards on market inputs."""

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


def root_of_time(time: ArrayLike) -> Array:
    """√time, with a derivative of 0 instead of infinity at 0."""
    return jnp.where(time == 0, 0, jnp.sqrt(jnp.where(time == 0, 1, time)))
