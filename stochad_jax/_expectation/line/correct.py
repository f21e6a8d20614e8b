"""Correct: simulating at a forecast root, and going straight on from there, until the root holds.

This is Newton's method. Each step is kept between the places that are known to lie on either side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.forecast import Forecast
from stochad_jax._expectation.line.linearising import Linearised, resolution
from stochad_jax._expectation.line.pilot import FARTHEST
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.program.paths import picked
from stochad_jax._lean import together

# The search ends once the weights are right, on average, to the first number over the root of the
# number of paths. It is the second where there may be no other noise, or a pole on the boundary.
TOLERANCE, EXACT_TOLERANCE = 0.3, 3e-5
# With no more normals than this on a path, the Sobol points leave next to no noise.
FEW = 4
MOST_STEPS = 48
# A step is no longer than this, plus the distance from 0. A model may do strange things far out,
# and is so taken there only on the paths whose root lies there.
LONGEST_STEP = 4.0
# The *bend* of a margin is the share by which its slope changes for each deviation. It is taken to
# lie between the first two numbers, and to be the third if the root has passed to another member.
LEAST_BEND, MOST_BEND, UNKNOWN_BEND = 0.02, 4.0, 0.25
# On an own line, roots count fully up to this far beyond where the pilot has expected them.
LEEWAY = 2.0


class Corrected(NamedTuple):
    linearised: Linearised  # From close to the root.
    member: Array  # By path, the one whose root it is, or −1 if there is none.
    unsettled: Array  # The share of the roots, by importance, that the search could not pin down.


class _Search(NamedTuple):
    """By path, apart from the number of steps."""

    steps: Array
    linearised: Linearised
    member: Array
    slope: Array
    next_place: Array
    low: Array  # The root lies between these two. They start beyond `FARTHEST`.
    high: Array
    error: Array  # About the share by which the weight is off.


def correct(
    sample: LineSample, start: Forecast, site: Array | None, member: Array, sense: Array
) -> Corrected:
    """Find the root of each path's `site`, of which `member` is forecast to be the cause.

    Without a site it is that of the member itself. The trigger rises in the direction of `sense`.
    """
    is_exact = site is None or sample.payoff.may_be_singular or sample.payoff.layout.size <= FEW
    tolerance = max(0 if is_exact else TOLERANCE / len(member) ** 0.5, EXACT_TOLERANCE)
    margin, slope = start.linearised.of_member(member)
    has_root, tiny = (member >= 0) & ~jnp.isinf(margin), resolution(sense)

    def step_from(place: Array, margin: Array, slope: Array) -> Array:
        longest = LONGEST_STEP + jnp.abs(place)
        blind = jnp.where(margin > 0, -sense, sense) * longest
        return jnp.clip(jnp.where(sense * slope > 0, -margin / slope, blind), -longest, longest)

    def stepped(search: _Search) -> _Search:
        before, place = search.linearised.place, search.next_place
        linearised, found = sample.linearised(place), member
        if site is not None and sample.payoff.has_barrier:
            found = picked(sample.roots(linearised).member, site)
        margin, slope = linearised.of_member(found)
        step, is_valid = step_from(place, margin, slope), jnp.isfinite(margin) & (found >= 0)

        # Beyond the end of a domain, the root lies back where the search came from.
        is_open = jnp.maximum(-search.low, search.high) > FARTHEST
        behind = jnp.where(is_open, before, (search.low + search.high) / 2)
        is_past = jnp.where(is_valid, (margin > 0) == (sense > 0), place > behind)
        low, high = jnp.where(is_past, search.low, place), jnp.where(is_past, place, search.high)
        middle = jnp.where(jnp.maximum(-low, high) > FARTHEST, place + before, low + high) / 2
        # A plateau at the level has two ends, and only that on the other side is the root.
        plateau = 0 if start.plateaus is None else start.plateaus[found]
        is_beside = jnp.where(margin > 0, plateau > 0, plateau < 0)
        wanted = jnp.clip(place + step - plateau * sense * tiny, -FARTHEST, FARTHEST)
        is_inside = is_valid & (low < wanted) & (wanted < high)

        bend = jnp.abs(slope / search.slope - 1) / jnp.abs(place - before)
        bend = jnp.where((found == search.member) & (bend < jnp.inf), bend, UNKNOWN_BEND)
        error = jnp.abs(step) * jnp.clip(bend + jnp.abs(step) / 4, LEAST_BEND, MOST_BEND)
        error = jnp.where(jnp.abs(step) < tiny * jnp.where(plateau == 0, 1 / 8, 2), 0, error)
        error = jnp.where(is_valid & ~is_beside, jnp.minimum(error, 1), 1)
        is_gone = is_valid & (jnp.abs(place) >= FARTHEST) & (step * place > 0)
        error = jnp.where(is_gone | ~has_root, 0, error)
        error = jnp.where(search.error < tolerance / 4, search.error, error)
        next_place = jnp.where(error < tolerance / 4, place, jnp.where(is_inside, wanted, middle))
        return _Search(search.steps + 1, linearised, found, slope, next_place, low, high, error)

    def mean_error(search: _Search) -> Array:
        """Each root counts by its density, among those of the shared line or of the own ones."""
        is_own = sample.lines.member >= 0
        expected = jnp.where(is_own, jnp.abs(sample.lines.start) + LEEWAY, 0)
        nearer = jnp.minimum(search.next_place**2, search.linearised.place**2)
        sizes = jnp.where(has_root, jnp.exp(-jnp.maximum(nearer - expected**2, 0) / 2), 0)
        own, errors = jnp.where(is_own, sizes, 0), sizes * search.error
        sums = together(
            own, sizes - own, errors * is_own, errors * ~is_own, is_own.astype(own.dtype)
        )
        share = sums[4] / len(own)
        return share * jnp.nan_to_num(sums[2] / sums[0]) + (1 - share) * jnp.nan_to_num(
            sums[3] / sums[1]
        )

    def goes_on(state: tuple[_Search, Array]) -> Array:
        return (state[0].steps < MOST_STEPS) & (state[1] > tolerance)

    def one_step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        return (search := stepped(state[0])), mean_error(search)

    first = start.linearised.place + step_from(start.linearised.place, margin, slope)
    first = jnp.clip(
        jnp.where(jnp.isnan(margin), sample.paths.own_places, first), -FARTHEST, FARTHEST
    )
    far, ones = jnp.full_like(first, FARTHEST + 1), jnp.ones_like(first)
    search = _Search(jnp.int32(0), start.linearised, member, slope, first, -far, far, ones)
    search, error = lax.while_loop(goes_on, one_step, (search, ones[0]))
    is_found = has_root & (search.error < 1)
    return Corrected(
        search.linearised,
        jnp.where(is_found, search.member, -1),
        jnp.where(error > tolerance, error, 0),
    )
