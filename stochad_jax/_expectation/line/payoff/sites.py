"""Choosing from the graph the sites that the line may serve."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

from stochad_jax._expectation.line.payoff.dependence import Dependences
from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.noise.reach import after_roundings, out_of_reach
from stochad_jax._expectation.program.graph.nodes import Graph, Node
from stochad_jax._expectation.program.graph.sites import Comparison, Decision, decisions_with_sites
from stochad_jax._expectation.program.graph.splitting import (
    pruned,
    values_after,
    values_after_sites,
)
from stochad_jax._expectation.program.reading.domains import WITH_DOMAIN, WITH_POLE

# A site with feedback needs a line along which no earlier site flips. That is sought only among
# this many sites.
MOST_WITH_FEEDBACK = 8
# The pilot keeps a direction for each member. So that its memory stays near that of the paths,
# there may be no more members than paths, or than this number.
MANY_SITES = 8192

# Why a site is left to the turn, with any cure.
NOT_AN_INEQUALITY = "The line serves <, <=, > and >=, but no ranking, equality or test for NaN."
UNBOUNDED = "The payoff is infinite on its boundary. Keep the branch away from its pole."
MANY_LEVELS = "It comes from a rounding or a look-up. Compare with each level that matters instead."
FEEDBACK = (
    f"An earlier outcome changes its trigger, and there are over {MOST_WITH_FEEDBACK} comparisons. "
    "If that outcome only ends the path, let the state run on, and keep a flag."
)
TOO_MANY = "There are more comparisons than paths. Use more paths in one call."


class Role(NamedTuple):
    """What the graph shows about the sites of one node."""

    why_left_out: str  # Why the line cannot serve them, or "".
    has_feedback: bool = False


def roles_in(graph: Graph, laws: Laws, paths: int) -> list[Role]:
    """The role of each group of sites."""
    flipped, rounded = values_after_sites(graph), after_roundings(graph, laws)

    def role(node: Decision, beyond_the_law: str) -> Role:
        assert node.site
        reasons = {
            NOT_AN_INEQUALITY: type(node) is not Comparison or node.site.is_equality,
            UNBOUNDED: node.site.is_unbounded,
            MANY_LEVELS: not rounded.isdisjoint(node.inputs),
        }
        why_left_out = next((text for text, holds in reasons.items() if holds), "")
        return Role(beyond_the_law or why_left_out, not flipped.isdisjoint(node.inputs))

    roles = list(map(role, decisions_with_sites(graph), out_of_reach(graph, laws)))
    sizes = [math.prod(shape) for _, shape in graph.groups]

    def count() -> int:
        return sum(size for size, one in zip(sizes, roles, strict=True) if not one.why_left_out)

    if count() > MOST_WITH_FEEDBACK:
        roles = [
            r._replace(why_left_out=r.why_left_out or FEEDBACK * r.has_feedback) for r in roles
        ]
    if count() > max(paths, MANY_SITES):
        roles = [r._replace(why_left_out=r.why_left_out or TOO_MANY) for r in roles]
    return roles


def guarded_functions(graph: Graph, known: Dependences, served: list[Decision]) -> Iterator[Node]:
    """The poles and the ends of domains that a site may guard, as x > 0 guards 1 / x.

    A function that a trigger itself comes from is not guarded by it.
    """
    graph = pruned(graph)
    for function in graph.everything():
        if _is_singular(function, known):
            after = values_after(graph, functools.partial(operator.is_, function))
            if any(after.isdisjoint(node.inputs) for node in served):
                yield function


def _is_singular(node: Node, known: Dependences) -> bool:
    if node.origin.vouched_for or node.name not in WITH_POLE | WITH_DOMAIN:
        return False
    if node.name == "integer_pow" and node.equation.params["y"] >= 0:
        return False
    argument = node.inputs[node.name == "div"]
    return argument in known and not known[argument].keeps_its_sign
