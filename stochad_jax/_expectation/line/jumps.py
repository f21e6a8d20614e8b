"""The jump of the worth at a root, and what the other sites are doing there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.paths import Lines
from stochad_jax._expectation.line.roots import resolution
from stochad_jax._expectation.line.sites import Sites
from stochad_jax._expectation.program.staging import reduced

# Where the payoff may be singular on the boundary, each side's limit is extrapolated from these
# distances, in resolutions. The weights cancel a term in the distance, and one in its square root.
DISTANCES, EXTRAPOLATION = np.array([1.0, 4.0, 9.0]), np.array([3.0, -3.0, 1.0])
# Another site is *near* a root, or *on* it, if its trigger is below these shares of its usual size.
NEAR, ON = 0.05, 1e-3


class Jump(NamedTuple):
    """By path."""

    size: Array
    is_blurred: Array  # Another site flips too close by to tell the two jumps apart.
    # Whether a site that cannot be forced, because it has feedback or goes to the windows, is near.
    has_near: Array
    has_on: Array


def jump_at(
    lines: Lines,
    sites: Sites,
    is_served: Array,
    sizes: Array,
    is_singular: bool,
    site: Array,
    place: Array,
    coin: Array,
) -> Jump:
    """The worth where a site's trigger is positive less that where it is not, at its root.

    Sites that share the root flip one after another, so that their jumps add up to the joint one.
    The `coin` of each path says whether that is in the order of their numbers, or the reverse.
    """
    step, never = resolution(place), jnp.zeros_like(place, bool)
    numbers = jnp.arange(len(sites.group), dtype=jnp.int32)[:, None]
    site = site.reshape(1, -1)
    is_own, others = numbers == site, jnp.zeros((len(numbers), len(place)), jnp.int8)
    is_blurred = has_near = has_on = never
    if len(numbers) > 1:
        reach = jnp.array([-step, step], place.dtype) * (DISTANCES[-1].item() if is_singular else 1)
        before, after = lax.map(lambda offset: lines.triggers(place + offset), reach)
        # A trigger that leaps or has a pole here flips because this site does.
        flips = ((before > 0) != (after > 0)) & (jnp.abs(after - before) < sizes[:, None])
        flips &= ~is_own & ~sites.has_feedback[:, None]
        if is_singular:
            is_blurred = reduced(jnp.logical_or, flips)
        else:
            is_positive = jnp.where((numbers < site) == coin[None], after, before) > 0
            others = jnp.where(flips & is_served[:, None], jnp.where(is_positive, 1, -1), others)
        if sites.has_feedback.any() or not (sites.is_candidate.all() and sites.is_proved.all()):
            is_free = (~is_served | sites.has_feedback) & ~sites.is_bystander
            gaps = jnp.minimum(jnp.abs(before), jnp.abs(after)) / sizes[:, None]
            least = reduced(jnp.minimum, jnp.where(is_free[:, None] & ~is_own, gaps, jnp.inf))
            has_near, has_on = least < NEAR, least < ON

    distances, weights = (DISTANCES, EXTRAPOLATION) if is_singular else (np.zeros(1), np.ones(1))
    sides = np.tile(np.array([1, -1], np.int8), len(weights))
    offsets, signed = (
        jnp.asarray(sides * x.repeat(2), place.dtype) for x in (step * distances, weights)
    )

    def add_replay(total: Array, replay: tuple[Array, Array, Array]) -> tuple[Array, None]:
        side, offset, weight = replay
        found = lines.worths(place + offset, jnp.where(is_own, side, others))
        return total + weight * found.astype(total.dtype), None

    size = lax.scan(add_replay, jnp.zeros_like(place), (jnp.asarray(sides), offsets, signed))[0]
    return Jump(size, is_blurred, has_near, has_on)
