"""A robust outline of the trigger's distribution, read from its histogram and in its units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.fine_histogram import BINS_PER_OCTAVE
from stochad_jax._estimators.adaptive.histogram import BINS, OUTER_EDGES, Histogram
from stochad_jax._lean import combine, like, once, together

# The distance between a normal's 10% and 90% quantiles, in deviations.
DECILE_RANGE = 2.563
# Take a lognormal that is shifted to start at γ. The product (low − γ)·(high − γ) is the same for
# every pair of opposite quantiles, such as those at 2% and 98%. A sum of these products, with
# weights that add up to 0, is therefore 0. That gives γ. Several pairs make it less noisy.
SKEW_LEVELS = np.array([0.02, 0.06, 0.25, 0.4])
SKEW_WEIGHTS = np.array([1.0, 1.5, -1.5, -1.0])
# A bin holds *parked* paths if it has this share of the sample, and this many times as many paths
# as its neighbours. These are finished paths that the payoff has given one fixed trigger.
SPIKE_SHARE, SPIKE_RATIO = 0.05, 4.0
# The quantile at this level is taken for the end of the trigger's range, if that side of 0 has at
# least this many paths.
EDGE_LEVEL, EDGE_PATHS = 1e-6, 200
# A gap around 0 of up to this many spreads is put down to rounding, and smoothed over.
WIDEST_ROUNDING = 0.1
# The least spread or window. A Gaussian window of this deviation holds some 40 paths or more.
SHORTEST = 1 / 8

_LEVELS = np.concatenate([[0.1, EDGE_LEVEL], SKEW_LEVELS])
_LEVELS = np.stack([_LEVELS, 1 - _LEVELS], axis=1)
_OUTWARDS = np.array([-1.0, 1.0])
_LENGTHS = np.outer(_OUTWARDS, np.diff(OUTER_EDGES, prepend=0.0))
# Multiplied by the numbers of paths below and above 0, this gives the number between 0 and each
# quantile.
_BETWEEN = np.multiply.outer(np.stack([_LEVELS - 1, _LEVELS]), _OUTWARDS)
_IN_EARLIER_OCTAVE = np.arange(BINS)[:, None] < np.arange(0, BINS + 1, BINS_PER_OCTAVE)


class Outline(NamedTuple):
    """The scale and shape of a trigger's distribution, leaving out any parked paths."""

    deciles: Array  # The 10% and 90% quantiles.
    spread: Array  # The deviation of a normal with those deciles.
    skew: Array  # The c for which log(1 + c·X) has symmetric quantiles.
    edges: Array  # The distance to the end of the support, below and above 0; inf if unknown.
    resolution: Array  # The spacing of the values around 0, which no window may go below.


def outline(histogram: Histogram) -> Outline:
    """Summarise a histogram."""
    counts = histogram.counts
    padded = jnp.pad(counts, ((0, 0), (1, 1)))
    neighbours = jnp.maximum(padded[:, :-2], padded[:, 2:])
    parked = counts > jnp.maximum(SPIKE_SHARE * histogram.paths, SPIKE_RATIO * neighbours + 16)
    free = once(jnp.where(parked, neighbours, counts))

    low_and_high, sides = _quantiles(free)
    deciles, ends = low_and_high[0], low_and_high[1] * like(counts, _OUTWARDS)
    low, high = low_and_high.T
    weights = like(counts, np.pad(SKEW_WEIGHTS, (2, 0)))
    is_decile = like(counts, np.arange(len(_LEVELS)) == 0)
    sums, products, decile_range = together(
        weights * (low + high), weights * (low * high), is_decile * (high - low)
    )
    spread = jnp.maximum(decile_range * (1 / DECILE_RANGE), SHORTEST)
    skew = -sums / products
    gap = histogram.nearest[0] + histogram.nearest[1]
    return Outline(
        deciles=deciles,
        spread=spread,
        skew=jnp.where(jnp.minimum(skew * low[0], skew * high[0]) > -1, skew, 0),
        edges=jnp.where(sides >= EDGE_PATHS, ends, jnp.inf),
        resolution=jnp.where(gap < WIDEST_ROUNDING * spread, gap, 0),
    )


def _quantiles(counts: Array) -> tuple[Array, Array]:
    """The quantiles at `_LEVELS`, interpolating inside each bin, and the paths on each side."""
    within = combine(counts.reshape(2, -1, BINS_PER_OCTAVE), np.tri(BINS_PER_OCTAVE, k=-1).T)
    before = combine(counts, _IN_EARLIER_OCTAVE)
    nearer, sides = (within + before[:, :-1, None]).reshape(counts.shape), before[:, -1]
    between = sides[0] * like(counts, _BETWEEN[0]) + sides[1] * like(counts, _BETWEEN[1])
    covered = (between[..., None] - nearer[None, None]) / jnp.maximum(counts, 1e-3)[None, None]
    lengths = jnp.clip(covered, 0, 1) * like(counts, _LENGTHS[None, None])
    return jnp.sum(lengths, axis=(2, 3)), sides
