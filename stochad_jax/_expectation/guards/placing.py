"""Finding the functions that a forced outcome could take out of their domains, or past a pole."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from stochad_jax._expectation.guards.nodes import Confined, Pin, PinnedArgument
from stochad_jax._expectation.program.events.expressions import (
    Boundary,
    boundaries,
    is_elementwise,
    number_of,
    operands_of,
)
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import Comparison
from stochad_jax._expectation.program.graph.splitting import values_after_sites
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.reading.domains import DOMAINS, is_users_nan_test

# A value is followed onwards to at most this many others.
LONGEST_SEARCH = 48

# With these, one input can decide that another does not count.
_CHOOSERS = {"and", "or", "mul"}

# A comparison guards a pole if a divisor is at most this large on its boundary, as in x > 1e-6.
LARGEST_GUARD = 0.1


class _Guarded(NamedTuple):
    """A compared value, as a candidate for a pin."""

    guard: Comparison
    value: Value
    level: Value
    chosen: set[Value]  # The values that depend on the guard's outcome.
    producers: dict[Value, Node]


WantsPin = Callable[[_Guarded, Node], bool]


def add_guards(graph: Graph, pins_all: bool) -> None:
    """Put pins and confinements into a graph whose sites have been chosen.

    With `pins_all`, every branch that no later site reads is evaluated on its boundary.
    """
    graphs = [graph, *(inner for node in graph.everything() for inner in node.graphs)]
    with_domains = [one for one in graphs if any(node.name in DOMAINS for node in one.nodes)]
    for one in with_domains:
        _pin_all(one, lambda _, node: node.name in DOMAINS)
    for one in graphs:
        producers = one.producers()
        if any(_divisor(node, producers) for node in one.nodes):
            _pin_all(one, _has_pole_on_boundary, mirrors=True)
    # A branch that is evaluated on the boundary makes the jump vary less, and have no kink there.
    # But a pin adds a step of its own, and would mislead any later site that reads the branch.
    if pins_all:
        unused = [False] * len(graph.outputs)
        compared = graph.live(unused, also=_inputs_of_sites(graph))
        # A value that the parameters do not move may be a whole number, as in `floor(x) >= 0`. What
        # it decides later has no site, and must not be changed by a pin, however small.
        deciding = graph.live(unused, also=_inputs_of_other_jumps(graph))
        exact = {value for value in deciding if not value.traits.varies}
        _pin_all(
            graph,
            lambda at, node: at.value not in exact and node.outputs[0] in at.chosen - compared,
        )
    shifted = values_after_sites(graph)
    for one in with_domains:
        _confine(one, shifted)


def _divisor(node: Node, producers: dict[Value, Node]) -> Value | None:
    """The random value by which a node divides, if there is one."""
    if node.name not in ("div", "integer_pow", "pow"):
        return None
    if node.name == "div":
        value, power = node.inputs[1], -1.0
    elif node.name == "pow":
        value, power = node.inputs[0], number_of(node.inputs[1], producers) or 0
    else:
        value, power = node.inputs[0], node.equation.params["y"]
    is_real = jaxprs.is_float(value) and not jaxprs.is_complex(value)
    has_pole = power < 0 and power == round(power)
    return value if has_pole and is_real and value.traits.noisy else None


def _has_pole_on_boundary(at: _Guarded, node: Node) -> bool:
    if not (divisor := _divisor(node, at.producers)):
        return False
    expressions = Boundary(at.guard.outputs[0], at.value, at.level, at.producers).expressions(
        divisor
    )
    return any(
        isinstance(expression, float) and abs(expression) <= LARGEST_GUARD
        for expression in expressions
    )


def _inputs_of_sites(graph: Graph) -> list[Value]:
    return [value for node in graph.nodes if node.groups for value in node.inputs]


def _inputs_of_other_jumps(graph: Graph) -> list[Value]:
    """The floats that go into a node which has no site of its own, and yet may jump."""

    def may_jump(node: Node) -> bool:
        if isinstance(node, Pin | PinnedArgument) or (node.groups and not node.graphs):
            return False
        return node.name not in primitives.CONTINUOUS or not all(map(jaxprs.is_float, node.outputs))

    inputs = (value for node in filter(may_jump, graph.nodes) for value in node.inputs)
    return list(filter(jaxprs.is_float, inputs))


def _pin_all(graph: Graph, wants_pin: WantsPin, mirrors: bool = False) -> None:
    # An inner guard comes first, so that the pins of an outer one pass through its own.
    places = {value: k for k, node in enumerate(graph.nodes) for value in node.outputs}
    guards = [node for node in graph.nodes if type(node) is Comparison and node.site]
    guards.sort(key=lambda node: -max(places.get(value, -1) for value in node.inputs))
    links = graph.producers(), graph.users()
    for guard in guards:
        if _pin(graph, guard, wants_pin, mirrors, *links):
            graph.sort()
            links = graph.producers(), graph.users()


def _pin(
    graph: Graph,
    guard: Comparison,
    wants_pin: WantsPin,
    mirrors: bool,
    producers: dict[Value, Node],
    users: dict[Value, list[Node]],
) -> bool:
    """Pin a compared value for the nodes that want that, if the guard chooses what they give.

    The nodes in between are copied, so that nothing else sees the pin.
    """
    chosen, done = _chosen_by(guard, users), set[Node]()
    for value, level in _on_the_boundary(guard, producers):
        reached, at = _onwards(value, users), _Guarded(guard, value, level, chosen, producers)
        functions = [
            producers[result]
            for result in reached[1:]
            if producers[result] not in done and wants_pin(at, producers[result])
            if not chosen.isdisjoint(later := _onwards(result, users, past_tests=mirrors))
            if set(guard.inputs).isdisjoint(later)
        ]
        if not functions:
            continue
        copies = {value: _like(value)}
        inputs = [value, level, guard.outputs[1], value]
        pin = Pin(guard.equation, guard.origin, inputs, [copies[value]], mirrors=mirrors)
        graph.nodes.append(pin)
        for node in sorted({producers[v] for v in reached[1:]}, key=graph.nodes.index):
            inputs = [copies.get(v, v) for v in node.inputs]
            if isinstance(node, Pin):
                inputs[-1] = node.inputs[-1]
            if node in functions:
                if node.name in DOMAINS and not (mirrors or jaxprs.is_complex(inputs[0])):
                    used = [node.inputs[0], inputs[0], guard.outputs[1]]
                    inputs[0] = _like(inputs[0])
                    graph.nodes.append(PinnedArgument(node.equation, node.origin, used, inputs[:1]))
                node.inputs = inputs
            else:
                copies[node.outputs[0]] = _like(node.outputs[0])
                copy = dataclasses.replace(node, inputs=inputs, outputs=[copies[node.outputs[0]]])
                graph.nodes.append(copy)
        done.update(functions)
    if done and guard.site:
        guard.site = dataclasses.replace(guard.site, pinned=True)
    return bool(done)


def _on_the_boundary(
    guard: Comparison, producers: dict[Value, Node]
) -> Iterator[tuple[Value, Value]]:
    """Random values, each with what it is equal to on the boundary. Earlier values come first."""
    pairs = [
        (
            value,
            Value(value.aval.update(shape=()), constant=np.asarray(expression, value.aval.dtype)),
        )
        for boundary in boundaries(guard, producers)
        for value, expression in reversed(boundary.given.items())
        if isinstance(expression, float) and np.isfinite(expression)
    ]
    for a, b in (operands_of(guard, producers), guard.inputs):
        pairs += [(a, b), (b, a)]
    for value, level in pairs:
        is_real = jaxprs.is_real_number(value) and jaxprs.is_float(value)
        if is_real and value.traits.noisy and value.aval.shape == guard.outputs[0].aval.shape:
            yield value, level


def _chosen_by(guard: Comparison, users: dict[Value, list[Node]]) -> set[Value]:
    """The values that follow from a guard's outcome, also by way of a test such as sign(x) > 0."""
    direct = _onwards(guard.outputs[0], users)
    tests = (node for value in direct for node in users.get(value, ()) if type(node) is Comparison)
    fixed = [node for node in tests if not any(value.traits.varies for value in node.inputs)]
    return set(direct).union(*(_onwards(node.outputs[0], users) for node in fixed))


def _onwards(start: Value, users: dict[Value, list[Node]], past_tests: bool = False) -> list[Value]:
    """A value, and those that are computed from it entry by entry, if asked by comparisons too."""
    reached = [start]
    for value in reached:
        for node in users.get(value, ()):
            passes = is_elementwise(node) or isinstance(node, PinnedArgument)
            passes |= past_tests and isinstance(node, Comparison)
            passes |= isinstance(node, Pin) and value is node.inputs[0]
            if passes and node.outputs[0] not in reached and len(reached) < LONGEST_SEARCH:
                reached.append(node.outputs[0])
    return reached


def _confine(graph: Graph, shifted: set[Value]) -> None:
    """Confine the arguments that a shift can change, and those in a branch that it can choose."""
    unchosen, nodes = set(graph.outputs), []
    tests = [value for node in filter(is_users_nan_test, graph.nodes) for value in node.inputs]
    tested = graph.live([False] * len(graph.outputs), also=tests)
    for node in reversed(graph.nodes):
        is_branch = unchosen.isdisjoint(node.outputs)
        if not is_branch:
            unchosen.update(_always_counting(node, shifted))
        nodes.append(node)
        if node.name not in DOMAINS or jaxprs.is_complex(argument := node.inputs[0]):
            continue
        # An argument that only jumps leaves the domain on real paths too, and a test awaits that.
        if node.outputs[0] in tested and not argument.traits.varies:
            continue
        if argument in shifted or (is_branch and argument.traits.noisy):
            is_watched = argument in shifted and node.outputs[0] in tested
            given = node.equation, node.origin, node.inputs, [_like(argument)]
            nodes.append(Confined(*given, is_watched=is_watched))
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
