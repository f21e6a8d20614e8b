"""The passes over the paths: sums by sign and magnitude, over nearly the whole range of floats.

A path's bin is read from the bits of its float, so bins widen geometrically away from 0, and
outliers and units do not matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._sample.sample import Sample, for_binning

# With 32 bins to an octave, moving each path to the centre of its bin changes a fit by about 1e-5.
BIN_BITS = 5
BINS_PER_OCTAVE = 2**BIN_BITS
# The octaves recorded, of which HEADROOM lie above the largest finite |x|. The others reach down
# to a trigger of ordinary size from beside the largest float32.
OCTAVES, HEADROOM = 168, 15
# A CPU reads a long sample in chunks that stay in its cache. Accelerators prefer long chunks.
CPU_CHUNK, ACCELERATOR_CHUNK, FEWEST_CHUNKS = 2**15, 2**21, 8

_PER_SIDE = OCTAVES * BINS_PER_OCTAVE


class Record(NamedTuple):
    """Sums over all paths, by (side, octave, bin, kind), with the negative side first.

    The kinds are Σ1 and, given an adjoint, ΣA, Σ|A| and ΣA², with |A| scaled to at most 1. The
    first octave holds only the exact zeros, and the last only ±inf.
    """

    sums: Array
    phase: Array  # NaN if the sample holds a NaN.
    lowest: Array

    def edge(self, octave: Array) -> Array:
        """The |x| at which an octave begins."""
        info = jnp.finfo(self.phase.dtype)
        biased = jnp.clip(self.lowest + octave, 1, 2 * info.maxexp - 2).astype(f"int{info.bits}")
        return self.phase * lax.bitcast_convert_type(biased << info.nmant, self.phase.dtype)


def record(sample: Sample, adjoint: Array | None) -> Record:
    """Bin the paths, along with their adjoints if there are any."""
    sample, adjoint = for_binning(sample, adjoint, 2 * _PER_SIDE)
    x, info = sample.x, jnp.finfo(sample.x.dtype)

    def enlarge(largest: Array, x: Array, a: Array | None) -> Array:
        size = jnp.where(jnp.isnan(x), jnp.inf, jnp.where(jnp.isinf(x), 0, jnp.abs(x)))
        return jnp.maximum(largest, jnp.stack([size.max(), 0 if a is None else jnp.abs(a).max()]))

    local = _fold(enlarge, jnp.full_like(x, info.tiny, shape=2), x, adjoint)
    largest, largest_adjoint = sample.max(local[:, None])
    # Tying the edges to the largest |x| makes them scale with the sample. The last factor keeps
    # that path itself clear of an edge.
    mantissa = 1 + (_bits(largest) & (2**info.nmant - 1)).astype(x.dtype) * 2.0**-info.nmant
    phase = mantissa * (1 + 0.5 / BINS_PER_OCTAVE)
    lowest = (_bits(largest) >> info.nmant).astype(jnp.int32) + HEADROOM - OCTAVES

    def add(sums: Array, x: Array, a: Array | None) -> Array:
        bits = (_bits(jnp.abs(x) * (1 / phase)) >> (info.nmant - BIN_BITS)).astype(jnp.int32)
        position = jnp.clip(bits - lowest * BINS_PER_OCTAVE, BINS_PER_OCTAVE, _PER_SIDE - 1)
        slot = jnp.where(x > 0, position + _PER_SIDE, jnp.where(x == 0, 0, position))
        terms = jnp.ones_like(x)[..., None]
        if a is not None:
            a = (a * (1 / largest_adjoint))[..., None]
            kind = lax.broadcasted_iota(jnp.int32, (*x.shape, 4), x.ndim)
            size = jnp.where(kind == 2, jnp.abs(a), a * a)
            terms = jnp.where(kind < 2, jnp.where(kind == 0, 1, a), size)
        return sums.at[slot].add(terms, mode="promise_in_bounds")

    empty = jnp.zeros_like(x, shape=(2 * _PER_SIDE, 1 if adjoint is None else 4))
    sums = sample.pool(_fold(add, empty, x, adjoint)).reshape(2, OCTAVES, BINS_PER_OCTAVE, -1)
    return Record(sums, jnp.where(largest < jnp.inf, phase, jnp.nan), lowest)


def _fold(
    step: Callable[[Array, Array, Array | None], Array],
    start: Array,
    x: Array,
    adjoint: Array | None,
) -> Array:
    """Fold `step(total, x, adjoint)` over chunks of the paths."""
    chunk = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    if x.size <= FEWEST_CHUNKS * chunk:
        return step(start, x, adjoint)
    # Each chunk takes a run from every device's share, so that sharded paths stay where they are.
    rows = math.gcd(x.size, jax.device_count())
    length, run = x.size // rows, chunk // rows
    whole, rest = divmod(length, run)

    def visit(total: Array, first: Array | int, size: int) -> Array:
        def cut(paths: Array) -> Array:
            table = paths.reshape(rows, length) if rows > 1 else paths
            return lax.dynamic_slice_in_dim(table, first, size, axis=-1)

        return step(total, *jax.tree.map(cut, (x, adjoint)))

    total = lax.fori_loop(0, whole, lambda k, total: visit(total, k * run, run), start)
    return visit(total, whole * run, rest) if rest else total


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
