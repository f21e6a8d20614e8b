"""Array idioms that compile to little code.

The adaptive estimator is compiled once for every indicator in a program, and people wait for that.
A short `jnp.sum` or `jnp.cumsum` becomes two to five kernels, and a matrix product one at most.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def once(values: Array) -> Array:
    """`values` exactly, computed once.

    XLA copies cheap arithmetic into every kernel that uses its result, but never a division. This
    does what `lax.optimization_barrier` should, which JAX 0.10 drops before it forms kernels.
    """
    return values / jnp.where(jnp.isnan(values), values, 1)


def combine(values: Array, matrix: np.ndarray) -> Array:
    """`values` @ `matrix`, at full precision on every backend."""
    return jnp.dot(values, jnp.asarray(matrix, values.dtype), precision="highest")


def total(values: Array) -> Array:
    """The sum along the last axis."""
    return combine(values, np.ones(values.shape[-1]))


def running_total(values: Array, block: int) -> Array:
    """The cumulative sum along the last axis, whose length is a multiple of `block`."""
    blocks = values.reshape(*values.shape[:-1], -1, block)
    within = combine(blocks, np.tri(block).T)
    before = combine(within[..., -1], np.tri(blocks.shape[-2], k=-1).T)
    return (within + before[..., None]).reshape(values.shape)
