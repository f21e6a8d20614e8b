"""Choosing a direction for each site of a straight payoff.

Any direction is free of bias, as long as each member moves along it. A good one crosses steeply
those members that make up most of the boundary. For a single member that is its normal.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.laws import places_on
from stochad_jax._expectation.line.pilot import Pilot, unit
from stochad_jax._expectation.line.straight.ends import Fixed

# The first round ignores the levels, and so finds all the members of a site. Each later one takes
# the trial paths to the boundary, along the direction so far.
ROUNDS = 4
# No member pulls harder than one whose normal has this cosine with the direction.
LEAST_COSINE = 0.1
# The trial paths cannot meet every member of a long barrier, nor a remote one. So this share of
# each pull goes by the members' own distances from their levels.
UNSEEN_SHARE = 0.2
# A member is the nearest if its distance is within this of the least.
ROUNDING = 1e-3


def aim(fixed: Fixed, trial: Array, changes: Array) -> Pilot:
    """The pilot. The `trial` normals owe nothing to the user's, and give the margins `changes`."""
    payoff, (*handed, origins) = fixed.payoff, fixed.linear.origins

    def slopes(direction: Array) -> Array:
        return fixed.linear.changes(direction)[-1]

    pull_back = jax.vjp(slopes, trial[0])[1]
    least = functools.partial(payoff.least, fixed.shared, handed)
    normals = jax.vmap(lambda weights: pull_back(weights.astype(origins.dtype))[0])
    if payoff.has_barrier:
        barrier = functools.partial(_across, least, slopes, normals, origins, trial, changes)
        directions, places = lax.map(barrier, np.arange(len(payoff.rest.sites)))
    else:
        gaps, members = least(origins), least(jnp.arange(len(origins))).astype(jnp.int32)
        directions, lengths = unit(normals(jax.nn.one_hot(members, len(origins))))
        places = -gaps / lengths
    places, count = jnp.nan_to_num(places).astype(trial.dtype), len(directions)
    is_seen = jnp.any(directions != 0, axis=1, keepdims=True).astype(trial.dtype)
    return Pilot(
        directions, places, directions[:, None], is_seen, jnp.zeros(count, bool), jnp.ones(count)
    )


def _across(
    least: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    normals: Callable[[Array], Array],
    origins: Array,
    trial: Array,
    changes: Array,
    site: Array,
) -> tuple[Array, Array]:
    """A direction across one barrier, and where on its lines the boundary tends to lie."""
    spread = jnp.sqrt(jnp.mean(changes**2, axis=1))
    moves = (spread > 0) & jnp.isfinite(origins)
    per_spread = jnp.where(moves, 1 / spread, 0)
    # Here a member that never moves counts as far away, whichever its outcome is.
    distances = jnp.where(moves, origins * per_spread, jnp.inf)

    def one_round(state: tuple[Array, Array], is_later: Array) -> tuple[tuple, Array]:
        direction, is_member = state
        cosines = slopes(direction) * per_spread
        steepness = jnp.where(is_later, jnp.maximum(jnp.abs(cosines), LEAST_COSINE), 1)
        gaps = changes * per_spread[:, None] - cosines[:, None] * places_on(trial, direction)[None]
        gaps = (gaps + jnp.where(is_later | ~moves, distances, 0)[:, None]) / steepness[:, None]
        nearest = jax.vmap(least, 1)(gaps)[:, site]
        beyond, weights = gaps - nearest[None], _densities(nearest, 1)
        # A value below the least shows that it belongs to another site, or is masked.
        votes = jnp.where(beyond < -ROUNDING, -len(trial), (beyond < ROUNDING) * weights[None])
        seen = votes.sum(axis=1)
        is_member &= seen >= 0
        expected = _densities(jnp.where(is_member, distances, jnp.inf), 0.5)
        scale = jnp.where(is_member, jnp.where(cosines < 0, -per_spread, per_spread), 0)
        pulls = unit(normals(jnp.stack([seen / steepness**2, expected]) * scale[None]))[0]
        direction += (1 - UNSEEN_SHARE) * pulls[0] + UNSEEN_SHARE * pulls[1]
        place = -jnp.sum(jnp.where(weights > 0, weights * nearest, 0)) / weights.sum()
        return (unit(direction)[0], is_member), place

    start = jnp.zeros_like(trial[0]), moves
    (direction, _), places = lax.scan(one_round, start, jnp.arange(ROUNDS) > 0)
    return direction, places[-1]


def _densities(distances: Array, power: float) -> Array:
    """A power of the normal density, scaled so that the largest is 1. It is 0 at infinity."""
    exponents = jnp.where(jnp.isfinite(distances), -power / 2 * distances**2, -jnp.inf)
    return jnp.nan_to_num(jnp.exp(exponents - exponents.max()))
