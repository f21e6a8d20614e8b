"""The bins of the fine histogram around the jump, in a unit of length taken from the sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.fine_histogram import (
    BINS_PER_OCTAVE,
    HEADROOM,
    OCTAVES,
    FineHistogram,
)
from stochad_jax._estimators.adaptive.point_mass import count_octaves
from stochad_jax._lean import like, together
from stochad_jax._sample.point_masses import is_point_mass

# The unit of length is the least octave edge that encloses this many paths, or this share of them.
# It need never enclose more than a quarter of the unfinished ones.
UNIT_PATHS, UNIT_SHARE = 128, 1 / 512
# The octaves that are kept, below and above the unit. They span at least 20 deviations of a normal.
INNER_OCTAVES, OUTER_OCTAVES = 5, HEADROOM - 2
# A window with fewer paths than this is too sparse for a polynomial fit.
FEWEST_PATHS = 48
BINS = (INNER_OCTAVES + OUTER_OCTAVES) * BINS_PER_OCTAVE

_octave, _step = np.divmod(np.arange(BINS + 1), BINS_PER_OCTAVE)
_edges = 2.0 ** (_octave - INNER_OCTAVES) * (1 + _step / BINS_PER_OCTAVE)
OUTER_EDGES = _edges[1:]
# With the logarithmic mean of its edges as each bin's centre, sums of smooth functions over the
# bins have no second-order error where the density is flat.
_centres = np.diff(_edges) / np.diff(np.log(_edges))
_centres[0] = _edges[1] / 3**0.5  # This bin reaches down to 0. It has that root mean square.
CENTRES = np.stack([-_centres, _centres])


class Histogram(NamedTuple):
    """Sums over the bins at `CENTRES`·`unit`, and lengths in that unit. Row 0 is below 0."""

    unit: Array  # NaN if the sample holds a NaN, or crowds around 0 too closely to resolve.
    unit_octave: Array  # The octave of the fine histogram that begins there.
    counts: Array  # The innermost bins also hold all nearer paths, except a point mass.
    adjoint: Array | None  # The kinds of `FineHistogram.sums`, along a last axis.
    paths: Array  # The number of paths that are finite, not 0 and not in a point mass.
    point_mass: Array  # On each side, the paths in a mass on the jump. 0 counts as below.
    nearest: Array  # On each side, the distance to the nearest path, or up to twice that.
    sparse: Array  # The half-width that holds about `FEWEST_PATHS`.


def histogram(fine: FineHistogram, size: int) -> Histogram:
    """Cut out the octaves from the paths nearest to 0 outwards, for a sample of this size."""
    at_zero, by_side, beside_mass, unfinished = count_octaves(fine)
    below, above = by_side
    enclosed = below + above
    paths = enclosed[-1]
    held = enclosed - lax.pad(enclosed, np.zeros((), enclosed.dtype), [(1, -1, 0)])

    too_few = enclosed < jnp.minimum(max(UNIT_PATHS, UNIT_SHARE * size), unfinished * 0.25)
    sparse, below_unit, beside_zero, *empty = together(
        jnp.clip(1 + (FEWEST_PATHS - enclosed) / jnp.maximum(held, 0.5), 0, 1),
        too_few.astype(held.dtype),
        jnp.where(enclosed == held, held, 0),
        *((side == 0).astype(held.dtype) for side in (below, above)),
    )
    unit_octave = jnp.where(paths > 0, below_unit + 1, OCTAVES - HEADROOM)
    first = unit_octave.astype(jnp.int32) - INNER_OCTAVES
    kept = _octaves(fine.sums, first, INNER_OCTAVES + OUTER_OCTAVES).reshape(2, BINS, -1)

    # Coarse rounding puts about as many paths on 0 as on each value beside it.
    is_mass = is_point_mass(at_zero, beside_zero) | (at_zero > paths)
    zero_mass = jnp.where(is_mass, at_zero, 0)
    inner = _octaves(by_side, first - 1, 1) + (at_zero - zero_mass) * 0.5
    unit = jnp.where(first > 1, fine.edge(first + INNER_OCTAVES), jnp.nan)
    lengths = jnp.exp2(jnp.stack([sparse - 1, *empty]) + (1 - unit_octave))
    return Histogram(
        unit=unit,
        unit_octave=first + INNER_OCTAVES,
        counts=kept[..., 0] + jnp.where(np.arange(BINS)[None] == 0, inner, 0),
        adjoint=kept if kept.shape[-1] > 1 else None,
        paths=paths,
        point_mass=beside_mass + zero_mass * like(paths, np.array([1, 0])),
        nearest=lengths[1:],
        sparse=lengths[0],
    )


def _octaves(table: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(table, first, count, axis=1, allow_negative_indices=False)
