"""Choosing the projection's window from the adjoint A: as wide as A stays simple.

Agreement between windows is not enough here. The biases of a barrier's many dates add up while
their noise cancels, so a bias far too small to see on one date can swamp the sum. The window is
therefore tied to the length over which A changes, which each date does show clearly.
All lengths are in the histogram's units.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.density_window import count_rejected
from stochad_jax._estimators.adaptive.histogram import CENTRES, OUTER_EDGES
from stochad_jax._estimators.adaptive.lean import combine, total
from stochad_jax._estimators.adaptive.record import BINS_PER_OCTAVE

# Bins are merged into cells, and the outer edge of each cell is a candidate half-width.
CELLS_PER_OCTAVE = 4
# Means of |A| count as different only beyond this many standard errors.
MEAN_ERRORS = 2.0
# Those errors are unreliable with fewer effective paths than this, so the evidence fades there.
TRUSTED_PATHS = 40
# A quartic follows A over this multiple of the range in which |A| changes by a factor e.
QUARTIC_REACH = 2.4
# A parabola fails where its mean squared residual per cell, in standard errors, exceeds this.
# A step or kink in A shows up so, and the window then stops this share of the way to it.
MISFIT_LIMIT, MISFIT_REACH = 4.0, 0.75
# Even an A without noise is granted this relative noise, so that harmless misfit is let through.
NOISE_FLOOR = 0.1

_MERGED = BINS_PER_OCTAVE // CELLS_PER_OCTAVE
_RADII = OUTER_EDGES[_MERGED - 1 :: _MERGED]
# The cells on which each window's parabola is judged: those of its three outer octaves, on both
# sides, in a list padded with empty cells. Narrower windows judge the rest.
_JUDGED = 3 * CELLS_PER_OCTAVE
_CELLS = 1 + np.arange(len(_RADII))[:, None] + np.arange(_JUDGED)
_centres = np.pad(CENTRES.reshape(2, -1, _MERGED).mean(axis=2), ((0, 0), (_JUDGED, 0)))
_POSITIONS = np.concatenate(_centres[:, _CELLS], axis=1) / _RADII[:, None]
# Which cells lie in the inner and in the outer half of each window.
_INNER = np.tri(len(_RADII), k=-CELLS_PER_OCTAVE).T
_HALVES = np.hstack([_INNER, np.tri(len(_RADII)).T - _INNER])
_TINY = 1e-30


def widest_window(sums: Array) -> Array:
    """The largest half-width over which a quartic can be trusted to follow `Histogram.adjoint`."""
    cells = jnp.sum(sums.reshape(4, 2, -1, _MERGED), axis=-1)
    tests = jnp.stack([_log_range(cells), _misfit(cells) / MISFIT_LIMIT])
    rejected = count_rejected(tests[:, ::-1], softness=0.25)
    reach = _RADII[-1].item() * 2 ** ((0.5 - rejected) / CELLS_PER_OCTAVE)
    return jnp.minimum(QUARTIC_REACH * reach[0], MISFIT_REACH * reach[1])


def _log_range(cells: Array) -> Array:
    """For each window, the log of the largest ratio between the means of |A| in its quarters."""
    paths, _, size, square = combine(cells, _HALVES).reshape(4, 4, -1)
    count = jnp.maximum(paths, 1)
    mean = size / count
    error = MEAN_ERRORS * jnp.sqrt(jnp.maximum(square / count - mean**2, 0) / count)
    # Where A is mostly 0, a quarter may have missed the few paths that matter.
    typical = jnp.asarray(sum(square) / (sum(size) + _TINY))
    high = jnp.max(jnp.where(paths > 3, mean - error, 0), axis=0)
    low = jnp.min(mean + error + MEAN_ERRORS * typical[None] / count, axis=0)
    trust = jnp.minimum(sum(size) / (typical * TRUSTED_PATHS + _TINY), 1)
    return trust * jnp.log(jnp.maximum(high / (low + _TINY), 1))


def _misfit(cells: Array) -> Array:
    """For each window, how badly a parabola fits the cells' means of A. About 1 for a good fit."""
    padded = jnp.pad(cells, ((0, 0), (0, 0), (_JUDGED, 0))).reshape(4, -1)
    judged = padded[:, np.hstack([_CELLS, _CELLS + padded.shape[1] // 2])]
    powers = jnp.asarray(_POSITIONS ** np.arange(5)[:, None, None], cells.dtype)
    n, a, _, a_squared = jnp.einsum("kwc,pwc->kpw", judged, powers, precision="highest")[..., None]

    # Least squares by Cramer's rule. A slight ridge keeps a sparse window solvable.
    count = jnp.maximum(n[0], 1)
    gram = [[count, n[1], n[2]], [n[1], n[2] + 0.1, n[3]], [n[2], n[3], n[4] + 0.1]]

    def cofactor(i: int, j: int) -> Array:
        up, down, left, right = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
        return gram[up][left] * gram[down][right] - gram[up][right] * gram[down][left]

    scaled = [sum(cofactor(i, j) * a[j] for j in range(3)) for i in range(3)]
    determinant = sum(cofactor(0, j) * gram[0][j] for j in range(3))
    c = jnp.stack(scaled) / jnp.maximum(determinant, 0.01)[None]
    fit = c[0] + c[1] * powers[1] + c[2] * powers[2]
    explained = c[0] * a[0] + c[1] * a[1] + c[2] * a[2]

    # A cell's noise is its own, or the window's if that is larger.
    paths, sums, _, squares = judged
    own = (squares - 2 * fit * sums + fit**2 * paths) * count / jnp.maximum(paths, 1)
    noise = jnp.maximum(own, jnp.abs(a_squared[0] - explained)) + NOISE_FLOOR**2 * a_squared[0]
    return total((sums - fit * paths) ** 2 / (noise + _TINY))
