"""Choosing the comparisons that may be merged, and putting one site in place of each event."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.events.continuity import is_continuous
from stochad_jax._expectation.events.pinning import guards_a_domain
from stochad_jax._expectation.graph.nested import Scan
from stochad_jax._expectation.graph.nodes import Flags, Graph, Node, Origin, Value
from stochad_jax._expectation.graph.sites import EQUALITIES, Comparison, NanTest
from stochad_jax._expectation.graph.splitting import values_after
from stochad_jax._expectation.merging.events import FEWEST_MERGED, LOWER, Event, Writer
from stochad_jax._expectation.merging.loops import follow_scan
from stochad_jax._expectation.merging.terms import Term
from stochad_jax._expectation.merging.tracker import Rules, Tracker
from stochad_jax._expectation.reading.reader import written_out


def merge_events(graph: Graph) -> None:
    """Rewrite a graph in place. It computes the same, and what it no longer needs stays in it."""
    used = [True] * len(graph.outputs)
    comparisons = _mergeable(graph, used)
    if not comparisons:
        return
    dtype = jnp.result_type(jnp.float32, *(node.inputs[0].aval.dtype for node in comparisons))
    rules, cuts, before = Rules(comparisons, dtype, follow_scan), set[Value](), -1
    while before < len(cuts):
        before, tracker = len(cuts), Tracker(graph, used, rules, cuts)
        tracker.run()
        tracker.read(*graph.outputs)
    for event, writer in tracker.merged:
        _give_site(event, writer)
    for inner in [graph, *(g for node in graph.everything() for g in node.graphs)]:
        inner.sort()


def _mergeable(graph: Graph, used: Flags) -> set[Node]:
    found = dict(_jumping(graph, used))

    def can_flip(node: Node) -> bool:
        return node in found or any(isinstance(inner, Comparison) for inner in node.inside())

    flipped = values_after(graph, can_flip)
    for node in found:
        node.is_mixed = not flipped.isdisjoint(node.inputs)
    # A comparison of single numbers outside a scan is merged only if the same line of code made
    # many of them, as a Python loop does. Comparisons on different lines may test one boundary in
    # different units, and the least of their margins would then be wrong.
    outermost = set(graph.nodes)
    single = [node for node in found if node in outermost and node.outputs[0].aval.size == 1]
    repeats = collections.Counter(node.origin.line for node in single)
    found |= {node: False for node in single if repeats[node.origin.line] < FEWEST_MERGED}
    # A flip may turn an operand into NaN. That is only noticed if the comparison keeps its own
    # site.
    return {
        node
        for node, is_plain in found.items()
        if is_plain and not any(v.traits.may_be_nan and v in flipped for v in node.inputs)
    }


def _jumping(graph: Graph, used: Flags) -> Iterator[tuple[Comparison, bool]]:
    """The comparisons that can jump, and for each whether a margin can stand for it."""
    live, producers, users = graph.live(used), graph.producers(), graph.users()
    outputs = [value for value, flag in zip(graph.outputs, used, strict=True) if flag]
    for node in graph.nodes:
        if isinstance(node, Scan):
            yield from _jumping(node.graphs[0], node.uses([v in live for v in node.outputs])[1][0])
        if not isinstance(node, Comparison) or isinstance(node, NanTest):
            continue
        if node.outputs[0] in live and any(value.traits.varies for value in node.inputs):
            # Prove this now, because the proof would fail once margins also read this outcome.
            node.is_continuous = is_continuous(node, producers, users, outputs, live)
            if not node.is_continuous:
                is_order = node.name not in EQUALITIES and not node.doubt
                yield node, is_order and not guards_a_domain(node, producers, users)


def _give_site(event: Event, writer: Writer) -> None:
    """Compute an event's value from one comparison with 0 for each kind of margin that it has."""
    shown, margins = event.value, [event.margin(kind) for kind in sorted(event.kinds or [LOWER])]
    values = [term for term in event.terms if isinstance(term, Value)]

    def chosen(*given: Array) -> Array:
        arrays: dict[Term, Array] = dict(zip(values, given[len(margins) :], strict=True))
        held, failed = (jnp.asarray(arrays.get(t, t), shown.aval.dtype) for t in event.terms)
        holds = functools.reduce(operator.and_, (margin > 0 for margin in given[: len(margins)]))
        return jnp.where(holds, held, failed)

    assert event.origin
    nodes, (result,) = written_out(chosen, [*margins, *values], Origin(event.origin.line))
    for node in nodes:
        if isinstance(node, Comparison):
            node.merges = event.comparisons // len(margins)
    for node in writer.graph.nodes:
        node.outputs = [dataclasses.replace(v) if v is shown else v for v in node.outputs]
    nodes[-1].outputs[nodes[-1].outputs.index(result)] = shown
    writer.graph.nodes += nodes
