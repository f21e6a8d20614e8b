"""Measuring each site's jump, by replaying every path before and after its flip."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.sites import FREE, recorded_comparisons
from stochad_jax._expectation.measuring import ties
from stochad_jax._expectation.measuring.census import ON_BOUNDARY, Census
from stochad_jax._expectation.measuring.payoff import Chunk, Payoff

# Replays run on chunks of paths, each with at most this many paths, and about this many triggers.
CHUNK_PATHS, CHUNK_VALUES = 8192, 2**17
# The replays of one site: after its flip, before it, and after it exactly on the boundary.
AFTER, BEFORE, EXACTLY = range(3)
ABSORBED, OVERLOOKED = 1, 3  # The second includes the first.
# A pin has taken another site to its boundary too, if it leaves this share of its trigger.
LANDED = 1e-3
# That site has a further boundary, if it is within the first share of its scale from crossing while
# the pinned one is beyond the second.
NEAR, FAR = 0.01, 0.5
# A merged site no longer sees the values that were compared. Its rounding is taken to be this many
# units in the last place of its scale.
MERGED_ULPS = 8


class Jumps(NamedTuple):
    """What the replays found, for the sites that move."""

    # By (site, path): the payoff where the trigger is positive less the payoff where it is not.
    # NaN if a replay left a function's domain, and infinite if another site stands for this one.
    sizes: Array
    unflipped: Array  # By path, the worth in a replay with nothing flipped.
    unbounded: Array  # By site, whether the payoff is infinite on its boundary.
    partly_tied: Array  # By site, as in `ties.Order`.
    overlooked: Array  # By site, the share of paths near a boundary that no replay measures.


def measure_jumps(payoff: Payoff, triggers: Array, census: Census) -> Jumps:
    """Replay all paths, whose triggers were recorded by (site, path)."""
    sites, paths = payoff.graph.sites, triggers.shape[1]
    chunks = -(-paths // min(CHUNK_PATHS, max(CHUNK_VALUES // len(sites), 32)))
    # An odd multiple of 16. Rows that lie a power of 2 apart compete for the same cache lines.
    length = min(paths, (-(-paths // chunks) + 15) // 16 * 16 | 16)

    def one_chunk(k: Array, whole: Jumps) -> Jumps:
        first = jnp.minimum(k * length, paths - length)
        x = lax.dynamic_slice_in_dim(triggers, first, length, axis=1)
        x = jnp.where(jnp.isnan(x), -jnp.inf, x)  # It is in an untaken branch, or spoils the mean.
        found = _measure_chunk(Chunk(payoff, first, x), census, probes=k == 0)
        return Jumps(
            lax.dynamic_update_slice_in_dim(whole.sizes, found.sizes, first, axis=1),
            lax.dynamic_update_slice_in_dim(whole.unflipped, found.unflipped, first, axis=0),
            whole.unbounded | found.unbounded,
            whole.partly_tied + found.partly_tied / chunks,
            whole.overlooked + found.overlooked / chunks,
        )

    moving = sum(site.moves for site in sites)
    table = triggers[:moving]  # It is overwritten, and unlike new zeros it keeps the paths' mesh.
    nothing = jnp.zeros(moving, table.dtype)
    start = Jumps(table, table[0], nothing > 0, nothing, nothing)
    return lax.fori_loop(0, chunks, one_chunk, start)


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


class _Flips:
    """The replays of one chunk, whose paths lie along the last axis of each array."""

    def __init__(self, chunk: Chunk, census: Census) -> None:
        self.triggers, nodes = chunk.triggers, recorded_comparisons(chunk.payoff.graph)
        self.ties, self._at_source = _find_ties(chunk, census)
        self._replay = chunk.replayer(self.ties.recorded, census.never_nan)
        size = jnp.abs(self.triggers)
        self._leaving = LANDED * size + ON_BOUNDARY * census.scale[:, None]
        self._landing = jnp.minimum(self._leaving, size / 2) * (census.mass == 0)[:, None]
        self._near, self._not_far = (size < share * census.scale[:, None] for share in (NEAR, FAR))
        self.can_absorb = len(nodes) > 1 and not all(node.is_fixed for node in nodes)

    def run(self, site: Array, kind: Array) -> tuple[Array, Array]:
        """Each path's worth in one replay of a site, and the sites whose jumps that absorbs.

        The second holds `ABSORBED` by (site, path), or `OVERLOOKED` if a jump is lost that way.
        """
        triggers, after, strength = self.triggers, kind != BEFORE, jnp.where(kind == EXACTLY, 2, 1)
        command = ties.commands(self.ties, site, after, strength).astype(triggers.dtype)
        size = jnp.where((site >= 0) & after, self._at_source[site], jnp.nan)
        worth, now = self._replay(command, jnp.broadcast_to(size, triggers.shape))
        # A site that a pin takes to its boundary crosses with it, and one that an earlier flip
        # takes away does not cross at all. That other jump already holds its own.
        lands = (jnp.abs(now) < self._landing) & (command == FREE)
        is_away = jnp.minimum(jnp.abs(now), jnp.abs(now - triggers)) > self._leaving
        leaves = is_away & (jnp.arange(len(triggers)) == site)[:, None]
        is_lost = lands & self._near & ~self._not_far[site][None]
        found = jnp.where(is_lost, OVERLOOKED, jnp.where(lands | leaves, ABSORBED, 0))
        return worth, jnp.where(after, 0, found).astype(jnp.int8)


def _measure_chunk(chunk: Chunk, census: Census, probes: Array) -> Jumps:
    sites, triggers, flips = chunk.payoff.graph.sites, chunk.triggers, _Flips(chunk, census)
    moving = np.flatnonzero([site.moves for site in sites])
    pinned = np.array([site.pinned for site in sites])
    probed = np.array([site.may_be_unbounded for site in sites])
    # The replay before a flip is the path itself, unless something is pinned or flipped first.
    counts = jnp.where(pinned | flips.ties.order.follows, 2, 1)
    counts = jnp.where(probed & probes, 3, counts) * census.crossed
    # The first replay flips nothing. All share one compiled body, and so its rounding.
    owners, counts = jnp.append(-1, moving), jnp.append(1, counts[moving])
    is_run = jnp.arange(3)[None] < counts[:, None]
    rows, kinds = jnp.nonzero(is_run, size=is_run.size)

    def stored(worths: Array, worth: Array, k: Array) -> Array:
        return lax.dynamic_update_slice(worths, worth[None, None], (kinds[k], rows[k], 0))

    # Each result is stored a turn late. In one kernel with its store, a replay is not vectorised.
    def one_replay(k: Array, state: tuple) -> tuple[Array, Array, Array | None]:
        worths, last, absorbed = state
        worth, absorbs = flips.run(owners[rows[k]], kinds[k])
        absorbed = None if absorbed is None else absorbed | absorbs
        return stored(worths, last, jnp.maximum(k - 1, 0)), worth, absorbed

    table = jnp.broadcast_to(triggers[0], (2 + probed.any(), len(owners), triggers.shape[1]))
    start = (table, triggers[0], jnp.zeros_like(triggers, jnp.int8) if flips.can_absorb else None)
    worths, last, absorbed = lax.fori_loop(0, counts.sum(), one_replay, start)
    worths = stored(worths, last, counts.sum() - 1)
    unflipped = worths[AFTER, 0]
    after, before, *exactly = (
        jnp.where(is_run[1:, kind, None], worths[kind, 1:], unflipped[None])
        for kind in range(len(worths))
    )
    is_infinite = jnp.isinf(exactly[0]) & jnp.isfinite(after) if exactly else after[:, :0] > 0
    absorbed = jnp.zeros_like(triggers, jnp.int8) if absorbed is None else absorbed
    has_none = flips.ties.order.is_repeat | jnp.isinf(triggers) | (absorbed > 0)
    sizes = jnp.where(triggers[moving] > 0, before - after, after - before)
    sizes = jnp.where(has_none[moving], jnp.inf, jnp.where(jnp.isfinite(sizes), sizes, jnp.nan))
    overlooked = jnp.mean(absorbed == OVERLOOKED, axis=1, dtype=sizes.dtype) * census.crossed
    partly_tied = flips.ties.order.partly_tied
    return Jumps(sizes, unflipped, is_infinite.any(axis=1), partly_tied[moving], overlooked[moving])
