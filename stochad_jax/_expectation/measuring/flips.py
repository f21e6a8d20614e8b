"""The replays of one chunk of paths, which lie along the last axis of each array."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.graph import sites as commands
from stochad_jax._expectation.graph.sites import FREE, SLIGHT_SHARE, recorded_comparisons
from stochad_jax._expectation.measuring import ties
from stochad_jax._expectation.measuring.census import ON_BOUNDARY, Census
from stochad_jax._expectation.measuring.payoff import Chunk

# The four kinds of replay of one site: after its flip; before its flip; before it, with its pinned
# value moved only a little of the way to the boundary; and after it, with that value exactly on the
# boundary.
AFTER, BEFORE, SLIGHTLY, EXACTLY = KINDS = range(4)
_STRENGTHS = np.array([1, 1, commands.SLIGHT, commands.EXACT])

# The replays of other sites leave these notes on a site, as bits for each path. It has *landed* if
# another site's pin has taken it to its boundary. It is *absorbed* if the jump of that other site
# already includes its own. It is *overlooked* if it is absorbed, and yet has a second boundary,
# whose jump is then lost.
LANDED, ABSORBED, OVERLOOKED = 1, 2, 4
# A site has landed if the pin leaves less than this share of its trigger.
LANDING_SHARE = 1e-3
# The pinned value *drives* that trigger if both shrink by the same share, to within this factor.
DRIVEN_WITHIN = 4.0
# A site has a second boundary if its trigger is within NEAR times its scale of 0 on a path where
# the pinned trigger is more than FAR times its own scale away.
NEAR, FAR = 0.01, 0.5
# A merged site no longer sees the values that were compared. Its rounding is taken to be this many
# units in the last place of its scale.
MERGED_ULPS = 8


class Flips:
    """A chunk that is ready to be replayed."""

    def __init__(self, chunk: Chunk, census: Census) -> None:
        self.triggers, nodes = chunk.triggers, recorded_comparisons(chunk.payoff.graph)
        self.ties, self._at_source = _find_ties(chunk, census)
        self.can_absorb = len(nodes) > 1 and not all(node.is_fixed for node in nodes)
        self._replay = chunk.replayer(self.ties.recorded, census.never_nan)
        self._census = census

    def run(self, site: Array, kind: Array) -> tuple[Array, Array, Array]:
        """One replay of a site: the worths, and by (site, path) the triggers and commands."""
        after, strength = (kind == AFTER) | (kind == EXACTLY), jnp.asarray(_STRENGTHS)[kind]
        command = ties.commands(self.ties, site, after, strength).astype(self.triggers.dtype)
        size = jnp.where((site >= 0) & after, self._at_source[site], jnp.nan)
        worth, now = self._replay(command, jnp.broadcast_to(size, self.triggers.shape))
        return worth, now, command

    def noted(self, notes: Array, site: Array, kind: Array, now: Array, command: Array) -> Array:
        """The notes on each (site, path), after a replay that gave these triggers.

        A site that a pin drives to its boundary crosses with it, and one that an earlier flip takes
        away does not cross at all. Both are absorbed. A maximum may land without being driven.
        """
        size, scale = jnp.abs(self.triggers), self._census.scale[:, None]
        leaving = LANDING_SHARE * size + ON_BOUNDARY * scale
        has_no_mass = self._census.mass[:, None] == 0
        lands = (jnp.abs(now) < jnp.minimum(leaving, size / 2)) & has_no_mass & (command == FREE)
        is_away = jnp.minimum(jnp.abs(now), jnp.abs(now - self.triggers)) > leaving
        leaves = is_away & (jnp.arange(len(size)) == site)[:, None]
        before = LANDED * (lands & jnp.isfinite(size)) + ABSORBED * leaves

        shrunk = (1 - now / self.triggers) / SLIGHT_SHARE
        is_driven = lands | ~((shrunk < 1 / DRIVEN_WITHIN) | (shrunk > DRIVEN_WITHIN))
        is_lost = (size < NEAR * scale) & (size[site] > FAR * scale[site])[None]
        slightly = ((notes & LANDED > 0) & is_driven) * (ABSORBED + OVERLOOKED * is_lost)
        found = jnp.where(kind == BEFORE, before, jnp.where(kind == SLIGHTLY, slightly, 0))
        return notes & ~LANDED | found.astype(notes.dtype)


def _find_ties(chunk: Chunk, census: Census) -> tuple[ties.Ties, Array]:
    """The ties, and by (site, path) the distance of each site's source from its boundary."""
    sites, nodes = chunk.payoff.graph.sites, recorded_comparisons(chunk.payoff.graph)
    needs_sources = len(nodes) > 1 or (len(sites) > 1 and nodes[0].links)
    at_rest = chunk.at_rest() if needs_sources else None
    if at_rest is not None and any(site.merges for site in sites):
        is_merged = np.array([site.merges > 0 for site in sites])
        rounding = is_merged * census.scale * (MERGED_ULPS * jnp.finfo(at_rest.dtype).eps)
        at_rest = at_rest.at[:, 1::2].add(rounding[:, None, None])
    moves = jnp.array([site.moves for site in sites])
    found = ties.find_ties(
        chunk.triggers, census, moves, chunk.drifted, at_rest if len(nodes) > 1 else None
    )
    at_source = jnp.abs(chunk.triggers if at_rest is None else at_rest[:, 2])
    return found, jnp.where(jnp.isnan(found.order.key), jnp.nan, at_source)
