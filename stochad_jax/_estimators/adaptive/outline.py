"""A robust outline of the trigger's distribution, read from its histogram and in its units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.histogram import OUTER_EDGES, Histogram
from stochad_jax._estimators.adaptive.lean import combine, once, running_total
from stochad_jax._estimators.adaptive.record import BINS_PER_OCTAVE

# The distance between a normal's 10% and 90% quantiles, in deviations.
DECILE_RANGE = 2.563
# For a lognormal with its pole at γ, (low − γ)·(high − γ) is the same for every pair of opposite
# quantiles. Weights that sum to 0 turn that into one equation for γ; several pairs cut its noise.
SKEW_LEVELS = np.array([0.02, 0.06, 0.25, 0.4])
SKEW_WEIGHTS = np.array([1.0, 1.5, -1.5, -1.0])
# A bin with this share of the paths, and far more than its neighbours, holds parked paths.
SPIKE_SHARE, SPIKE_RATIO = 0.05, 4.0
# The quantile at this level marks an end of the support, on a side with this many paths.
EDGE_LEVEL, EDGE_PATHS = 1e-6, 200
# A gap around 0 of up to this many spreads is put down to rounding, and smoothed over.
WIDEST_ROUNDING = 0.1
# No length is smaller: a Gaussian window of this deviation holds some 40 paths or more.
SHORTEST = 1 / 8

_WIDTHS = np.diff(OUTER_EDGES, prepend=0.0)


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

    enclosed = running_total(free, BINS_PER_OCTAVE)
    low, high = _quantiles(free, enclosed, np.concatenate([[0.1, EDGE_LEVEL], SKEW_LEVELS]))
    spread = jnp.maximum((high[0] - low[0]) / DECILE_RANGE, SHORTEST)
    sums, products = combine(jnp.stack([low + high, low * high])[:, 2:], SKEW_WEIGHTS)
    skew = -sums / products
    gap = histogram.nearest[0] + histogram.nearest[1]
    return Outline(
        deciles=jnp.stack([low[0], high[0]]),
        spread=once(spread),
        skew=jnp.where((1 + skew * low[0] > 0) & (1 + skew * high[0] > 0), skew, 0),
        edges=jnp.where(enclosed[:, -1] >= EDGE_PATHS, jnp.stack([-low[1], high[1]]), jnp.inf),
        resolution=jnp.where(gap < WIDEST_ROUNDING * spread, gap, 0),
    )


def _quantiles(counts: Array, enclosed: Array, levels: np.ndarray) -> Array:
    """The quantiles at `levels` and at 1 − `levels`, interpolating inside each bin."""
    shares = jnp.asarray([levels, 1 - levels], counts.dtype)
    # The paths between 0 and each quantile, which walks outwards on its own side.
    between = shares * enclosed[1, -1] - shares[::-1] * enclosed[0, -1]
    outwards = jnp.stack([-between, between], axis=-1)[..., None]
    covered = 1 + (outwards - enclosed[None, None]) / jnp.maximum(counts, 1e-3)[None, None]
    covered = jnp.clip(covered, 0, 1).reshape(*between.shape, -1)
    return combine(covered, np.concatenate([-_WIDTHS, _WIDTHS]))
