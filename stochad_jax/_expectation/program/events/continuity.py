"""Proving that a comparison makes no jump, as in where(v > 0, v, 0) or (S > K)·(S − K).

The code that uses the outcome is evaluated in symbols on the boundary, once for each outcome. If
the two results are the same, the comparison needs no site.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from stochad_jax._expectation.program.events.expressions import (
    Boundary,
    Expression,
    boundaries,
    is_elementwise,
)
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import Comparison

# A proof gives up after this many operations on the outcome.
LONGEST_PROOF = 32


class Surroundings(NamedTuple):
    """How the nodes of one graph hang together."""

    producers: dict[Value, Node]
    users: dict[Value, list[Node]]
    outputs: list[Value]  # Only the outputs that are used.
    live: set[Value]

    @classmethod
    def of(cls, graph: Graph, used: list[bool]) -> "Surroundings":
        outputs = [value for value, flag in zip(graph.outputs, used, strict=True) if flag]
        return cls(graph.producers(), graph.users(), outputs, graph.live(used))


def is_continuous(comparison: Comparison, around: Surroundings) -> bool:
    """Whether nothing that is live depends on the outcome, on the comparison's boundary."""
    found = (_differences(one, around) for one in boundaries(comparison, around.producers))
    return any(next(differences, None) is None for differences in found)


def is_unbounded(comparison: Comparison, around: Surroundings) -> bool:
    """Whether one outcome gives an infinite result on the boundary, as log(x) does for x > 0.

    An infinity that is only compared again does no harm.
    """
    return comparison.hides_pole or any(
        isinstance(expression, float) and math.isinf(expression)
        for boundary in boundaries(comparison, around.producers)
        for expressions in _differences(boundary, around, ends_at_comparisons=True)
        for expression in expressions
    )


def _differences(
    boundary: Boundary, around: Surroundings, ends_at_comparisons: bool = False
) -> Iterator[tuple[Expression, Expression]]:
    """The expressions of each value that differs by outcome, and cannot be followed further."""
    differing = [boundary.outcome]
    for value in differing:
        users = [
            node
            for node in around.users.get(value, ())
            if around.live.intersection(node.outputs) or any(map(jaxprs.is_reference, node.inputs))
            if not (ends_at_comparisons and type(node) is Comparison)
        ]
        is_too_long = len(differing) > LONGEST_PROOF
        if is_too_long or value in around.outputs or not all(map(is_elementwise, users)):
            yield boundary.expressions(value)
        for node in [] if is_too_long else filter(is_elementwise, users):
            one, other = boundary.expressions(node.outputs[0])
            is_same = one == other and (not isinstance(one, float) or math.isfinite(one))
            if not is_same and node.outputs[0] not in differing:
                differing.append(node.outputs[0])
