"""Keeping the jumps of sites that share a boundary from adding noise where they cancel.

A note may write `called = S >= B` and `alive = S < B`. Each then has a large jump, and their sum is
small. A path that measures one of n such sites hands its jump back, through the first of them, and
takes an n-th of their joint jump instead. Over all n that adds nothing. If they move at the same
speed, only the joint jump is left.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.aim import may_share
from stochad_jax._expectation.line.choose import is_exhaustive
from stochad_jax._expectation.line.jumps import Crossings
from stochad_jax._expectation.line.linearising import Ends, Linearised, Roots, resolution
from stochad_jax._expectation.line.payoff.stages import LinePayoff
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.program.staging import reduced, repeatedly

# Two boundaries also meet by chance. A shared line weighs such a meeting alike for both, but own
# lines do not. That leaves a bias of about 0.0002% for each site, so own lines swap jumps only
# among this many sites. A payoff that is curved, or whose jumps have noise of their own, has more
# noise, beside which a larger bias is lost.
MOST_IF_FLAT, MOST_IF_CURVED = 48, 256


def needs_evening(payoff: LinePayoff) -> bool:
    """Whether tied sites are measured on different paths, and may swap their jumps."""
    if may_share(payoff):
        return not is_exhaustive(payoff)
    most = MOST_IF_FLAT if payoff.is_flat and not payoff.has_own_noise else MOST_IF_CURVED
    return 1 < payoff.sites <= most and not payoff.has_barrier


def evened_out(
    sample: LineSample,
    linearised: Linearised,
    ends: Ends,
    by_site: Roots | None,
    *found: Array | Crossings,
) -> Crossings:
    """One more crossing for each that was `found`, given with its margin's slope and its density.

    Without the roots `by_site`, each site is one member, and is measured on its own line.
    """
    step, count = resolution(ends.lower), len(ends.lower)
    numbers = np.arange(count, dtype=np.int32)[:, None]
    members, slopes = by_site[1:] if by_site else (_met_by_own_lines(sample), linearised.slopes[-1])
    rows, fixed = (*ends[:2], members, numbers), (linearised.without_margins(), Ends(*ends[:2]))

    def payment(own: tuple[Linearised, Ends, Array], offset: Array) -> Array:
        return sample.payment(own[0].handed_at(own[2]), own[1].outcomes_at(own[2] + offset))

    def one_crossing(crossing: tuple) -> Crossings:
        (member, place, weight), slope, density = crossing

        def flips(row: tuple) -> Array:
            before, after = (Ends(row[0], row[1]).outcomes_at(place + x) for x in (-step, step))
            return before != after

        # A site that is not measured alongside counts for more than all others, and stops the swap.
        tied = reduced(jnp.add, rows, lambda row: flips(row) * jnp.where(row[2] >= 0, 1, count + 1))
        is_tied = (density > 0) & (tied > 1) & (tied <= count)

        def handed_back() -> Crossings:
            first = reduced(jnp.minimum, rows, lambda row: jnp.where(flips(row), row[3], count - 1))
            before, after = repeatedly(
                payment, (*fixed, place), np.array([-step, step], place.dtype)
            )
            change = (density * (after - before) / tied - weight * slope) / picked(slopes, first)
            change = jnp.where(is_tied & jnp.isfinite(change), change, 0).astype(weight.dtype)
            return Crossings(picked(members, first) if by_site else first, place, change)

        return lax.cond(is_tied.any(), handed_back, lambda: Crossings(member, place, 0 * weight))

    return lax.map(one_crossing, found)


def _met_by_own_lines(sample: LineSample) -> Array:
    """A column of the members, with −1 for those whose own lines do not measure a shared boundary.

    The line of a member with feedback keeps clear of all other boundaries.
    """
    members = sample.payoff.members
    is_met = sample.lines.is_accepted[members.group] & ~members.has_feedback
    return jnp.where(is_met, np.arange(len(is_met), dtype=np.int32), -1)[:, None]
