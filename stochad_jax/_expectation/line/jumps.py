"""The jump of the worth at a root, and what the other sites are doing there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.doubts import Doubts
from stochad_jax._expectation.line.pilot import FARTHEST
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import End, Track, outcomes_at, picked, resolution
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.staging import on_paths

# Where the payoff may be singular on the boundary, each side's limit is extrapolated from these
# distances, in resolutions. The weights cancel a term in the distance, and one in its square root.
DISTANCES, EXTRAPOLATION = np.array([1.0, 4.0, 9.0]), np.array([3.0, -3.0, 1.0])
# It is not singular there if that jump is within this share of the one on the boundary itself.
SAME_JUMP = 1e-2
# Another site is *near* a root, or *on* it, if it flips within these many deviations.
NEAR, ON = 0.05, 1e-3


class Crossing(NamedTuple):
    """Where each path's line crosses the boundary of one member."""

    member: Array
    place: Array
    weight: Array  # The factor on the derivative of that member's margin.


def crossing(
    sample: Sample, track: Track, ends: End, member: Array, site: Array | None, sense: Array, coin: Array
) -> tuple[Crossing, Array, Doubts]:
    """The crossing of a member, the density there, and the flags of what may be wrong with it.

    It counts where that member is the end of some sites, and on the shared line of this `site`.
    """
    margin, slope = track.of_member(member)
    place = track.place - margin / slope
    exists = (member >= 0) & (sense * slope > 0) & (jnp.abs(place) < FARTHEST)
    place = jnp.where(exists, place, sample.paths.own_places)

    def one_path(track: Track, ends: End, member: Array, place: Array, sense: Array, coin: Array) -> tuple:
        owners = jnp.where(sense > 0, ends.member[0], ends.member[1])
        is_own = (owners == member) & (ends.place[0] < ends.place[1])
        # Sites that share a root flip one after another, so that their jumps add up to the joint
        # one. The coin says whether that is in the order of their members, or the reverse.
        step = resolution(place)
        outcomes = outcomes_at(ends.place, place + jnp.where((owners < member) == coin, step, -step))
        sides = jnp.stack([outcomes | is_own, outcomes & ~is_own])

        def jump(offset: Array) -> Array:
            handed = jax.vmap(track.handed_at)(place + jnp.stack([offset, -offset]))
            above, below = jax.vmap(sample.worth, (0, 0, None))(handed, sides, is_own)
            return above - below

        above, below = jax.vmap(sample.worth, (None, 0, None))(track.handed_at(place), sides, is_own)
        size, is_regular = above - below, jnp.array(True)
        if sample.payoff.may_be_singular:
            limit = jax.vmap(jump)(sense * step * DISTANCES.astype(place.dtype)) @ EXTRAPOLATION.astype(place.dtype)
            is_regular = jnp.abs(limit - size) <= SAME_JUMP * (jnp.abs(size) + SAME_JUMP * jnp.abs(above))
            size = limit
        return size, is_own, _neighbours(sample, track, ends, place, is_own, is_regular)

    size, is_own, doubts = on_paths(one_path, track.without_margins(), ends, member, place, sense, coin)
    count = on_paths(lambda x: jnp.sum(x.astype(jnp.int32)), is_own)
    if site is not None:  # Each of the sites that flip together stands for its part of their jump.
        exists &= sample.is_on_own_line | picked(is_own, site)
        size /= jnp.where(sample.is_on_own_line, 1, count).astype(size.dtype)
    density = jnp.where(exists & (count > 0), jnp.exp(-(place**2) / 2) / math.sqrt(2 * math.pi), 0)
    weight = density * size / jnp.abs(slope)
    is_undefined = ~jnp.isfinite(weight)
    weight = jnp.where((density > 0) & ~is_undefined, weight, 0)
    return Crossing(member, place, weight), density, doubts._replace(undefined=is_undefined)


def _neighbours(
    sample: Sample, track: Track, ends: End, place: Array, is_own: Array, is_regular: Array
) -> Doubts:
    """For one path, whether other sites flip so close by that their jumps cannot be told apart."""
    payoff, never = sample.payoff, jnp.array(False)

    def flips_within(distance: float) -> Array:
        return ~is_own & (outcomes_at(ends.place, place - distance) != outcomes_at(ends.place, place + distance))

    has_tie: Any = flips_within(DISTANCES[-1].item() * resolution(place)).any() if payoff.may_be_singular else never
    near = on = never
    if not payoff.members.is_proved.all() and len(payoff.served) > 1:
        is_refused = ~sample.is_accepted[sample.site_groups]
        near, on = (jnp.any(is_refused & flips_within(x)) for x in (NEAR, ON))

    def triggers(offset: Array) -> list[Array]:
        at = place + offset
        return payoff.decide(sample.shared, Run("watch"), track.handed_at(at), outcomes_at(ends.place, at), None)[1]

    offsets = np.array([-ON, ON, -NEAR, NEAR], place.dtype)
    served = {one.number: one.sites for one in payoff.served}
    for number, found in zip(payoff.watched, jax.vmap(triggers)(offsets) if payoff.watched else (), strict=True):
        x = found.reshape(4, -1)
        is_other = ~is_own[served[number]] if number in served else True
        close, wide = ((x[k] > 0) != (x[k + 1] > 0) for k in (0, 2))
        # A trigger that leaps or has a pole here flips because this site does.
        is_on = close & (2 * jnp.abs(x[1] - x[0]) < jnp.abs(x[3] - x[2]))
        if payoff.is_bystander[number]:
            has_tie |= close.any()
        else:
            near, on = near | jnp.any(is_other & (is_on | (wide & ~close))), on | jnp.any(is_other & is_on)
    return Doubts(never, never, never, has_tie & ~is_regular, near, on)
