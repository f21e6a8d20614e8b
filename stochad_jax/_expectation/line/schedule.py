"""The moves that a gradient makes: one for each of a few sites, or else a few for each path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.doubts import flags_for
from stochad_jax._expectation.line.measuring import Measured, Task
from stochad_jax._expectation.line.moves import Move, dealt, on_whole_lines, scattered_ranks
from stochad_jax._expectation.line.pilot import Pilot
from stochad_jax._expectation.line.shared import CELLS, SharedLine
from stochad_jax._expectation.line.sharing import (
    SLANT_OF_FEW,
    SLANT_OF_MANY,
    fresh_normals,
    rough_terms,
    sharing,
)
from stochad_jax._expectation.staircase.chance import uniforms

# With many sites, a first move on trial paths shows how large and how random their jumps are.
# The first number of moves follows on a shared line. On own lines it is the second times the jumps'
# deviation over their mean, up to the third.
SHARED_MOVES, OWN_MOVES, MOST_MOVES = 6, 4, 12


class Jumps(NamedTuple):
    """What all the moves have given."""

    gradient: list[Any]
    doubts: Array
    direction: Array  # The one that suits all sites best.


Measure = Callable[[Task, Move], Measured]


def for_each_site(
    task: Task, pilot: Pilot, is_served: Array, measure: Measure, luck: Array
) -> Jumps:
    """Measure every site on every path. `is_served` is by candidate."""
    ones, directions = jnp.ones_like(task.paths.normals[:, 0]), pilot.directions
    start = _nothing(task)._replace(direction=directions[0])
    if len(is_served) > 1:
        trial = rough_terms(task, pilot, is_served, luck + 11)
        chosen = sharing(task.sites, pilot, is_served, *trial, SLANT_OF_FEW)
        directions = jnp.where(chosen.is_shared, chosen.directions, directions)
        start = start._replace(direction=chosen.direction)

    def one_site(k: Array, jumps: Jumps) -> Jumps:
        def measured() -> Jumps:
            return _with(jumps, measure(task, on_whole_lines(k, directions[k], ones)), 1)

        return lax.cond(is_served[k], measured, lambda: jumps)

    return lax.fori_loop(0, len(is_served), one_site, start)


class _Plan(NamedTuple):
    """What the first move has shown."""

    moves: Array
    needs: Array  # As in `Sharing`.
    is_shared: Array
    chances: Array  # Of the cells, if the line is shared.


def for_some_sites(
    task: Task, pilot: Pilot, is_served: Array, measure: Measure, luck: Array
) -> Jumps:
    """Measure a few sites on each path, which stand for the rest."""
    normals = task.paths.normals
    like, by_site = normals[:, 0], task.sites.by_site(is_served)
    turn = uniforms(like[:1], luck + 9)[0]
    offsets = uniforms(like[:1].repeat(MOST_MOVES + 1), luck + 10)

    def shared_line(direction: Array) -> SharedLine:
        return SharedLine(task.lines(direction), direction, task.sites, by_site)

    def planned(jumps: Jumps, move: Move, terms: Array) -> tuple[Jumps, _Plan]:
        chosen = sharing(task.sites, pilot, is_served, move.candidate, terms, SLANT_OF_MANY)
        chances = lax.cond(
            chosen.is_shared, lambda: shared_line(chosen.direction).chances(), lambda: start.chances
        )
        wanted = jnp.ceil(OWN_MOVES * jnp.nan_to_num(jnp.sqrt(chosen.randomness)))
        moves = jnp.where(chosen.is_shared, SHARED_MOVES, jnp.clip(wanted, 1, MOST_MOVES))
        plan = _Plan(moves.astype(jnp.int32), chosen.needs, chosen.is_shared, chances)
        return _nothing(task)._replace(doubts=jumps.doubts, direction=chosen.direction), plan

    def next_move(state: tuple[Array, Jumps, _Plan]) -> tuple[Array, Jumps, _Plan]:
        k, jumps, plan = state
        # Each move has the whole range of luck, so that it is unbiased on its own. A walk adapts to
        # the paths of its move, and walks that had parted the range between them would not fit.
        ranks = scattered_ranks(len(like), (turn + (k / plan.moves).astype(like.dtype)) % 1)
        offset = offsets[k]

        def own() -> Move:
            return dealt(pilot.directions, plan.needs, is_served, ranks, offset)

        def drawn() -> Move:
            evenly = (ranks.astype(like.dtype) + offset) / len(like)
            second = uniforms(like, luck + 20 + k.astype(luck.dtype))
            return shared_line(jumps.direction).drawn(plan.chances, evenly, second)

        move = lax.cond(plan.is_shared, drawn, own)
        used = lax.cond(k == 0, lambda: fresh_normals(normals, luck + 11), lambda: normals)
        found = measure(task._replace(paths=task.paths._replace(normals=used)), move)
        jumps = _with(jumps, found, 1 / plan.moves)
        jumps, plan = lax.cond(
            k == 0, lambda: planned(jumps, move, found.terms), lambda: (jumps, plan)
        )
        return k + 1, jumps, plan

    def goes_on(state: tuple[Array, Jumps, _Plan]) -> Array:
        return (state[0] <= state[2].moves) & is_served.any() & ~state[1].doubts.any()

    needs, chances = (jnp.zeros(x, like.dtype) for x in (len(is_served), (CELLS, len(like))))
    start = _Plan(jnp.int32(1), needs, jnp.array(False), chances)
    return lax.while_loop(goes_on, next_move, (jnp.int32(0), _nothing(task), start))[1]


def _nothing(task: Task) -> Jumps:
    gradient = jax.tree.map(jnp.zeros_like, task.moving)
    return Jumps(gradient, flags_for(), jnp.zeros_like(task.paths.normals[0]))


def _with(jumps: Jumps, found: Measured, share: Any) -> Jumps:
    gradient = jax.tree.map(
        lambda a, b: a + (share * b).astype(a.dtype), jumps.gradient, found.gradient
    )
    return jumps._replace(gradient=gradient, doubts=jumps.doubts | found.doubts)
