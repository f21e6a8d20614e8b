"""One fit of `Adaptive`: the density, the projection's window, and the two combined."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive import narrowing
from stochad_jax._estimators.adaptive.adjoint_window import limit_window
from stochad_jax._estimators.adaptive.density_window import DensityChoice, choose_density
from stochad_jax._estimators.adaptive.fine_histogram import fine
from stochad_jax._estimators.adaptive.histogram import OUTER_EDGES, Histogram, histogram
from stochad_jax._estimators.adaptive.local_density import fit_windows
from stochad_jax._estimators.adaptive.obstacles import plain_kernel_if_needed, plain_row
from stochad_jax._estimators.adaptive.outline import SHORTEST, Outline, outline
from stochad_jax._estimators.adaptive.projection import density_on_one_side, gram_matrix
from stochad_jax._estimators.small_systems import solve
from stochad_jax._lean import like, once
from stochad_jax._sample.sample import Sample

# The half-widths of the projection's window, in spreads. If the adjoint is known, a quartic is
# fitted over up to WIDEST. If it is not known, a parabola is fitted over BLIND, which is narrow
# enough to have no bias on daily barriers. Where the δ of two triggers are multiplied, a line is
# fitted over CROSS. That keeps the two windows apart, as long as the levels are at least a
# twentieth of a spread apart.
WIDEST, BLIND, CROSS = 1.75, 0.06, 0.015
QUARTIC, PARABOLA, LINE = 5, 3, 2
# The estimator never sees the trigger's speed ∂X/∂θ, which may change sharply wherever the density
# does. So the window is at most this many times that of the density, and reaches at most this share
# of the way to an end of the trigger's range.
DENSITY_REACH, EDGE_REACH = 6.0, 0.75
# The derivative of a lognormal trigger in its volatility contains the logarithm of the price, which
# is infinite at a price of 0. The skew shows where that lies, and the window reaches at most this
# share of the way there.
POLE_REACH = 0.5
# The slope of a fit has more bias than its value, so its window is only this share as wide.
SLOPE_SHARE = 0.7
# Beside a point mass, one parabola is fitted to one side of 0, and gives both the projection and
# the density. Such a fit depends more on its far end, so its window is only this share as wide. It
# is also noisier, so the second number replaces BLIND.
ONE_SIDED_REACH, ONE_SIDED_BLIND = 0.4, 0.2
# Paths within this share of the histogram's unit are taken to be in the mass.
MASS_WIDTH = 2.0**-10
# A window with too few paths is widened, up to one spread. It also spans at least this many of the
# distinct values of a rounded trigger.
FEWEST_VALUES = 3


class Purpose(enum.IntEnum):
    """The method of `Estimator` that a fit is for."""

    weight = 0
    cross_weight = 1
    slope = 2


class Fit(NamedTuple):
    """All that `Adaptive` learns from one sample. Lengths are in multiples of `unit`."""

    unit: Array
    left_out: Array  # The least and the largest x of the paths that get no weight.
    density_width: Array
    half_width: Array
    row: Array  # The polynomial of `apply_row`.


def fit_sample(
    sample: Sample, adjoint: Array | None, width: float | None, purpose: Purpose | Array
) -> Fit:
    """Fit the density, choose the projection's window, and combine the two."""
    fine_histogram = fine(sample, adjoint if width is None else None)
    # Each jnp.where is a jitted function, which the compiler would copy for every indicator.
    with jax.disable_jit():
        binned = histogram(fine_histogram, sample.size)
        kept, left_out = _sides(binned, purpose)
        one_sided = kept[0] != kept[1]
        counts = once(kept[:, None] * binned.counts)
        if binned.adjoint is not None:
            binned = binned._replace(adjoint=kept[:, None, None] * binned.adjoint)
        # If only one side is used, the windows are chosen as if the other side were its mirror
        # image.
        mirrored = once(jnp.where(one_sided, counts[:1] + counts[1:], counts))
        shape = outline(binned._replace(counts=mirrored))
        choice = choose_density(fit_windows(mirrored, shape), narrowing.factor_of(sample))
        half_width, steady = _half_width(sample, binned, shape, choice, width, purpose, one_sided)

        terms = np.arange(PARABOLA if binned.adjoint is None else QUARTIC)
        is_used = (terms < LINE) | (purpose != Purpose.cross_weight.value) | (width is not None)
        is_used &= (terms < PARABOLA) | ~one_sided
        matrix = gram_matrix(counts, half_width, is_used)
        on_one_side = density_on_one_side(matrix, kept[1] - kept[0]) / half_width
        density = jnp.where(one_sided, on_one_side, choice.density)
        # E[G·δ′(X)] = −φ′(0)·g(0) − φ(0)·g′(0), with g = E[G | X]. A mirror image has no φ′.
        for_slope = jnp.where(terms == 0, choice.slope, density / half_width)
        for_slope /= jnp.where(one_sided, jnp.nan, -binned.unit)
        target = jnp.where(
            purpose == Purpose.slope.value,
            jnp.where(terms < LINE, for_slope, 0),
            jnp.where(terms == 0, density, 0),
        )
        target = jnp.where(one_sided & (density == 0), 0, target)
    row = solve(matrix, target) / binned.unit
    if width is None:
        with jax.disable_jit():
            clear = plain_kernel_if_needed(
                fine_histogram, binned, shape.spread, choice.smooth_over, steady
            )
            plain = jnp.minimum(clear.half_width * narrowing.factor_of(sample), half_width)
            half_width = jnp.where(clear.is_short, plain, half_width)
            plain = plain_row(terms, plain * binned.unit, purpose == Purpose.slope.value)
            row = jnp.where(clear.is_short, plain, row)
    return Fit(binned.unit, left_out, choice.width, half_width, row)


def _sides(binned: Histogram, purpose: Purpose | Array) -> Array:
    """For the sides below and above 0: 1 if it is kept, or else 0, and `Fit.left_out`.

    The side that a point mass counts with is dropped. The further weights of a second derivative
    need both sides, and use them where they can.
    """
    mass = binned.point_mass
    holds_mass = (mass > 0) & (mass + like(mass, np.array([0.5, 0])) > mass[::-1])
    is_clipped = jnp.maximum(*binned.nearest) > 1
    is_dropped = holds_mass & (is_clipped | (purpose == Purpose.weight.value))
    ends = jnp.where(is_dropped, jnp.inf, jnp.sign(mass) * (MASS_WIDTH * binned.unit)) * like(
        mass, np.array([-1, 1])
    )
    left_out = jnp.where(mass + mass[::-1] > 0, ends, jnp.nan)
    return once(jnp.stack([(~is_dropped).astype(mass.dtype), left_out]))


def _half_width(
    sample: Sample,
    binned: Histogram,
    shape: Outline,
    choice: DensityChoice,
    width: float | None,
    purpose: Purpose | Array,
    one_sided: Array,
) -> tuple[Array, Array | float]:
    """The half-width of the projection's window, and the largest that the adjoint would allow."""
    if width is not None:
        half_width = width / 2 * shape.spread
        return once(at_least_resolved(half_width, binned, shape)), np.inf

    share = jnp.where(purpose == Purpose.slope.value, SLOPE_SHARE, 1.0)
    ends = jnp.minimum(EDGE_REACH * jnp.minimum(*shape.edges), POLE_REACH / jnp.abs(shape.skew))
    reach = share * jnp.minimum(WIDEST * shape.spread, ends)
    reach = jnp.minimum(reach, DENSITY_REACH * choice.smooth_over)
    reach = jnp.where(one_sided, ONE_SIDED_REACH * reach, reach)
    blind = jnp.where(one_sided, ONE_SIDED_BLIND, BLIND)
    factor, is_cross = narrowing.for_sample(sample), purpose == Purpose.cross_weight.value
    half_width = jnp.minimum(jnp.where(is_cross, CROSS, blind) * shape.spread, reach) * factor
    steady: Array | float = np.inf
    if binned.adjoint is not None:
        seen, steady = limit_window(binned.adjoint, shape.spread, reach, factor)
        half_width = jnp.where(is_cross, half_width, seen)
    return once(at_least_resolved(half_width, binned, shape)), steady


def at_least_resolved(half_width: Array, binned: Histogram, shape: Outline) -> Array:
    """A window with enough paths, enough distinct values, and enough of the histogram's bins."""
    enough = jnp.maximum(binned.sparse, FEWEST_VALUES / 2 * shape.resolution)
    enough = jnp.maximum(enough, 2 * SHORTEST)
    half_width = jnp.maximum(half_width, jnp.minimum(enough, shape.spread))
    return jnp.minimum(half_width, OUTER_EDGES[-1].item())
