"""The derivatives of a flat price on one batch, in the memory that a single one of them needs.

Each output gets a backward pass of its own, so that the estimator sees that output's jumps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._reports.tracing import Flat


def first_order(price: Flat, at: Array) -> tuple[Array, ...]:
    """The values by output, and the gradients by (output, parameter)."""
    values, pull_back = jax.vjp(price, at)
    return values, for_each_axis(lambda output: pull_back(output)[0], values)


def second_order(price: Flat, at: Array) -> tuple[Array, ...]:
    """The same, and the Hessians by (output, parameter, parameter)."""

    def of_one(output: Array) -> tuple[Array, ...]:
        def gradient(at: Array) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(price, at)
            return pull_back(output)[0], values[jnp.argmax(output)]

        found, linear, value = jax.linearize(gradient, at, has_aux=True)
        hessian = for_each_axis(linear, at)
        return value, found, (hessian + hessian.T) / 2

    return for_each_axis(of_one, jax.eval_shape(price, at))


def for_each_axis(function: Callable[[Array], Any], like: Any) -> Any:
    """`function` of each unit vector with the shape of `like`, one after another."""

    def along(k: Array) -> Any:
        return function(jax.nn.one_hot(k, like.size, dtype=like.dtype))

    if like.size == 1:
        return jax.tree.map(lambda found: found[None], function(jnp.ones(1, like.dtype)))
    return lax.map(along, jnp.arange(like.size))
