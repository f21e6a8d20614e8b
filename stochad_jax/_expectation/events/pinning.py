"""Finding the branches that use a compared value, and giving them a pinned copy of it."""

from collections.abc import Callable, Iterable

from stochad_jax._expectation.events.sources import chain_from
from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.inverses import Link
from stochad_jax._expectation.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.graph.pins import Pin
from stochad_jax._expectation.graph.sites import Comparison
from stochad_jax._expectation.reading.verdicts import WITH_DOMAIN, WITH_POLE

# The outcome of a comparison is followed through at most this many operations, in search of a
# branch that it chooses. Pins double the number of replays, and an outcome that is used later than
# this is seldom there to protect a branch from a bad argument.
OUTCOME_REACH = 16

_ROOTS = {"sqrt", "cbrt", "pow"}


def pin(graph: Graph, comparisons: list[Comparison], outputs_too: bool) -> None:
    """Add the pins for these comparisons to the graph, and note them in their sites.

    With `outputs_too` the graph's outputs count as a branch, because the choice may come later.
    """
    if not comparisons:
        return
    end = Node(comparisons[0].equation, comparisons[0].origin, graph.outputs, [])
    graph.nodes += [end] if outputs_too else []
    producers, users = graph.producers(), graph.users()
    for node in comparisons:
        position, chain, branches = _guarded_by(node, producers, users)
        if node.site and branches:
            for value, links in chain.items():
                _insert_pin(graph, node, position, value, links, branches)
            graph.sort()
            producers, users = graph.producers(), graph.users()
            unbounded = any(map(_has_pole, branches))
            node.site = node.site._replace(pinned=True, may_be_unbounded=unbounded)
    graph.nodes = [node for node in graph.nodes if node is not end]


def guards_a_domain(
    comparison: Comparison, producers: dict[Value, Node], users: dict[Value, list[Node]]
) -> bool:
    """Whether a branch takes the compared value to a root, a logarithm, a pole or the like."""
    return _has_domain(_guarded_by(comparison, producers, users)[2])


def leads_to_root(node: Node, users: dict[Value, list[Node]]) -> bool:
    """Whether a node's results go into a root, which turns a small overshoot into a large one."""
    later = _reached(node.outputs, lambda v: (y for n in users.get(v, ()) for y in n.outputs))
    return any(user.name in _ROOTS for value in later for user in users.get(value, ()))


def _guarded_by(
    comparison: Comparison, producers: dict[Value, Node], users: dict[Value, list[Node]]
) -> tuple[int, dict[Value, list[Link]], list[Node]]:
    """The operand to pin, its chain, and the nodes that should see it pinned, if there are any."""
    choosers = _choosers(comparison.outputs[0], users)
    for position, operand in enumerate(comparison.inputs[:2]):
        if operand.traits.flips and not operand.traits.varies:
            continue  # A count or an index takes whole values, and it is the other side that moves.
        chain = chain_from(operand, producers, users)
        branches = _branches(comparison, chain, choosers, users, producers)
        # A pin on an array of which only some dates are compared would have every replay read all
        # the dates again. That is only worth it to keep a function's argument in its domain.
        compared = {v: links for v, links in chain.items() if v.aval.size <= operand.aval.size}
        if branches and len(compared) < len(chain) and not _has_domain(branches):
            chain, branches = compared, _branches(comparison, compared, choosers, users, producers)
        if branches:
            return position, chain, branches
    return 0, {}, []


def _has_domain(nodes: list[Node]) -> bool:
    return any(node.name in WITH_DOMAIN or _has_pole(node) for node in nodes)


def _has_pole(node: Node) -> bool:
    if node.name == "integer_pow":
        return bool(node.equation.params["y"] < 0)
    return node.name in WITH_POLE and node.inputs[node.name == "div"].traits.noisy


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


def _branches(
    comparison: Comparison,
    chain: dict[Value, list[Link]],
    choosers: set[Node],
    users: dict[Value, list[Node]],
    producers: dict[Value, Node],
) -> list[Node]:
    """The nodes on the way from the chain to a node that chooses by the comparison's outcome."""

    def results(value: Value) -> Iterable[Value]:
        nodes = (n for n in users.get(value, ()) if n is not comparison and not n.margins)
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
