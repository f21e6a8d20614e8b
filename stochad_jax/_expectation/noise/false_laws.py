"""Testing whether noise has the law that is claimed for it, once it has been mapped to normals.

Each test is of a mean over paths. Its *surprise* is minus the logarithm of Chernoff's bound on the
chance of so large a deviation. The surprises of independent batches can be found from their means.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.noise.laws import Laws, in_normals, side_by_side

# A true law is taken for false with at most this chance, even if the paths come in opposite pairs.
# The bound is loose by a further factor of ten or more.
FALSE_ALARM, PATHS_ALIKE = 1e-6, 2
# Beyond this many draws, no test gets sharper. Rounding, in the draws and in their sums, then stays
# well within its limit.
MOST_DRAWS = 2**22
# Paths that are repeated count once. That is judged from this many of them. Draws that take fewer
# distinct values than the second number are not repeats, but have a law of their own.
PROBES, FEWEST_DISTINCT = 4, 12
# The precision of a leaf is judged from about this many draws.
COARSE_PROBES = 16
# Draws of 16 bits take fewer values than this.
SHORT_LIST = 8192
# A product of matrices may add its terms one by one, and in float32 loses small ones beyond this.
LONGEST_SUM = 2**18
# Up to this many entries, all pairs are tested.
MOST_PAIRED = 16
MEAN_SIZE = math.sqrt(2 / math.pi)


class Moments(NamedTuple):
    """Means over paths, each a vector. Under the true law all have the expectation 0."""

    shifts: Any  # Of a standard normal, or less.
    scales: Any  # Of the square of one entry or of a combination, less 1.
    shapes: Any  # Of the size of an entry, less its expectation.
    correlations: Any  # As `scales`, for the sum of two normals that should be independent.
    # As `correlations`, but each is also the mean over the `_pairings` of many such pairs.
    pooled: Any


class Evidence(NamedTuple):
    moments: Moments
    paths: Any  # How many independent ones they are worth.
    pairs: Any  # The number of pairs in each pooled moment.
    is_coarse: Any  # Some leaf seems to have been drawn in 16 bits.


def evidence_of(
    laws: Laws, noise: Sequence[Array], z: Array | None = None, basis: Array | None = None
) -> Evidence:
    """The evidence of the leaves with a law, which `z` may hold as normals by (entry, path).

    With many entries, all pairs of the orthonormal columns of `basis` are tested. By default there
    is one, which counts all entries alike.
    """
    z = side_by_side(in_normals(laws, noise)).T if z is None else z
    (size, paths), drawn = z.shape, list(itertools.compress(noise, laws))
    parts = jnp.split(z, np.cumsum([leaf.size // paths for leaf in drawn])[:-1])
    normals = [x.reshape(*leaf.shape[1:], paths) for x, leaf in zip(parts, drawn, strict=True)]
    basis = jnp.full((size, 1), size**-0.5, z.dtype) if basis is None else basis
    t = z if size <= MOST_PAIRED else jnp.dot(basis.T, z, precision="highest")
    same = np.eye(len(t), dtype=z.dtype)
    products = _mean_products(t, t) - same
    squares = jnp.diagonal(products)
    pairs = (squares[:, None] + squares[None]) / 2 + products * (1 - same)
    matched = [jnp.mean((a + b) ** 2 / 2 - 1, axis=-1).ravel() for a, b in _pairings(normals)]
    shifts = [z.mean(axis=1), t.mean(axis=1)]
    for name, leaf in zip(laws, noise, strict=True):
        if not name and leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating):
            # Whatever its law, this is standard normal if the leaf owes nothing to t.
            x = leaf.reshape(paths, -1).astype(z.dtype)
            x -= x.mean(axis=0, keepdims=True)
            spread = jnp.sqrt(jnp.mean(x * x, axis=0, keepdims=True))
            together = _mean_products(t, x.T) / spread
            shifts.append(jnp.nan_to_num(together, posinf=0, neginf=0).ravel())
    moments = Moments(
        jnp.concatenate(shifts),
        jnp.mean(z * z - 1, axis=1),
        jnp.mean(jnp.abs(z) - MEAN_SIZE, axis=1),
        jnp.concatenate([pairs.ravel(), *matched]),
        jnp.array([x.mean() for x in matched], z.dtype),
    )
    repeats, share_values = _repeats(normals)
    is_coarse = share_values | jnp.stack([_is_coarse(leaf) for leaf in drawn]).any()
    sizes = np.array([x.size for x in matched], z.dtype)
    return Evidence(moments, paths / jnp.where(is_coarse, 1, repeats), sizes, is_coarse)


def _mean_products(one: Array, other: Array) -> Array:
    """The means over the paths of each row of one array times each row of the other."""
    paths = one.shape[1]
    pieces = 1 << ((paths - 1) // LONGEST_SUM).bit_length()
    padded = (jnp.pad(x, ((0, 0), (0, -paths % pieces))) for x in (one, other))
    cut = (x.reshape(len(x), pieces, -1) for x in padded)
    return jnp.einsum("akp,bkp->kab", *cut, precision="highest").sum(axis=0) / paths


def _is_coarse(leaf: Array) -> Array:
    """Whether some of its draws all fit into 16 bits, and are not whole numbers."""
    draws = leaf[:: max(len(leaf) // COARSE_PROBES, 1)].reshape(-1, leaf.size // len(leaf))[:, 0]
    draws = draws.astype(jnp.promote_types(draws.dtype, jnp.float32))
    return jnp.all(lax.reduce_precision(draws, 8, 10) == draws) & jnp.any(draws != jnp.round(draws))


def _pairings(normals: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
    """Entries that are often correlated by mistake: neighbours, and matching entries of leaves."""
    if sum(leaf[..., 0].size for leaf in normals) <= MOST_PAIRED:
        return
    for leaf in normals:
        for axis in (k for k in range(leaf.ndim - 1) if leaf.shape[k] > 1):
            yield (
                lax.slice_in_dim(leaf, 1, None, axis=axis),
                lax.slice_in_dim(leaf, 0, -1, axis=axis),
            )
    for one, other in itertools.combinations(normals, 2):
        if one.size == other.size:
            yield one, other.reshape(one.shape)


def _repeats(normals: Sequence[Array]) -> tuple[Array, Array]:
    """How often a path shares its draw of the first or last entry of some leaf, on average.

    Also whether those two entries draw from one short list of values. Draws of 16 bits do, even if
    the compiler has left out their last rounding.
    """
    rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in normals]
    alike = [(x[k], x[k]) for x in rows for k in (0, -1)]
    pairs = alike + [(x[0], x[-1]) for x in rows if len(x) > 1]
    probed, searched = map(jnp.stack, zip(*pairs, strict=True))
    paths = probed.shape[1]
    probes = probed[:, np.linspace(0, paths - 1, PROBES + 2).astype(int)[1:-1]]
    counts = jnp.sum(searched[:, None] == probes[..., None], 2, probes.dtype).mean(axis=1)
    own, shared = jnp.split(jnp.where(counts * FEWEST_DISTINCT <= paths, counts, 0), [len(alike)])
    return jnp.max(own, initial=1), jnp.any(shared > max(2, paths / SHORT_LIST))


def are_surprising(evidence: Evidence, xp: Any = jnp) -> Moments:
    """For each kind of moment, whether the paths refute the law. `xp` may be NumPy."""
    moments, paths, pairs, _ = evidence
    limit = PATHS_ALIKE * math.log(2 * sum(map(len, moments)) / FALSE_ALARM)

    def of_normal(x: Array) -> Array:
        return x * x / 2

    def of_square(x: Array) -> Array:
        return (x - xp.log1p(x)) / 2

    def refuted(surprise: Any, x: Array, draws: Any = 1) -> Array:
        return ~xp.all(xp.minimum(paths * draws, MOST_DRAWS) * surprise(x) <= limit)

    def alone_or_together(surprise: Any, x: Array) -> Array:
        """All entries together show a smaller fault that they share."""
        return refuted(surprise, x) | refuted(surprise, x.mean(), len(x))

    with np.errstate(all="ignore"):
        return Moments(
            refuted(of_normal, moments.shifts)
            | refuted(of_normal, moments.shifts[: len(moments.scales)].mean(), len(moments.scales)),
            alone_or_together(of_square, moments.scales),
            alone_or_together(of_normal, moments.shapes),
            refuted(of_square, moments.correlations),
            # Each entry is in two pairs of neighbours, so half of those pairs are independent.
            refuted(of_square, moments.pooled, pairs / 2),
        )


def is_refuted(evidence: Evidence) -> Array:
    return jnp.stack(are_surprising(evidence)).any()


def complaint(surprising: Moments, is_coarse: bool) -> str:
    """What is wrong with the noise and its cure, or "" if nothing is."""
    faults = Moments(
        "are shifted, out of the law's range, or tied to a leaf that has no law",
        "have the wrong variance",
        "have a distribution of another shape",
        *["are correlated within a path"] * 2,
    )
    found = [fault for fault, flag in zip(faults, surprising, strict=True) if flag]
    cure = CURE_OF_COARSE if is_coarse else CURE
    return f"The law given to expectation is false: the draws {found[0]}. {cure}" if found else ""


CURE = (
    "Pass independent standard draws as noise, and apply any scale, correlation or importance "
    "shift inside the payoff. Or leave law out."
)
CURE_OF_COARSE = (
    "They have only 16 bits, and so few values and no tails. Draw them in float32, and do not cast "
    "them to less."
)
