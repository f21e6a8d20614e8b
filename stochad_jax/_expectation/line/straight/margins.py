"""The node of a straight margin, and gathering all such margins of a graph into one vector."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph.nodes import Graph, Node, Origin, Result, Run, Value
from stochad_jax._expectation.program.graph.splitting import in_stages, pruned, values_after
from stochad_jax._expectation.program.reading.reader import written_out


@dataclasses.dataclass(eq=False)
class StraightMargin(Node):
    """That of the condition that its first input is below its second.

    Its derivative in either input owes nothing to the other, so that the trades of a book can
    share the changes of a price although their levels differ.
    """

    is_strict: bool = True
    by_logarithms: bool = False

    @property
    def name(self) -> str:
        return "straight margin"

    @property
    def kind(self) -> Hashable:
        is_noisy = tuple(value.traits.noisy for value in self.inputs)
        return self.is_strict, self.by_logarithms, is_noisy, self.outputs[0].aval.dtype

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        dtype = self.outputs[0].aval.dtype
        low, high = (jnp.asarray(x, dtype) for x in inputs)
        holds = low < high if self.is_strict else low <= high
        if self.by_logarithms:
            gap, scale = jnp.sign(low) * jnp.log(high / low), _signed_logarithm
        else:
            gap, scale = high - low, _finite
        sign = jnp.where(holds, 1, -1).astype(dtype)
        size = jnp.where(jnp.isfinite(gap), jnp.abs(gap), jnp.inf)
        # A member that never moves may lie on its level, and must keep its outcome there.
        margin = lax.stop_gradient(sign * jnp.maximum(size, 1024 * jnp.finfo(dtype).tiny))
        return [margin + (_derivative_of(scale(high)) - _derivative_of(scale(low)))], []


def _signed_logarithm(x: Array) -> Array:
    return jnp.sign(x) * jnp.log(jnp.where(jnp.isfinite(x) & (x != 0), jnp.abs(x), 1))


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _derivative_of(x: Array) -> Array:
    """0, with the derivative of `x`."""
    return _finite(x) - lax.stop_gradient(_finite(x))


class Gathered(NamedTuple):
    """A graph whose triggers all come from one vector, which it neither takes nor computes."""

    graph: Graph
    margins: Value  # By member.
    nodes: list[Node]  # These compute it from the graph's inputs.


def gathered(graph: Graph, shared: int) -> Gathered:
    """Take the straight margins out of a graph, and out of its scans."""
    made = {n.outputs[0] for n in graph.everything() if isinstance(n, StraightMargin)}
    first, second = in_stages(graph, shared, lambda node: not made.isdisjoint(node.inputs))
    found = values_after(first, lambda node: isinstance(node, StraightMargin))
    others = [value for value in first.outputs if value not in found]

    # A Python loop has a node for each date. Those that are alike become one.
    producers, kinds = first.producers(), dict[Hashable, list[Value]]()
    for value in filter(found.__contains__, first.outputs):
        node = producers[value]
        kinds.setdefault(node.kind if isinstance(node, StraightMargin) else value, []).append(value)
    nodes, vectors = list(first.nodes), []
    for alike in kinds.values():
        added = _as_one([producers[value] for value in alike]) if len(alike) > 1 else []
        nodes += added
        vectors.append(added[-1].outputs[0] if added else alike[0])
    joining, (margins,) = written_out(_side_by_side, vectors, Origin())

    parts = list(itertools.chain(*kinds.values()))
    cutting, pieces = written_out(functools.partial(_cut, parts), [margins], Origin())
    old = dict(zip(pieces, parts, strict=True))
    for node in cutting:
        node.outputs = [old.get(value, value) for value in node.outputs]
    rest = dict.fromkeys(pruned(Graph([], first.nodes, others)).nodes + cutting + second.nodes)
    return Gathered(
        Graph(graph.inputs, list(rest), graph.outputs),
        margins,
        pruned(Graph([], nodes + joining, [margins])).nodes,
    )


def _as_one(nodes: Sequence[Node]) -> list[Node]:
    """New nodes, of which the last gives the margins of the old ones side by side."""
    shapes = [node.outputs[0].aval.shape for node in nodes]
    added, operands = list[Node](), list[Value]()

    def joined(*parts: Array) -> Array:
        return _side_by_side(*map(jnp.broadcast_to, parts, shapes))

    for values in zip(*(node.inputs for node in nodes), strict=True):
        written, (operand,) = written_out(joined, values, Origin())
        added, operands = added + written, [*operands, operand]
    like = nodes[0].outputs[0]
    margins = Value(like.aval.update(shape=operands[0].aval.shape), like.traits)
    return [*added, dataclasses.replace(nodes[0], inputs=operands, outputs=[margins])]


def _side_by_side(*parts: Array) -> Array:
    return jnp.concatenate(
        [jnp.copy(part).ravel() for part in parts], dtype=jnp.result_type(*parts)
    )


def _cut(parts: Sequence[Value], margins: Array) -> list[Array]:
    ends = itertools.accumulate(part.aval.size for part in parts)
    return [
        jnp.copy(
            margins[end - part.aval.size : end].reshape(part.aval.shape).astype(part.aval.dtype)
        )
        for part, end in zip(parts, ends, strict=True)
    ]
