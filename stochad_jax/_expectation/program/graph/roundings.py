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
    """A run to record rounds its argument, and reports it. A replay passes it on as it is."""

    is_used: bool = False  # It is known to reach the payoff. Until then it may be pruned.

    @property
    def groups(self) -> list[Group]:
        site = Site(self.origin.line, moves=False)
        return [Group((site,), self.outputs[0].aval.shape)] if self.is_used else []

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        if run.purpose != "record":
            return list(inputs), []
        return jaxprs.bind(self.equation, inputs), [widened(jnp.asarray(inputs[0]))]
