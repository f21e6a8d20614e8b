"""The paths of one gradient, each with its line. All arrays have the paths on their last axis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.aim import Aim
from stochad_jax._expectation.line.draw import Lines
from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.line.tracks import (
    SLOPES,
    Ends,
    Roots,
    Track,
    first_roots,
    of_sites,
    owners,
    picked,
    with_slopes,
)
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import worth
from stochad_jax._expectation.program.staging import on_paths


class Paths(NamedTuple):
    normals: Array  # By (entry, path).
    others: list[Any]  # By leaf, with None for those that have a law.
    own_places: Array
    directions: Array  # By (entry, block).

    def by_path(self, by_block: Array) -> Array:
        return jnp.repeat(by_block, len(self.own_places) // by_block.shape[-1], axis=-1)

    def at(self, place: Array) -> Array:
        """The normals of the paths, moved along their lines."""
        return self.normals + (place - self.own_places)[None] * self.by_path(self.directions)


def flat_track(payoff: Payoff, shared: Shared, run: Run, paths: Paths) -> Track:
    """The tracks of a flat payoff, which are exact. Their slopes are still by block."""
    state = on_paths(functools.partial(payoff.state, shared, run), paths.normals, paths.others)
    return Track(paths.own_places, state, slopes_at_origin(payoff, shared, run, paths))


def slopes_at_origin(payoff: Payoff, shared: Shared, run: Run, paths: Paths) -> list[Any]:
    """By block, the slopes of the state where all normals are 0."""
    origin = np.zeros(len(paths.normals), paths.normals.dtype)
    length = len(paths.own_places) // paths.directions.shape[-1]
    firsts = jax.tree.map(lambda x: x[..., ::length], paths.others)
    return on_paths(
        lambda *x: with_slopes(payoff, shared, run, origin, *x)[1], paths.directions, firsts
    )


class Sample(NamedTuple):
    """All that the steps need, with no derivative. The `lines` are by path, but for their directions."""

    payoff: Payoff
    shared: Shared
    shares: list[Array]
    paths: Paths
    lines: Lines
    aim: Aim
    is_shared: Array  # As in `Aim`, but by (member, path), or alike on all paths.

    @property
    def is_on_own_line(self) -> Array:
        return self.lines.member >= 0

    @property
    def senses(self) -> Array:
        """By (served group, path), 1 if the triggers that are measured rise, and otherwise −1."""
        return jnp.where(self.is_on_own_line[None], 1, self.aim.senses[:, None])

    def allows(self, member: Array) -> Array:
        """Whether each path's line measures some members, which are by (row, path) or by row."""
        is_by_path = self.is_shared.shape[1] > 1
        member = (
            jnp.broadcast_to(member, (len(member), len(self.lines.member)))
            if is_by_path
            else member
        )
        is_shared = picked(self.is_shared, member) if is_by_path else self.is_shared[:, 0][member]
        is_own = (member == self.lines.member[None]) & ~is_shared
        is_accepted = self.aim.is_accepted[self.payoff.members.group][member]
        return jnp.where(self.is_on_own_line[None], is_own, is_shared) & is_accepted & (member >= 0)

    def roots(self, track: Track, ends: Ends | None = None) -> Roots:
        """Those that the lines measure, by (site, path). The `ends` of exact tracks save time."""
        payoff, senses = self.payoff, self.senses
        if ends is None or not payoff.has_barrier:
            is_allowed = self.allows(np.arange(len(self.is_shared), dtype=np.int32)[:, None])
            return first_roots(payoff, self.shared, track, senses, is_allowed)
        member = owners(payoff, ends, senses)
        place = jnp.where(senses[self.site_groups] > 0, ends.lower, ends.upper)
        slope = of_sites(payoff, track.slopes[-1], member).astype(place.dtype)
        is_measured = self.allows(member) & (senses[self.site_groups] * slope > 0)
        return Roots(place, jnp.where(is_measured, member, -1), slope)

    @property
    def site_groups(self) -> np.ndarray:
        sizes = [one.sites.stop - one.sites.start for one in self.payoff.served]
        return np.repeat(np.arange(len(sizes)), sizes)

    def track(self, place: Array) -> Track:
        """Simulate at these places. A flat payoff has the same tracks everywhere."""
        payoff, paths = self.payoff, self.paths
        if payoff.is_flat:
            track = flat_track(payoff, self.shared, SLOPES, paths)
            return track._replace(slopes=jax.tree.map(paths.by_path, track.slopes))
        one_path = functools.partial(with_slopes, payoff, self.shared, SLOPES)
        directions = paths.by_path(paths.directions)
        return Track(place, *on_paths(one_path, paths.at(place), directions, paths.others))

    def worth(self, handed: list[Any], is_positive: Array, is_own: Any = None) -> Array:
        """That of one path with these outcomes."""
        outputs = self.payoff.decide(self.shared, Run("replay"), handed, is_positive, is_own)[0]
        return worth(self.shares, outputs).astype(self.paths.normals.dtype)
