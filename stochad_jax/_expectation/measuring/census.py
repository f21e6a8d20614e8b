"""What the recorded triggers say about each site's boundary, before anything is replayed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.estimator import SMALLEST_SAMPLE
from stochad_jax._estimators.adaptive.histogram import UNIT_PATHS, UNIT_SHARE, histogram
from stochad_jax._estimators.adaptive.record import record
from stochad_jax._expectation.graph.nodes import Site
from stochad_jax._lean import together
from stochad_jax._sample.sample import Sample

# A point mass is on the boundary if it lies within this share of the site's `scale`.
ON_BOUNDARY = 1e-4
# An equality holds by chance, through rounding, on less than this share of the paths.
CHANCE_EQUALITY = 1e-3
# Two sites are *twins* if they have the same boundary, perhaps in other units. They must have the
# same outcome on all but MISPLACED_PATHS paths, which is judged from SIGNATURES sums of the
# outcomes with random signs. And on a path at the distance PROBE from the boundary of one, the
# trigger of the other must be at most PROBE_RATIO times as large.
MISPLACED_PATHS, SIGNATURES, PROBE, PROBE_RATIO = 4, 8, 1e-3, 30
# One trigger is a multiple of another on some paths, if their ratio is the same to this many units
# in the last place for this many neighbours among the first paths.
RATIO_ULPS, RATIO_PAIRS, RATIO_PATHS = 32, 8, 2048

_ODD_MULTIPLIER = 2654435761  # Knuth's, whose multiples have well mixed high bits.


class Census(NamedTuple):
    """For each site, some facts about the whole sample."""

    crossed: Array  # Paths drift across its boundary.
    scale: Array  # The trigger's mean size, or less if the paths near the boundary lie densely.
    mass: Array  # 1 or −1 if a point mass on the boundary counts as positive or not, else 0.
    never_nan: Array  # For a test for NaN, that its outcome is the same on all paths.
    twin: Array  # The site whose trigger stands for this one's in ties. Usually itself.
    # For each other site, the factor from this site's trigger to that one's, or NaN if there is
    # none.
    multiples: Array | None


def take_census(triggers: Array, sites: Sequence[Site], comparisons: int) -> Census:
    """Look at the triggers, by (site, path), of sites that belong to this many comparisons."""
    paths, is_finite = triggers.shape[1], jnp.isfinite(triggers)
    size, is_positive = jnp.abs(triggers), triggers > 0
    total, finite, positive, nans = _sums(
        triggers, jnp.where(is_finite, size, 0), is_finite, is_finite & is_positive, size != size
    )
    local_scale, (below, above), at_edge = jax.lax.map(_near_the_boundary, triggers)
    scale, has_mass = jnp.fmin(total / jnp.maximum(finite, 1), local_scale), below + above > 0

    is_equality = np.array([site.is_equality for site in sites])
    is_nan_test = np.array([site.is_nan_test for site in sites])
    is_split = (positive > 0) & (positive < finite)
    crossed = is_split & (has_mass | ~at_edge) & ~is_nan_test
    crossed &= ~is_equality | (finite - positive >= CHANCE_EQUALITY * paths)
    mass = jnp.where(has_mass, jnp.where(above > below, 1, -1), 0)
    never_nan = jnp.where(is_nan_test, ~is_split, nans == 0)
    if comparisons == 1:
        return Census(crossed, scale, mass, never_nan, jnp.arange(len(sites)), None)
    twin = _twins(triggers, scale, crossed, has_mass)
    return Census(crossed, scale, mass, never_nan, twin, _multiples(size[:, :RATIO_PATHS]))


def _near_the_boundary(x: Array) -> tuple[Array, tuple[Array, Array], Array]:
    """One trigger's local scale, its point mass on each side, and whether its density ends at 0.

    No path drifts across such an edge. Those that change sides are moved by an earlier flip.
    """
    binned = histogram(record(Sample(jnp.where(jnp.isnan(x), jnp.inf, x)), None), x.size)
    at_edge = (binned.nearest.max() > 1) & (x.size >= SMALLEST_SAMPLE)
    below, above = binned.point_mass
    return binned.unit / max(UNIT_SHARE, UNIT_PATHS / x.size), (below, above), at_edge


def _sums(triggers: Array, *terms: Array) -> tuple[Array, ...]:
    """Each term summed over the paths. Counts are summed as integers, so that they are exact."""
    sums = together(*(term.astype(jnp.int32) if term.dtype == bool else term for term in terms))
    return tuple(total.astype(triggers.dtype) for total in sums)


def _twins(triggers: Array, scale: Array, crossed: Array, has_mass: Array) -> Array:
    """For each site, the first with the same boundary in other units, such as logarithms."""
    sites, paths = triggers.shape
    scrambled = jnp.arange(paths, dtype=jnp.uint32)[None] * np.uint32(_ODD_MULTIPLIER)
    bits = scrambled >> np.arange(32 - SIGNATURES, 32, dtype=np.uint32)[:, None] & 1
    weights = 2 * bits.astype(scale.dtype).T - 1
    # Each path on which two sites differ adds ±1 to the gap between their signatures.
    signature = jnp.dot((triggers > 0).astype(scale.dtype), weights, precision="highest")
    opposite = weights.sum(axis=0)[None] - signature
    misplaced = jnp.minimum(
        *(jnp.mean((signature[:, None] - other[None]) ** 2, -1) for other in (signature, opposite))
    )
    alike = (misplaced <= MISPLACED_PATHS) & crossed[:, None] & crossed[None]
    itself = np.eye(sites, dtype=bool)

    def compare_near_the_boundary() -> Array:
        relative, twins = triggers / scale[:, None], alike
        for side in (PROBE, -PROBE):
            probes = jnp.argmin(jnp.nan_to_num(jnp.abs(relative - side), nan=jnp.inf), axis=1)
            found = jnp.abs(relative[:, probes]).T  # By (site probed, site read).
            twins &= found <= PROBE_RATIO * jnp.maximum(jnp.diagonal(found), PROBE)[:, None]
        # A point mass hides one side of the boundary, so a site without one is preferred.
        return jnp.argmax((twins | itself) * (2 - has_mass.astype(int))[:, None], axis=0)

    return jax.lax.cond(
        jnp.any(alike & ~itself), compare_near_the_boundary, lambda: jnp.arange(sites)
    )


def _multiples(sizes: Array) -> Array:
    """By (site, other site), a ratio other than 1 that their triggers have on many paths."""
    rounding = RATIO_ULPS * jnp.finfo(sizes.dtype).eps
    sizes = jnp.pad(sizes, ((0, 0), (0, 1)), constant_values=jnp.nan)

    def of_one(own: Array) -> Array:
        ratios = sizes / own[None]
        ratio, next_ratio = ratios[:, :-1], ratios[:, 1:]
        repeats = (jnp.abs(ratio - next_ratio) < rounding * ratio) & (own[:-1] != own[1:])[None]
        repeats &= jnp.abs(ratio - 1) > rounding
        first = jnp.take_along_axis(ratio, jnp.argmax(repeats, axis=1, keepdims=True), axis=1)
        return jnp.where(repeats.sum(axis=1) >= RATIO_PAIRS, first[:, 0], jnp.nan)

    return jax.lax.map(of_one, sizes)
