"""Following a compared value back through the operations that can be undone."""

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.inverses import INVERSES, REARRANGEMENTS, Link
from stochad_jax._expectation.graph.nodes import Node, Value
from stochad_jax._expectation.graph.pins import Pin
from stochad_jax._expectation.graph.sites import Comparison

# A compared value is followed back through this many operations.
LONGEST_CHAIN = 4


def links_to_source(
    comparison: Comparison, producers: dict[Value, Node], users: dict[Value, list[Node]]
) -> tuple[int, list[Link]]:
    """The fixed operand, and the links from the other back to a value that is used elsewhere."""
    level = int(comparison.inputs[0].traits.noisy)
    value, links = comparison.inputs[1 - level], list[Link]()
    shape = comparison.outputs[0].aval.shape
    for source, longer in chain_from(value, producers, users).items():
        if longer:
            fixed = [comparison.inputs[level], *longer[-1].others]
            is_rescaling = longer[-1].node.name in INVERSES and source.aval.shape == shape
            if not is_rescaling or any(other.traits.noisy for other in fixed):
                break
            links = longer
        if len(users[source]) > 1:
            break
    return level, links


def chain_from(
    operand: Value, producers: dict[Value, Node], users: dict[Value, list[Node]]
) -> dict[Value, list[Link]]:
    """The operand and the values that it was made from, each with the links back to it."""
    chain: dict[Value, list[Link]] = {}
    value, links = operand, list[Link]()
    while value.traits.noisy and jaxprs.is_float(value) and not jaxprs.is_complex(value):
        chain[value] = links
        node = producers.get(value)
        if node is None or len(links) == LONGEST_CHAIN or not _can_be_undone(node):
            break
        # Of two random inputs, the one with more uses is the likelier to be needed.
        candidates = node.inputs[:1] if isinstance(node, Pin) else node.inputs
        value = max(candidates, key=lambda source: (source.traits.noisy, len(users[source])))
        links = [*links, Link(node, node.inputs.index(value))]
    return chain


def _can_be_undone(node: Node) -> bool:
    """Whether a pin may pass back through a node: it has one random input, or subtracts two."""
    if isinstance(node, Pin) or node.name == "sub":
        return True
    noisy = sum(value.traits.noisy for value in node.inputs)
    return noisy == 1 and node.name in {*INVERSES, *REARRANGEMENTS}
