"""Choosing among the density fits: the widest window that agrees with all narrower ones.

This is Lepski's rule, except that a window near the limit is accepted in part. The fits are
numbered from the widest window to the narrowest. Every choice is continuous in the sample, so
rounding or a different order of paths cannot flip it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.local_density import WINDOWS, WindowFits
from stochad_jax._lean import combine, like, together

# Window k disagrees with a narrower window j beyond BASE + DEPTH·√k + DISTANCE·√(j − k − 1)
# standard errors. A false alarm costs more the narrower a window it leads to,
# hence the second term.
BASE, DEPTH, DISTANCE = 2.4, 0.75, 0.3
# Two windows are compared by the squared gap between their slopes, plus this share of that between
# their densities. The slopes matter because a sudden end of the density to one side, as a running
# maximum has at the spot, gives neighbouring windows the same bias in the density. It shows first
# in their slopes.
DENSITY_EVIDENCE = 0.7
# A window goes from accepted to rejected as its disagreement goes from 0.7 to 1.3 times the limit.
SOFTNESS = 0.3
# Bias that is just too small to be seen still exceeds the noise, so step this many windows further.
DENSITY_MARGIN, SLOPE_MARGIN = 1.0, 1.5
# Wide windows all contain most of the sample, so they agree with each other whatever their bias.
# They are only trusted if the trigger looks lognormal. As the number of windows that the lognormal
# fit loses grows from the first number to the second, the density is read further down, at last on
# this window. That is a third of a spread wide.
DOUBT_FROM, DOUBT_TO, LOCAL_WINDOW = 0.5, 2.0, 5.0
# If the curvature of log φ is less than this many standard errors, a straight line is fitted
# instead. That has as little noise as a curved fit with a window 1.7 times as wide.
FLAT_CURVATURE, FLAT_GAIN = 2.0, 0.7
# Narrowed windows are asked for where less bias can be borne. The squared curvature then counts for
# more, by their factor to minus this power.
FLAT_EXPONENT = 20 / 9
# The fits in the two coordinates are averaged with the weights (effective width)⁴, which favours
# the coordinate in which the density is smoother.
PREFERENCE = 4

_WINDOW_NUMBER = np.arange(WINDOWS)
_APART = _WINDOW_NUMBER[None, :] - _WINDOW_NUMBER[:, None]
# A fit's slope has a bias like width², which halves from window to window. Twice each slope, less
# that of the window before, has a bias like width⁴, as the density does.
_EXTRAPOLATION = np.diag(np.minimum(_WINDOW_NUMBER + 1, 2)) - (_APART == 1)
_RATIO = 2.0 ** (np.maximum(_APART, 1) / 2)
_LIMIT = (
    BASE + DEPTH * np.sqrt(_WINDOW_NUMBER)[:, None] + DISTANCE * np.sqrt(np.maximum(_APART - 1, 0))
)


def _density_overlap(ratio: np.ndarray | float) -> np.ndarray:
    """∫K₁·Kᵣ for the kernels (3 − u²)/2·N(u) that fits at widths 1 and r amount to."""
    total = 1 + ratio**2
    return (1.5 + 0.75 * ratio**2 / total**2) / np.sqrt(2 * np.pi * total)


def _slope_overlap(ratio: np.ndarray | float) -> np.ndarray:
    """That overlap for the slope's kernel u·N(u)."""
    return 1 / np.sqrt(2 * np.pi * (1 + ratio**2) ** 3)


# The variance of a difference between two windows, for a density of 1 and a narrower width of 1.
_DENSITY_NOISE = _density_overlap(1.0) * (1 + 1 / _RATIO) - 2 * _density_overlap(_RATIO)
_SLOPE_NOISE = _slope_overlap(1.0) * (1 + 1 / _RATIO**3) - 2 * _slope_overlap(_RATIO)


class DensityChoice(NamedTuple):
    """The chosen fit, in the units of `WindowFits`."""

    density: Array
    slope: Array
    width: Array  # The window that gave `density`.
    smooth_over: Array  # The window that one batch alone would get.


def choose_density(window_fits: WindowFits, factor: float | Array) -> DensityChoice:
    """Pick a window in each coordinate, narrow it by a factor, and average the coordinates."""
    rejected = count_rejected(_disagreement(window_fits), SOFTNESS)
    doubt = jnp.clip((rejected[:1] - DOUBT_FROM) * (1 / (DOUBT_TO - DOUBT_FROM)), 0, 1)
    flat = 1 / (1 + (window_fits.curvature * (factor**-FLAT_EXPONENT / FLAT_CURVATURE**2)) ** 2)
    density = window_fits.density + flat * (window_fits.straight - window_fits.density)
    slope = combine(window_fits.slope, _EXTRAPOLATION)
    effective_width = window_fits.width * (1 + FLAT_GAIN * flat)

    # Each field of `DensityChoice` is read at a window of its own, and so is the width that sets
    # its weight.
    by_figure = [
        [DENSITY_MARGIN, SLOPE_MARGIN, DENSITY_MARGIN, DENSITY_MARGIN],
        [LOCAL_WINDOW, 0, LOCAL_WINDOW, 0],
        [1, 1, 1, 0],
    ]
    margin, local, narrows = like(flat, np.array(by_figure)[..., None])
    further = -2 * (jnp.log2 if isinstance(factor, Array) else math.log2)(factor)
    number = jnp.maximum(rejected[None] + margin, doubt[None] * local) + narrows * further
    distance = jnp.minimum(number, WINDOWS - 1)[..., None] - like(flat, _WINDOW_NUMBER[None, None])
    share = jnp.maximum(1 - jnp.abs(distance), 0)
    figures, widths = together(
        share * jnp.stack([density, slope, window_fits.width, window_fits.width]),
        share * jnp.stack([effective_width, window_fits.width, effective_width, window_fits.width]),
    )
    weighted, weights = together(figures * widths**PREFERENCE, widths**PREFERENCE)
    return DensityChoice(*(weighted / weights))


def _disagreement(window_fits: WindowFits) -> Array:
    """For each fit, its largest gap from a narrower one, in multiples of the limit."""
    narrow_width = window_fits.width[:, None, :]
    # Square roots of path counts have the same noise at any density, down to an empty window.
    offset = _density_overlap(1.0).item()
    roots, own_roots = (
        jnp.sqrt(density * narrow_width + offset)
        for density in (window_fits.density[:, :, None], window_fits.density[:, None, :])
    )
    slopes = (window_fits.slope[:, :, None] - window_fits.slope[:, None, :]) * narrow_width**2
    in_density, in_slope = (roots - own_roots) ** 2, (slopes / jnp.maximum(roots, own_roots)) ** 2

    def per_limit(noise: np.ndarray) -> np.ndarray:
        return like(slopes, (_APART[None] > 0) / (_LIMIT**2 * noise))

    squared = in_density * per_limit(_DENSITY_NOISE / (4 * DENSITY_EVIDENCE))
    return jnp.max(jnp.sqrt(squared + in_slope * per_limit(_SLOPE_NOISE)), axis=2)


def count_rejected(disagreement: Array, softness: float) -> Array:
    """How many windows fail, if they run from wide to narrow and each fails with any narrower one.

    `disagreement` is in multiples of its limit, and a window near the limit counts in part.
    """
    is_narrower = np.tri(disagreement.shape[-1], dtype=bool).T[None]
    worst = jnp.max(jnp.where(is_narrower, disagreement[:, None, :], 0), axis=-1)
    share = jnp.clip(worst * (0.5 / softness) + (0.5 - 0.5 / softness), 0, 1)
    return jnp.sum(share, axis=-1)
