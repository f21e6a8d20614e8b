"""Parting a graph into the simulation, which no flip can change, and the decisions that follow."""

import dataclasses
from collections.abc import Callable, Iterable

from stochad_jax._expectation.program.graph.nested import CustomCall, Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import Ranking, decisions_with_sites
from stochad_jax._expectation.program.graph.stages import Stages

Test = Callable[[Node], bool]


def in_stages(graph: Graph, shared: int, is_replayed: Test) -> Stages:
    """Part a graph before its sites, and before any node that `is_replayed` picks."""
    late = values_after(graph, lambda node: bool(node.groups) or is_replayed(node))
    simulation, decisions = _parted(graph, late)
    # What is the same on all paths is cheaper to compute again than to store for each.
    common, repeated = set(graph.inputs[:shared]), []
    for node in simulation:
        if common.issuperset(_variables(node.inputs)):
            common.update(node.outputs)
            repeated.append(node)
    second = pruned(Graph([], repeated + decisions, graph.outputs))
    handed = [value for value in _read_from_outside(second) if value not in common]
    return Stages(
        pruned(Graph(graph.inputs, simulation, handed)),
        Graph(graph.inputs[:shared] + handed, second.nodes, second.outputs),
    )


def before_sites(graph: Graph) -> list[Node]:
    """The nodes, and the parts of loops, that no flip can change."""
    return _parted(graph, values_after_sites(graph))[0]


def values_after(
    graph: Graph, is_source: Test, stops_at: Test = lambda node: False, inputs: Iterable[Value] = ()
) -> set[Value]:
    """The values at any depth that depend on a source, other than through a node that stops it.

    Some `inputs` of the graph may count as sources too.
    """
    found = set(inputs)
    _mark(graph, found, is_source, stops_at)
    return found


def values_after_sites(graph: Graph) -> set[Value]:
    """The values that a flip can change."""
    return values_after(graph, lambda node: bool(node.groups))


def has_feedback(graph: Graph) -> bool:
    """Whether a flip can change any trigger, and not only the outcomes."""
    flipped = values_after_sites(graph)
    return any(
        isinstance(node, Ranking) or not flipped.isdisjoint(node.inputs)
        for node in decisions_with_sites(graph)
    )


def pruned(graph: Graph) -> Graph:
    """The graph without the nodes, and the parts of loops, that no output and no site needs."""
    needed, nodes = set(graph.outputs), []
    for node in reversed(graph.nodes):
        if node.groups or not needed.isdisjoint(node.outputs):
            nodes.append(_pruned_scan(node, needed) if isinstance(node, Scan) else node)
            needed.update(nodes[-1].inputs)
    return Graph(graph.inputs, nodes[::-1], graph.outputs)


def _pruned_scan(scan: Scan, needed: set[Value]) -> Scan:
    (body,), kept = scan.graphs, {k for k, value in enumerate(scan.outputs) if value in needed}
    while True:
        inner = pruned(Graph(body.inputs, body.nodes, [body.outputs[k] for k in kept]))
        read = set(_read_from_outside(inner))
        carried = {k for k, value in enumerate(body.inputs[scan.carries]) if value in read}
        if carried <= kept:
            inputs = [k for k, value in enumerate(body.inputs) if value in read]
            return _part_of(scan, inner.nodes, inputs, sorted(kept))
        kept |= carried


def _part_of(scan: Scan, nodes: list[Node], inputs: list[int], outputs: list[int]) -> Scan:
    """A scan with some of this one's inputs and outputs. A carry is kept if its output is."""
    (body,), first, carries = scan.graphs, scan.constants, range(scan.carried)
    constants = [k for k in inputs if k < first]
    carried = [first + k for k in outputs if k in carries]
    inputs = constants + carried + [k for k in inputs if k >= scan.carries.stop]
    inner = Graph([body.inputs[k] for k in inputs], nodes, [body.outputs[k] for k in outputs])
    return dataclasses.replace(
        scan,
        inputs=[scan.inputs[k] for k in inputs],
        outputs=[scan.outputs[k] for k in outputs],
        graphs=[inner],
        constants=len(constants),
        carried=len(carried),
    )


def _mark(graph: Graph, late: set[Value], is_source: Test, stops_at: Test) -> None:
    for node in graph.nodes:
        if isinstance(node, Scan):
            (body,), before = node.graphs, -1
            carries = body.inputs[node.carries]
            late.update(_where_late(body.inputs, node.inputs, late))
            while before < len(late):
                before = len(late)
                _mark(body, late, is_source, stops_at)
                late.update(_where_late(carries, body.outputs, late))
            late.update(_where_late(node.outputs, carries + body.outputs[node.carried :], late))
            continue
        if isinstance(node, CustomCall):
            late.update(_where_late(node.graphs[0].inputs, node.inputs, late))
            _mark(node.graphs[0], late, is_source, stops_at)
        is_inner = any(is_source(inner) for inner in node.inside())
        if (is_source(node) or is_inner or not late.isdisjoint(node.inputs)) and not stops_at(node):
            late.update(node.outputs)


def _where_late(values: list[Value], sources: list[Value], late: set[Value]) -> list[Value]:
    return [value for value, source in zip(values, sources, strict=False) if source in late]


def _parted(graph: Graph, late: set[Value]) -> tuple[list[Node], list[Node]]:
    """The nodes of the simulation, and those of the decisions. A scan may give one to each."""
    simulation: list[Node] = []
    decisions: list[Node] = []
    for node in graph.nodes:
        if late.isdisjoint(node.outputs) and late.isdisjoint(node.inputs) and not node.groups:
            simulation.append(node)
        elif isinstance(node, Scan):
            first, second = _parted_scan(node, late)
            simulation.append(first)
            decisions.append(second)
        else:
            decisions.append(node)
    return simulation, decisions


def _parted_scan(scan: Scan, late: set[Value]) -> tuple[Scan, Scan]:
    """Two scans, of which the first stacks what the second reads on each turn."""
    (body,) = scan.graphs
    simulation, decisions = _parted(body, late)
    inputs, outputs = range(len(scan.inputs)), range(len(scan.outputs))
    first = _part_of(
        scan,
        simulation,
        [k for k in inputs if body.inputs[k] not in late],
        [k for k in outputs if scan.outputs[k] not in late],
    )
    second = _part_of(scan, decisions, [*inputs], [k for k in outputs if scan.outputs[k] in late])
    for value in _read_from_outside(second.graphs[0]):
        if value not in second.graphs[0].inputs:
            second.add_scanned(first.add_stacked(value), value)
    return first, second


def _read_from_outside(graph: Graph) -> list[Value]:
    """The values that a graph reads or returns, and does not compute."""
    read = [*(value for node in graph.nodes for value in node.inputs), *graph.outputs]
    own = graph.producers()
    return [value for value in dict.fromkeys(_variables(read)) if value not in own]


def _variables(values: Iterable[Value]) -> list[Value]:
    return [value for value in values if value.constant is None]
