"""The size of a trigger on the paths that are still *live*, if most others have a placeholder.

A median misses that size if the placeholders differ from path to path, or if so few paths are live
that its small sample holds none.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._lean import together

# If placeholders have set the median, the live paths lie within the first of these shares of it.
# Fewer than the last share as many lie between that and the second.
LIVE_WITHIN, PLACEHOLDERS_FROM, BETWEEN_SHARE = 1 / 32, 1 / 4, 1 / 16
# There must be this many live paths, and log₂|X| must have this deviation on them. That of a smooth
# density around 0 is 1.5, and that of a point mass is far less.
LIVE_PATHS, LIVE_OCTAVES = 6, 0.7
# A fixed placeholder is known by coming up among this many first paths. It is the median if it
# differs from that by less than this share.
FIRST_PATHS, SAME_SHARE = 16, 1e-4
# Live paths are looked for among about this many triggers, from at least this many paths.
SEARCHED_TRIGGERS, SEARCHED_PATHS = 2**20, 4096


def without_placeholders(
    median: Array, triggers: Array, over_pools: Callable[[Array], Array]
) -> Array:
    """By site, the median of |X|, or the geometric mean over the live paths if it has missed those.

    The median is 0 where it is unknown. `over_pools` gives each site the sum over its pool.
    """
    stride = max(triggers.shape[1] // max(SEARCHED_PATHS, SEARCHED_TRIGGERS // len(triggers)), 1)
    size = jnp.abs(triggers[:, ::stride]).astype(jnp.float32)
    first = size[:, :FIRST_PATHS]
    is_shared = jnp.sum(jnp.abs(first - median[:, None]) < SAME_SHARE * first, axis=1) > 1
    scale = jnp.where(is_shared, 0, median)[:, None]
    is_own = (size > 0) & jnp.isfinite(size)
    for k in range(first.shape[1]):
        is_own &= size != first[:, k : k + 1]
    is_live = is_own & ((size < LIVE_WITHIN * scale) | (scale == 0))
    # Rounding errors also lie close to 0, but many of those are exactly 0.
    is_between = (is_own & ~is_live | (size == 0)) & (size < PLACEHOLDERS_FROM * scale)
    # The exponent of a float is its binary logarithm, rounded down.
    octaves = (lax.bitcast_convert_type(size, jnp.int32) >> 23) - 127
    terms = (is_live, is_between, *(jnp.where(is_live, x, 0) for x in (octaves, octaves**2)))
    sums = jnp.stack(together(*(term.astype(jnp.int32) for term in terms)), axis=1)
    live, between, total, squares = over_pools(sums.astype(jnp.float32)).T

    mean = jnp.exp2(total / live + 0.5)
    is_apart = (live >= LIVE_PATHS) & (between < BETWEEN_SHARE * live)
    is_spread = squares / live - (total / live) ** 2 > LIVE_OCTAVES**2
    is_missed = (mean < LIVE_WITHIN * median) | (median == 0)
    return jnp.where(is_apart & is_spread & is_missed, mean, median)
