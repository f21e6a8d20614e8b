"""The moves that a gradient makes: one for each of a few sites, or else a few for each path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.doubts import Doubts
from stochad_jax._expectation.line.measuring import Measured, Task
from stochad_jax._expectation.line.moves import Move, dealt, on_whole_lines, scattered_ranks
from stochad_jax._expectation.line.pilot import LEAST_COSINE, Pilot, best_direction
from stochad_jax._expectation.line.shared import CELLS, SharedLine
from stochad_jax._expectation.staircase.chance import uniforms

# With many sites, a first move on their own lines shows how large and how random their jumps are.
# This many moves follow. One is enough if the jumps' variance is below this share of their square.
MOVES, EXACT_SHARE = 4, 0.01
# The sites share a line if that variance is above this share, as long as the slant of the shared
# line multiplies the mean square of their weights by less than this.
RANDOM_SHARE, MOST_SLANT = 0.5, 10.0


class Jumps(NamedTuple):
    """What all the moves have given."""

    gradient: list[Any]
    doubts: Array
    direction: Array  # The one that suits all sites best.
    is_shared: Array  # Whether the sites were measured along that.


Measure = Callable[[Move], Measured]


def for_each_site(task: Task, pilot: Pilot, is_served: Array, measure: Measure) -> Jumps:
    """Measure every site on every path. `is_served` is by candidate."""
    ones = jnp.ones_like(task.paths.normals[:, 0])

    def one_site(jumps: Jumps, k: Array) -> tuple[Jumps, Array]:
        def measured() -> tuple[Jumps, Array]:
            found = measure(on_whole_lines(k, pilot.directions[k], ones))
            return _with(jumps, found, 1), jnp.abs(found.terms).mean()

        return lax.cond(is_served[k], measured, lambda: (jumps, jnp.zeros_like(ones[0])))

    jumps, needs = lax.scan(one_site, _nothing(task), jnp.arange(len(is_served), dtype=jnp.int32))
    return jumps._replace(direction=_main_direction(pilot, needs)[0])


class _Plan(NamedTuple):
    """What the first move has shown."""

    moves: Array
    needs: Array  # By candidate, the root mean square of its terms.
    chances: Array  # Of the cells, if the line is shared.


def for_some_sites(
    task: Task,
    pilot: Pilot,
    is_served: Array,
    measure: Measure,
    luck: Array,
    are_usable: Callable[[Array], Array],
    served_sites: Array,
) -> Jumps:
    """Measure a few sites on each path, which stand for the rest.

    `are_usable` tells by candidate whether some directions would serve them.
    """
    like, count = task.paths.normals[:, 0], len(is_served)
    turn, offset = uniforms(like[:1].repeat(2), luck + 10)

    def shared_line(jumps: Jumps) -> SharedLine:
        return SharedLine(task.lines(jumps.direction), jumps.direction, task.sites, served_sites)

    def planned(jumps: Jumps, move: Move, terms: Array) -> tuple[Jumps, _Plan]:
        scaled = jnp.nan_to_num(terms / jnp.abs(terms).max())
        columns = jnp.stack([jnp.ones_like(terms), scaled, scaled**2], axis=1)
        paths, sums, squares = jax.ops.segment_sum(columns, move.candidate, count).T
        paths = jnp.maximum(paths, 1)
        needs, of_means = jnp.sqrt(squares / paths), jnp.sum((sums / paths) ** 2)
        variance = jnp.sum(needs**2) - of_means
        direction, cosines = _main_direction(pilot, needs)
        can_share = jnp.all(
            ~is_served | are_usable(jnp.where(cosines < 0, -1, 1)[:, None] * direction[None])
        )
        slant = jnp.sum(needs**2 * _slant(jnp.abs(cosines), pilot.distances), where=needs > 0)
        can_share &= slant < MOST_SLANT * jnp.sum(needs**2)
        jumps = jumps._replace(
            direction=direction, is_shared=can_share & (variance > RANDOM_SHARE * of_means)
        )
        chances = lax.cond(
            jumps.is_shared, lambda: shared_line(jumps).chances(), lambda: start.chances
        )
        return jumps, _Plan(
            jnp.where(variance < EXACT_SHARE * of_means, 1, MOVES).astype(jnp.int32), needs, chances
        )

    def next_move(state: tuple[Array, Jumps, _Plan]) -> tuple[Array, Jumps, _Plan]:
        k, jumps, plan = state
        share = (k / plan.moves).astype(like.dtype)

        def own() -> Move:
            ranks = scattered_ranks(len(like), (turn + share + (k == 0) * offset) % 1)
            return dealt(pilot.directions, plan.needs, is_served, ranks, offset)

        def drawn() -> Move:
            evenly = (scattered_ranks(len(like), turn).astype(like.dtype) + offset) / len(like)
            second = uniforms(like, luck + 20 + k.astype(luck.dtype))
            return shared_line(jumps).drawn(plan.chances, share - evenly / MOVES, second)

        move = lax.cond(jumps.is_shared, drawn, own)
        found = measure(move)
        # The first move has chosen the others, and so must not count beside them.
        jumps = _with(jumps, found, jnp.where(k == 0, 0, 1 / plan.moves))
        jumps, plan = lax.cond(
            k == 0, lambda: planned(jumps, move, found.terms), lambda: (jumps, plan)
        )
        return k + 1, jumps, plan

    start = _Plan(
        jnp.int32(1), jnp.zeros(count, like.dtype), jnp.zeros((CELLS, len(like)), like.dtype)
    )

    def goes_on(state: tuple[Array, Jumps, _Plan]) -> Array:
        return (state[0] <= state[2].moves) & is_served.any() & ~state[1].doubts.any()

    return lax.while_loop(goes_on, next_move, (jnp.int32(0), _nothing(task), start))[1]


def _nothing(task: Task) -> Jumps:
    gradient = jax.tree.map(jnp.zeros_like, task.moving)
    no_doubts = jnp.zeros(len(Doubts._fields), bool)
    return Jumps(gradient, no_doubts, jnp.zeros_like(task.paths.normals[0]), jnp.array(False))


def _with(jumps: Jumps, found: Measured, share: Any) -> Jumps:
    gradient = jax.tree.map(
        lambda a, b: a + (share * b).astype(a.dtype), jumps.gradient, found.gradient
    )
    return jumps._replace(gradient=gradient, doubts=jumps.doubts | found.doubts)


def _main_direction(pilot: Pilot, needs: Array) -> tuple[Array, Array]:
    """The direction for all candidates together, and its cosines with their own."""

    def cosines(direction: Array) -> Array:
        return jnp.dot(pilot.directions, direction, precision="highest")

    signs = jnp.where(cosines(pilot.directions[jnp.argmax(needs)]) < 0, -1, 1)
    direction = best_direction((signs[:, None] * pilot.directions)[None], needs[None])[0]
    return direction, cosines(direction)


def _slant(cosines: Array, distances: Array) -> Array:
    """The mean square of a flat boundary's weights on a slanted line, over that on its own."""
    across = 1 - cosines**2
    exponent = jnp.minimum(distances**2 * across / (1 + across), 50)
    return jnp.exp(exponent) / jnp.maximum(cosines * jnp.sqrt(1 + across), LEAST_COSINE)
