"""A payoff as the turn runs it. All arrays have the paths on their last axis."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.guards.placing import add_guards
from stochad_jax._expectation.noise import reach
from stochad_jax._expectation.noise.laws import Laws, NormalsLayout
from stochad_jax._expectation.program.graph.checksums import mixed
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Run, Value
from stochad_jax._expectation.program.graph.sites import Decision, Ranking, decisions_with_sites
from stochad_jax._expectation.program.graph.splitting import (
    pruned,
    values_after,
    values_after_sites,
)
from stochad_jax._expectation.program.paths import by_site, payment
from stochad_jax._expectation.program.staging import on_paths, staged
from stochad_jax._expectation.turn.nodes import Checksummed, Forced, TurnComparison, TurnRanking


class TurnPayoff:
    """A payoff's graph, which is rewritten for the turn.

    The first `shared` inputs are the same on all paths. The arrays are by site, unless they are
    said to be by group.
    """

    def __init__(self, graph: Graph, shared: int, laws: Laws) -> None:
        self.layout, given = NormalsLayout(laws, graph.inputs[shared:]), decisions_with_sites(graph)
        self.has_pathwise = any(value.traits.varies for value in graph.outputs)
        reach.add_bystanders(graph, laws)
        if len(graph.sites) > 1:  # Only then is an outcome ever forced.
            add_guards(graph, pins_all=False)
        nodes, flipped = decisions_with_sites(graph), values_after_sites(graph)
        # By group, its number among those that the graph came with, or −1 for a bystander.
        self.numbers = np.array([given.index(node) if node in given else -1 for node in nodes])
        has_feedback = np.array([not flipped.isdisjoint(node.inputs) for node in nodes])
        # By group, whether its outcomes change any trigger.
        self.feeds = np.array([node in given and _feeds(graph, node, nodes) for node in nodes])
        levels = reach.after_roundings(graph, laws) - reach.moved_by_law(graph, laws)
        reach.let_vary(reach.after_law(graph, laws))
        for inner in [graph, *(inner for node in graph.everything() for inner in node.graphs)]:
            inner.nodes = [_for_the_turn(node, levels) for node in inner.nodes]

        self.graph = graph = pruned(graph)
        self._nodes, self.sites = decisions_with_sites(graph), graph.sites
        self._sizes = [math.prod(shape) for _, shape in graph.groups]
        self.groups = np.repeat(np.arange(len(nodes)), self._sizes)
        self.has_feedback = has_feedback[self.groups]
        # A site's trigger can only depend on the outcomes of those whose `moments` are earlier.
        self.moments = np.concatenate([x.ravel() for x in _moments(graph)[0]]).astype(np.int32)

    def flips(self, before: Array, after: Array) -> tuple[Array, Array | None]:
        """Whether each outcome differs between two sets of triggers, and each site's partner.

        A site that is not part of a ranking has the partner −1.
        """
        flips = (before > 0) != (after > 0)
        if not any(isinstance(node, TurnRanking) for node in self._nodes):
            return flips, None
        parts = []
        for node, end, size in zip(self._nodes, np.cumsum(self._sizes), self._sizes, strict=True):
            own = slice(end - size, end)
            if isinstance(node, TurnRanking):
                is_first, partners = node.swaps(before[own], after[own])
                parts.append((is_first, partners + np.int32(own.start)))
            else:
                parts.append((flips[own], jnp.full_like(flips[own], -1, jnp.int32)))
        flips, partners = map(jnp.concatenate, zip(*parts, strict=True))
        return flips, partners

    def run(self, shared: Sequence[Any], run: Run, draws: Array, others: list[Any]) -> Any:
        """The outputs and the reports of one path. `others` holds the leaves that have no law."""
        return self.graph.run([*shared, *self.layout.leaves(draws, others)], run)


class TurnSample(NamedTuple):
    """A payoff with all its inputs other than the draws that have a law."""

    payoff: TurnPayoff
    shared: list[Array]
    others: list[Any]
    output_weights: list[Array]
    is_wanted: Array  # By group, whether the turn measures it.

    def replayer(self, start: Array, change: Array) -> Callable[[Array], list[Array]]:
        """From a place on each path's chord to its payment, and the checksum of the wanted sites.

        The checksum also holds the sites that feed others. A wanted site may reach its boundary
        just as one of those flips, and so cross it only while that one is held.
        """
        counts = self.is_wanted | self.payoff.feeds
        leaves, structure = jax.tree.flatten((start, change, self.others))
        run = Run("replay", list[Any](map(Checksummed, counts.astype(jnp.int32))))

        def one_path(*arrays: Array) -> tuple[Array, Array]:
            start, change, others = jax.tree.unflatten(structure, arrays[:-1])
            outputs, checksums = self.payoff.run(
                self.shared, run, start + arrays[-1] * change, others
            )
            return payment(self.output_weights, outputs).astype(start.dtype), mixed(checksums)

        return staged(one_path, leaves, [start[0]])

    def watch(self, draws: Array, forced: Array) -> tuple[Array, Array]:
        """The payments and the triggers, where `forced` is by (site, path) and as in `Forced`."""

        def one_path(draws: Array, others: list[Any], forced: list[Array]) -> tuple[Array, list]:
            run = Run("replay", list[Any](map(Forced, forced)))
            outputs, triggers = self.payoff.run(self.shared, run, draws, others)
            return payment(self.output_weights, outputs).astype(draws.dtype), triggers

        payments, triggers = on_paths(
            one_path, draws, self.others, self.payoff.graph.by_node(forced)
        )
        return payments, by_site(triggers).astype(forced.dtype)


def _feeds(graph: Graph, site: Node, others: Sequence[Node]) -> bool:
    after = values_after(graph, lambda node: node is site)
    return any(not after.isdisjoint(node.inputs) for node in others)


def _for_the_turn(node: Node, levels: set[Value]) -> Node:
    if not (isinstance(node, Decision) and node.site):
        return node
    fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, Ranking):
        return TurnRanking(**fields)
    return TurnComparison(**fields, has_many_levels=not levels.isdisjoint(node.inputs[1:]))


def _moments(graph: Graph) -> tuple[list[np.ndarray], int]:
    """By group, numbers for its sites in an order of evaluation, and how many there are.

    The entries of one row of a ranking share their number.
    """
    found, count = list[np.ndarray](), 0
    for node in (node for node in graph.nodes if node.groups):
        if node.graphs:
            own, length = _moments(node.graphs[0])
        else:
            shape = node.groups[0].shape
            own, length = [np.arange(math.prod(shape)).reshape(shape)], math.prod(shape)
            own = [own[0] // node.entries] if isinstance(node, TurnRanking) else own
        if isinstance(node, Scan):
            turns = np.arange(node.length)[:: -1 if node.equation.params["reverse"] else 1]
            own, length = [np.add.outer(turns * length, x) for x in own], length * node.length
        found, count = found + [count + x for x in own], count + length
    return found, count
