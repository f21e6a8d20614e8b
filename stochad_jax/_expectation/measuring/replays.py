"""Measuring each site's jump, by replaying every path before and after its flip."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.nodes import Graph, Run
from stochad_jax._expectation.measuring import ties
from stochad_jax._expectation.measuring.census import Census
from stochad_jax._expectation.measuring.staging import staged

# Replays run on chunks of paths, each with at most this many paths, and about this many triggers.
CHUNK_PATHS, CHUNK_VALUES = 8192, 2**17
# The replays of one site: after its flip, before it, and after it exactly on the boundary.
AFTER, BEFORE, ON_BOUNDARY = range(3)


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


def measure_jumps(payoff: Payoff, triggers: Array, census: Census) -> Jumps:
    """Replay all paths, whose triggers were recorded by (site, path)."""
    sites, paths = payoff.graph.sites, triggers.shape[1]
    length = min(paths, CHUNK_PATHS, max(CHUNK_VALUES // len(sites), 32))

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
        )

    moving = sum(site.moves for site in sites)
    empty = jnp.zeros((moving, paths), triggers.dtype)
    start = Jumps(empty, empty[0], jnp.zeros(moving, bool))
    return lax.fori_loop(0, -(-paths // length), one_chunk, start)


def _measure_chunk(payoff: Payoff, triggers: Array, census: Census, probes: Array) -> Jumps:
    """The jumps on some paths, which lie along the last axis of each array."""
    sites = payoff.graph.sites
    moves, pinned, may_be_unbounded = (
        jnp.array([getattr(site, name) for site in sites])
        for name in ("moves", "pinned", "may_be_unbounded")
    )
    found = ties.find_ties(triggers, census, _drift(payoff, triggers) if len(sites) > 1 else None)
    replay = _replayer(payoff, found.recorded, census.never_nan)

    def one_site(unflipped: Array, site: Array) -> tuple[Array, tuple[Array, Array]]:
        step, x = ties.step_of(found, site), triggers[site]

        def one_replay(kind: Array, worths: Array) -> Array:
            after = kind != BEFORE
            command = ties.commands(found, step, after) * jnp.where(kind == ON_BOUNDARY, 2, 1)
            flips = ~jnp.isnan(found.key[site]) & (site >= 0) & after
            size = jnp.broadcast_to(jnp.where(flips, jnp.abs(x), jnp.nan), triggers.shape)
            return worths.at[kind].set(replay(command.astype(x.dtype), size).astype(x.dtype))

        # The replay before a flip is the path itself, unless something is pinned or flipped first.
        count = jnp.where(pinned[site] | step.before.any(), 2, 1)
        count = jnp.where(may_be_unbounded[site] & probes, 3, count)
        count = jnp.where(site < 0, 1, count * census.crossed[site])
        after, before, on_boundary = lax.fori_loop(0, count, one_replay, jnp.stack([unflipped] * 3))

        change = jnp.where(jnp.isfinite(after - before), after - before, jnp.nan)
        is_earlier = (jnp.arange(len(sites)) < site) & moves
        is_repeat = jnp.any(step.alike & is_earlier[:, None], axis=0)
        jump = jnp.where(is_repeat | jnp.isinf(x), jnp.inf, jnp.where(x > 0, -change, change))
        unbounded = jnp.any(jnp.isinf(on_boundary) & jnp.isfinite(after))
        return jnp.where(site < 0, after, unflipped), (jump, unbounded)

    # The first turn flips nothing. All replays share one compiled body, and so its rounding.
    order = np.append(-1, np.flatnonzero([site.moves for site in sites])).astype(np.int32)
    unflipped, (sizes, unbounded) = lax.scan(one_site, jnp.zeros_like(triggers[0]), order)
    return Jumps(sizes[1:], unflipped, unbounded[1:])


def _drift(payoff: Payoff, triggers: Array) -> Array:
    """By (site, 2, path), the triggers and their rounding at nudged parameters."""
    varies = [value.traits.varies for value in payoff.graph.inputs]

    def one_path(path: Sequence[Array], recorded: Array) -> Array:
        inputs = ties.nudged([*payoff.shared, *path], varies)
        reports = payoff.graph.run(inputs, Run("drift", (recorded,)))[1]
        return jnp.concatenate(reports).astype(recorded.dtype)

    return jax.vmap(one_path, -1, -1)(payoff.per_path, triggers)


def _replayer(payoff: Payoff, recorded: Array, never_nan: Array) -> Callable[..., Array]:
    """A function from commands and sizes to the worth of each path, or NaN if that is invalid."""

    def one_path(*arrays: Array) -> Array:
        *path, recorded, command, size = arrays
        run = Run("replay", (recorded, never_nan, command, size))
        outputs, invalid = payoff.graph.run([*payoff.shared, *path], run)
        worth = payoff.worth(outputs)
        return jnp.where(jnp.concatenate(invalid).any(), jnp.nan, worth) if invalid else worth

    return staged(one_path, [*payoff.per_path, recorded], [recorded, recorded])
