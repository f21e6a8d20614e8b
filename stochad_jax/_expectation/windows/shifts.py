"""Shifting all levels together, which makes each path's payoff a staircase in one number.

A *shift* d adds d·u to the trigger of every site, where u is that site's *unit*. Only outcomes
change with d, so the payoff moves in *steps*, and each step belongs to the site that flips there.
The shifts that are tried lie on a grid, whose points are numbered, and lie closest together near 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.guards.nodes import FLIPPED, MEASURED
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.checksums import checksum_weights
from stochad_jax._expectation.program.graph.nodes import Graph, Result, Run
from stochad_jax._expectation.program.graph.sites import COMPARISONS, EQUALITIES

# The grid point n stands for the shift BEND·y / (1 − |y|), where y = n / SPAN. So grid points are
# four times as far apart at a shift of BEND as they are at 0, and the grid point SPAN is infinitely
# far.
BEND, SPAN = 0.5, 576
# The widest walk starts with this many grid points to each side of 0, which is a shift of 4.
WIDEST = 512


def shift_at(grid_point: Any) -> Any:
    """The shift that a grid point stands for. It need not be whole."""
    y = grid_point * (1 / SPAN)
    return BEND * y / (1 - abs(y))


def grid_point_at(shift: Array) -> Array:
    """Undo `shift_at`."""
    shift = jnp.clip(shift, -1e30, 1e30)
    return SPAN * shift / (BEND + jnp.abs(shift))


def grid_point_with_offset(shift: Array, offset: Array) -> Array:
    """The grid point whose shift, plus `offset` times the spacing there, is the given shift.

    Offsets of both signs then leave the density of the steps as it is. They would raise it near 0
    if they were just taken off the grid point, because the spacing has a kink there.
    """
    grid_point = grid_point_at(shift - offset * (BEND / SPAN))
    return grid_point - offset * (1 - (1 - jnp.abs(grid_point) * (1 / SPAN)) ** 2)


class Shift(NamedTuple):
    """How far one path is shifted."""

    size: Array
    # The distance between grid points there, with a sign that is random but fixed for the path.
    spacing: Array
    other: Array  # The size at the other end of a step that is being measured, or else its own.

    @classmethod
    def at(cls, grid_point: Array, sign: Array, other: Array | None = None) -> "Shift":
        grid_point = grid_point.astype(sign.dtype)
        spacing = sign * (shift_at(grid_point + 0.5) - shift_at(grid_point - 0.5))
        other = grid_point if other is None else other.astype(sign.dtype)
        return cls(shift_at(grid_point), spacing, shift_at(other))


class ShiftCoefficients(NamedTuple):
    """By site, what a shift d adds to the trigger: gap + along·d + away·|d| + offset·spacing."""

    # It keeps the level clear of a point mass, or is huge if the outcome must never change.
    gap: Array
    along: Array  # The unit, with the sign of the site's direction. 0 if it has a point mass.
    away: Array  # The same for a site with a point mass, whose level only moves away from that.
    held: Array  # No shift flips a trigger that is smaller than this.
    offset: Array  # A few units, so that sites with one boundary flip one after another.

    @property
    def reports_checksums(self) -> bool:
        return True

    def by_node(self, graph: Graph) -> list["ShiftCoefficients"]:
        """The coefficients of each node. The sites of a unit group share theirs."""
        groups: list[Any] = graph.groups
        return [
            own if kinds[0].unit_group is None else jax.tree.map(lambda x: x[(0,) * x.ndim], own)
            for (kinds, _), own in zip(groups, graph.by_node(self), strict=True)
        ]

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        """A comparison's outputs and checksums under the `Shift` that is the run's setting."""
        (formula, is_strict), shift = COMPARISONS[node.name], run.setting
        if node.name in EQUALITIES:
            outcome = self.is_positive(trigger, shift) == is_strict
        else:  # This gives the same for less work, and leaves NaN and infinity to the comparison.
            added = formula(1, 0) * self.added(shift.size, shift.spacing)
            if not node.site.gathers:
                added = jnp.where(jnp.abs(operands[0] - operands[1]) < self.held, 0, added)
            moved = operands[0] + added.astype(node.inputs[0].aval.dtype)
            (outcome,) = jaxprs.bind(node.equation, [moved, operands[1]])
        checksums = []
        if run.purpose == "replay":
            checksums = [
                jnp.where(outcome, checksum_weights(outcome.shape), 0).sum(dtype=jnp.int32)
            ]
        return [outcome, self.pinning(trigger, shift) if node.site.pinned else None], checksums

    def ranking_shift(self, run: Run) -> tuple[Array, Array]:
        """How far each row of a ranking is shifted, and whether it has ties."""
        coefficients = jax.tree.map(lambda x: x[:, :1], self)
        return coefficients.added(*run.setting[:2]), jnp.any(coefficients.away != 0)

    def added(self, size: Array, spacing: Array) -> Array:
        return self.gap + self.along * size + self.away * jnp.abs(size) + self.offset * spacing

    def is_positive(self, trigger: Array, shift: Shift) -> Array:
        added = self.added(shift.size, shift.spacing)
        return trigger + jnp.where(jnp.abs(trigger) < self.held, 0, added) > 0

    def pinning(self, trigger: Array, shift: Shift) -> Array:
        """The sum of `FLIPPED` and `MEASURED`, where each applies, for the site's pins."""
        here, there = (self.is_positive(trigger, shift._replace(size=d)) for d in shift[::2])
        return (here != there) * MEASURED + (here != (trigger > 0)) * FLIPPED


class Flips(NamedTuple):
    """By site, where it flips on a path whose triggers are known before it is replayed.

    A site is positive at the grid point n if along·n + away·|n| is above its height. All are whole
    numbers, which makes a replay cheap.
    """

    height: Array
    along: Array  # The signs of these fields of `ShiftCoefficients`.
    away: Array

    @property
    def reports_checksums(self) -> bool:
        return False

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        """A comparison's outputs.

        The run's setting is its grid point, and that at the step's other end.
        """
        outcome = self.is_positive_at(run.setting[0]) == COMPARISONS[node.name][1]
        pinning = self.pinning(trigger, run.setting) if node.site.pinned else None
        return [outcome, pinning], []

    def ranking_shift(self, run: Run) -> tuple[Array, Array]:
        """No shift, since a ranking cannot be flipped in this way."""
        return jnp.zeros_like(self.height[:, :1], jnp.float32), jnp.array(False)

    def is_positive_at(self, grid_point: Array) -> Array:
        return self.along * grid_point + self.away * jnp.abs(grid_point) > self.height

    def pinning(self, trigger: Array, grid_points: Sequence[Array]) -> Array:
        """The sum of `FLIPPED` and `MEASURED`, where each applies, for the site's pins."""
        here, there = (
            self.is_positive_at(grid_point) != (trigger > 0) for grid_point in grid_points
        )
        return (here | there) * MEASURED + here * FLIPPED

    def crossings(self, before: Array, after: Array) -> Array:
        """1 if a site turns positive between two grid points, −1 if it turns back, or else 0."""
        was, now = (
            self.is_positive_at(grid_point).astype(jnp.int8) for grid_point in (before, after)
        )
        return now - was
