"""Paths that sit on the jump, as caps and floors make them.

Such a *point mass* is counted with one side of the jump. Paths from that side join it and leave it
without crossing. Only those from the other side cross, so only that side is used for the fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.fine_histogram import OCTAVES, FineHistogram
from stochad_jax._estimators.adaptive.placeholders import beyond_a_gap, without_fixed
from stochad_jax._lean import combine, together
from stochad_jax._sample.point_masses import is_point_mass

# Rounding may put a mass just beside 0. It then shows as an octave of |x| with far more paths than
# this many octaves beyond it, which lies this many octaves nearer to 0 than most paths do.
BESIDE_OCTAVES, ROUNDING_OCTAVES = 4, 10
# A mass takes only a few distinct values, which tells it from a narrow peak of the density. Two of
# its paths must share a bin with at least this chance.
SAME_BIN = 0.05

_OCTAVE = np.arange(OCTAVES)
_OUTWARDS = _OCTAVE[:, None] - _OCTAVE[None]
_IS_FINITE = (_OCTAVE % (OCTAVES - 1) > 0)[:, None]  # Neither 0 nor ±inf.
# Four sums for each octave: the paths within its outer edge, the paths just beyond it, the paths
# far beyond it less the other paths beyond it, and the paths far beyond it.
_NEIGHBOURS = _IS_FINITE * np.concatenate(
    [
        _OUTWARDS <= 0,
        (_OUTWARDS > 0) & (_OUTWARDS <= BESIDE_OCTAVES),
        (_OUTWARDS > 0) * np.where(_OUTWARDS > ROUNDING_OCTAVES, 1, -1),
        _OUTWARDS > ROUNDING_OCTAVES,
    ],
    axis=1,
)


class Octaves(NamedTuple):
    """The paths by (side, octave), and any point mass beside 0."""

    at_zero: Array
    within: Array  # The paths within each octave's outer edge, without the mass and without 0.
    mass: Array  # The paths in the mass, on each side.
    unfinished: Array  # The paths that have no placeholder, or all of them if there are none such.


def count_octaves(fine: FineHistogram) -> Octaves:
    """Count the paths outwards from 0, and set aside a mass that lies within rounding of it."""
    counts = fine.sums[..., 0]
    held, squares, occupied, alone = together(
        counts, counts * counts, jnp.minimum(counts, 1), jnp.where(counts == 1, counts, 0)
    )
    kinds = jnp.stack([held, squares, occupied, alone, without_fixed(held, squares)])
    sums = combine(kinds.reshape(-1, OCTAVES), _NEIGHBOURS).reshape(len(kinds), 2, -1, OCTAVES)
    within, beside, squares = sums[0, :, 0], sums[0, :, 1], sums[1, :, 0]
    paths, squares_of_both, bins, lone_paths, not_fixed = sums[:, 0] + sums[:, 1]
    # If more scattered paths lie nearer to 0 than there are distinct values far beyond, those
    # values are placeholders, and the octave is not within rounding of 0.
    is_near_zero = (paths[2] > 0) & (bins[3] >= lone_paths[0])
    is_mass = is_point_mass(held, beside) & (squares > SAME_BIN * within**2)
    mass, (finished, _) = together(
        jnp.where(is_mass & is_near_zero[None], within, 0),
        beyond_a_gap(paths[0], squares_of_both[0])[None],
        by=lax.max,
    )
    most = paths[0, -1] - jnp.maximum(finished, mass[0] + mass[1])
    unfinished = jnp.where(not_fixed[0, -1] > 0, jnp.minimum(not_fixed[0, -1], most), most)
    return Octaves(held[0, 0], jnp.maximum(within - mass[:, None], 0), mass, unfinished)
