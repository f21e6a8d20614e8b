"""Checks and guards on market inputs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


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


def root_of_time(time: ArrayLike) -> Array:
    """√time, with a derivative of 0 instead of infinity at 0."""
    return jnp.where(time == 0, 0, jnp.sqrt(jnp.where(time == 0, 1, time)))
