"""The *pilot*: a look at each member on trial paths, so that no choice of a line adds a bias.

Near a boundary, the gradient of a margin in the noise is the boundary's *normal*.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.payoff.stages import LinePayoff, Shared
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.staircase.chance import uniforms
from stochad_jax._lean import unit

# A line is followed up to this many deviations. The density there is 2·10⁻³².
FARTHEST = 12.0
# The members share this many trial paths for each real one, within these limits.
PATHS_SHARE, FEWEST_PATHS, MOST_PATHS = 1 / 16, 256, 4096
# A trial path is moved towards its boundary by at most the first number of deviations at a time, in
# at most this many rounds. It counts as near within the third, or if it is its member's nearest.
LONGEST_MOVE, MOST_ROUNDS, NEAR = 5.0, 10, 0.4
GOLDEN_RATIO = (5**0.5 - 1) / 2


class Pilot(NamedTuple):
    """What the pilot has seen."""

    is_sure: bool  # The margins are affine and alike on all paths, so that one trial tells all.
    # By (trial, member):
    normals: Array  # Unit vectors along a last axis, or 0.
    lengths: Array  # The lengths of the gradients.
    weights: Array  # For each member they add up to 1, or to 0 if no normal was seen.
    own_cosines: Array  # With the normal that the same path has where all its normals are 0.
    # By member:
    mean_normals: Array
    distances: Array  # From the origin to the boundary, and negative if the member fails there.
    needs: Array  # The normal density at that distance, over the largest.
    is_used: Array  # No mask has taken it out, and its boundary may lie within reach.
    still: Array  # A margin that was the same on all trial paths, or else NaN.


class _Look(NamedTuple):
    """By trial path."""

    z: Array
    margins: Array
    normals: Array
    lengths: Array


def normal_of(
    payoff: LinePayoff, shared: Shared, pulls: Any, z: Any, others: list[Any], member: Any
) -> tuple[Array, Array, Array]:
    """For one path, a member's margin, its normal, and the length of its gradient.

    With a `member` of −1, that is the gradient of all margins times their `pulls`.
    """
    state = functools.partial(payoff.state, shared, Run("differentiate", is_true_slope=True))
    margins, pull_back = jax.vjp(lambda z: state(z, others)[-1], z)
    weights = jnp.where(member < 0, pulls, np.arange(len(margins), dtype=np.int32) == member)
    (gradient,) = pull_back(weights.astype(margins.dtype))
    if (payoff.members.own_leaf >= 0).any():  # Its line then moves no other leaf.
        leaf = jnp.where(member < 0, -1, jnp.asarray(payoff.members.own_leaf)[member])
        gradient = jnp.where((leaf < 0) | (leaf == payoff.layout.leaf_of_entry), gradient, 0)
    return margins[member].astype(z.dtype), *unit(gradient)


def run_pilot(payoff: LinePayoff, shared: Shared, noise: list[Any], seed: Array) -> Pilot:
    """The real paths, by the leaves of their `noise`, only lend those that have no law."""
    count, size, dtype = len(payoff.members.group), payoff.layout.size, payoff.layout.dtype
    paths, is_sure = len(noise[0]), payoff.is_flat and not payoff.reads_other_noise
    wanted = int(np.clip(PATHS_SHARE * paths, FEWEST_PATHS, MOST_PATHS))
    trials = 1 if is_sure else max(wanted // count, 1)
    # The rows of each member are spread over the whole sample, however that is sorted.
    rows = (np.arange(trials * count) * GOLDEN_RATIO % 1 * paths).astype(int)
    rows, members = rows.reshape(count, trials).T.ravel(), np.tile(np.arange(count), trials)
    lent = jax.tree.map(lambda x: x[rows], payoff.layout.others(noise))

    def look(z: Array) -> _Look:
        one_path = functools.partial(normal_of, payoff, shared, 0)
        found = jax.vmap(one_path, (0 if z.ndim > 1 else None, 0, 0))(z, lent, members)
        return _Look(jnp.broadcast_to(z, found[1].shape), *found)

    if payoff.is_flat:
        looks = [look(jnp.zeros(size, dtype))] * 3
    else:  # Logistic draws are cheap, and their heavy tails visit the rarer parts of a boundary.
        chances = uniforms(jnp.zeros(trials * count * size, dtype), seed + 1).reshape(-1, size)
        looks = _towards_boundaries(look, 0.6 * jnp.log(chances / (1 - chances)), payoff.is_turned)
    at_origin, first, last = jax.tree.map(lambda x: x.reshape(trials, count, *x.shape[1:]), looks)

    z, margins, normals, lengths = last
    is_known = (lengths > 0) & jnp.isfinite(gaps := margins / lengths)
    distances = jnp.clip(gaps - jnp.sum(normals * z, axis=2), -FARTHEST, FARTHEST)
    distances, gaps = jnp.where(is_known, distances, 0), jnp.where(is_known, jnp.abs(gaps), jnp.inf)
    weights, is_used = is_known.astype(dtype), payoff.members_used(shared)
    if is_sure:
        is_used &= is_known[0] & (jnp.abs(distances[0]) < FARTHEST)
    else:
        width = jnp.maximum(gaps.min(axis=0, keepdims=True), NEAR)
        logs = jnp.where(is_known, -((gaps / width) ** 2) / 2 - distances**2 / 4, -jnp.inf)
        weights = jnp.nan_to_num(jax.nn.softmax(logs, axis=0))
    distance = jnp.sum(weights * distances, axis=0)
    densities = jnp.exp(-(distance**2) / 2) * (is_used & is_known.any(axis=0))
    is_still = jnp.all((lengths == 0) & (first.margins == first.margins[:1]), axis=0)
    return Pilot(
        *(is_sure, normals, lengths, weights, jnp.sum(normals * at_origin.normals, axis=2)),
        normals[0] if is_sure else unit(dot("tm,tme->me", weights, normals))[0],
        *(distance, densities / jnp.max(densities, initial=1e-37), is_used),
        jnp.where(is_still & (not payoff.reads_other_noise), first.margins[0], jnp.nan),
    )


def _towards_boundaries(look: Callable[[Array], _Look], fresh: Array, from_origin: bool) -> list:
    """The looks at the origin if that is asked for, at fresh paths, and at their boundaries."""

    def steps(found: _Look) -> Array:
        gaps = jnp.nan_to_num(found.margins / found.lengths, posinf=0, neginf=0)
        return jnp.clip(gaps, -LONGEST_MOVE, LONGEST_MOVE)

    def one_round(state: tuple) -> tuple:
        k, at_origin, first, last = state
        moved = last.z - steps(last)[:, None] * last.normals
        found = look(jnp.where(k < 0, 0, jnp.where(k == 0, fresh, moved)))
        if from_origin:
            at_origin = jax.tree.map(functools.partial(jnp.where, k < 0), found, at_origin)
        return (
            k + 1,
            at_origin,
            jax.tree.map(functools.partial(jnp.where, k == 0), found, first),
            found,
        )

    def goes_on(state: tuple) -> Array:
        are_far = jnp.mean(jnp.abs(steps(state[-1])) > NEAR / 4) > 0.5
        return (state[0] < 2) | ((state[0] < MOST_ROUNDS) & are_far)

    nothing = [_Look(fresh, fresh[:, 0], fresh, fresh[:, 0])] * 3
    return list(lax.while_loop(goes_on, one_round, (-jnp.int32(from_origin), *nothing))[1:])


def dot(formula: str, *arrays: Any) -> Array:
    """`jnp.einsum`, at full precision on every backend."""
    return jnp.einsum(formula, *arrays, precision="highest")
