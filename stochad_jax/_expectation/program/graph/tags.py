"""*Tags*: whole numbers that change whenever any outcome of a path does."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def tags_for(shape: tuple[int, ...]) -> np.ndarray:
    """Random odd numbers. The sum of those of the positive sites tells sets of outcomes apart."""
    return np.random.default_rng(0).integers(2**31, size=shape, dtype=np.int32) | np.int32(1)


def mixed(tags: Sequence[Array]) -> Array:
    """One tag for several, which depends on their order.

    It must not be linear in them. A loop's tag is mixed in the same way, so a flip inside the loop
    could then cancel one outside it, and their step would be lost.
    """
    terms = (tag * factor for tag, factor in zip(tags, tags_for((len(tags),)), strict=True))
    total = sum(terms, jnp.int32(0))
    return total ^ lax.shift_right_logical(total, np.int32(15))
