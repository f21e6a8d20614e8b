"""Ways around faults in JAX that would silently spoil a derivative."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp


def durable(function: jax.custom_jvp) -> Callable[..., Any]:
    """A `custom_jvp` whose rule is still there for a higher derivative.

    When JAX 0.10 differentiates a scan in reverse, it replaces each `custom_jvp` in the forward
    loop by its body. A second derivative would then find a silent zero. It leaves the inside of a
    checkpoint alone.
    """

    @functools.wraps(function.fun)
    def call(*args: object) -> Any:
        return function(*args)

    return jax.checkpoint(call, prevent_cse=False, static_argnums=tuple(function.nondiff_argnums))


def in_one_piece(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, fit to be the body of a `custom_vjp`.

    JAX 0.12 moves a body's constants out of a scan, and then calls the rule with them in place of
    its arguments. Nothing is moved out of a checkpoint.
    """
    return jax.checkpoint(function, prevent_cse=False)


def fenced(sums: jax.Array, like: jax.Array) -> jax.Array:
    """`sums`, computed apart from the code that uses them, also in the backward pass.

    On a CPU, jaxlib 0.10.2 gives wrong numbers if it compiles a sum, its broadcast and a second sum
    into one loop. It does not join operations across a `where` whose condition it cannot foresee.
    So this tests the numbers in `like`, which has the same shape, for something that always holds.
    """
    return jnp.where((like >= -jnp.inf) | jnp.isnan(like), sums, 0)


def without_derivative(message: str) -> Callable[[jax.Array], jax.Array]:
    """A function that returns its argument, and raises this message if it is differentiated."""

    def refuse(primals: tuple, tangents: tuple) -> NoReturn:
        raise NotImplementedError(message)

    same = jax.custom_jvp(lambda x: x)
    same.defjvp(refuse)
    return durable(same)
