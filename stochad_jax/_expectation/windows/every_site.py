"""Measuring every jump on every path, for a few sites whose triggers no outcome can change.

Each path is replayed just before and just after the grid point at which each site flips. The
estimator then gets each site's trigger and jump, as it would from `indicator`.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._estimators.adaptive.estimator import SMALLEST_SAMPLE, Adaptive
from stochad_jax._estimators.adaptive.narrowing import Narrowed
from stochad_jax._expectation.program.staging import reduced
from stochad_jax._expectation.staircase.chance import signs
from stochad_jax._expectation.staircase.walk import change_between
from stochad_jax._expectation.windows.replays import (
    ShiftedPayoff,
    flips_of,
    without_feedback,
)
from stochad_jax._expectation.windows.shifts import Flips
from stochad_jax._expectation.windows.site_statistics import SiteStatistics
from stochad_jax._expectation.windows.sites import ShiftedSite, sites_of
from stochad_jax._operators.delta import delta
from stochad_jax._operators.rule import Rule

# Each spacing of the grid is cut into this many subdivisions, so that two sites next to never flip
# at once by chance. The offsets then need only this share of their usual size.
SUBDIVISIONS, OFFSET_SHARE = 2048, 1 / 16
# Paths whose replay gives NaN are left out, and the weights of the others are scaled up to make up
# for them. If they hold more than this share of the weight, too little is known, and the gradient
# is NaN.
MOST_MISSING = 0.75
# The biases of several sites tend to add up faster than their noise. So the windows are multiplied
# by the number of sites to this power.
SITES_EXPONENT = -1 / 12
# If a jump differs between the two sides of a boundary, their average is wanted. So the trigger is
# mirrored on half of the paths. That leaves a kink, for which the windows get this factor. So does
# another site, if it moves away from a point mass.
KINK_FACTOR = 0.4
# At the end of a range, one in this many paths is put onto the level. The estimator then sees a
# point mass there, and fits only the side that has paths.
ONE_IN = 17


def from_every_site(
    rule: Rule, factor: Array, payoff: ShiftedPayoff, triggers: Array, statistics: SiteStatistics
) -> Array:
    """Jump × W(X) by (site, path), which is the cotangent of each trigger."""
    flips = flips_of(triggers, statistics, jnp.full_like(triggers[0], OFFSET_SHARE), SUBDIVISIONS)
    jumps = _jumps(payoff, flips, statistics, sites_of(payoff.decisions))
    # The paths on the side of a point mass cannot cross, and are all made part of it.
    mass = statistics.mass[:, None].astype(triggers.dtype)
    crosses = (flips.height < 0) == (mass < 0)
    triggers = jnp.where(
        jnp.abs(triggers) < statistics.coefficients.held[:, None], jnp.inf, triggers
    )
    jumps = jnp.where(jnp.isinf(triggers) | (mass != 0) & ~crosses, 0, jumps)
    triggers = jnp.where(mass == 0, triggers, jnp.where(crosses, jnp.abs(triggers), 0))

    is_given_up = statistics.is_at_end[:, None] & (jnp.arange(len(jumps.T)) % ONE_IN == 0)[None]
    triggers = jnp.where(is_given_up, 0, triggers)
    jumps *= jnp.where(statistics.is_at_end[:, None], ~is_given_up * (ONE_IN / (ONE_IN - 1)), 1)

    is_mirrored = statistics.changes_order & (statistics.mass == 0)
    triggers *= jnp.where(is_mirrored[:, None], signs(triggers[0])[None], 1)
    factor *= jnp.maximum(statistics.is_crossed.sum(), 1).astype(factor.dtype) ** SITES_EXPONENT
    has_mass = statistics.mass != 0
    has_kink = is_mirrored | jnp.any(has_mass & statistics.is_crossed) & ~has_mass
    factors = jnp.where(has_kink, KINK_FACTOR * factor, factor)

    def one_site(site: tuple[Array, ...]) -> Array:
        own_factor, x, jump, is_crossed, has_mass = site
        weighted = functools.partial(_weighted, rule, own_factor, x, jump, has_mass)
        return lax.cond(is_crossed & jnp.any(jump != 0), weighted, lambda: jnp.zeros_like(x))

    return lax.map(one_site, (factors, triggers, jumps, statistics.is_crossed, has_mass))


def _jumps(
    payoff: ShiftedPayoff, flips: Flips, statistics: SiteStatistics, sites: Sequence[ShiftedSite]
) -> Array:
    """By (site, path), the payment where the trigger is positive less that where it is not."""
    replay = without_feedback(payoff, flips)
    # A site with a point mass flips under shifts of both signs, and its two jumps are averaged.
    may_have_mass = len(sites) > 1 and any(site.gathers for site in sites)
    signs_tried = jnp.array([1, -1] if may_have_mass else [1], jnp.int32)

    def measured(own: Flips, sign: Array) -> Array:
        heights = own.height[None] + jnp.arange(2, dtype=own.height.dtype)[:, None]
        grid_points = heights * (own.along + sign * own.away)[None]
        jump = change_between(replay, grid_points, statistics.unit.dtype)
        # Sites that flip at once share the jump.
        crossing = reduced(jnp.add, flips, lambda site: jnp.abs(site.crossings(*grid_points)))
        return jump / jnp.maximum(crossing, 1)

    def of_site(own: Flips) -> Array:
        def with_sign(total: Array, sign: Array) -> tuple[Array, None]:
            # A site that does not move has no jump. One without a mass has its first jump again.
            is_new = (own.away[0] != 0) | (own.along[0] != 0) & (sign > 0)
            return total + lax.cond(is_new, lambda: measured(own, sign), lambda: total), None

        nothing = jnp.zeros_like(own.height, statistics.unit.dtype)
        return lax.scan(with_sign, nothing, signs_tried)[0] / len(signs_tried)

    return lax.map(of_site, flips)


def _weighted(rule: Rule, factor: Array, x: Array, jump: Array, has_mass: Array) -> Array:
    known = jnp.where(jnp.isfinite(jump), jump, 0)
    weight = _weights(rule, factor, x, known, has_mass)
    missing = jnp.where(jnp.isfinite(jump), 0, weight)
    whole, lost, most = jnp.sum(weight), jnp.sum(missing), 1 / (1 - MOST_MISSING)
    boost = jnp.where(lost == 0, 1, jnp.clip(whole / (whole - lost), 1 / most, most))
    is_unknown = jnp.sum(jnp.abs(missing)) > MOST_MISSING * jnp.sum(jnp.abs(weight))
    return known * weight * jnp.where(is_unknown, jnp.nan, boost)


def _weights(rule: Rule, factor: Array, x: Array, jump: Array, has_mass: Array) -> Array:
    estimator = rule.settings.estimator
    if type(estimator) is Adaptive and x.size >= SMALLEST_SAMPLE:
        return estimator.weight(Narrowed(x, factor=factor.astype(x.dtype)), jump)
    # Only `Adaptive` knows of point masses. Any other estimator is shown the side that crosses,
    # with every other path mirrored, which halves the density.
    mirrored = jnp.where(x > 0, jnp.where(jnp.arange(x.size) % 2 == 0, x, -x), jnp.inf)
    plain = dataclasses.replace(rule, settings=rule.settings.with_one_width())
    return delta(plain, jnp.where(has_mass, mirrored, x), jump) * jnp.where(has_mass, 2, 1)
