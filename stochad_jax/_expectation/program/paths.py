"""Running a function of one path on all paths, and the number that each adds to a derivative."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._operators.delta import widened


def payment(output_weights: Sequence[Array], outputs: Sequence[Array]) -> Array:
    """The *payment* of one path, which is the sum of its outputs times their weights."""
    total = jnp.zeros((), jnp.float32)
    for output_weight, output in zip(output_weights, outputs, strict=True):
        total += widened(jnp.sum(output_weight * jnp.asarray(output, output_weight.dtype)).real)
    return total


def weighted(weights: Array, triggers: Array, axis: int | None = None) -> Array:
    """Σ weight × trigger. A trigger with no weight may have a tangent that is not finite."""
    return jnp.sum(weights * jnp.where(weights == 0, 0, triggers), axis)


def picked(by_row: Array, row: Array) -> Array:
    """One row for each path, or along the first axis of `row` several."""
    rows = jnp.maximum(row, 0).reshape(-1, row.shape[-1])
    if len(by_row) == 1:
        return jnp.broadcast_to(by_row[0], row.shape)
    return jnp.take_along_axis(by_row, rows, 0, mode="promise_in_bounds").reshape(row.shape)


def any_counts(output_weights: Sequence[Array]) -> Array:
    """Whether any output has a weight other than 0."""
    return jnp.array([jnp.any(output_weight != 0) for output_weight in output_weights], bool).any()


def in_groups(by_path: Array, groups: int, axis: int = 0) -> Array:
    """An array with groups of its paths along a new first axis. The paths lie along `axis`.

    The first paths are repeated to fill the last group.
    """
    axis, paths = axis % by_path.ndim, by_path.shape[axis]
    length = -(-paths // groups)
    again = lax.slice_in_dim(by_path, 0, groups * length - paths, axis=axis)
    shape = (*by_path.shape[:axis], groups, length, *by_path.shape[axis + 1 :])
    return jnp.moveaxis(jnp.concatenate([by_path, again], axis).reshape(shape), axis, 0)


def by_site(triggers: list[Array]) -> Array:
    """The triggers of all groups, each with the paths last, as one array by (site, path)."""
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in triggers])


def over_paths(on_one_path: Callable, shared: list[Array], noise: list) -> tuple:
    """The payments by path, the triggers with the paths last, and what is handed on by path."""
    return jax.vmap(on_one_path, (None, 0), (0, -1, 0))(shared, noise)


def over_groups(
    groups: int, is_grouped: Flags, on_one_path: Callable, shared: list[Array], noise: list[Array]
) -> tuple:
    """`over_paths`, where the flagged shared inputs have a copy for each group."""
    axes = [0 if flag else None for flag in is_grouped]
    by_group = jax.vmap(functools.partial(over_paths, on_one_path), (axes, 0), (0, -2, 0))
    payments, triggers, handed = by_group(
        shared, jax.tree.map(lambda x: in_groups(x, groups), noise)
    )
    paths = len(jax.tree.leaves(noise)[0])

    def by_path(array: Array, axis: int = 0) -> Array:
        flat = lax.collapse(array, axis, axis + 2)
        return lax.slice_in_dim(flat, 0, paths, axis=axis)

    payments, handed = jax.tree.map(by_path, (payments, handed))
    return payments, [by_path(x, x.ndim - 2) for x in triggers], handed
