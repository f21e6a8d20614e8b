"""Random numbers for each path that are the same on every call, and owe nothing to its noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# The steps of the last stage of Austin Appleby's MurmurHash3, which mixes the bits of a number.
_MIXING = ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1))
_BETWEEN_STREAMS = 0x9E3779B9


def uniforms(like: Array, stream: int) -> Array:
    """A number between 0 and 1 for each path. Different streams are independent."""
    bits = jnp.arange(len(like), dtype=jnp.uint32) + np.uint32(
        (stream + 1) * _BETWEEN_STREAMS % 2**32
    )
    for shift, factor in _MIXING:
        bits = (bits ^ bits >> shift) * np.uint32(factor)
    return ((bits >> 9).astype(like.dtype) + 0.5) * 2.0**-23


def signs(like: Array) -> Array:
    """1 or −1 for each path. They multiply the sites' offsets, which then average out."""
    return jnp.sign(uniforms(like, 0) - 0.5)
