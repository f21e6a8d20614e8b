"""Telling whether the jump of each site is about a fixed amount, as in an accrual or a count."""

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.reading.primitives import LINEAR


def interplay(graph: Graph) -> float:
    """About the most outcomes that meet in one entry of an operation other than a sum."""
    return _follow(graph, {})


def _follow(graph: Graph, counts: dict[Value, float]) -> float:
    """`counts` holds, for each value, the number of outcomes that reach one of its entries."""
    most = 0.0
    for node in graph.nodes:
        given = [counts[value] for value in dict.fromkeys(node.inputs) if value in counts]
        if isinstance(node, Scan):
            most = max(most, _follow_scan(node, counts))
        elif given or node.groups:
            count = (
                sum(given) * _gathered(node) if node.name != "concatenate" else max(given)
            ) or 1
            counts.update(dict.fromkeys(node.outputs, count))
            most = most if _is_linear(node, counts) else max(most, count)
    return most


def _follow_scan(scan: Scan, counts: dict[Value, float]) -> float:
    (body,) = scan.graphs
    inputs = zip(body.inputs, scan.inputs, strict=True)
    counts.update((own, counts[value]) for own, value in inputs if value in counts)
    _follow(body, counts)
    carries = zip(body.inputs[scan.carries], body.outputs, strict=False)
    counts.update((own, scan.length * counts[value]) for own, value in carries if value in counts)
    most = _follow(body, counts)
    outputs = zip(scan.outputs, body.outputs, strict=True)
    counts.update((value, counts[own]) for value, own in outputs if own in counts)
    return most


def _gathered(node: Node) -> float:
    """How many entries of an input reach one entry of the result."""
    if node.name.startswith("cum"):
        return node.inputs[0].aval.shape[node.equation.params["axis"]]
    if node.name.startswith(("reduce", "arg", "dot", "sort", "top", "scatter")):
        largest = max(value.aval.size for value in node.inputs)
        return max(largest / max(node.outputs[0].aval.size, 1), 2)
    return 1


def _is_linear(node: Node, counts: dict[Value, float]) -> bool:
    reached = [value in counts for value in node.inputs]
    if node.name in ("mul", "dot_general"):
        return sum(reached) == 1
    if node.name == "div":
        return not reached[1]
    is_index = [not jaxprs.is_float(value) for value in node.inputs]
    is_choice = node.name in ("dynamic_slice", "gather", "select_n", "sort", "top_k")
    return node.name in LINEAR and not (is_choice and any(map(min, reached, is_index)))
