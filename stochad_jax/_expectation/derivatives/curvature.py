"""The gradient of a mean as a function that JAX can differentiate once more, in either mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from stochad_jax._expectation.derivatives.differences import hessian_times
from stochad_jax._expectation.derivatives.jacobian import Jacobian
from stochad_jax._expectation.derivatives.variants import Variants
from stochad_jax._expectation.program.events.finder import LocatedProblem
from stochad_jax._expectation.program.events.messages import report
from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._expectation.program.reading import authors, problems
from stochad_jax._expectation.subsets import split
from stochad_jax._operators.durable import durable, without_derivative


def differentiable_gradient(
    jacobian_in: Callable[[Flags], Jacobian], varies: Flags
) -> Callable[[list[Array], list[Array]], list[Any]]:
    """`jacobian_in(varies).gradient`. A second derivative may be in other inputs than the first."""
    first = jacobian_in(varies)

    @jax.custom_jvp
    def attach(inputs: list[Array], output_weights: list[Array], found: list[Any]) -> list[Any]:
        return found

    def rule(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
        (inputs, output_weights), found = jax.tree.map(_twice_at_most, primals[:2]), primals[2]
        moves = [is_moved(tangent) for tangent in tangents[0]]
        changes = []
        if any(moves):
            both = jacobian_in([a or b for a, b in zip(varies, moves, strict=True)]).variants
            changes.append(
                split(_with_inputs(both, inputs, output_weights, tangents[0]), varies)[0]
            )
        if any(map(is_moved, tangents[1])):
            changes.append(_with_output_weights(first, inputs, output_weights, tangents[1]))
        return found, jax.tree.map(lambda x, *parts: sum(parts, jnp.zeros_like(x)), found, *changes)

    def gradient(inputs: list[Array], output_weights: list[Array]) -> list[Any]:
        found = first.gradient(*lax.stop_gradient((inputs, output_weights)))
        return durable(attach)(inputs, output_weights, found)

    attach.defjvp(rule, symbolic_zeros=True)
    return gradient


def _with_inputs(
    gradient: Variants, inputs: list[Array], output_weights: list[Array], tangents: list[Any]
) -> list[Any]:
    """How the gradient changes with the inputs."""
    # JAX can only transpose the call below if all its inputs depend on the tangents. So the inputs
    # that do not move get a 0 that formally does.
    zero = next(filter(is_moved, tangents)).ravel()[:0].sum().real
    direction = [
        (tangent if is_moved(tangent) else jnp.broadcast_to(zero, x.shape)).astype(x.dtype)
        if flag
        else None
        for x, tangent, flag in zip(inputs, tangents, gradient.usual.varies, strict=True)
    ]
    if any(jnp.iscomplexobj(x) for x in jax.tree.leaves(direction)):
        raise NotImplementedError(
            "expectation has no second derivative in a complex number. Pass its two parts instead."
        )
    stopped = [
        LocatedProblem(problems.STOPPED, node.origin.source_line)
        for graph in gradient.usual.stages
        for node in graph.everything()
        if authors.is_users_stop(node)
    ]
    report(list(dict.fromkeys(stopped)))

    def change(direction: list[Any]) -> list[Any]:
        by_width = _one_direction_at_a_time(gradient, inputs, output_weights, direction)
        return jax.tree.map(lambda x: x[settings.this_width()], by_width)

    # `greeks` needs forward mode only. It skips the call below, which would repeat the search for a
    # step on each width.
    settings = gradient.usual.rule.settings
    if settings.maps_over_widths:
        return change(direction)
    # Differences are not linear in form, so JAX cannot transpose them for reverse mode. This call
    # declares them to be a symmetric linear map. It never applies the first function.
    return lax.custom_linear_solve(lambda v: v, direction, lambda _, v: change(v), symmetric=True)


@functools.partial(jax.jit, static_argnums=0)
def _one_direction_at_a_time(gradient: Variants, *arguments: list[Any]) -> list[Any]:
    """Under a vmap each direction takes its own steps, and memory stays that of one."""

    @jax.custom_batching.sequential_vmap
    def along(inputs: list[Array], output_weights: list[Array], direction: list[Any]) -> list[Any]:
        with jax.numpy_dtype_promotion("standard"):
            return gradient.apply(
                inputs, lambda one: hessian_times(one, inputs, output_weights, direction)
            )

    return along(*arguments)


def _with_output_weights(
    jacobian: Jacobian, inputs: list[Array], output_weights: list[Array], tangents: list[Any]
) -> list[Any]:
    """How the gradient changes with the output weights, such as a later discount factor."""
    pairs = zip(tangents, output_weights, strict=True)
    flat, unravel = ravel_pytree([t if is_moved(t) else jnp.zeros_like(x) for t, x in pairs])

    def row(k: Array) -> list[Any]:
        return jacobian.gradient(inputs, unravel(jax.nn.one_hot(k, flat.size, dtype=flat.dtype)))

    rows = lax.map(row, jnp.arange(flat.size))
    return jax.tree.map(
        lambda x: jnp.tensordot(flat.astype(x.dtype), x, 1, precision="highest"), rows
    )


def is_moved(tangent: Any) -> bool:
    """Whether a tangent or cotangent may be anything but 0."""
    return not isinstance(tangent, SymbolicZero | None) and jnp.issubdtype(
        tangent.dtype, jnp.inexact
    )


def _twice_at_most(x: Array) -> Array:
    return _refusing(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x


_refusing = without_derivative(
    "expectation gives first and second derivatives only. For a third, take central differences of "
    "the second on common random numbers."
)
