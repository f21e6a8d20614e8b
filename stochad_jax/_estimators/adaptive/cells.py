"""The *cells*: groups of neighbouring bins, within which the adjoint is averaged.

The outer edge of each cell is one of the candidates for the half-width of the window.
"""

from stochad_jax._estimators.adaptive.fine_histogram import BINS_PER_OCTAVE
from stochad_jax._estimators.adaptive.histogram import OUTER_EDGES

CELLS_PER_OCTAVE = 4
BINS_PER_CELL = BINS_PER_OCTAVE // CELLS_PER_OCTAVE
RADII = OUTER_EDGES[BINS_PER_CELL - 1 :: BINS_PER_CELL]
# Added to a sum that may be 0, before dividing by it.
TINY = 1e-30
