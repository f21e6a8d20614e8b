"""Taking the pole out of a ratio that is compared, as in y / x < 3.

Its outcome changes at the pole as well as at the level, so that a line may meet it twice. Written
as a test of the sign of x and one of y < 3·x, each part has a boundary of its own.
"""

import functools
import operator
from typing import Any

from stochad_jax._expectation.line.payoff.dependence import FIXED, Curve, Dependences, dependences
from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import Comparison
from stochad_jax._expectation.program.reading.factors import MIRRORED
from stochad_jax._expectation.program.reading.reader import written_out


def multiply_out(graph: Graph, laws: Laws) -> None:
    """Rewrite each comparison of a ratio whose divisor may change its sign.

    With no law, that is only done where the pole moves with the parameters, and so makes a jump.
    Any noise may then be of either sign.
    """
    if any(laws):
        return _rewrite(graph, dependences(graph, laws, False))
    known = dependences(graph, ("normal",) * len(laws), False)
    moving = {value: one for value, one in known.items() if value.traits.varies}
    return _rewrite(graph, {v: one for v, one in moving.items() if one.curve is Curve.AFFINE})


def _rewrite(graph: Graph, known: Dependences) -> None:
    producers, nodes = graph.producers(), []
    for node in graph.nodes:
        if isinstance(node, Scan):
            _rewrite(node.graphs[0], known)
        nodes += _without_pole(node, producers, known) or [node]
    graph.nodes = nodes


def _without_pole(node: Node, producers: dict[Value, Node], known: Dependences) -> list[Node]:
    if type(node) is not Comparison or node.name not in MIRRORED or node.origin.vouched_for:
        return []
    if node.problem or not any(value.traits.varies for value in node.inputs):
        return []
    sides = (node.name, node.inputs), (MIRRORED[node.name], node.inputs[::-1])
    for test, (value, level) in sides:
        ratio = producers.get(value)
        if ratio and ratio.name == "div" and _may_change_sign(ratio.inputs[1], producers, known):
            function = functools.partial(_by_sign, test)
            nodes, _ = written_out(function, [*ratio.inputs, level], node.origin)
            nodes[-1].outputs[0] = node.outputs[0]
            return nodes
    return []


def _may_change_sign(value: Value, producers: dict[Value, Node], known: Dependences) -> bool:
    is_difference = value in known and value in producers and producers[value].name == "sub"
    return is_difference or known.get(value, FIXED).curve in (Curve.AFFINE, Curve.MONOTONE)


def _by_sign(test: str, numerator: Any, divisor: Any, level: Any) -> Any:
    return (divisor < 0) ^ getattr(operator, test)(numerator, level * divisor)
