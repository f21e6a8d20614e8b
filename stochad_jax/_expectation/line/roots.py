"""Finding where a trigger rises through 0 on each path's line."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# A line is searched up to this many deviations. The density there is 2·10⁻³².
FARTHEST = 12.0
# The search steps outwards from 0 by this much, and then by doubling. A model may do strange things
# far out, and is so taken there only on the paths whose root lies there.
FIRST_STEP = 1.5


class Root(NamedTuple):
    """By path. Where a line has no root, the place is the end at which the search stopped."""

    place: Array
    exists: Array
    leap: Array  # By how much the trigger rises across the last interval.


class _End(NamedTuple):
    place: Array
    trigger: Array  # NaN until the end has been moved.


def resolution(like: Array) -> float:
    """The distance along a line within which two roots are the same but for rounding."""
    return 2 * float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def find_root(trigger: Callable[[Array], Array], low: Array, high: Array) -> Root:
    """Halve each interval, and interpolate in the last. That also copes with kinks and plateaus."""

    def is_open(ends: tuple[_End, _End]) -> Array:
        return jnp.any(ends[1].place - ends[0].place > resolution(low))

    def halved(ends: tuple[_End, _End]) -> tuple[_End, _End]:
        lower, upper = ends
        least, most = (
            jnp.minimum(2 * upper.place, -FIRST_STEP),
            jnp.maximum(2 * lower.place, FIRST_STEP),
        )
        place = jnp.clip((lower.place + upper.place) * 0.5, least, most)
        middle = _End(place, trigger(place).astype(low.dtype))
        is_above = middle.trigger > 0
        return (
            jax.tree.map(lambda a, b: jnp.where(is_above, a, b), lower, middle),
            jax.tree.map(lambda a, b: jnp.where(is_above, a, b), middle, upper),
        )

    unknown = jnp.full_like(low, jnp.nan)
    lower, upper = lax.while_loop(is_open, halved, (_End(low, unknown), _End(high, unknown)))
    leap = upper.trigger - lower.trigger
    share = jnp.where(jnp.isfinite(leap), -lower.trigger / leap, 0.5)
    return Root(lower.place + share * (upper.place - lower.place), ~jnp.isnan(leap), leap)
