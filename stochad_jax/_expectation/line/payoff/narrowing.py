"""Cutting a few dates out of a path before they are worked on, and not after.

A payoff that reads only the last price would otherwise carry all dates through each replay.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.line.payoff.dependence import Dependences, is_affine
from stochad_jax._expectation.noise.laws import FromNormal
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.splitting import values_after_sites
from stochad_jax._expectation.program.reading.primitives import ELEMENTWISE
from stochad_jax._expectation.program.reading.reader import written_out

# With more cuts than this, their copies of the code cost more than they save.
MOST_CUTS = 8
# A cut is moved back through at most this many operations, and may so reach this many nodes.
DEEPEST, MOST_NODES = 12, 64

_CUTS = {"dynamic_slice", "gather", "reshape", "rev", "slice", "squeeze", "transpose"}
_ENTRYWISE = ELEMENTWISE | {"from normal"}
_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_sum"}


class _Selection(NamedTuple):
    """A function that picks some entries of an array. It may take indices after that array."""

    function: Callable[..., Array]
    indices: list[Value]

    def after(self, node: Node) -> "_Selection":
        """This cut of what another has left."""
        count = len(node.inputs)

        def both(*arrays: Array) -> Array:
            return self.function(*jaxprs.bind(node.equation, arrays[:count]), *arrays[count:])

        return _Selection(both, node.inputs[1:] + self.indices)

    def beside(self, axes: Sequence[int]) -> "_Selection":
        """This selection from an array with these further axes. They become one last axis."""

        def mapped(x: Array, *indices: Array) -> Array:
            rows = jnp.moveaxis(x, axes, range(-len(axes), 0))
            rows = rows.reshape(*rows.shape[: -len(axes)], -1)
            return jax.vmap(lambda row: self.function(row, *indices), -1, -1)(rows)

        return self._replace(function=mapped)


def narrow(graph: Graph, known: Dependences) -> None:
    """Rewrite the cuts of curved values. Nodes that are no longer needed stay in the graph."""
    producers, users, flipped = graph.producers(), graph.users(), values_after_sites(graph)

    def is_open(node: Node) -> bool:
        is_plain = (
            type(node) in (Node, FromNormal) and node.equation.params.get("fill_value") is None
        )
        is_curved = bool(node.outputs) and not is_affine(node.outputs[0], known)
        return is_plain and is_curved and flipped.isdisjoint(node.inputs) and not node.graphs

    def is_cut(node: Node) -> bool:
        return node.name in _CUTS and is_open(node) and known.keys().isdisjoint(node.inputs[1:])

    def through(value: Value, cut: _Selection, at: Node, written: list[Node], depth: int) -> Value:
        node = producers.get(value) if depth and len(written) < MOST_NODES else None
        inner = functools.partial(through, at=at, written=written, depth=depth - 1)
        if node and is_cut(node):
            return inner(node.inputs[0], cut.after(node))
        if node and is_open(node) and node.name in _ENTRYWISE and value.aval.shape:
            whole = cut._replace(function=functools.partial(_of_broadcast, cut, value.aval.shape))
            inputs = [
                inner(one, cut if one.aval.shape == value.aval.shape else whole)
                if one.aval.shape
                else one
                for one in node.inputs
            ]
            shape = max((one.aval.shape for one in inputs), key=len)
            result = Value(value.aval.update(shape=shape), value.traits)
            written.append(dataclasses.replace(node, inputs=inputs, outputs=[result]))
            return result
        if node and is_open(node) and node.name in _REDUCTIONS and node.equation.params["axes"]:
            rows = inner(node.inputs[0], cut.beside(node.equation.params["axes"]))
            reduce = functools.partial(getattr(jnp, node.name.removeprefix("reduce_")), axis=-1)
            return _write(reduce, [rows], at, written)
        return _write(cut.function, [value, *cut.indices], at, written)

    def is_last(cut: Node) -> bool:
        return not (later := users.get(cut.outputs[0])) or not all(map(is_cut, later))

    def source_of(cut: Node) -> Value:
        before = producers.get(cut.inputs[0])
        return source_of(before) if before and is_cut(before) else cut.inputs[0]

    lasts = [node for node in graph.nodes if is_cut(node) and is_last(node)]
    lasts = [node for node in lasts if 0 < node.outputs[0].aval.size < source_of(node).aval.size]
    for last in lasts if len(lasts) <= MOST_CUTS else ():
        written: list[Node] = []
        through(last.outputs[0], _Selection(lambda x: x, []), last, written, DEEPEST)
        written[-1].outputs[0] = last.outputs[0]
        position = graph.nodes.index(last)
        graph.nodes[position : position + 1] = written


def _of_broadcast(cut: _Selection, shape: tuple[int, ...], x: Array, *indices: Any) -> Array:
    return cut.function(jnp.broadcast_to(x, shape), *indices)


def _write(function: Callable, inputs: list[Value], at: Node, written: list[Node]) -> Value:
    nodes, (result,) = written_out(function, inputs, at.origin)
    written += nodes
    return result
