"""Checksums of a path's outcomes, which are whole numbers that change whenever one does."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def checksum_weights(shape: tuple[int, ...]) -> np.ndarray:
    """Random odd numbers. The sum of those of the positive sites tells sets of outcomes apart."""
    return np.random.default_rng(0).integers(2**31, size=shape, dtype=np.int32) | np.int32(1)


def mixed(checksums: Sequence[Array]) -> Array:
    """One checksum for several, which depends on their order.

    It must not be linear in them. A loop's checksum is mixed in the same way, so a flip inside the
    loop could then cancel one outside it, and their step would be lost.
    """
    terms = (
        checksum * factor
        for checksum, factor in zip(checksums, checksum_weights((len(checksums),)), strict=True)
    )
    total = sum(terms, jnp.int32(0))
    return total ^ lax.shift_right_logical(total, np.int32(15))
