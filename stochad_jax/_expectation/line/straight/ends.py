"""The ends of the interval on which each trigger is positive, and the jumps at those ends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.laws import places_on
from stochad_jax._expectation.line.roots import FARTHEST, resolution
from stochad_jax._expectation.line.straight.packing import BEYOND, member_of, packed
from stochad_jax._expectation.line.straight.payoff import Linear, Payoff, Sample
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.staging import staged
from stochad_jax._lean import once


class Fixed(NamedTuple):
    """A payoff with its inputs, which have no derivative."""

    payoff: Payoff
    shared: list[Array]
    shares: list[Array]
    linear: Linear  # That of any one path. Its margins are the same on all.

    def linear_on(self, others: list[Any]) -> Linear:
        """That of a path with this noise of no law."""
        has_any = jax.tree.leaves(others)
        return self.payoff.linear(self.shared, others, Run("watch")) if has_any else self.linear


class Crossings(NamedTuple):
    """Where the lines cross one site's boundary, by (end, path)."""

    member: Array
    distance: Array  # From the path's own place.
    terms: Array  # The density there times the jump, or 0 if the line does not cross.
    weight: Array  # That over the slope of the member's margin.
    density: Array
    is_undefined: Array  # The jump is not finite.


def outcomes_at(ends: Array, place: Array) -> Array:
    """Whether each trigger is positive, from its lower and upper end along the first axis."""
    return (ends[0] < place) & (place < ends[1])


class Lines:
    """The lines through some paths in one direction. The `sample` has the paths last."""

    def __init__(self, fixed: Fixed, normals: Array, sample: Sample, direction: Array) -> None:
        self._payoff, self._shared, self._shares, linear = fixed
        self._sample, self._direction = sample, direction
        self.own_places = places_on(normals, direction)
        self._origins, self._slopes = linear.origins, linear.changes(direction)[-1]
        self._fixed, senses = fixed, jnp.array([1, -1], jnp.int8)
        by_end: tuple[Array, Array] = (
            lax.map(self._end, senses)
            if self._payoff.has_barrier
            else jax.vmap(self._nearest)(senses)
        )
        self.ends, self._members = by_end  # By (end, site, path).

    def crossings(self, site: Array, coin: Array) -> Crossings:
        """Those of a site, whose trigger rises in this direction unless it has several members.

        Sites that share a root flip one after another, so that their jumps add up to the joint one.
        The `coin` of each path says whether that is in the order of their numbers, or the reverse.
        """
        count = 1 + self._payoff.has_barrier
        ends, members = (
            lax.dynamic_index_in_dim(x, site, 1, False) for x in (self.ends, self._members)
        )
        (lower, upper), places, members = ends, ends[:count], members[:count]
        exists = (jnp.abs(places) < FARTHEST) & (lower < upper)[None]
        places = once(jnp.where(exists, places, self.own_places[None]))
        numbers = jnp.arange(self.ends.shape[1])[:, None]
        # Whichever way each of two sites looks at their boundary, both agree on what lies after it.
        uneven = np.sqrt(np.arange(2, len(self._direction) + 2), dtype=places.dtype)
        onwards = jnp.sum(self._direction * uneven) > 0
        is_after = ((numbers < site) == coin[None]) == onwards
        beside = once(jnp.where(is_after, 1, -1).astype(places.dtype) * resolution(places))
        worths = self._replayer()

        def jump(place: Array) -> Array:
            outcomes = outcomes_at(self.ends, place[None] + beside)
            sides = jnp.where(
                (numbers == site)[None], np.array([True, False])[:, None, None], outcomes[None]
            )
            ((above, below),) = jax.vmap(worths, (None, 0))(place, sides)
            return (above - below).astype(place.dtype)

        sizes = jax.vmap(jump)(places)
        density = jnp.where(exists, jnp.exp(-(places**2) / 2) / math.sqrt(2 * math.pi), 0)
        terms = jnp.where(exists & jnp.isfinite(sizes), density * sizes, 0)
        weight = jnp.where(terms != 0, terms / jnp.abs(self._slopes[members]), 0)
        distance = places - self.own_places[None]
        members = jnp.broadcast_to(members, places.shape)
        return Crossings(members, distance, terms, weight, density, ~jnp.isfinite(sizes))

    def _end(self, sense: Array) -> tuple[Array, Array]:
        """`_nearest`. The upper ends need no search if no member falls, as is usual."""
        shape, dtype = (len(self._payoff.rest.sites), len(self.own_places)), self.own_places.dtype
        nowhere = jnp.full(shape, BEYOND, dtype), jnp.zeros(shape, jnp.int32)
        is_needed = (sense > 0) | jnp.any(self._slopes < 0)
        return lax.cond(is_needed, self._nearest, lambda _: nowhere, sense)

    def _nearest(self, sense: Array) -> tuple[Array, Array]:
        """By (site, path), the last root of the members that rise, and its member.

        With a `sense` of −1 it is the first root of those that fall.
        """
        slopes, origins = self._slopes, self._origins[-1]
        rises = sense * slopes > 0
        # A member that falls has its root at the other end, and one that stays has none.
        origins = jnp.where((sense * slopes < 0) & jnp.isfinite(origins), jnp.inf, origins)
        per_slope = 1 / jnp.maximum(
            jnp.where(rises, jnp.abs(slopes), 0), jnp.finfo(slopes.dtype).tiny
        )

        def reaches(changes: Array, own_place: Array, members: Any = slice(None)) -> Array:
            margins = origins[members] + changes - own_place.astype(slopes.dtype) * slopes[members]
            return margins * per_slope[members]

        def one_path(changes: Array, own_place: Array) -> list[Array]:
            by_member = packed(reaches(changes, own_place))
            return [self._payoff.least(self._shared, self._origins[:-1], by_member)]

        changes, own = self._sample.changes, self.own_places
        if self._payoff.has_barrier:
            (least,) = staged(one_path, [], (changes, own))(changes, own)
            member = member_of(least, len(slopes))
            changes = jnp.take_along_axis(changes, member, 0, mode="promise_in_bounds")
        else:  # Each site has the same member on all paths.
            least = one_path(changes[:, 0], own[0])[0][:, None]
            member = member_of(least, len(slopes))
            changes = changes[member[:, 0]]
        reach = reaches(changes, own[None], member)
        # The least is infinite if a mask or a fixed comparison has set it.
        reach = jnp.clip(jnp.where(jnp.isinf(least), least, reach), -BEYOND, BEYOND)
        return -sense * reach.astype(own.dtype), member

    def _replayer(self) -> Callable[..., list[Array]]:
        """From places by path, and outcomes by (site, path), to the worths."""
        payoff, shared, shares = self._payoff, self._shared, self._shares
        fixed, structure = jax.tree.flatten((self._sample._replace(changes=None), self.own_places))

        def one_path(*arrays: Any) -> list[Array]:
            path, own_place = jax.tree.unflatten(structure, arrays[:-2])
            linear = self._fixed.linear_on(path.others)
            track = linear.track(path, linear.changes(self._direction), own_place)
            return [payoff.worth(shared, shares, track.at(arrays[-2]), arrays[-1], Run("replay"))]

        return staged(one_path, fixed, [self.own_places, self.ends[0] > 0])
