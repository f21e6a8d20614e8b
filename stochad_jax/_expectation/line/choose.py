"""Choose: which sites each path on the shared line measures.

The forecast only sets the chances, and leaves one to every site, so its errors add noise and no bias.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from stochad_jax._expectation.line.payoff.stages import Payoff
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import Roots, Track, picked, resolution
from stochad_jax._expectation.program.staging import on_paths, reduced, repeatedly, staged
from stochad_jax._expectation.staircase.chance import bits, mixed_bits
from stochad_jax._expectation.staircase.walk import chance_of_lower, one_half
from stochad_jax._lean import once

# Forecasting the jump of every site takes a time that grows with the square of their number. From
# about this many on, walks give the same precision in less.
MOST_FORECAST = 40
# Each path is moved to this many boundaries if that needs simulations, and otherwise to this many.
MOVES, FLAT_MOVES = 2, 4
# This share of the choices ignores the forecast jumps. No root counts as further away than this.
SAFETY, SAFE_DISTANCE = 0.05, 6.0
# A track misses by far if a path lies this far on the wrong side of its root. A site's importance
# is raised by the second number times the share of such paths.
FAR_MISS, MISS_WEIGHT = 0.3, 5.0
# A site's slope is judged on this many paths, and changes its chance by this factor at most.
JUDGED_PATHS, MOST_SLOWNESS = 256, 30.0
# For a walk the line is cut into this many *cells*. They would have equal chances under a normal
# law of this deviation.
CELLS, DEVIATION = 16, 1.3
# Steps may cancel within a cell, or be misjudged from its middle. So each cell that holds a root is
# credited with this share of the typical change.
CREDIT = 0.15
# A walk reads each root many times, and is faster with short whole numbers. It counts places in
# this many notches for each deviation. An importance of 1 gets this grade, and each factor of e
# this many more.
NOTCHES, USUAL_GRADE, GRADES = 2048, 200, 8

_EDGES = np.clip(
    DEVIATION * special.ndtri(np.linspace(0, 1, CELLS + 1)),
    -SAFE_DISTANCE - 0.01,
    SAFE_DISTANCE + 0.01,
)
# The outer cells are judged by their inner ends, where most of their chance lies.
_JUDGED = np.clip(_EDGES, _EDGES[1] - 1, _EDGES[-2] + 1)
_MIDDLES = (_JUDGED[1:] + _JUDGED[:-1]) / 2


class Choice(NamedTuple):
    """By (move, path)."""

    site: Array
    factor: Array  # 1 over the number of times that a path is expected to choose that site.


class _Forecast(NamedTuple):
    """What the tracks say, with the paths last. The arrays are by site."""

    track: Track
    senses: Array  # By served group.
    roots: Array
    importance: Array  # About the weight of a jump of 1 there, or 0 if the site is not measured.


def is_exhaustive(payoff: Payoff) -> bool:
    """Whether every site is measured on every path."""
    return payoff.sites <= (MOST_FORECAST if payoff.is_flat else MOVES)


def choose(
    sample: Sample, track: Track, roots: Roots, is_positive: Array | None, luck: Array, salt: Array
) -> Choice:
    """`luck` holds two even numbers between 0 and 1 for each path.

    Unless the tracks are exact, `is_positive` holds the true sides at the paths' own places.
    """
    is_open, places = roots.member >= 0, jnp.clip(roots.place, -SAFE_DISTANCE, SAFE_DISTANCE)
    # A margin that changes slowly along the line has a root that the parameters move far.
    slopes = jnp.abs(roots.slope[:, :: max(luck.shape[1] // JUDGED_PATHS, 1)])
    slopes = jnp.nan_to_num(
        jnp.nanmean(jnp.where(slopes > 0, slopes, jnp.nan), axis=1), nan=1, posinf=1
    )
    usual = jnp.concatenate(
        [jnp.full_like(slopes[one.sites], slopes[one.sites].mean()) for one in sample.payoff.served]
    )
    slowness = jnp.clip(usual / slopes, 1 / MOST_SLOWNESS, MOST_SLOWNESS)
    unforeseen = 0 if is_positive is None else _unforeseen(sample, roots, is_positive)[:, None]
    importance, unforeseen = (
        jnp.where(is_open, x * slowness[:, None], 0)
        for x in (jnp.exp(-(places**2) / 2) + unforeseen, unforeseen)
    )
    places = jnp.where(is_open, places, roots.place)
    forecast = _Forecast(track.without_margins(), sample.senses, once(places), once(importance))
    if sample.payoff.sites <= MOST_FORECAST:
        return _by_jumps(sample, forecast, unforeseen, luck[0])
    return _by_walks(sample, forecast, luck[0], luck[1], salt)


def _unforeseen(sample: Sample, roots: Roots, is_positive: Array) -> Array:
    """By site, about the importance of the roots that the tracks miss by far, as behind a cap."""
    beyond = (sample.paths.own_places[None] - roots.place) * sample.senses[sample.site_groups]
    is_missed = (jnp.where(is_positive, -beyond, beyond) > FAR_MISS) & (roots.member >= 0)
    return MISS_WEIGHT * jnp.mean(is_missed, axis=1, dtype=beyond.dtype)


def _outcomes_at(sample: Sample, forecast: _Forecast, place: Array) -> Array:
    """For one path, by site."""
    pairs = zip(sample.payoff.served, forecast.senses, strict=True)
    return jnp.concatenate(
        [(forecast.roots[one.sites] < place) == (sense > 0) for one, sense in pairs]
    )


def _by_jumps(sample: Sample, forecast: _Forecast, unforeseen: Array, luck: Array) -> Choice:
    numbers = np.arange(sample.payoff.sites, dtype=np.int32)

    def jumps(site: Array) -> Array:
        # Sites that share a root flip together, and each counts for its part of their jump.
        def worth(own: tuple[_Forecast, Array], offset: Array) -> Array:
            outcomes = _outcomes_at(sample, own[0], own[1] + offset)
            return sample.worth(own[0].track.handed_at(own[1]), outcomes, numbers == site)

        place, step = forecast.roots[site], resolution(luck)
        before, after = repeatedly(worth, (forecast, place), [np.array([-step, step], luck.dtype)])
        return (after - before) / reduced(
            jnp.add, forecast.roots, lambda x: (jnp.abs(x - place) < step).astype(luck.dtype)
        )

    terms = jnp.nan_to_num(jnp.abs(lax.map(jumps, numbers)), posinf=0) * forecast.importance
    safe = jnp.sqrt(forecast.importance)
    sizes = jnp.nan_to_num(terms / terms.sum()) + SAFETY * safe / safe.sum()
    return _in_proportion(sizes + unforeseen / forecast.importance.sum(), MOVES, luck)


def _in_proportion(sizes: Array, moves: int, luck: Array) -> Choice:
    """Rows of `sizes`, at even steps along their sum. No row is taken twice."""
    expected = sizes
    for _ in range(moves):
        is_sure = (expected >= 1) & (expected is not sizes)
        rest = jnp.where(is_sure, 0, sizes)
        shares = jnp.where(rest > 0, rest / rest.sum(axis=0, keepdims=True), 0)
        expected = jnp.where(
            is_sure, 1, shares * (moves - is_sure.sum(axis=0, keepdims=True)).astype(sizes.dtype)
        )
    return _at_steps(expected, luck[None] + np.arange(moves, dtype=luck.dtype)[:, None])


def _at_steps(expected: Array, steps: Array) -> Choice:
    """The rows in whose parts of the running sum some steps lie."""
    sums = on_paths(jnp.cumsum, expected)
    rows = jnp.sum(sums[:, None] <= steps[None], axis=0, dtype=jnp.int32)
    is_found, rows = rows < len(sums), jnp.minimum(rows, len(sums) - 1)
    own = picked(expected, rows)
    return Choice(rows, jnp.where(is_found & (own > 0), 1 / own, 0))


class _End(NamedTuple):
    """One end of each path's interval."""

    place: Array
    worth: Array


def _by_walks(
    sample: Sample, forecast: _Forecast, luck: Array, more_luck: Array, salt: Array
) -> Choice:
    """With all but the outcomes held still, the worth is a staircase along the line.

    A cell is drawn by the change of the worth across it, and is then halved as in a walk.
    """
    count, dtype = sample.payoff.sites, luck.dtype
    moves = FLAT_MOVES if sample.payoff.is_flat else MOVES
    middles = jnp.asarray(_MIDDLES, dtype)
    grades = jnp.clip(jnp.log(forecast.importance) * GRADES + USUAL_GRADE, 1, 255)
    grades = jnp.where(forecast.importance > 0, grades, 0).astype(jnp.uint8)
    forecast = forecast._replace(
        roots=jnp.floor(forecast.roots * NOTCHES).astype(jnp.int16), importance=grades
    )
    edges = np.round(_EDGES * NOTCHES).astype(np.int16)
    edges, (leaves, structure) = jnp.asarray(edges), jax.tree.flatten(forecast)

    def staircase(held_at: Array) -> Callable[[Array], Array]:
        def one_path(*arrays: Array) -> list[Array]:
            own, (held_at, place) = structure.unflatten(arrays[:-2]), arrays[-2:]
            return [sample.worth(own.track.handed_at(held_at), _outcomes_at(sample, own, place))]

        worths = staged(one_path, [*leaves, held_at], [forecast.roots[0]])
        return lambda place: worths(place)[0]

    def most_important(low: Array, high: Array) -> Array:
        def inside(row: tuple[Array, Array]) -> Array:
            return jnp.where((low <= row[0]) & (row[0] < high), row[1], 0)

        grade = reduced(jnp.maximum, (forecast.roots, forecast.importance), inside)
        return jnp.where(grade > 0, jnp.exp((grade.astype(dtype) - USUAL_GRADE) / GRADES), 0)

    def of_cell(cell: Array) -> tuple[Array, Array]:
        ends = jnp.broadcast_to(lax.dynamic_slice_in_dim(edges, cell, 2)[:, None], (2, len(luck)))
        return lax.map(staircase(jnp.full_like(luck, middles[cell])), ends), most_important(*ends)

    worths, importance = lax.map(of_cell, np.arange(CELLS))
    changes = jnp.nan_to_num(jnp.abs(worths[:, 1] - worths[:, 0]), posinf=0)
    typical = jnp.sum(changes * importance) / jnp.sum(importance * (changes > 0))
    merits = importance * (CREDIT + jnp.where(typical > 0, changes / typical, 0))
    expected = jnp.where(merits > 0, moves * merits / merits.sum(axis=0, keepdims=True), 0)
    turns = np.arange(moves, dtype=dtype)[:, None]
    cells = _at_steps(expected, luck[None] + turns)
    # Each walk has the whole range of luck, so that it is unbiased on its own. It adapts to the paths
    # of its move, and walks that had parted the range between them would not fit together.
    within = jnp.minimum((more_luck[None] + turns / moves) % 1, 1 - 2.0**-23)

    def one_move(move: tuple[Choice, Array, Array]) -> Choice:
        (cell, factor), within, stream = move
        worth_at = staircase(middles[cell])

        def halved(_: Array, last: tuple[_End, _End, Array, Array]) -> tuple:
            low, high, factor, luck = last
            middle = _End(place := (low.place + high.place) >> 1, worth_at(place))
            favours = most_important(low.place, place), most_important(place, high.place)
            changes = middle.worth - low.worth, high.worth - middle.worth
            is_lower, taken, luck = one_half(chance_of_lower(changes, favours), luck)
            ends = jax.tree.map(
                functools.partial(jnp.where, is_lower), (low, middle), (middle, high)
            )
            return *ends, factor / taken, luck

        low, high = (_End(edges[cell + k], picked(worths[:, k], cell)) for k in (0, 1))
        # With a part of the cell for each site, a part seldom holds two roots.
        halvings = math.ceil(math.log2(count))
        (low, _), (high, _), factor, _ = lax.fori_loop(
            0, halvings, halved, (low, high, factor, within)
        )
        site, roots = _any_between(forecast, low, high, bits(len(luck), stream))
        return Choice(site, jnp.where(roots > 0, factor * roots.astype(dtype), 0))

    return lax.map(one_move, (cells, within, salt + 8 + np.arange(moves, dtype=np.uint32)))


def _any_between(forecast: _Forecast, low: Array, high: Array, luck: Array) -> tuple[Array, Array]:
    """By path, a random one of the sites whose roots lie between two places, and their number."""
    count = len(forecast.roots)
    room, numbers = np.uint32(2 ** count.bit_length()), np.arange(count, dtype=np.uint32)[:, None]
    rows = forecast.roots, forecast.importance, numbers

    def is_inside(row: tuple) -> Array:
        return (low <= row[0]) & (row[0] < high) & (row[1] > 0)

    def ticket(row: tuple) -> Array:
        return jnp.where(is_inside(row), mixed_bits(luck + row[2]) // room * room + row[2], 0)

    site = (reduced(jnp.maximum, rows, ticket) % room).astype(jnp.int32)
    return site, reduced(jnp.add, rows, lambda row: is_inside(row).astype(jnp.int32))
