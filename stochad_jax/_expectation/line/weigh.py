"""Weigh: the number whose derivative is the gradient, from the crossings and the pathwise part.

The pathwise part is taken at several places on each line, since its noise would otherwise be most
of what is left. Each place stands for one *stratum*, which is an interval of the line.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.jumps import Crossings
from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.line.sample import Paths, flat_track
from stochad_jax._expectation.line.tracks import Ends, Track, of_sites, picked
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import worth
from stochad_jax._expectation.program.staging import on_paths

# The strata of a line, if each needs a simulation, and if it does not. There are twice as many if
# the decisions read at most this many numbers.
STRATA, FLAT_STRATA, FEW_NUMBERS = 2, 4, 16
# They meet no further out than this, and their places keep this chance away from either end.
FARTHEST_EDGE, LEAST_CHANCE = 4.0, 1e-7


class Strata(NamedTuple):
    """By (stratum, path)."""

    place: Array
    chance: Array


def strata(payoff: Payoff, edge: Array, luck: Array) -> Strata:
    """Half of them lie to each side of an edge. If that is a root, no stratum holds its jump."""
    count = FLAT_STRATA * (1 + (payoff.numbers_read <= FEW_NUMBERS)) if payoff.is_flat else STRATA
    count *= payoff.has_pathwise
    sides = np.repeat([-1, 1], count // 2).astype(edge.dtype)[:, None]
    parts = np.tile(np.arange(count // 2), 2).astype(edge.dtype)[:, None]
    edge = jnp.clip(edge, -FARTHEST_EDGE, FARTHEST_EDGE)[None]
    chance = lax.erfc(sides * edge * 0.5**0.5) / count
    tail = jnp.clip(chance * (parts + luck[None]), LEAST_CHANCE, 1 - LEAST_CHANCE)
    return Strata(sides * 2**0.5 * lax.erf_inv(1 - 2 * tail), chance)


class Terms(NamedTuple):
    """What one derivative pass weighs. For a curved payoff that is one place on each line."""

    crossings: Crossings
    strata: Strata
    ends: Ends | None  # For a flat payoff, the intervals of the sites.


def in_passes(crossings: Crossings, strata: Strata, ends: Ends | None) -> Terms:
    """The terms by (pass, row, path). A flat payoff has `ends`, and needs only one pass."""
    if ends is not None:
        return Terms(crossings, *jax.tree.map(lambda x: x[None], (strata, ends)))
    moves, places = len(crossings.place), len(strata.place)
    member, _, weight = (jnp.pad(x, ((0, places), (0, 0), (0, 0))) for x in crossings)
    place = jnp.concatenate([crossings.place[:, :1], strata.place[:, None]])
    chance = jnp.pad(strata.chance, ((moves, 0), (0, 0)))[:, None]
    return Terms(Crossings(member, place, weight), Strata(place, chance), None)


def by_path(
    payoff: Payoff,
    shared: Shared,
    shares: list[Array],
    run: Run,
    paths: Paths,
    terms: Terms,
    is_by_site: bool,
) -> Array:
    """Each path's part of the number. Only `shared` and the noise with no law have derivatives."""
    (member, place, weight), (places, chances), ends = terms

    def worth_of(handed: list[Any], outcomes: Array) -> Array:
        return worth(shares, payoff.decide(shared, run, handed, outcomes, None)[0])

    def simulated(z: Array, others: list[Any]) -> tuple[Array, Array]:
        *handed, margins = payoff.state(shared, run, z, others)
        return worth_of(handed, payoff.least(shared, lax.stop_gradient(margins)) > 0), margins

    def on_track(track: Track, ends: Ends, place: Array) -> Array:
        return worth_of(track.handed_at(place), ends.outcomes_at(place))

    if ends is None:
        worths, margins = on_paths(simulated, paths.at(place[0]), paths.others)
        pathwise = _weighted(chances[0], worths) if payoff.has_pathwise else 0
        return pathwise + _weighted(weight, picked(margins, member)).sum(axis=0)
    track = flat_track(payoff, shared, run, paths)
    slopes = jax.tree.map(paths.by_path, track.slopes)
    pick = functools.partial(of_sites, payoff) if is_by_site else picked
    margins = pick(track.state[-1], member) + (place - track.place[None]) * pick(slopes[-1], member)
    total = _weighted(weight, margins).sum(axis=0)
    if not payoff.has_pathwise:
        return total
    # With a checkpoint, memory is that of one place.
    worths_at = jax.checkpoint(functools.partial(on_paths, on_track), prevent_cse=False)
    track = track._replace(slopes=slopes).without_margins()
    return total + _weighted(chances, lax.map(lambda x: worths_at(track, ends, x), places)).sum(
        axis=0
    )


def _weighted(weights: Array, x: Array) -> Array:
    """What has no weight may have a tangent that is not finite."""
    return weights * jnp.where(weights == 0, 0, x)
