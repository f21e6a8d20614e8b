"""The size of a trigger on the unfinished paths, if most others have a placeholder.

A median misses that size if the placeholders differ from path to path, or if so few paths are
unfinished that its small sample holds none.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._lean import together

# If placeholders have set the median, the unfinished paths lie within the first of these shares of
# it. Fewer than the last share as many lie between that and the second.
UNFINISHED_WITHIN, PLACEHOLDERS_FROM, BETWEEN_SHARE = 1 / 32, 1 / 4, 1 / 16
# There must be this many unfinished paths, and log₂|X| must have this deviation on them. That of a
# smooth density around 0 is 1.5, and that of a point mass is far less.
UNFINISHED_PATHS, UNFINISHED_OCTAVES = 6, 0.7
# A fixed placeholder is known by coming up among this many first paths. It is the median if it
# differs from that by less than this share.
FIRST_PATHS, SAME_SHARE = 16, 1e-4
# Unfinished paths are looked for among about this many triggers, from at least this many paths.
SEARCHED_TRIGGERS, SEARCHED_PATHS = 2**20, 4096


def without_placeholders(
    median: Array, triggers: Array, over_unit_groups: Callable[[Array], Array]
) -> Array:
    """By site, the median of |X|, or the unfinished paths' geometric mean if it misses those.

    The median is 0 where it is unknown. `over_unit_groups` gives each site the sum over its unit
    group.
    """
    stride = max(triggers.shape[1] // max(SEARCHED_PATHS, SEARCHED_TRIGGERS // len(triggers)), 1)
    size = jnp.abs(triggers[:, ::stride]).astype(jnp.float32)
    first = size[:, :FIRST_PATHS]
    is_shared = jnp.sum(jnp.abs(first - median[:, None]) < SAME_SHARE * first, axis=1) > 1
    scale = jnp.where(is_shared, 0, median)[:, None]
    is_own = (size > 0) & jnp.isfinite(size)
    for k in range(first.shape[1]):
        is_own &= size != first[:, k : k + 1]
    is_unfinished = is_own & ((size < UNFINISHED_WITHIN * scale) | (scale == 0))
    # Rounding errors also lie close to 0, but many of those are exactly 0.
    is_between = (is_own & ~is_unfinished | (size == 0)) & (size < PLACEHOLDERS_FROM * scale)
    # The exponent of a float is its binary logarithm, rounded down.
    octaves = (lax.bitcast_convert_type(size, jnp.int32) >> 23) - 127
    terms = (
        is_unfinished,
        is_between,
        *(jnp.where(is_unfinished, x, 0) for x in (octaves, octaves**2)),
    )
    sums = jnp.stack(together(*(term.astype(jnp.int32) for term in terms)), axis=1)
    unfinished, between, total, squares = over_unit_groups(sums.astype(jnp.float32)).T

    mean = jnp.exp2(total / unfinished + 0.5)
    is_apart = (unfinished >= UNFINISHED_PATHS) & (between < BETWEEN_SHARE * unfinished)
    is_spread = squares / unfinished - (total / unfinished) ** 2 > UNFINISHED_OCTAVES**2
    is_missed = (mean < UNFINISHED_WITHIN * median) | (median == 0)
    return jnp.where(is_apart & is_spread & is_missed, mean, median)
