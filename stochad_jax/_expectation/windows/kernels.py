"""The window for sampled steps, and the weight that it gives to a step at each shift.

The steps of all paths, with their heights, have a density in the shift. Its value at 0 is wanted.
A *kernel* reads that off as a weighted sum over the window. All lengths are shifts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.density_window import count_rejected
from stochad_jax._expectation.staircase.walk import Steps
from stochad_jax._expectation.windows.shifts import WIDEST, shift_at
from stochad_jax._lean import combine, like, together

# The constants are for this many paths. With more, the widest window shrinks like paths^(-1/9), so
# that its bias keeps in step with its noise, and the plain ones like paths^(-1/5) and paths^(-1/3).
PATHS = 10_000
# The candidates fall from this half-width by a factor of √2 each. The window is the widest that
# agrees with all narrower ones, times this margin: a bias too small to see may still exceed the
# noise.
WIDEST_WINDOW, WINDOWS, SAFETY = 1.0, 12, 0.7
# Where outcomes change later triggers, the density often has a kink at 0 that is too slight to be
# seen. The candidates are then only this share as wide.
FEEDBACK_SHARE = 0.4
# Candidate k disagrees with a narrower candidate j beyond BASE + DEPTH·√k + DISTANCE·√(j − k − 1)
# standard errors. It is rejected in part within this share of that limit.
BASE, DEPTH, DISTANCE, SOFTNESS = 3.0, 0.5, 0.3, 0.3
# Once a path has more steps in the window than there are walks, a wider window gains little. Each
# step is also measured with the others shifted, and that bias can swamp a small derivative while
# the steps of a large one hide it. So the window holds at most this many steps of each path.
MOST_STEPS, MOST_STEPS_WITH_FEEDBACK = 2.0, 0.4
# Up to these half-widths the curvature of the density does no harm, or for a point mass its slope.
# A wider kernel takes on a shape that cancels those, at the price of more noise.
PLAIN, PLAIN_ONE_SIDED = 0.125, 0.02
# The window beside a point mass is only this share as wide, because its far end counts for more.
ONE_SIDED_SHARE = 0.8
# The steps are counted in bins of this many grid spacings, with both signs together.
BIN_GRID_POINTS = 2

_EDGES: np.ndarray = shift_at(np.arange(0, WIDEST + 1, BIN_GRID_POINTS))
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_APART = np.arange(WINDOWS)[None] - np.arange(WINDOWS)[:, None]
_LIMITS = (
    BASE
    + DEPTH * np.sqrt(np.arange(WINDOWS))[:, None]
    + DISTANCE * np.maximum(_APART - 1, 0) ** 0.5
)


class Window(NamedTuple):
    """A half-width, and those up to which the two kernels stay plain."""

    width: Array
    plain: Array
    plain_one_sided: Array

    def weights(self, shift: Array) -> Array:
        """Epanechnikov's kernel, turning into one of the fourth order as it widens."""
        square = jnp.minimum((shift / self.width) ** 2, 1)
        cancelled = jnp.maximum(1 - (self.plain / self.width) ** 2, 0)
        return _kernel(square, cancelled) / self.width

    def one_sided_weights(self, shift: Array) -> Array:
        """A triangle, turning into a kernel that cancels a slope on each side as it widens."""
        width = ONE_SIDED_SHARE * self.width
        size = jnp.minimum(jnp.abs(shift) / width, 1)
        cancelled = jnp.maximum(1 - self.plain_one_sided / width, 0)
        return (1 - size) * (1 + cancelled * (2 - 6 * size)) / width


def _kernel(square: Array | np.ndarray, cancelled: Array | float) -> Array:
    return (1 - square) * (0.75 + cancelled * (21 / 32) * (1 - 5 * square))


def widest_window(paths: int, has_feedback: bool) -> float:
    """The widest candidate, and so the range that the first walk has to search."""
    share = FEEDBACK_SHARE if has_feedback else 1
    return WIDEST_WINDOW * share * max(paths / PATHS, 1) ** (-1 / 9)


def choose_window(steps: Steps, has_feedback: bool) -> Window:
    """The window for the steps of a walk that has searched up to the widest candidate."""
    more = max(len(steps.size) / PATHS, 1)
    widths = widest_window(len(steps.size), has_feedback) * 2 ** (-np.arange(WINDOWS) / 2)
    kernels = np.asarray(_kernel(np.minimum((_CENTRES[None] / widths[:, None]) ** 2, 1), 1.0))
    kernels = kernels / (kernels @ np.diff(_EDGES))[:, None]
    gaps = (kernels[:, None] - kernels[None]).reshape(WINDOWS**2, -1).T

    sums = _binned(steps)
    signed, absolute = jnp.abs(combine(sums[:2], gaps))
    noise = jnp.sqrt(combine(sums[2], gaps**2))
    evidence = jnp.where(noise > 0, jnp.maximum(signed, absolute) / noise, 0).reshape(
        WINDOWS, WINDOWS
    )
    disagreement = jnp.max(evidence * like(sums, (_APART > 0) / _LIMITS), axis=1)
    (rejected,) = count_rejected(disagreement[None], SOFTNESS)
    narrowing = jnp.exp2(-0.5 * rejected)

    # A step that was found with the chance p stands for 1/p steps. Its logarithm is less noisy.
    found, surprise = combine(sums[3:], widths[1] > _CENTRES)
    each = found / len(steps.size) * jnp.exp(surprise / jnp.maximum(found, 1))
    most = MOST_STEPS_WITH_FEEDBACK if has_feedback else MOST_STEPS
    most *= max(PATHS / len(steps.size), 1) ** 0.5  # Fewer paths have more noise to bear a bias.
    width = jnp.minimum(SAFETY * widths[0].item() * narrowing, widths[1].item() * most / each)
    return Window(
        width, PLAIN * more**-0.2 * narrowing, PLAIN_ONE_SIDED * more ** (-1 / 3) * narrowing
    )


def _binned(steps: Steps) -> Array:
    """By (kind, bin), the sums of the sizes, their magnitudes, their squares, 1 and −log chance."""
    size = jnp.where(jnp.isfinite(steps.size), steps.size, 0)
    (largest,) = together(jnp.abs(size), by=jnp.maximum)
    size = jnp.where(size != 0, size / largest, 0)
    terms = [
        size,
        jnp.abs(size),
        size * size,
        size != 0,
        jnp.where(size != 0, -jnp.log(steps.chance), 0),
    ]
    bins = (jnp.abs(steps.place) * (1 / BIN_GRID_POINTS)).astype(jnp.int32)
    empty = jnp.zeros((len(_CENTRES), len(terms)), size.dtype)
    return empty.at[bins].add(jnp.stack(terms, axis=1), mode="drop").T
