"""What the real paths say about each site: its unit, any point mass, and whether it is crossed."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.point_mass import MASS_PATHS, MASS_RATIO
from stochad_jax._expectation.graph.nodes import Site
from stochad_jax._expectation.graph.shifts import Rulers
from stochad_jax._lean import together

# A site's unit is the median size of its trigger. It is found to this many binary digits of a
# float32, on this many paths, or on more if there are few sites and this many triggers allow it.
UNIT_DIGITS, PILOT_PATHS, PILOT_TRIGGERS = 24, 256, 2**14
# A point mass is on the boundary if it lies within this many units of it.
ON_BOUNDARY = 1e-4
# A site is crossed only by leaps, which no small change in the parameters can cause, if no path
# comes within this many units of its boundary. If few paths lie beyond the boundary, the nearest
# must also be further away than the second number over their count.
LEAP, LEAP_PATHS = 0.02, 10
# If all paths lie on one side of a site's boundary, but this many come within LEAP of it, the
# boundary is the very end of the trigger's range. The price may have a kink there.
EDGE_PATHS = 16
# A level that moves away from a point mass does so under shifts of both signs. That puts a kink at 0
# into the density of all other steps, which is kept slight by moving it only this share as far.
MASS_SHARE = 0.5
# The offsets of the sites are spread over this many notches.
OFFSET_NOTCHES = 8

# The multiples of these stay evenly spread, after their whole parts are dropped.
_FOR_ENTRIES, _FOR_BOUNDARIES = (5**0.5 - 1) / 2, 2**0.5 - 1


class Census(NamedTuple):
    """Facts by site."""

    unit: Array
    is_split: Array  # It has both outcomes in the sample.
    is_crossed: Array  # Paths drift across its boundary.
    mass: Array  # 1 or −1 if a point mass on the boundary counts as positive or not, else 0.
    is_one_sided: Array  # It has a point mass, or its boundary is the end of its range.
    rulers: Rulers


def take_census(triggers: Array, sites: Sequence[Site], is_sampled: bool) -> Census:
    """Look at the triggers, which are by (site, path). The steps may be sampled, or all measured."""
    paths, widening = triggers.shape[1], np.array([site.widening for site in sites])
    pools = [site.pool if is_sampled else None for site in sites]
    unit = _median_size(triggers, pools) * np.maximum(widening, 1).astype(triggers.dtype)
    *counts, nearest = _counts(triggers * (1 / unit)[:, None])
    is_edge = (counts[0] % paths == 0) & (counts[-1] - counts[1] >= EDGE_PATHS) & is_sampled
    counts = [jnp.full_like(counts[0], paths), *counts]
    if any(pool is not None for pool in pools):  # The sites of a pooled node are judged together.
        nodes = _numbered(
            [None if pool is None else id(site) for site, pool in zip(sites, pools, strict=True)]
        )
        counts = list(
            jax.ops.segment_sum(jnp.stack(counts, axis=1).astype(unit.dtype), nodes, len(sites))[
                nodes
            ].T
        )
        nearest = jax.ops.segment_min(nearest, nodes, len(sites))[nodes]
    paths, positive, on, on_above, beside, near = counts

    has_mass = on > MASS_PATHS + MASS_RATIO * (beside - on)
    gathers = np.array([site.gathers for site in sites])
    mass = jnp.where(has_mass, jnp.where(2 * on_above > on, 1, -1), 0)
    sides = (jnp.where(mass * k > 0, paths, n) for k, n in ((1, positive), (-1, paths - positive)))
    leaps = (near == has_mass * on) & (nearest * jnp.minimum(*sides) > LEAP_PATHS)
    is_split = (positive > 0) & (positive < paths)
    reaches_edge = ~is_split & ~has_mass & (near >= EDGE_PATHS) & is_sampled
    is_crossed = (is_split & ~leaps | reaches_edge) & np.array([site.moves for site in sites])
    mass *= gathers
    is_crossed &= has_mass | ~np.array([site.is_equality for site in sites])
    if widening.any():  # The site after that of a ranking tells whether entries are equal.
        mass = jnp.where(widening > 0, jnp.roll(mass, -1), mass)

    # An outcome that no real path comes near must not come about in a replay either.
    huge = jnp.where(positive > 0, 0.5, -0.5) * jnp.finfo(unit.dtype).max
    gap = jnp.where(is_split | is_crossed | (widening > 0), mass * ON_BOUNDARY * unit, huge)
    unit = jnp.where(mass == 0, unit, unit * MASS_SHARE)
    moved = jnp.where(is_crossed, unit, 0)
    along = jnp.where(mass == 0, moved * np.array([site.direction for site in sites], np.int8), 0)
    offset = along * _offsets(sites, pools).astype(unit.dtype)
    held = jnp.where(has_mass & ~gathers, ON_BOUNDARY * unit, 0)
    rulers = Rulers(gap, along, moved * mass, held, offset)
    return Census(unit, is_split, is_crossed, mass, is_edge | (mass != 0), rulers)


def _counts(x: Array) -> tuple[Array, ...]:
    """By site, for triggers in their units: five counts of paths, and the least |x| off the boundary."""
    size = jnp.abs(x)
    is_on = size <= ON_BOUNDARY
    tests = (x > 0, is_on, is_on & (x > 0), size <= 2 * ON_BOUNDARY, size <= LEAP)
    # As whole numbers sizes keep their order, and a CPU finds the least of those much faster.
    bits = lax.bitcast_convert_type(jnp.where(is_on, jnp.inf, size).astype(jnp.float32), jnp.int32)
    *counts, least = lax.reduce(
        (*(test.astype(jnp.int32) for test in tests), bits),
        (*[np.int32(0)] * len(tests), np.float32(np.inf).view(np.int32)),
        lambda a, b: (*map(lax.add, a[:-1], b), lax.min(a[-1], b[-1])),
        (1,),
    )
    return *counts, lax.bitcast_convert_type(least, jnp.float32)


def _median_size(triggers: Array, pools: Sequence[int | None]) -> Array:
    """By site, the median of |X| over its pool or itself, or 1 if it is unknown.

    Values that neighbouring paths share are left out. They are point masses, or placeholders for
    paths that have finished.
    """
    sites, paths = triggers.shape
    pilot = triggers[:, :: max(paths // max(PILOT_PATHS, PILOT_TRIGGERS // sites), 1)]
    is_own = (pilot != jnp.roll(pilot, 1, axis=1)) & (pilot != jnp.roll(pilot, 2, axis=1))
    # As whole numbers, sizes keep their order. So the median can be found one digit after another.
    bits = lax.bitcast_convert_type(jnp.abs(pilot).astype(jnp.float32), jnp.int32)
    votes = (is_own & (pilot != 0) & jnp.isfinite(pilot)).astype(jnp.int32)
    member = _numbered(pools)

    def next_digit(k: Array, median: Array) -> Array:
        trial = median + (np.int32(2**30) >> k.astype(jnp.int32))
        (balance,) = together(jnp.where(bits >= trial[:, None], votes, -votes))
        if member.max() + 1 < sites:
            balance = jax.ops.segment_sum(balance, member, sites)[member]
        return jnp.where(balance > 0, trial, median)

    median = lax.fori_loop(0, UNIT_DIGITS, next_digit, jnp.zeros_like(bits[:, 0]))
    median = lax.bitcast_convert_type(median, jnp.float32).astype(triggers.dtype)
    return jnp.where(median > jnp.finfo(jnp.float32).tiny, median, 1)


def _numbered(pools: Sequence[int | None]) -> np.ndarray:
    """For each site, a number that only the others in its pool share."""
    return np.unique(
        [~k if pool is None else pool for k, pool in enumerate(pools)], return_inverse=True
    )[1]


def _offsets(sites: Sequence[Site], pools: Sequence[int | None]) -> np.ndarray:
    """Each site's offset in notches. Comparisons of the same values share their offsets."""
    seen: collections.Counter[int] = collections.Counter()
    places = []
    for site, pool in zip(sites, pools, strict=True):  # The sites of one node are one object.
        places.append(seen[id(site)] * _FOR_ENTRIES + site.boundary * _FOR_BOUNDARIES + 0.5)
        seen[id(site)] += pool is None
    return OFFSET_NOTCHES * (np.array(places) % 1 - 0.5)
