"""How windows narrow as paths are added, so that bias stays below the shrinking noise."""

import dataclasses

from jax import Array

from stochad_jax._sample.sample import Sample

# Beyond this many paths, the windows that are not chosen by a statistical test shrink like
# paths^(-1/9).
REFERENCE_PATHS, PATH_EXPONENT = 200_000, 1 / 9
# For an average of B batches, all windows are B^-0.45 times as wide. A single batch is too small to
# show an edge in the density, or the shape of an adjoint that is mostly 0, and the average would
# keep the bias from those. This rule is cautious, so `greeks` also tries wider windows.
BATCH_EXPONENT = 0.45
# In a batch with fewer than SMALL_BATCH paths, the tests that choose the windows overlook more
# bias. So `greeks` multiplies the windows by (paths / SMALL_BATCH)^SMALL_EXPONENT, but by no less
# than B^SMALLEST_POWER.
SMALL_BATCH, SMALL_EXPONENT, SMALLEST_POWER = 8000, 0.3, -0.15


@dataclasses.dataclass(frozen=True, eq=False)
class Narrowed(Sample):
    """A sample whose windows get this factor, which may be traced, and not that of its batches."""

    factor: float | Array = 1.0


def factor_of(sample: Sample) -> float | Array:
    """The factor on all windows of a sample."""
    return sample.factor if isinstance(sample, Narrowed) else for_batches(sample.batches)


def for_batches(batches: int) -> float:
    """The factor on a window, for an average of this many samples."""
    return batches**-BATCH_EXPONENT


def for_small_batches(paths: int, batches: int) -> float:
    """The further factor by which `greeks` narrows the windows of a small batch."""
    return max(min(paths / SMALL_BATCH, 1) ** SMALL_EXPONENT, batches**SMALLEST_POWER)


def for_paths(paths: int) -> float:
    """The factor on a window that does not narrow by itself as the sample grows."""
    return max(paths / REFERENCE_PATHS, 1) ** -PATH_EXPONENT


def for_sample(sample: Sample) -> float | Array:
    """`for_paths` and `factor_of` together."""
    return for_paths(sample.size) * factor_of(sample)
