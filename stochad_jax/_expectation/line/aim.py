"""Aim: choosing the lines, from what the pilot has seen.

A member's *own line* runs along its normal. That is exact for a flat boundary, but serves only that
member. A *shared line* serves many members on each path, and much of their noise cancels along it.
A member that it would cross at too much of a slant keeps its own line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.payoff.stages import LinePayoff
from stochad_jax._expectation.line.pilot import Pilot, dot
from stochad_jax._lean import unit

# Jumps count as fixed amounts if the outcomes that meet are at most two, as the ends of a band are,
# or at most this share of all. Members of barriers then get own lines beyond this many sites.
LOOSE_SHARE, FEW_BARRIERS = 1 / 16, 32
# The *slant* of the shared line is the factor by which it raises the mean square of a member's
# weights. Own lines raise it too, since each gets only its member's share of the paths. So the
# slant may be the first number over that share, up to the second. Below the third it may be any.
OWN_COST, MOST_SLANT, NEGLIGIBLE = 3.0, 200.0, 1e-7
# There is no shared line unless it serves this share of the boundary.
LEAST_SERVED = 0.3
# A margin with less noise has a root that the parameters move further. It pulls the shared line
# towards its normal harder, by this factor at most.
MOST_PULL = 10.0
# On a path where noise with no law leaves a member less than this share of its usual slope along
# the shared line, that member is measured on its own line.
SLOPE_SHARE = 0.25
# Own lines get their share of the boundary to this power as their share of the paths. They and the
# shared line each get at least the second number, if they are needed at all.
OWN_POWER, LEAST_SHARE = 0.75, 1 / 32
# This share of the own lines is dealt evenly, because a remote member may have a large jump, or be
# the only one that some parameter moves.
EVEN_SHARE = 0.4
# The *cost* of a line is the mean of 1 / cos α over a boundary that it crosses at the angle α to
# the normal. Beyond this cost the turn is more precise. A normal that is parallel or opposed to
# the line counts with this cosine, so that a tiny part of such boundary suffices.
MOST_COST, LEAST_COSINE = 30.0, 1e-4


class Aim(NamedTuple):
    """In the first two fields, row 0 is for the shared line, and row m + 1 for that of member m."""

    directions: Array  # The margin of a member rises along its own line.
    chances: Array  # With which a path is given each line.
    senses: Array  # By served group, 1 if its triggers rise along the shared line, or else −1.
    is_accepted: Array  # By served group, whether the lines cross its boundaries well enough.
    # The rest are by member.
    is_shared: Array  # The shared line measures it, on the paths where it has its least slope.
    least_slopes: Array
    pulls: Array  # The shared line is about the gradient of the margins times these.


def has_fixed_jumps(payoff: LinePayoff) -> bool:
    """Whether a member has about the same jump on every path, so that its own line is best."""
    is_loose = payoff.interplay <= max(2, LOOSE_SHARE * payoff.sites)
    return is_loose and (not payoff.has_barrier or payoff.sites > FEW_BARRIERS)


def may_share(payoff: LinePayoff) -> bool:
    """Whether there is a shared line at all."""
    return not has_fixed_jumps(payoff) and int(payoff.members.is_free.sum()) > 1


def aim(payoff: LinePayoff, pilot: Pilot) -> Aim:
    members, needs, normals = payoff.members, pilot.needs, pilot.mean_normals
    in_group = jax.nn.one_hot(members.group, len(payoff.served), axis=0, dtype=needs.dtype)
    lengths = jnp.sum(pilot.weights * pilot.lengths, axis=0)
    totals, usual = dot("gm,km->kg", in_group, jnp.stack([needs, needs * lengths]))
    pulls = jnp.sqrt(needs) * jnp.minimum((usual / totals)[members.group] / lengths, MOST_PULL)
    pulls = jnp.where(needs > 0, pulls, 0)
    means = dot("gm,me->ge", in_group * pulls[None], normals)
    if not pilot.is_sure:  # A member whose normal was not seen borrows that of its group.
        borrowed = unit(unit(means)[0] + 1e-3)[0][members.group]
        normals = jnp.where(lengths[:, None] > 0, normals, borrowed)
    own = _clear_of_feedback(normals, members.has_feedback)

    line, senses, least_slopes = jnp.zeros_like(own[0]), jnp.ones_like(totals), 0 * needs
    is_shared, own_needs = jnp.zeros_like(pilot.is_used), needs
    if may_share(payoff):
        alike = dot("ge,e->g", unit(means)[0], unit(means[jnp.argmax(totals)])[0])
        senses = jnp.where(alike < -1e-3, -senses, senses)
        line = unit(dot("g,ge->e", senses, means))[0]
        cosines = senses[members.group] * dot("me,e->m", normals, line)
        is_shared = _are_steep_enough(cosines, pilot) & members.is_free
        is_shared &= jnp.sum(needs, where=is_shared) > LEAST_SERVED * needs.sum() - NEGLIGIBLE
        own_needs = jnp.where(is_shared, 0, needs)
    if may_share(payoff) and payoff.is_turned:
        slopes = senses[members.group][None] * pilot.lengths * dot("tme,e->tm", pilot.normals, line)
        least_slopes = SLOPE_SHARE * jnp.sum(pilot.weights * slopes, axis=0)

    is_own = pilot.is_used & (~is_shared | payoff.is_turned)
    even = is_own / jnp.maximum(is_own.sum(), 1).astype(needs.dtype)
    by_need = jnp.where(own_needs.sum() > 0, own_needs / own_needs.sum(), even)
    share = jnp.nan_to_num(own_needs.sum() / needs.sum()) ** OWN_POWER
    share = jnp.where(jnp.any(is_shared & pilot.is_used), _clipped(share), 1) * is_own.any()
    chances = jnp.append(1 - share, share * (EVEN_SHARE * even + (1 - EVEN_SHARE) * by_need))

    is_accepted = jnp.asarray([members.has_one_root[one.members].all() for one in payoff.served])
    if not members.has_one_root.all():
        used = jnp.where(is_shared[:, None], senses[members.group][:, None] * line[None], own)
        costs = dot("gm,m->g", in_group, needs * _costs(payoff, pilot, used))
        is_accepted |= costs < MOST_COST * totals
    pulls = jnp.where(is_shared & (pulls > 0), senses[members.group] * pulls / lengths, 0)
    directions = jnp.concatenate([line[None], own])
    return Aim(directions, chances, senses, is_accepted, is_shared, least_slopes, pulls)


def _clipped(share: Array) -> Array:
    return jnp.clip(share, LEAST_SHARE, 1 - LEAST_SHARE)


def _are_steep_enough(cosines: Array, pilot: Pilot) -> Array:
    """By member, whether a line with these cosines to the normals has little slant."""
    across = 1 - cosines**2
    exponent = jnp.minimum(pilot.distances**2 * across / (1 + across), 50)
    slants = jnp.exp(exponent) / (cosines * jnp.sqrt(1 + across))
    most = jnp.minimum(OWN_COST * pilot.needs.sum() / pilot.needs, MOST_SLANT)
    return (cosines > LEAST_COSINE) & ((slants < most) | (pilot.needs < NEGLIGIBLE))


def _costs(payoff: LinePayoff, pilot: Pilot, directions: Array) -> Array:
    """By member, the cost of its direction."""
    cosines = dot("tme,me->tm", pilot.normals, directions)
    if payoff.is_turned:  # Each path then has lines of its own.
        cosines = jnp.maximum(cosines, pilot.own_cosines)
    costs = jnp.sum(pilot.weights / jnp.maximum(cosines, LEAST_COSINE), axis=0)
    return jnp.where(payoff.members.has_one_root, 1, costs)


def _clear_of_feedback(directions: Array, has_feedback: np.ndarray) -> Array:
    """A member with feedback moves at right angles to the earlier ones, so that none flips."""
    if not has_feedback.any():
        return directions

    def cleared(k: Array, basis: Array) -> Array:
        rest, length = unit(directions[k] - dot("me,mf,f->e", basis, basis, directions[k]))
        return basis.at[k].set(jnp.where(length > 1 / MOST_COST, rest, 0))

    basis = lax.fori_loop(0, len(directions), cleared, jnp.zeros_like(directions))
    return jnp.where(has_feedback[:, None], basis, directions)
