"""The *pilot*: choosing each site's direction, on paths of its own so that the choice adds no bias.

Near a boundary, the gradient of the trigger in the noise is the boundary's *normal*. A line that
crosses at the angle α to it gets the weight 1 / cos α, and misses a boundary that is parallel to
it. So the *cost* of a direction is the mean of 1 / cos α over the boundary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.paths import Movable, Path
from stochad_jax._expectation.line.sites import FEW_SITES, Sites
from stochad_jax._expectation.staircase.chance import uniforms

# Each round tries a site on this share of the number of paths, within these limits. Many sites
# share what `FEW_SITES` would get.
PATHS_SHARE, FEWEST_PATHS, MOST_PATHS = 1 / 32, 256, 4096
# The first round has ordinary paths, and the second has them moved to where the boundary lies. The
# third has ordinary paths again, which only test the direction that the others have given.
ROUNDS = 3
# A path counts as near the boundary within this many deviations, or if it is among this share.
NEAR, NEAREST_SHARE = 0.4, 0.1
# A direction is refused beyond this cost, at which the windows are more precise. A normal that is
# parallel or opposed to it counts with this cosine, so that a tiny part of such boundary suffices.
MOST_COST, LEAST_COSINE = 30.0, 1e-4
# A direction is improved this many times. No normal pulls harder than one with this share of the
# mean cosine.
IMPROVEMENTS, STEEPEST_SHARE = 6, 0.25


class Pilot(NamedTuple):
    """What the pilot has seen. The first axis runs over the candidates, except in `sizes`."""

    directions: Array  # Along each, its site's trigger rises. 0 if that never moves.
    distances: Array  # Where on its own line the boundary tends to lie.
    normals: Array  # By (candidate, path, entry).
    weights: Array  # By (candidate, path). They add up to 1, or to 0 if no normal was seen.
    is_stuck: Array  # Its trigger varies, but no normal was seen.
    sizes: Array  # By site, the typical size of its trigger.


def are_usable(pilot: Pilot, sites: Sites, directions: Array) -> Array:
    """By candidate, whether these directions serve it. A node's sites are judged together."""
    cosines = _dot("spe,se->sp", pilot.normals, directions)
    costs = jnp.sum(pilot.weights / jnp.maximum(cosines, LEAST_COSINE), axis=1)
    groups = sites.group[sites.candidates]
    columns = jnp.stack([jnp.where(pilot.is_stuck, jnp.inf, costs), pilot.weights.sum(axis=1)], 1)
    sums, seen = jax.ops.segment_sum(columns, groups, groups.max() + 1)[groups].T
    return (sums <= MOST_COST * np.bincount(groups)[groups]) & ((seen > 0) | sites.is_proved)


def run_pilot(
    payoff: Movable, sites: Sites, shared: list[Array], paths: Path, luck: Array
) -> Pilot:
    """Try each candidate. The paths only lend their noise that has no law."""
    count, (total, size), dtype = len(sites.candidates), paths.normals.shape, paths.normals.dtype
    wanted = int(np.clip(PATHS_SHARE * total, FEWEST_PATHS, MOST_PATHS))
    is_sure = sites.is_proved.all()  # One normal then serves for the whole boundary.
    each = 1 if is_sure else int(np.clip(FEW_SITES * wanted // count, 1, wanted))
    can_move = (sites.own_leaf[:, None] < 0) | (
        sites.own_leaf[:, None] == jnp.asarray(payoff.layout.leaf_of_entry)[None]
    )
    others = jax.tree.map(lambda x: x[np.arange(each) % total], paths.others)

    def trigger(normals: Array, others: list, site: Array) -> tuple[Array, Array]:
        triggers = payoff.record(shared, payoff.handed(shared, Path(normals, others)))[1]
        return triggers[site].astype(dtype), triggers

    on_paths = jax.vmap(jax.value_and_grad(trigger, has_aux=True), (0, 0, None))

    def look(at: Array) -> tuple[Array, ...]:
        (own, every), slopes = jax.vmap(on_paths, (0, None, 0))(at, others, sites.candidates)
        normals, lengths = unit(jnp.where(can_move[:, None], slopes, 0))
        return own, normals, -own / lengths, every

    if is_sure:
        _, normals, gaps, _ = look(jnp.zeros((count, 1, size), dtype))
        weights, distances = jnp.any(normals != 0, axis=2).astype(dtype), jnp.nan_to_num(gaps[:, 0])
        own = jax.tree.map(lambda x: x[:FEWEST_PATHS], paths)
        every = jax.vmap(lambda path: payoff.record(shared, payoff.handed(shared, path))[1])(own)
        return Pilot(
            normals[:, 0], distances, normals, weights, jnp.zeros(count, bool), _sizes(every)
        )

    def one_round(centres: Array, k: Array) -> tuple[Array, tuple[Array, ...]]:
        # Logistic draws are cheap, and their heavy tails visit the rarer parts of a boundary.
        chances = uniforms(jnp.zeros(count * each * size, dtype), luck + k)
        at = 0.6 * jnp.log(chances / (1 - chances)).reshape(count, each, size)
        at += jnp.where(k == 1, centres, 0)[:, None]
        own, normals, gaps, every = look(at)
        weights = _nearness(gaps)
        direction = unit(_dot("sp,spe->se", weights, normals))[0]
        nearest = at + jnp.where(weights > 0, gaps, 0)[..., None] * normals
        distances = _dot("sp,spe,se->s", weights, nearest, direction)
        moves = jnp.any(own != own[:, :1], axis=1)
        sizes = _sizes(every.reshape(count * each, -1)[: 4 * FEWEST_PATHS])
        found = normals, weights, distances, moves, sizes
        return jnp.clip(distances, -8, 8)[:, None] * direction, found

    start, rounds = jnp.zeros((count, size), dtype), jnp.arange(ROUNDS, dtype=jnp.uint32)
    normals, weights, distances, moves, sizes = lax.scan(one_round, start, rounds)[1]
    normals = jnp.moveaxis(normals, 0, 1).reshape(count, -1, size)
    weights = jnp.moveaxis(weights, 0, 1).reshape(count, -1)
    directions = best_direction(normals, weights * (np.arange(ROUNDS * each) < 2 * each)[None])
    directions = _clear_of_feedback(directions, sites.has_feedback[sites.candidates])
    whole = weights.sum(axis=1, keepdims=True)
    weights = jnp.where(whole > 0, weights / whole, 0)
    is_stuck = moves.any(axis=0) & (whole[:, 0] == 0) & ~sites.is_proved
    return Pilot(directions, distances[1], normals, weights, is_stuck, sizes[0])


def best_direction(normals: Array, weights: Array) -> Array:
    """By row, the direction of about the least cost for some normals, by (row, normal, entry)."""

    def improved(_: Array, directions: Array) -> Array:
        cosines = _dot("spe,se->sp", normals, directions)
        mean = jnp.sum(weights * cosines, axis=1, keepdims=True) / weights.sum(
            axis=1, keepdims=True
        )
        pulls = weights / jnp.maximum(cosines, STEEPEST_SHARE * mean) ** 2
        return unit(3 * directions + unit(_dot("sp,spe->se", pulls, normals))[0])[0]

    return lax.fori_loop(0, IMPROVEMENTS, improved, unit(_dot("sp,spe->se", weights, normals))[0])


def or_evenly(direction: Array) -> Array:
    """A direction, or if it is 0 the one that counts all entries alike."""
    return jnp.where(jnp.any(direction != 0), direction, len(direction) ** -0.5)


def _clear_of_feedback(directions: Array, has_feedback: np.ndarray) -> Array:
    """A site with feedback moves at right angles to the earlier sites, so that they do not flip."""
    if not has_feedback.any():
        return directions
    basis: list[Array] = []
    for rest in directions:
        for one in basis:
            rest -= _dot("e,e->", rest, one) * one
        direction, length = unit(rest)
        basis.append(jnp.where(length > 1 / MOST_COST, direction, 0))
    return jnp.where(has_feedback[:, None], jnp.stack(basis), directions)


def _nearness(gaps: Array) -> Array:
    """Weights by (candidate, path), from the distances to the boundary along each normal."""
    gaps = jnp.where(jnp.isfinite(gaps), jnp.abs(gaps), jnp.inf)
    nearest = -lax.top_k(-gaps, 1 + int(NEAREST_SHARE * gaps.shape[1]))[0]
    width = jnp.max(nearest, axis=1, keepdims=True, initial=NEAR, where=jnp.isfinite(nearest))
    weights = jnp.exp(-((gaps / width) ** 2) / 2)
    return jnp.where(weights > 0, weights / weights.sum(axis=1, keepdims=True), 0)


def _sizes(triggers: Array) -> Array:
    """By site, the geometric mean of |X| over the paths on which it is finite and not 0."""
    logs = jnp.log(jnp.abs(triggers))
    return jnp.nan_to_num(jnp.exp(jnp.mean(logs, axis=0, where=jnp.isfinite(logs))), nan=1)


def unit(vectors: Array) -> tuple[Array, Array]:
    """Along the last axis, unit vectors and lengths. Both are 0 for what has no direction."""
    largest = jnp.max(jnp.abs(vectors), axis=-1, keepdims=True)
    is_known = jnp.isfinite(largest) & (largest > 0)
    scaled = jnp.where(is_known, vectors / largest, 0)
    length = jnp.linalg.norm(scaled, axis=-1, keepdims=True)
    return scaled / jnp.maximum(length, 0.5), jnp.where(is_known, length * largest, 0)[..., 0]


def _dot(formula: str, *arrays: Array) -> Array:
    return jnp.einsum(formula, *arrays, precision="highest")
