"""Choosing between forward and reverse mode for a price, from the sizes of its arrays."""

import dataclasses
import itertools
import math
from collections.abc import Iterable

from stochad_jax._expectation.program.graph.nested import CustomCall, Scan
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import Decision
from stochad_jax._expectation.program.reading import primitives

# A report's backward passes for one output take about as long as this many forward passes.
FORWARD_PASSES = 8
# Forward mode holds a tangent for each parameter at once. No such array may have more entries.
MOST_TANGENTS = 2**25


@dataclasses.dataclass
class _Work:
    """Counts of the entries that have a derivative."""

    total: int = 0
    own: int = 0  # The entries that depend on the terms of a trade.
    largest: int = 0  # In one array.
    widest_mean: int = 0  # In the outputs of one call of `expectation`.
    is_reverse_only: bool = False


def is_cheaper_forwards(graph: Graph, terms: Flags | None) -> bool:
    """`terms` flags the inputs that belong to a trade, and is None if there is no book."""
    work = _Work()
    own = graph.inputs if terms is None else itertools.compress(graph.inputs, terms)
    _count(graph, own, work, 1, False)
    parameters = _entries(value for value in graph.inputs if value.traits.varies)
    outputs = _entries(graph.outputs)
    # Forward mode measures each entry of a mean apart. If the price adds them up, their sum is
    # better measured at once.
    if work.is_reverse_only or work.widest_mean > outputs or (terms is None and outputs == 1):
        return False
    is_faster = parameters * work.own <= FORWARD_PASSES * outputs * work.total
    return is_faster and parameters * work.largest <= MOST_TANGENTS


def _count(graph: Graph, inputs: Iterable[Value], work: _Work, turns: int, in_mean: bool) -> None:
    """Add a graph's work. The given `inputs` depend on the trade."""
    own = set(inputs)
    for node in graph.nodes:
        is_mean = isinstance(node, CustomCall) and node.origin.package == "_expectation"
        if is_own := not own.isdisjoint(node.inputs):
            own.update(node.outputs)
        if is_mean:
            work.widest_mean = max(work.widest_mean, turns * _entries(node.outputs))
        elif not in_mean and _needs_reverse(node):
            work.is_reverse_only = True
        for inner in node.graphs:
            flags = [v in own for v in node.inputs] if is_mean else itertools.repeat(is_own)
            inner_turns = turns * (node.length if isinstance(node, Scan) else 1)
            given = itertools.compress(inner.inputs, flags)
            _count(inner, given, work, inner_turns, in_mean or is_mean)
        counted = node.inputs if isinstance(node, Decision) else node.outputs
        entries = _entries(value for value in counted if value.traits.varies)
        work.total += turns * entries
        work.own += turns * entries * is_own
        work.largest = max(work.largest, entries)


def _needs_reverse(node: Node) -> bool:
    """An operator sees the size of its jump only in reverse mode."""
    is_operator = node.origin.package == "_operators"
    return any(v.traits.varies for v in node.inputs) and (
        is_operator or primitives.is_reverse_only(node)
    )


def _entries(values: Iterable[Value]) -> int:
    return sum(math.prod(getattr(value.aval, "shape", ())) for value in values)
