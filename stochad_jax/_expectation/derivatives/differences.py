"""The Hessian times a direction, from differences of the gradient G on the same paths.

Differences see every jump, kink and product of jumps. With G at the five points −h, −h/2, 0, h/2
and h, the estimate is Richardson's, whose bias falls like h⁴. The step h is halved until the third
and fourth differences of those five are small beside the estimate's noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.narrowing import for_paths
from stochad_jax._expectation.derivatives.first_step import first_step, moved, size_along
from stochad_jax._expectation.derivatives.gradient import Gradient
from stochad_jax._expectation.program.paths import any_counts, in_groups
from stochad_jax._operators.delta import widened

# Weights on G at h, −h, h/2, −h/2 and 0, for h = 1: the estimate, the gap between the two plain
# central differences, and the fourth difference.
ESTIMATE = np.array([-1, 1, 8, -8, 0]) / 6
THIRD = np.array([1, -1, -2, 2, 0]) / 2
FOURTH = np.array([1, 1, -4, -4, 6])
# The bias is about a tenth of the third difference, or a thirtieth of the fourth. So these many
# standard errors keep it under half of one, and are far beyond what chance gives.
THIRD_LIMIT, FOURTH_LIMIT = 4.0, 15.0
# Noise is the scatter among this many groups of paths. That misses the noise of the fitted
# densities, for which this share of the gradient's own standard error is added.
GROUPS, FIT_NOISE = 32, 0.3
# Where there is next to no noise, this share of the estimate and some rounding stand in for it.
EXACT_SHARE, ROUNDING_ULPS = 0.002, 8
# The search gives up after this many halvings, or at this many units in the parameters' last place.
MOST_HALVINGS, SMALLEST_ULPS = 14, 256
# Inside `greeks` it goes on for at most this many halvings after the first that is small enough.
MOST_EXTRA = 2


class _Search(NamedTuple):
    """The gradients so far, each by (point, width) along its first axes."""

    evaluations: Array
    gradients: list[Any]
    probes: Array  # By (point, group, figure), the figures on which the step is judged.
    passes: Array  # How many steps have been small enough.
    estimates: list[Any]  # By width, from the latest step that it wanted.


def hessian_times(
    gradient: Gradient, inputs: list[Array], output_weights: list[Array], direction: list[Any]
) -> list[Any]:
    """The change in `gradient.of_sum` along a direction, which is None for fixed inputs.

    It has a new first axis for `Settings.factors`. It is NaN if no step is small enough.
    """
    sizes = [widened(jnp.max(jnp.abs(v), initial=0)) for v in jax.tree.leaves(direction)]
    length = jnp.where(any_counts(output_weights), jnp.stack(sizes).max(), 0)
    unit = jax.tree.map(lambda v: v / jnp.where(length > 0, length, 1).astype(v.dtype), direction)
    paths = len(inputs[-1])
    largest = first_step(gradient, inputs, output_weights, unit) * for_paths(paths)
    epsilon = max(float(jnp.finfo(v.dtype).eps) for v in jax.tree.leaves(unit))
    smallest = SMALLEST_ULPS * epsilon * size_along(inputs, unit)
    largest = jnp.maximum(largest, 2 * smallest)
    # An average of batches has less noise and the same bias, so its step narrows as its windows do.
    factors = np.array(gradient.rule.settings.factors(paths), np.float32)
    wanted = 1 + np.minimum(np.ceil(-np.log2(factors)), MOST_EXTRA).astype(np.int32)

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def evaluate(step: Array) -> tuple[list[Any], Array]:
        def at_width(factor: Array) -> tuple[list[Any], Array]:
            at = moved(inputs, unit, step)
            found = gradient.of_sum(
                at, output_weights, factor, groups=min(GROUPS, paths), anchor=inputs
            )
            shared = jax.tree.map(lambda x: x.sum(axis=0), found[: gradient.shared])
            return shared + found[gradient.shared :], _probes(gradient, found, unit, paths)

        if len(factors) > 1:
            found, probes = jax.vmap(at_width)(jnp.asarray(factors))
            return found, probes[0]
        found, probes = at_width(jnp.asarray(factors[0]))
        return jax.tree.map(lambda x: x[None], found), probes

    def outer_step(evaluations: Array) -> Array:
        return largest * jnp.exp2(-((evaluations - 4) // 2).astype(largest.dtype))

    def goes_on(search: _Search) -> Array:
        has_room = search.evaluations < 5 + 2 * MOST_HALVINGS
        has_room &= outer_step(search.evaluations + 1) >= smallest
        return (search.passes < wanted.max()) & has_room & (length != 0)

    def advance(search: _Search) -> _Search:
        k = search.evaluations  # The points are 0, and then each step forwards and backwards.
        step = jnp.where(k == 0, 0, outer_step(k + 3) * jnp.where(k % 2 == 1, 1, -1))

        def remember(old: Array, new: Array) -> Array:
            return jnp.stack([*old[1:4], new, jnp.where(k == 0, new, old[4])])

        gradients, probes = jax.tree.map(remember, search[1:3], evaluate(step))
        is_complete = (k >= 4) & (k % 2 == 0)
        is_pass = is_complete & (_is_smooth(probes, gradient.can_jump) | (search.passes > 0))

        def estimate(old: Array, by_point: Array) -> Array:
            new = (length / outer_step(k + 1) * _weighted(ESTIMATE, by_point)).astype(old.dtype)
            is_taken = jnp.expand_dims(is_complete & (search.passes < wanted), range(1, old.ndim))
            return jnp.where(is_taken, new, old)

        estimates = jax.tree.map(estimate, search.estimates, gradients)
        return _Search(k + 1, gradients, probes, search.passes + is_pass, estimates)

    shapes = evaluate.eval_shape(largest)
    gradients, probes = jax.tree.map(lambda x: jnp.zeros((5, *x.shape), x.dtype), shapes)
    zeros = jax.tree.map(lambda x: x[0], gradients)
    start = _Search(jnp.int32(0), gradients, probes, jnp.int32(0), zeros)
    search = lax.while_loop(goes_on, advance, start)
    has_failed = (search.passes == 0) & (length != 0)
    return jax.tree.map(lambda x: jnp.where(has_failed, jnp.nan, x), search.estimates)


def _probes(gradient: Gradient, found: list[Any], direction: list[Any], paths: int) -> Array:
    """By (group, figure), each shared gradient, and sums over those that belong to the paths."""
    groups, count = min(GROUPS, paths), gradient.shared
    figures = [x.reshape(groups, -1) for x in jax.tree.leaves(found[:count])]
    for by_path, v in zip(*map(jax.tree.leaves, (found[count:], direction[count:])), strict=True):
        sums = (
            in_groups(x, groups).reshape(groups, -1).sum(axis=1) for x in (by_path, by_path * v)
        )
        figures += [total[:, None] for total in sums]
    return jnp.concatenate([widened(x) for x in figures], axis=1)


def _is_smooth(probes: Array, can_jump: bool) -> Array:
    """Whether a cubic follows every figure over the five points, to within the noise."""

    def error(by_group: Array) -> Array:
        return by_group.std(axis=0) * len(by_group) ** 0.5

    estimate = _weighted(ESTIMATE, probes)
    noise = jnp.hypot(error(estimate), FIT_NOISE * can_jump * error(probes[4]))
    noise += EXACT_SHARE * jnp.abs(estimate.sum(axis=0))
    noise += ROUNDING_ULPS * jnp.finfo(probes.dtype).eps * jnp.abs(probes[4]).sum(axis=0)
    third, fourth = (jnp.abs(_weighted(w, probes).sum(axis=0)) for w in (THIRD, FOURTH))
    return jnp.all((third <= THIRD_LIMIT * noise) & (fourth <= FOURTH_LIMIT * noise))


def _weighted(weights: np.ndarray, by_point: Array) -> Array:
    """A sum over the five points, whose weights add up to 0."""
    changes = widened(by_point[:4]) - widened(by_point[4:])
    return jnp.tensordot(weights[:4].astype(changes.dtype), changes, 1, precision="highest")
