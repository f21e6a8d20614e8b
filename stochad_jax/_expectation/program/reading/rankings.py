"""Recognising the operations whose results depend only on the order of some values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Value
from stochad_jax._expectation.program.reading.primitives import REARRANGEMENTS

# These give the places of entries, in their last outputs. The others give only the entries.
GIVING_PLACES = {"argmax", "argmin", "sort", "top_k"}


class Order(NamedTuple):
    """The order that an operation finds in its first input. The fields are those of `Ranking`."""

    axes: tuple[int, ...]
    sign: int
    leader_only: bool


class Winner(NamedTuple):
    """A comparison of some entries with the largest, the smallest or the k-th of them."""

    order: Order
    entries: Value
    nodes: list[Node]  # From the entries to the comparison, in an order of evaluation.


def order_of(name: str, params: dict[str, Any], inputs: Sequence[Value]) -> Order | None:
    """The order that an operation finds, if it is one that the parameters can change."""
    if name in ("argmax", "argmin", "reduce_max", "reduce_min"):
        order = Order(tuple(params["axes"]), 1 if name.endswith("max") else -1, True)
    elif name == "sort" and params["num_keys"] == 1:
        order = Order((params["dimension"],), -1, False)
    elif name == "top_k":
        order = Order((params.get("axis", inputs[0].aval.ndim - 1),), 1, params["k"] == 1)
    else:
        return None
    keys = inputs[0]
    has_pairs = keys.aval.size > 0 and any(keys.aval.shape[axis] > 1 for axis in order.axes)
    can_change = keys.traits.varies and keys.traits.noisy and not jaxprs.is_complex(keys)
    return order if has_pairs and can_change else None


def winner_in(operands: Sequence[Value], producers: dict[Value, Node]) -> Winner | None:
    """How a comparison with these operands picks a winner, as x == x.max() does, if it does."""
    for ranked, other in (operands, operands[::-1]):
        after = _rearranging(ranked, producers)
        value = after[-1].inputs[0] if after else ranked
        node = producers.get(value)
        if node is None or value is not node.outputs[0]:
            continue
        if order := order_of(*jaxprs.operation(node.equation), node.inputs):
            beside = _rearranging(other, producers)
            sources = [other, *(one.inputs[0] for one in beside)]
            if node.inputs[0] in sources:
                beside = beside[: sources.index(node.inputs[0])]
                return Winner(order, node.inputs[0], [*beside[::-1], node, *after[::-1]])
    return None


def duel_in(
    name: str, operands: Sequence[Value], producers: dict[Value, Node]
) -> tuple[Callable[[Any, Any], Any], list[Value]] | None:
    """For a test such as a == maximum(a, b), the same as a function of a and b, and those two."""
    for extreme, own in (operands, operands[::-1]) if name in ("eq", "ne") else ():
        node = producers.get(extreme)
        if node is None or node.name not in ("max", "min") or own not in node.inputs:
            continue
        if not jaxprs.is_complex(own):
            wins = lax.ge if node.name == "max" else lax.le
            test = wins if name == "eq" else lambda a, b, wins=wins: ~wins(a, b)
            return test, [own, node.inputs[node.inputs[0] is own]]
    return None


def _rearranging(value: Value, producers: dict[Value, Node]) -> list[Node]:
    """The nodes, from the last to the first, that only moved entries about to give this value."""
    nodes: list[Node] = []
    while value in producers and producers[value].name in REARRANGEMENTS:
        if not jaxprs.is_float(producers[value].inputs[0]):
            break
        nodes.append(producers[value])
        value = nodes[-1].inputs[0]
    return nodes
