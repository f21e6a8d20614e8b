"""What the real paths say about each site: its unit, any point mass, and whether it is crossed."""

import dataclasses
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.windows import pairs, units
from stochad_jax._expectation.windows.obstacles import ON_BOUNDARY, largest_units, look_around
from stochad_jax._expectation.windows.shifts import BEND, SPAN, ShiftCoefficients
from stochad_jax._expectation.windows.sites import ShiftedSite
from stochad_jax._sample.point_masses import is_point_mass

# A site is crossed only by leaps, which no small change in the parameters can cause, if no path
# comes within NEAR units of its boundary. If few paths lie beyond the boundary, the nearest must
# also be further away than the second number over their count. Those beyond FAR units may be
# placeholders, and do not count.
NEAR, LEAP_PATHS, FAR = 0.02, 10, 16
# Once another site has flipped, paths may drift across such a site after all. So walks still shift
# it, but with a unit of this share of the nearest path's distance, which flips no real path.
LEAP_SHARE = 0.2
# If all paths lie on one side of a site's boundary, but this many come near it, the boundary is the
# very end of the trigger's range. The price may have a kink there.
EDGE_PATHS = 16
# The level lies on that end if the nearest path is within this many of their usual gaps.
EDGE_GAP = 8.0
# A level that moves away from a point mass does so under shifts of both signs. That puts a kink at
# 0 into the density of all other steps, which is kept slight by moving it only this share as far.
# It is less if every jump is measured, since each site then has a window of its own.
MASS_SHARE, MASS_SHARE_OF_FEW = 0.5, 0.25
# With fewer paths than this, one site shows too little, and all those of a node count as one unit
# group.
FEW_PATHS = 128
# Ties also make a kink. They are looked for among at most this many sites.
MOST_COMPARED = 64


class SiteStatistics(NamedTuple):
    """Facts by site."""

    unit: Array
    is_split: Array  # It has both outcomes in the sample.
    is_crossed: Array  # Paths drift across its boundary.
    mass: Array  # 1 or −1 if a point mass that gathers paths counts as positive or not, else 0.
    is_at_end: Array  # Its level lies on the end of a range, which counts as a mass of no paths.
    has_kink: Array  # The density of its steps is likely to have a kink at 0.
    # Where every jump is measured: whether it flips before a tied site on one side of its boundary,
    # and after it on the other. Its jump then differs between the two sides.
    changes_order: Array
    flip_density: (
        Array  # The share of the paths on which it flips within one grid spacing, next to 0.
    )
    # Two sites flip at once only by chance if these differ. It is −1 if a site has no offset.
    offset_numbers: Array
    coefficients: ShiftCoefficients


class _Counts(NamedTuple):
    """Numbers of paths by site, and the least size in units of a trigger off the boundary."""

    paths: Array
    positive: Array
    on: Array  # On the boundary.
    on_above: Array  # On the boundary, and positive.
    beside: Array  # Up to twice as far from it.
    near: Array
    not_far: Array
    nearest: Array


def site_statistics(
    triggers: Array, sites: Sequence[ShiftedSite], is_sampled: bool, is_wanted: Any
) -> SiteStatistics:
    """Look at the triggers, by (site, path). Their steps may be sampled, or all be measured.

    `is_wanted` is false for any site that is measured in another way, and must keep its outcomes.
    """
    if not is_sampled or triggers.shape[1] < FEW_PATHS:
        nodes = {id(site): site for site in sites}
        unit_groups = {
            k: 2**31 + site.boundary if is_sampled else None for k, site in nodes.items()
        }
        changed = {
            k: dataclasses.replace(site, unit_group=unit_groups[k]) for k, site in nodes.items()
        }
        sites = [changed[id(site)] for site in sites]
    fields = {name: np.array([getattr(site, name) for site in sites]) for name in vars(sites[0])}
    of: Any = types.SimpleNamespace(**fields)  # Each field, by site.
    of.widening = of.widening * of.moves  # The second site of a ranking only tells of ties.
    unit = units.typical_sizes(triggers, sites)
    scaled = triggers * (1 / unit)[:, None]
    # A lone site has no other jump to spoil, and the estimator finds its obstacles.
    around = look_around(triggers, sites, unit) if len(sites) > 1 or is_sampled else None
    band = around.on_boundary if around else ON_BOUNDARY * unit
    own = _counts(scaled, (band / unit)[:, None])
    counts = _grouped(own, sites)

    # Coarse rounding puts about as many paths on the boundary as on each value beside it.
    by_rounding = (counts.near - counts.on) * jnp.minimum(counts.nearest * (1 / NEAR), 1)
    beside = jnp.maximum(counts.beside - counts.on, by_rounding)
    has_mass = is_point_mass(counts.on, beside)
    side = jnp.where(has_mass, jnp.where(2 * counts.on_above > counts.on, 1, -1), 0)
    is_split = (counts.positive > 0) & (counts.positive < counts.paths)
    is_crossed = is_split & ~_leaps(counts, side) | is_sampled & _is_edge(counts) & ~has_mass
    can_move = of.moves & is_wanted & (has_mass | ~of.is_equality)
    mass, is_ranking = side * of.gathers, of.widening > 0
    # A level at the very end of a draw's range can only move into it, as if away from a mass.
    is_at_end = _is_edge(counts) & (counts.nearest * counts.near < NEAR * EDGE_GAP) & ~has_mass
    is_at_end &= of.has_fixed_draw
    mass = jnp.where(is_at_end, jnp.where(counts.positive > 0, -1, 1), mass)
    is_crossed |= is_at_end
    if is_ranking.any():  # The site after that of a ranking tells whether entries are equal.
        mass = jnp.where(is_ranking, jnp.roll(mass, -1), mass)
        is_own = np.equal.outer(of.stands_in_for, of.boundary[is_ranking])
        can_move &= ~is_own.any(axis=1) | jnp.any(is_own & (mass[is_ranking] != 0)[None], axis=1)
    is_crossed &= can_move

    # An outcome that no real path comes near must not come about in a replay either.
    huge = 0.5 * jnp.finfo(unit.dtype).max
    forced = jnp.where(counts.positive > 0, huge, -huge)
    gap = jnp.where(is_split | is_crossed | is_ranking, mass * ~is_at_end * band, forced)
    offsets, direction = units.offsets(sites), of.direction.astype(unit.dtype)
    has_kink, changes_order = is_crossed & (_is_edge(own) | (mass != 0)), jnp.zeros_like(is_split)
    if 1 < len(sites) <= MOST_COMPARED:
        is_near = (
            (jnp.abs(scaled) <= NEAR) & (jnp.abs(triggers) > band[:, None]) & is_crossed[:, None]
        )
        are_tied = pairs.tied(is_near, offsets)
        has_kink |= jnp.any(are_tied)
        if not is_sampled:
            covariances = pairs.covariances_of(scaled)
            direction = pairs.aligned_directions(covariances)
            changes_order = jnp.any(are_tied & ~pairs.are_the_same(covariances), axis=1)

    mass_share = MASS_SHARE if is_sampled else MASS_SHARE_OF_FEW
    widening = jnp.where(mass == 0, np.maximum(of.widening, 1), mass_share).astype(unit.dtype)
    if is_sampled:
        # At the very end of a range no path tells how far that lies. The nearest few must serve.
        near = (counts.near - counts.on) * (own.paths / counts.paths)
        to_nearest = jnp.minimum(2 * EDGE_PATHS * NEAR / near, 1).astype(unit.dtype)
        widening *= jnp.where(is_crossed & ~is_split, to_nearest, 1)
    if around:
        clear = largest_units(triggers, sites, unit, around, has_mass, is_sampled)
        widening = jnp.minimum(widening, clear / unit)
    unit *= widening
    is_moved = is_crossed
    if is_sampled:
        is_moved |= (is_split | is_ranking) & can_move
        unit *= jnp.where(is_crossed, 1, jnp.minimum(counts.nearest * LEAP_SHARE / widening, 1))
    moved = jnp.where(is_moved, unit, 0)
    along, held = (
        jnp.where(mass == 0, moved * direction, 0),
        jnp.where((side == mass) | is_at_end, 0, band),
    )
    coefficients = ShiftCoefficients(
        gap, along, moved * mass, held, along * offsets.astype(unit.dtype)
    )
    density = jnp.where(is_crossed, (own.near - own.on) * widening, 0) / (2 * NEAR * len(scaled.T))
    flip_density = density * (BEND / SPAN)
    numbers = jnp.asarray(np.unique(offsets, return_inverse=True)[1], jnp.int8)
    numbers = jnp.where((mass != 0) | is_ranking | of.is_equality, -1, numbers)
    flags = is_split, is_crossed, mass, is_at_end, has_kink, changes_order
    return SiteStatistics(unit, *flags, flip_density, numbers, coefficients)


def _counts(scaled: Array, on_boundary: Array) -> _Counts:
    size = jnp.abs(scaled)
    is_on = size <= on_boundary
    within = [size <= distance for distance in (2 * on_boundary, NEAR, FAR)]
    tests = (scaled > 0, is_on, is_on & (scaled > 0), *within)
    # As whole numbers sizes keep their order, and a CPU finds the least of those much faster.
    bits = lax.bitcast_convert_type(jnp.where(is_on, jnp.inf, size).astype(jnp.float32), jnp.int32)
    *counts, least = lax.reduce(
        (*(test.astype(jnp.int32) for test in tests), bits),
        (*[np.int32(0)] * len(tests), np.float32(np.inf).view(np.int32)),
        lambda a, b: (*map(lax.add, a[:-1], b), lax.min(a[-1], b[-1])),
        (1,),
    )
    paths = jnp.full_like(least, scaled.shape[1])
    return _Counts._make((paths, *counts, lax.bitcast_convert_type(least, jnp.float32)))


def _grouped(counts: _Counts, sites: Sequence[ShiftedSite]) -> _Counts:
    """The counts, added up over each node whose sites share a unit."""
    if all(site.unit_group is None for site in sites):
        return counts
    nodes = units.numbered([None if site.unit_group is None else id(site) for site in sites])
    sums = jax.ops.segment_sum(jnp.stack(counts[:-1], axis=1), nodes, len(sites))[nodes]
    return _Counts._make((*sums.T, jax.ops.segment_min(counts.nearest, nodes, len(sites))[nodes]))


def _leaps(counts: _Counts, side: Array) -> Array:
    """Whether a site is crossed only by leaps. `side` is that of its point mass, or else 0."""
    above, below = counts.positive, counts.paths - counts.positive
    beyond = jnp.where(side == 0, jnp.minimum(above, below), jnp.where(side > 0, below, above))
    beyond = jnp.minimum(beyond, counts.not_far // 2 + 1)
    return (counts.near == jnp.abs(side) * counts.on) & (counts.nearest * beyond > LEAP_PATHS)


def _is_edge(counts: _Counts) -> Array:
    return (counts.positive % counts.paths == 0) & (counts.near - counts.on >= EDGE_PATHS)
