"""Draw: putting Sobol points along the directions that matter, and dealing a line to each path.

With a law the gradient is a known integral, so any paths of that law will do. Once the jumps are
integrated out, its integrand is smooth enough for evenly spread points to pay.

The paths form *blocks*, and those of one block have the same line. The blocks are taken in a
scattered order, so that it does no harm if the user's paths are sorted or come in pairs.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.aim import Aim
from stochad_jax._expectation.line.pilot import dot
from stochad_jax._expectation.staircase.chance import bits, uniforms
from stochad_jax._sobol import points

# This many directions get Sobol points. They are improved this many times.
AXES, IMPROVEMENTS = 16, 3
# A block has at most the first number of paths, and saves no time with fewer than the second.
LONGEST_BLOCK, SHORTEST_BLOCK = 1024, 8


class Lines(NamedTuple):
    """By block."""

    directions: Array  # By (entry, block).
    member: Array  # The one whose own line it is, or −1 for the shared line.
    weight: Array  # 1 over the chance of getting that line.
    start: Array  # As in `Aim`.


def block_length(paths: int, fewest: int, wanted: int) -> int:
    """A power of 2 that divides the paths into the wanted number of blocks, or at least the fewest."""
    length = 1 << max(paths // wanted, SHORTEST_BLOCK).bit_length() - 1
    length = min(length, paths & -paths, LONGEST_BLOCK)
    return length if SHORTEST_BLOCK <= length <= paths // fewest else 1


def brownian_axes(shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """By (entry, axis), the main shapes of a Brownian motion along the longest axis of each leaf."""
    sizes = [math.prod(shape) for shape in shapes]
    walks = []
    for shape, start in zip(shapes, np.cumsum([0, *sizes]), strict=False):
        entries = start + np.arange(math.prod(shape)).reshape(shape or 1)
        walks += [
            *np.moveaxis(entries, np.argmax(entries.shape), -1).reshape(-1, max(entries.shape))[
                :AXES
            ]
        ]
    waves = [(walk, k) for k in range(AXES) for walk in walks if k < len(walk)][:AXES]
    axes = np.zeros((sum(sizes), len(waves)))
    for axis, (walk, k) in zip(axes.T, waves, strict=True):
        axis[walk] = np.cos(np.pi * (k + 0.5) * (np.arange(len(walk)) + 0.5) / (len(walk) + 0.5))
    return np.linalg.qr(axes)[0]


def main_axes(normals: Array, start: np.ndarray) -> Array:
    """By (entry, axis), orthonormal directions that span most of some normals, given by row.

    They change smoothly with the normals, as eigenvectors would not.
    """
    if len(start) == 1:
        return jnp.ones((1, 1), normals.dtype)
    stirred = (
        start + np.random.default_rng(0).standard_normal(start.shape) * 0.2 / len(start) ** 0.5
    )
    start = np.linalg.qr(stirred)[0]

    def improved(_: Array, axes: Array) -> Array:
        pulled = dot("me,ma->ea", normals, dot("me,ea->ma", normals, axes))
        axes, triangle = jnp.linalg.qr(pulled + 1e-4 * len(normals) * axes)
        return axes * jnp.where(jnp.diagonal(triangle) < 0, -1, 1)[None]

    return lax.fori_loop(0, IMPROVEMENTS, improved, jnp.asarray(start, normals.dtype))


def evenly(z: Array, axes: Array, ranks: Array, salt: Array) -> tuple[Array, Array]:
    """The normals by (entry, path), and by (row, path) two more even numbers between 0 and 1."""
    count, paths = axes.shape[1] + 2, z.shape[1]
    digits = points.reversed_points(np.arange(count), paths).reshape(count, -1)[:, :paths]
    digits = digits.reshape(count, len(ranks), -1)[:, ranks].reshape(count, paths)
    seeds = bits(points.ROUNDS * 3 * count, salt + 2).reshape(points.ROUNDS, 3, count, 1)
    digits = points.reversed_bits(points.scrambled(seeds, digits))
    luck = ((digits[:2] >> 9).astype(z.dtype) + 0.5) * 2.0**-23
    even = points.normal_of(digits[2:]).astype(z.dtype)
    if len(even) < len(z):
        return z + dot("ea,ap->ep", axes, even - dot("ea,ep->ap", axes, z)), luck
    return dot("ea,ap->ep", axes, even) if len(z) > 1 else even, luck


def dealt(aim: Aim, ranks: Array, salt: Array) -> Lines:
    """Deal the blocks out to the lines, by their chances and in the order of their ranks."""
    blocks, dtype = len(ranks), aim.chances.dtype
    ends = jnp.cumsum(aim.chances) * blocks
    ends = jnp.where(ends >= ends[-1], blocks, ends)
    # If each line gets a whole number of blocks, the dealing adds no noise.
    are_whole = jnp.all((aim.chances == 0) | (aim.chances * blocks > 1.01))
    ends = jnp.where(are_whole, jnp.round(ends), ends)
    places = ranks.astype(dtype) + jnp.where(are_whole, 0.5, uniforms(ends[:1], salt + 3)[0])
    search = functools.partial(jnp.searchsorted, ends, places, "right")
    line = lax.platform_dependent(cpu=search, default=lambda: search(method="compare_all"))
    line = jnp.minimum(line, len(ends) - 1).astype(jnp.int32)
    counts = jnp.where(are_whole, jnp.diff(ends, prepend=0), aim.chances * blocks)[line]
    weight = jnp.where(counts > 0, blocks / counts, 0)
    return Lines(aim.directions[line].T, line - 1, weight, aim.starts[line])


def scattered_ranks(blocks: int, salt: Array) -> Array:
    """The numbers from 0 to `blocks` − 1, with any run of them spread evenly over the blocks."""
    golden = max(round(blocks * (math.sqrt(5) - 1) / 2), 1)
    stride = next(k for k in range(golden, 2 * blocks + 2) if math.gcd(k, blocks) == 1)
    side = math.isqrt(blocks) + 1  # Two short tables keep the products within 32 bits.
    fine, coarse = (np.arange(side) * (stride * unit % blocks) % blocks for unit in (1, side))
    ranks = jnp.asarray(coarse, jnp.uint32)[:, None] + jnp.asarray(fine, jnp.uint32)[None]
    turn = bits(1, salt + 4)[0] % np.uint32(blocks)
    return ((ranks.ravel()[:blocks] + turn) % np.uint32(blocks)).astype(jnp.int32)
