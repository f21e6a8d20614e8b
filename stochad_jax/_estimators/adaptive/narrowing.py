"""How windows narrow as paths are added, so that bias stays below the shrinking noise."""

from typing import Any

from stochad_jax._sample.sample import Sample

# Beyond this many paths, the windows that are not chosen by a statistical test shrink like
# paths^(-1/9).
REFERENCE_PATHS, PATH_EXPONENT = 200_000, 1 / 9
# For an average of B batches, all windows are B^-0.45 times as wide. A single batch is too small to
# show an edge in the density, or the shape of an adjoint that is mostly 0, and the average would
# keep the bias from those. This rule is cautious, so `greeks` also tries wider windows. It asks for
# each width by giving another number of batches.
BATCH_EXPONENT = 0.45
# In a batch with fewer than SMALL_BATCH paths, the tests that choose the windows overlook more
# bias. So `greeks` multiplies the windows by (paths / SMALL_BATCH)^SMALL_EXPONENT, but by no less
# than B^SMALLEST_POWER.
SMALL_BATCH, SMALL_EXPONENT, SMALLEST_POWER = 8000, 0.3, -0.15


def for_batches(batches: Any) -> Any:
    """The factor on a window, for an average of this many samples. That number may be traced."""
    return batches**-BATCH_EXPONENT


def as_more_batches(paths: int, batches: int) -> float:
    """The narrowing for a small batch, as a factor on the number of batches. 1 for a large one."""
    narrowing = max(min(paths / SMALL_BATCH, 1) ** SMALL_EXPONENT, batches**SMALLEST_POWER)
    return narrowing ** (-1 / BATCH_EXPONENT)


def for_paths(paths: int) -> float:
    """The factor on a window that does not narrow by itself as the sample grows."""
    return max(paths / REFERENCE_PATHS, 1) ** -PATH_EXPONENT


def for_sample(sample: Sample) -> float:
    """Both factors together."""
    return for_paths(sample.size) * for_batches(sample.batches)
