"""Pathwise derivatives in which an untaken branch cannot spread NaN.

Plain JAX multiplies an untaken branch's zero cotangent by its derivative, so the gradient of
where(v > 0, sqrt(v), 0) is NaN. Here a zero wins over a factor that is not finite.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax


def guarded(
    function: Callable[..., Array], inputs: Sequence[Array], varies: Sequence[bool]
) -> Array:
    """An elementwise `function` of `inputs`, differentiable in those that vary."""

    @jax.custom_vjp
    def call(*inputs: Array) -> Array:
        return function(*inputs)

    def backward(inputs: tuple[Array, ...], cotangent: Array) -> tuple[Array | None, ...]:
        def pull_back(k: int) -> Array:
            def of_one(x: Array) -> Array:
                return function(*inputs[:k], x, *inputs[k + 1 :])

            value, slope = jax.jvp(of_one, (inputs[k],), (jnp.ones_like(inputs[k]),))
            # A NaN that reaches the payoff is put back into the gradient at the end.
            product = jnp.where(
                (cotangent == 0) | (slope == 0) | jnp.isnan(value), 0, cotangent * slope
            )
            stretched = [d for d, size in enumerate(jnp.shape(inputs[k])) if size == 1]
            return product.sum(stretched, keepdims=True) if jnp.ndim(inputs[k]) else product.sum()

        return tuple(pull_back(k) if varying else None for k, varying in enumerate(varies))

    call.defvjp(lambda *inputs: (function(*inputs), inputs), backward)
    return call(*inputs)


def unless_nan(x: Array) -> Array:
    """`x`, with no derivative where it is NaN."""
    return jnp.where(jnp.isnan(x), lax.stop_gradient(x), x)
