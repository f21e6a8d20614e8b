"""Forecast and choose: which sites each path on the shared line measures.

The forecast takes each path straight on along its track. It only sets the chances, and leaves one
to every site, so its errors add noise and no bias.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import Track
from stochad_jax._expectation.program.graph.tags import tags_for
from stochad_jax._expectation.program.staging import on_paths, reduced, staged
from stochad_jax._expectation.staircase.walk import Opening, walk
import os

# Forecasting the jump of every site takes a time that grows with the square of their number. Beyond
# this many, walks take less for the same precision.
MOST_FORECAST = int(os.environ.get("MF", 32))
# Each path is moved to this many boundaries if that needs simulations, and otherwise to this many.
MOVES, FLAT_MOVES = int(os.environ.get("MV", 2)), int(os.environ.get("FM", 3))
# This share of the choices ignores the forecast jumps. It goes by a normal density that is this
# wide, and counts no root as further away than this.
SAFETY, SAFE_DEVIATION, SAFE_DISTANCE = 0.05, 1.4, 6.0
# For a walk the line is cut into this many *cells*. They would have equal chances under a normal
# law of this deviation.
CELLS, DEVIATION = int(os.environ.get("CE", 8)), 1.3
# Steps may cancel within a cell, or be misjudged from its middle. So each cell that holds a root is
# credited with this share of the typical change.
CREDIT = 0.05

_EDGES = np.clip(DEVIATION * special.ndtri(np.linspace(0, 1, CELLS + 1)), -SAFE_DISTANCE - 0.01, SAFE_DISTANCE + 0.01)
# The outer cells are judged by their inner ends, where most of their chance lies.
_JUDGED = np.clip(_EDGES, _EDGES[1] - 1, _EDGES[-2] + 1)
_MIDDLES = (_JUDGED[1:] + _JUDGED[:-1]) / 2


class Choice(NamedTuple):
    """By (move, path)."""

    site: Array
    factor: Array  # 1 over the number of times that a path is expected to choose that site.


class Forecast(NamedTuple):
    """The roots on the tracks, by (site, path), and the paths that they belong to."""

    sample: Sample
    track: Track
    roots: Array
    is_open: Array  # The site may have a crossing that the shared line measures.

    def outcomes_at(self, roots: Array, place: Array) -> Array:
        """For one path, by site."""
        return (roots < place) == (self.sample.senses > 0)[self.sample.site_groups]


def is_exhaustive(sites: int, is_flat: bool) -> bool:
    """Whether every site is measured on every path."""
    return sites <= (MOST_FORECAST if is_flat else MOVES)


def choose(forecast: Forecast, luck: Array, more_luck: Array) -> Choice:
    """Both kinds of luck hold a number between 0 and 1 for each path."""
    count, is_flat = len(forecast.roots), forecast.sample.payoff.is_flat
    if is_exhaustive(count, is_flat):
        sites = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32)[:, None], forecast.roots.shape)
        return Choice(sites, jnp.ones_like(forecast.roots))
    forecast = forecast._replace(track=forecast.track.without_margins())
    if count <= MOST_FORECAST:
        return _by_jumps(forecast, luck)
    return _by_walks(forecast, FLAT_MOVES if is_flat else MOVES, luck, more_luck)


def _by_jumps(forecast: Forecast, luck: Array) -> Choice:
    sample, numbers = forecast.sample, np.arange(len(forecast.roots), dtype=np.int32)
    roots = jnp.clip(forecast.roots, -SAFE_DISTANCE, SAFE_DISTANCE)

    def jumps(site: Array) -> Array:
        def one_path(track: Track, roots: Array, place: Array) -> Array:
            is_own, outcomes = numbers == site, forecast.outcomes_at(roots, place)
            sides = jnp.stack([outcomes | is_own, outcomes & ~is_own])
            above, below = jax.vmap(sample.worth, (None, 0, None))(track.handed_at(place), sides, is_own)
            return above - below

        return on_paths(one_path, forecast.track, forecast.roots, roots[site])

    terms = jnp.nan_to_num(jnp.abs(lax.map(jumps, numbers)), posinf=0) * jnp.exp(-(roots**2) / 2)
    terms, safe = (jnp.where(forecast.is_open, x, 0) for x in (terms, jnp.exp(-((roots / SAFE_DEVIATION) ** 2) / 2)))
    sizes = jnp.nan_to_num(terms / terms.sum()) + SAFETY * safe / safe.sum()
    return _in_proportion(sizes, MOVES, luck)


def _in_proportion(sizes: Array, moves: int, luck: Array) -> Choice:
    """Rows of `sizes`, at even steps along their sum. No row is taken twice."""
    expected = sizes
    for _ in range(moves):
        is_sure = (expected >= 1) & (expected is not sizes)
        rest = jnp.where(is_sure, 0, sizes)
        shares = jnp.where(rest > 0, rest / rest.sum(axis=0, keepdims=True), 0)
        expected = jnp.where(is_sure, 1, shares * (moves - is_sure.sum(axis=0, keepdims=True)).astype(sizes.dtype))
    return _at_steps(expected, luck[None] + np.arange(moves, dtype=luck.dtype)[:, None])[0]


def _at_steps(expected: Array, steps: Array) -> tuple[Choice, Array]:
    """The rows in whose parts of the running sum some steps lie, and where in those parts."""
    sums = on_paths(jnp.cumsum, expected)
    rows = jnp.sum(sums[:, None] <= steps[None], axis=0, dtype=jnp.int32)
    is_found, rows = rows < len(sums), jnp.minimum(rows, len(sums) - 1)
    own, upto = (jnp.take_along_axis(x, rows, 0, mode="promise_in_bounds") for x in (expected, sums))
    within = jnp.clip(jnp.nan_to_num(1 - (upto - steps) / own), 0, 1 - 2.0**-23)
    return Choice(rows, jnp.where(is_found & (own > 0), 1 / own, 0)), within


def _by_walks(forecast: Forecast, moves: int, luck: Array, more_luck: Array) -> Choice:
    """With all but the outcomes held still, the worth is a staircase along the line.

    A cell is drawn by the change of the worth across it, and a walk finds one step in that cell.
    """
    sample, dtype = forecast.sample, luck.dtype
    roots = jnp.where(forecast.is_open, jnp.clip(forecast.roots, -SAFE_DISTANCE, SAFE_DISTANCE), forecast.roots)
    open_roots = jnp.where(forecast.is_open, roots, jnp.inf)
    tags = tags_for((len(roots), 1))
    edges, middles = (jnp.asarray(x, dtype) for x in (_EDGES, _MIDDLES))

    def tag(place: Array) -> Array:
        return reduced(jnp.add, (open_roots, tags), lambda row: jnp.where(row[0] < place, row[1], 0))

    def staircase(held_at: Array) -> "jax.Array":
        leaves, structure = jax.tree.flatten((forecast.track, held_at, roots))

        def one_path(*arrays: Array) -> list[Array]:
            track, held_at, roots = jax.tree.unflatten(structure, arrays[:-1])
            return [sample.worth(track.handed_at(held_at), forecast.outcomes_at(roots, arrays[-1]))]

        worths = staged(one_path, leaves, [held_at])
        return lambda place: (worths(place)[0], tag(place))

    def change(cell: Array) -> tuple[Array, Array]:
        stair = staircase(jnp.full_like(luck, middles[cell]))
        worths, tags = lax.map(lambda k: stair(jnp.full_like(luck, edges[cell + k])), np.arange(2))
        return worths[1] - worths[0], tags[1] != tags[0]

    changes, has_root = lax.map(change, np.arange(CELLS))
    changes = jnp.nan_to_num(jnp.abs(changes), posinf=0)
    densities = jnp.exp(-(middles[:, None] ** 2) / 2) * has_root
    typical = jnp.sum(changes * densities) / jnp.sum(densities * (changes > 0))
    merits = densities * (CREDIT + jnp.where(typical > 0, changes / typical, 0))
    expected = jnp.where(merits > 0, moves * merits / merits.sum(axis=0, keepdims=True), 0)
    cells, within = _at_steps(expected, luck[None] + np.arange(moves, dtype=dtype)[:, None])
    # With a part of the cell for each site, a part seldom holds two roots.
    parts = 2 ** math.ceil(math.log2(len(roots)))

    def one_move(move: tuple[Choice, Array]) -> Choice:
        (cell, factor), within = move
        start, end = edges[cell], edges[cell + 1]
        stair = staircase(middles[cell])

        def place(x: Array) -> Array:
            return start + (x + 1) * 0.5 * (end - start)

        steps, _ = walk(
            lambda x, _: stair(place(x)),
            Opening.empty(luck),
            jnp.ones((), dtype),
            jnp.asarray(2 / parts, dtype),
            lambda x: jnp.exp(place(x) ** 2 / 2),
            within,
            False,
        )
        inside = (place(steps.low)[None] <= open_roots) & (open_roots < place(steps.high)[None])
        count = reduced(jnp.add, inside, lambda row: row.astype(dtype))
        site = _at_steps(inside.astype(dtype), (more_luck * count)[None])[0].site[0]
        return Choice(site, jnp.where(count > 0, factor * count / steps.chance, 0))

    return lax.map(one_move, (cells, within))
