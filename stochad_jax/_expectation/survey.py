"""Looking through a whole price for the jumps that `jax.grad` misses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from stochad_jax._expectation.events.finder import find_sites
from stochad_jax._expectation.events.messages import message
from stochad_jax._expectation.graph.nested import CustomCall
from stochad_jax._expectation.graph.nodes import Graph, Traits
from stochad_jax._expectation.reading.reader import read


class Survey(NamedTuple):
    """What a price is made of."""

    unseen_jumps: list[str]  # The user's lines with a jump that gets no derivative.
    uses_expectation: bool
    doubts: list[str]  # What `expectation` has to say about the payoffs under it.
    uses_operators: bool


def survey(price: Callable[[Any, Array], Array], params: Any, key: Array) -> Survey:
    """Read `price`. What runs under `expectation` or an operator does not count as unseen."""
    jaxpr = jax.make_jaxpr(lambda params: price(params, key))(params)
    graph = read(jaxpr, [Traits(varies=True, noisy=True)] * len(jax.tree.leaves(params)))
    findings = find_sites(graph, [True], survey=True)
    lines = [site.line for site in graph.sites if site.moves and not site.is_equality]
    lines += [finding.line for finding in findings if not finding.doubt.only_in_replays]
    payoffs = _payoffs(graph)
    doubts = [message(f) for one in payoffs for f in find_sites(one, [True] * len(one.outputs))]
    uses_operators = any(node.origin.package == "_operators" for node in graph.everything())
    return Survey(list(dict.fromkeys(lines)), bool(payoffs), doubts, uses_operators)


def _payoffs(graph: Graph) -> list[Graph]:
    """The graph of each call of `expectation`."""
    found = []
    for node in graph.nodes:
        if isinstance(node, CustomCall) and node.origin.package == "_expectation":
            found += node.graphs
        else:
            found += [payoff for inner in node.graphs for payoff in _payoffs(inner)]
    return found
