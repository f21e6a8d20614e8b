"""Forecast: simulating each path once, with a tangent along its line, and going straight on.

Every site then has a root in closed form. For a flat payoff that is exact. For a curved one, a
second simulation at each path's own place shows how far the forecast can be trusted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.aim import may_share
from stochad_jax._expectation.line.linearising import Ends, Linearised, Roots, ends_of
from stochad_jax._expectation.line.sample import LineSample

# A margin has a *plateau* at its level, as behind a cap, if it stands still within the first share
# of its usual size on more paths than the second number.
PLATEAU_SHARE, PLATEAU_PATHS = 1e-5, 2


class Forecast(NamedTuple):
    linearised: Linearised  # From the start of each line.
    ends: Ends | None  # Only if the linearisations are exact.
    roots: Roots  # By (site, path), or with one row if all lines are own ones.
    # These two are from the paths' own places, unless the forecast needs no test.
    is_positive: Array | None = None  # The side of each site, or of the own member.
    plateaus: Array | None = None  # By member, the sign of its margin on any plateau, or else 0.


def forecast(sample: LineSample) -> Forecast:
    payoff = sample.payoff

    def look(place: Array) -> tuple[Forecast, Any]:
        linearised = sample.linearised(place)
        ends = ends_of(payoff, sample.shared, linearised) if payoff.is_flat else None
        if may_share(payoff):
            roots = sample.roots(linearised, ends)
            is_positive = (roots.place < place[None]) == (sample.senses > 0)[payoff.site_groups]
        else:
            member = sample.lines.member[None]
            member = jnp.where(sample.allows(member), member, -1)
            roots, is_positive = root_of(linearised, member, 1), linearised.of_member(member)[0] > 0
            roots = roots if payoff.is_flat else roots._replace(member=member)
        return Forecast(linearised, ends, roots), (is_positive, _plateaus(linearised))

    if payoff.is_flat or (payoff.members.has_one_root.all() and not may_share(payoff)):
        return look(sample.lines.start)[0]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, sample.lines.start)[0])
    places = jnp.stack([sample.paths.own_places, sample.lines.start])
    found, seen = lax.scan(lambda _, place: look(place), nothing, places)
    return found._replace(is_positive=seen[0][0], plateaus=seen[1][0])


def root_of(linearised: Linearised, member: Array, sense: Any) -> Roots:
    """The roots of some members, by (row, path). A root counts if its margin has this sense."""
    margin, slope = linearised.of_member(member)
    return Roots(
        linearised.place[None] - margin / slope, jnp.where(sense * slope > 0, member, -1), slope
    )


def _plateaus(linearised: Linearised) -> Array:
    margins, slopes = linearised.state[-1], linearised.slopes[-1]
    sizes = jnp.abs(margins)
    usual = jnp.mean(jnp.where(jnp.isfinite(sizes), sizes, 0), axis=1, keepdims=True)
    is_on = (slopes == 0) & (sizes <= PLATEAU_SHARE * usual)
    balance = jnp.sum(
        jnp.where(is_on, jnp.where(margins > 0, 1, -1), 0).astype(sizes.dtype), axis=1
    )
    return jnp.where(jnp.abs(balance) > PLATEAU_PATHS, jnp.sign(balance), 0).astype(
        linearised.place.dtype
    )
