"""Making one move: the roots, the jumps and their weights, and the gradient that follows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.line.doubts import doubts_about
from stochad_jax._expectation.line.jumps import jump_at
from stochad_jax._expectation.line.moves import Move
from stochad_jax._expectation.line.paths import Lines, Movable, Path
from stochad_jax._expectation.line.roots import find_root, resolution
from stochad_jax._expectation.line.sites import Sites
from stochad_jax._expectation.line.strata import mean_along_line
from stochad_jax._expectation.program.paths import worth
from stochad_jax._expectation.subsets import merged


class Measured(NamedTuple):
    """What a move has given."""

    gradient: list[Any]
    terms: Array  # By path, the density at the root times the jump there.
    doubts: Array  # As from `doubts_about`.


class Task(NamedTuple):
    """One gradient that is wanted. `over_paths` maps a function over the `moving` inputs."""

    payoff: Movable
    sites: Sites
    shared: list[Array]
    paths: Path
    shares: list[Array]
    is_singular: bool
    moving: list[Any]
    over_paths: Callable

    def lines(self, directions: Array) -> Lines:
        return Lines(self.payoff, self.shared, self.shares, self.paths, directions)

    def measure(self, move: Move, is_served: Array, sizes: Array, coin: Array) -> Measured:
        """The jumps of the sites that a move has chosen. `is_served` and `sizes` are by site."""
        lines, site = self.lines(move.direction), jnp.asarray(self.sites.candidates)[move.candidate]

        def trigger(place: Array) -> Array:
            triggers = lines.triggers(place)
            return jnp.take_along_axis(triggers, site[None], 0)[0] if site.ndim else triggers[site]

        root = find_root(trigger, move.low, move.high)
        has_site = move.weight > 0
        density = jnp.exp(-(root.place**2) / 2) / math.sqrt(2 * math.pi)
        density = jnp.where(root.exists & has_site, density, 0)
        place = jnp.where(density > 0, root.place, lines.own_places)
        jump = jump_at(lines, self.sites, is_served, sizes, self.is_singular, site, place, coin)

        # A plateau of the trigger may begin at the root, but never on its positive side.
        is_tested = ~jnp.asarray(self.sites.is_proved)[move.candidate]
        step = jnp.minimum(root.width + resolution(place) / 8, resolution(place))
        beside = jnp.where(is_tested, place + step, place)
        triggers, pull_back = jax.vjp(
            lambda moving, place: self._recorded(moving, move.direction, site, place),
            self.moving,
            beside,
        )
        slope = pull_back(jnp.ones_like(triggers))[1]
        counts = (density > 0) & jnp.isfinite(jump.size / slope) & ~jump.is_blurred
        terms = jnp.where(counts, density * jump.size, 0)
        # The roots that are left out, by a rare chance, are made up for by the others.
        kept = jnp.sum(jnp.where(counts, density, 0))
        weights = jnp.where(counts, move.weight * terms / slope * (density.sum() / kept), 0)

        own_place = jnp.where(has_site, lines.own_places, jnp.nan)
        doubts = doubts_about(trigger, own_place, root, slope, jump, density, is_tested)
        return Measured(pull_back(weights.astype(triggers.dtype))[0], terms, doubts)

    def pathwise(self, direction: Array) -> list[Any]:
        """The derivative between the jumps, from several places along each path's line."""

        def one_path(shared: list[Array], path: Path) -> Array:
            track = self.payoff.track(shared, path, direction)

            def worth_at(place: Array) -> Array:
                return worth(self.shares, self.payoff.record(shared, track.at(place))[0])

            return mean_along_line(worth_at, track.own_place)

        return jax.grad(lambda moving: self._by_path(moving, one_path).sum())(self.moving)

    def _recorded(self, moving: list[Any], direction: Array, site: Array, place: Array) -> Array:
        """By path, the trigger of its site at its place."""
        by_path = (direction, site) if site.ndim else ()

        def one_path(shared: list[Array], path: Path, place: Array, *own: Array) -> Array:
            along, number = own or (direction, site)
            triggers = self.payoff.record(shared, self.payoff.track(shared, path, along).at(place))[
                1
            ]
            return jnp.sum(jnp.where(jnp.arange(len(triggers)) == number, triggers, 0))

        return self._by_path(moving, one_path, place, *by_path)

    def _by_path(self, moving: list[Any], function: Callable[..., Array], *arrays: Array) -> Array:
        count = len(self.shared)
        paths = self.paths._replace(others=merged(moving[count:], self.paths.others))

        def record(shared: list[Array], own: tuple) -> tuple[Array, list, list]:
            return function(shared, *own), [], []

        return self.over_paths(record, merged(moving[:count], self.shared), (paths, *arrays))[0]
