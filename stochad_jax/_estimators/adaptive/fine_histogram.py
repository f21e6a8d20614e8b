"""Binning the paths by the sign and size of their trigger, over nearly the whole range of floats.

An *octave* is a range of |x| from some value to twice that value. A path's bin is read from the
bits of its float, and each octave has the same number of bins. So bins widen geometrically away
from 0, and neither outliers nor units matter.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._lean import together
from stochad_jax._sample.sample import Sample, for_binning

# With 32 bins to an octave, moving each path to the centre of its bin changes a fit by about 1e-5.
BIN_BITS = 5
BINS_PER_OCTAVE = 2**BIN_BITS
# The number of octaves recorded, and how many of them lie above the largest finite |x|. The rest
# are enough to resolve triggers of ordinary size, even if one path is near the largest float32.
OCTAVES, HEADROOM = 168, 15
# A CPU reads a long sample in chunks that stay in its cache, and are just long enough to be shared
# among its cores. An accelerator reads it whole.
CPU_CHUNK, FEWEST_CHUNKS = 2**17, 2
# Adjoints are scaled to this largest size. Squares of far smaller ones then do not underflow, even
# beside a jump that explodes far from 0, and sums of squares do not overflow.
LARGEST_ADJOINT = 2.0**32

_PER_SIDE = OCTAVES * BINS_PER_OCTAVE

Total = TypeVar("Total")


class FineHistogram(NamedTuple):
    """Sums over all paths, by (side, octave, bin, kind), with the negative side first.

    The kinds are Σ1 and, given an adjoint, ΣA, Σ|A| and ΣA², with A in units of its own. The
    first octave holds only the exact zeros, and the last only ±inf.
    """

    sums: Array
    # The factor from a power of 2 to the edge of an octave. NaN if the sample holds a NaN.
    phase: Array
    lowest: Array

    def edge(self, octave: Array) -> Array:
        """The |x| at which an octave begins."""
        info = jnp.finfo(self.phase.dtype)
        biased = jnp.clip(self.lowest + octave, 1, 2 * info.maxexp - 2).astype(f"int{info.bits}")
        return self.phase * lax.bitcast_convert_type(biased << info.nmant, self.phase.dtype)


def fine(sample: Sample, adjoint: Array | None) -> FineHistogram:
    """Bin the paths, along with their adjoints if there are any."""
    sample, adjoint = for_binning(sample, adjoint, 2 * _PER_SIDE)
    x, info = sample.x, jnp.finfo(sample.x.dtype)

    def enlarge(largest: tuple, x: Array, a: Array | None) -> tuple:
        # As integers, magnitudes keep their order, and NaN comes last.
        sizes = [jnp.where(jnp.isinf(x), 0, x)] + ([] if a is None else [a])
        found = together(*(_bits(jnp.abs(size)).ravel() for size in sizes), by=lax.max)
        return tuple(map(lax.max, largest, found))

    least = _bits(jnp.full_like(x, info.tiny, shape=()))
    local = _fold(enlarge, (least,) * (1 if adjoint is None else 2), x, adjoint)
    largest, *largest_adjoint = (sample.max(bits[None]) for bits in local)
    # The edges of the bins are set by the largest |x|, so that a change of units moves no path to
    # another bin. The last factor keeps that largest path itself off an edge.
    mantissa = 1 + (largest & (2**info.nmant - 1)).astype(x.dtype) * 2.0**-info.nmant
    phase = mantissa * (1 + 0.5 / BINS_PER_OCTAVE)
    lowest = (largest >> info.nmant).astype(jnp.int32) + HEADROOM - OCTAVES

    if adjoint is not None:
        size = lax.bitcast_convert_type(largest_adjoint[0], adjoint.dtype)
        per_adjoint = LARGEST_ADJOINT / jnp.maximum(size, float(info.tiny) * LARGEST_ADJOINT)

    def add(sums: Array, x: Array, a: Array | None) -> Array:
        bits = (_bits(jnp.abs(x) * (1 / phase)) >> (info.nmant - BIN_BITS)).astype(jnp.int32)
        position = jnp.clip(bits - lowest * BINS_PER_OCTAVE, BINS_PER_OCTAVE, _PER_SIDE - 1)
        slot = jnp.where(x > 0, position + _PER_SIDE, jnp.where(x == 0, 0, position))
        terms = jnp.ones_like(x)[..., None]
        if a is not None:
            a = (a * per_adjoint)[..., None]
            kind = lax.broadcasted_iota(jnp.int32, (*x.shape, 4), x.ndim)
            # XLA may regroup a·a and square the scale alone, which overflows for an adjoint that is
            # tiny or 0. It cannot regroup across an absolute value and a choice.
            size = jnp.abs(a) * jnp.where(kind == 2, 1, jnp.abs(a))
            terms = jnp.where(kind < 2, jnp.where(kind == 0, 1, a), size)
        return sums.at[slot].add(terms, mode="promise_in_bounds")

    empty = jnp.zeros_like(x, shape=(2 * _PER_SIDE, 1 if adjoint is None else 4))
    sums = sample.pool(_fold(add, empty, x, adjoint)).reshape(2, OCTAVES, BINS_PER_OCTAVE, -1)
    return FineHistogram(
        sums, jnp.where(largest < _bits(jnp.full((), jnp.inf, x.dtype)), phase, jnp.nan), lowest
    )


def _fold(
    step: Callable[[Total, Array, Array | None], Total],
    start: Total,
    x: Array,
    adjoint: Array | None,
) -> Total:
    """Fold `step(total, x, adjoint)` over chunks of the paths."""
    whole = functools.partial(step, start, x, adjoint)
    if x.size <= FEWEST_CHUNKS * CPU_CHUNK:
        return whole()
    in_chunks = functools.partial(_in_chunks, step, start, x, adjoint)
    return lax.platform_dependent(cpu=in_chunks, default=whole)


def _in_chunks(
    step: Callable[[Total, Array, Array | None], Total],
    start: Total,
    x: Array,
    adjoint: Array | None,
) -> Total:
    # Each chunk takes a run from every device's share, so that sharded paths stay where they are.
    rows = math.gcd(x.size, jax.device_count())
    length, run = x.size // rows, CPU_CHUNK // rows
    whole, rest = divmod(length, run)

    def visit(total: Total, first: Array | int, size: int) -> Total:
        def cut(paths: Array) -> Array:
            table = paths.reshape(rows, length) if rows > 1 else paths
            return lax.dynamic_slice_in_dim(table, first, size, axis=-1)

        return step(total, *jax.tree.map(cut, (x, adjoint)))

    total = lax.fori_loop(0, whole, lambda k, total: visit(total, k * run, run), start)
    return visit(total, whole * run, rest) if rest else total


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
