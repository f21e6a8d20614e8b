"""Writing each trigger of a graph as the least of some straight margins, if that can be done."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.dependence import FIXED, Form, Known
from stochad_jax._expectation.line.straight.margins import Gathered, StraightMargin, gathered
from stochad_jax._expectation.line.straight.packing import MOST_MEMBERS
from stochad_jax._expectation.program.barriers.margins import Least, Margin
from stochad_jax._expectation.program.barriers.writer import Writer
from stochad_jax._expectation.program.events.terms import number_of, operands_of
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Comparison


class Straightened(NamedTuple):
    gathered: Gathered
    has_barrier: bool  # Some trigger has several members.


def straightened(
    graph: Graph, shared: int, known: Known, unusable: set[Value]
) -> Straightened | None:
    """Take over a graph, or leave it as it is and give None. No member may be `unusable`."""
    graphs = list(_with_scans(graph))
    rewriters = [_Rewriter(one, known, unusable) for one, _ in graphs]
    rewritten = [rewriter.nodes() for rewriter in rewriters]
    members = sum(x.members * turns for x, (_, turns) in zip(rewriters, graphs, strict=True))
    has_hidden_site = any(n.groups for one, _ in graphs for n in one.nodes if not _is_open(n))
    if has_hidden_site or None in rewritten or not 0 < members <= MOST_MEMBERS:
        return None
    has_barrier = any(x.has_barrier for x in rewriters)
    # No line crosses the boundaries of many independent draws steeply, so windows may do better.
    if has_barrier and not any(x.has_mixed_member for x in rewriters):
        return None
    for (one, _), nodes in zip(graphs, rewritten, strict=True):
        one.nodes = nodes or []
    return Straightened(gathered(graph, shared), has_barrier)


def _with_scans(graph: Graph, turns: int = 1) -> Iterator[tuple[Graph, int]]:
    """A graph and the bodies of its scans, each with the number of times that it runs."""
    yield graph, turns
    for node in graph.nodes:
        if isinstance(node, Scan):
            yield from _with_scans(node.graphs[0], turns * node.length)


def _is_open(node: Node) -> bool:
    return isinstance(node, Scan) or type(node) is Comparison


class _Below(NamedTuple):
    """The condition that one value is below another."""

    low: Value
    high: Value
    is_strict: bool

    @classmethod
    def of(cls, name: str, operands: Sequence[Value]) -> "_Below":
        formula, is_strict = COMPARISONS[name]
        low, high = operands[:: 1 if (formula(0, 1) > 0) == is_strict else -1]
        return cls(low, high, is_strict)

    def opposite(self) -> "_Below":
        return _Below(self.high, self.low, not self.is_strict)


class _Rewriter:
    """The new nodes of one graph, which is not changed."""

    def __init__(self, graph: Graph, known: Known, unusable: set[Value]) -> None:
        self._graph, self._known, self._unusable = graph, known, unusable
        self._producers, self.members = graph.producers(), 0
        self.has_barrier = self.has_mixed_member = False

    def nodes(self) -> list[Node] | None:
        """None if some trigger is not straight."""
        nodes: list[Node] = []
        for node in self._graph.nodes:
            found: list[Node] | None = [node]
            if isinstance(node, Margin):
                found = self._for_margin(node)
            elif type(node) is Comparison and node.site:
                found = self._for_site(node)
            elif type(node) is Comparison and self._is_merged(node):
                found = None  # Only a site may read a margin.
            if found is None:
                return None
            nodes += found
        self.members = sum(n.outputs[0].aval.size for n in nodes if isinstance(n, StraightMargin))
        return nodes

    def _is_merged(self, test: Node) -> bool:
        return isinstance(self._producers.get(test.inputs[0]), Least)

    def _for_margin(self, node: Margin) -> list[Node] | None:
        condition = _Below.of(node.equation.primitive.name, node.inputs[:2])
        writer = Writer(Graph([], [], []), node.outputs[0].aval.dtype)
        if not self._margin(condition if node.holds else condition.opposite(), writer, node):
            return None
        writer.graph.nodes[-1].outputs[0] = node.outputs[0]
        return writer.graph.nodes

    def _for_site(self, node: Comparison) -> list[Node] | None:
        dtype = jnp.promote_types(node.inputs[0].aval.dtype, jnp.float32)
        is_merged = self._is_merged(node)
        self.has_barrier |= is_merged
        condition = _Below.of(node.name, operands_of(node, self._producers))
        for holds, form in ((True, condition), (False, condition.opposite())):
            writer = Writer(Graph([], [], []), dtype)
            margin = node.inputs[0] if is_merged else self._margin(form, writer, node)
            if margin and margin.aval.shape == node.outputs[0].aval.shape:
                outcome = writer.apply(lambda x: x > 0, [margin], node)
                test = writer.graph.nodes[-1]
                assert isinstance(test, Comparison)
                test.site = node.site
                if not holds:
                    writer.apply(jnp.logical_not, [outcome], node)
                writer.graph.nodes[-1].outputs[0] = node.outputs[0]
                return writer.graph.nodes
        return None

    def _form(self, value: Value) -> Form:
        is_coarse = value.traits.coarse or value.aval.dtype.itemsize < 4
        is_unusable = value in self._unusable or is_coarse
        return Form.OTHER if is_unusable else self._known.get(value, FIXED).form

    def _margin(self, condition: _Below, writer: Writer, at: Node) -> Value | None:
        """A condition's margin, as the result of the last node that is written."""
        low, high, is_strict = condition
        forms, shape = {self._form(low), self._form(high)}, _shape(low, high)
        if forms == {Form.FIXED}:
            test = operator.lt if is_strict else operator.le
            far = np.asarray(np.inf, writer.dtype)
            return writer.apply(lambda a, b: jnp.where(test(a, b), far, -far), [low, high], at)
        if forms <= {Form.FIXED, Form.AFFINE} or forms == {Form.FIXED, Form.EXPONENTIAL}:
            margin, is_curved = writer.blank(shape, [low, high]), Form.EXPONENTIAL in forms
            self.has_mixed_member |= any(self._known.get(x, FIXED).is_mixed for x in (low, high))
            given = at.equation, at.origin, [low, high], [margin]
            writer.graph.nodes.append(
                StraightMargin(*given, is_strict=is_strict, by_logarithms=is_curved)
            )
            return margin
        is_low = self._form(high) is Form.FIXED
        value, level = (low, high) if is_low else (high, low)
        node = self._producers.get(value)
        if not node or self._form(level) is not Form.FIXED or value.aval.shape != shape:
            return None

        def inner(value: Value, level: Value, is_low: bool = is_low) -> Value | None:
            pair = (value, level) if is_low else (level, value)
            return self._margin(_Below(*pair, is_strict), writer, at)

        # The largest of some values is below a level if they all are.
        extreme = "max" if is_low else "min"
        self.has_barrier |= node.name.endswith(extreme)
        if node.name == f"reduce_{extreme}" and node.inputs[0].aval.size:
            axes = node.equation.params["axes"]
            if level.aval.shape:
                level = writer.apply(lambda x: jnp.expand_dims(x, axes), [level], at)
            found = inner(node.inputs[0], level)
            return found and writer.apply(lambda x: x.min(axes), [found], at)
        if node.name == extreme:
            margins = [inner(one, level) for one in self._contestants(value, extreme)]
            recipes = [lambda x=x: x for x in filter(None, margins)]
            return writer.least(recipes, shape, at) if all(margins) else None
        if step := self._undone(node):
            source, undo, others, keeps_order = step
            level = writer.apply(undo, [level, *others], at)
            return inner(source, level, is_low == keeps_order)
        return None

    def _contestants(self, value: Value, extreme: str) -> list[Value]:
        """The values of which this is the extreme, in any number of steps."""
        seen, waiting = dict[Value, bool](), [value]
        while waiting:
            node = self._producers.get(one := waiting.pop())
            if one not in seen:
                seen[one] = not (node and node.name == extreme and one in self._known)
                waiting += node.inputs if node and not seen[one] else []
        return [one for one, is_contestant in seen.items() if is_contestant]

    def _undone(self, node: Node) -> tuple[Value, Callable[..., Array], list[Value], bool] | None:
        """For a fixed offset or a known factor, how to take it over to the level instead.

        That is the other input, the new level's function and arguments, and whether order is kept.
        """
        if node.name == "neg":
            return node.inputs[0], operator.neg, [], False
        if node.name not in ("add", "sub", "mul", "div"):
            return None
        is_first = self._form(node.inputs[1]) is Form.FIXED
        source, other = node.inputs[:: 1 if is_first else -1]
        if self._form(other) is not Form.FIXED:
            return None
        if node.name == "add":
            return source, operator.sub, [other], True
        if node.name == "sub":
            return source, operator.add if is_first else lambda y, x: x - y, [other], is_first
        factor = number_of(other, self._producers)
        if not factor or (node.name == "div" and not is_first):
            return None
        return source, operator.truediv if node.name == "mul" else operator.mul, [other], factor > 0


def _shape(*values: Value) -> tuple[int, ...]:
    return np.broadcast_shapes(*(value.aval.shape for value in values))
