"""The paths of one gradient, each with its line. All arrays have the paths on their last axis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line import linearising
from stochad_jax._expectation.line.linearising import SLOPES, Ends, Linearised, Roots, with_slopes
from stochad_jax._expectation.line.payoff.stages import LinePayoff, Shared
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import payment, picked
from stochad_jax._expectation.program.staging import on_paths


class Paths(NamedTuple):
    normals: Array  # By (entry, path).
    others: list[Any]  # By leaf, with None for those that have a law.
    own_places: Any = None
    directions: Any = None  # By (entry, block).

    def by_path(self, by_block: Array) -> Array:
        return jnp.repeat(by_block, self.normals.shape[1] // by_block.shape[-1], axis=-1)

    def at(self, place: Array) -> Array:
        """The normals of the paths, moved along their lines."""
        return self.normals + (place - self.own_places)[None] * self.by_path(self.directions)


class Lines(NamedTuple):
    """What each line is for. The first three fields are by path, and the others as in `Aim`."""

    member: Array  # The one whose own line it is, or −1 for the shared line.
    weight: Array  # 1 over the chance of getting that line.
    start: Array  # Where on it to begin the search for a root.
    senses: Array
    is_accepted: Array
    is_shared: Array  # By (member, path), or with one column for all paths.


def flat_linearised(payoff: LinePayoff, shared: Shared, run: Run, paths: Paths) -> Linearised:
    """The linearisations of a flat payoff, which are exact."""
    state = on_paths(functools.partial(payoff.state, shared, run), paths.normals, paths.others)
    slopes = jax.tree.map(paths.by_path, slopes_at_origin(payoff, shared, run, paths))
    return Linearised(paths.own_places, state, slopes)


def slopes_at_origin(payoff: LinePayoff, shared: Shared, run: Run, paths: Paths) -> list[Any]:
    """By block, the slopes of the state where all normals are 0."""
    origin = np.zeros(len(paths.normals), paths.normals.dtype)
    length = paths.normals.shape[1] // paths.directions.shape[1]
    firsts = jax.tree.map(lambda x: x[..., ::length], paths.others)
    one_path = functools.partial(with_slopes, payoff, shared, run, origin)
    return on_paths(lambda *x: one_path(*x)[1], paths.directions, firsts)


class LineSample(NamedTuple):
    """All that the steps after the draw need. Nothing in it has a derivative."""

    payoff: LinePayoff
    shared: Shared
    output_weights: list[Array]
    paths: Paths
    lines: Lines

    @property
    def senses(self) -> Array:
        """By (served group, path), 1 if the triggers that are measured rise, and otherwise −1."""
        return jnp.where(self.lines.member[None] >= 0, 1, self.lines.senses[:, None])

    def allows(self, member: Any) -> Array:
        """Whether each path's line measures some members, which are by (row, path) or by row."""
        own, table = self.lines.member[None], self.lines.is_shared
        if table.shape[1] > 1:
            is_shared = picked(table, jnp.broadcast_to(member, (len(member), own.size)))
        else:
            is_shared = table[:, 0][member]
        is_accepted = self.lines.is_accepted[self.payoff.members.group][member] & (member >= 0)
        return jnp.where(own >= 0, (member == own) & ~is_shared, is_shared) & is_accepted

    def roots(self, linearised: Linearised, ends: Ends | None = None) -> Roots:
        """The roots that the lines measure, by (site, path).

        The `ends` of exact linearisations save time.
        """
        payoff, senses = self.payoff, self.senses
        if ends is None or not payoff.has_barrier:
            is_allowed = self.allows(np.arange(len(payoff.members.group), dtype=np.int32)[:, None])
            return linearising.first_roots(payoff, self.shared, linearised, senses, is_allowed)
        member, sense = linearising.end_members(payoff, ends, senses), senses[payoff.site_groups]
        slope = linearising.of_sites(payoff, linearised.slopes[-1], member).astype(sense.dtype)
        member = jnp.where(self.allows(member) & (sense * slope > 0), member, -1)
        return Roots(jnp.where(sense > 0, ends.lower, ends.upper), member, slope)

    def linearised(self, place: Array) -> Linearised:
        """Simulate at these places. A flat payoff has the same linearisations everywhere."""
        payoff, paths = self.payoff, self.paths
        if payoff.is_flat:
            return flat_linearised(payoff, self.shared, SLOPES, paths)
        one_path = functools.partial(with_slopes, payoff, self.shared, SLOPES)
        directions = paths.by_path(paths.directions)
        return Linearised(place, *on_paths(one_path, paths.at(place), directions, paths.others))

    def payment(self, handed: list[Any], is_positive: Array, is_own: Any = None) -> Array:
        """The payment of one path with these outcomes."""
        outputs = self.payoff.decide(self.shared, Run("replay"), handed, is_positive, is_own)[0]
        return payment(self.output_weights, outputs).astype(self.paths.normals.dtype)
