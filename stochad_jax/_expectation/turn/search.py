"""Finding one crossing on each path: first its cell, and then its place by halving that cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.staircase.walk import chance_of_lower, one_half
from stochad_jax._expectation.turn.arcs import Arc, Chord
from stochad_jax._expectation.turn.payoff import TurnSample
from stochad_jax._lean import together

# The angle of a cell is at most the first number, and is never made less than the second.
LONGEST_CELL, SHORTEST_CELL = 0.12, 2e-5
# Steps may cancel within a cell. So it is shortened until a path changes an outcome in it with
# about the first chance. Up to the second, it is left as it is.
CHANGING, MOST_CHANGING = 0.55, 0.8
# The arc grows until a path has this many cells in which it changes, within these limits.
CHANGED_CELLS, FEWEST_CELLS, MOST_CELLS = 2.5, 3, 16
# A path that crosses a boundary and comes back within one cell is missed. Those that come back
# within two show how often that happens. Cells are shortened until that share of the crossings is
# below this number over the root of their count, or until no more paths than the second show it.
MOST_MISSED, FEW_RETURNS = 0.5, 3
# A cell in which the payment hardly changes is credited with this share of the typical change.
CREDIT = 0.15


class Cells(NamedTuple):
    """What the ends of all cells show, by (end, path). Only the first cells are `used`."""

    length: Array
    used: Array
    payments: Array
    checksums: Array
    is_final: Array  # No more cells are needed.
    is_too_long: Array  # Crossings are missed, although the cells are as short as they can be.


class Interval(NamedTuple):
    """By path, two places on a chord between which an outcome changes."""

    low: Array
    high: Array
    factor: Array  # 1 over the chance of finding it, or 0 if the path has none.


def cut_into_cells(sample: TurnSample, arc: Arc, batches: int) -> Cells:
    """Replay the paths along their arcs, for an average over this many samples like this one."""
    paths, dtype = arc.normals.shape[1], arc.normals.dtype

    def one_more(cells: Cells) -> Cells:
        count, length = cells.used + 1, cells.length
        draws = arc.layout.draws(arc.normals_at(count.astype(dtype), length))
        payment, checksum = sample.replayer(draws, jnp.zeros_like(draws))(jnp.zeros(paths, dtype))
        payments, checksums = (
            cells.payments.at[count].set(payment),
            cells.checksums.at[count].set(checksum),
        )
        changes = _changes(checksums, count)
        returns = (
            changes[:-1]
            & changes[1:]
            & (checksums[2:] == checksums[:-2])
            & (payments[1:-1] != payments[:-2])
        )
        changed, returned = (x.sum(dtype=dtype) for x in (changes, returns))
        share = changed / (paths * jnp.maximum(count, 1)).astype(dtype)
        allowed = FEW_RETURNS + MOST_MISSED * jnp.sqrt(changed / batches)
        is_crowded = share > MOST_CHANGING
        shortening = jnp.where(
            is_crowded,
            jnp.log1p(-CHANGING) / jnp.log1p(-jnp.minimum(share, 0.9999)),
            jnp.clip(0.7 * jnp.sqrt(allowed / returned), 0.2, 0.6),
        )
        is_too_long = returned > allowed
        starts_again = (is_crowded | is_too_long) & (length > SHORTEST_CELL)
        is_enough = (count >= FEWEST_CELLS) & (changed >= CHANGED_CELLS * paths)
        return Cells(
            jnp.where(starts_again, length * shortening.astype(dtype), length),
            jnp.where(starts_again, 0, count),
            *(
                payments,
                checksums,
                ~starts_again & (is_enough | (count == MOST_CELLS)),
                is_too_long,
            ),
        )

    # The bias of the chords falls with the square of their length, and is kept below the noise.
    longest = LONGEST_CELL * min(1e4 / (paths * batches), 1) ** 0.2
    tables = (jnp.zeros((MOST_CELLS + 1, paths), kind) for kind in (dtype, jnp.int32))
    start = Cells(jnp.asarray(longest, dtype), jnp.int32(-1), *tables, *[jnp.array(False)] * 2)
    return lax.while_loop(lambda cells: ~cells.is_final, one_more, start)


def _changes(checksums: Array, count: Array) -> Array:
    """By (cell, path), whether an outcome differs between its ends."""
    return (checksums[1:] != checksums[:-1]) & (jnp.arange(len(checksums) - 1) < count)[:, None]


def chances_of(cells: Cells) -> Array:
    """By (cell, path), mostly in proportion to the change of the payment."""
    changes = _changes(cells.checksums, cells.used)
    sizes = jnp.where(
        changes, jnp.nan_to_num(jnp.abs(jnp.diff(cells.payments, axis=0)), posinf=0), 0
    )
    typical = sizes.sum() / jnp.sum(sizes > 0, dtype=sizes.dtype)
    merits = jnp.where(changes, CREDIT + jnp.where(typical > 0, sizes / typical, 0), 0)
    (total,) = together(merits.T)
    return jnp.where(changes, merits / total[None], 0)


def narrowed(
    sample: TurnSample, cells: Cells, cell: Array, chord: Chord, halvings: Array, uniform: Array
) -> Interval:
    """Halve one cell of each path. Each half is chosen at random, as in a walk."""
    replay = sample.replayer(*chord)

    def halved(_: Array, last: tuple) -> tuple:
        low, high, factor, uniform = (
            last  # Each end is a place, and the payment and the checksum there.
        )
        middle = (place := (low[0] + high[0]) / 2), *replay(place)
        halves = (low, middle), (middle, high)
        changes, favours = [b[1] - a[1] for a, b in halves], [a[2] != b[2] for a, b in halves]
        is_lower, taken, uniform = one_half(chance_of_lower(changes, favours, True), uniform)
        ends = jax.tree.map(lambda a, b: jnp.where(is_lower, a, b), *halves)
        return *ends, factor / taken, uniform

    low, high = (
        (
            jnp.full_like(uniform, k),
            picked(cells.payments, cell + k),
            picked(cells.checksums, cell + k),
        )
        for k in (0, 1)
    )
    start = low, high, (low[2] != high[2]).astype(uniform.dtype), uniform
    low, high, factor, _ = lax.fori_loop(0, halvings, halved, start)
    return Interval(low[0], high[0], factor)
