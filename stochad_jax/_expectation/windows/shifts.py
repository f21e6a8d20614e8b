"""Shifting all levels together, which makes each path's payoff a staircase in one number.

A *shift* d adds d·u to the trigger of every site, where u is that site's *unit*. Only outcomes
change with d, so the payoff moves in *steps*, and each step belongs to the site that flips there.
The shifts that are tried are counted in *notches*, which lie closest together near 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.guards.nodes import FLIPPED, MEASURED
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Result, Run
from stochad_jax._expectation.program.graph.sites import COMPARISONS, EQUALITIES
from stochad_jax._expectation.program.graph.tags import tags_for

# The notch n stands for the shift BEND·y / (1 − |y|), where y = n / SPAN. So notches are four times
# as far apart at a shift of BEND as they are at 0, and the notch SPAN is infinitely far.
BEND, SPAN = 0.5, 576
# The widest walk starts with this many notches to each side of 0, which is a shift of 4.
WIDEST = 512


def shift_at(notch: Any) -> Any:
    """The shift that a notch stands for. It need not be whole."""
    y = notch * (1 / SPAN)
    return BEND * y / (1 - abs(y))


def notch_at(shift: Array) -> Array:
    """Undo `shift_at`."""
    shift = jnp.clip(shift, -1e30, 1e30)
    return SPAN * shift / (BEND + jnp.abs(shift))


def notch_with_offset(shift: Array, offset: Array) -> Array:
    """The notch whose shift, plus `offset` times the spacing there, is the given shift.

    Offsets of both signs then leave the density of the steps as it is. They would raise it near 0
    if they were just taken off the notch, because the spacing has a kink there.
    """
    notch = notch_at(shift - offset * (BEND / SPAN))
    return notch - offset * (1 - (1 - jnp.abs(notch) * (1 / SPAN)) ** 2)


class Shift(NamedTuple):
    """How far one path is shifted."""

    size: Array
    # The distance between notches there, with a sign that is random but fixed for the path.
    spacing: Array
    other: Array  # The size at the other end of a step that is being measured, or else its own.

    @classmethod
    def at(cls, notch: Array, sign: Array, other: Array | None = None) -> "Shift":
        notch = notch.astype(sign.dtype)
        spacing = sign * (shift_at(notch + 0.5) - shift_at(notch - 0.5))
        other = notch if other is None else other.astype(sign.dtype)
        return cls(shift_at(notch), spacing, shift_at(other))


class Rulers(NamedTuple):
    """By site, what a shift d adds to the trigger: gap + along·d + away·|d| + offset·spacing."""

    # It keeps the level clear of a point mass, or is huge if the outcome must never change.
    gap: Array
    along: Array  # The unit, with the sign of the site's direction. 0 if it has a point mass.
    away: Array  # The same for a site with a point mass, whose level only moves away from that.
    held: Array  # No shift flips a trigger that is smaller than this.
    offset: Array  # A few units, so that sites with one boundary flip one after another.

    @property
    def reports_tags(self) -> bool:
        return True

    def by_node(self, graph: Graph) -> list["Rulers"]:
        """As `Graph.by_node`. The sites of a pooled node all have the same, and get it once."""
        groups: list[Any] = graph.groups
        return [
            own if kinds[0].pool is None else jax.tree.map(lambda x: x[(0,) * x.ndim], own)
            for (kinds, _), own in zip(groups, graph.by_node(self), strict=True)
        ]

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        """As in `Control`. The run's setting is a `Shift`."""
        (formula, is_strict), shift = COMPARISONS[node.name], run.setting
        if node.name in EQUALITIES:
            outcome = self.is_positive(trigger, shift) == is_strict
        else:  # This gives the same for less work, and leaves NaN and infinity to the comparison.
            added = formula(1, 0) * self.added(shift.size, shift.spacing)
            if not node.site.gathers:
                added = jnp.where(jnp.abs(operands[0] - operands[1]) < self.held, 0, added)
            moved = operands[0] + added.astype(node.inputs[0].aval.dtype)
            (outcome,) = jaxprs.bind(node.equation, [moved, operands[1]])
        tags = []
        if run.purpose == "replay":
            tags = [jnp.where(outcome, tags_for(outcome.shape), 0).sum(dtype=jnp.int32)]
        return [outcome, self.pinning(trigger, shift) if node.site.pinned else None], tags

    def tilt(self, run: Run) -> tuple[Array, Array]:
        """As in `Control`."""
        rulers = jax.tree.map(lambda x: x[:, :1], self)
        return rulers.added(*run.setting[:2]), jnp.any(rulers.away != 0)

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
    """By site, what `Rulers` come to on a path whose triggers are known before it is replayed.

    A site is positive at the notch n if along·n + away·|n| is above its height. All are whole
    numbers, which makes a replay cheap.
    """

    height: Array
    along: Array  # The signs of these fields of `Rulers`.
    away: Array

    @property
    def reports_tags(self) -> bool:
        return False

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        """As in `Control`. The run's setting is its notch, and that at the step's other end."""
        outcome = self.is_positive_at(run.setting[0]) == COMPARISONS[node.name][1]
        pinning = self.pinning(trigger, run.setting) if node.site.pinned else None
        return [outcome, pinning], []

    def tilt(self, run: Run) -> tuple[Array, Array]:
        """As in `Control`. A ranking cannot be flipped, and keeps its order."""
        return jnp.zeros_like(self.height[:, :1], jnp.float32), jnp.array(False)

    def is_positive_at(self, notch: Array) -> Array:
        return self.along * notch + self.away * jnp.abs(notch) > self.height

    def pinning(self, trigger: Array, notches: Sequence[Array]) -> Array:
        """As in `Rulers`."""
        here, there = (self.is_positive_at(notch) != (trigger > 0) for notch in notches)
        return (here | there) * MEASURED + here * FLIPPED

    def crossings(self, before: Array, after: Array) -> Array:
        """1 if a site turns positive between two notches, −1 if it turns back, and otherwise 0."""
        was, now = (self.is_positive_at(notch).astype(jnp.int8) for notch in (before, after))
        return now - was
