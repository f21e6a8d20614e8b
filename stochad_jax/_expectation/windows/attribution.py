"""Finding the site that flips at each sampled step, whose trigger then gets the step's weight."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.paths import weighted
from stochad_jax._expectation.program.staging import reduced
from stochad_jax._expectation.windows.replays import subdivided
from stochad_jax._expectation.windows.sampled import Sampled
from stochad_jax._expectation.windows.shifts import Flips, Shift
from stochad_jax._expectation.windows.site_statistics import MOST_COMPARED, SiteStatistics
from stochad_jax._lean import together

# The compiler may round a trigger differently in two runs. So if no site flips exactly at a step,
# one that flips within the first of these numbers of grid spacings is taken, or else within the
# second.
ROUNDING_GRID_POINTS = (1 / 8, 2)
# Each of those ranges adds 1 to a site's claim on the step, and an exact flip adds this.
EXACT = 4
# Among few sites, a kink in the steps of some is taken to reach those of all others, if the former
# hold more than this share of the weight.
CATCHING_SHARE = 0.01
# Steps at which two sites flip are put down to chance if they are at most this many times as common
# as the sites' statistics suggest. Otherwise they are ties that their offsets have not parted, and
# are kept.
CHANCE_FACTOR = 5.0


def from_flips(
    flips: Flips, subdivisions: int, sampled: Sampled, statistics: SiteStatistics, signs: Array
) -> Array:
    """The cotangents of the real triggers by (site, path), for a payoff without feedback."""

    def flipping_site(walk: Sampled) -> tuple[Array, Array]:
        low, high = (subdivided(end, subdivisions)[None] for end in (walk.low, walk.high))
        return _flipping_site(walk, EXACT * flips.crossings(low, high), statistics, signs)

    def if_made(walk: Sampled) -> tuple[Array, Array]:
        nobody = jnp.zeros_like(walk.weight, jnp.int32), walk.weight
        return lax.cond(walk.is_made, flipping_site, lambda _: nobody, walk)

    found = zip(*lax.map(if_made, sampled), strict=True)
    return functools.reduce(jnp.add, (_by_site(k, x, len(statistics.unit)) for k, x in found))


def at_the_steps(
    triggers_under: Callable[[Shift], Array],
    sampled: Sampled,
    statistics: SiteStatistics,
    signs: Array,
) -> Array:
    """Σ weight × trigger for a payoff with feedback. Triggers are read before each step."""
    coefficients = jax.tree.map(lambda by_site: by_site[:, None], statistics.coefficients)

    def of_one(walk: Sampled) -> Array:
        triggers = triggers_under(Shift.at(walk.low, signs))

        def crossings(within: float) -> Array:
            ends = (Shift.at(x[None], signs[None]) for x in (walk.low - within, walk.high + within))
            before, after = (
                coefficients.is_positive(lax.stop_gradient(triggers), end) for end in ends
            )
            return after.astype(jnp.int8) - before.astype(jnp.int8)

        claims = functools.reduce(
            jnp.add, map(crossings, ROUNDING_GRID_POINTS), EXACT * crossings(0)
        )
        return weighted(
            _by_site(*_flipping_site(walk, claims, statistics, signs), len(claims)), triggers
        )

    @jax.checkpoint  # So that each walk's backward pass follows its own forward pass at once.
    def if_made(walk: Sampled) -> Array:
        return lax.cond(walk.is_made, of_one, lambda _: jnp.zeros((), signs.dtype), walk)

    return lax.map(if_made, sampled).sum()


def _flipping_site(
    walk: Sampled, claims: Array, statistics: SiteStatistics, signs: Array
) -> tuple[Array, Array]:
    """By path, the site with the largest claim on the step, and the cotangent of its trigger.

    A claim is positive if the site turns positive there. The first or the last wins a tie.

    Sites with different offsets mostly flip in one interval by chance. Such a step is left out, and
    the others make up for it. Given to either site, it could be a large jump that swamps the small
    derivative of that site's level.
    """
    count, numbers = len(claims), lax.broadcasted_iota(jnp.int32, claims.shape, 0)
    # One whole number holds the claim's size, then the site's place in the order, then the sign.
    places = jnp.where(signs[None] > 0, numbers, count - 1 - numbers)
    best = reduced(
        jnp.maximum, 2 * (jnp.abs(claims).astype(jnp.int32) * count + places) + (claims > 0)
    )
    place = best // 2 % count
    site = jnp.where(signs > 0, place, count - 1 - place)
    direction = jnp.where(best < 2 * count, 0, 2 * (best % 2) - 1)
    has_kink = statistics.has_kink[site]
    if count <= MOST_COMPARED:
        sizes = jnp.abs(walk.weight)
        has_kink |= jnp.sum(jnp.where(has_kink, sizes, 0)) > CATCHING_SHARE * jnp.sum(sizes)
    weight = jnp.where(has_kink, walk.one_sided_weight, walk.weight)
    has_second_flip = _has_second_flip(claims, statistics.offset_numbers, site)
    whole, kept = together(jnp.abs(weight), jnp.where(has_second_flip, 0, jnp.abs(weight)))
    by_chance = statistics.flip_density.sum() * jnp.max(walk.high - walk.low)
    is_left_out = whole - kept < jnp.minimum(CHANCE_FACTOR * by_chance, 0.5) * whole
    weight = jnp.where(is_left_out, jnp.where(has_second_flip, 0, weight * (whole / kept)), weight)
    return site, direction.astype(weight.dtype) * weight / statistics.unit[site]


def _has_second_flip(claims: Array, offsets: Array, flipping_site: Array) -> Array:
    """By path, whether a site with another offset than this one's flips exactly at the step."""
    rows, own = (jnp.abs(claims) >= EXACT, offsets[:, None]), offsets[flipping_site]
    others = reduced(jnp.logical_or, rows, lambda row: row[0] & (row[1] >= 0) & (row[1] != own))
    return others & (own >= 0)


def _by_site(site: Array, cotangent: Array, sites: int) -> Array:
    return jnp.where(np.arange(sites, dtype=np.int32)[:, None] == site[None], cotangent[None], 0)
