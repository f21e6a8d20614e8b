"""Paths that sit on the jump, as caps and floors make them.

Such a *point mass* is counted with one side of the jump. Paths from that side join it and leave it
without crossing. Only those from the other side cross, so only that side is used for the fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.record import OCTAVES, Record
from stochad_jax._lean import combine, together

# Paths are a point mass if they number this many, plus this many times those just beyond them.
MASS_PATHS, MASS_RATIO = 8, 3
# Rounding may put a mass just beside 0. It then shows as an octave of |x| with far more paths than
# this many octaves beyond it, which lies this many octaves nearer to 0 than most paths do.
BESIDE_OCTAVES, ROUNDING_OCTAVES = 4, 10
# A mass takes only a few distinct values, which tells it from a narrow peak of the density. Two of
# its paths must share a bin with at least this chance.
SAME_BIN = 0.05

_OCTAVE = np.arange(OCTAVES)
_OUTWARDS = _OCTAVE[:, None] - _OCTAVE[None]
_IS_FINITE = (_OCTAVE % (OCTAVES - 1) > 0)[:, None]  # Neither 0 nor ±inf.
# Three sums for each octave: the paths within its outer edge, the paths just beyond it, and the
# paths far beyond it less the other paths beyond it.
_NEIGHBOURS = _IS_FINITE * np.concatenate(
    [
        _OUTWARDS <= 0,
        (_OUTWARDS > 0) & (_OUTWARDS <= BESIDE_OCTAVES),
        (_OUTWARDS > 0) * np.where(_OUTWARDS > ROUNDING_OCTAVES, 1, -1),
    ],
    axis=1,
)


class Octaves(NamedTuple):
    """The paths by (side, octave), and any point mass beside 0."""

    at_zero: Array
    within: Array  # The paths within each octave's outer edge, without the mass and without 0.
    mass: Array  # The paths in the mass, on each side.


def count_octaves(record: Record) -> Octaves:
    """Count the paths outwards from 0, and set aside a mass that lies within rounding of it."""
    counts = record.sums[..., 0]
    held, squares = together(counts, counts * counts)
    around = combine(jnp.concatenate([held, squares]), _NEIGHBOURS)
    within, beside, further = jnp.split(around[:2], 3, axis=1)
    is_mass = (
        (held > MASS_PATHS + MASS_RATIO * beside)
        & (around[2:, :OCTAVES] > SAME_BIN * within**2)
        & (further[:1] + further[1:] > 0)
    )
    (mass,) = together(jnp.where(is_mass, within, 0), by=lax.max)
    return Octaves(held[0, 0], jnp.maximum(within - mass[:, None], 0), mass)
