"""Random numbers for each path that are the same on equal calls, and owe nothing to its noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# The steps of the last stage of Austin Appleby's MurmurHash3, which mixes the bits of a number.
_MIXING = ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1))
_BETWEEN_STREAMS, _SPREAD = np.uint32(0x9E3779B9), np.uint32(0x85EBCA6B)


def salt_from(normals: Array) -> Array:
    """A stream that differs from sample to sample, so that any error from it averages out.

    It takes the signs of the first few normals, which no rounding changes.
    """
    signs = (normals[:32].ravel()[:32] > 0).astype(jnp.uint32)
    return jnp.sum(signs << jnp.arange(len(signs), dtype=jnp.uint32), dtype=jnp.uint32) * _SPREAD


def uniforms(like: Array, stream: int | Array) -> Array:
    """A number between 0 and 1 for each path. Different streams are independent."""
    bits = jnp.arange(len(like), dtype=jnp.uint32) + jnp.uint32(stream + 1) * _BETWEEN_STREAMS
    for shift, factor in _MIXING:
        bits = (bits ^ bits >> shift) * np.uint32(factor)
    return ((bits >> 9).astype(like.dtype) + 0.5) * 2.0**-23


def signs(like: Array) -> Array:
    """1 or −1 for each path. They multiply the sites' offsets, which then average out."""
    return jnp.sign(uniforms(like, 0) - 0.5)
