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
from stochad_jax._expectation.program.reading import primitives, problems
from stochad_jax._expectation.staircase import chance
from stochad_jax._expectation.windows import attribution, replays
from stochad_jax._expectation.windows.every_site import from_every_site
from stochad_jax._expectation.windows.replays import ShiftedPayoff
from stochad_jax._expectation.windows.sampled import finest_interval, noise_left, sample_steps
from stochad_jax._expectation.windows.shifts import Shift, ShiftCoefficients
from stochad_jax._expectation.windows.site_statistics import SiteStatistics, site_statistics
from stochad_jax._expectation.windows.sites import ShiftedSite, has_few_sites, sites_of
from stochad_jax._lean import one_copy
from stochad_jax._operators.rule import Rule

# A replay with nothing flipped may miss the real payments by this share of their scatter, as
# rounding tips a few comparisons, plus this many units in the last place.
REPLAY_SHARE, REPLAY_ULPS = 0.1, 1000

# The subdivisions into which a walk may cut a spacing of the grid. The first number allows short
# integers, and serves up to this many sites at the usual number of paths.
FEW_SUBDIVISIONS, MANY_SUBDIVISIONS, SITES_FOR_FEW_SUBDIVISIONS = 32, 1024, 2**13

# From the coefficients and a shift for each path to the triggers under that shift, by (site, path).
ShiftedTriggers = Callable[[ShiftCoefficients, Shift], Array]


def weighted_triggers(
    rule: Rule,
    factor: Array,
    payoff: ShiftedPayoff,
    triggers: Array,
    payments: Array,
    triggers_under: ShiftedTriggers | None,
    is_wanted: Any,
) -> tuple[Array, Any]:
    """Σ jump × W(X) × X, and whether the paths show that this misses something.

    Only the last factor of the sum has a derivative, and its value means nothing.
    The real `triggers` are by (site, path). `triggers_under` is None if no outcome can change them.
    """
    fixed, sites = one_copy(lax.stop_gradient(triggers)), sites_of(payoff.decisions)
    is_sampled = not has_few_sites(payoff.decisions)
    statistics = site_statistics(fixed, sites, is_sampled, is_wanted)
    is_wrong = _has_unknown_jump(sites, statistics)
    if not any(site.moves for site in sites):
        return jnp.zeros((), triggers.dtype), is_wrong
    is_wrong |= _is_astray(payoff, lax.stop_gradient(payments))
    if not is_sampled:
        return weighted(
            from_every_site(rule, factor, payoff, fixed, statistics), triggers
        ), is_wrong

    signs, has_pins = chance.signs(fixed[0]), any(site.pinned for site in sites)
    noise = noise_left(rule, len(signs))
    subdivisions = (
        FEW_SUBDIVISIONS if len(sites) <= SITES_FOR_FEW_SUBDIVISIONS * noise else MANY_SUBDIVISIONS
    )
    finest = finest_interval(statistics.flip_density, noise, subdivisions)
    if triggers_under is not None:
        replay = replays.with_feedback(payoff, statistics.coefficients, signs)
        sampled = sample_steps(rule, factor, replay, finest, signs, True, has_pins)
        shifted = functools.partial(triggers_under, statistics.coefficients)
        return attribution.at_the_steps(shifted, sampled, statistics, signs), is_wrong
    flips = replays.flips_of(fixed, statistics, signs, subdivisions)
    subdivided_replay = replays.without_feedback(payoff, flips)

    def at_grid_points(*grid_points: Array) -> Sequence[Array]:
        return subdivided_replay(
            *(replays.subdivided(grid_point, subdivisions) for grid_point in grid_points)
        )

    sampled = sample_steps(rule, factor, at_grid_points, finest, signs, False, has_pins)
    return weighted(
        attribution.from_flips(flips, subdivisions, sampled, statistics, signs), triggers
    ), is_wrong


def _has_unknown_jump(sites: Sequence[ShiftedSite], statistics: SiteStatistics) -> Any:
    """Whether paths lie on both sides of a jump that cannot be measured."""
    tests, poles = np.array([(site.is_nan_test, site.is_unbounded) for site in sites]).T
    if not (tests.any() or poles.any()):
        return False
    return jnp.any(tests & statistics.is_split | poles & statistics.is_crossed)


def _is_astray(payoff: ShiftedPayoff, real: Array) -> Any:
    """Whether code that cannot be read gives other results when it is run again."""
    unread = [node for node in payoff.decisions.everything() if node.name in primitives.OPAQUE]
    if not unread:
        return False
    replayed = payoff.replayer(lambda _: Run("replay"), [], [real])(real)[0]
    rounding = REPLAY_ULPS * jnp.finfo(real.dtype).eps * jnp.mean(jnp.abs(real))
    scatter, gaps = jnp.mean(jnp.abs(real - real.mean())), jnp.abs(replayed - real)
    is_astray = jnp.mean(jnp.where(jnp.isnan(gaps), 0, gaps)) > REPLAY_SHARE * scatter + rounding
    # The warning needs a call back into Python, which only these payoffs have anyway.
    source_lines = [node.origin.source_line for node in unread if node.name in primitives.CALLBACKS]
    warn_when_run(problems.NOT_REPRODUCED, source_lines, is_astray)
    return is_astray
