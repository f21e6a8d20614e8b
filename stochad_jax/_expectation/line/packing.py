"""Packing a member's number into its distance, so that one minimum finds both.

That takes a third of the time of a search for the minimum's position.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.pilot import FARTHEST

# A distance is cut off here, so that an end beyond `FARTHEST` is out of reach.
BEYOND = FARTHEST + 1

# As whole numbers, positive floats keep their order. These lie clear of the denormal ones and NaN.
_FIRST, _COUNT = 2**23, 2**31 - 2**25


def packed(distances: Array) -> Array:
    """Floats in about the order of a vector of distances."""
    room = _room(len(distances))
    steps = (jnp.clip(distances, -BEYOND, BEYOND) + BEYOND) * (_COUNT // room / (2 * BEYOND))
    bits = steps.astype(jnp.int32) * room + lax.iota(jnp.int32, len(distances)) + _FIRST
    return lax.bitcast_convert_type(bits, jnp.float32)


def member_of(least: Array, members: int) -> Array:
    """The position in its vector of a `packed` distance."""
    bits = lax.bitcast_convert_type(least, jnp.int32)
    return jnp.minimum(bits & np.int32(_room(members) - 1), members - 1)


def _room(members: int) -> int:
    return 1 << (members - 1).bit_length()
