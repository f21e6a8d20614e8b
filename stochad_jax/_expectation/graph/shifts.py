"""Shifting all levels together, which makes each path's payoff a staircase in one number.

A *shift* d adds d·u to the trigger of every site, where u is that site's *unit*. Only outcomes
change with d, so the payoff moves in *steps*, and each step belongs to the site that flips there.
The shifts that are tried are counted in *notches*, which lie closest together near 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The notch n stands for the shift BEND·y / (1 − |y|), where y = n / SPAN. So notches are four times
# as far apart at a shift of BEND as they are at 0, and the notch SPAN is infinitely far.
BEND, SPAN = 0.5, 576
# What a pin is told of its site: a shift has flipped it, or its own jump is being measured.
FLIPPED, MEASURED = np.int8(1), np.int8(2)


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


def tags_for(shape: tuple[int, ...]) -> np.ndarray:
    """Random odd numbers. The sum of those of the positive sites tells sets of outcomes apart."""
    return np.random.default_rng(0).integers(2**31, size=shape, dtype=np.int32) | np.int32(1)


def mixed(tags: Sequence[Array]) -> Array:
    """One tag for several, which depends on their order.

    It must not be linear in them. A loop's tag is mixed in the same way, so a flip inside the loop
    could then cancel one outside it, and their step would be lost.
    """
    terms = (tag * factor for tag, factor in zip(tags, tags_for((len(tags),)), strict=True))
    total = sum(terms, jnp.int32(0))
    return total ^ lax.shift_right_logical(total, np.int32(15))


class Rulers(NamedTuple):
    """By site, what a shift d adds to the trigger: gap + along·d + away·|d| + offset·spacing."""

    # It keeps the level clear of a point mass, or is huge if the outcome must never change.
    gap: Array
    along: Array  # The unit, with the sign of the site's direction. 0 if it has a point mass.
    away: Array  # The same for a site with a point mass, whose level only moves away from that.
    held: Array  # No shift flips a trigger that is smaller than this.
    offset: Array  # A few units, so that sites with one boundary flip one after another.

    def added(self, size: Array, spacing: Array) -> Array:
        return self.gap + self.along * size + self.away * jnp.abs(size) + self.offset * spacing

    def is_positive(self, trigger: Array, shift: Shift) -> Array:
        added = self.added(shift.size, shift.spacing)
        return trigger + jnp.where(jnp.abs(trigger) < self.held, 0, added) > 0

    def pinning(self, trigger: Array, shift: Shift) -> Array:
        """`FLIPPED`, `MEASURED` or 0, for the site's pins."""
        here, there = (self.is_positive(trigger, shift._replace(size=d)) for d in shift[::2])
        return jnp.where(here != there, MEASURED, jnp.where(here != (trigger > 0), FLIPPED, 0))


class Flips(NamedTuple):
    """By site, what `Rulers` come to on a path whose triggers are known before it is replayed.

    A site is positive at the notch n if along·n + away·|n| is above its height. All are whole
    numbers, which makes a replay cheap.
    """

    height: Array
    along: Array  # The signs of these fields of `Rulers`.
    away: Array

    def is_positive_at(self, notch: Array) -> Array:
        return self.along * notch + self.away * jnp.abs(notch) > self.height

    # These two are as in `Rulers`. They take the notch, and that at the other end of the step.
    def is_positive(self, trigger: Array, notches: Sequence[Array]) -> Array:
        return self.is_positive_at(notches[0])

    def pinning(self, trigger: Array, notches: Sequence[Array]) -> Array:
        here, there = (self.is_positive_at(notch) != (self.height < 0) for notch in notches)
        return jnp.where(here | there, MEASURED, 0)

    def crossings(self, before: Array, after: Array) -> Array:
        """1 if a site turns positive between two notches, −1 if it turns back, and otherwise 0."""
        was, now = (self.is_positive_at(notch).astype(jnp.int8) for notch in (before, after))
        return now - was
