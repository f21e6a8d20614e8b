"""Choosing which way a shift moves each level, so that a path's steps tend to have one sign.

Any choice gives the right mean. But steps of opposite signs hide each other from the search, and
so add noise. Each comparison is therefore moved towards the outcome that seems to pay more.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence

from stochad_jax._expectation.program.events.expressions import (
    COPIES,
    number_of,
    operands_of,
    source_of,
)
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import (
    COMPARISONS,
    EQUALITIES,
    Comparison,
    Decision,
)
from stochad_jax._expectation.windows.sites import compared_by, note

# For each input, −1 if the result falls as that input rises. Other operations are taken to rise.
_SIGNS = {
    **dict.fromkeys(("not", "neg"), (-1,)),
    **dict.fromkeys(("sub", "div", "gt", "ge"), (1, -1)),
    **dict.fromkeys(("lt", "le", "lt_to", "le_to"), (-1, 1)),
}


def set_directions(graph: Graph) -> None:
    """Give each site its direction, and the numbers of its boundary and its unit group."""
    _visit(graph, [1] * len(graph.outputs), set(), itertools.count())


def _visit(
    graph: Graph, of_outputs: Sequence[int], changing: set[Value], counter: Iterator[int]
) -> None:
    """The inputs that are `changing` differ from one turn of a scan to the next."""
    for node in graph.nodes:
        changing.update(() if changing.isdisjoint(node.inputs) else node.outputs)
    signs, producers = dict(zip(graph.outputs, of_outputs, strict=False)), graph.producers()
    numbers: dict[frozenset[Value], int] = collections.defaultdict(lambda: next(counter))
    rising: dict[frozenset[Value], Value] = {}
    for node in reversed(graph.nodes):
        found = [signs[value] for value in node.outputs if value in signs]
        if not found:
            continue
        for inner in node.graphs:
            given = zip(inner.inputs, node.inputs, strict=False)
            passed = {own for own, value in given if value in changing}
            passed.update(inner.inputs[node.constants :] if isinstance(node, Scan) else ())
            _visit(inner, [signs.get(value, 1) for value in node.outputs], passed, counter)
        for value, sign in zip(node.inputs, _signs_of_inputs(node, producers), strict=False):
            signs.setdefault(value, found[0] * sign)
        if not (isinstance(node, Decision) and node.site):
            continue
        operands, direction = operands_of(node, producers), 1
        unit_group = compared = None
        if node.name in COMPARISONS.keys() - EQUALITIES:
            # Comparisons of the same two values move as one, so S > K stays the opposite of S <= K.
            sources = [source_of(value, producers) for value in operands]
            is_first_added = COMPARISONS[node.name][0](1, 0) > 0
            wanted = sources[found[0] * _SIGNS[node.name][0] < 0]
            is_first_rising = rising.setdefault(frozenset(sources), wanted) is sources[0]
            direction = 1 if is_first_rising == is_first_added else -1
            compared = numbers[frozenset([compared_by(node, producers)])]
            levels = [source_of(value, producers, COPIES) for value in operands]
            levels = [v for v in levels if not (v.aval.shape or v.traits.noisy or v in changing)]
            if levels and node.site.sticks:  # A level of 0 says nothing of what is compared.
                unit_group = numbers[
                    frozenset(operands if number_of(levels[0], producers) == 0 else levels)
                ]
        if isinstance(node, Comparison) and node.stands_in_for:
            note(node, stands_in_for=numbers[frozenset([node.stands_in_for])])
        boundary = numbers[frozenset(operands)]
        note(node, has_fixed_draw=any(v.traits.noisy and not v.traits.varies for v in operands))
        note(node, direction=direction, boundary=boundary, compared=compared, unit_group=unit_group)


def _signs_of_inputs(node: Node, producers: dict[Value, Node]) -> Sequence[int]:
    constants = [number_of(value, producers) for value in node.inputs]
    if node.name == "select_n" and len(constants) == 3 and constants[2] == 0:
        return -1, 1, 1
    is_negating = node.name == "mul" and any(c is not None and c < 0 for c in constants)
    if is_negating or (node.name == "eq" and 0 in constants):
        return -1, -1
    return _SIGNS.get(node.name, [1] * len(node.inputs))
