"""Giving a graph the margins of all the sites that the line may serve, as one vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.payoff.dependence import FIXED, Curve, Dependences, dependences
from stochad_jax._expectation.line.payoff.lifting import Lifter, located_nodes
from stochad_jax._expectation.line.payoff.members import Finder, Trigger
from stochad_jax._expectation.line.payoff.nodes import Outcome, Reported
from stochad_jax._expectation.line.payoff.sites import MANY_SITES, Role
from stochad_jax._expectation.noise import reach
from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Traits, Value
from stochad_jax._expectation.program.graph.sites import Decision, decisions_with_sites


class Members(NamedTuple):
    """What the graph shows about each member."""

    group: np.ndarray  # Among the served groups of sites.
    has_one_root: np.ndarray  # Its margin has one root at most, along any line that it is given.
    own_leaf: np.ndarray  # If it has an entry of one leaf to itself, that leaf, and otherwise −1.
    has_feedback: np.ndarray

    @property
    def is_free(self) -> np.ndarray:
        """Whether it may be measured on any line."""
        return (self.own_leaf < 0) & ~self.has_feedback


class Served(NamedTuple):
    """One group of sites. The sites of all served groups are numbered on their own."""

    number: int  # Among all groups.
    trigger: Trigger
    members: slice
    sites: slice
    is_reported: bool  # It keeps its comparison. See `Reported`.

    def least(self, numbers: Array, held: dict[Value, Any]) -> Array:
        """By site, the least of some numbers for the group's members, for one path."""
        given = {v: held[v] for v in self.trigger.settings}
        given |= {v: x.astype(numbers.dtype) for v, x in given.items() if jaxprs.is_float(v)}
        for margin in self.trigger.margins:
            part, numbers = numbers[: margin.aval.size], numbers[margin.aval.size :]
            given[margin] = part.reshape(margin.aval.shape)
        return self.trigger.least(given).ravel()


def take_triggers(
    graph: Graph, laws: Laws, roles: dict[Decision, Role], read: Callable[[], Graph], paths: int
) -> tuple[Value, list[Served], Members]:
    """Add the margins of the sites with no obstacle, and let `Outcome`s stand for those sites."""
    finder, scans = Finder(graph, dependences(graph, laws, True)), dict(located_nodes(graph))
    everyone = decisions_with_sites(graph)
    shapes = {node: shape for node, (_, shape) in zip(everyone, graph.groups, strict=True)}
    nodes = [node for node, role in roles.items() if not role.why_left_out]
    plain = [node for node in nodes if node in scans and not roles[node].has_feedback]
    found = {node: finder.trigger(node, scans[node]) for node in plain}
    if sum(one.members for one in found.values()) > max(paths, MANY_SITES):
        found = {node: finder.trigger(node, scans[node], depth=0) for node in plain}
    found = {node: trigger for node, trigger in found.items() if trigger.members}
    outcomes: dict[Node, Node] = {node: Outcome.of(node, one.holds) for node, one in found.items()}
    if reported := [node for node in nodes if node not in found]:
        reach.let_vary(dependences(copy := read(), laws, True))
        outputs = [_trigger_like(node, shapes[node]) for node in reported]
        given: tuple = reported[0].equation, reported[0].origin, list(graph.inputs), outputs
        graph.nodes.append(Reported(*given, payoff=copy, chosen=[*map([*roles].index, reported)]))
        found |= {node: Trigger.alone(x, []) for node, x in zip(reported, outputs, strict=True)}

    served, members, sites = [], slice(0, 0), slice(0, 0)
    for node in nodes:
        members = slice(members.stop, members.stop + found[node].members)
        sites = slice(sites.stop, sites.stop + math.prod(shapes[node]))
        served.append(Served(everyone.index(node), found[node], members, sites, node in reported))
    parts = [margin for one in served for margin in one.trigger.margins]
    margins = Lifter(graph).write(_side_by_side, *parts)
    _replace(graph, outcomes)

    known, lawless = dependences(graph, laws, True), reach.after_other_noise(graph, laws)
    rows = []
    for k, node in enumerate(nodes):
        for margin, operands in found[node].margins.items():
            is_monotone = known.get(margin, FIXED).curve is not Curve.OTHER
            leaf = -1 if is_monotone else _own_leaf(operands, known, lawless)
            rows.append((k, is_monotone or leaf >= 0, leaf, roles[node].has_feedback))
    sizes = [margin.aval.size for margin in parts]
    return margins, served, Members._make(np.repeat(x, sizes) for x in zip(*rows, strict=True))


def _trigger_like(node: Node, shape: tuple[int, ...]) -> Value:
    aval, dtype = node.inputs[0].aval, jnp.promote_types(node.inputs[0].aval.dtype, jnp.float32)
    return Value(aval.update(shape=shape, dtype=dtype), Traits(varies=True, noisy=True))


def _side_by_side(*parts: Array) -> Array:
    dtype = jnp.result_type(jnp.float32, *parts)
    return jnp.concatenate([jnp.copy(part).ravel() for part in parts], dtype=dtype)


def _replace(graph: Graph, new: dict[Node, Node]) -> None:
    graph.nodes = [new.get(node, node) for node in graph.nodes]
    for node in graph.nodes:
        if isinstance(node, Scan):
            _replace(node.graphs[0], new)


def _own_leaf(operands: list[Value], known: Dependences, lawless: set[Value]) -> int:
    """The leaf whose single entries one operand follows, if the other does not read that leaf."""
    for own, other in (operands, operands[::-1]) if operands else ():
        one = known.get(own, FIXED)
        is_single = len(one.leaves) == 1 and one.curve is not Curve.OTHER and not one.is_mixed
        is_apart = one.leaves.isdisjoint(known.get(other, FIXED).leaves)
        if is_single and is_apart and own not in lawless:
            return min(one.leaves)
    return -1
