"""Cutting a few dates out of a path before its exponential is taken, and not after.

A payoff that reads only the last price would otherwise carry all dates through each replay.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.line.dependence import FIXED, Form, Known
from stochad_jax._expectation.program.barriers.writer import Writer
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value

# With more cuts than this, their copies of the code cost more than they save.
MOST_CUTS = 8
# A cut is moved back through at most this many operations.
DEEPEST = 12

_CUTS = {"dynamic_slice", "gather", "reshape", "rev", "slice", "squeeze", "transpose"}
_ENTRYWISE = {"div", "exp", "mul", "neg"}


def narrow(graph: Graph, known: Known) -> None:
    """Rewrite the cuts of exponentials. Nodes that are no longer needed stay in the graph."""
    producers, users = graph.producers(), graph.users()

    def is_cut(node: Node) -> bool:
        is_plain = node.name in _CUTS and node.equation.params.get("fill_value") is None
        return is_plain and known.get(node.outputs[0], FIXED).form is Form.EXPONENTIAL

    def through(value: Value, cuts: list[Node], writer: Writer, depth: int) -> Value:
        node = producers.get(value)
        if node and depth and is_cut(node):
            return through(node.inputs[0], [node, *cuts], writer, depth - 1)
        if node and depth and node.name in _ENTRYWISE and known.get(value, FIXED).keeps_its_sign:
            inputs = [through(one, cuts, writer, depth - 1) for one in node.inputs]
            return writer.apply(lambda *x: jaxprs.bind(node.equation, x)[0], inputs, node)
        indices = [index for cut in cuts for index in cut.inputs[1:]]
        return writer.apply(functools.partial(_applied, cuts), [value, *indices], cuts[0])

    def is_last(cut: Node) -> bool:
        return not (later := users.get(cut.outputs[0])) or not all(map(is_cut, later))

    lasts = [node for node in graph.nodes if is_cut(node) and is_last(node)]
    for last in lasts if len(lasts) <= MOST_CUTS else ():
        writer = Writer(Graph([], [], []), last.outputs[0].aval.dtype)
        found = through(last.inputs[0], [last], writer, DEEPEST)
        writer.apply(jnp.copy, [found], last)
        writer.graph.nodes[-1].outputs[0] = last.outputs[0]
        position = graph.nodes.index(last)
        graph.nodes[position : position + 1] = writer.graph.nodes


def _applied(cuts: Sequence[Node], x: Array, *indices: Any) -> Array:
    given = iter(indices)
    for cut in cuts:
        x = jnp.broadcast_to(x, cut.inputs[0].aval.shape)
        (x,) = jaxprs.bind(cut.equation, [x, *(next(given) for _ in cut.inputs[1:])])
    return x
