"""Taking the derivative between the jumps at several places on each line.

Its noise would otherwise be most of what is left.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# The places have equal chances, which keep this far from 0 and 1.
PLACES, LEAST_CHANCE = 4, 1e-7


def mean_along_line(worth_at: Callable[[Array], Array], own_place: Array) -> Array:
    """An estimate of the mean of one path's worth over its line."""
    own = lax.erf(own_place * 0.5**0.5) / 2 + 0.5

    @jax.checkpoint  # So that memory is that of one place.
    def in_stratum(k: Array) -> Array:
        chance = jnp.clip((k + own) / PLACES, LEAST_CHANCE, 1 - LEAST_CHANCE)
        return worth_at(2**0.5 * lax.erf_inv(2 * chance - 1))

    return lax.map(in_stratum, jnp.arange(PLACES, dtype=own.dtype)).mean()
