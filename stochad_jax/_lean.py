"""Array idioms that compile to little code.

The adaptive estimator is compiled once for every indicator in a program, and people wait for that.
The wait grows with the number of *kernels*, which are the loops that XLA compiles one by one. A
short `jnp.sum` or `jnp.cumsum` becomes two to five of them, a matrix product one at most, and
several reductions that are taken `together` exactly one.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def once(values: Array) -> Array:
    """`values` exactly, computed once on a CPU.

    XLA copies cheap arithmetic into every kernel that uses its result, but on a CPU never a
    division. Use this only to save time, and `one_copy` where a result depends on it.
    """
    return values / lax.stop_gradient(
        lax.select(values != values, values, lax.full_like(values, 1))
    )


def one_copy(values: Array) -> Array:
    """`values`, rounded alike for all who read them, so that they equal themselves.

    A GPU respects only the barrier. On a CPU, JAX 0.10 drops that before it forms kernels.
    """
    return lax.optimization_barrier(once(values))


def on_its_own(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, which a CPU compiles apart from what comes before and after it.

    XLA does not vectorise arithmetic that shares a kernel with a transposition.
    """

    def behind_a_condition(*arrays: Array) -> Array:
        nothing, bit = jax.eval_shape(function, *arrays), arrays[0][(0,) * arrays[0].ndim] > 0
        is_always = bit.astype(np.int32) | 2 > 0
        return lax.cond(is_always, function, lambda *_: jnp.zeros_like(nothing), *arrays)

    return lax.platform_dependent(*arrays, cpu=behind_a_condition, default=function)


def devices_of(array: Array) -> int:
    """The number of devices among which the compiler may split it."""
    mesh = jax.typeof(array).sharding.mesh
    return math.prod(mesh.shape[name] for name in mesh.auto_axes)


def transposed(matrix: Array) -> Array:
    """`matrix.T`. Flat results leave XLA no choice but to move the numbers at once.

    A flat result cannot stay split among devices by its former rows.
    """
    if 1 in matrix.shape or devices_of(matrix) > 1:
        return matrix.T
    flat = on_its_own(lambda x: x.reshape(matrix.shape).T.ravel(), matrix.ravel())
    return flat.reshape(matrix.shape[::-1])


def like(values: Array, constant: np.ndarray) -> np.ndarray:
    """A constant in the dtype of `values`."""
    return np.asarray(constant, values.dtype)


def combine(values: Array, matrix: np.ndarray) -> Array:
    """`values` @ `matrix`, at full precision on every backend."""
    return jnp.dot(values, like(values, matrix), precision="highest")


def together(*terms: Array, by: Callable[[Array, Array], Array] = lax.add) -> tuple[Array, ...]:
    """Each term reduced along its last axis, starting from 0. The terms broadcast."""
    terms = tuple(jnp.broadcast_arrays(*terms))
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(by, a, b)), (terms[0].ndim - 1,))


def unit(vectors: Array, axis: int = -1) -> tuple[Array, Array]:
    """Along an axis, unit vectors and lengths. Both are 0 for what has no direction."""
    largest = jnp.max(jnp.abs(vectors), axis=axis, keepdims=True)
    is_known = jnp.isfinite(largest) & (largest > 0)
    scaled = jnp.where(is_known, vectors / largest, 0)
    length = jnp.linalg.norm(scaled, axis=axis, keepdims=True)
    return scaled / jnp.maximum(length, 0.5), jnp.where(is_known, length * largest, 0).squeeze(axis)
