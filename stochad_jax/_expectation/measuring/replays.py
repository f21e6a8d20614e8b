"""Measuring each site's jump, by replaying every path before and after its flip."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.measuring import flips
from stochad_jax._expectation.measuring.census import Census
from stochad_jax._expectation.measuring.flips import AFTER, BEFORE, EXACTLY, SLIGHTLY, Flips
from stochad_jax._expectation.measuring.payoff import Chunk, Payoff

# Replays run on chunks of paths, each with at most this many paths, and about this many triggers.
CHUNK_PATHS, CHUNK_VALUES = 8192, 2**17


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
        # A NaN trigger is either in an untaken branch, or makes the mean NaN anyway.
        x = jnp.where(jnp.isnan(x), -jnp.inf, x)
        found = _measure_chunk(Chunk(payoff, first, x), census, probes=k == 0)
        return Jumps(
            lax.dynamic_update_slice_in_dim(whole.sizes, found.sizes, first, axis=1),
            lax.dynamic_update_slice_in_dim(whole.unflipped, found.unflipped, first, axis=0),
            whole.unbounded | found.unbounded,
            whole.partly_tied + found.partly_tied / chunks,
            whole.overlooked + found.overlooked / chunks,
        )

    moving = sum(site.moves for site in sites)
    # Its values are overwritten. Unlike a new array of zeros, it is sharded as the paths are.
    table = triggers[:moving]
    nothing = jnp.zeros(moving, table.dtype)
    start = Jumps(table, table[0], nothing > 0, nothing, nothing)
    return lax.fori_loop(0, chunks, one_chunk, start)


def _measure_chunk(chunk: Chunk, census: Census, probes: Array) -> Jumps:
    sites, triggers, ready = chunk.payoff.graph.sites, chunk.triggers, Flips(chunk, census)
    moving, order = np.flatnonzero([site.moves for site in sites]), ready.ties.order
    pinned = np.array([site.pinned for site in sites])
    probed = np.array([site.may_be_unbounded for site in sites])
    # The replay before a flip is the path itself, unless something is pinned or flipped first.
    has_before = pinned | order.follows
    by_kind = [census.crossed, has_before, has_before & ready.can_absorb, probed & probes]
    wanted = (jnp.stack(by_kind, axis=1) & census.crossed[:, None])[moving]
    # The first replay flips nothing. All replays run the same compiled code, so rounding cancels in
    # their differences.
    wanted = jnp.concatenate([np.array([flips.KINDS]) == AFTER, wanted])
    worths, notes = _run_replays(ready, jnp.append(-1, moving), wanted)

    unflipped = worths[AFTER, 0]
    after, before, exactly = (
        jnp.where(wanted[1:, kind, None], worths[kind, 1:], unflipped[None])
        for kind in (AFTER, BEFORE, EXACTLY)
    )
    unbounded = jnp.any(jnp.isinf(exactly) & jnp.isfinite(after), axis=1)
    has_none = order.is_repeat | jnp.isinf(triggers) | (notes & flips.ABSORBED > 0)
    sizes = jnp.where(triggers[moving] > 0, before - after, after - before)
    sizes = jnp.where(has_none[moving], jnp.inf, jnp.where(jnp.isfinite(sizes), sizes, jnp.nan))
    overlooked = jnp.mean(notes & flips.OVERLOOKED > 0, axis=1, dtype=sizes.dtype) * census.crossed
    return Jumps(
        sizes,
        unflipped,
        unbounded if probed.any() else jnp.zeros_like(unbounded),
        order.partly_tied[moving],
        overlooked[moving],
    )


def _run_replays(ready: Flips, owners: Array, wanted: Array) -> tuple[Array, Array]:
    """The worths by (kind, owner, path) of the replays `wanted` by (owner, kind), and the notes."""
    rows, kinds = jnp.nonzero(wanted, size=wanted.size)

    def stored(worths: Array, worth: Array, k: Array) -> Array:
        return lax.dynamic_update_slice(worths, worth[None, None], (kinds[k], rows[k], 0))

    # Each result is stored in the next turn of the loop. XLA does not vectorise a replay that is
    # compiled together with the storing of its result.
    def one_replay(state: tuple) -> tuple:
        k, worths, last, notes = state
        worth, now, command = ready.run(owners[rows[k]], kinds[k])
        step = jnp.ones_like(k)
        if notes is not None:
            notes = ready.noted(notes, owners[rows[k]], kinds[k], now, command)
            is_needless = (kinds[k + 1] == SLIGHTLY) & ~jnp.any(notes & flips.LANDED)
            step += is_needless
        return k + step, stored(worths, *last), (worth, k), notes

    triggers, first = ready.triggers, jnp.zeros((), rows.dtype)
    table = jnp.broadcast_to(triggers[0], (len(flips.KINDS), len(owners), triggers.shape[1]))
    nothing = jnp.zeros_like(triggers, jnp.int8)
    start = (first, table, (triggers[0], first), nothing if ready.can_absorb else None)
    _, worths, last, notes = lax.while_loop(
        lambda state: state[0] < wanted.sum(), one_replay, start
    )
    return stored(worths, *last), nothing if notes is None else notes
