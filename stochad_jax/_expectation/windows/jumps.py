"""The part of the gradient that comes from jumps, as a function that JAX differentiates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.events.messages import warn_when_run
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import weighted
from stochad_jax._expectation.program.reading import doubts, verdicts
from stochad_jax._expectation.staircase import chance
from stochad_jax._expectation.windows import owners, replays
from stochad_jax._expectation.windows.census import Census, take_census
from stochad_jax._expectation.windows.every_site import from_every_site
from stochad_jax._expectation.windows.replays import Payoff
from stochad_jax._expectation.windows.sampled import finest_interval, noise_left, sample_steps
from stochad_jax._expectation.windows.shifts import Rulers, Shift
from stochad_jax._expectation.windows.sites import ShiftedSite, has_few_sites, sites_of
from stochad_jax._lean import one_copy
from stochad_jax._operators.rule import Rule

# A replay with nothing flipped may miss the recorded payoffs by this share of their scatter, as
# rounding tips a few comparisons, plus this many units in the last place.
REPLAY_SHARE, REPLAY_ULPS = 0.1, 1000

# The parts into which a walk may cut a notch. The first number allows short integers, and serves up
# to this many sites at the usual number of paths.
FEW_PARTS, MANY_PARTS, SITES_FOR_FEW_PARTS = 32, 1024, 2**13

# From the rulers and a shift for each path to the triggers under that shift, by (site, path).
Record = Callable[[Rulers, Shift], Array]


def weighted_triggers(
    rule: Rule,
    factor: Array,
    payoff: Payoff,
    triggers: Array,
    worths: Array,
    record: Record | None,
    is_wanted: Any,
) -> tuple[Array, Any]:
    """Σ jump × W(X) × X, and whether the paths show that this misses something.

    Only the last factor of the sum has a derivative, and its value means nothing.
    The real `triggers` are by (site, path). `record` is None if no outcome can change them.
    """
    fixed, sites = one_copy(lax.stop_gradient(triggers)), sites_of(payoff.decisions)
    is_sampled = not has_few_sites(payoff.decisions)
    census = take_census(fixed, sites, is_sampled, is_wanted)
    is_wrong = _has_unknown_jump(sites, census)
    if not any(site.moves for site in sites):
        return jnp.zeros((), triggers.dtype), is_wrong
    is_wrong |= _is_astray(payoff, lax.stop_gradient(worths))
    if not is_sampled:
        return weighted(from_every_site(rule, factor, payoff, fixed, census), triggers), is_wrong

    signs, has_pins = chance.signs(fixed[0]), any(site.pinned for site in sites)
    noise = noise_left(rule, len(signs))
    parts = FEW_PARTS if len(sites) <= SITES_FOR_FEW_PARTS * noise else MANY_PARTS
    finest = finest_interval(census.crowding, noise, parts)
    if record is not None:
        replay = replays.with_feedback(payoff, census.rulers, signs)
        sampled = sample_steps(rule, factor, replay, finest, signs, True, has_pins)
        shifted = functools.partial(record, census.rulers)
        return owners.at_the_steps(shifted, sampled, census, signs), is_wrong
    flips = replays.flips_of(fixed, census, signs, parts)
    by_parts = replays.without_feedback(payoff, flips)

    def at_notches(*notches: Array) -> Sequence[Array]:
        return by_parts(*(replays.in_parts(notch, parts) for notch in notches))

    sampled = sample_steps(rule, factor, at_notches, finest, signs, False, has_pins)
    return weighted(owners.from_flips(flips, parts, sampled, census, signs), triggers), is_wrong


def _has_unknown_jump(sites: Sequence[ShiftedSite], census: Census) -> Any:
    """Whether paths lie on both sides of a jump that cannot be measured."""
    tests, poles = np.array([(site.is_nan_test, site.is_unbounded) for site in sites]).T
    if not (tests.any() or poles.any()):
        return False
    return jnp.any(tests & census.is_split | poles & census.is_crossed)


def _is_astray(payoff: Payoff, recorded: Array) -> Any:
    """Whether code that cannot be read gives other results when it is run again."""
    unread = [node for node in payoff.decisions.everything() if node.name in verdicts.OPAQUE]
    if not unread:
        return False
    replayed = payoff.replayer(lambda _: Run("replay"), [], [recorded])(recorded)[0]
    rounding = REPLAY_ULPS * jnp.finfo(recorded.dtype).eps * jnp.mean(jnp.abs(recorded))
    scatter, gaps = jnp.mean(jnp.abs(recorded - recorded.mean())), jnp.abs(replayed - recorded)
    is_astray = jnp.mean(jnp.where(jnp.isnan(gaps), 0, gaps)) > REPLAY_SHARE * scatter + rounding
    # The warning needs a call back into Python, which only these payoffs have anyway.
    lines = [node.origin.line for node in unread if node.name in verdicts.CALLBACKS]
    warn_when_run(doubts.NOT_REPRODUCED, lines, is_astray)
    return is_astray
