"""A *move* takes every path to the boundary of one site. This file gives each site its own line."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.roots import FARTHEST

# This share of the paths is dealt evenly, because a site that seemed idle may have a rare jump.
EVEN_SHARE = 0.4


class Move(NamedTuple):
    """By path. The first two fields are the same for all paths if they have no axis for those."""

    candidate: Array
    direction: Array  # Along it, the trigger rises.
    weight: Array  # 1 over the chance that this path was given this site, or 0 if it has none.
    low: Array  # The root lies between these places.
    high: Array


def on_whole_lines(candidate: Array, direction: Array, weight: Array) -> Move:
    end = jnp.full_like(weight, FARTHEST)
    return Move(candidate, direction, weight, -end, end)


def dealt(directions: Array, needs: Array, is_served: Array, ranks: Array, luck: Array) -> Move:
    """Deal the paths out to the candidates by their needs. `luck` is one number between 0 and 1."""
    paths, even = len(ranks), is_served / jnp.maximum(is_served.sum(), 1)
    shares = jnp.where(
        needs.sum() > 0, EVEN_SHARE * even + (1 - EVEN_SHARE) * needs / needs.sum(), even
    )
    ends = jnp.cumsum(shares.astype(directions.dtype)) * paths
    if EVEN_SHARE * paths >= 2 * len(needs):  # Each gets a whole number, which then adds no noise.
        ends = jnp.round(ends)
    search = functools.partial(jnp.searchsorted, ends, ranks.astype(ends.dtype) + luck, "right")
    candidate = lax.platform_dependent(cpu=search, default=lambda: search(method="compare_all"))
    candidate = jnp.minimum(candidate, len(needs) - 1).astype(jnp.int32)
    count = jnp.diff(ends, prepend=0)[candidate]
    weight = jnp.where(is_served[candidate] & (count > 0), paths / count, 0)
    return on_whole_lines(candidate, directions[candidate], weight)


def scattered_ranks(paths: int, turn: Array) -> Array:
    """The numbers from 0 to `paths` − 1, with any run of them spread evenly over the paths.

    So it does no harm if the user's paths are sorted, or come in pairs. `turn` rotates them by that
    share of a whole turn.
    """
    golden = max(round(paths * (math.sqrt(5) - 1) / 2), 1)
    stride = next(k for k in range(golden, 2 * paths + 2) if math.gcd(k, paths) == 1)
    side = math.isqrt(paths) + 1  # Two short tables keep the products within 32 bits.
    fine, coarse = (np.arange(side) * (stride * unit % paths) % paths for unit in (1, side))
    ranks = jnp.asarray(coarse, jnp.uint32)[:, None] + jnp.asarray(fine, jnp.uint32)[None]
    ranks = ranks.ravel()[:paths] % np.uint32(paths)
    return (ranks + (turn * paths).astype(jnp.uint32)) % np.uint32(paths)
