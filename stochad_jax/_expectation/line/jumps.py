"""The jump of the worth at a root, and what the other sites are doing there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.doubts import Doubts
from stochad_jax._expectation.line.pilot import FARTHEST, dot
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import Ends, Roots, Track, owners, picked, resolution
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.staging import on_paths, repeatedly

# Where the payoff may be singular on the boundary, each side's limit is extrapolated from these
# distances, in resolutions. The weights cancel a term in the distance, and one in its square root.
DISTANCES, EXTRAPOLATION = np.array([1.0, 4.0, 9.0]), np.array([3.0, -3.0, 1.0])
# It is not singular there if that jump is within this share of the one on the boundary itself.
SAME_JUMP = 1e-2
# Another site is *near* a root, or *on* it, if it flips within these many deviations.
NEAR, ON = 0.05, 1e-3


class Crossings(NamedTuple):
    """Where each path's line crosses the boundary of one member, by (move, path)."""

    member: Array
    place: Array
    weight: Array  # The factor on the derivative of that member's margin.


def crossings(
    sample: Sample, track: Track, ends: Ends, roots: Roots, sites: Any, coin: Array
) -> tuple[Crossings, Array, Doubts]:
    """Those at some roots, their densities, and the flags of what may be wrong with each.

    A root counts if its member is an end of its site's interval. `sites` is by (move, path), or
    holds each site's number once. With None, all the sites that the member ends flip together.
    """
    payoff, (place, member, slope) = sample.payoff, roots
    exists = (member >= 0) & (jnp.abs(place) < FARTHEST)
    place, keys, own_keys = jnp.where(exists, place, 0), None, sites
    if sites is None:
        keys, own_keys = owners(payoff, ends, sample.senses), member
    elif payoff.has_barrier and not payoff.is_flat:
        by_site = owners(payoff, ends, sample.senses)
        exists &= (picked(by_site, sites) if sites.ndim > 1 else by_site) == member
    given = track.without_margins(), ends._replace(members=None), keys, coin

    def one_move(move: tuple[Array, Array, Array]) -> tuple[Array, Doubts]:
        own_key, place, slope = move
        fixed = (*given, own_key if own_key.ndim else None, place, jnp.sign(slope))
        return _jumps(sample, fixed, own_key)

    moves = jnp.asarray(own_keys), place, slope
    if len(place) > 1:
        size, doubts = lax.map(one_move, moves)
    else:
        size, doubts = jax.tree.map(
            lambda x: x[None], one_move(jax.tree.map(lambda x: x[0], moves))
        )
    density = jnp.where(exists, jnp.exp(-(place**2) / 2) / math.sqrt(2 * math.pi), 0)
    weight = density * size / jnp.abs(slope)
    is_undefined = ~jnp.isfinite(weight)
    weight = jnp.where(exists & ~is_undefined, weight, 0)
    return Crossings(member, place, weight), density, doubts._replace(undefined=is_undefined)


def _jumps(sample: Sample, fixed: tuple, common_key: Array) -> tuple[Array, Doubts]:
    """By path, the worth where the own sites' triggers are positive less that where they are not."""
    numbers = np.arange(sample.payoff.sites, dtype=np.int32)

    def order(keys: Any, own_key: Any) -> Array:
        return (numbers if keys is None else keys) - (common_key if own_key is None else own_key)

    def worth(own: tuple, distance: Array, is_positive: Array) -> Array:
        track, ends, keys, coin, own_key, place, sense = own
        # Sites that share a root flip one after another, so that their jumps add up to the joint
        # one. The coin says whether that is in the order of their keys, or the reverse.
        later, step = order(keys, own_key), resolution(place)
        outcomes = ends.outcomes_at(place + jnp.where((later > 0) == coin, step, -step))
        at = place + sense * jnp.where(is_positive, distance, -distance) if is_singular else place
        return sample.worth(
            track.handed_at(at), jnp.where(later == 0, is_positive, outcomes), later == 0
        )

    is_singular, like = sample.payoff.may_be_singular, fixed[-1]
    distances = np.append(0, DISTANCES if is_singular else []).astype(like.dtype) * resolution(like)
    replays = distances.repeat(2), np.tile([True, False], len(distances))
    above, below = repeatedly(worth, fixed, replays).reshape(len(distances), 2, -1).swapaxes(0, 1)
    sizes, is_regular = above - below, jnp.ones_like(like, bool)
    size = sizes[0]
    if is_singular:
        size = dot("d,dp->p", EXTRAPOLATION.astype(like.dtype), sizes[1:])
        is_regular = jnp.abs(size - sizes[0]) <= SAME_JUMP * (
            jnp.abs(size) + SAME_JUMP * jnp.abs(above[0])
        )

    def neighbours(own: tuple, is_regular: Array) -> Doubts:
        track, ends, keys, _, own_key, place, _ = own
        return _neighbours(sample, track, ends, place, order(keys, own_key) == 0, is_regular)

    return size, on_paths(neighbours, fixed, is_regular)


def _neighbours(
    sample: Sample, track: Track, ends: Ends, place: Array, is_own: Array, is_regular: Array
) -> Doubts:
    """For one path, whether other sites flip so close by that their jumps cannot be told apart."""
    payoff, never = sample.payoff, jnp.array(False)

    def flips_within(distance: float) -> Array:
        return ~is_own & (ends.outcomes_at(place - distance) != ends.outcomes_at(place + distance))

    has_tie: Any = (
        flips_within(DISTANCES[-1].item() * resolution(place)).any()
        if payoff.may_be_singular
        else never
    )
    near = on = never
    if not payoff.members.is_proved.all() and len(payoff.served) > 1:
        is_refused = ~sample.aim.is_accepted[sample.site_groups]
        near, on = (jnp.any(is_refused & flips_within(x)) for x in (NEAR, ON))

    def triggers(offset: Array) -> list[Array]:
        at = place + offset
        return payoff.decide(
            sample.shared, Run("watch"), track.handed_at(at), ends.outcomes_at(at), None
        )[1]

    offsets = np.array([-ON, ON, -NEAR, NEAR], place.dtype)
    served = {one.number: one.sites for one in payoff.served}
    for number, found in zip(
        payoff.watched, jax.vmap(triggers)(offsets) if payoff.watched else (), strict=True
    ):
        x = found.reshape(4, -1)
        is_other = ~is_own[served[number]] if number in served else True
        close, wide = ((x[k] > 0) != (x[k + 1] > 0) for k in (0, 2))
        # A trigger that leaps or has a pole here flips because this site does.
        is_on = close & (2 * jnp.abs(x[1] - x[0]) < jnp.abs(x[3] - x[2]))
        if payoff.is_bystander[number]:
            has_tie |= close.any()
        else:
            near, on = (
                near | jnp.any(is_other & (is_on | (wide & ~close))),
                on | jnp.any(is_other & is_on),
            )
    return Doubts(never, never, never, has_tie & ~is_regular, near, on)
