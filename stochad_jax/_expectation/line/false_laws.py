"""Testing whether noise has the law that is claimed for it, once it has been mapped to normals.

Each test is of a mean over paths. Its *surprise* is minus the logarithm of Chernoff's bound on the
chance of so large a deviation. The surprises of independent batches can be found from their means.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.laws import places_on, side_by_side

# A true law is taken for false with at most this chance, even if the paths come in equal or
# opposite pairs. The bound is loose by a further factor of ten or more.
FALSE_ALARM, PATHS_ALIKE = 1e-6, 2
# Up to this many entries, all pairs are tested. With more, only neighbours along each axis are.
MOST_PAIRED = 16
MEAN_SIZE = math.sqrt(2 / math.pi)


class Moments(NamedTuple):
    """Means over paths, each a vector. Under the true law all have the expectation 0."""

    shifts: Any  # Of a standard normal, or less.
    scales: Any  # Of the square of one entry or of a combination, less 1.
    shapes: Any  # Of the size of an entry, less its expectation.
    correlations: Any  # As `scales`, for the sum of two normals that should be independent.


def moments_of(
    normals: Sequence[Array], others: Sequence[Array], direction: Array | None
) -> Moments:
    """Those of the leaves with a law, and of their relation to the other leaves.

    The line needs the place along its `direction` to be independent of all else. By default that
    direction counts all entries alike.
    """
    z = side_by_side(normals)
    paths, size = z.shape
    if direction is None:
        direction = jnp.full(size, size**-0.5, z.dtype)
    t = places_on(z, direction)
    means, squares, of_t = z.mean(axis=0), jnp.mean(z * z, axis=0), jnp.mean(t * t)
    # The part of each entry that is at right angles to the direction.
    with_t, share = jnp.dot(t, z, precision="highest") / paths, 1 - direction**2
    across = (squares - 2 * direction * with_t + direction**2 * of_t) / share
    together = (with_t - direction * of_t) / jnp.sqrt(share)
    pairs = [jnp.where(share > 0.01, (across + of_t) / 2 + together, 1), of_t[None]]
    if size <= MOST_PAIRED:
        first, second = np.triu_indices(size, 1)
        products = jnp.dot(z.T, z, precision="highest") / paths
        pairs.append((squares[first] + squares[second]) / 2 + products[first, second])
    for leaf in normals if size > MOST_PAIRED else ():
        for axis in (k for k in range(1, leaf.ndim) if leaf.shape[k] > 1):
            later = lax.slice_in_dim(leaf, 1, None, axis=axis)
            earlier = lax.slice_in_dim(leaf, 0, -1, axis=axis)
            pairs.append(jnp.mean((later + earlier) ** 2, axis=0).ravel() / 2)
    shifts = [means, t.mean()[None]]
    for leaf in others:  # Whatever their law, this is standard normal if they owe nothing to t.
        x = leaf.reshape(paths, -1).astype(z.dtype)
        x -= x.mean(axis=0, keepdims=True)
        spread = jnp.sqrt(jnp.mean(x * x, axis=0))
        shifts.append(
            jnp.nan_to_num(
                jnp.dot(t, x, precision="highest") / (paths * spread), posinf=0, neginf=0
            )
        )
    sizes = jnp.abs(z).mean(axis=0) - MEAN_SIZE
    return Moments(jnp.concatenate(shifts), squares - 1, sizes, jnp.concatenate(pairs) - 1)


def are_surprising(moments: Moments, paths: int, xp: Any = jnp) -> Moments:
    """For each kind of moment, whether this many paths refute the law. `xp` may be NumPy."""
    limit = PATHS_ALIKE * math.log(2 * sum(map(len, moments)) / FALSE_ALARM)

    def of_normal(x: Array) -> Array:
        return x * x / 2

    def of_square(x: Array) -> Array:
        return (x - xp.log1p(x)) / 2

    def refuted(surprise: Any, x: Array, are_independent: bool) -> Array:
        holds = xp.all(paths * surprise(x) <= limit)
        # All entries together show a smaller fault that they share. Rounding is no such fault.
        pooled = min(paths * len(x), 2**30) * surprise(x.mean())
        return ~(holds & (pooled <= limit)) if are_independent else ~holds

    with np.errstate(all="ignore"):
        return Moments(
            refuted(of_normal, moments.shifts, False)
            | refuted(of_normal, moments.shifts[: len(moments.scales)], True),
            refuted(of_square, moments.scales, True),
            refuted(of_normal, moments.shapes, True),
            refuted(of_square, moments.correlations, False),
        )


def unknown_floats(laws: Sequence[str | None], noise: Sequence[Array]) -> list[Array]:
    """The leaves of real numbers that have no law."""
    pairs = zip(laws, noise, strict=True)
    return [x for name, x in pairs if not name and x.size and jnp.issubdtype(x.dtype, jnp.floating)]


def complaint(surprising: Moments) -> str:
    """What is wrong with the noise and its cure, or "" if nothing is."""
    faults = Moments(
        "are shifted, out of the law's range, or tied to a leaf that has no law",
        "have the wrong variance",
        "have a distribution of another shape",
        "are correlated within a path",
    )
    found = [fault for fault, flag in zip(faults, surprising, strict=True) if flag]
    return f"The law given to expectation is false: the draws {found[0]}. {CURE}" if found else ""


CURE = (
    "Pass independent standard draws as noise, and apply any scale, correlation or importance "
    "shift inside the payoff. Or leave law out."
)
