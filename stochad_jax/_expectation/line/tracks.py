"""*Tracks*: the state of each path if it went straight on along its line, and the roots on those.

On a track each margin is affine, so a trigger is positive on one interval. Its lower *end* is the
last root of the members that rise, and its upper end the first of those that fall. All arrays have
the paths on their last axis.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.line.pilot import FARTHEST
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.subsets import split

# A root is cut off here, so that an end beyond `FARTHEST` is out of reach.
BEYOND = FARTHEST + 1
# As whole numbers, positive floats keep their order. These lie clear of the denormal ones and NaN.
_FIRST, _COUNT = 2**23, 2**31 - 2**25

SLOPES = Run("record", is_forward=True, is_true_slope=True)


class Track(NamedTuple):
    place: Array  # Where the path was simulated.
    state: list[Any]  # As in `Payoff.state`.
    slopes: list[Any]  # None for the values that are the same all along the line.

    def handed_at(self, place: Array) -> list[Any]:
        """For one path, what the decisions get at another place."""
        pairs = zip(self.state[:-1], self.slopes[:-1], strict=True)
        step = place - self.place
        return [x if slope is None else x + step.astype(x.dtype) * slope for x, slope in pairs]

    def of_member(self, member: Array) -> tuple[Array, Array]:
        """The margin and the slope of one member on each path."""
        margin, slope = (picked(x[-1], member).astype(self.place.dtype) for x in self[1:])
        return margin, slope

    def without_margins(self) -> "Track":
        return Track(self.place, [*self.state[:-1], None], [*self.slopes[:-1], None])


class End(NamedTuple):
    """One end of the interval of each site, by (site, path)."""

    place: Array
    member: Array  # −1 if a mask or a fixed comparison has set it.


def picked(by_row: Array, row: Array) -> Array:
    """One row for each path, or along the first axis of `row` several."""
    rows = jnp.maximum(row, 0).reshape(-1, row.shape[-1])
    if len(by_row) == 1:
        return jnp.broadcast_to(by_row[0], row.shape)
    return jnp.take_along_axis(by_row, rows, 0, mode="promise_in_bounds").reshape(row.shape)


def resolution(like: Array) -> float:
    """The distance along a line within which two roots are the same but for rounding."""
    return 2 * float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def with_slopes(
    payoff: Payoff, shared: Shared, run: Run, z: Array, direction: Array, others: list[Any]
) -> tuple[list[Any], list[Any]]:
    """For one path, its state and the slopes of that along a direction."""

    def moving(z: Array) -> tuple[list[Any], list[Any]]:
        state = payoff.state(shared, run, z, others)
        return split(state, payoff.moves)[0], state

    _, slopes, state = jax.jvp(moving, (z,), (direction,), has_aux=True)
    return state, slopes


def nearest(payoff: Payoff, shared: Shared, track: Track, sense: Any, is_allowed: Any = True) -> End:
    """The lower ends, or where the `sense` of a member is −1 the upper ones.

    Only the allowed members count. Both `sense` and `is_allowed` broadcast to (member, path).
    """
    place, margins, slopes = track.place, track.state[-1], track.slopes[-1]
    margins = jnp.where(jnp.isnan(margins), np.where(payoff.members.holds, -np.inf, np.inf).astype(margins.dtype)[:, None], margins)
    rates = jnp.asarray(sense, slopes.dtype) * slopes
    # A member that falls has its root at the other end, and one that stays has none.
    without_root = jnp.where((rates < 0) | (margins > 0), BEYOND, -BEYOND)
    reaches = margins / rates - jnp.asarray(sense, slopes.dtype) * place.astype(slopes.dtype)[None]
    reaches = jnp.where(rates > 0, jnp.clip(reaches, -BEYOND, BEYOND), without_root)
    reaches = jnp.where(is_allowed, reaches, BEYOND)

    def one_path(reaches: Array) -> tuple[Array, Array]:
        ends = [_least(one, shared, reaches) for one in payoff.served]
        return jnp.concatenate([end[0] for end in ends]), jnp.concatenate([end[1] for end in ends])

    least, member = on_paths(one_path, reaches)
    if np.ndim(sense):
        sense = jnp.broadcast_to(sense, (len(margins), jnp.shape(sense)[1]))
        sense = sense[np.concatenate([np.full(x.sites.stop - x.sites.start, x.members.start) for x in payoff.served])]
    return End((-sense * least).astype(place.dtype), member)


def _least(served: Any, shared: Shared, reaches: Array) -> tuple[Array, Array]:
    """By site, the least reach and its member.

    The member's number is packed into its reach, so that one minimum finds both. That takes a third
    of the time of a search for the minimum's position.
    """
    first, count = served.members.start, served.trigger.members
    if served.trigger.is_single:
        return reaches[served.members], np.arange(first, first + count, dtype=np.int32)
    least = served.least(packed(reaches), shared.held)
    member = member_of(least, len(reaches))
    reach = reaches.at[member].get(mode="promise_in_bounds", wrap_negative_indices=False)
    is_set = jnp.isinf(least)
    return jnp.where(is_set, jnp.sign(least) * BEYOND, reach), jnp.where(is_set, -1, member)


def packed(reaches: Array) -> Array:
    """Floats in about the order of a vector of reaches."""
    room = _room(len(reaches))
    steps = (jnp.clip(reaches, -BEYOND, BEYOND) + BEYOND) * (_COUNT // room / (2 * BEYOND))
    bits = steps.astype(jnp.int32) * room + lax.iota(jnp.int32, len(reaches)) + _FIRST
    return lax.bitcast_convert_type(bits, jnp.float32)


def member_of(least: Array, members: int) -> Array:
    """The position in its vector of a `packed` reach."""
    bits = lax.bitcast_convert_type(least, jnp.int32)
    return jnp.minimum(bits & np.int32(_room(members) - 1), members - 1)


def _room(members: int) -> int:
    return 1 << (members - 1).bit_length()


def both_ends(payoff: Payoff, shared: Shared, track: Track) -> End:
    """The lower and the upper ends, along a new first axis."""
    return lax.map(functools.partial(nearest, payoff, shared, track), np.int8([1, -1]))


def outcomes_at(ends: Sequence[Array] | Array, place: Array) -> Array:
    """Whether each trigger is positive, from its lower and upper end along the first axis."""
    return (ends[0] < place) & (place < ends[1])
