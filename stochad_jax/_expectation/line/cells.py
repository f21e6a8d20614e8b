"""Choosing among many sites, in a time that is linear in their number.

With all but the outcomes held still, the payment is a staircase along the line. The line is cut
into *cells*, one of those is drawn by the change of the payment across it, and a walk finds a step
in it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from stochad_jax._expectation.line.linearising import Linearised
from stochad_jax._expectation.line.payoff.stages import LinePayoff
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.program.staging import on_paths, reduced, staged
from stochad_jax._expectation.staircase.chance import bits, mixed_bits
from stochad_jax._expectation.staircase.walk import chance_of_lower, one_half

# No root counts as further away than this.
SAFE_DISTANCE = 6.0
# The cells would have equal chances under a normal law of this deviation.
CELLS, DEVIATION = 16, 1.3
# After this many halvings, what is left of a cell seldom holds two roots.
HALVINGS = 8
# Steps may cancel within a cell, or be misjudged from its middle. So each cell that holds a root is
# credited with this share of the typical change.
CREDIT = 0.15
# A walk reads each root many times, and is faster with short whole numbers. It counts places in
# this many grid points for each deviation. An importance of 1 gets this grade, and each factor of e
# this many more.
GRID_POINTS, USUAL_GRADE, GRADES = 2048, 200, 8

_EDGES = DEVIATION * special.ndtri(np.linspace(0, 1, CELLS + 1))
_EDGES = np.clip(_EDGES, -SAFE_DISTANCE - 0.01, SAFE_DISTANCE + 0.01)
# The outer cells are judged by their inner ends, where most of their chance lies.
_JUDGED = np.clip(_EDGES, _EDGES[1] - 1, _EDGES[-2] + 1)
_MIDDLES = (_JUDGED[1:] + _JUDGED[:-1]) / 2


class Choice(NamedTuple):
    """The sites that the paths measure, by (crossing, path)."""

    site: Array
    factor: Array  # 1 over the number of times that a path is expected to choose that site.


class Outlook(NamedTuple):
    """What the forecast says, with the paths last."""

    linearised: Linearised
    senses: Array  # By served group. The other two are by site.
    roots: Array
    importance: Array  # About the weight of a jump of 1 there, or 0 if the site is not measured.

    def outcomes_at(self, payoff: LinePayoff, place: Array) -> Array:
        """For one path, whether each trigger is positive."""
        pairs = zip(payoff.served, self.senses, strict=True)
        return jnp.concatenate([(self.roots[one.sites] < place) == (x > 0) for one, x in pairs])


def at_steps(expected: Array, uniform: Array, crossings: int) -> Choice:
    """The rows in whose parts of the running sum lie `uniform`, `uniform` + 1, and so on."""
    sums, steps = on_paths(jnp.cumsum, expected), np.arange(crossings, dtype=uniform.dtype)[:, None]
    rows = jnp.sum(sums[:, None] <= (uniform[None] + steps)[None], axis=0, dtype=jnp.int32)
    is_found, rows = rows < len(sums), jnp.minimum(rows, len(sums) - 1)
    own = picked(expected, rows)
    return Choice(rows, jnp.where(is_found & (own > 0), 1 / own, 0))


def by_walks(
    sample: LineSample, outlook: Outlook, crossings: int, uniform: Array, seed: Array
) -> Choice:
    dtype, paths = uniform.dtype, uniform.shape[1]
    middles, edges = jnp.asarray(_MIDDLES, dtype), jnp.asarray(_EDGES * GRID_POINTS, jnp.int16)
    grades = jnp.clip(jnp.log(outlook.importance) * GRADES + USUAL_GRADE, 1, 255)
    grades = jnp.where(outlook.importance > 0, grades, 0).astype(jnp.uint8)
    roots = jnp.floor(outlook.roots * GRID_POINTS).astype(jnp.int16)
    leaves, structure = jax.tree.flatten(outlook._replace(roots=roots, importance=grades))

    def staircase(held_at: Array) -> Callable[[Array], Array]:
        def one_path(*arrays: Array) -> list[Array]:
            own, (held_at, place) = jax.tree.unflatten(structure, arrays[:-2]), arrays[-2:]
            handed = own.linearised.handed_at(held_at)
            return [sample.payment(handed, own.outcomes_at(sample.payoff, place))]

        payments = staged(one_path, [*leaves, held_at], [roots[0]])
        return lambda place: payments(place)[0]

    def most_important(low: Array, high: Array) -> Array:
        grade = reduced(jnp.maximum, (roots, grades), lambda x: _between(low, high, x) * x[1])
        return jnp.where(grade > 0, jnp.exp((grade.astype(dtype) - USUAL_GRADE) / GRADES), 0)

    def of_cell(cell: Array) -> tuple[Array, Array]:
        ends = jnp.broadcast_to(lax.dynamic_slice_in_dim(edges, cell, 2)[:, None], (2, paths))
        return lax.map(staircase(jnp.full(paths, middles[cell])), ends), most_important(*ends)

    payments, importance = lax.map(of_cell, np.arange(CELLS))
    changes = jnp.nan_to_num(jnp.abs(payments[:, 1] - payments[:, 0]), posinf=0)
    typical = jnp.sum(changes * importance) / jnp.sum(importance * (changes > 0))
    merits = importance * (CREDIT + jnp.where(typical > 0, changes / typical, 0))
    expected = jnp.where(merits > 0, crossings * merits / merits.sum(axis=0, keepdims=True), 0)

    def one_crossing(crossing: tuple[Choice, Array]) -> Choice:
        (cell, factor), k = crossing
        payment_at = staircase(middles[cell])

        def halved(_: Array, last: tuple) -> tuple:
            low, high, factor, uniform = last  # Each end is a place and the payment there.
            middle = (place := (low[0] + high[0]) >> 1), payment_at(place)
            favours = most_important(low[0], place), most_important(place, high[0])
            lower = chance_of_lower((middle[1] - low[1], high[1] - middle[1]), favours, False)
            is_lower, taken, uniform = one_half(lower, uniform)
            ends = jax.tree.map(
                functools.partial(jnp.where, is_lower), (low, middle), (middle, high)
            )
            return *ends, factor / taken, uniform

        # Each walk has the whole range from 0 to 1, so that it is unbiased on its own. It adapts to
        # the paths of its crossing, and walks that had parted the range between them would not fit.
        own_uniform = jnp.minimum((uniform[1] + k.astype(dtype) / crossings) % 1, 1 - 2.0**-23)
        start = (
            *((edges[cell + n], picked(payments[:, n], cell)) for n in (0, 1)),
            factor,
            own_uniform,
        )
        low, high, factor, _ = lax.fori_loop(0, HALVINGS, halved, start)
        site, count = _any_between(low[0], high[0], (roots, grades), bits(paths, seed + 8 + k))
        return Choice(site, jnp.where(count > 0, factor * count.astype(dtype), 0))

    return lax.map(
        one_crossing,
        (at_steps(expected, uniform[0], crossings), np.arange(crossings, dtype=np.uint32)),
    )


def _between(low: Array, high: Array, site: tuple) -> Array:
    """Whether a site, given by its root and its grade, is measured and lies between two places."""
    return (low <= site[0]) & (site[0] < high) & (site[1] > 0)


def _any_between(low: Array, high: Array, sites: tuple, uniform: Array) -> tuple[Array, Array]:
    """By path, a random one of the sites that lie between two places, and their number."""
    room = np.uint32(2 ** len(sites[0]).bit_length())
    rows = *sites, np.arange(len(sites[0]), dtype=np.uint32)[:, None]

    def ticket(row: tuple) -> Array:
        return _between(low, high, row) * (mixed_bits(uniform + row[2]) // room * room + row[2])

    site = (reduced(jnp.maximum, rows, ticket) % room).astype(jnp.int32)
    return site, reduced(jnp.add, rows, lambda row: _between(low, high, row).astype(jnp.int32))
