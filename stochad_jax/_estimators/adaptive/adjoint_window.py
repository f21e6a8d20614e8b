"""Choosing the projection's window from the adjoint A: as wide as a polynomial can follow A.

It is not enough that a wide window agrees with narrower ones. With an indicator for each date of a
barrier, the biases of the dates add up while their noise cancels. So a bias that is far too small
to see on one date can swamp the sum. The window is therefore set by the distance over which A
changes, which each date does show clearly. All lengths are in the histogram's units.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.cells import BINS_PER_CELL, CELLS_PER_OCTAVE, RADII, TINY
from stochad_jax._estimators.adaptive.explosion import retreat
from stochad_jax._estimators.adaptive.histogram import CENTRES
from stochad_jax._lean import combine, like, together

# Means of |A| count as different only beyond this many standard errors.
MEAN_ERRORS = 2.0
# Those standard errors are unreliable if fewer paths than this have a sizeable A. The differences
# between the means then count for less.
TRUSTED_PATHS = 40
# A quartic follows A over this multiple of the range in which |A| changes by a factor e.
QUARTIC_REACH = 2.4
# An A that changes over far less than a spread is typical of one date among many, whose biases add
# up. An A that changes slowly can take a wider window. So from this many spreads on, the window
# grows in proportion to its width, by up to this factor.
LONE_TRIGGER, LONE_GAIN = 0.55, 1.5
# A parabola fails where its mean squared residual per cell, in standard errors, exceeds this.
# A step or kink in A shows up so, and the window then stops this share of the way to it.
MISFIT_LIMIT, MISFIT_REACH = 4.0, 0.75
# An A without noise is treated as if it had this relative noise, so that a slight misfit does not
# narrow the window.
NOISE_FLOOR = 0.1

# Each (window, cell) pair, with the cells below 0 first. `_DEPTH` counts cells in from the edge.
_DEPTH = np.arange(len(RADII))[:, None] - np.tile(np.arange(len(RADII)), 2)
_POSITIONS = CENTRES.reshape(-1, BINS_PER_CELL).mean(axis=1) / RADII[:, None]
# A window's quarters are the inner and outer half of each side.
_HALVES = [_DEPTH >= CELLS_PER_OCTAVE, (_DEPTH >= 0) & (_DEPTH < CELLS_PER_OCTAVE)]
_QUARTERS = np.array([half & (side * _POSITIONS > 0) for side in (-1, 1) for half in _HALVES])
# Its parabola is judged on the cells of its three outer octaves. Narrower windows judge the rest.
_JUDGED = (_DEPTH >= 0) & (_DEPTH < 3 * CELLS_PER_OCTAVE)
_POWERS = np.array([_JUDGED * _POSITIONS**k for k in range(5)])
# The Gram matrix of 1, u, u² holds the moment i + j. A slight ridge keeps it solvable.
_MOMENT, _RIDGE = np.add.outer(range(3), range(3)), np.diag([1e-3, 0.1, 0.1])
# The entries (i + down, j + right) of it, cyclically, from which cofactor (i, j) is made.
_SHIFTS = [(0, 0), (-1, -1), (-2, -2), (-1, -2), (-2, -1)]
_MOMENTS, _RIDGES = (
    np.array([np.roll(m, by, (0, 1)) for by in _SHIFTS]) for m in (_MOMENT, _RIDGE)
)


def limit_window(
    sums: Array, spread: Array, half_width: Array, narrowing: float | Array
) -> tuple[Array, Array]:
    """`half_width`, cut to suit `Histogram.adjoint` and multiplied by `narrowing`, and that cut."""
    cells = jnp.sum(sums.reshape(-1, BINS_PER_CELL, 4), axis=1).T
    by_window = combine(cells, np.concatenate([*_QUARTERS, *_POWERS]).T)
    quarters, moments = jnp.split(by_window.reshape(4, -1, len(RADII)), [4], axis=1)
    sides = quarters[:, ::2] + quarters[:, 1::2]
    whole = sides[:, 0] + sides[:, 1]
    widest = _widest(_log_range(quarters, whole[2], whole[3]), _misfit(cells, moments), spread)
    half_width = jnp.minimum(half_width, widest) * narrowing
    return half_width * retreat(sides, half_width), widest


def _widest(log_range: Array, misfit: Array, spread: Array) -> Array:
    """The largest half-width over which a quartic can be trusted to follow A."""
    # Each window fails with any narrower one, and a window near its limit counts in part.
    is_narrower = np.tri(len(RADII), dtype=bool)
    tests = (log_range, misfit * (1 / MISFIT_LIMIT))
    worst = together(*(jnp.where(is_narrower, test[None], 0) for test in tests), by=lax.max)
    steady, regular = (
        RADII[-1].item() * jnp.exp2((0.5 - rejected) * (1 / CELLS_PER_OCTAVE))
        for rejected in together(*(jnp.clip(2 * test - 1.5, 0, 1) for test in worst))
    )
    reach = QUARTIC_REACH * steady
    reach *= jnp.clip(reach / (LONE_TRIGGER * spread), 1, LONE_GAIN)
    return jnp.minimum(reach, MISFIT_REACH * regular)


def _log_range(quarters: Array, all_size: Array, all_square: Array) -> Array:
    """For each window, the log of the largest ratio between the means of |A| in its quarters."""
    paths, size, square = quarters[0], quarters[2], quarters[3]
    count = jnp.maximum(paths, 1)
    mean = size / count
    error = MEAN_ERRORS * jnp.sqrt(jnp.maximum(square - size * mean, 0)) / count
    # Where A is mostly 0, a quarter may have missed the few paths that matter.
    typical = all_square / (all_size + TINY)
    high, per_low = together(
        jnp.where(paths > 3, mean - error, 0).T,
        (1 / (mean + error + MEAN_ERRORS * typical[None] / count + TINY)).T,
        by=lax.max,
    )
    trust = jnp.minimum(all_size / (typical * TRUSTED_PATHS + TINY), 1)
    return trust * jnp.log(jnp.maximum(high * per_low, 1))


def _misfit(cells: Array, moments: Array) -> Array:
    """For each window, how badly a parabola fits the cells' means of A. About 1 for a good fit."""
    count, right, a_squared = moments[0, :1].T, moments[1, :3], moments[3, :1].T
    # Least squares by Cramer's rule.
    entries = combine(moments[0].T, np.eye(5)[:, _MOMENTS.ravel()]).T + like(
        cells, _RIDGES
    ).reshape(-1, 1)
    gram, near, far, across, back = entries.reshape(5, 3, 3, -1)
    cofactors = near * far - across * back
    scaled, determinant = together(
        jnp.moveaxis(cofactors * right[None], 1, 2), jnp.moveaxis(cofactors * gram, 1, 2)
    )
    c = scaled / jnp.maximum(determinant, 0.01)
    fit = jnp.sum(c[..., None] * like(cells, _POWERS[:3]), axis=0)
    explained = jnp.sum(c * right, axis=0)[:, None]

    # A cell's noise is its own, or the window's if that is larger.
    paths, sums, squares = cells[:1], cells[1:2], cells[3:]
    gap = sums - fit * paths
    own = (squares - fit * (sums + gap)) * count / jnp.maximum(paths, 1)
    noise = jnp.maximum(own, jnp.abs(a_squared - explained)) + NOISE_FLOOR**2 * a_squared
    return jnp.sum(jnp.where(_JUDGED, gap * (gap / (noise + TINY)), 0), axis=1)
