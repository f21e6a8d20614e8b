"""Choosing how wide `Adaptive`'s windows are, for each figure and from all batches together.

An average of batches has less noise than one batch, and the same bias. So each batch is measured
with several ever narrower widths of window. They share their paths, so the gaps between them show
bias well. A figure's *position* among them may lie between two widths, and then blends them.
"""

from typing import NamedTuple

import numpy as np

from stochad_jax._reports.batches import mean_and_error

# For B batches, the windows are B to minus these powers times those of one batch. For 32 that is 1,
# 0.71, 0.35 and 0.125. The first width mainly shows the bias of the second, which usually suffices.
POWERS = (0.0, 0.1, 0.3, 0.6)
# The widest position that may be chosen, for the value, the gradient and the Hessian. A Hessian
# starts wider, because its noise grows much faster as the windows narrow. Sobol points leave so
# little noise that they start at a narrower width.
START, SOBOL_START = (1.0, 1.0, 0.65), 2.0
# A width is accepted if its gap from every narrower width is less than the first of these numbers
# of standard errors, refused beyond the second, and refused in part between them. The first width
# is also judged by its gap from the next one, on the second, stricter range.
REFUSED, WIDEST_REFUSED = (3.0, 4.5), (1.0, 2.5)
# A width's bias is taken to be this share of its gap from the width before it. The share lies
# between those for a bias that falls like width⁴ and like width². A width is also refused, in part
# or wholly, if that bias is within or beyond this range of its own standard errors.
BIAS_SHARE, BIAS_REFUSED = 0.55, (1.5, 3.0)
# The histogram's bins leave a bias of up to this share of a figure, by order, at any width.
BINNING_BIAS = (1e-4, 1e-4, 1e-3)
# On a line, rounding leaves up to this share. It counts because the line may have no noise at all.
LINE_BIAS = (0.0, 1e-4, 1e-3)


class Estimates(NamedTuple):
    """Some figures. The error holds both their noise and the bias that is left."""

    mean: np.ndarray
    error: np.ndarray
    by_batch: np.ndarray
    is_bumped: np.ndarray  # The figure has been taken from bumps.

    @property
    def bias(self) -> np.ndarray:
        """The part of the error that is not noise."""
        return np.sqrt(np.fmax(self.error**2 - mean_and_error(self.by_batch)[1] ** 2, 0))


def width_factors(batches: int) -> tuple[float, ...]:
    """The widths, each as a factor on the windows of a single batch."""
    return tuple(float(batches) ** -power for power in POWERS)


@np.errstate(invalid="ignore", divide="ignore")
def choose(by_width: np.ndarray, order: int, is_sobol: bool, has_law: bool = False) -> Estimates:
    """Estimate derivatives of one order, from their values by (batch, width, ...)."""
    count, noise = len(POWERS), mean_and_error(by_width)[1]
    gaps = {
        (wide, narrow): mean_and_error(by_width[:, wide] - by_width[:, narrow])
        for narrow in range(count)
        for wide in range(narrow)
    }
    evidence = {pair: np.abs(gap) / error for pair, (gap, error) in gaps.items()}
    # The part of each step's gap that its own noise does not explain.
    neighbours = (gaps[k, k + 1] for k in range(count - 1))
    steps = [np.sqrt(np.fmax(gap**2 - error**2, 0)) for gap, error in neighbours]
    bias = [(1 + BIAS_SHARE) * steps[0], BIAS_SHARE * steps[0]]
    for k in range(2, count):
        # Bias may fall more slowly on narrow windows, as it does with an indicator for each date.
        # So it is never taken to fall faster than the square of the width.
        by_square = float(len(by_width)) ** (2 * (POWERS[k - 1] - POWERS[k]))
        bias.append(np.maximum(BIAS_SHARE * steps[k - 1], by_square * bias[-1]))

    def refusal(k: int) -> np.ndarray:
        disagrees = _ramp(np.fmax.reduce([evidence[k, j] for j in range(k + 1, count)]), REFUSED)
        own = (
            _ramp(bias[k] / noise[k], BIAS_REFUSED) if k else _ramp(evidence[0, 1], WIDEST_REFUSED)
        )
        return np.maximum(disagrees, own)

    start = SOBOL_START if is_sobol else START[order]
    position, moving_on = start + (max(start, 1) - start) * refusal(0), 1.0
    for k in range(max(int(start), 1), count - 1):
        moving_on = moving_on * refusal(k)
        position = position + moving_on * np.maximum(k + 1 - position, 1)

    shares = [np.maximum(1 - np.abs(position - k), 0) for k in range(count)]
    by_batch = sum(np.where(share > 0, share * by_width[:, k], 0) for k, share in enumerate(shares))
    # A figure that no window touches must come out as it went in, with no error added.
    moved = np.fmax.reduce(np.abs(by_width - by_width[:, :1]), axis=(0, 1))
    by_batch = np.where(moved > 0, by_batch, by_width[:, 0])
    mean, error = mean_and_error(by_batch)
    left = sum(share * one for share, one in zip(shares, bias, strict=True))
    binning = np.fmin(BINNING_BIAS[order] * np.abs(mean), moved)
    rounding = has_law * LINE_BIAS[order] * np.nan_to_num(mean, posinf=0, neginf=0)
    error = np.sqrt(error**2 + left**2 + binning**2 + rounding**2)
    return Estimates(mean, error, by_batch, np.zeros_like(mean, bool))


def _ramp(x: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """From 0 at the first end to 1 at the second. 0 for NaN."""
    return np.nan_to_num(np.interp(x, ends, (0, 1)))
