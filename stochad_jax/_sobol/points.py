"""The points themselves: SciPy's sequence, its scrambling, and the normal quantile."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# SciPy has direction numbers of this many bits, for this many dimensions.
SCIPY_BITS, MOST_DIMENSIONS = 30, 21201
# After this many rounds of scrambling, every digit depends on all those before it.
ROUNDS = 2


def normal_points(key: Array, dimensions: np.ndarray, paths: int) -> Array:
    """Standard normals from these dimensions of the sequence, with the paths on a new last axis."""
    seeds = jax.random.bits(key, (ROUNDS, 3, dimensions.size, 1, 1), jnp.uint32)

    def drawn() -> Array:
        high, low = reversed_tables(dimensions.ravel(), paths)
        digits = scrambled(seeds, jnp.bitwise_xor(high[:, :, None], low[:, None]))
        return normal_of(reversed_bits(digits))

    # This condition is always true. It makes XLA compile the work on its own. On a CPU the work
    # would not be vectorised if it were compiled together with the transposition that follows.
    nothing = jax.eval_shape(drawn)
    normals = lax.cond(seeds.ravel()[0] | 1 > 0, drawn, lambda: jnp.zeros_like(nothing))
    return normals.reshape(*dimensions.shape, -1)[..., :paths]


def reversed_tables(dimensions: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's unscrambled points number 0, n, 2n, … and number 0 to n − 1, by (dimension, point).

    Each is 32 binary digits, of which the first is the lowest bit. Point i is the exclusive or of
    the points 2^k, for each bit k that is set in i, and so of one point from each table.
    """
    bits = (paths - 1).bit_length()
    basis = reversed_bits(_basis(int(dimensions.max()) + 1, bits)[:, dimensions])

    def combinations(rows: np.ndarray) -> np.ndarray:
        table = np.zeros((len(dimensions), 1), np.uint32)
        for row in rows:
            table = np.hstack([table, table ^ row[:, None]])
        return table

    # Two small tables leave one operation for each number of the result.
    half = (bits + 1) // 2
    return combinations(basis[half:])[:, : -(-paths >> half)], combinations(basis[:half])


@functools.cache
def _basis(dimensions: int, bits: int) -> np.ndarray:
    """SciPy's points number 1, 2, 4, … as integers of 32 bits, by (bit, dimension)."""
    from scipy.stats import qmc  # It takes half a second to import.

    engine, rows = qmc.Sobol(dimensions, scramble=False, bits=SCIPY_BITS), []
    for bit in range(bits):
        if skipped := 2**bit - engine.num_generated:
            engine.fast_forward(skipped)
        rows.append(engine.random(1)[0] * 2.0**32)
    return np.array(rows).reshape(bits, dimensions).astype(np.uint32)


def scrambled(seeds: Array, digits: Array) -> Array:
    """Owen's scrambling: each digit is flipped by a random function of the digits before it.

    As Laine and Karras (2011) saw, sums and products do that, because they carry only upwards.
    """
    for odd, shift, even in seeds:
        digits = digits * (odd | 1) + shift
        digits ^= digits * (even << 1)
    return digits


def reversed_bits(bits: Any) -> Any:
    """Integers of 32 bits, each with its bits in the opposite order."""
    for step in (1, 2, 4, 8):
        mask = np.uint32((2**32 - 1) // (2**step + 1))
        bits = (bits >> step & mask) | (bits & mask) << step
    return bits >> 16 | bits << 16


def normal_of(bits: Array) -> Array:
    """The normal quantile at the middle of the cell that 32 binary digits name. It is finite."""
    dtype = jnp.result_type(float)
    kept = min(32, jnp.finfo(dtype).nmant + 1)
    # The distance from the median is exact, and short of 1.
    cell = lax.bitcast_convert_type(bits ^ np.uint32(2**31), jnp.int32) >> (32 - kept)
    return 2**0.5 * lax.erf_inv((cell.astype(dtype) + 0.5) * 2.0 ** (1 - kept))
