"""What the recorded triggers say about each site's boundary, before anything is replayed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.graph.nodes import Site
from stochad_jax._lean import together

# Lengths are in multiples of a site's scale, the mean size of its trigger. Paths within the first
# are on the boundary up to rounding, and those within the second are near it.
ON_BOUNDARY, NEAR = 1e-4, 0.05
# Paths on the boundary are a point mass if they number this many, plus this many times those in
# a band of the same width beside it.
MASS_PATHS, MASS_RATIO = 8, 3
# With this many paths near the boundary on one side and none on the other, the trigger's density
# ends there. No path drifts across: those that change sides are moved by an earlier flip.
EDGE_PATHS = 16
# An equality holds by chance, through rounding, on less than this share of the paths.
CHANCE_EQUALITY = 1e-3
# Two sites are twins if they split the paths alike, but for this many that rounding may misplace,
# as judged from this many random sums. On a path at this distance from one's boundary, the other's
# trigger must also be no more than this many times as large.
MISPLACED_PATHS, SIGNATURES, PROBE, PROBE_RATIO = 4, 8, 1e-3, 30

_ODD_MULTIPLIER = 2654435761  # Knuth's, whose multiples have well mixed high bits.


class Census(NamedTuple):
    """For each site, some facts about the whole sample."""

    crossed: Array  # Paths drift across its boundary.
    scale: Array
    mass: Array  # 1 or −1 if a point mass on the boundary counts as positive or not, else 0.
    never_nan: Array  # For a test for NaN, that its outcome is the same on all paths.
    twin: Array  # The site whose trigger stands for this one's in ties. Usually itself.


def take_census(triggers: Array, sites: Sequence[Site], comparisons: int) -> Census:
    """Look at the triggers, by (site, path), of sites that belong to this many comparisons."""
    paths, is_finite = triggers.shape[1], jnp.isfinite(triggers)
    size, is_positive = jnp.abs(triggers), triggers > 0
    total, finite, positive, nans = _sums(
        triggers, jnp.where(is_finite, size, 0), is_finite, is_finite & is_positive, size != size
    )
    scale = total / jnp.maximum(finite, 1)
    on, near = (size <= (share * scale)[:, None] for share in (ON_BOUNDARY, NEAR))
    beside = ~on & (size <= (2 * ON_BOUNDARY * scale)[:, None])
    on_all, on_positive, in_band, near_all, near_positive = _sums(
        triggers, on, on & is_positive, beside, near, near & is_positive
    )
    has_mass = on_all > MASS_PATHS + MASS_RATIO * in_band

    is_equality = np.array([site.is_equality for site in sites])
    is_nan_test = np.array([site.is_nan_test for site in sites])
    is_split = (positive > 0) & (positive < finite)
    at_edge = (near_all >= EDGE_PATHS) & ((near_positive == 0) | (near_positive == near_all))
    crossed = is_split & (has_mass | ~at_edge) & ~is_nan_test
    crossed &= ~is_equality | (finite - positive >= CHANCE_EQUALITY * paths)
    mass = jnp.where(has_mass, jnp.where(2 * on_positive > on_all, 1, -1), 0)
    never_nan = jnp.where(is_nan_test, ~is_split, nans == 0)
    twin = _twins(triggers, scale, crossed, has_mass) if comparisons > 1 else jnp.arange(len(sites))
    return Census(crossed, scale, mass, never_nan, twin)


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
