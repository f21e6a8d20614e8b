"""The Brownian bridge, as a rotation of standard normals into standard normal steps.

A *stretch* of n dates holds the sum of its steps over √n. A rotation of that and one new normal
gives the same for its two halves. Halving starts from all the dates, and ends at single ones. It is
done as two matrix products, so that a step costs about √dates operations: one product gives the
values of some *blocks* of dates, and the other the steps within each block.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this many dates make a single block.
ONE_BLOCK = 32


class Bridge(NamedTuple):
    """The bridge over some number of dates. Blocks that are one date short are padded."""

    order: np.ndarray  # By (block, slot), the rank of the normal there. 0 is the most important.
    coarse: np.ndarray  # From slot 0 of all blocks to their values.
    fine: np.ndarray  # By block, from its value and its other slots to its steps.
    is_date: np.ndarray  # By (block, step), whether it is more than padding.

    @classmethod
    @functools.cache
    def over(cls, dates: int) -> "Bridge":
        halvings = (dates - 1).bit_length() // 2 if dates > ONE_BLOCK else 0
        coarse, blocks, _ = _halved(dates, halvings)
        is_date = np.arange(blocks.max())[None] < blocks[:, None]
        fine, depth = np.zeros((len(blocks), blocks.max(), blocks.max())), np.zeros(is_date.shape)
        for k, length in enumerate(blocks):
            fine[k, :length, :length], _, depth[k, :length] = _halved(length, length)
        order = np.zeros(is_date.shape, int)
        order[is_date] = np.argsort(np.argsort(depth[is_date], kind="stable"))
        return cls(order, coarse, fine, is_date)

    def steps(self, normals: Array) -> Array:
        """The steps by (date, rest), from normals by (block, slot, ...) that are in `order`."""
        normals = normals.reshape(*self.order.shape, -1)
        coarse, fine = (matrix.astype(normals.dtype) for matrix in (self.coarse, self.fine))
        if len(coarse) > 1:
            normals = normals.at[:, 0].set(jnp.matmul(coarse, normals[:, 0], precision="highest"))
        steps = jnp.matmul(fine, normals, precision="highest").reshape(self.order.size, -1)
        return steps if self.is_date.all() else steps[np.flatnonzero(self.is_date)]


def _halved(dates: int, times: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The stretches after halving up to this many times.

    Returns their values by (stretch, normal), their lengths, and when each normal came in.
    """
    stretches, depths = [(dates, np.eye(1, dates)[0])], [0]
    for depth in range(1, min(times, int(dates - 1).bit_length()) + 1):
        halves = []
        for length, value in stretches:
            if length == 1:
                halves.append((length, value))
                continue
            first, new = (length + 1) // 2, np.eye(1, dates, len(depths))[0]
            a, b = np.sqrt(first / length), np.sqrt(1 - first / length)
            halves += [(first, a * value + b * new), (length - first, b * value - a * new)]
            depths.append(depth)
        stretches = halves
    lengths, values = map(np.array, zip(*stretches, strict=True))
    return values[:, : len(depths)], lengths, depths
