"""Solving the few linear equations of a polynomial fit."""

import jax.numpy as jnp
from jax import Array, lax


def solve(matrix: Array, right: Array) -> Array:
    """Solve a small positive semi-definite system, giving 0 to unknowns that it leaves open.

    Gauss-Jordan elimination in elementwise arithmetic: it needs no linear-algebra library on any
    backend, and no matrix product that an accelerator would run at reduced precision.
    """
    size = len(right)
    negligible = 8 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)

    def eliminate(k: Array, table: Array) -> Array:
        row = jnp.where(table[k, k] <= negligible[k], 0, table[k] / table[k, k])[None, :]
        is_pivot = (jnp.arange(size) == k)[:, None]
        return jnp.where(is_pivot, row, table - table[:, k, None] * row)

    # Adding a zero from the matrix gives `right` the same varying axes under shard_map.
    table = jnp.concatenate([matrix, right[:, None] + 0 * matrix[:, :1]], axis=1)
    return lax.fori_loop(0, size, eliminate, table)[:, -1]
