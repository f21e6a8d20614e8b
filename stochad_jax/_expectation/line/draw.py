"""Draw: putting Sobol points along the directions that matter, and dealing a line to each path.

With a law the gradient is a known integral, so any paths of that law will do. Once the jumps are
integrated out, its integrand is smooth enough for evenly spread points to pay.

The paths form *blocks*, and those of one block have the same line. The blocks are taken in a
scattered order, so that it does no harm if the user's paths are sorted or come in pairs.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.aim import Aim, may_share
from stochad_jax._expectation.line.linearising import SLOPES
from stochad_jax._expectation.line.payoff.stages import LinePayoff, Shared
from stochad_jax._expectation.line.pilot import GOLDEN_RATIO, Pilot, dot, normal_of
from stochad_jax._expectation.line.sample import Lines, Paths, slopes_at_origin
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.staircase.chance import bits, uniforms
from stochad_jax._lean import devices_of
from stochad_jax._sobol import points

# This many directions get Sobol points. They are improved this many times.
SOBOL_DIRECTIONS, IMPROVEMENTS = 16, 3
# A block has at most the first number of paths, and saves no time with fewer than the second.
LONGEST_BLOCK, SHORTEST_BLOCK = 1024, 8
# There are at least the first number of blocks, and if possible the second. Where all lines are own
# ones, there are at least the third for each member.
FEWEST_BLOCKS, USUAL_BLOCKS, BLOCKS_FOR_EACH = 96, 256, 5
# The search for a root on an own line starts no further out than this.
FARTHEST_START = 6.0


def sobol_directions(payoff: LinePayoff, normals: Array) -> Array:
    """By (entry, direction), orthonormal directions that span most of the members' normals.

    They change smoothly with the normals, as eigenvectors would not.
    """
    start = _brownian_basis(payoff.layout.shapes)
    # The trades of a book share one simulation only if they have the same directions.
    if payoff.picks_entries or len(start) == 1:
        return jnp.asarray(start, normals.dtype)
    start += np.random.default_rng(0).standard_normal(start.shape) * 0.2 / len(start) ** 0.5

    def improved(_: Array, basis: Array) -> Array:
        pulled = dot("me,ma->ea", normals, dot("me,ea->ma", normals, basis))
        basis, triangle = jnp.linalg.qr(pulled + 1e-4 * len(normals) * basis)
        return basis * jnp.where(jnp.diagonal(triangle) < 0, -1, 1)[None]

    return lax.fori_loop(0, IMPROVEMENTS, improved, jnp.asarray(start, normals.dtype))


def _brownian_basis(shapes: list[tuple[int, ...]]) -> np.ndarray:
    """The main shapes of a Brownian motion along the longest axis of each leaf."""
    sizes, walks = [math.prod(shape) for shape in shapes], []
    for shape, start in zip(shapes, np.cumsum([0, *sizes]), strict=False):
        entries = start + np.arange(math.prod(shape)).reshape(shape or 1)
        entries = np.moveaxis(entries, np.argmax(entries.shape), -1)
        walks += list(entries.reshape(-1, entries.shape[-1])[:SOBOL_DIRECTIONS])
    waves = [(walk, k) for k in range(SOBOL_DIRECTIONS) for walk in walks if k < len(walk)][
        :SOBOL_DIRECTIONS
    ]
    basis = np.zeros((sum(sizes), len(waves)))
    for direction, (walk, k) in zip(basis.T, waves, strict=True):
        direction[walk] = np.cos(
            np.pi * (k + 0.5) * (np.arange(len(walk)) + 0.5) / (len(walk) + 0.5)
        )
    return np.linalg.qr(basis)[0]


def draw(
    payoff: LinePayoff,
    shared: Shared,
    pilot: Pilot,
    aim: Aim,
    given: Paths,
    basis: Array,
    seed: Array,
) -> tuple[Paths, Lines, Array]:
    """The paths, their lines, and by (row, path) two more even numbers between 0 and 1."""
    ranks = _scattered_ranks(_blocks(payoff, given.normals), seed)
    z, uniform = _evenly(given.normals, basis, ranks, seed)
    line, weight = _dealt(aim.chances, ranks, seed)
    paths, is_shared = Paths(z, given.others, None, aim.directions[line].T), aim.is_shared[:, None]
    if payoff.is_turned:
        paths, is_shared = _turned(payoff, shared, aim, paths, line - 1)
    paths = paths._replace(own_places=on_paths(jnp.sum, z * paths.by_path(paths.directions)))
    start = jnp.append(0, jnp.clip(-pilot.distances, -FARTHEST_START, FARTHEST_START))[line]
    member, weight, start = map(paths.by_path, (line - 1, weight, start))
    return paths, Lines(member, weight, start, aim.senses, aim.is_accepted, is_shared), uniform


def _blocks(payoff: LinePayoff, normals: Array) -> int:
    """The number of blocks. Each has a power of 2 of paths, so its Sobol points lie evenly."""
    paths = normals.shape[1]
    on_device = paths // math.gcd(paths, devices_of(normals))
    needed = 0 if may_share(payoff) else BLOCKS_FOR_EACH * len(payoff.members.group)
    most = min(paths // max(USUAL_BLOCKS, needed), math.isqrt(paths), LONGEST_BLOCK)
    length = min(1 << max(most, SHORTEST_BLOCK).bit_length() - 1, on_device & -on_device)
    is_usable = SHORTEST_BLOCK <= length <= paths // max(FEWEST_BLOCKS, needed)
    return paths // length if is_usable and not payoff.differs_by_path else paths


def _scattered_ranks(blocks: int, seed: Array) -> Array:
    """The numbers from 0 to `blocks` − 1, with any run of them spread evenly over the blocks."""
    golden = max(round(blocks * GOLDEN_RATIO), 1)
    stride = next(k for k in range(golden, 2 * blocks + 2) if math.gcd(k, blocks) == 1)
    side = math.isqrt(blocks) + 1  # Two short tables keep the products within 32 bits.
    fine, coarse = (np.arange(side) * (stride * unit % blocks) % blocks for unit in (1, side))
    ranks = jnp.asarray(coarse, jnp.uint32)[:, None] + jnp.asarray(fine, jnp.uint32)[None]
    turn = bits(1, seed + 4)[0] % np.uint32(blocks)
    return ((ranks.ravel()[:blocks] + turn) % np.uint32(blocks)).astype(jnp.int32)


def _evenly(z: Array, basis: Array, ranks: Array, seed: Array) -> tuple[Array, Array]:
    count, paths = basis.shape[1] + 2, z.shape[1]
    (high, low), length = points.reversed_tables(np.arange(count), paths), paths // len(ranks)
    rows, columns = divmod(ranks * length, low.shape[1])
    firsts = jnp.asarray(high)[:, rows] ^ jnp.asarray(low)[:, columns]
    digits = (firsts[:, :, None] ^ low[:, None, :length]).reshape(count, paths)
    seeds = bits(points.ROUNDS * 3 * count, seed + 2).reshape(points.ROUNDS, 3, count, 1)
    digits = points.reversed_bits(points.scrambled(seeds, digits))
    uniform = ((digits[:2] >> 9).astype(z.dtype) + 0.5) * 2.0**-23
    even = points.normal_of(digits[2:]).astype(z.dtype)
    if len(even) < len(z):
        return z + dot("ea,ap->ep", basis, even - dot("ea,ep->ap", basis, z)), uniform
    even = dot("ea,ap->ep", basis, even) if len(z) > 1 else even
    return jnp.where(jnp.isnan(z), z, even), uniform  # The points so stay on their paths' devices.


def _dealt(chances: Array, ranks: Array, seed: Array) -> tuple[Array, Array]:
    """By block, a row of the chances, dealt in the order of the ranks, and 1 over its chance."""
    blocks, ends = len(ranks), jnp.cumsum(chances) * len(ranks)
    ends = jnp.where(ends >= ends[-1], blocks, ends)
    # If each line gets a whole number of blocks, the dealing adds no noise.
    are_whole = jnp.all((chances == 0) | (chances * blocks > 1.01))
    ends = jnp.where(are_whole, jnp.round(ends), ends)
    places = ranks.astype(ends.dtype) + jnp.where(are_whole, 0.5, uniforms(ends[:1], seed + 3)[0])
    search = functools.partial(jnp.searchsorted, ends, places, "right")
    line = lax.platform_dependent(cpu=search, default=lambda: search(method="compare_all"))
    line = jnp.minimum(line, len(ends) - 1).astype(jnp.int32)
    counts = jnp.where(are_whole, jnp.diff(ends, prepend=0), chances * blocks)[line]
    return line, jnp.where(counts > 0, blocks / counts, 0)


def _turned(
    payoff: LinePayoff, shared: Shared, aim: Aim, paths: Paths, member: Array
) -> tuple[Paths, Array]:
    """Turn each line as the path's noise with no law turns the boundaries.

    Also gives, by (member, path), whether the shared line crosses that boundary steeply.
    """
    origin = np.zeros(len(paths.normals), paths.normals.dtype)

    def one_path(others: list[Any], member: Array) -> Array:
        _, normal, length = normal_of(payoff, shared, aim.pulls, origin, others, member)
        return jnp.where(length > 0, normal, aim.directions[member + 1])

    members = jnp.stack([member, jnp.full_like(member, -1)][: 1 + may_share(payoff)])
    found = jax.lax.map(functools.partial(on_paths, one_path, paths.others), members)
    is_shared = aim.is_shared[:, None]
    if may_share(payoff):
        slopes = slopes_at_origin(payoff, shared, SLOPES, paths._replace(directions=found[1]))[-1]
        is_shared &= aim.senses[payoff.members.group][:, None] * slopes > aim.least_slopes[:, None]
    return paths._replace(directions=found[0]), is_shared
