"""Measuring each site's jump, by replaying every path before and after its flip."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.nodes import Graph, Run
from stochad_jax._expectation.graph.sites import FREE, Comparison
from stochad_jax._expectation.measuring import ties
from stochad_jax._expectation.measuring.census import ON_BOUNDARY, Census
from stochad_jax._expectation.measuring.staging import staged

# Replays run on chunks of paths, each with at most this many paths, and about this many triggers.
CHUNK_PATHS, CHUNK_VALUES = 8192, 2**17
# The replays of one site: after its flip, before it, and after it exactly on the boundary.
AFTER, BEFORE, EXACTLY = range(3)
# A pin has taken another site to its boundary too, if it leaves this share of its trigger.
LANDED = 1e-3


class Payoff(NamedTuple):
    """A graph with its inputs, and the one number that its outputs add to the price."""

    graph: Graph
    shared: list[Array]
    per_path: list[Array]
    worth: Callable[[list[Array]], Array]


class Jumps(NamedTuple):
    """What the replays found, for the sites that move."""

    # By (site, path): the payoff where the trigger is positive less the payoff where it is not.
    # NaN if a replay left a function's domain, and infinite if another site stands for this one.
    sizes: Array
    unflipped: Array  # By path, the worth in a replay with nothing flipped.
    unbounded: Array  # By site, whether the payoff is infinite on its boundary.
    partly_tied: Array  # By site, as in `ties.partial_share`.


def measure_jumps(payoff: Payoff, triggers: Array, census: Census) -> Jumps:
    """Replay all paths, whose triggers were recorded by (site, path)."""
    sites, paths = payoff.graph.sites, triggers.shape[1]
    length = min(paths, CHUNK_PATHS, max(CHUNK_VALUES // len(sites), 32))
    chunks = -(-paths // length)

    def one_chunk(k: Array, whole: Jumps) -> Jumps:
        first = jnp.minimum(k * length, paths - length)
        cut = [lax.dynamic_slice_in_dim(leaf, first, length) for leaf in payoff.per_path]
        chunk = payoff._replace(per_path=[jnp.moveaxis(leaf, 0, -1) for leaf in cut])
        x = lax.dynamic_slice_in_dim(triggers, first, length, axis=1)
        found = _measure_chunk(chunk, x, census, probes=k == 0)
        return Jumps(
            lax.dynamic_update_slice_in_dim(whole.sizes, found.sizes, first, axis=1),
            lax.dynamic_update_slice_in_dim(whole.unflipped, found.unflipped, first, axis=0),
            whole.unbounded | found.unbounded,
            whole.partly_tied + found.partly_tied / chunks,
        )

    moving = sum(site.moves for site in sites)
    empty = jnp.zeros((moving, paths), triggers.dtype)
    start = Jumps(empty, empty[0], jnp.zeros(moving, bool), empty[:, 0])
    return lax.fori_loop(0, chunks, one_chunk, start)


def _measure_chunk(payoff: Payoff, triggers: Array, census: Census, probes: Array) -> Jumps:
    """The jumps on some paths, which lie along the last axis of each array."""
    sites = payoff.graph.sites
    moves, pinned, may_be_unbounded = (
        jnp.array([getattr(site, name) for site in sites])
        for name in ("moves", "pinned", "may_be_unbounded")
    )
    nodes = [n for n in payoff.graph.everything() if isinstance(n, Comparison) and n.site]
    needs_sources = len(nodes) > 1 or (len(sites) > 1 and nodes[0].links)
    drifted = _drift(payoff, triggers, nudge=True) if len(sites) > 1 else None
    at_rest = _drift(payoff, triggers, nudge=False) if needs_sources else None
    at_source = jnp.abs(triggers if at_rest is None else at_rest[:, 2])
    found = ties.find_ties(triggers, census, drifted, at_rest if len(nodes) > 1 else None)
    replay = _replayer(payoff, found.recorded, census.never_nan)
    near_zero = LANDED * jnp.abs(triggers) + ON_BOUNDARY * census.scale[:, None]
    can_land = len(nodes) > 1 and any(site.pinned for site in sites)

    def one_site(state: tuple[Array, Array | None], site: Array) -> tuple[tuple, tuple]:
        (unflipped, landed), step, x = state, ties.step_of(found, site), triggers[site]

        def one_replay(kind: Array, state: tuple[Array, Array | None]) -> tuple:
            (worths, landed), after = state, kind != BEFORE
            command = ties.commands(found, step, after) * jnp.where(kind == EXACTLY, 2, 1)
            flips = ~jnp.isnan(found.key[site]) & (site >= 0) & after
            size = jnp.broadcast_to(jnp.where(flips, at_source[site], jnp.nan), triggers.shape)
            worth, now = replay(command.astype(x.dtype), size)
            if landed is not None:
                # Such a site crosses along with the pin, so this jump already holds its own.
                lands = (jnp.abs(now) <= near_zero) & (jnp.abs(now) < jnp.abs(triggers) / 2)
                landed |= lands & (command == FREE) & (census.mass == 0)[:, None] & ~after
            return worths.at[kind].set(worth.astype(x.dtype)), landed

        # The replay before a flip is the path itself, unless something is pinned or flipped first.
        count = jnp.where(pinned[site] | step.before.any(), 2, 1)
        count = jnp.where(may_be_unbounded[site] & probes, 3, count)
        count = jnp.where(site < 0, 1, count * census.crossed[site])
        start = (jnp.stack([unflipped] * 3), landed)
        (after, before, exactly), landed = lax.fori_loop(0, count, one_replay, start)

        change = jnp.where(jnp.isfinite(after - before), after - before, jnp.nan)
        is_earlier = (jnp.arange(len(sites)) < site) & moves
        is_repeat = jnp.any(step.alike & is_earlier[:, None], axis=0)
        jump = jnp.where(is_repeat | jnp.isinf(x), jnp.inf, jnp.where(x > 0, -change, change))
        unbounded = jnp.any(jnp.isinf(exactly) & jnp.isfinite(after))
        partly_tied = ties.partial_share(step, site).astype(x.dtype)
        return (jnp.where(site < 0, after, unflipped), landed), (jump, unbounded, partly_tied)

    # The first turn flips nothing. All replays share one compiled body, and so its rounding.
    moving = np.flatnonzero([site.moves for site in sites])
    start = (jnp.zeros_like(triggers[0]), jnp.zeros_like(triggers, bool) if can_land else None)
    (unflipped, landed), by_site = lax.scan(one_site, start, jnp.append(-1, moving))
    sizes, unbounded, partly_tied = (array[1:] for array in by_site)
    sizes = sizes if landed is None else jnp.where(landed[moving], jnp.inf, sizes)
    return Jumps(sizes, unflipped, unbounded, partly_tied)


def _drift(payoff: Payoff, triggers: Array, nudge: bool) -> Array:
    """By (site, kind, path), what the sites report with their outcomes kept."""
    varies = [nudge and value.traits.varies for value in payoff.graph.inputs]

    def one_path(path: Sequence[Array], recorded: Array) -> Array:
        inputs = ties.nudged([*payoff.shared, *path], varies)
        reports = payoff.graph.run(inputs, Run("drift", (recorded,)))[1]
        return jnp.concatenate(reports).astype(recorded.dtype)

    return jax.vmap(one_path, -1, -1)(payoff.per_path, triggers)


def _replayer(payoff: Payoff, recorded: Array, never_nan: Array) -> Callable[..., list[Array]]:
    """A function from commands and sizes to each path's worth and triggers.

    The worth is NaN if a site that never sees NaN in the sample does so now: a comparison would
    turn that into a false jump.
    """
    may_be_nan = np.array([site.may_be_nan for site in payoff.graph.sites])

    def one_path(*arrays: Array) -> tuple[Array, Array]:
        *path, recorded, command, size = arrays
        run = Run("replay", (recorded, command, size))
        outputs, reports = payoff.graph.run([*payoff.shared, *path], run)
        worth, now = payoff.worth(outputs), jnp.concatenate(reports)
        if may_be_nan.any():
            worth = jnp.where(jnp.any(jnp.isnan(now) & never_nan & may_be_nan), jnp.nan, worth)
        return worth, now

    return staged(one_path, [*payoff.per_path, recorded], [recorded, recorded])
