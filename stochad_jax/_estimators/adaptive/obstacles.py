"""A plain kernel, for a level that lies too close to an obstacle for any fit.

An *obstacle* is a place where the density, or the size of the jump, is not smooth: an end of the
trigger's range, a point mass, or the other end of a narrow band. The fits need a few hundred paths
between the level and the nearest obstacle. With fewer, the paths within that distance are simply
averaged. That is noisy. But a window that ends at the last path of a range depends on no path
inside it, and so has no bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.fine_histogram import BIN_BITS, BINS_PER_OCTAVE, FineHistogram
from stochad_jax._estimators.adaptive.histogram import Histogram
from stochad_jax._lean import like, together
from stochad_jax._sample.point_masses import is_point_mass

# An obstacle is too close if it has narrowed a window to less than this many of the histogram's
# units, and to less than a share of a spread: the first for the density, the second for the jump.
# In a smooth tail a window also holds few paths, but it is far wider than that.
CLOSE_UNITS, CLOSE_FOR_DENSITY, CLOSE_FOR_JUMP = 1.8, 0.2, 0.06
# The plain kernel reaches at most this multiple of the density's window.
OF_DENSITY_WINDOW = 2.5
# Obstacles are looked for in this many octaves below the histogram's unit, and this many above it.
BELOW, ABOVE = 12, 3
# A point mass in a bin counts only beyond this share of the sample.
MASS_SHARE = 1e-3


class PlainKernel(NamedTuple):
    """Whether the plain kernel is needed, and its half-width in the histogram's units."""

    is_short: Array
    half_width: Array


def plain_kernel_if_needed(
    fine: FineHistogram,
    binned: Histogram,
    spread: Array,
    for_density: Array,
    for_jump: Array | float,
) -> PlainKernel:
    """Judge by the windows over which the density and the jump have been found smooth."""
    first = jnp.maximum(binned.unit_octave - BELOW, 1)  # The octave 0 holds the zeros.
    sums = lax.dynamic_slice_in_dim(
        fine.sums, first, BELOW + ABOVE, 1, allow_negative_indices=False
    )
    sums = sums.reshape(2, -1, sums.shape[-1])
    counts, sizes = sums[..., 0], sums[..., min(2, sums.shape[-1] - 1)]
    beside = jnp.pad(counts, ((0, 0), (1, 1)))
    neighbours = jnp.maximum(beside[:, :-2], beside[:, 2:])
    is_mass = is_point_mass(counts - MASS_SHARE * binned.paths, neighbours)
    bins = counts.shape[1]
    outwards = lax.broadcasted_iota(jnp.int32, counts.shape, 1)
    last_path, last_jump, from_the_end = together(
        jnp.where(counts > 0, outwards, 0),
        jnp.where(sizes > 0, outwards, 0),
        jnp.where(is_mass, bins - outwards, 0),
        by=lax.max,
    )

    def distance(places: Array) -> Array:
        """From the level to the inner edge of the nearer of two bins."""
        place = jnp.minimum(places[0], places[1])
        octave, step = place >> BIN_BITS, place & (BINS_PER_OCTAVE - 1)
        edge = jnp.exp2((octave + first - binned.unit_octave).astype(counts.dtype))
        return edge * (1 + step.astype(counts.dtype) * (1 / BINS_PER_OCTAVE))

    is_rough = for_density < jnp.minimum(CLOSE_UNITS, CLOSE_FOR_DENSITY * spread)
    # A jump that ends at the level itself is that of a tie, which no narrower window can resolve.
    is_band = for_jump < jnp.minimum(CLOSE_UNITS, CLOSE_FOR_JUMP * spread)
    is_band &= (jnp.minimum(last_jump[0], last_jump[1]) > 0) & (distance(last_jump) < for_jump)
    nearest = jnp.minimum(jnp.where(is_band, last_jump, last_path), bins - from_the_end)
    # With no path on one side, or with a mass on the level itself, the fits have their own rules.
    is_usual = (last_path > 0) & (binned.point_mass == 0)
    is_short = (is_rough | is_band) & is_usual[0] & is_usual[1]
    return PlainKernel(is_short, jnp.minimum(OF_DENSITY_WINDOW * for_density, distance(nearest)))


def plain_row(terms: np.ndarray, half_width: Array, is_slope: Array | bool) -> Array:
    """The polynomial of `apply_row` that gives δ, or δ′. The half-width is in units of x.

    That for δ cancels curvature, which is large where the density falls to 0 at the obstacle.
    """
    for_slope = jnp.where(terms == 1, -105 / 16 / half_width, 0)
    for_value = like(half_width, 105 / 64 * ((terms == 0) - 3.0 * (terms == 2)))
    return jnp.where(is_slope, for_slope, for_value) / half_width
