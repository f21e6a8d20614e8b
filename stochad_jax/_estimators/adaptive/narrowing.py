"""How windows narrow as paths are added, so that bias stays below the shrinking noise."""

from typing import Any

from stochad_jax._sample.sample import Sample

# Beyond this many paths, windows that no test chooses shrink like paths^(-1/9).
REFERENCE_PATHS, PATH_EXPONENT = 200_000, 1 / 9
# An average of B batches gets all windows B^-0.45 times as wide. One batch misses an edge in the
# density, or the shape of a sparse adjoint, that the average would show as bias. That is cautious,
# so `greeks` tries several widths, which it asks for as other numbers of batches.
BATCH_EXPONENT = 0.45
# In a batch of fewer paths than this, the tests that choose the windows overlook more bias. So
# `greeks` narrows them by this power of its share of that number, down to this power of B.
SMALL_BATCH, SMALL_EXPONENT, SMALLEST_POWER = 8000, 0.3, -0.15


def for_batches(batches: Any) -> Any:
    """The factor on a window, for an average of this many samples. That number may be traced."""
    return batches**-BATCH_EXPONENT


def as_more_batches(paths: int, batches: int) -> float:
    """The factor on a number of batches that narrows the windows of small ones. Otherwise 1."""
    narrowing = max(min(paths / SMALL_BATCH, 1) ** SMALL_EXPONENT, batches**SMALLEST_POWER)
    return narrowing ** (-1 / BATCH_EXPONENT)


def for_paths(paths: int) -> float:
    """The factor on a window that does not narrow by itself as the sample grows."""
    return max(paths / REFERENCE_PATHS, 1) ** -PATH_EXPONENT


def for_sample(sample: Sample) -> float:
    """Both factors together."""
    return for_paths(sample.size) * for_batches(sample.batches)
