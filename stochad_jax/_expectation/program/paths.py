"""Running a function of one path on all paths, and the number that each adds to a derivative."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._operators.delta import widened


def worth(shares: Sequence[Array], outputs: Sequence[Array]) -> Array:
    """The *worth* of one path: its part in the number that is being differentiated."""
    total = jnp.zeros((), jnp.float32)
    for share, output in zip(shares, outputs, strict=True):
        total += widened(jnp.sum(share * jnp.asarray(output, share.dtype)).real)
    return total


def weighted(weights: Array, triggers: Array) -> Array:
    """Σ weight × trigger. A trigger with no weight may have a tangent that is not finite."""
    return jnp.sum(weights * jnp.where(weights == 0, 0, triggers))


def derivative_of(
    total: Callable[[list[Any]], tuple[Array, Any]], moving: list[Any], directions: list[Any] | None
) -> tuple[Any, Any]:
    """The gradient of the first result, or by forward mode its product with some `directions`.

    The second result is passed on.
    """
    if directions is None:
        return jax.grad(total, has_aux=True)(moving)
    return jax.jvp(total, (moving,), (directions,), has_aux=True)[1:]


def any_counts(shares: Sequence[Array]) -> Array:
    """Whether any output has a share other than 0."""
    return jnp.array([jnp.any(share != 0) for share in shares], bool).any()


def in_groups(by_path: Array, groups: int) -> Array:
    """An array by (group, path). The first paths are repeated to fill the last group."""
    length = -(-len(by_path) // groups)
    filled = jnp.concatenate([by_path, by_path[: groups * length - len(by_path)]])
    return filled.reshape(groups, length, *by_path.shape[1:])


def by_site(triggers: list[Array]) -> Array:
    """The triggers of all groups, each with the paths last, as one array by (site, path)."""
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in triggers])


def over_paths(record: Callable, shared: list[Array], noise: list) -> tuple:
    """The worths by path, the triggers with the paths last, and what is handed on by path."""
    return jax.vmap(record, (None, 0), (0, -1, 0))(shared, noise)


def over_groups(
    groups: int, is_grouped: Flags, record: Callable, shared: list[Array], noise: list[Array]
) -> tuple:
    """`over_paths`, where the flagged shared inputs have a copy for each group."""
    axes = [0 if flag else None for flag in is_grouped]
    by_group = jax.vmap(functools.partial(over_paths, record), (axes, 0), (0, -2, 0))
    worths, triggers, handed = by_group(shared, jax.tree.map(lambda x: in_groups(x, groups), noise))
    paths = len(jax.tree.leaves(noise)[0])

    def by_path(array: Array, axis: int = 0) -> Array:
        flat = lax.collapse(array, axis, axis + 2)
        return lax.slice_in_dim(flat, 0, paths, axis=axis)

    worths, handed = jax.tree.map(by_path, (worths, handed))
    return worths, [by_path(x, x.ndim - 2) for x in triggers], handed
