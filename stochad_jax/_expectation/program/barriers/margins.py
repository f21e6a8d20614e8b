"""The *margin* of a comparison: its signed distance from flipping, positive where it holds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Result, Run
from stochad_jax._expectation.program.graph.sites import COMPARISONS, trigger_of

# Levels of one sign that differ by more than this factor are taken to be in different units, as
# those of several assets may be. Each margin is then divided by its level.
OTHER_UNITS = 3.0


@dataclasses.dataclass(eq=False)
class Margin(Node):
    """The margin of a comparison, from its operands, and then its levels if those are an array."""

    holds: bool = True  # Otherwise it is the margin of the opposite condition.

    @property
    def name(self) -> str:
        return "margin"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (outcome,) = jaxprs.bind(self.equation, inputs[:2])
        name = self.equation.primitive.name
        trigger = trigger_of(name, self.inputs[:2], inputs[:2], outcome)
        margin = trigger if COMPARISONS[name][1] == self.holds else -trigger
        for levels in lax.stop_gradient(inputs[2:]):
            sizes = jnp.where(jnp.isfinite(levels), jnp.abs(levels), jnp.nan)
            has_one_sign = jnp.all(levels > 0) | jnp.all(levels < 0)
            differ = has_one_sign & (jnp.nanmax(sizes) > OTHER_UNITS * jnp.nanmin(sizes))
            margin *= jnp.where(differ & jnp.isfinite(levels), 1 / sizes, 1).astype(margin.dtype)
        return [margin.astype(self.outputs[0].aval.dtype)], []
