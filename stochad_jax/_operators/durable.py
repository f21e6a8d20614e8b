"""Keeping a custom derivative rule alive inside `lax.scan`."""

import functools
from collections.abc import Callable

import jax
from jax import Array


def durable(function: jax.custom_jvp) -> Callable[..., Array]:
    """A `custom_jvp` whose rule is still there for a higher derivative.

    When JAX 0.10 differentiates a scan in reverse, it replaces each `custom_jvp` in the forward
    loop by its body. A second derivative would then find a silent zero. It leaves the inside of a
    checkpoint alone.
    """

    @functools.wraps(function.fun)
    def call(*args: object) -> Array:
        return function(*args)

    return jax.checkpoint(call, prevent_cse=False, static_argnums=tuple(function.nondiff_argnums))
