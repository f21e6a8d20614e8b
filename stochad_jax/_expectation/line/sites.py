"""Choosing from the graph the sites that the line may serve."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.dependence import FIXED, Form, Known, dependences, is_monotone
from stochad_jax._expectation.line.laws import Laws
from stochad_jax._expectation.program.events.terms import operands_of
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall, While
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Site, Value
from stochad_jax._expectation.program.graph.sites import Comparison, Decision, decisions_with_sites
from stochad_jax._expectation.program.graph.splitting import (
    pruned,
    values_after,
    values_after_sites,
)
from stochad_jax._expectation.program.reading import verdicts
from stochad_jax._expectation.program.reading.ticks import ROUNDINGS

# Up to this many sites are each measured on every path. With more, each path measures a few.
FEW_SITES = 8
# The pilot keeps a direction for each site. So that its memory stays below that of the paths, there
# may be no more sites than paths, or than this number.
MANY_SITES = 8192

# Why a site is left to the windows, with any cure.
NO_LAW = "It reads no noise that has a law. Draw that noise outside the payoff, and name its law."
NOT_AN_INEQUALITY = "The line serves <, <=, > and >=, but no ranking, equality or test for NaN."
UNBOUNDED = "The payoff is infinite on its boundary. Keep the branch away from its pole."
MANY_LEVELS = "It comes from a rounding or a look-up. Compare with each level that matters instead."
UNREAD = "The noise reaches a loop of unknown length, or code that cannot be read."
FEEDBACK = (
    f"An earlier outcome changes its trigger, and there are over {FEW_SITES} comparisons. If that "
    "outcome only ends the path, let the state run on, and keep a flag."
)
TOO_MANY = "There are more comparisons than paths. Use more paths in one call."


class Role(NamedTuple):
    """What the graph shows about the sites of one node."""

    obstacle: str  # Why the line cannot serve them, or "".
    has_feedback: bool = False
    is_proved: bool = False  # Each trigger has one root at most, along the line that it is given.
    own_leaf: int = -1  # If each site has an entry of one leaf to itself, only that entry moves.


@dataclasses.dataclass(frozen=True)
class Bystander(Site):
    """A comparison that no parameter moves. It is only watched, in case it flips beside a site."""

    moves: bool = False


def with_own_entries(graph: Graph, laws: Laws) -> list[Decision]:
    """The comparisons that test single draws, as u < p does, and are best left unmerged."""
    known, flipped = dependences(graph, laws, False), values_after_sites(graph)
    lawless = after_other_noise(graph, laws)
    return [
        node
        for node, operands in _decisions(graph)
        if flipped.isdisjoint(node.inputs) and _own_leaf(operands, known, lawless) >= 0
    ]


def roles_in(graph: Graph, known: Known, laws: Laws, paths: int) -> list[Role]:
    """The role of each group of sites."""
    flipped = values_after_sites(graph)
    rounded = values_after(graph, lambda node: _rounds(node, known), stops_at=_is_site)
    lawless = after_other_noise(graph, laws)
    has_unread = any(_is_unread(node, known) for node in graph.everything())

    def role(node: Decision, operands: list[Value]) -> Role:
        assert node.site
        has_feedback = not flipped.isdisjoint(node.inputs)
        obstacles = {
            NOT_AN_INEQUALITY: type(node) is not Comparison or node.site.is_equality,
            NO_LAW: known.keys().isdisjoint(node.inputs),
            UNBOUNDED: node.site.is_unbounded,
            MANY_LEVELS: not rounded.isdisjoint(node.inputs),
            UNREAD: has_unread,
        }
        if obstacle := next((text for text, holds in obstacles.items() if holds), ""):
            return Role(obstacle, has_feedback)
        if (
            not has_feedback
            and lawless.isdisjoint(operands)
            and is_monotone(operands[0], operands[1], known)
        ):
            return Role("", False, True)
        leaf = _own_leaf(operands, known, lawless)
        return Role("", has_feedback, leaf >= 0 and not has_feedback, leaf)

    roles = [role(*pair) for pair in _decisions(graph)]
    sizes = [math.prod(shape) for _, shape in graph.groups]

    def count() -> int:
        return sum(size for size, one in zip(sizes, roles, strict=True) if not one.obstacle)

    if count() > FEW_SITES:
        roles = [r._replace(obstacle=r.obstacle or FEEDBACK * r.has_feedback) for r in roles]
    if count() > max(paths, MANY_SITES):
        roles = [r._replace(obstacle=r.obstacle or TOO_MANY) for r in roles]
    return roles


def may_be_singular(graph: Graph, known: Known, roles: list[Role]) -> bool:
    """Whether a site may guard a pole or the end of a domain, as x > 0 guards 1 / x.

    A function that a trigger itself comes from is not guarded by it.
    """
    graph = pruned(graph)
    pairs = zip(decisions_with_sites(graph), roles, strict=True)
    served = [node for node, role in pairs if not role.obstacle]
    for function in graph.everything():
        if _is_singular(function, known):
            after = values_after(graph, lambda node, function=function: node is function)  # type: ignore[misc]
            if any(after.isdisjoint(node.inputs) for node in served):
                return True
    return False


def add_bystanders(graph: Graph, known: Known, roles: list[Role]) -> list[Role]:
    """Watch the fixed comparisons that may flip along a line. Returns the roles with theirs."""
    by_node = dict(zip(decisions_with_sites(graph), roles, strict=True))
    flipped = values_after_sites(graph)
    for node in _in_scans(graph):
        is_fixed = not any(value.traits.varies or value in flipped for value in node.inputs)
        if type(node) is Comparison and is_fixed and node.outputs[0] in known and not node.doubt:
            node.site = Bystander(node.origin.line) if node.outputs[0].aval.size else None
    return [by_node.get(node, Role(NO_LAW)) for node in decisions_with_sites(graph)]


class Sites:
    """The roles as arrays. *Candidates* are the sites with no obstacle, in their order."""

    def __init__(self, graph: Graph, roles: list[Role]) -> None:
        sizes = [math.prod(shape) for _, shape in graph.groups]
        self.group = np.repeat(np.arange(len(roles)), sizes)
        self.is_bystander = np.array([isinstance(site, Bystander) for site in graph.sites])
        self.has_feedback = np.array([role.has_feedback for role in roles])[self.group]
        self.is_candidate = np.array([not role.obstacle for role in roles])[self.group]
        self.candidates = np.flatnonzero(self.is_candidate).astype(np.int32)
        own = self.group[self.candidates]
        self.is_proved = np.array([role.is_proved for role in roles])[own]
        self.own_leaf = np.array([role.own_leaf for role in roles])[own]
        self.are_few = len(self.candidates) <= FEW_SITES
        # A site with feedback, or with an entry of its own, is safe on its own line only.
        self.may_share = not (self.has_feedback[self.candidates] | (self.own_leaf >= 0)).any()

    def by_site(self, by_candidate: Array) -> Array:
        """Some flags, with False for the sites that are no candidates."""
        return jnp.zeros(len(self.group), bool).at[self.candidates].set(by_candidate)


def _decisions(graph: Graph) -> Iterator[tuple[Decision, list[Value]]]:
    """The nodes with sites, in the order of the groups, each with the values that it compares."""
    graphs = [graph, *(inner for node in graph.everything() for inner in node.graphs)]
    producers = {value: node for one in graphs for value, node in one.producers().items()}
    return ((node, operands_of(node, producers)) for node in decisions_with_sites(graph))


def _in_scans(graph: Graph) -> Iterator[Node]:
    for node in graph.nodes:
        yield from _in_scans(node.graphs[0]) if node.name == "scan" and node.graphs else [node]


def _own_leaf(operands: list[Value], known: Known, lawless: set[Value]) -> int:
    """The leaf whose single entries one operand follows, if the other does not read that leaf."""
    for own, other in (operands, operands[::-1]) if len(operands) == 2 else ():
        one = known.get(own, FIXED)
        is_single = len(one.leaves) == 1 and one.form is not Form.OTHER and not one.is_mixed
        if (
            is_single
            and own not in lawless
            and one.leaves.isdisjoint(known.get(other, FIXED).leaves)
        ):
            return min(one.leaves)
    return -1


def after_other_noise(graph: Graph, laws: Laws) -> set[Value]:
    """The values that read noise with no law, which may turn a boundary from path to path."""
    leaves = zip(laws, graph.inputs[-len(laws) :], strict=True)
    return values_after(graph, lambda _: False, inputs=[leaf for name, leaf in leaves if not name])


def _is_site(node: Node) -> bool:
    return isinstance(node, Decision) and node.site is not None


def _rounds(node: Node, known: Known) -> bool:
    is_stepped = node.name in ROUNDINGS or node.name in ("SearchSorted", "rem")
    return is_stepped and not node.origin.vouched_for and not known.keys().isdisjoint(node.inputs)


def _is_unread(node: Node, known: Known) -> bool:
    is_unread = isinstance(node, While) or node.name in verdicts.OPAQUE
    # A call with its own rule is differentiated as it was written, with any print or assertion.
    is_unread |= isinstance(node, CustomCall) and _calls_the_host(node.equation)
    return is_unread and not known.keys().isdisjoint(node.inputs)


def _calls_the_host(equation: jaxprs.Equation) -> bool:
    equations = jaxprs.with_inner([equation])
    return any(one.effects or one.primitive.name in verdicts.CALLBACKS for one in equations)


def _is_singular(node: Node, known: Known) -> bool:
    if node.origin.vouched_for or node.name not in verdicts.WITH_POLE | verdicts.WITH_DOMAIN:
        return False
    if node.name == "integer_pow" and node.equation.params["y"] >= 0:
        return False
    argument = node.inputs[node.name == "div"]
    return argument in known and not known[argument].keeps_its_sign
