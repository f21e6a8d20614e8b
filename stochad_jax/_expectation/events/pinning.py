"""Finding the branches that use a compared value, and giving them a pinned copy of it."""

from collections.abc import Callable, Iterable

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.inverses import INVERSES, REARRANGEMENTS, Link
from stochad_jax._expectation.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.graph.pins import Pin
from stochad_jax._expectation.graph.sites import Comparison
from stochad_jax._expectation.reading.verdicts import WITH_POLE

# An outcome is followed through this many operations, in search of a branch that it chooses. A pin
# doubles the replays, and an outcome that travels further is a flag rather than a guard.
OUTCOME_REACH = 16
# A compared value is followed back through this many operations.
LONGEST_CHAIN = 4

_ROOTS = {"sqrt", "cbrt", "pow"}


def pin_outputs_too(graph: Graph, comparison: Comparison) -> list[Node]:
    """`pin`, where the graph's outputs count as a branch, because the choice may come later."""
    end = Node(comparison.equation, comparison.origin, graph.outputs, [])
    graph.nodes.append(end)
    branches = pin(graph, comparison)
    graph.nodes.remove(end)
    return branches


def leads_to_root(node: Node, users: dict[Value, list[Node]]) -> bool:
    """Whether a node's results go into a root, which turns a small overshoot into a large one."""
    later = _reached(node.outputs, lambda v: (y for n in users.get(v, ()) for y in n.outputs))
    return any(user.name in _ROOTS for value in later for user in users.get(value, ()))


def links_to_source(
    comparison: Comparison, producers: dict[Value, Node], users: dict[Value, list[Node]]
) -> tuple[int, list[Link]]:
    """The fixed operand, and the links from the other back to a value that is used elsewhere."""
    level = int(comparison.inputs[0].traits.noisy)
    value, links = comparison.inputs[1 - level], list[Link]()
    shape = comparison.outputs[0].aval.shape
    for source, longer in _chain(value, producers, users).items():
        if longer:
            fixed = [comparison.inputs[level], *longer[-1].others]
            is_rescaling = longer[-1].node.name in INVERSES and source.aval.shape == shape
            if not is_rescaling or any(other.traits.noisy for other in fixed):
                break
            links = longer
        if len(users[source]) > 1:
            break
    return level, links


def pin(graph: Graph, comparison: Comparison) -> list[Node]:
    """Add the pins for a comparison to the graph. Returns the nodes that see a pinned value."""
    users, producers = graph.users(), graph.producers()
    choosers = _choosers(comparison.outputs[0], users)
    for position in (0, 1):
        chain = _chain(comparison.inputs[position], producers, users)
        if branches := _branches(comparison, chain, choosers, users, producers):
            for value, links in chain.items():
                _insert_pin(graph, comparison, position, value, links, branches)
            _sort(graph)
            return branches
    return []


def may_be_unbounded(branches: Iterable[Node]) -> bool:
    """Whether a pinned value goes into a logarithm, a denominator or the like."""

    def has_pole(node: Node) -> bool:
        if node.name == "integer_pow":
            return bool(node.equation.params["y"] < 0)
        return node.name in WITH_POLE and node.inputs[node.name == "div"].traits.noisy

    return any(map(has_pole, branches))


def _reached(start: Iterable[Value], step: Callable[[Value], Iterable[Value]]) -> set[Value]:
    found, waiting = set(start), list(start)
    while waiting:
        new = set(step(waiting.pop())) - found
        found |= new
        waiting += new
    return found


def _choosers(outcome: Value, users: dict[Value, list[Node]]) -> set[Node]:
    """The nodes soon after a comparison that use its outcome, entry by entry."""
    found: set[Node] = set()
    values = [outcome]
    for _ in range(OUTCOME_REACH):
        new = {node for value in values for node in users.get(value, ())} - found
        found |= new
        values = [v for node in new if not node.name.startswith("reduce") for v in node.outputs]
    return found


def _chain(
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


def _branches(
    comparison: Comparison,
    chain: dict[Value, list[Link]],
    choosers: set[Node],
    users: dict[Value, list[Node]],
    producers: dict[Value, Node],
) -> list[Node]:
    """The nodes on the way from the chain to a node that chooses by the comparison's outcome."""

    def results(value: Value) -> Iterable[Value]:
        nodes = (node for node in users.get(value, ()) if node is not comparison)
        return (output for node in nodes for output in node.outputs)

    def float_results(value: Value) -> Iterable[Value]:
        return (v for v in results(value) if jaxprs.is_float(v) and not _is_command(v, producers))

    def sources(value: Value) -> Iterable[Value]:
        return producers[value].inputs if value in producers else ()

    offered = {value for node in choosers for value in node.inputs if jaxprs.is_float(value)}
    if not chain or not (chosen := offered & _reached(chain, float_results)):
        return []
    between = _reached(chain, results) & _reached(chosen, sources)
    nodes = {producers[value] for value in between if value in producers}
    nodes |= {node for node in choosers if not chosen.isdisjoint(node.inputs)}
    before = {producers.get(value) for value in _reached(comparison.outputs, sources)}
    return list(nodes - before)


def _is_command(value: Value, producers: dict[Value, Node]) -> bool:
    return isinstance(producers.get(value), Comparison)


def _insert_pin(
    graph: Graph,
    comparison: Comparison,
    position: int,
    value: Value,
    links: list[Link],
    branches: list[Node],
) -> None:
    """Put a pin between `value` and those of the branches that use it."""
    readers = [node for node in branches if value in node.inputs[: _value_inputs(node)]]
    if not readers:
        return
    others = [other for link in links for other in link.others]
    inputs = [value, value, comparison.outputs[1], comparison.inputs[1 - position], *others]
    pinned = Value(value.aval, value.traits._replace(flips=True))
    operand = comparison.inputs[position].aval
    graph.nodes.append(
        Pin(comparison.equation, comparison.origin, inputs, [pinned], operand=operand, links=links)
    )
    for node in readers:
        count = _value_inputs(node)
        node.inputs[:count] = [pinned if v is value else v for v in node.inputs[:count]]


def _value_inputs(node: Node) -> int:
    """How many of a node's first inputs may be pinned. The rest of a pin's only locate it."""
    return 1 if isinstance(node, Pin) else len(node.inputs)


def _sort(graph: Graph) -> None:
    """Restore an order of evaluation, moving as little as possible."""
    producers, done = graph.producers(), dict[Node, None]()
    waiting = graph.nodes[::-1]
    while waiting:
        needed = (producers.get(value) for value in waiting[-1].inputs)
        if missing := [node for node in needed if node is not None and node not in done]:
            waiting += missing
        else:
            done[waiting.pop()] = None
    graph.nodes = list(done)
