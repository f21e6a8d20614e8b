"""A payoff as two graphs that run one after the other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from stochad_jax._expectation.program.graph.nodes import Graph, Result, Run


class Stages(NamedTuple):
    """Both graphs take first the inputs that all paths share."""

    simulation: Graph  # No flip can change it. It takes the noise, and hands values on.
    decisions: Graph  # It takes those values, and has all the sites.

    @classmethod
    def unparted(cls, graph: Graph, shared: int) -> "Stages":
        return cls(Graph(graph.inputs, [], graph.inputs[shared:]), graph)

    def run(self, shared: Sequence[Any], noise: Sequence[Any], run: Run) -> tuple[Result, list]:
        """Run one path. Also returns what the simulation handed on."""
        handed = self.simulation.run([*shared, *noise], run)[0]
        return self.decisions.run([*shared, *handed], run), handed
