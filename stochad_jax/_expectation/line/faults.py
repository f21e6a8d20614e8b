"""The ways in which the paths may show that the line has not measured its jumps rightly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.linearising import Ends, Linearised
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.program.graph.nodes import Run


class Faults(NamedTuple):
    """Something for each thing that may go wrong."""

    astray: Any  # The path has another outcome at its own place than its root implies.
    leaping: Any  # The search has not settled on a root.
    undefined: Any  # The jump is not finite.
    blurred: Any  # Another site flips at the root, where the payoff is singular.
    # Another site has the same root, and the two cannot flip one after the other. That is so if the
    # line serves it although it has feedback, or if it is the turn's and there may be a pole.
    tied: Any


# Each counts if it holds for more than this share of the roots, weighted by their densities. The
# larger shares allow for another site that is near by chance.
LIMITS = Faults(2e-3, 1e-3, 1e-3, 0.03, 5e-3)
# A path may lie this far on the wrong side of its root. Further away it is astray, which is borne
# for this many paths.
SIDE_GAP, PATHS_ASTRAY = 0.05, 2
# Another site is *on* a root if it flips within the first of these numbers of deviations. Over the
# second, its trigger must change far more, or else it has only leapt.
ON, AROUND = 1e-3, 0.05

REASONS = Faults(
    "Some lines cross a boundary more than once. Write a band as two comparisons.",
    "A trigger leaps across its level, or its floats are coarse or overflow.",
    "The payoff is not finite on a boundary. Keep each function's argument in its domain.",
    "Two comparisons share a boundary on which the payoff has a pole or a root.",
    "It shares a boundary with a comparison that has feedback, or that lies beside a pole.",
)
REFUSED = (
    "No line crosses its boundary just once, and steeply enough. Write a band as two comparisons."
)


def that_count(sums: Array, total: Array) -> Array:
    """A flag for each fault, from the density of the roots that raise it, and that of all roots."""
    borne, limits = np.array([Faults(PATHS_ASTRAY, 0, 0, 0, 0), LIMITS], sums.dtype)
    return sums > borne + limits * total


def about_neighbours(
    sample: LineSample,
    linearised: Linearised,
    ends: Ends,
    place: Array,
    is_own: Array,
    reach: float,
) -> Faults:
    """For one path, whether other sites flip by a root. Within `reach` they may blur its jump."""
    payoff, served = sample.payoff, {one.number: one.sites for one in sample.payoff.served}
    never = blurred = tied = jnp.array(False)

    def flips_within(distance: float) -> Array:
        return ~is_own & (ends.outcomes_at(place - distance) != ends.outcomes_at(place + distance))

    def triggers(at: Array) -> list[Array]:
        given = linearised.handed_at(at), ends.outcomes_at(at)
        return payoff.decide(sample.shared, Run("watch"), *given)[1]

    if payoff.may_be_singular:
        blurred = flips_within(reach).any()
    watched = [k for k in payoff.watched if payoff.may_be_singular or k in served]
    places = place + np.array([-ON, ON, -AROUND, AROUND], place.dtype)
    reports = dict(zip(payoff.watched, jax.vmap(triggers)(places), strict=True)) if watched else {}
    for number in watched:
        x = reports[number].reshape(4, -1)
        flips = (x[0] > 0) != (x[1] > 0)
        # A trigger that leaps or has a pole here flips because this site does.
        is_on = flips & (2 * jnp.abs(x[1] - x[0]) < jnp.abs(x[3] - x[2]))
        if payoff.is_bystander[number]:
            blurred |= flips.any()
        else:
            tied |= jnp.any(is_on & ~is_own[served[number]] if number in served else is_on)
    return Faults(never, never, never, blurred, tied)
