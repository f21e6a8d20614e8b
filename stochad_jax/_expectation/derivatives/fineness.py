"""Judging from the paths whether a payoff's roundings are so fine that they can be left out.

If a price is rounded to cents and then compared with a level, only the few paths within a cent of
that level show the jump. The payoff without rounding has nearly the same derivative, and all paths
near the level show its jump.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.graph.nodes import Graph, Run
from stochad_jax._expectation.program.graph.roundings import Rounding
from stochad_jax._expectation.program.graph.splitting import pruned
from stochad_jax._expectation.program.reading.ticks import Ticks, reads_single_ticks
from stochad_jax._operators.delta import widened

# The deviation of each rounded value must span this many ticks. Leaving the roundings out moves a
# level by up to a tick, and that bias must stay below the noise. So all of them together must also
# span this many ticks, times the square root of the number of paths.
FEWEST_TICKS, TICKS_PER_ROOT = 20, 0.3
# Two normal numbers share a tick with this chance, divided by their deviation in ticks.
SAME_TICK = 1 / (2 * math.sqrt(math.pi))
# Ticks are counted on about this many values, from at least this many paths.
PILOT_VALUES, PILOT_PATHS = 2**12, 128
# The roundings stay if the payoff changes without them, by this share of its scatter and on about
# this many paths. A choice that rested on fewer would keep them just where chance has put a path
# next to a level, and the jumps measured there would be too large on average.
LARGEST_CHANGE, CHANGED_PATHS = 0.05, 50


class Roundings(NamedTuple):
    """The roundings that may be fine, and a graph in which each is a `Rounding`."""

    ticks: Ticks
    graph: Graph

    def are_fine(self, shared: list[Array], noise: list[Array], batches: int) -> Array:
        """Whether to leave them out, for an average over this many samples like this one."""

        def one_path(noise: list[Array]) -> tuple[list[Any], list[Any], list[Array]]:
            rounded, arguments = self.graph.run([*shared, *noise], Run("differentiate"))
            return rounded, self.graph.run([*shared, *noise], Run("replay"))[0], arguments

        rounded, unrounded, arguments = jax.vmap(one_path, out_axes=-1)(noise)
        tests = [_span_many_ticks(arguments, batches), *map(_agree, rounded, unrounded)]
        return functools.reduce(jnp.logical_and, tests)


def find_roundings(read: Callable[[Ticks], Graph]) -> Roundings | None:
    """The roundings of magnified values, or if there are none, all roundings.

    So a count such as floor(S / 10) does not keep a rounding to cents from being left out.
    """
    for magnified_only in (True, False):
        ticks = Ticks(magnified_only, are_left_out=False)
        graph = pruned(read(ticks))
        roundings = [node for node in graph.everything() if isinstance(node, Rounding)]
        for node in roundings:
            node.is_used = node.outputs[0].aval.size > 0
        if roundings:
            is_safe = all(node.is_used for node in roundings) and not reads_single_ticks(graph)
            return Roundings(ticks, graph) if is_safe else None
    return None


def _span_many_ticks(arguments: list[Array], batches: int) -> Array:
    """The arguments of each rounding have the paths last."""
    paths = arguments[0].shape[-1]
    entries = [x.size // paths for x in arguments]
    pilot = max(PILOT_VALUES // sum(entries), PILOT_PATHS)
    pairs, close = _pairs(jnp.concatenate([x.reshape(-1, paths)[:, :pilot] for x in arguments]))
    allowed = pairs * (SAME_TICK / FEWEST_TICKS)
    rounding_of_row = np.repeat(np.arange(len(entries)), entries)
    each_is_known = jnp.all(jax.ops.segment_sum(allowed, rounding_of_row, len(entries)) >= 1)
    each_is_fine = jnp.all(close <= allowed + 1)
    wanted = max(TICKS_PER_ROOT * math.sqrt(paths * batches), FEWEST_TICKS)
    return each_is_known & each_is_fine & (close.sum() + 1 <= pairs.sum() * (SAME_TICK / wanted))


def _pairs(x: Array) -> tuple[Array, Array]:
    """By row, the number of pairs of values, and of those that share a tick.

    Values that several paths share come from caps, floors and placeholders, and are left out.
    """
    x = jnp.sort(x, axis=1)
    before, after = (jnp.roll(x, k, axis=1) for k in (1, -1))
    is_own = ((x != before) & (x != after) & jnp.isfinite(x)).astype(x.dtype)
    earlier = jnp.cumsum(is_own, axis=1) - is_own
    in_earlier_ticks = lax.cummax(jnp.where(jnp.floor(x) != jnp.floor(before), earlier, 0), axis=1)
    return jnp.sum(is_own * earlier, axis=1), jnp.sum(is_own * (earlier - in_earlier_ticks), axis=1)


def _agree(rounded: Array, unrounded: Array) -> Array:
    """Whether an output, with the paths last, is nearly the same without the roundings."""
    a, b = (widened(x.astype(jnp.result_type(x, float))) for x in (rounded, unrounded))
    change = jnp.where(a == b, 0, jnp.abs(a - b))
    total, largest = change.sum(axis=-1), change.max(axis=-1)
    scatter = jnp.abs(a - a.mean(axis=-1, keepdims=True)).sum(axis=-1)
    return jnp.all((total <= LARGEST_CHANGE * scatter) | (total <= CHANGED_PATHS * largest))
