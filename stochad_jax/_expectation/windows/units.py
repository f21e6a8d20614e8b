"""Each site's unit, and the offset that parts it from other sites with the same boundary."""

import collections
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.windows.placeholders import without_placeholders
from stochad_jax._expectation.windows.shifts import SPAN
from stochad_jax._expectation.windows.sites import ShiftedSite
from stochad_jax._lean import together
from stochad_jax._sample.point_masses import is_repeated

# A median is found to this many binary digits of a float32. It is taken over this many paths, or
# over more if there are so few sites that this many triggers allow it.
DIGITS, PILOT_PATHS, PILOT_TRIGGERS = 24, 256, 2**14
# There are at most this many different offsets, because more would spread the levels too far.
OFFSETS = 31


def typical_sizes(triggers: Array, sites: Sequence[ShiftedSite]) -> Array:
    """By site, the typical |X| of the unfinished paths in its unit group, or 1 if unknown."""
    stride = max(triggers.shape[1] // max(PILOT_PATHS, PILOT_TRIGGERS // len(sites)), 1)
    unit_groups = numbered([site.unit_group for site in sites])
    size = _medians(triggers[:, ::stride], unit_groups)
    if any(site.follows_choice for site in sites):
        size = without_placeholders(
            size, triggers, functools.partial(_over_unit_groups, unit_groups=unit_groups)
        )
    return jnp.where(size > jnp.finfo(jnp.float32).tiny, size, 1).astype(triggers.dtype)


def _over_unit_groups(by_site: Array, unit_groups: np.ndarray) -> Array:
    """By site, the sum over its unit group."""
    if unit_groups.max() + 1 == len(unit_groups):
        return by_site
    return jax.ops.segment_sum(by_site, unit_groups, len(unit_groups))[unit_groups]


def _medians(pilot: Array, unit_groups: np.ndarray) -> Array:
    """The median of |X|, or 0 if that is unknown.

    Values that neighbouring paths share are left out. They are point masses, or placeholders for
    paths that have finished. So are those that a path keeps from one site of a unit group to the
    next.
    """
    is_own = ~is_repeated(pilot, 1) & ~is_repeated(pilot, 2)
    follows_own_unit_group = np.append(False, unit_groups[1:] == unit_groups[:-1])[:, None]
    is_own &= ~follows_own_unit_group | (pilot != jnp.roll(pilot, 1, axis=0))
    votes = (is_own & (pilot != 0) & jnp.isfinite(pilot)).astype(jnp.int32)
    # As whole numbers, sizes keep their order. So a median can be found one digit after another.
    bits = lax.bitcast_convert_type(jnp.abs(pilot).astype(jnp.float32), jnp.int32)

    def next_digit(k: Array, median: Array) -> Array:
        trial = median + (np.int32(2**30) >> jnp.asarray(k, jnp.int32))
        (balance,) = together(jnp.where(bits >= trial[:, None], votes, -votes))
        return jnp.where(_over_unit_groups(balance, unit_groups) > 0, trial, median)

    median = lax.fori_loop(0, DIGITS, next_digit, jnp.zeros_like(bits[:, 0]))
    return lax.bitcast_convert_type(median, jnp.float32)


def offsets(sites: Sequence[ShiftedSite]) -> np.ndarray:
    """Each site's offset in grid spacings. Those that compare the same values share it.

    Each comparison has offsets of its own. If it has more entries than offsets, they take turns.
    """
    seen: collections.Counter[int] = collections.Counter()
    names = []
    for site in sites:  # The sites of one node are one object.
        names.append((site.boundary, seen[id(site)]))
        seen[id(site)] += site.unit_group is None
    boundaries, entries = numbered([name[0] for name in names]), np.array(names)[:, 1]
    wanted = np.zeros(boundaries.max() + 1, int)
    np.maximum.at(wanted, boundaries, entries + 1)
    fitting = (most for most in range(OFFSETS, 0, -1) if np.minimum(wanted, most).sum() <= OFFSETS)
    given = np.minimum(wanted, next(fitting, 1))
    places = ((np.cumsum(given) - given)[boundaries] + entries % given[boundaries]) % OFFSETS
    centred = places - places.max() / 2
    # Grid points are unevenly spaced, which brings the flips at large offsets closer together. Two
    # within one spacing would be taken for one step, so large offsets lie further apart to make up
    # for it.
    return centred * (1 + 2 * np.abs(centred) / SPAN)


def numbered(names: Sequence[int | None]) -> np.ndarray:
    """Numbers from 0 on, which are equal where the names are. None equals nothing."""
    distinct = [~k if name is None else name for k, name in enumerate(names)]
    return np.unique(distinct, return_inverse=True)[1]
