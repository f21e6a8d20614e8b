"""A payoff as the line runs it: a *simulation*, which gives the margins, and the *decisions*."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.laws import Laws, Layout
from stochad_jax._expectation.line.payoff import sites
from stochad_jax._expectation.line.payoff.dependence import (
    Known,
    after_other_noise,
    dependences,
    is_affine,
    let_vary,
)
from stochad_jax._expectation.line.payoff.interplay import interplay
from stochad_jax._expectation.line.payoff.nodes import Given, keep_plain
from stochad_jax._expectation.line.payoff.triggers import take_triggers
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Result, Run, Value
from stochad_jax._expectation.program.graph.sites import (
    COMPARISONS,
    Decision,
    decisions_with_sites,
)
from stochad_jax._expectation.program.graph.splitting import (
    before_sites,
    in_stages,
    pruned,
    values_after,
)
from stochad_jax._expectation.program.reading.verdicts import REARRANGEMENTS


class Shared(NamedTuple):
    """What is the same on all paths."""

    inputs: list[Array]
    # What the differences of a second derivative must not change. The first holds the outcomes of
    # the comparisons that read no noise, and the second the margins of members that never move.
    held: dict[Value, Any]
    still: Array | None = None  # NaN for the members that do move.


class Payoff:
    """It takes over a graph, whose first `shared` inputs are the same on all paths.

    Its methods are for one path. The simulation *hands* values to the decisions. Those and the
    margins are the path's *state*. The payoff `is_flat` if the state is affine in the noise.
    """

    def __init__(
        self,
        graph: Graph,
        shared: int,
        laws: Laws,
        roles: dict[Decision, sites.Role],
        read_again: Callable[[], Graph],
    ) -> None:
        known, self.layout = dependences(graph, laws, True), Layout(laws, graph.inputs[shared:])
        self.has_pathwise = any(value.traits.varies for value in graph.outputs)
        self.interplay = interplay(graph)
        served = [node for node, role in roles.items() if not role.obstacle]
        singular = set(sites.guarded_functions(graph, known, served))
        self.may_be_singular = bool(singular)
        if singular:
            sites.add_bystanders(graph, known)
        self._groups = graph.groups
        self.is_bystander = np.array([node not in roles for node in decisions_with_sites(graph)])
        margins, self.served, self.members, self.reads_other_noise = take_triggers(
            graph, laws, roles, read_again
        )
        self.sites = self.served[-1].sites.stop
        self.has_barrier = not all(one.trigger.is_single for one in self.served)

        tests = [n for n in graph.nodes if n.name in COMPARISONS and _is_held(n)]
        held = [node.outputs[0] for node in tests]
        held += dict.fromkeys(
            v for one in self.served for v in one.trigger.settings if v not in held
        )
        self._holder = pruned(Graph(graph.inputs[:shared], before_sites(graph), held))
        self._tests = held[: len(tests)]
        inputs = self._tests + graph.inputs
        graph = Graph(
            inputs, [node for node in graph.nodes if node not in set(tests)], graph.outputs
        )

        known = dependences(graph, laws, True)
        let_vary(known)
        self._simulation, self._decisions = _in_stages(
            graph, len(tests) + shared, margins, known, singular
        )
        keep_plain(self._simulation, known)
        state = self._simulation.outputs
        self.moves = [value in known and jaxprs.is_float(value) for value in state[:-1]] + [True]
        self.numbers_read = self.sites + sum(value.aval.size for value in state[:-1])
        self.is_flat = is_affine(margins, known)
        # Its inputs then choose which entries of the noise count, as a trade's asset or last date does.
        self.picks_entries = self.is_flat and _picks_entries(self._simulation, known)
        lawless = after_other_noise(self._simulation, laws)
        # Otherwise all paths of a flat payoff change alike along a line.
        self.differs_by_path = any(
            x and v in lawless for x, v in zip(self.moves, state, strict=True)
        )

    def hold(self, inputs: list[Array]) -> dict[Value, Any]:
        """`Shared.held`, for these shared inputs."""
        return dict(
            zip(self._holder.outputs, self._holder.run(inputs, Run("watch"))[0], strict=True)
        )

    def state(self, shared: Shared, run: Run, normals: Array, others: list[Any]) -> list[Any]:
        """What is handed on, and last the margins. `others` holds the leaves that have no law."""
        inputs = [*self._first_inputs(shared), *self.layout.leaves(normals, others)]
        *handed, margins = self._simulation.run(inputs, run)[0]
        if shared.still is not None:
            margins = jnp.where(jnp.isnan(shared.still), margins, shared.still)
        return [*handed, margins]

    def least(self, shared: Shared, by_member: Array) -> Array:
        """By site, the least of some numbers over its members."""
        return jnp.concatenate(
            [one.least(by_member[one.members], shared.held) for one in self.served]
        )

    def decide(
        self, shared: Shared, run: Run, handed: Sequence[Any], is_positive: Array, is_own: Any
    ) -> Result:
        """The outputs, if the triggers of the served sites count as positive or not.

        A site that keeps its comparison has its real outcome, unless it `is_own`.
        """
        controls = [Given(np.False_)] * len(self._groups)
        for one in self.served:
            shape = self._groups[one.number].shape
            is_forced = (
                is_own[one.sites].reshape(shape) if one.is_reported and is_own is not None else None
            )
            controls[one.number] = Given(is_positive[one.sites].reshape(shape), is_forced)
        inputs = [*self._first_inputs(shared), *handed]
        return self._decisions.run(inputs, run._replace(by_node=controls))

    @property
    def watched(self) -> list[int]:
        """The numbers of the groups that keep their comparisons, and so report their triggers."""
        given = {one.number for one in self.served if not one.is_reported}
        return [k for k in range(len(self._groups)) if k not in given]

    def _first_inputs(self, shared: Shared) -> list[Any]:
        return [*(shared.held[value] for value in self._tests), *shared.inputs]


def _picks_entries(simulation: Graph, known: Known) -> bool:
    graph = pruned(Graph(simulation.inputs, simulation.nodes, simulation.outputs[-1:]))
    given = values_after(graph, lambda _: False, inputs=graph.inputs)
    return any(
        value in given and not (jaxprs.is_float(value) or value.traits.noisy)
        for node in graph.everything()
        if not known.keys().isdisjoint(node.inputs)
        for value in node.inputs
    )


def _is_held(comparison: Node) -> bool:
    is_moved = any(value.traits.varies for value in comparison.inputs)
    return is_moved and type(comparison) is Node and not comparison.outputs[0].traits.noisy


def _in_stages(
    graph: Graph, shared: int, margins: Value, known: Known, singular: set[Node]
) -> tuple[Graph, Graph]:
    """The simulation holds what is affine in the noise, and whatever the margins need."""
    for_margins = pruned(Graph(graph.inputs, before_sites(graph), [margins]))
    needed = set(for_margins.everything())

    def is_replayed(node: Node) -> bool:
        is_curved = not all(is_affine(value, known) for value in node.outputs)
        return node in singular or (
            is_curved and node not in needed and node.name not in REARRANGEMENTS
        )

    first, second = in_stages(
        Graph(graph.inputs, graph.nodes, [*graph.outputs, margins]), shared, is_replayed
    )
    decisions = pruned(Graph([], second.nodes, graph.outputs))
    read = {*graph.outputs, *(value for node in decisions.nodes for value in node.inputs)}
    handed = [value for value in first.outputs if value in read]
    nodes = first.nodes if margins in first.outputs else first.nodes + for_margins.nodes
    return (
        pruned(Graph(graph.inputs, list(dict.fromkeys(nodes)), [*handed, margins])),
        Graph(graph.inputs[:shared] + handed, decisions.nodes, graph.outputs),
    )
