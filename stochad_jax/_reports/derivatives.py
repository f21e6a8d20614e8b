"""The derivatives of a flat price on one batch.

In reverse mode each output gets a backward pass of its own, so that the estimator sees that
output's jumps. In forward mode `expectation` sees to that, and the outputs share all else.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.derivatives.either_mode import DIRECTION_AXIS
from stochad_jax._reports.tracing import Facts, Flat


def first_order(price: Flat, at: Array, facts: Facts) -> tuple[Array, ...]:
    """The values and gradients, as in `in_reverse`, by forward mode if that is cheaper."""
    if not facts.survey.runs_forwards:
        return in_reverse(price, at)
    along = jax.vmap(
        lambda direction: jax.jvp(price, (at,), (direction,)),
        out_axes=(None, 1),
        axis_name=DIRECTION_AXIS if facts.is_book else None,
    )
    return along(jnp.eye(at.size, dtype=at.dtype))


def in_reverse(price: Flat, at: Array, _: Facts | None = None) -> tuple[Array, ...]:
    """The values by output, and the gradients by (output, parameter)."""
    values, pull_back = jax.vjp(price, at)
    return values, for_each_axis(lambda output: pull_back(output)[0], values)


def second_order(price: Flat, at: Array, _: Facts) -> tuple[Array, ...]:
    """The values, the gradients, and the Hessians by (output, parameter, parameter)."""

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
