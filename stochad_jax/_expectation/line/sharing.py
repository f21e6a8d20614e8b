"""Choosing between a line for each site and one line for all.

Own lines give an exact result where each jump is a fixed amount. Where the jumps depend on each
other's outcomes, much of their noise cancels along a shared line. The choice rests on paths of its
own. On the user's paths it would favour their own outliers, and so add a bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.measuring import Task
from stochad_jax._expectation.line.paths import Path
from stochad_jax._expectation.line.pilot import (
    FEWEST_PATHS,
    LEAST_COSINE,
    Pilot,
    are_usable,
    best_direction,
)
from stochad_jax._expectation.line.sites import Sites
from stochad_jax._expectation.staircase.chance import uniforms

# The sites share a line if the variance of their terms is above this share of the squared means.
RANDOM_SHARE = 0.5
# The most slant of a shared line, for a few sites and for many. Many gain more by sharing, because
# on its own line each gets only some of the paths.
SLANT_OF_FEW, SLANT_OF_MANY = 1.5, 10.0


class Sharing(NamedTuple):
    """What a trial of the sites has shown. A *term* is a jump times the density at its root."""

    needs: Array  # By candidate, the root mean square of its terms.
    randomness: Array  # The variance of the terms, over their squared means.
    direction: Array  # The one that suits all sites best.
    directions: Array  # By candidate, that or its opposite, along which the trigger rises.
    is_shared: Array


def sharing(
    sites: Sites, pilot: Pilot, is_served: Array, candidate: Array, terms: Array, most_slant: float
) -> Sharing:
    """Judge some trial paths, each with a candidate and a term.

    The slant of a shared line may multiply the mean square of the weights by up to `most_slant`.
    """
    scaled = jnp.nan_to_num(terms / jnp.abs(terms).max())
    columns = jnp.stack([jnp.ones_like(terms), scaled, scaled**2], axis=1)
    paths, sums, squares = jax.ops.segment_sum(columns, candidate, len(is_served)).T
    shows_scatter, paths = jnp.all(~is_served | (paths > 1)), jnp.maximum(paths, 1)
    needs = jnp.sqrt(squares / paths)
    randomness = jnp.where(shows_scatter, jnp.sum(needs**2) / jnp.sum((sums / paths) ** 2) - 1, 1)

    def signs(direction: Array) -> Array:
        return jnp.where(jnp.dot(pilot.directions, direction, precision="highest") < 0, -1, 1)

    aligned = signs(pilot.directions[jnp.argmax(needs)])[:, None] * pilot.directions
    direction = best_direction(aligned[None], needs[None])[0]
    directions = signs(direction)[:, None] * direction[None]
    cosines = jnp.sum(directions * pilot.directions, axis=1)
    slant = jnp.sum(needs**2 * _slant(cosines, pilot.distances), where=needs > 0)
    is_shared = (randomness > RANDOM_SHARE) & (slant < most_slant * jnp.sum(needs**2))
    is_shared &= jnp.all(~is_served | are_usable(pilot, sites, directions))
    return Sharing(needs, randomness, direction, directions, is_shared & sites.may_share)


def rough_terms(task: Task, pilot: Pilot, is_served: Array, luck: Array) -> tuple[Array, Array]:
    """A few trial paths, by their candidates and their terms, at the usual place of each root."""
    candidate = np.arange(len(is_served)).repeat(FEWEST_PATHS)
    rows = np.arange(len(candidate)) % len(task.paths.normals)
    normals, others = jax.tree.map(lambda x: x[rows], task.paths)
    trial = task._replace(paths=Path(fresh_normals(normals, luck), others))
    lines = trial.lines(pilot.directions[candidate])
    is_own = np.arange(len(task.sites.group))[:, None] == task.sites.candidates[candidate][None]
    sides, place = (
        np.stack([is_own.astype(np.int8) * x for x in (1, -1)]),
        pilot.distances[candidate],
    )
    above, below = lax.map(lambda side: lines.worths(place, side), sides)
    terms = jnp.nan_to_num((above - below) * jnp.exp(-(place**2) / 2), posinf=0, neginf=0)
    return jnp.asarray(candidate), jnp.where(is_served[candidate], terms, 0).astype(place.dtype)


def fresh_normals(like: Array, luck: Array) -> Array:
    """Standard normals that owe nothing to the user's."""
    return 2**0.5 * lax.erf_inv(2 * uniforms(like.ravel(), luck).reshape(like.shape) - 1)


def _slant(cosines: Array, distances: Array) -> Array:
    """The mean square of a flat boundary's weights on a slanted line, over that on its own."""
    across = 1 - cosines**2
    exponent = jnp.minimum(distances**2 * across / (1 + across), 50)
    return jnp.exp(exponent) / jnp.maximum(cosines * jnp.sqrt(1 + across), LEAST_COSINE)
