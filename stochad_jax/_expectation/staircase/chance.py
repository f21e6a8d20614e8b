"""Random numbers for each path that are the same on equal calls, and owe nothing to its noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# The steps of the last stage of Austin Appleby's MurmurHash3, which mixes the bits of a number.
_MIXING = ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1))
_BETWEEN_STREAMS = np.uint32(0x9E3779B9)
# The number of normals that a seed is made of.
SEEDING_NORMALS = 8


def seed_from(normals: Array) -> Array:
    """A stream that differs from sample to sample, so that any error from it averages out.

    It takes the first digits of a few normals from all over the sample, which rounding hardly ever
    changes.
    """
    rows, columns = (np.linspace(0, n - 1, SEEDING_NORMALS).astype(int) for n in normals.shape)
    digits = jnp.floor(256 * jnp.nan_to_num(normals[rows, columns])).astype(jnp.int32)
    return jnp.sum(digits.astype(jnp.uint32) * (bits(SEEDING_NORMALS, 0) | 1), dtype=jnp.uint32)


def bits(count: int, stream: int | Array) -> Array:
    """This many numbers of 32 random bits. Different streams are independent."""
    return mixed_bits(
        jnp.arange(count, dtype=jnp.uint32) + jnp.uint32(stream + 1) * _BETWEEN_STREAMS
    )


def mixed_bits(numbers: Array) -> Array:
    """For each number of 32 bits, another that seems to owe nothing to it."""
    for shift, factor in _MIXING:
        numbers = (numbers ^ numbers >> shift) * np.uint32(factor)
    return numbers


def uniforms(like: Array, stream: int | Array) -> Array:
    """A number between 0 and 1 for each path."""
    return ((bits(len(like), stream) >> 9).astype(like.dtype) + 0.5) * 2.0**-23


def signs(like: Array) -> Array:
    """1 or −1 for each path. They multiply the sites' offsets, which then average out."""
    return jnp.sign(uniforms(like, 0) - 0.5)
