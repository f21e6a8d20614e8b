"""Choose: which sites each path on the shared line measures.

The forecast only sets the chances, and leaves one to every site. Its errors add noise, and no bias.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.cells import SAFE_DISTANCE, Choice, Outlook, at_steps, by_walks
from stochad_jax._expectation.line.forecast import Forecast
from stochad_jax._expectation.line.linearising import resolution
from stochad_jax._expectation.line.payoff.stages import LinePayoff
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.program.staging import reduced, repeatedly
from stochad_jax._lean import once

# Forecasting the jump of every site takes a time that grows with the square of their number. From
# about this many on, walks give the same precision in less.
MOST_FORECAST = 40
# Each path is moved to this many boundaries if that needs simulations, and otherwise to this many.
CROSSINGS, FLAT_CROSSINGS = 2, 4
# This share of the choices ignores the forecast jumps.
SAFETY = 0.05
# The forecast misses by far if a path lies this far on the wrong side of its root. A site's
# importance is raised by the second number times the share of such paths.
FAR_MISS, MISS_WEIGHT = 0.3, 5.0
# A site's slope is judged on this many paths, and changes its importance by this factor at most.
JUDGED_PATHS, MOST_SLOWNESS = 256, 30.0


def is_exhaustive(payoff: LinePayoff) -> bool:
    """Whether every site is measured on every path."""
    return payoff.sites <= (MOST_FORECAST if payoff.is_flat else CROSSINGS)


def choose(sample: LineSample, forecast: Forecast, uniform: Array, seed: Array) -> Choice:
    """`uniform` holds two even numbers between 0 and 1 for each path."""
    payoff, (roots, member, slopes) = sample.payoff, forecast.roots
    roots = jnp.where(member >= 0, jnp.clip(roots, -SAFE_DISTANCE, SAFE_DISTANCE), roots)
    factors, missed = (member >= 0) * _slowness(payoff, slopes)[:, None], _missed(sample, forecast)
    importance = factors * (jnp.exp(-(roots**2) / 2) + missed)
    linearised = forecast.linearised.without_margins()
    outlook = Outlook(linearised, sample.senses, once(roots), once(importance))
    if payoff.sites > MOST_FORECAST:
        return by_walks(
            sample, outlook, FLAT_CROSSINGS if payoff.is_flat else CROSSINGS, uniform, seed
        )
    terms, safe = _jumps(sample, outlook) * importance, jnp.sqrt(importance)
    sizes = jnp.nan_to_num(terms / terms.sum()) + SAFETY * safe / safe.sum()
    return _in_proportion(sizes + factors * missed / importance.sum(), uniform[0])


def _slowness(payoff: LinePayoff, slopes: Array) -> Array:
    """By site, its group's usual slope over its own. A slow margin's root moves far."""
    slopes = jnp.abs(slopes[:, :: max(slopes.shape[1] // JUDGED_PATHS, 1)])
    slopes = jnp.nan_to_num(jnp.mean(slopes, axis=1, where=slopes > 0), nan=1, posinf=1)
    usual = jnp.stack([slopes[one.sites].mean() for one in payoff.served])[payoff.site_groups]
    return jnp.clip(usual / slopes, 1 / MOST_SLOWNESS, MOST_SLOWNESS)


def _missed(sample: LineSample, forecast: Forecast) -> Any:
    """By site, about the importance of roots that the forecast misses by far, as behind a cap."""
    if forecast.is_positive is None:
        return 0
    senses, roots = sample.senses[sample.payoff.site_groups], forecast.roots
    beyond = (sample.paths.own_places[None] - roots.place) * senses
    is_missed = (jnp.where(forecast.is_positive, -beyond, beyond) > FAR_MISS) & (roots.member >= 0)
    return MISS_WEIGHT * jnp.mean(is_missed, axis=1, dtype=beyond.dtype, keepdims=True)


def _jumps(sample: LineSample, outlook: Outlook) -> Array:
    """The forecast sizes of the jumps, by (site, path).

    Sites that share a root share their jump.
    """
    numbers, step = np.arange(sample.payoff.sites, dtype=np.int32), resolution(outlook.roots)

    def of_site(site: Array) -> Array:
        def payment(own: tuple[Outlook, Array], offset: Array) -> Array:
            outcomes = own[0].outcomes_at(sample.payoff, own[1] + offset)
            return sample.payment(own[0].linearised.handed_at(own[1]), outcomes, numbers == site)

        place = outlook.roots[site]
        before, after = repeatedly(payment, (outlook, place), np.array([-step, step], place.dtype))
        tied = reduced(jnp.add, outlook.roots, lambda x: 1 * (jnp.abs(x - place) < step))
        return jnp.abs(after - before) / tied.astype(place.dtype)

    return jnp.nan_to_num(lax.map(of_site, numbers), posinf=0)


def _in_proportion(sizes: Array, uniform: Array) -> Choice:
    """Rows of `sizes`, at even steps along their sum. No row is taken twice."""
    is_sure = jnp.zeros_like(sizes, bool)
    for _ in range(CROSSINGS):
        rest = jnp.where(is_sure, 0, sizes)
        crossings_left = (CROSSINGS - is_sure.sum(axis=0, keepdims=True)).astype(sizes.dtype)
        expected = jnp.where(
            rest > 0, crossings_left * rest / rest.sum(axis=0, keepdims=True), is_sure
        )
        is_sure = expected >= 1
    return at_steps(expected, uniform, CROSSINGS)
