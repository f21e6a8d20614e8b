"""Turning measured jumps into cotangents of the triggers, with the estimator's weights."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._estimators.adaptive.estimator import SMALLEST_SAMPLE, Adaptive
from stochad_jax._expectation.graph.nodes import Site
from stochad_jax._expectation.measuring.census import ON_BOUNDARY, Census
from stochad_jax._expectation.measuring.replays import Jumps
from stochad_jax._operators.delta import delta
from stochad_jax._operators.rule import Rule
from stochad_jax._sample.sample import Sample

# Paths whose replay gives NaN are left out, and the weights of the others are scaled up to make up
# for them. If they hold more than this share of the weight, too little is known, and the gradient
# is NaN.
MOST_MISSING = 0.75
# Three kinds of site cause a bias that is too slight for the estimator to detect. They get the
# windows for this many batches, which are 0.4 times as wide.
ROUGH_BATCHES = 8
# The first kind is tied with other sites on more than this share of the paths, but not on all, as
# in a running maximum. Its jump has a kink at 0. The second is the extreme of fewer than this many
# dates, which looks lognormal to the estimator and is not quite so. The third has a trigger that
# jumps with the outcome of an earlier site, so that its distribution is a mixture.
TIED_SHARE, FEW_MERGED = 0.01, 10


def weighted_jumps(
    rule: Rule, batches: Array, sites: Sequence[Site], triggers: Array, found: Jumps, census: Census
) -> Array:
    """Jump × W(X), by (site, path), for the sites that move."""
    is_mixed = np.array([site.is_mixed for site in sites]) & (census.crossed.sum() > 1)
    has_few_dates = np.array([0 < site.merges < FEW_MERGED for site in sites])
    is_rough = is_mixed | has_few_dates | (found.partly_tied > TIED_SHARE)
    by_site = batches * jnp.where(is_rough, ROUGH_BATCHES, 1)

    def one_site(site: Array, table: Array) -> Array:
        jump = table[site]
        # Every NaN trigger has an infinite jump.
        x = jnp.where(jnp.isinf(jump), jnp.inf, triggers[site])
        known = jnp.where(jnp.isfinite(jump), jump, 0)
        matters = jnp.any((known != 0) | jnp.isnan(jump))
        own = jax.tree.map(lambda facts: facts[site], census)
        weigh = functools.partial(_weights, rule, x, known, by_site[site], own)
        weight = lax.cond(matters, weigh, lambda: 0 * known)
        missing = jnp.where(jnp.isnan(jump), weight, 0)
        whole, lost = jnp.sum(weight), jnp.sum(missing)
        most = 1 / (1 - MOST_MISSING)
        boost = jnp.where(lost == 0, 1, jnp.clip(whole / (whole - lost), 1 / most, most))
        is_unknown = jnp.sum(jnp.abs(missing)) > MOST_MISSING * jnp.sum(jnp.abs(weight))
        return table.at[site].set(known * weight * jnp.where(is_unknown, jnp.nan, boost))

    return lax.fori_loop(0, len(found.sizes), one_site, found.sizes)


def _weights(rule: Rule, x: Array, jump: Array, batches: Any, census: Census) -> Array:
    estimator = rule.settings.estimator
    if type(estimator) is not Adaptive or x.size < SMALLEST_SAMPLE:
        # Only `Adaptive` knows of point masses. Any other estimator is shown the side that crosses,
        # with every other path mirrored, which halves the density.
        crosses = ((x > 0) != (census.mass > 0)) & (jnp.abs(x) > ON_BOUNDARY * census.scale)
        mirrored = jnp.where(crosses, jnp.where(jnp.arange(x.size) % 2 == 0, x, -x), jnp.inf)
        has_mass = census.mass != 0
        plain = dataclasses.replace(rule, settings=rule.settings.without_ladder())
        return delta(plain, jnp.where(has_mass, mirrored, x), jump) * jnp.where(has_mass, 2, 1)
    # `Adaptive` accepts a traced number of batches, so all widths share one compiled program.
    return estimator.weight(Sample(x, None, batches.astype(x.dtype)), jump)
