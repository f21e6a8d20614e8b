"""Aim: choosing the lines, from what the pilot has seen.

A member's *own line* runs along its normal. That is exact for a flat boundary, but serves only that
member. A *shared line* serves many members on each path, and much of their noise cancels along it.
A member that it would cross at too much of a slant keeps its own line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.line.pilot import Pilot, dot, unit

# Jumps count as fixed amounts if the outcomes that meet are at most two, as the ends of a band are,
# or at most this share of all. Members of barriers then get own lines beyond this many sites.
LOOSE_SHARE, FEW_BARRIERS = 1 / 16, 32
# The *slant* of the shared line is the factor by which it raises the mean square of a member's
# weights. Own lines raise it too, since each gets only its member's share of the paths. So the slant
# may be the first number over that share, up to the second, or any if the share is below the third.
OWN_COST, MOST_SLANT, NEGLIGIBLE = 3.0, 200.0, 1e-7
# There is no shared line unless it serves this share of the boundary.
LEAST_SHARED = 0.3
# A margin with less noise has a root that the parameters move further. It pulls the shared line
# towards its normal harder, by this factor at most.
MOST_PULL = 10.0
# On a path where noise with no law leaves a member less than this share of its usual slope along
# the shared line, that member is measured on its own line.
SLOPE_SHARE = 0.25
# Own lines and the shared one each get at least this share of the paths, if they are needed at all.
LEAST_SHARE = 1 / 32
# This share of the own lines is dealt evenly, because a remote member may have a large jump, or be
# the only one that some parameter moves.
EVEN_SHARE = 0.4
# The *cost* of a line is the mean of 1 / cos α over a boundary that it crosses at the angle α to the
# normal. Beyond this cost the windows are more precise. A normal that is parallel or opposed to the
# line counts with this cosine, so that a tiny part of such boundary suffices.
MOST_COST, LEAST_COSINE = 30.0, 1e-4


class Aim(NamedTuple):
    """The lines. Row 0 of the first three fields is the shared one, and row m + 1 that of member m."""

    directions: Array  # The margin of a member rises along its own line.
    starts: Array  # Where on each line to begin the search for a root.
    chances: Array  # That of giving a path each line.
    senses: (
        Array  # By served group, 1 if its triggers rise along the shared line, and otherwise −1.
    )
    is_shared: Array  # By member, whether the shared line measures it.
    pulls: Array  # By member. The shared line is about the gradient of the margins times these.
    least_slopes: Array  # By member, the slope that it must have there.
    is_accepted: Array  # By served group, whether the lines cross its boundaries well enough.


def has_fixed_jumps(payoff: Payoff) -> bool:
    """Whether a member has about the same jump on every path, so that its own line is best."""
    is_loose = payoff.interplay <= max(2, LOOSE_SHARE * payoff.sites)
    return is_loose and (not payoff.has_barrier or payoff.sites > FEW_BARRIERS)


def may_share(payoff: Payoff) -> bool:
    """Whether there is a shared line at all."""
    is_free = (payoff.members.own_leaf < 0) & ~payoff.members.has_feedback
    return not has_fixed_jumps(payoff) and np.count_nonzero(is_free) > 1


def aim(payoff: Payoff, shared: Shared, pilot: Pilot) -> Aim:
    members, dtype = payoff.members, pilot.normals.dtype
    in_group = jax.nn.one_hot(members.group, len(payoff.served), axis=0, dtype=dtype)
    is_used = _are_used(payoff, shared) & pilot.may_cross
    needs = jnp.where(
        is_used, pilot.densities / jnp.max(pilot.densities, where=is_used, initial=1e-37), 0
    )

    normals = pilot.mean_normals
    lengths = jnp.sum(pilot.weights * pilot.lengths, axis=0)
    usual = dot("gm,m->g", in_group, needs * lengths) / dot("gm,m->g", in_group, needs)
    pulls = jnp.sqrt(needs) * jnp.minimum(usual[members.group] / lengths, MOST_PULL)
    pulls = jnp.where(needs > 0, pulls, 0)
    means = dot("gm,me->ge", in_group * pulls[None], normals)
    if not payoff.is_flat or payoff.reads_other_noise:
        stand_ins = unit(unit(means)[0] + 1e-3)[0][members.group]
        normals = jnp.where(pilot.is_seen[:, None], normals, stand_ins)
    own = _clear_of_feedback(normals, members.has_feedback)

    line, senses = jnp.zeros_like(own[0]), jnp.ones(len(means), dtype)
    is_shared, least_slopes, start = (
        jnp.zeros_like(is_used),
        jnp.zeros_like(needs),
        jnp.zeros((), dtype),
    )
    own_needs, is_own = needs, is_used
    if may_share(payoff):
        main = unit(means[jnp.argmax(dot("gm,m->g", in_group, needs))])[0]
        senses = jnp.where(dot("ge,e->g", unit(means)[0], main) < -1e-3, -senses, senses)
        line = unit(dot("g,ge->e", senses, means))[0]
        cosines = senses[members.group] * dot("me,e->m", normals, line)
        is_steep = (
            _slant(cosines, pilot.distances)
            < jnp.minimum(OWN_COST * needs.sum() / needs, MOST_SLANT)
        ) | (needs < NEGLIGIBLE)
        is_shared = (
            is_steep & (cosines > LEAST_COSINE) & (members.own_leaf < 0) & ~members.has_feedback
        )
        is_shared &= jnp.sum(needs, where=is_shared) > LEAST_SHARED * needs.sum() - NEGLIGIBLE
        own_needs, is_own = jnp.where(is_shared, 0, needs), is_used & ~is_shared
        if payoff.reads_other_noise:
            slopes = (
                senses[members.group][None] * pilot.lengths * dot("tme,e->tm", pilot.normals, line)
            )
            least_slopes = SLOPE_SHARE * jnp.sum(pilot.weights * slopes, axis=0)
            missed = jnp.sum(pilot.weights * (slopes < least_slopes[None]), axis=0)
            own_needs, is_own = jnp.maximum(own_needs, needs * missed), is_used

    even = is_own / jnp.maximum(is_own.sum(), 1).astype(dtype)
    by_need = jnp.where(own_needs.sum() > 0, own_needs / own_needs.sum(), even)
    share = jnp.clip(
        jnp.nan_to_num(own_needs.sum() / needs.sum()) ** 0.75, LEAST_SHARE, 1 - LEAST_SHARE
    )
    share = jnp.where(is_own.any(), jnp.where((is_shared & is_used).any(), share, 1), 0)
    chances = jnp.append(1 - share, share * (EVEN_SHARE * even + (1 - EVEN_SHARE) * by_need))

    is_accepted = jnp.ones(len(means), bool)
    if not members.is_proved.all():
        used = jnp.where(is_shared[:, None], senses[members.group][:, None] * line[None], own)
        is_accepted = _are_steep(payoff, pilot, used, is_shared, in_group * needs[None])
    return Aim(
        jnp.concatenate([line[None], own]),
        jnp.append(start, jnp.clip(-pilot.distances, -6, 6)),
        chances,
        senses,
        is_shared,
        jnp.where(is_shared & (pulls > 0), senses[members.group] * pulls / lengths, 0),
        least_slopes,
        is_accepted,
    )


def _are_used(payoff: Payoff, shared: Shared) -> Array:
    """By member, whether it belongs to any site, and no mask has taken it out."""
    ones = np.ones(len(payoff.members.group), np.float32)
    if not any(one.trigger.settings for one in payoff.served):
        return jnp.asarray(ones > 0)
    is_open = {
        value: jnp.abs(x) if jnp.issubdtype(value.aval.dtype, jnp.floating) else x
        for value, x in shared.held.items()
    }
    return jax.grad(lambda x: payoff.least(shared._replace(held=is_open), x).sum())(ones) > 0


def _are_steep(payoff: Payoff, pilot: Pilot, used: Array, is_shared: Array, needs: Array) -> Array:
    """By group, whether the directions that its members use cost little. `needs` is by both."""
    cosines = dot("tme,me->tm", pilot.normals, used)
    if (
        payoff.reads_other_noise and not payoff.members.has_feedback.any()
    ):  # Each path has its own lines.
        cosines = jnp.maximum(cosines, pilot.own_cosines)
    costs = jnp.sum(pilot.weights / jnp.maximum(cosines, LEAST_COSINE), axis=0)
    costs = jnp.where(payoff.members.is_proved, 1, costs)
    is_proved = np.array([payoff.members.is_proved[one.members].all() for one in payoff.served])
    return is_proved | (dot("gm,m->g", needs, costs) < MOST_COST * needs.sum(axis=1))


def _slant(cosines: Array, distances: Array) -> Array:
    """The mean square of a flat boundary's weights on a slanted line, over that on its own."""
    across = 1 - cosines**2
    exponent = jnp.minimum(distances**2 * across / (1 + across), 50)
    return jnp.exp(exponent) / jnp.maximum(cosines * jnp.sqrt(1 + across), LEAST_COSINE)


def _clear_of_feedback(directions: Array, has_feedback: np.ndarray) -> Array:
    """A member with feedback moves at right angles to the earlier ones, so that they do not flip."""
    if not has_feedback.any():
        return directions

    def cleared(k: Array, basis: Array) -> Array:
        rest, length = unit(
            directions[k] - dot("me,m->e", basis, dot("me,e->m", basis, directions[k]))
        )
        return basis.at[k].set(jnp.where(length > 1 / MOST_COST, rest, 0))

    basis = jax.lax.fori_loop(0, len(directions), cleared, jnp.zeros_like(directions))
    return jnp.where(has_feedback[:, None], basis, directions)
