"""One line for all sites, on which each path draws its sites by the sizes of their jumps.

That is best where most sites have no jump on a given path, as when the first hit ends a payoff.
With all but the outcomes held still, the worth is a staircase along the line. The line is cut into
*cells*, one of those is drawn, and a walk finds a step in it. This only decides the chances. The
jump itself is then measured on the moved path, as for any other move.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from stochad_jax._expectation.line.moves import Move
from stochad_jax._expectation.line.paths import Lines
from stochad_jax._expectation.line.roots import resolution
from stochad_jax._expectation.line.sites import Sites
from stochad_jax._expectation.program.graph.tags import tags_for
from stochad_jax._expectation.program.staging import reduced
from stochad_jax._expectation.staircase.walk import Opening, walk

# The cells would have equal chances under a normal law of this deviation. The outer ones end here.
CELLS, DEVIATION, END = 16, 1.6, 9.0
# Steps may cancel within a cell, or be misjudged from its middle. So each cell in which an outcome
# changes is credited with this share of the typical change.
CREDIT = 0.1

_EDGES = np.clip(DEVIATION * special.ndtri(np.linspace(0, 1, CELLS + 1)), -END, END)
# The outer cells are judged by their inner ends, where most of their chance lies.
_JUDGED = np.clip(_EDGES, _EDGES[1] - 1, _EDGES[-2] + 1)
_MIDDLES = (_JUDGED[1:] + _JUDGED[:-1]) / 2


class SharedLine(NamedTuple):
    """The lines in one direction, and the sites that are measured on them."""

    lines: Lines
    direction: Array
    sites: Sites
    is_served: Array  # By site.

    def chances(self) -> Array:
        """By (cell, path), the chance of drawing each cell. All are 0 if no site flips."""
        like = self.lines.own_places
        middles = jnp.asarray(_MIDDLES, like.dtype)

        def cell(start: Array, at: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            middle, end = (jnp.full_like(like, x) for x in at)
            outcomes = self.lines.triggers(end) > 0
            worths, tags = lax.map(lambda x: self._stair(middle, x), jnp.stack([start, outcomes]))
            return outcomes, (worths[1] - worths[0], tags[1] != tags[0])

        first = self.lines.triggers(jnp.full_like(like, -END)) > 0
        changes, flips = lax.scan(cell, first, (middles, jnp.asarray(_EDGES[1:], like.dtype)))[1]
        changes = jnp.nan_to_num(jnp.abs(changes), posinf=0)
        densities = jnp.exp(-(middles[:, None] ** 2) / 2) * flips
        typical = jnp.sum(changes * densities) / jnp.sum(densities * (changes > 0))
        merits = densities * (CREDIT + jnp.where(typical > 0, changes / typical, 0))
        shares = merits / merits.sum(axis=0, keepdims=True)
        return jnp.where(merits > 0, shares, 0).astype(like.dtype)

    def drawn(self, chances: Array, luck: Array, second_luck: Array) -> Move:
        """A site for each path, from two numbers between 0 and 1 for each."""
        sums = jnp.cumsum(chances, axis=0)
        cell = jnp.minimum(jnp.sum(sums <= luck[None], axis=0), CELLS - 1)
        chance, upto = (jnp.take_along_axis(x, cell[None], axis=0)[0] for x in (chances, sums))
        start, end, middle = (
            jnp.asarray(x, luck.dtype)[cell] for x in (_EDGES[:-1], _EDGES[1:], _MIDDLES)
        )

        def place(x: Array) -> Array:
            return start + (x + 1) * 0.5 * (end - start)

        # With a part of the cell for each site, a part seldom holds two flips.
        parts = 2 ** math.ceil(math.log2(len(self.sites.candidates)))
        steps, _ = walk(
            lambda x, _: self._stair(middle, self.lines.triggers(place(x)) > 0),
            Opening.empty(luck),
            jnp.ones((), luck.dtype),
            jnp.asarray(2 / parts, luck.dtype),
            lambda x: jnp.exp(place(x) ** 2 / 2),
            jnp.clip(jnp.nan_to_num(1 - (upto - luck) / chance), 0, 1 - 2.0**-23),
            False,
        )
        low, high = place(steps.low), place(steps.high)
        before, after = lax.map(lambda at: self.lines.triggers(at) > 0, jnp.stack([low, high]))
        flips = ((before != after) & self.is_served[:, None])[self.sites.candidates]
        count = reduced(jnp.add, flips, lambda row: row.astype(jnp.int32))
        candidate = _position(flips, (second_luck * count).astype(jnp.int32))
        site = jnp.asarray(self.sites.candidates)[candidate]
        rises = jnp.take_along_axis(after, site[None], 0)[0]
        weight = jnp.where((count > 0) & (chance > 0), count / (chance * steps.chance), 0)
        # Rounding may put the root just outside, when the trigger is computed again.
        margin, sign = 4 * resolution(low), jnp.where(rises, 1, -1).astype(luck.dtype)
        low, high = jnp.where(rises, low, -high) - margin, jnp.where(rises, high, -low) + margin
        return Move(candidate, sign[:, None] * self.direction[None], weight, low, high)

    def _stair(self, held_at: Array, is_positive: Array) -> tuple[Array, Array]:
        """The worths at one place with the outcomes of another, and the tags of those outcomes."""
        sides = jnp.where(is_positive, 1, -1).astype(jnp.int8) * self.is_served[:, None]
        tags = jnp.where(self.is_served, tags_for(self.is_served.shape), 0)[:, None]
        found = reduced(jnp.add, (is_positive, tags), lambda row: jnp.where(row[0], row[1], 0))
        return self.lines.worths(held_at, sides), found


def _position(flags: Array, skipped: Array) -> Array:
    """By path, the row of the true flag that follows `skipped` others, or else the last row."""

    def counted(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        seen = state[0] + flags[k].astype(jnp.int32)
        return seen, state[1] + (seen <= skipped).astype(jnp.int32)

    def by_rows() -> Array:
        return lax.fori_loop(0, len(flags) - 1, counted, (jnp.zeros_like(skipped),) * 2)[1]

    def whole() -> Array:
        seen = jnp.cumsum(flags[:-1], axis=0, dtype=skipped.dtype)
        return jnp.sum(seen <= skipped[None], axis=0, dtype=skipped.dtype)

    return lax.platform_dependent(cpu=by_rows, default=whole)
