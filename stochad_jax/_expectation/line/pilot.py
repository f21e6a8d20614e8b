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

from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.staircase.chance import uniforms

# A line is followed up to this many deviations. The density there is 2·10⁻³².
FARTHEST = 12.0
# The members share this many trial paths for each real one, within these limits.
PATHS_SHARE, FEWEST_PATHS, MOST_PATHS = 1 / 16, 256, 4096
# A trial path is moved towards its boundary by at most the first number of deviations at a time, in
# at most this many rounds. It counts as near within the third, or if it is its member's nearest.
LONGEST_MOVE, MOST_ROUNDS, NEAR = 5.0, 10, 0.4


class Pilot(NamedTuple):
    """What the pilot has seen. The first four fields are by (trial, member), and the rest by member."""

    normals: Array  # Unit vectors along a last axis, or 0.
    lengths: Array  # Those of the gradients.
    weights: Array  # For each member they add up to 1, or to 0 if no normal was seen.
    own_cosines: Array  # With the normal that the same path has where all normal noise is 0.
    mean_normals: Array
    distances: (
        Array  # From the origin of the noise to the boundary, negative where the member fails.
    )
    densities: Array  # The normal density at those distances, on average.
    is_seen: Array  # Some normal is not 0.
    may_cross: Array  # The boundary is not known to lie out of reach.
    still: Array  # The margins that were the same on all trial paths, and otherwise NaN.


class _Look(NamedTuple):
    """By trial path."""

    z: Array
    margins: Array
    normals: Array
    lengths: Array


def margins_and_gradient(
    payoff: Payoff, shared: Shared, z: Array, others: list[Any], member: Array, pulls: Any = 0
) -> tuple[Array, Array]:
    """For one path, a member's margin and its gradient in the entries that its line may move.

    With a `member` of −1 it is the gradient of all margins times their `pulls`.
    """

    def margins(z: Array) -> Array:
        return payoff.state(shared, Run("record", is_true_slope=True), z, others)[-1]

    found, pull_back = jax.vjp(margins, z)
    weights = jnp.where(member < 0, pulls, np.arange(len(found), dtype=np.int32) == member)
    (gradient,) = pull_back(weights.astype(found.dtype))
    if (payoff.members.own_leaf >= 0).any():
        leaf = jnp.where(member < 0, -1, jnp.asarray(payoff.members.own_leaf)[member])
        gradient = jnp.where((leaf < 0) | (leaf == payoff.layout.leaf_of_entry), gradient, 0)
    return found[member].astype(z.dtype), gradient


def run_pilot(payoff: Payoff, shared: Shared, others: list[Any], paths: int, salt: Array) -> Pilot:
    """The real paths, which have their first axis in `others`, only lend their noise with no law."""
    count, size, dtype = len(payoff.members.group), payoff.layout.size, payoff.layout.dtype
    is_sure = payoff.is_flat and not payoff.reads_other_noise  # One trial then tells all.
    wanted = int(np.clip(PATHS_SHARE * paths, FEWEST_PATHS, MOST_PATHS))
    trials = 1 if is_sure else max(wanted // count, 1)
    # The golden ratio spreads the rows of each member over the whole sample, however it is sorted.
    rows = (
        (np.arange(trials * count) * 0.6180339887 % 1 * paths).astype(int).reshape(count, trials).T
    )
    lent = jax.tree.map(lambda x: x[rows.ravel()], others)
    members = np.tile(np.arange(count, dtype=np.int32), trials)

    def look(z: Array) -> _Look:
        in_axes = (0 if z.ndim > 1 else None, 0, 0)
        margins, gradients = jax.vmap(
            functools.partial(margins_and_gradient, payoff, shared), in_axes
        )(z, lent, members)
        return _Look(jnp.broadcast_to(z, gradients.shape), margins, *unit(gradients))

    if payoff.is_flat:
        found = at_origin = first = look(jnp.zeros(size, dtype))
    else:
        # Logistic draws are cheap, and their heavy tails visit the rarer parts of a boundary.
        chances = uniforms(jnp.zeros(trials * count * size, dtype), salt + 1).reshape(-1, size)
        at_origin, first, found = _towards_boundaries(
            look, 0.6 * jnp.log(chances / (1 - chances)), payoff.reads_other_noise
        )

    def by_member(x: Array) -> Array:
        return x.reshape(trials, count, *x.shape[1:])

    z, margins, normals, lengths = map(by_member, found)
    gaps = margins / lengths
    distances = jnp.clip(gaps - jnp.sum(normals * z, axis=2), -2 * FARTHEST, 2 * FARTHEST)
    is_known = (lengths > 0) & jnp.isfinite(gaps)
    distances, gaps = jnp.where(is_known, distances, 0), jnp.where(is_known, jnp.abs(gaps), jnp.inf)
    weights = is_known.astype(dtype)
    if not is_sure:
        width = jnp.maximum(gaps.min(axis=0, keepdims=True), NEAR)
        logs = jnp.where(is_known, -((gaps / width) ** 2) / 2 - distances**2 / 4, -jnp.inf)
        weights = jnp.nan_to_num(jax.nn.softmax(logs, axis=0))
    distance, is_seen = jnp.sum(weights * distances, axis=0), jnp.any(lengths > 0, axis=0)
    densities = jnp.exp(-(jnp.minimum(jnp.abs(distance), FARTHEST) ** 2) / 2) * is_known.any(axis=0)
    margins = by_member(first.margins)
    is_still = ~is_seen & jnp.all(margins == margins[:1], axis=0)
    return Pilot(
        normals,
        lengths,
        weights,
        jnp.sum(normals * by_member(at_origin.normals), axis=2),
        normals[0] if is_sure else unit(dot("tm,tme->me", weights, normals))[0],
        distance,
        densities,
        is_seen,
        is_known[0] & (jnp.abs(distance) < FARTHEST) if is_sure else jnp.ones_like(is_seen),
        jnp.where(is_still & (not payoff.reads_other_noise), margins[0], jnp.nan),
    )


def _towards_boundaries(
    look: Callable[[Array], _Look], fresh: Array, needs_origin: bool
) -> tuple[_Look, _Look, _Look]:
    """The looks at the origin if that is needed, at some trial paths, and at their boundaries."""

    def steps(found: _Look) -> Array:
        return jnp.clip(
            jnp.nan_to_num(found.margins / found.lengths, posinf=0, neginf=0),
            -LONGEST_MOVE,
            LONGEST_MOVE,
        )

    def one_round(state: tuple) -> tuple:
        k, at_origin, first, last = state
        moved = last.z - steps(last)[:, None] * last.normals
        found = look(jnp.where(k < 0, 0, jnp.where(k == 0, fresh, moved)))
        kept = (
            jax.tree.map(functools.partial(jnp.where, k < 0), found, at_origin)
            if needs_origin
            else at_origin
        )
        return (
            k + 1,
            kept,
            first._replace(margins=jnp.where(k == 0, found.margins, first.margins)),
            found,
        )

    def goes_on(state: tuple) -> Array:
        return (state[0] < 2) | (
            (state[0] < MOST_ROUNDS) & (jnp.mean(jnp.abs(steps(state[-1])) > NEAR / 4) > 0.5)
        )

    nothing = _Look(fresh, fresh[:, 0], fresh, fresh[:, 0])
    return lax.while_loop(
        goes_on, one_round, (-jnp.int32(needs_origin), nothing, nothing, nothing)
    )[1:]


def unit(vectors: Array) -> tuple[Array, Array]:
    """Along the last axis, unit vectors and lengths. Both are 0 for what has no direction."""
    largest = jnp.max(jnp.abs(vectors), axis=-1, keepdims=True)
    is_known = jnp.isfinite(largest) & (largest > 0)
    scaled = jnp.where(is_known, vectors / largest, 0)
    length = jnp.linalg.norm(scaled, axis=-1, keepdims=True)
    return scaled / jnp.maximum(length, 0.5), jnp.where(is_known, length * largest, 0)[..., 0]


def dot(formula: str, *arrays: Array) -> Array:
    """`jnp.einsum`, at full precision on every backend."""
    return jnp.einsum(formula, *arrays, precision="highest")
