"""Finding the functions that a shift could take out of their domains, and guarding them."""

from collections.abc import Iterator

from stochad_jax._expectation.events.terms import Boundary, boundaries, is_elementwise
from stochad_jax._expectation.graph.guards import DOMAINS, Confined, Pin
from stochad_jax._expectation.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.graph.sites import Comparison
from stochad_jax._expectation.graph.splitting import values_after_sites
from stochad_jax._expectation.graph import jaxprs

# The search for a root follows at most this many values onwards from a comparison's operand.
LONGEST_SEARCH = 32

_ROOTS = {"sqrt", "cbrt", "pow"}
# With these, one input can decide that another does not count.
_CHOOSERS = {"select_n", "and", "or", "mul"}


def add_guards(graph: Graph) -> None:
    """Put pins and confinements into a graph whose sites have been chosen."""
    graphs = [graph, *(inner for node in graph.everything() for inner in node.graphs)]
    for one in graphs:
        _pin_roots(one)
    shifted = values_after_sites(graph)
    for one in graphs:
        _confine(one, shifted)


def _pin_roots(graph: Graph) -> None:
    if not any(node.name in _ROOTS for node in graph.nodes):
        return
    producers, users = graph.producers(), graph.users()
    pins = {
        (node, root): outcomes
        for node in graph.nodes
        if type(node) is Comparison and node.site
        for boundary in boundaries(node, producers)
        for root, outcomes in _vanishing_roots(boundary, users)
    }
    for (comparison, root), outcomes in pins.items():
        assert comparison.site
        comparison.site = comparison.site._replace(pinned=True)
        inputs, pinned = [root.inputs[0], *comparison.outputs], _like(root.inputs[0])
        graph.nodes.append(Pin(root.equation, root.origin, inputs, [pinned], outcomes=outcomes))
        root.inputs = [pinned, *root.inputs[1:]]
    graph.sort()


def _vanishing_roots(
    boundary: Boundary, users: dict[Value, list[Node]]
) -> Iterator[tuple[Node, tuple[bool, ...]]]:
    """The roots whose argument is 0 on a boundary, each with the outcomes for which it is."""
    reached = [value for value in boundary.given if value.traits.noisy]
    for value in reached:
        for node in filter(is_elementwise, users.get(value, ())):
            if node.outputs[0] in reached or len(reached) > LONGEST_SEARCH:
                continue
            reached.append(node.outputs[0])
            if node.name in _ROOTS and node.inputs[0].aval.shape == boundary.outcome.aval.shape:
                terms = boundary.terms(node.inputs[0])
                if outcomes := tuple(bool(k) for k, term in enumerate(terms) if term == 0):
                    yield node, outcomes


def _confine(graph: Graph, shifted: set[Value]) -> None:
    """Confine the arguments that a shift can change, and those in a branch that it can choose."""
    unchosen, nodes = set(graph.outputs), []
    for node in reversed(graph.nodes):
        is_branch = unchosen.isdisjoint(node.outputs)
        if not is_branch:
            unchosen.update(_always_counting(node, shifted))
        nodes.append(node)
        if node.name in DOMAINS and not jaxprs.is_complex(argument := node.inputs[0]):
            if argument in shifted or (is_branch and argument.traits.noisy):
                nodes.append(Confined(node.equation, node.origin, node.inputs, [_like(argument)]))
                node.inputs = [*nodes[-1].outputs, *node.inputs[1:]]
    graph.nodes = nodes[::-1]


def _always_counting(node: Node, shifted: set[Value]) -> list[Value]:
    """The inputs of a node that no shifted outcome can keep from reaching its result."""
    if node.name == "select_n":
        return node.inputs[:1] if node.inputs[0] in shifted else node.inputs
    is_choice = node.name in _CHOOSERS and shifted.issuperset(node.inputs)
    return [] if is_choice else node.inputs


def _like(value: Value) -> Value:
    return Value(value.aval, value.traits)
