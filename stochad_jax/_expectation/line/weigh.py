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

from stochad_jax._expectation.line.aim import may_share
from stochad_jax._expectation.line.choose import is_exhaustive
from stochad_jax._expectation.line.jumps import Crossings
from stochad_jax._expectation.line.linearising import Ends, Linearised, of_sites
from stochad_jax._expectation.line.measure import Measured
from stochad_jax._expectation.line.payoff.stages import LinePayoff, Shared
from stochad_jax._expectation.line.sample import Paths, flat_linearised
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import payment, picked, weighted
from stochad_jax._expectation.program.staging import on_paths

# The strata of a line, if each needs a simulation, and if it does not. There are twice as many if
# the decisions read at most this many numbers.
STRATA, FLAT_STRATA, FEW_NUMBERS = 2, 4, 16
# They meet no further out than this, and their places keep this chance away from either end.
FARTHEST_EDGE, LEAST_CHANCE = 4.0, 1e-7
# Among millions of places, rounding puts one on the very 0 of a root, whose slope is infinite. That
# counts on at most this many paths, which is enough to show an argument that is often 0.
PATHS_WITH_ZEROS = 1024


class Summands(NamedTuple):
    """What one pass of the derivative weighs, by (row, path).

    A flat payoff needs one pass. For a curved one each pass is one simulation, at one place.
    """

    crossings: Crossings
    places: Array  # One in each stratum.
    chances: Array
    ends: Ends | None  # Only for a flat payoff.


def summands_of(payoff: LinePayoff, measured: Measured, uniform: Array) -> Summands:
    """The summands of all passes, along a new first axis.

    Half of the strata lie to each side of the edge, so that none holds the jump there.
    """
    count = FLAT_STRATA * (1 + (payoff.numbers_read <= FEW_NUMBERS)) if payoff.is_flat else STRATA
    count *= payoff.has_pathwise
    sides = np.repeat([-1, 1], count // 2).astype(uniform.dtype)[:, None]
    parts = np.tile(np.arange(count // 2), 2).astype(uniform.dtype)[:, None]
    edge = jnp.clip(measured.edge, -FARTHEST_EDGE, FARTHEST_EDGE)[None]
    chances = lax.erfc(sides * edge * 0.5**0.5) / count
    tails = jnp.clip(chances * (parts + uniform[None]), LEAST_CHANCE, 1 - LEAST_CHANCE)
    places, crossings = sides * 2**0.5 * lax.erf_inv(1 - 2 * tails), measured.crossings
    if payoff.is_flat:
        return Summands(
            crossings, *jax.tree.map(lambda x: x[None], (places, chances, measured.ends))
        )
    member, _, weight = (jnp.pad(x, ((0, count), (0, 0), (0, 0))) for x in crossings)
    places = jnp.concatenate([crossings.place[:, 0], places])[:, None]
    chances = jnp.pad(chances, ((len(crossings.place), 0), (0, 0)))[:, None]
    return Summands(Crossings(member, places, weight), places, chances, None)


def by_path(
    payoff: LinePayoff,
    output_weights: list[Array],
    run: Run,
    shared: Shared,
    paths: Paths,
    summands: Summands,
) -> Array:
    """Each path's part of the number. Only `shared` and the noise with no law have derivatives."""
    (member, place, weight), places, chances, ends = summands

    def simulated(z: Array, others: list[Any]) -> tuple[Array, Array]:
        *handed, margins = payoff.state(shared, run, z, others)
        outcomes = payoff.least(shared, lax.stop_gradient(margins)) > 0
        return payment(output_weights, payoff.decide(shared, run, handed, outcomes)[0]), margins

    def on_linearised(linearised: Linearised, ends: Ends, place: Array, skips: Array) -> Array:
        given = linearised.handed_at(place), ends.outcomes_at(place)
        outputs, _ = payoff.decide(shared, run._replace(skips_zeros=skips), *given)
        return payment(output_weights, outputs)

    if ends is None:
        payments, margins = on_paths(simulated, paths.at(place[0]), paths.others)
        return weighted(weight, picked(margins, member), 0) + weighted(chances, payments[None], 0)
    linearised = flat_linearised(payoff, shared, run, paths)
    is_by_site = may_share(payoff) and is_exhaustive(payoff)
    pick = functools.partial(of_sites, payoff) if is_by_site else picked
    margins, slopes = (pick(x[-1], member) for x in linearised[1:])
    total = weighted(weight, margins + (place - linearised.place[None]) * slopes, 0)
    if not payoff.has_pathwise:
        return total
    # With a checkpoint, memory is that of one place.
    payments_at = jax.checkpoint(functools.partial(on_paths, on_linearised), prevent_cse=False)
    count = places.shape[-1]
    skips = jnp.arange(count) % (count // PATHS_WITH_ZEROS + 1) != 0
    payments = lax.map(lambda x: payments_at(linearised.without_margins(), ends, x, skips), places)
    return total + weighted(chances, payments, 0)
