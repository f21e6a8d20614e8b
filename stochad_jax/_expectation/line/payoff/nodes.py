"""The nodes that the line puts into a graph."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.line.payoff.dependence import Dependences, is_affine
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Group, Node, Result, Run
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Decision


class Given(NamedTuple):
    """A `Control`. By site, whether its trigger counts as positive, and whether that is forced.

    An `Outcome` is always forced.
    """

    is_positive: Any
    is_forced: Any = None

    @property
    def reports_checksums(self) -> bool:
        return False

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        (real,) = jaxprs.bind(node.equation, operands)
        forced = self.is_positive == COMPARISONS[node.name][1]
        return [
            real if self.is_forced is None else jnp.where(self.is_forced, forced, real),
            None,
        ], []

    def ranking_shift(self, run: Run) -> tuple[Array, Array]:
        return jnp.zeros((1, 1), jnp.float32), jnp.array(False)


@dataclasses.dataclass(eq=False)
class Outcome(Decision):
    """A stand-in for a comparison whose trigger is the least of some margins. It has no input."""

    holds: bool = True  # Its result where the trigger is positive.

    @classmethod
    def of(cls, node: Decision, holds: bool) -> "Outcome":
        kept: dict[str, Any] = {"site": node.site, "checkpoints": node.checkpoints}
        return cls(node.equation, node.origin, [], node.outputs, holds=holds, **kept)

    @property
    def name(self) -> str:
        return "outcome"

    @property
    def groups(self) -> list[Group]:
        return [Group((self.site,), self.outputs[0].aval.shape)] if self.site else []

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        is_positive = run.by_node[0][0]
        return [is_positive if self.holds else ~is_positive, None], []


@dataclasses.dataclass(eq=False)
class Reported(Node):
    """Some triggers of a whole payoff, from a run of their own with the real outcomes.

    That is how the line reaches a site that has feedback, or lies in a call with its own rule.
    """

    payoff: Graph = dataclasses.field(kw_only=True)
    chosen: list[int] = dataclasses.field(kw_only=True)  # The numbers of their groups.

    @property
    def name(self) -> str:
        return "reported"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        triggers = self.payoff.run(inputs, run._replace(by_node=()))[1]
        pairs = zip(self.chosen, self.outputs, strict=True)
        return [triggers[k].astype(value.aval.dtype) for k, value in pairs], []


@dataclasses.dataclass(eq=False)
class _Plain(Node):
    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        return jaxprs.bind(self.equation, inputs), []


def keep_plain(graph: Graph, known: Dependences) -> None:
    """Give JAX's own derivative to the nodes that are affine in the noise. It has both modes."""
    for k, node in enumerate(graph.nodes):
        if isinstance(node, Scan):
            keep_plain(node.graphs[0], known)
        elif type(node) is Node and any(v in known and is_affine(v, known) for v in node.outputs):
            graph.nodes[k] = _Plain(
                node.equation, node.origin, node.inputs, node.outputs, checkpoints=node.checkpoints
            )
