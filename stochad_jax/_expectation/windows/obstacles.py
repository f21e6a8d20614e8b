"""Keeping the unit of each site short of its nearest obstacle.

An *obstacle* is a place where the density of a site's steps is not smooth: an end of its trigger's
range, a point mass, or the other level of a band. A shift moves all levels at once, and one that
ran into its obstacle would spoil the jumps of all others. Sampled steps also share one window,
which one site among hundreds cannot narrow. So the site's own unit is cut instead. Triggers are by
(site, path).
"""

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.point_mass import ROUNDING_OCTAVES
from stochad_jax._expectation.windows.sites import ShiftedSite
from stochad_jax._expectation.windows.units import numbered
from stochad_jax._lean import together
from stochad_jax._sample.point_masses import is_repeated

# The last path on one side is an obstacle if it is at most this many times as far out as the mean
# of that side. The ratio is 2 at a sudden end, and 4 or more in a tail. Beyond the number, the unit
# may exceed that path's distance by the ratio's excess to this power.
SUDDEN_END, TAIL_EXPONENT = 2.7, 3
# Nor is it one if the density up to it is less than this share of that in the bulk of the paths.
THIN_TAIL = 0.02
# A point mass may well have no jump. So it is only kept this share of a unit away, where the choice
# of the window can see it.
MASS_AT = 1 / 8
# A tie or a point mass is on a level if it lies within the first share of the typical trigger.
# `Adaptive` allows the second for a mass, so one that is found within that is on the level too.
ON_BOUNDARY, MASS_ON_BOUNDARY = 1e-4, 2.0 ** (1 - ROUNDING_OCTAVES)
# A mass is looked for on about this many paths, and must show in this share of their pairs.
SEARCHED_PATHS, MASS_PAIRS = 2048, 0.002
# Two levels on one value that a shift moves towards each other allow a unit of this share of their
# gap. That rises to the whole typical size where the gap is this share of it.
BAND_SHARE, WIDE_BAND = 0.7, 0.5
# If they move together, their gap need only be this share of a unit, which no offset bridges.
PARALLEL_GAP = 0.04
# A gap is judged on this many paths. Each comparison is held against this many later ones.
GAP_PATHS, NEIGHBOURS = 8, 8


class Distances(NamedTuple):
    """Distances from each site's level."""

    on_boundary: Array  # What lies within this is on the level, and is no obstacle.
    to_mass: Array  # To the nearest point mass beyond that.


def look_around(triggers: Array, sites: Sequence[ShiftedSite], size: Array) -> Distances:
    """Find the point masses beside each level, given the typical `size` of its trigger."""
    to_mass = _least_in_unit_group(_masses(triggers, size, ON_BOUNDARY * size), sites)
    is_on = to_mass < MASS_ON_BOUNDARY * size
    on_boundary = jnp.where(is_on, 1.25 * to_mass, ON_BOUNDARY * size)
    return Distances(on_boundary, jnp.where(is_on, jnp.inf, to_mass))


def largest_units(
    triggers: Array,
    sites: Sequence[ShiftedSite],
    size: Array,
    around: Distances,
    has_mass: Array,
    is_sampled: bool,
) -> Array:
    """By site, the largest unit that its obstacles allow.

    Only sampled steps have to allow for bands. Otherwise the two ends move together.
    """
    unit_groups = numbered([site.unit_group for site in sites])
    ends = _ends(triggers, size, jnp.where(has_mass, around.on_boundary, 0), unit_groups)
    limit = jnp.minimum(ends, around.to_mass * (1 / MASS_AT))
    if is_sampled:
        limit = _with_bands(limit, triggers, sites, size, ON_BOUNDARY * size)
    is_ranking = np.array([site.widening > 0 for site in sites])
    return jnp.where(is_ranking, jnp.inf, _least_in_unit_group(limit, sites))


def _least_in_unit_group(by_site: Array, sites: Sequence[ShiftedSite]) -> Array:
    unit_groups = numbered([site.unit_group for site in sites])
    if unit_groups.max() + 1 == len(unit_groups):
        return by_site
    return jax.ops.segment_min(by_site, unit_groups, len(unit_groups))[unit_groups]


def _ends(triggers: Array, size: Array, on_boundary: Array, unit_groups: np.ndarray) -> Array:
    sides = [
        jnp.where((x > on_boundary[:, None]) & (x < jnp.inf), x, 0).astype(jnp.float32)
        for x in (triggers, -triggers)
    ]
    # As whole numbers sizes keep their order, and a CPU finds the largest of those much faster.
    terms = (
        *(lax.bitcast_convert_type(x, jnp.int32) for x in sides),
        *((x > 0).astype(jnp.int32) for x in sides),
        *sides,
    )
    found = lax.reduce(
        terms,
        tuple(np.zeros((), term.dtype) for term in terms),
        lambda a, b: (*map(lax.max, a[:2], b), *map(lax.add, a[2:], b[2:])),
        (1,),
    )
    last, paths, total = (jnp.stack(found[k : k + 2], axis=1) for k in (0, 2, 4))
    last = lax.bitcast_convert_type(last, jnp.float32)
    if unit_groups.max() + 1 < len(unit_groups):
        last = jax.ops.segment_max(last, unit_groups, len(unit_groups))[unit_groups]
        paths, total = (
            jax.ops.segment_sum(x, unit_groups, len(unit_groups))[unit_groups]
            for x in (paths, total)
        )
    excess = jnp.maximum(last * paths / (SUDDEN_END * total), 1)
    in_bulk = (triggers.shape[1] / 2 * np.bincount(unit_groups)[unit_groups]).astype(
        np.float32
    ) / size
    limit = jnp.where(
        paths > THIN_TAIL * in_bulk[:, None] * last, last * excess**TAIL_EXPONENT, jnp.inf
    )
    return jnp.minimum(limit[:, 0], limit[:, 1]).astype(triggers.dtype)


def _masses(triggers: Array, size: Array, on_boundary: Array) -> Array:
    pilot = triggers[:, :: max(triggers.shape[1] // SEARCHED_PATHS, 1)]
    distance, paths = jnp.abs(pilot), pilot.shape[1]
    # Paths that lie next to each other, or half the sample apart, may be antithetic.
    is_mass = is_repeated(pilot, paths // 3 + 1) & (distance > on_boundary[:, None])
    is_mass &= distance < MASS_AT * size[:, None]
    (pairs,) = together(is_mass.astype(jnp.int32))
    (per_distance,) = together(jnp.where(is_mass, 1 / distance, 0), by=lax.max)
    return jnp.where(pairs > MASS_PAIRS * paths, 1 / per_distance, jnp.inf)


def _with_bands(
    limit: Array, triggers: Array, sites: Sequence[ShiftedSite], size: Array, on_boundary: Array
) -> Array:
    pairs = _on_one_value(sites)
    if not pairs.size:
        return limit
    one, other = triggers[:, :GAP_PATHS][pairs]
    difference, total = together(jnp.abs(one - other), jnp.abs(one + other))
    gap = jnp.minimum(difference, total) / one.shape[1]
    directions = np.array([site.direction for site in sites])[pairs]
    is_closing = (difference < total) != (directions[0] == directions[1])
    share = jnp.maximum(BAND_SHARE, gap / size[pairs[0]] * WIDE_BAND**-2)
    allowed = gap * jnp.where(is_closing, share, 1 / PARALLEL_GAP)
    allowed = jnp.where(gap > on_boundary[pairs[0]], allowed, jnp.inf)
    return limit.at[pairs].min(jnp.stack([allowed, allowed]))


def _on_one_value(sites: Sequence[ShiftedSite]) -> np.ndarray:
    """By (end, pair), the sites that compare the same entry of one value with different levels."""
    places: dict[int, list[int]] = collections.defaultdict(list)
    for k, site in enumerate(sites):  # The sites of one node are one object.
        places[id(site)].append(k)
    nodes = collections.defaultdict(list)
    for own in places.values():
        if (site := sites[own[0]]).compared is not None:
            nodes[site.compared, len(own)].append(own)
    pairs = [
        (one, other)
        for group in nodes.values()
        for k, one in enumerate(group)
        for other in itertools.islice(group, k + 1, k + 1 + NEIGHBOURS)
        if sites[one[0]].boundary != sites[other[0]].boundary
    ]
    return np.concatenate(pairs, axis=1) if pairs else np.zeros((2, 0), int)
