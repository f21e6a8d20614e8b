"""The jump of the payment at a root, and the weight that follows from it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.faults import ON, Faults, about_neighbours
from stochad_jax._expectation.line.linearising import (
    Ends,
    Linearised,
    Roots,
    end_members,
    resolution,
)
from stochad_jax._expectation.line.pilot import FARTHEST, dot
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.program.staging import on_paths, repeatedly

# Where the payoff may be singular on the boundary, each side's limit is extrapolated from these
# distances, in resolutions. The weights cancel a term in the distance, and one in its square root.
DISTANCES, EXTRAPOLATION = np.array([1.0, 4.0, 9.0]), np.array([3.0, -3.0, 1.0])
# It is not singular there if that jump is within this share of the one on the boundary itself.
SAME_JUMP = 1e-2


class Crossings(NamedTuple):
    """Where each path's line crosses the boundary of one member, by (crossing, path)."""

    member: Array
    place: Array
    weight: Array  # The factor on the derivative of that member's margin.


class _AtRoot(NamedTuple):
    """One crossing, with the paths last. The sites that are measured have the `own_key`."""

    linearised: Linearised
    ends: Ends
    coin: Array
    keys: Array | None  # By default the numbers of the sites.
    own_key: Array | None  # None if it is the same on all paths.
    place: Array
    sense: Array


def crossings(
    sample: LineSample, linearised: Linearised, ends: Ends, roots: Roots, sites: Any, coin: Array
) -> tuple[Crossings, Array, Faults]:
    """The crossings at some roots, their densities, and flags for their faults.

    A root counts if its member is an end of its site's interval. `sites` is by (crossing, path), or
    holds each site's number once. With None, all the sites that the member ends flip together.
    """
    payoff, (place, member, slope) = sample.payoff, roots
    exists, by_site = (
        (member >= 0) & (jnp.abs(place) < FARTHEST),
        end_members(payoff, ends, sample.senses),
    )
    place = jnp.where(exists, place, 0)
    if sites is not None and payoff.has_barrier and not payoff.is_flat:
        exists &= picked(by_site, sites) == member
    given = linearised.without_margins(), ends._replace(members=None), coin

    def one_crossing(row: tuple[Array, Array, Array]) -> tuple[Array, Faults]:
        keys = by_site if sites is None else None, row[0] if row[0].ndim else None
        return _jumps(sample, _AtRoot(*given, *keys, *row[1:]), row[0])

    rows = member if sites is None else jnp.asarray(sites), place, jnp.sign(slope)
    if len(place) > 1:
        size, faults = lax.map(one_crossing, rows)
    else:  # Outside a loop, the trades of a book can share parts of it.
        only = jax.tree.map(lambda x: x[0], rows)
        size, faults = jax.tree.map(lambda x: x[None], one_crossing(only))
    density = jnp.where(exists, jnp.exp(-(place**2) / 2) / math.sqrt(2 * math.pi), 0)
    is_undefined = ~jnp.isfinite(weight := density * size / jnp.abs(slope))
    weight = jnp.where(exists & ~is_undefined, weight, 0)
    return Crossings(member, place, weight), density, faults._replace(undefined=is_undefined)


def _jumps(sample: LineSample, at: _AtRoot, common_key: Array) -> tuple[Array, Faults]:
    """By path, the payment where the own triggers are positive less that where they are not."""
    is_singular, step = sample.payoff.may_be_singular, resolution(at.place)

    def order(at: _AtRoot) -> Any:
        keys = np.arange(sample.payoff.sites, dtype=np.int32) if at.keys is None else at.keys
        return keys - (common_key if at.own_key is None else at.own_key)

    def payment(at: _AtRoot, distance: Array, is_positive: Array) -> Array:
        # Sites that share a root flip one after another, so that their jumps add up to the joint
        # one. The coin says whether that is in the order of their keys, or the reverse.
        is_own, is_after = order(at) == 0, (order(at) > 0) == at.coin
        outcomes = at.ends.outcomes_at(at.place + jnp.where(is_after, step, -step))
        offset = at.sense * jnp.where(is_positive, distance, -distance) if is_singular else 0
        if sample.payoff.has_other_sites and not is_singular:
            # Another method's site may have the same root. It flips before all these, or after.
            offset = jnp.where(at.coin, ON, -ON).astype(at.place.dtype)
        handed = at.linearised.handed_at(at.place + offset)
        return sample.payment(handed, jnp.where(is_own, is_positive, outcomes), is_own)

    distances = np.append(0, DISTANCES * step if is_singular else []).astype(at.place.dtype)
    payments = repeatedly(payment, at, distances.repeat(2), np.tile([True, False], len(distances)))
    size, *nearby = sizes = payments[::2] - payments[1::2]
    is_regular = jnp.ones_like(at.coin)
    if nearby:
        size = dot("d,dp->p", EXTRAPOLATION.astype(size.dtype), sizes[1:])
        allowed = SAME_JUMP * (jnp.abs(size) + SAME_JUMP * jnp.abs(payments[0]))
        is_regular = jnp.abs(size - sizes[0]) <= allowed

    def faults(at: _AtRoot, is_regular: Array) -> Faults:
        reach = DISTANCES[-1].item() * step
        found = about_neighbours(sample, at.linearised, at.ends, at.place, order(at) == 0, reach)
        return found._replace(blurred=found.blurred & ~is_regular)

    return size, on_paths(faults, at, is_regular)
