"""Telling a *point mass*, which is one value that many paths share, from a smooth density.

Caps, floors and the placeholders of finished paths make such masses.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

# A point mass has this many paths, plus this many times those that a smooth density would give.
FEWEST_PATHS, EXCESS = 8, 3


def is_point_mass(paths: Any, if_smooth: Any) -> Any:
    """Whether so many paths on one value are too many for a smooth density.

    `if_smooth` is about the number that such a density would put there, as the neighbouring values
    show it. Both counts may be arrays of JAX or of NumPy.
    """
    return paths > FEWEST_PATHS + EXCESS * if_smooth


def is_repeated(by_path: Array, distance: int) -> Array:
    """Whether each path has the same value as the path this far before it on the last axis."""
    return by_path == jnp.roll(by_path, distance, axis=-1)
