"""Finding where a trigger rises through 0 on each path's line."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# A line is searched up to this many deviations. The density there is 2·10⁻³².
FARTHEST = 12.0
# The search steps outwards from 0 by this much, and then by doubling. A model may do strange things
# far out, and is so taken there only on the paths whose root lies there.
FIRST_STEP = 1.5
# It does not wait for the slowest roots, once they hold only this share of the whole density.
SLOW_SHARE = 1e-3


class Root(NamedTuple):
    """By path. Where a line has no root, the place is where the search stopped."""

    place: Array
    exists: Array
    leap: Array  # By how much the trigger rises across the last interval, if that is closed.
    width: Array  # That of the last interval.


class _Point(NamedTuple):
    place: Array
    trigger: Array  # NaN until it has been tried.


class _Search(NamedTuple):
    lower: _Point
    upper: _Point
    next_place: Array


def resolution(like: Array) -> float:
    """The distance along a line within which two roots are the same but for rounding."""
    return 2 * float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def find_root(trigger: Callable[[Array], Array], low: Array, high: Array) -> Root:
    """Narrow an interval around each root, and interpolate in the last."""

    def is_open(search: _Search) -> Array:
        lower, upper = search.lower.place, search.upper.place
        densities = jnp.exp(-(jnp.clip(0, lower, upper) ** 2) / 2)
        return (
            jnp.sum(densities, where=upper - lower > resolution(low)) > SLOW_SHARE * densities.sum()
        )

    def narrowed(search: _Search) -> _Search:
        new = _Point(search.next_place, trigger(search.next_place).astype(low.dtype))
        is_above = new.trigger > 0
        kept, dropped = _either(is_above, search[:2], search[1::-1])
        lower, upper = _either(is_above, (kept, new), (new, kept))
        outwards = jnp.where(
            is_above,
            jnp.minimum(2 * new.place, -FIRST_STEP),
            jnp.maximum(2 * new.place, FIRST_STEP),
        )
        place = jnp.where(jnp.isnan(kept.trigger), outwards, _between(new, kept, dropped))
        return _Search(lower, upper, jnp.clip(place, lower.place, upper.place))

    unknown = jnp.full_like(low, jnp.nan)
    start = _Search(_Point(low, unknown), _Point(high, unknown), jnp.clip(0, low, high))
    lower, upper, _ = lax.while_loop(is_open, narrowed, start)
    leap = upper.trigger - lower.trigger
    share = jnp.where(jnp.isfinite(leap), -lower.trigger / leap, 0.5)
    width = upper.place - lower.place
    place, is_closed = lower.place + share * width, width <= resolution(low)
    return Root(place, ~jnp.isnan(leap), jnp.where(is_closed, leap, 0), width)


def _between(new: _Point, kept: _Point, dropped: _Point) -> Array:
    """The next place to try between the two ends, by Chandrupatla's rule (1997).

    It fits a parabola where the last three points look smooth, and halves the interval at kinks
    and plateaus. It keeps a little away from both ends, so that the interval closes.
    """
    (a, at_a), (b, at_b), (c, at_c) = new, kept, dropped
    along, up, secant = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b), at_a / (at_a - at_b)
    parabola = ((c - a) / (b - a) * at_a * at_b / (at_c - at_a) + secant * at_c) / (at_c - at_b)
    is_smooth = (up**2 < along) & ((1 - up) ** 2 < 1 - along)
    share = jnp.where(jnp.isnan(at_c), secant, jnp.where(is_smooth, parabola, 0.5))
    margin = jnp.minimum(0.45 * resolution(a) / jnp.abs(b - a), 0.5)
    return a + (b - a) * jnp.clip(jnp.where(jnp.isfinite(share), share, 0.5), margin, 1 - margin)


def _either(flag: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), one, other)
