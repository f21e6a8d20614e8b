"""Keeping the jumps of sites that share a boundary from adding noise where they cancel.

A note may write `called = S >= B` and `alive = S < B`. Each then has a large jump, and their sum is
small. A path that has chosen one of n such sites hands its jump back, by the first of them, and
takes an n-th of their joint jump instead. Over all n that adds nothing. If they move at the same
speed, only the joint jump is left.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.jumps import Crossings
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import Ends, Roots, Track, picked, resolution
from stochad_jax._expectation.program.staging import reduced, repeatedly


def evened_out(
    sample: Sample,
    track: Track,
    ends: Ends,
    by_site: Roots,
    found: Crossings,
    slope: Array,
    density: Array,
) -> Crossings:
    """One more crossing for each that was `found`, whose margin has this `slope`."""
    step, count = resolution(density), len(by_site.place)
    rows = ends.lower, ends.upper, by_site.member, np.arange(count, dtype=np.int32)[:, None]
    fixed = track.without_margins(), ends._replace(members=None)

    def worth(own: tuple[Track, Ends, Array], offset: Array) -> Array:
        return sample.worth(own[0].handed_at(own[2]), own[1].outcomes_at(own[2] + offset))

    def one_move(move: tuple[Crossings, Array, Array]) -> Crossings:
        (_, place, weight), slope, density = move

        def flips(row: tuple) -> Array:
            before, after = (Ends(*row[:2], None).outcomes_at(place + x) for x in (-step, step))
            return before != after

        # A site that this line does not measure counts for more than all others, and stops the swap.
        tied = reduced(jnp.add, rows, lambda row: flips(row) * jnp.where(row[2] >= 0, 1, count + 1))
        is_tied = (density > 0) & (tied > 1) & (tied <= count)

        def handed_back() -> Crossings:
            first = reduced(jnp.minimum, rows, lambda row: jnp.where(flips(row), row[3], count - 1))
            before, after = repeatedly(
                worth, (*fixed, place), [np.array([-step, step], place.dtype)]
            )
            change = (density * (after - before) / tied - weight * slope) / picked(
                by_site.slope, first
            )
            is_used = is_tied & jnp.isfinite(change)
            return Crossings(picked(by_site.member, first), place, jnp.where(is_used, change, 0))

        nothing = Crossings(jnp.zeros_like(found.member[0]), place, jnp.zeros_like(weight))
        return lax.cond(is_tied.any(), handed_back, lambda: nothing)

    return lax.map(one_move, (found, slope, density))
