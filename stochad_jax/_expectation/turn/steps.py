"""The *step* in each path's last interval: the site that owns it, its jump, and any tied site."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.program.staging import reduced
from stochad_jax._expectation.staircase.chance import mixed_bits
from stochad_jax._expectation.turn.arcs import Chord
from stochad_jax._expectation.turn.payoff import TurnPayoff, TurnSample
from stochad_jax._expectation.turn.search import Interval

# The compiler may round a trigger differently in two runs. So an interval is widened by this share
# at each end. Where no site then flips, it is widened again by the next factor, up to this many
# times, for as long as that happens on more than this share of the paths.
PADDING, WIDENING, MOST_WIDENINGS, MOST_LOST = 0.25, 6.0, 4, 1e-3
# A trigger that is smaller than this may be held at its level by a cap.
TINY = 1e-30
_NEVER = np.iinfo(np.int32).max


class Step(NamedTuple):
    """One step of each path. It lies where the site's trigger, less any partner's, is 0."""

    site: Array  # −1 if there is none.
    partner: Array
    place: Array  # Where that difference has its slope. Beside a cap it has none on one side.
    jump: Array  # The payment after the step, less that before it.


class IntervalEnds(NamedTuple):
    """The two ends of each path's interval, along the first axis."""

    places: Array
    payments: Array
    triggers: Array  # By (end, site, path).
    is_real: Array  # No site has been held against its real outcome.


def ends_of(sample: TurnSample, chord: Chord, interval: Interval) -> IntervalEnds:
    """A site that is measured in another way keeps its outcome from the first end to the second.

    Its jump then stays out of the step, even if its boundary is the very same.
    """
    payoff, (low, high, factor) = sample.payoff, interval
    is_held = (~sample.is_wanted[payoff.groups] & ~payoff.has_feedback)[:, None]
    free = jnp.full((len(payoff.sites), len(low)), jnp.nan, low.dtype)

    def one_end(forced: Array, place: Array) -> tuple[Array, tuple[Array, ...]]:
        payments, triggers = sample.watch(chord.at(place), forced)
        kept = jnp.where(jnp.isnan(forced), triggers, forced)
        is_real = ~reduced(jnp.logical_or, payoff.flips(triggers, kept)[0])
        return jnp.where(is_held, kept, free), (payments, kept, is_real)

    def attempt(state: tuple) -> tuple:
        count, padding, *_ = state
        places = jnp.stack([low - padding * (high - low), high + padding * (high - low)])
        ends = IntervalEnds(places, *lax.scan(one_end, free, places)[1])
        is_lost = ~reduced(jnp.logical_or, payoff.flips(*ends.triggers)[0])
        is_lost &= (factor > 0) & ends.is_real[1]
        goes_on = (count < MOST_WIDENINGS) & (is_lost.sum() > MOST_LOST * jnp.sum(factor > 0))
        return count + 1, jnp.where(is_lost, WIDENING * padding, padding), ends, goes_on

    nothing = IntervalEnds(*[jnp.stack([x, x]) for x in (low, low, free, low > 0)])
    start = jnp.int32(0), jnp.full_like(low, PADDING), nothing, jnp.array(True)
    return lax.while_loop(lambda state: state[-1], attempt, start)[2]


def first_step(payoff: TurnPayoff, ends: IntervalEnds) -> Step:
    """The earliest site that flips gets the whole jump. Later flips may only follow from its."""
    flips, partners = payoff.flips(*ends.triggers)
    order = np.argsort(payoff.moments, kind="stable").astype(np.int32)
    rows = flips, np.argsort(order).astype(np.int32)[:, None]
    first = reduced(jnp.minimum, rows, lambda row: jnp.where(row[0], row[1], _NEVER))
    site = jnp.where(first < _NEVER, jnp.asarray(order)[jnp.minimum(first, len(order) - 1)], -1)
    return _step(site, partners, ends.triggers[0], ends, ends.payments[1] - ends.payments[0])


def tied_step(
    sample: TurnSample, chord: Chord, ends: IntervalEnds, first: Step, uniform: Array
) -> Step:
    """A random one of the other sites that have the same boundary, with a jump for all of them.

    They flip one after another, on the noise of the first end. So their jumps and that of the first
    add up to the whole. `uniform` holds random bits for each path.
    """
    payoff, draws, after = sample.payoff, chord.at(ends.places[0]), ends.triggers[1]
    moments, numbers = payoff.moments[:, None], np.arange(len(after), dtype=np.int32)[:, None]
    room = np.uint32(2 ** len(after).bit_length())

    def choice(triggers: Array) -> tuple[Array, Array]:
        """These triggers follow from the outcomes of the second end, and yet disagree with them."""
        flips = payoff.flips(triggers, after)[0] & sample.is_wanted[payoff.groups][:, None]
        flips &= moments > jnp.asarray(payoff.moments)[first.site][None]

        def ticket(row: tuple) -> Array:
            return row[0] * (mixed_bits(uniform + row[1]) // room * room + row[1])

        site = (reduced(jnp.maximum, (flips, numbers.astype(np.uint32)), ticket) % room).astype(int)
        return site.astype(jnp.int32), reduced(jnp.add, flips, lambda row: row.astype(draws.dtype))

    def one_run(state: tuple, k: Array) -> tuple[tuple, Array]:
        """All sites are forced first. Then those before the chosen one are, and then that too."""
        site, count, _ = state
        until = jnp.where(k == 0, _NEVER, jnp.asarray(payoff.moments)[site] + k - 1)

        def run() -> tuple[tuple, Array]:
            payments, triggers = sample.watch(
                draws, jnp.where(moments < until[None], after, jnp.nan)
            )
            return lax.cond(k == 0, lambda: (*choice(triggers), triggers), lambda: state), payments

        return lax.cond((k == 0) | jnp.any(count > 0), run, lambda: (state, 0 * count))

    start = jnp.zeros_like(first.site), jnp.zeros_like(first.jump), after
    (site, count, before), payments = lax.scan(one_run, start, jnp.arange(3, dtype=jnp.int32))
    site = jnp.where((count > 0) & (first.site >= 0), site, -1)
    jump = count * (payments[2] - payments[1])
    return _step(site, payoff.flips(before, after)[1], before, ends, jump)


def _step(
    site: Array, partners: Array | None, before: Array, ends: IntervalEnds, jump: Array
) -> Step:
    """`before` holds the triggers from just before this site flips."""
    partner = jnp.full_like(site, -1) if partners is None else picked(partners, site)
    own, real, after = (gap_of(x, site, partner) for x in (before, *ends.triggers))
    # Only real paths are differentiated, so no flip and no held site may have changed the trigger.
    is_first = (jnp.abs(own) > jnp.abs(after)) | ~ends.is_real[1] & (jnp.abs(own) > TINY)
    is_first &= jnp.abs(real - own) < jnp.abs(own) / 2
    return Step(site, partner, jnp.where(is_first, ends.places[0], ends.places[1]), jump)


def gap_of(triggers: Array, site: Array, partner: Array) -> Array:
    """By path, the trigger of one site, less that of its partner if it has one."""
    own, other = jax.vmap(picked, (None, 0))(triggers, jnp.stack([site, partner]))
    return jnp.where(site < 0, 0, own - jnp.where(partner < 0, 0, other))
