"""The node for a rounding whose tick may be so fine that the gradient can leave it out."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Group, Node, Result, Run, Site
from stochad_jax._operators.delta import widened


@dataclasses.dataclass(eq=False)
class Rounding(Node):
    """A rounding that reports its argument in a run to differentiate, and is skipped in others."""

    is_used: bool = False  # It is known to reach the payoff. Until then it may be pruned.

    @property
    def groups(self) -> list[Group]:
        site = Site(self.origin.source_line, moves=False)
        return [Group((site,), self.outputs[0].aval.shape)] if self.is_used else []

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        if run.purpose != "differentiate":
            return list(inputs), []
        return jaxprs.bind(self.equation, inputs), [widened(jnp.asarray(inputs[0]))]
