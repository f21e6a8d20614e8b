"""Nodes that keep a function's argument in its domain when a shift has flipped its guard.

On a path with v < 0, flipping where(v > 0, 1 + sqrt(v), 0) would take the root of a negative
number. Neither node changes anything on the boundary, which is the only place where a jump counts.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from stochad_jax._expectation.graph.nodes import Node, Result, Run

# The ends of each function's domain. Those at which it is infinite are moved in a little.
_INSIDE = 1e-7
DOMAINS = {
    **dict.fromkeys(("sqrt", "pow"), (0.0, jnp.inf)),
    **dict.fromkeys(("log", "log2", "rsqrt"), (_INSIDE, jnp.inf)),
    **dict.fromkeys(("log1p", "log2p1"), (_INSIDE - 1, jnp.inf)),
    **dict.fromkeys(("acos", "acospi", "asin", "asinpi"), (-1.0, 1.0)),
    **dict.fromkeys(("atanh", "erf_inv"), (_INSIDE - 1, 1 - _INSIDE)),
    "acosh": (1.0, jnp.inf),
}


@dataclasses.dataclass(eq=False)
class Confined(Node):
    """The argument of the function in its equation, or the nearest end of that function's domain.

    It takes the function's own inputs.
    """

    @property
    def name(self) -> str:
        return "confined"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (x, *exponent), (low, high) = inputs, DOMAINS[self.equation.primitive.name]
        is_below, is_above = x < round(low), x > (round(high) if high < jnp.inf else high)
        if exponent:  # Whole powers of a negative number exist.
            is_below &= jnp.any(exponent[0] != jnp.round(exponent[0]))
        return [jnp.where(is_below, low, jnp.where(is_above, high, x))], []


@dataclasses.dataclass(eq=False)
class Pin(Node):
    """The argument of a root that is 0 on a comparison's boundary, and is *pinned* there.

    A path that flips at a distance v from the boundary would otherwise jump by √v too much, a bias
    that fades very slowly as the window narrows. It takes the argument and the comparison's outputs.
    """

    outcomes: tuple[bool, ...] = ()  # Those for which the argument is 0 on the boundary.

    @property
    def name(self) -> str:
        return "pin"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        x, outcome, is_reached = inputs
        applies = jnp.where(outcome, True in self.outcomes, False in self.outcomes)
        return [jnp.where(is_reached & applies, 0, x)], []
