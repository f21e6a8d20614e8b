"""The part of the record around the jump, in units that the sample sets for itself."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.lean import once, running_total, total
from stochad_jax._estimators.adaptive.record import BINS_PER_OCTAVE, HEADROOM, OCTAVES, Record

# The unit of length is the least octave edge that encloses this many paths, or this share of them.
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
    counts: Array  # The innermost bins also hold all nearer paths, except a point mass at 0.
    adjoint: Array | None  # The kinds of `Record.sums`, along a first axis.
    paths: Array  # The number of paths that are finite and not 0.
    point_mass: Array  # The number of paths exactly at 0, if too many to be due to rounding.
    nearest: Array  # On each side, the distance to the nearest path, or up to twice that.
    sparse: Array  # The half-width that holds about `FEWEST_PATHS`.


def histogram(record: Record, size: int) -> Histogram:
    """Cut out the octaves from the paths nearest to 0 outwards, for a sample of this size."""
    per_octave = total(record.sums[..., 0])
    at_zero = per_octave[0, 0]
    octave = jnp.arange(OCTAVES)[None]
    per_octave = jnp.where((octave > 0) & (octave < OCTAVES - 1), per_octave, 0)
    by_side = running_total(per_octave, block=12)
    held, enclosed = per_octave[0] + per_octave[1], by_side[0] + by_side[1]
    paths = enclosed[-1]

    too_few = enclosed < jnp.minimum(max(UNIT_PATHS, UNIT_SHARE * size), paths / 4)
    is_inner = jnp.pad(too_few[INNER_OCTAVES - 1 :], (0, INNER_OCTAVES - 1))
    tallies = total(
        jnp.stack(
            [
                *jnp.where(is_inner[None], per_octave, 0),
                *(by_side == 0).astype(held.dtype),
                jnp.clip(1 + (FEWEST_PATHS - enclosed) / jnp.maximum(held, 0.5), 0, 1),
                too_few.astype(held.dtype),
                jnp.where(enclosed == held, held, 0),
            ]
        )
    )
    inner, empty_octaves, sparse_octaves, below_unit, beside_zero = (
        tallies[:2],
        tallies[2:4],
        *tallies[4:],
    )
    unit_octave = jnp.where(paths > 0, below_unit + 1, OCTAVES - HEADROOM)
    first = unit_octave.astype(jnp.int32) - INNER_OCTAVES
    kept = lax.dynamic_slice_in_dim(record.sums, first, INNER_OCTAVES + OUTER_OCTAVES, axis=1)
    kept = jnp.moveaxis(kept.reshape(2, BINS, -1), 2, 0)

    # Coarse rounding puts about as many paths on 0 as on each value beside it.
    is_point_mass = at_zero > jnp.minimum(3 * beside_zero + 8, paths)
    inner += jnp.where(is_point_mass, 0, at_zero / 2)
    unit, point_mass, sparse, *sides = once(
        jnp.stack(
            [
                jnp.where(first > 1, record.edge(first + INNER_OCTAVES), jnp.nan),
                jnp.where(is_point_mass, at_zero, 0),
                jnp.exp2(sparse_octaves - unit_octave),
                *jnp.exp2(empty_octaves + 1 - unit_octave),
                *inner,
            ]
        )
    )
    inner = jnp.where(jnp.arange(BINS)[None] == 0, jnp.stack(sides[2:])[:, None], 0)
    adjoint = kept if len(kept) > 1 else None
    return Histogram(
        unit, kept[0] + inner, adjoint, paths, point_mass, jnp.stack(sides[:2]), sparse
    )
