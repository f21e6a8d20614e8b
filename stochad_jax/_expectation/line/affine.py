"""Running the part of a payoff that is affine in the noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.dependence import FIXED, Form, Known
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Result, Run


def is_curved(node: Node, known: Known) -> bool:
    forms = (known.get(value, FIXED).form for value in node.outputs)
    return any(form not in (Form.FIXED, Form.AFFINE) for form in forms)


def keep_plain(graph: Graph, moving: Known, has_many_paths: bool = True) -> None:
    """Give JAX's own derivative to the nodes that the noise moves. It works in either mode."""
    for k, node in enumerate(graph.nodes):
        if isinstance(node, Scan):
            keep_plain(node.graphs[0], moving, has_many_paths)
        elif type(node) is Node and not moving.keys().isdisjoint(node.outputs):
            kind = _RunningSum if has_many_paths and node.name == "cumsum" else _Plain
            graph.nodes[k] = kind(
                node.equation, node.origin, node.inputs, node.outputs, checkpoints=node.checkpoints
            )


@dataclasses.dataclass(eq=False)
class _Plain(Node):
    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        return jaxprs.bind(self.equation, inputs), []


@dataclasses.dataclass(eq=False)
class _RunningSum(Node):
    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        axis, reverse = (self.equation.params[name] for name in ("axis", "reverse"))

        def by_rows(x: Array) -> list[Array]:  # A CPU's own running sum is several times slower.
            rows = jnp.moveaxis(x, axis, 0)
            start = jnp.zeros(rows.shape[1:], rows.dtype)
            sums = lax.scan(lambda total, row: (total + row,) * 2, start, rows, reverse=reverse)[1]
            return [jnp.moveaxis(sums, 0, axis)]

        def whole(x: Array) -> list[Array]:
            return list(jaxprs.bind(self.equation, [x]))

        return lax.platform_dependent(inputs[0], cpu=by_rows, default=whole), []
