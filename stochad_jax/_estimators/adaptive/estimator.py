"""The default estimator: the paper's product, with both windows chosen from the sample."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from stochad_jax._arguments import store_number
from stochad_jax._estimators.adaptive.fit import Purpose, fit_sample
from stochad_jax._estimators.adaptive.gap import gap_weights
from stochad_jax._estimators.adaptive.narrowing import factor_of
from stochad_jax._estimators.adaptive.projection import apply_row
from stochad_jax._estimators.discrete_delta import box_weight
from stochad_jax._sample.sample import Sample

# A smaller sample is too small for a fit. It gets a plain box of this width, in deviations, which
# is noisy but has little bias.
SMALLEST_SAMPLE, BOX_WIDTH = 100, 0.4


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
            return box_weight(sample, self.width or BOX_WIDTH * factor_of(sample))
        return weights_for(Purpose.weight, self, sample, adjoint)

    def cross_weight(self, sample: Sample, adjoint: Array | None) -> Array:
        return weights_for(Purpose.cross_weight, self, sample, None)

    def slope(self, sample: Sample, adjoint: Array | None) -> Array:
        return weights_for(Purpose.slope, self, sample, adjoint)

    def gap_weight(self, sample: Sample, adjoint: Array | None) -> Array:
        return gap_weights(sample)


def weights_for(
    purpose: Purpose | Array, estimator: Adaptive, sample: Sample, adjoint: Array | None
) -> Array:
    """The result of the method that `purpose` names. If that is traced, one program serves all."""
    fit = fit_sample(sample, adjoint, estimator.width, purpose)
    weights = apply_row(fit.row, sample.x * (1 / (fit.half_width * fit.unit)))
    return jnp.where((sample.x >= fit.left_out[0]) & (sample.x <= fit.left_out[1]), 0, weights)
