"""Nodes that keep a function's argument in its domain when a method has flipped its guard.

On a path with v < 0, flipping where(v > 0, 1 + sqrt(v), 0) would take the root of a negative
number, and flipping where(v > 0, minimum(1 / v, 5), 0) would reach the far side of a pole. No node
here changes anything on the boundary, which is the only place where a jump counts.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from stochad_jax._expectation.program.graph.nodes import Node, Result, Run
from stochad_jax._expectation.program.reading.domains import DOMAINS

# What a pin is told of its site: its outcome is forced, its own jump is being measured, or both.
FLIPPED, MEASURED = np.int8(1), np.int8(2)
# A pinned value keeps this share of its distance, because a function may have a pole on the level.
KEPT_SHARE = 1e-5
# A pin is said to *reach* a point if it takes a function's argument to within this share of its
# former distance from that point.
REACHED_SHARE = 0.1

# An argument keeps this far from a pole at the end of its domain.
POLE_GAP = 1e-7


def _usable_ends(function: str) -> tuple[float, float]:
    """The ends of a function's domain, moved in a little if the function is infinite there."""
    low, high, has_poles, _ = DOMAINS[function]
    return low + has_poles * POLE_GAP, high - has_poles * POLE_GAP


@dataclasses.dataclass(eq=False)
class Confined(Node):
    """The argument of the function in its equation, or the nearest end of that function's domain.

    It takes the function's own inputs.
    """

    is_watched: bool = False  # A later test for NaN must see what the real paths give.

    @property
    def name(self) -> str:
        return "confined"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        if self.is_watched and run.purpose == "differentiate" and run.setting is None:
            return [inputs[0]], []
        (x, *exponent), (low, high) = inputs, _usable_ends(self.equation.primitive.name)
        is_below, is_above = x < round(low), x > (round(high) if high < jnp.inf else high)
        if exponent:  # Whole powers of a negative number exist.
            is_below &= jnp.any(exponent[0] != jnp.round(exponent[0]))
        return [jnp.where(is_below, low, jnp.where(is_above, high, x))], []


@dataclasses.dataclass(eq=False)
class Pin(Node):
    """A compared value, *pinned* next to its level once a shift has reached the comparison.

    A path that flips at a distance v from the boundary would otherwise jump by √v too much, a bias
    that fades very slowly as the window narrows. The pinned value lies on the side of the level
    that the outcome now claims. `PinnedArgument` decides whether a function with a domain gets it.

    It takes the value, the level, the second output of the comparison, and the value as it was
    before any other pin.
    """

    mirrors: bool = False  # While other sites are measured, it is mirrored in its level instead.

    @property
    def name(self) -> str:
        return "pin"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        x, level, pinning, real = inputs
        is_above = (real > level) != (pinning & FLIPPED != 0)
        distance = jnp.where(is_above, jnp.abs(x - level), -jnp.abs(x - level))
        pinned = lax.stop_gradient(level + KEPT_SHARE * distance)
        if self.mirrors:
            mirrored = x + lax.stop_gradient(level + distance - x)
            pinned = jnp.where(pinning >= MEASURED, pinned, mirrored)
        return [jnp.where(pinning != 0, pinned, x)], []


@dataclasses.dataclass(eq=False)
class PinnedArgument(Node):
    """The argument of the function in its equation, which a pin may change.

    It takes the argument without and with the pin, and the second output of the comparison. The pin
    is used only if it reaches the end of the function's domain, or makes the result 0, which may be
    the end of a later function's. While other sites are measured, the argument is mirrored in its
    pinned value instead. The paths that one shift brings into a branch then make up for those that
    the opposite shift takes out, where a root is steepest.
    """

    @property
    def name(self) -> str:
        return "pinned argument"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (free, pinned, pinning), function = inputs, self.equation.primitive.name
        is_free = jnp.isfinite(free)
        for point in filter(math.isfinite, {*_usable_ends(function), DOMAINS[function].zero}):
            is_free &= jnp.abs(pinned - point) > REACHED_SHARE * jnp.abs(free - point)
        mirrored = free + 2 * lax.stop_gradient(pinned - free)
        is_pinned = (pinning >= MEASURED) | ~jnp.isfinite(free)
        argument = jnp.where(is_free, free, jnp.where(is_pinned, pinned, mirrored))
        # Beside a level that is not 0, the kept share can round away, and leave a pin on a pole.
        for end in filter(math.isfinite, _usable_ends(function)):
            if end != round(end):
                argument = jnp.where((pinning != 0) & (argument == round(end)), end, argument)
        return [argument], []
