"""From recorded triggers to their cotangents, with the checks that only the numbers allow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.events.messages import warn_when_run
from stochad_jax._expectation.graph.sites import recorded_comparisons
from stochad_jax._expectation.measuring.census import take_census
from stochad_jax._expectation.measuring.payoff import Payoff
from stochad_jax._expectation.measuring.replays import measure_jumps
from stochad_jax._expectation.measuring.weights import weighted_jumps
from stochad_jax._expectation.reading import doubts, verdicts
from stochad_jax._operators.rule import Rule

# A replay with nothing flipped may miss the recorded payoffs by this share of their scatter, as
# rounding tips a few comparisons, plus this many units in the last place.
REPLAY_SHARE, REPLAY_ULPS = 0.1, 1000
# A boundary that goes unmeasured earns a warning if this share of the paths is near it.
MOST_OVERLOOKED = 5e-4


def trigger_cotangents(
    rule: Rule, batches: Array, payoff: Payoff, recorded: Array, worths: Array
) -> Array:
    """Jump × W(X) by (site, path), which is the cotangent of each trigger. NaN if it is unknown."""
    sites = payoff.graph.sites
    census = take_census(recorded, sites, len(recorded_comparisons(payoff.graph)))
    tests = np.flatnonzero([site.is_nan_test for site in sites])
    warn_when_run(doubts.NAN_REPLACED, [sites[k].line for k in tests], ~census.never_nan[tests])
    moving = np.flatnonzero([site.moves for site in sites])
    if not moving.size:
        return jnp.zeros_like(recorded)

    jumps = measure_jumps(payoff, recorded, census)
    probed = np.flatnonzero([sites[k].may_be_unbounded for k in moving])
    lines = [sites[k].line for k in moving[probed]]
    warn_when_run(doubts.UNBOUNDED, lines, jumps.unbounded[probed])
    if any(site.pinned for site in sites) and len(recorded_comparisons(payoff.graph)) > 1:
        lines = [sites[k].line for k in moving]
        warn_when_run(doubts.HIDDEN_PRODUCT, lines, jumps.overlooked > MOST_OVERLOOKED)

    astray = _went_astray(jumps.unflipped, worths)
    lines = [node.origin.line for node in payoff.graph.everything() if node.name in verdicts.OPAQUE]
    warn_when_run(doubts.NOT_REPRODUCED, lines, jnp.full(len(lines), astray))

    all_move = len(moving) == len(sites)
    triggers = recorded
    if not all_move:
        triggers, census = jax.tree.map(lambda by_site: by_site[moving], (triggers, census))
    found = weighted_jumps(rule, batches, [sites[k] for k in moving], triggers, jumps, census)
    found = jnp.where(astray, jnp.nan, found)
    return found if all_move else jnp.zeros_like(recorded).at[moving].set(found)


def _went_astray(replayed: Array, recorded: Array) -> Array:
    """Whether the replays ran other paths than the recorded ones."""
    rounding = REPLAY_ULPS * jnp.finfo(recorded.dtype).eps * jnp.mean(jnp.abs(recorded))
    scatter = jnp.mean(jnp.abs(recorded - recorded.mean()))
    gaps = jnp.abs(replayed - recorded)
    return jnp.mean(jnp.where(jnp.isnan(gaps), 0, gaps)) > REPLAY_SHARE * scatter + rounding
