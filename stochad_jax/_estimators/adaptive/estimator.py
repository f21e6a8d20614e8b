"""The default estimator: the paper's product, with both windows chosen from the sample."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._arguments import store_number
from stochad_jax._estimators.adaptive.adjoint_window import widest_window
from stochad_jax._estimators.adaptive.density_window import (
    BATCH_EXPONENT,
    DensityChoice,
    choose_density,
)
from stochad_jax._estimators.adaptive.histogram import OUTER_EDGES, Histogram, histogram
from stochad_jax._estimators.adaptive.lean import once
from stochad_jax._estimators.adaptive.local_density import fit_ladder
from stochad_jax._estimators.adaptive.outline import SHORTEST, Outline, outline
from stochad_jax._estimators.adaptive.projection import apply_row, binned_row
from stochad_jax._estimators.adaptive.record import record
from stochad_jax._estimators.discrete_delta import DiscreteDelta
from stochad_jax._sample.sample import Sample

# The projection's half-widths, in spreads. With the adjoint in view a quartic goes up to WIDEST.
# Without it, a parabola over BLIND stays unbiased on daily barriers. Where two δ meet, a line over
# CROSS keeps clear of the other trigger's window down to a corridor a twentieth of a spread wide.
WIDEST, BLIND, CROSS = 1.2, 0.06, 0.015
# A fit's slope is biased sooner than its value.
WIDEST_FOR_SLOPE = 0.7
# The trigger's speed is never seen. It may turn sharply wherever the density does, so the window
# stays within this many density windows, and this share of the way to an end of the support.
DENSITY_REACH, EDGE_REACH = 3.0, 0.75
# Beyond this many paths the windows shrink like paths^(-1/9), to keep bias below the noise.
REFERENCE_PATHS, PATH_EXPONENT = 200_000, 1 / 9
# A sparse window grows, up to one spread, and spans at least this many values of a rounded trigger.
FEWEST_VALUES = 3
# A sample below this size cannot carry a fit. A plain box this wide stays right on average.
SMALLEST_SAMPLE, BOX_WIDTH = 100, 0.4

Purpose = Literal["weight", "cross_weight", "slope"]


class Fit(NamedTuple):
    """All that `Adaptive` learns from one sample. Lengths are in multiples of `unit`."""

    unit: Array
    point_mass: Array
    density_width: Array
    half_width: Array
    row: Array  # The polynomial of `apply_row`.


@dataclass(frozen=True)
class Adaptive:
    """Projection weight × regression density, with nothing to tune. The default.

    The density is a local log-quadratic fit, under the widest window that agrees with all narrower
    ones. The projection is a local polynomial. In reverse mode its window is as wide as the size
    of the jump allows; where that size is unknown (`dirac`, kinks, forward mode) it is narrow.
    It works in both modes, up to the second derivative.

    Args:
        width: Fixes the projection to a parabola over |X| < `width`/2 spreads, where the spread is
            a robust standard deviation. The rule is then linear in the adjoint: forward and
            reverse mode agree, and the Greeks of outputs that share an indicator add up exactly.
            By default both hold only within the noise.
    """

    width: float | None = None

    def __post_init__(self) -> None:
        if self.width is not None:
            store_number(self, "width")

    def weight(self, sample: Sample, adjoint: Array | None) -> Array:
        if sample.size < SMALLEST_SAMPLE:
            box = DiscreteDelta(self.width or BOX_WIDTH * sample.batches**-BATCH_EXPONENT)
            return box.weight(sample, adjoint)
        return _weights(sample, fit_sample(sample, adjoint, self.width, "weight"))

    def cross_weight(self, sample: Sample, adjoint: Array | None) -> Array:
        return _weights(sample, fit_sample(sample, None, self.width, "cross_weight"))

    def slope(self, sample: Sample, adjoint: Array | None) -> Array:
        return _weights(sample, fit_sample(sample, adjoint, self.width, "slope"))


def fit_sample(sample: Sample, adjoint: Array | None, width: float | None, purpose: Purpose) -> Fit:
    """Fit the density, choose the projection's window, and combine the two."""
    binned = histogram(record(sample, adjoint if width is None else None), sample.size)
    # A trigger clipped at 0, such as relu(S − K), crosses the jump at its one-sided density, which
    # is the density of its mirror image. One that is clipped from above never crosses.
    from_below, from_above = (binned.nearest > 1) & (binned.point_mass > 0)
    mirrored = binned._replace(counts=once(jnp.where(from_below, binned.counts[1:], binned.counts)))
    shape = outline(mirrored)
    choice = choose_density(fit_ladder(mirrored.counts, shape), sample.batches)
    half_width, terms = _window(sample, binned, shape, choice, width, purpose)

    if purpose == "slope":
        # E[G·δ′(X)] = −φ′(0)·g(0) − φ(0)·g′(0), with g = E[G | X]. A mirror image has no φ′.
        target = -jnp.stack([choice.slope, choice.density / half_width])
        target /= jnp.where(from_below, jnp.nan, binned.unit)
    else:
        target = choice.density[None]
    target = jnp.where(from_above, 0, target)
    row = binned_row(binned.counts, half_width, terms, jnp.pad(target, (0, terms - len(target))))
    return Fit(binned.unit, binned.point_mass, choice.width, half_width, row / binned.unit)


def _window(
    sample: Sample,
    binned: Histogram,
    shape: Outline,
    choice: DensityChoice,
    width: float | None,
    purpose: Purpose,
) -> tuple[Array, int]:
    """The projection's half-width, and the number of terms in its polynomial."""
    if width is not None:
        half_width, terms = width / 2 * shape.spread, 3
    elif binned.adjoint is not None:
        widest = (WIDEST_FOR_SLOPE if purpose == "slope" else WIDEST) * shape.spread
        half_width, terms = jnp.minimum(widest, widest_window(binned.adjoint)), 5
    elif purpose == "cross_weight":
        half_width, terms = CROSS * shape.spread, 2
    else:
        half_width, terms = BLIND * shape.spread, 3
    if width is None:
        unseen = jnp.minimum(DENSITY_REACH * choice.smooth_over, EDGE_REACH * jnp.min(shape.edges))
        shrink = max(sample.size / REFERENCE_PATHS, 1) ** -PATH_EXPONENT
        half_width = jnp.minimum(half_width, unseen) * (shrink * sample.batches**-BATCH_EXPONENT)
    # Enough paths, enough distinct values, and enough of the histogram's bins.
    enough = jnp.maximum(binned.sparse, FEWEST_VALUES / 2 * shape.resolution)
    enough = jnp.maximum(enough, 2 * SHORTEST)
    half_width = jnp.maximum(half_width, jnp.minimum(enough, shape.spread))
    return once(jnp.minimum(half_width, OUTER_EDGES[-1].item())), terms


def _weights(sample: Sample, fit: Fit) -> Array:
    weights = apply_row(fit.row, sample.x * (1 / (fit.half_width * fit.unit)))
    return jnp.where((sample.x == 0) & (fit.point_mass > 0), 0, weights)
