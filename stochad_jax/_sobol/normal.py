"""`sobol_normal` itself, and the checks on its shape."""

import functools
import math
import operator
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from stochad_jax._sobol.bridge import Bridge
from stochad_jax._sobol.points import MOST_DIMENSIONS, SCIPY_BITS, normal_points

MOST_PATHS = 2**SCIPY_BITS


def sobol_normal(key: Array, shape: int | Sequence[int], *, bridge: bool = False) -> Array:
    """Scrambled Sobol points, as a replacement for `jax.random.normal(key, shape)`.

    Each path is a set of independent standard normals, so a price stays unbiased. The paths
    together cover the space more evenly than random ones, so the price has less noise. They are not
    independent of each other, and their scatter says nothing about that noise. Use `greeks`, where
    each batch is then one scrambling. Draw all of a path's numbers in one call, because the points
    of two calls are not independent either.

    Take a power of 2 for the number of paths. Any other number gives a warning. It is still
    unbiased, but the paths beyond the last power of 2 lie unevenly, and may add more noise than
    they remove.

    Args:
        key: The same key gives the same scrambling, with or without `jit`.
        shape: The paths come first. One path may hold up to 21,201 numbers, and the first of them
            are spread the most evenly. There may be up to 2**30 paths.
        bridge: Treat axis 1 as dates, and use the first numbers for the broad shape of the path:
            its end, then its middle, and so on. The result still holds the standard normal steps
            from date to date. This usually cuts the noise further, most of all for even dates.

    Example:
        >>> z = sj.sobol_normal(jax.random.key(0), (2**14, 12), bridge=True)
        >>> print(f"{jnp.mean(z.sum(axis=1) ** 2):.1f}")
        12.0
    """
    shape = _checked_shape(shape, bridge)
    paths = shape[0]
    if paths & (paths - 1):
        fewer = 2 ** (paths.bit_length() - 1)
        warnings.warn(
            f"Sobol points lie evenly only in powers of 2. {paths:,} paths are unbiased, but may "
            f"be noisier than {fewer:,}. Take {fewer:,} or {2 * fewer:,}.",
            stacklevel=2,
        )
    return _normals(key, shape, bool(bridge))


def _checked_shape(shape: int | Sequence[int], bridge: bool) -> tuple[int, ...]:
    try:
        lengths = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
    except TypeError:
        lengths = ()
    if not lengths or min(lengths) < 1:
        raise ValueError(
            "shape must be (paths, ...), in whole numbers of at least 1 that are fixed outside "
            f"jit; got {shape!r}."
        )
    if bridge and len(lengths) < 2:
        raise ValueError(f"A bridge needs the shape (paths, dates, ...); got {lengths}.")
    if math.prod(lengths[1:]) > MOST_DIMENSIONS:
        raise ValueError(
            f"Sobol points have at most {MOST_DIMENSIONS:,} numbers for each path, and the shape "
            f"{lengths} asks for {math.prod(lengths[1:]):,}. Put the paths on the first axis, or "
            "draw the least important numbers with jax.random.normal."
        )
    if lengths[0] > MOST_PATHS:
        raise ValueError(
            f"Sobol points have at most 2**{SCIPY_BITS} paths; got {lengths[0]:,}. Let sj.greeks "
            "run more batches of fewer paths."
        )
    return lengths


@functools.partial(jax.jit, static_argnums=(1, 2))
def _normals(key: Array, shape: tuple[int, ...], bridge: bool) -> Array:
    paths, dimensions = shape[0], np.arange(math.prod(shape[1:]))
    if bridge:
        plan = Bridge.over(shape[1])
        z = plan.steps(normal_points(key, dimensions.reshape(shape[1], -1)[plan.order], paths))
    else:
        z = normal_points(key, dimensions, paths)
    return z.reshape(-1, paths).T.reshape(shape)
