"""Measuring each site's jump, by replaying every path before and after its flip."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.nodes import Graph, Run
from stochad_jax._expectation.graph.sites import FREE, recorded_comparisons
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
    partly_tied: Array  # By site, as in `ties.partly_tied`.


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
    table = triggers[:moving]  # It is overwritten, and unlike new zeros it keeps the paths' mesh.
    start = Jumps(table, table[0], jnp.zeros(moving, bool), jnp.zeros(moving, table.dtype))
    return lax.fori_loop(0, chunks, one_chunk, start)


def _measure_chunk(payoff: Payoff, triggers: Array, census: Census, probes: Array) -> Jumps:
    """The jumps on some paths, which lie along the last axis of each array."""
    sites = payoff.graph.sites
    moves, pinned, may_be_unbounded = (
        jnp.array([getattr(site, name) for site in sites])
        for name in ("moves", "pinned", "may_be_unbounded")
    )
    nodes = recorded_comparisons(payoff.graph)
    needs_sources = len(nodes) > 1 or (len(sites) > 1 and nodes[0].links)
    drifted = _drift(payoff, triggers, nudge=True) if len(sites) > 1 else None
    at_rest = _drift(payoff, triggers, nudge=False) if needs_sources else None
    at_source = jnp.abs(triggers if at_rest is None else at_rest[:, 2])
    found = ties.find_ties(triggers, census, moves, drifted, at_rest if len(nodes) > 1 else None)
    replay = _replayer(payoff, found.recorded, census.never_nan)
    leaving = LANDED * jnp.abs(triggers) + ON_BOUNDARY * census.scale[:, None]
    landing = jnp.minimum(leaving, jnp.abs(triggers) / 2) * (census.mass == 0)[:, None]
    can_absorb = len(nodes) > 1 and not all(node.is_fixed for node in nodes)

    # The replay before a flip is the path itself, unless something is pinned or flipped first.
    counts = jnp.where(pinned | (found.rank.max(axis=1) > 0), 2, 1)
    counts = jnp.where(may_be_unbounded & probes, 3, counts) * census.crossed
    at_source = jnp.where(jnp.isnan(found.key), jnp.nan, at_source)

    def one_site(state: tuple[Array, Array | None], site: Array) -> tuple[tuple, tuple]:
        def one_replay(kind: Array, state: tuple[list[Array], Array | None]) -> tuple:
            (worths, absorbed), after = state, kind != BEFORE
            strength = jnp.where(kind == EXACTLY, 2, 1).astype(triggers.dtype)
            command = ties.commands(found, site, after, strength)
            size = jnp.where((site >= 0) & after, at_source[site], jnp.nan)
            worth, now = replay(command, jnp.broadcast_to(size, triggers.shape))
            if absorbed is not None:
                # A site that a pin takes to its boundary crosses with it, and one that an earlier
                # flip takes away does not cross at all. That other jump already holds its own.
                lands = (jnp.abs(now) < landing) & (command == FREE)
                is_away = jnp.minimum(jnp.abs(now), jnp.abs(now - triggers)) > leaving
                leaves = is_away & (jnp.arange(len(sites)) == site)[:, None]
                absorbed |= (lands | leaves) & ~after
            return [jnp.where(kind == k, worth, old) for k, old in enumerate(worths)], absorbed

        unflipped, absorbed = state
        count, start = jnp.where(site < 0, 1, counts[site]), ([unflipped] * 3, absorbed)
        (after, before, exactly), absorbed = lax.fori_loop(0, count, one_replay, start)
        unbounded = jnp.any(jnp.isinf(exactly) & jnp.isfinite(after))
        return (jnp.where(site < 0, after, unflipped), absorbed), (after - before, unbounded)

    # The first turn flips nothing. All replays share one compiled body, and so its rounding.
    moving = np.flatnonzero([site.moves for site in sites])
    start = (jnp.zeros_like(triggers[0]), jnp.zeros_like(triggers, bool) if can_absorb else None)
    (unflipped, absorbed), (changes, unbounded) = lax.scan(one_site, start, jnp.append(-1, moving))
    has_none = found.is_repeat | jnp.isinf(triggers) | (False if absorbed is None else absorbed)
    sizes = jnp.where(triggers[moving] > 0, -changes[1:], changes[1:])
    sizes = jnp.where(has_none[moving], jnp.inf, jnp.where(jnp.isfinite(sizes), sizes, jnp.nan))
    return Jumps(sizes, unflipped, unbounded[1:], ties.partly_tied(found)[moving])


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
        return worth.astype(recorded.dtype), now

    return staged(one_path, [*payoff.per_path, recorded], [recorded, recorded])
