"""Choosing among the density fits: the widest window that agrees with all narrower ones.

This is Lepski's rule with soft edges. Every choice is continuous in the sample, so rounding or a
different order of paths cannot flip it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.lean import total
from stochad_jax._estimators.adaptive.local_density import RUNGS, Ladder

# Rung k disagrees with a narrower rung j beyond BASE + DEPTH·√k + DISTANCE·√(j − k − 1) standard
# errors. A false alarm costs more the further down the ladder it sends us, hence the second term.
BASE, DEPTH, DISTANCE = 2.4, 0.75, 0.3
# A rung goes from accepted to rejected as its disagreement goes from 0.7 to 1.3 times the limit.
SOFTNESS = 0.3
# Bias that is just too small to be seen still exceeds the noise, so step this many rungs further.
# The slope's bias falls like width², the density's like width⁴.
DENSITY_MARGIN, SLOPE_MARGIN = 1.0, 1.5
# Curvature of fewer standard errors than this is dropped. That fit has the noise of a window
# 1.7 times as wide.
FLAT_CURVATURE, FLAT_GAIN = 2.0, 0.7
# The coordinates are averaged with weights (effective width)⁴, so the smoother one prevails.
PREFERENCE = 4
# An average of B batches gets both windows B^-0.45 times as wide. One batch misses an edge in the
# density, or the shape of a sparse adjoint, that the average would show as bias.
BATCH_EXPONENT = 0.45

_RUNG = np.arange(RUNGS)
_APART = _RUNG[None, :] - _RUNG[:, None]
_RATIO = 2.0 ** (np.maximum(_APART, 1) / 2)
_LIMIT = BASE + DEPTH * np.sqrt(_RUNG)[:, None] + DISTANCE * np.sqrt(np.maximum(_APART - 1, 0))


def _density_overlap(ratio: np.ndarray | float) -> np.ndarray:
    """∫K₁·Kᵣ for the kernels (3 − u²)/2·N(u) that fits at widths 1 and r amount to."""
    total = 1 + ratio**2
    return (1.5 + 0.75 * ratio**2 / total**2) / np.sqrt(2 * np.pi * total)


def _slope_overlap(ratio: np.ndarray | float) -> np.ndarray:
    """The same for the slope's kernel u·N(u)."""
    return 1 / np.sqrt(2 * np.pi * (1 + ratio**2) ** 3)


# The variance of a difference between two rungs, for a density of 1 and a narrower width of 1.
_DENSITY_NOISE = _density_overlap(1.0) * (1 + 1 / _RATIO) - 2 * _density_overlap(_RATIO)
_SLOPE_NOISE = _slope_overlap(1.0) * (1 + 1 / _RATIO**3) - 2 * _slope_overlap(_RATIO)


class DensityChoice(NamedTuple):
    """The chosen fit, in the units of `Ladder`."""

    density: Array
    slope: Array
    width: Array  # The window that gave `density`.
    smooth_over: Array  # The window that one batch alone would get.


def choose_density(ladder: Ladder, batches: int) -> DensityChoice:
    """Pick a rung in each coordinate, and average the coordinates."""
    dtype = ladder.width.dtype
    narrow_width = ladder.width[:, None, :]

    def rejected(difference: Array, noise: np.ndarray) -> Array:
        per_limit = jnp.asarray((_APART > 0) / (_LIMIT * np.sqrt(noise)), dtype)[None]
        return count_rejected(jnp.max(jnp.abs(difference) * per_limit, axis=2), SOFTNESS)

    # Square roots of path counts have the same noise at any density, down to an empty window.
    offset = _density_overlap(1.0).item()
    roots = jnp.sqrt(ladder.density[:, :, None] * narrow_width + offset)
    own_roots = jnp.sqrt(ladder.density * ladder.width + offset)[:, None, :]
    rung = rejected(2 * (roots - own_roots), _DENSITY_NOISE)
    slopes = (ladder.slope[:, :, None] - ladder.slope[:, None, :]) * narrow_width**2
    slope_rung = jnp.maximum(rung, rejected(slopes / jnp.maximum(roots, own_roots), _SLOPE_NOISE))

    further = 2 * BATCH_EXPONENT * math.log2(batches)
    flat = 1 / (1 + (ladder.curvature * batches**0.5 / FLAT_CURVATURE) ** 4)
    density, width, effective_width = _at_rung(
        rung + DENSITY_MARGIN + further,
        ladder.density + flat * (ladder.straight - ladder.density),
        ladder.width,
        ladder.width * (1 + FLAT_GAIN * flat),
    )
    slope, slope_width = _at_rung(slope_rung + SLOPE_MARGIN + further, ladder.slope, ladder.width)
    return DensityChoice(
        density=_average(density, effective_width),
        slope=_average(slope, slope_width),
        width=_average(width, effective_width),
        smooth_over=jnp.max(width) * batches**BATCH_EXPONENT,
    )


def count_rejected(disagreement: Array, softness: float) -> Array:
    """How many windows fail, if they run from wide to narrow and each fails with any narrower one.

    `disagreement` is in multiples of its limit, and a window near the limit counts in part.
    """
    shape = (*disagreement.shape, disagreement.shape[-1])
    window, other = (lax.broadcasted_iota(jnp.int32, shape, len(shape) - k) for k in (2, 1))
    worst = jnp.max(jnp.where(other >= window, disagreement[..., None, :], 0), axis=-1)
    return total(jnp.clip((worst - 1) / (2 * softness) + 0.5, 0, 1))


def _at_rung(rung: Array, *columns: Array) -> Array:
    """Interpolate each column at a fractional rung for each coordinate."""
    distance = jnp.asarray(_RUNG, rung.dtype)[None] - jnp.minimum(rung, RUNGS - 1)[:, None]
    return jnp.sum(jnp.stack(columns) * jnp.maximum(1 - jnp.abs(distance), 0)[None], axis=-1)


def _average(values: Array, width: Array) -> Array:
    weight = width**PREFERENCE
    return (weight[0] * values[0] + weight[1] * values[1]) / (weight[0] + weight[1])
