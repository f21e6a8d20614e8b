"""Giving a graph the margins of all the sites that the line may serve, as one vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.laws import Laws
from stochad_jax._expectation.line.payoff.dependence import (
    FIXED,
    Form,
    Known,
    after_other_noise,
    dependences,
    let_vary,
)
from stochad_jax._expectation.line.payoff.lifting import Lifter, located_nodes
from stochad_jax._expectation.line.payoff.members import Finder, Trigger
from stochad_jax._expectation.line.payoff.nodes import Outcome, Reported
from stochad_jax._expectation.line.payoff.sites import Role
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Traits, Value
from stochad_jax._expectation.program.graph.sites import Decision, decisions_with_sites


class Members(NamedTuple):
    """What the graph shows about each member."""

    group: np.ndarray  # Among the served groups of sites.
    is_proved: np.ndarray  # Its margin has one root at most, along any line that it is given.
    own_leaf: np.ndarray  # If it has an entry of one leaf to itself, that leaf, and otherwise −1.
    holds: np.ndarray  # As in `Trigger`. A margin of NaN counts as negative if this is true.
    has_feedback: np.ndarray


class Served(NamedTuple):
    """One group of sites. The sites of all served groups are numbered on their own."""

    number: int  # Among all groups.
    trigger: Trigger
    members: slice
    sites: slice
    is_reported: bool  # It keeps its comparison. See `Reported`.

    def least(self, by_member: Array, settings: dict[Value, Any]) -> Array:
        """By site, the least of some numbers for the group's members, for one path."""
        own, given = by_member, dict(settings)
        for margin in self.trigger.margins:
            part, own = own[: margin.aval.size], own[margin.aval.size :]
            given[margin] = part.reshape(margin.aval.shape)
        return self.trigger.least(given).ravel().astype(by_member.dtype)


class Triggers(NamedTuple):
    margins: Value
    served: list[Served]
    members: Members
    reads_other_noise: bool  # Noise with no law may turn a boundary from path to path.


def take_triggers(
    graph: Graph, laws: Laws, roles: dict[Decision, Role], read_again: Callable[[], Graph]
) -> Triggers:
    """Add the margins of the sites with no obstacle, and let `Outcome`s stand for those sites."""
    known, lifter = dependences(graph, laws, True), Lifter(graph)
    finder = Finder(graph, known)
    scans, shapes = dict(located_nodes(graph)), [shape for _, shape in graph.groups]
    numbers = {node: k for k, node in enumerate(decisions_with_sites(graph))}
    nodes = [node for node, role in roles.items() if not role.obstacle]
    found = {
        n: finder.trigger(n, scans[n]) for n in nodes if n in scans and not roles[n].has_feedback
    }
    found = {node: trigger for node, trigger in found.items() if trigger.members}
    if reported := [node for node in nodes if node not in found]:
        copy, traits = read_again(), Traits(varies=True, noisy=True)
        let_vary(dependences(copy, laws, True))
        types = [
            (shapes[numbers[n]], jnp.promote_types(n.inputs[0].aval.dtype, jnp.float32))
            for n in reported
        ]
        aval = reported[0].inputs[0].aval
        outputs = [Value(aval.update(shape=s, dtype=t, weak_type=False), traits) for s, t in types]
        given = reported[0].equation, reported[0].origin, list(graph.inputs), outputs
        graph.nodes.append(
            Reported(*given, payoff=copy, chosen=[*map(list(roles).index, reported)])
        )
        found |= {n: Trigger.alone(x, n.inputs) for n, x in zip(reported, outputs, strict=True)}

    served, members, sites = [], 0, 0
    for node in nodes:
        ends = members + found[node].members, sites + math.prod(shapes[numbers[node]])
        cuts = slice(members, ends[0]), slice(sites, ends[1])
        served.append(Served(numbers[node], found[node], *cuts, node in reported))
        members, sites = ends
    parts = [margin for one in served for margin in one.trigger.margins]
    margins = lifter.write(_side_by_side, *parts)
    _replace(graph, {n: _outcome(n, found[n].holds) for n in nodes if n not in reported})

    known, lawless = dependences(graph, laws, True), after_other_noise(graph, laws)
    rows = []
    for k, (node, one) in enumerate(zip(nodes, served, strict=True)):
        for margin, operands in one.trigger.margins.items():
            is_monotone = known.get(margin, FIXED).form is not Form.OTHER
            leaf = -1 if is_monotone or one.is_reported else _own_leaf(operands, known, lawless)
            rows.append(
                (k, is_monotone or leaf >= 0, leaf, one.trigger.holds, roles[node].has_feedback)
            )
    sizes = [margin.aval.size for margin in parts]
    by_member = Members._make(np.repeat(column, sizes) for column in zip(*rows, strict=True))
    return Triggers(margins, served, by_member, margins in lawless)


def _side_by_side(*parts: Array) -> Array:
    dtype = jnp.result_type(jnp.float32, *parts)
    return jnp.concatenate([jnp.copy(part).ravel() for part in parts], dtype=dtype)


def _outcome(node: Decision, holds: bool) -> Outcome:
    given = node.equation, node.origin, [], node.outputs
    return Outcome(*given, site=node.site, holds=holds, checkpoints=node.checkpoints)


def _replace(graph: Graph, new: dict[Decision, Outcome]) -> None:
    graph.nodes = [new.get(node, node) for node in graph.nodes]  # type: ignore[call-overload]
    for node in graph.nodes:
        if isinstance(node, Scan):
            _replace(node.graphs[0], new)


def _own_leaf(operands: list[Value], known: Known, lawless: set[Value]) -> int:
    """The leaf whose single entries one operand follows, if the other does not read that leaf."""
    for own, other in (operands, operands[::-1]):
        one = known.get(own, FIXED)
        is_single = len(one.leaves) == 1 and one.form is not Form.OTHER and not one.is_mixed
        is_apart = one.leaves.isdisjoint(known.get(other, FIXED).leaves)
        if is_single and is_apart and own not in lawless:
            return min(one.leaves)
    return -1
