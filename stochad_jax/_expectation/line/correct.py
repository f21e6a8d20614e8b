"""Correct: simulating at a forecast root, and going straight on from there, until the root holds.

This is Newton's method. Each step is kept between the places that are known to lie on either side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.pilot import FARTHEST
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import Track, picked, resolution

# The search ends once the weights are right to this share on average, over the root of the number
# of paths. Own lines may have no other noise, so where they are the only ones it is the second share.
TOLERANCE, EXACT_TOLERANCE = 0.3, 3e-5
MOST_STEPS = 48
# A step is no longer than this, plus the distance from 0. A model may do strange things far out,
# and is so taken there only on the paths whose root lies there.
LONGEST_STEP = 4.0
# A slope is taken to change by at least the first share for each deviation, or by the second if it
# has just passed from one member to another.
LEAST_BEND, UNKNOWN_BEND = 0.02, 0.25
# On an own line, roots count fully up to this far beyond where the pilot has expected them.
LEEWAY = 2.0


class Corrected(NamedTuple):
    """By path."""

    track: Track  # From close to the root.
    member: Array  # The one whose root it is, or −1 if there is none.
    unsettled: Array  # The share of the roots, by importance, that the search could not pin down.


class _Search(NamedTuple):
    steps: Array
    track: Track
    member: Array
    slope: Array
    next_place: Array
    low: Array
    high: Array
    error: Array  # About the share by which the weight is off.


def correct(
    sample: Sample, track: Track, site: Array | None, member: Array, sense: Array
) -> Corrected:
    """Find the root of each path's `site`, or on an own line that of its `member`.

    On the shared line, `member` is the forecast one. The trigger rises in the direction of `sense`.
    """
    is_own, paths = sample.is_on_own_line, len(member)
    tolerance = EXACT_TOLERANCE if site is None else max(TOLERANCE / paths**0.5, EXACT_TOLERANCE)
    if sample.payoff.may_be_singular:
        tolerance = EXACT_TOLERANCE
    margin, slope = track.of_member(member)
    is_live = (member >= 0) & ~jnp.isinf(margin)
    expected = jnp.where(is_own, jnp.abs(sample.lines.start) + LEEWAY, 0)

    def step_from(place: Array, margin: Array, slope: Array) -> Array:
        longest = LONGEST_STEP + jnp.abs(place)
        blind = jnp.where(margin > 0, -sense, sense) * longest
        return jnp.clip(jnp.where(sense * slope > 0, -margin / slope, blind), -longest, longest)

    def mean_error(search: _Search) -> Array:
        nearer = jnp.minimum(search.next_place**2, search.track.place**2)
        sizes = jnp.where(is_live, jnp.exp(-jnp.maximum(nearer - expected**2, 0) / 2), 0)
        own, others = (jnp.where(is_own == flag, sizes, 0) for flag in (True, False))
        return sum(
            (
                jnp.mean(flags) * jnp.nan_to_num(jnp.sum(x * search.error) / x.sum())
                for flags, x in ((is_own, own), (~is_own, others))
            ),
            jnp.zeros((), sizes.dtype),
        )

    def stepped(search: _Search) -> _Search:
        before, place = search.track.place, search.next_place
        track, found = sample.track(place), member
        if site is not None and sample.payoff.has_barrier:
            found = picked(sample.roots(track).member, site)
        margin, slope = track.of_member(found)
        step, is_valid = step_from(place, margin, slope), jnp.isfinite(margin) & (found >= 0)
        # Beyond the end of a domain, the root lies back where the search came from.
        is_past = jnp.where(
            is_valid,
            step < 0,
            place > jnp.where(search.steps > 0, (search.low + search.high) / 2, before),
        )
        low = jnp.where(is_past, search.low, place)
        high = jnp.where(is_past, place, search.high)
        wanted = jnp.clip(place + step, -FARTHEST, FARTHEST)
        is_inside = (
            is_valid & ((low < wanted) | (low < -FARTHEST)) & ((wanted < high) | (high > FARTHEST))
        )
        middle = jnp.where(
            jnp.maximum(-low, high) > FARTHEST, (place + before) / 2, (low + high) / 2
        )

        bend = jnp.abs(slope / search.slope - 1) / jnp.abs(place - before)
        bend = jnp.where((found == search.member) & (bend < jnp.inf), bend, UNKNOWN_BEND)
        error = jnp.abs(step) * jnp.clip(bend + jnp.abs(step) / 4, LEAST_BEND, 4)
        error = jnp.where(is_valid, jnp.minimum(error, 1), 1)
        is_gone = is_valid & (jnp.abs(place) >= FARTHEST) & (step * place > 0)
        is_done = is_gone | ~is_live | (is_valid & (jnp.abs(step) < resolution(place) / 8))
        error = jnp.where(is_done, 0, error)
        is_kept = (error < tolerance / 4) | (
            (search.next_place == before) & (search.steps > 0) & (search.error < tolerance / 4)
        )
        next_place = jnp.where(is_kept, place, jnp.where(is_inside, wanted, middle))
        error = jnp.where(is_kept, jnp.minimum(error, search.error), error)
        return _Search(search.steps + 1, track, found, slope, next_place, low, high, error)

    def goes_on(search: _Search) -> Array:
        return (search.steps == 0) | (
            (search.steps < MOST_STEPS) & (mean_error(search) > tolerance)
        )

    first = track.place + step_from(track.place, margin, slope)
    first = jnp.clip(
        jnp.where(jnp.isnan(margin), sample.paths.own_places, first), -FARTHEST, FARTHEST
    )
    far = jnp.full_like(first, FARTHEST + 1)
    start = _Search(jnp.int32(0), track, member, slope, first, -far, far, jnp.ones_like(first))
    search = lax.while_loop(goes_on, stepped, start)
    is_found = is_live & (search.error < 1)
    unsettled = jnp.where(search.steps < MOST_STEPS, 0, mean_error(search))
    return Corrected(search.track, jnp.where(is_found, search.member, -1), unsettled)
