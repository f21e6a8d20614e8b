"""A payoff as the line runs it: a *simulation*, which gives the margins, and the *decisions*."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.payoff import sites
from stochad_jax._expectation.line.payoff.dependence import (
    FIXED,
    Dependences,
    dependences,
    is_affine,
)
from stochad_jax._expectation.line.payoff.exponents import factor_exponentials
from stochad_jax._expectation.line.payoff.interplay import interplay
from stochad_jax._expectation.line.payoff.narrowing import narrow
from stochad_jax._expectation.line.payoff.nodes import Given, keep_plain
from stochad_jax._expectation.line.payoff.triggers import take_triggers
from stochad_jax._expectation.noise import reach
from stochad_jax._expectation.noise.laws import Laws, NormalsLayout
from stochad_jax._expectation.program.graph import jaxprs, splitting
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Result, Run, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS, decisions_with_sites
from stochad_jax._expectation.program.graph.splitting import before_sites, pruned
from stochad_jax._expectation.program.reading.primitives import REARRANGEMENTS


class Shared(NamedTuple):
    """What is the same on all paths. The differences of a second derivative move only the inputs.

    So a barrier that also watches today's spot is not breached by such a difference.
    """

    inputs: list[Array]
    held: dict[Value, Any]  # The outcomes of the comparisons that read no noise, and the settings.
    still: Any = None  # If given, the margins of the members that never move, and else NaN.


class LinePayoff:
    """A payoff's graph, which is rewritten for the line.

    The first `shared` inputs are the same on all paths. The methods are for one path. The
    simulation *hands* values to the decisions. Those and the margins are the path's *state*. The
    payoff `is_flat` if the state is affine in the noise.
    """

    def __init__(
        self,
        graph: Graph,
        shared: int,
        laws: Laws,
        roles: list[sites.Role],
        read_again: Callable[[], Graph],
        paths: int,
    ) -> None:
        by_node = dict(zip(decisions_with_sites(graph), roles, strict=True))
        for rewrite in (factor_exponentials, narrow):
            rewrite(graph, dependences(graph, laws, True))
        known, self.layout = (
            dependences(graph, laws, True),
            NormalsLayout(laws, graph.inputs[shared:]),
        )
        self.has_pathwise = any(value.traits.varies for value in graph.outputs)
        self.interplay = interplay(graph)
        served = [node for node, role in by_node.items() if not role.why_left_out]
        if singular := set(sites.guarded_functions(graph, known, served)):
            reach.add_bystanders(graph, laws)
        self.may_be_singular, self._groups = bool(singular), graph.groups
        self.has_other_sites = len(served) < len(by_node)
        self.is_bystander = [node not in by_node for node in decisions_with_sites(graph)]

        margins, self.served, self.members = take_triggers(graph, laws, by_node, read_again, paths)
        sizes = [one.sites.stop - one.sites.start for one in self.served]
        self.sites, self.site_groups = sum(sizes), np.repeat(np.arange(len(sizes)), sizes)
        self.has_barrier = not all(one.trigger.is_single for one in self.served)
        given = {one.number for one in self.served if not one.is_reported}
        # These groups keep their comparisons, and so report their triggers.
        self.watched = [k for k in range(len(self._groups)) if k not in given]

        graph = self._without_held(graph, shared)
        reach.let_vary(known := dependences(graph, laws, True))
        shared += len(self._tests)
        self._simulation, self._decisions = _in_stages(graph, shared, margins, known, singular)
        known = dependences(self._simulation, laws, True)  # A parted loop has further outputs.
        keep_plain(self._simulation, known)
        *handed, _ = state = self._simulation.outputs
        self.moves = [value in known and jaxprs.is_float(value) for value in handed] + [True]
        self.numbers_read = self.sites + sum(value.aval.size for value in handed)
        self.is_flat = all(is_affine(value, known) for value in state)
        # The jumps have noise of their own if most is read by no margin, as with a default time.
        read = np.isin(self.layout.leaf_of_entry, [*known.get(margins, FIXED).leaves])
        self.has_own_noise = read.mean() < 0.25
        self.picks_entries = self.is_flat and _picks_entries(self._simulation, known)
        lawless = reach.after_other_noise(self._simulation, laws)
        self.differs_by_path = any(
            v in lawless for v, x in zip(state, self.moves, strict=True) if x
        )
        self.reads_other_noise = margins in lawless
        # Each path's lines then follow its own boundaries, unless feedback has fixed them.
        self.is_turned = self.reads_other_noise and not self.members.has_feedback.any()

    def _without_held(self, graph: Graph, shared: int) -> Graph:
        """The graph, with the outcomes of comparisons that read no noise as its first inputs."""
        tests = dict.fromkeys(filter(_is_held, graph.nodes))
        self._tests = [node.outputs[0] for node in tests]
        held = [*self._tests, *(value for one in self.served for value in one.trigger.settings)]
        self._holder = pruned(Graph(graph.inputs[:shared], before_sites(graph), held))
        nodes = [node for node in graph.nodes if node not in tests]
        return Graph(self._tests + graph.inputs, nodes, graph.outputs)

    def hold(self, inputs: list[Array]) -> dict[Value, Any]:
        """`Shared.held`, for these shared inputs."""
        found = self._holder.run(inputs, Run("watch"))[0]
        return dict(zip(self._holder.outputs, found, strict=True))

    def state(self, shared: Shared, run: Run, normals: Array, others: list[Any]) -> list[Any]:
        """What is handed on, and last the margins. `others` holds the leaves that have no law."""
        inputs = [*self._first_inputs(shared), *self.layout.leaves(normals, others)]
        *handed, margins = self._simulation.run(inputs, run)[0]
        if shared.still is not None:
            margins = jnp.where(jnp.isnan(shared.still), margins, shared.still)
        return [*handed, margins]

    def least(self, shared: Shared, by_member: Array) -> Array:
        """By site, the least of some numbers over its members."""
        return jnp.concatenate([x.least(by_member[x.members], shared.held) for x in self.served])

    def members_used(self, shared: Shared) -> Array:
        """By member, whether it belongs to any site, and no mask has taken it out."""
        ones = jnp.ones(len(self.members.group), jnp.float32)
        if not any(one.trigger.settings for one in self.served):
            return ones > 0
        held = {v: jnp.abs(x) if jaxprs.is_float(v) else x for v, x in shared.held.items()}
        return jax.grad(lambda x: self.least(shared._replace(held=held), x).sum())(ones) > 0

    def decide(
        self, shared: Shared, run: Run, handed: Sequence[Any], sides: Array, is_own: Any = None
    ) -> Result:
        """The outputs, if the triggers of the served sites count as positive where `sides` says.

        A site that keeps its comparison has its real outcome, unless it `is_own`.
        """
        controls = [Given(np.False_)] * len(self._groups)
        for one in self.served:
            given, shape = (sides, is_own if one.is_reported else None), self._groups[one.number][1]
            controls[one.number] = Given(
                *(x if x is None else x[one.sites].reshape(shape) for x in given)
            )
        inputs = [*self._first_inputs(shared), *handed]
        return self._decisions.run(inputs, run._replace(by_node=controls))

    def _first_inputs(self, shared: Shared) -> list[Any]:
        return [*(shared.held[value] for value in self._tests), *shared.inputs]


def _picks_entries(simulation: Graph, known: Dependences) -> bool:
    """Whether the inputs choose which noise the margins read, as a trade's asset or dates do."""
    graph = pruned(Graph(simulation.inputs, simulation.nodes, simulation.outputs[-1:]))
    given = splitting.values_after(graph, lambda _: False, inputs=graph.inputs)
    moving = (node for node in graph.everything() if not known.keys().isdisjoint(node.inputs))
    read = (value for node in moving for value in node.inputs if value in given)
    return any(not (jaxprs.is_float(value) or value.traits.noisy) for value in read)


def _is_held(node: Node) -> bool:
    is_moved = node.name in COMPARISONS and any(value.traits.varies for value in node.inputs)
    return is_moved and type(node) is Node and not node.outputs[0].traits.noisy


def _in_stages(
    graph: Graph, shared: int, margins: Value, known: Dependences, singular: set[Node]
) -> tuple[Graph, Graph]:
    """The simulation holds what is affine in the noise, and whatever the margins need."""
    for_margins = pruned(Graph(graph.inputs, before_sites(graph), [margins]))
    needed = set(for_margins.everything())

    def is_replayed(node: Node) -> bool:
        is_curved = not all(is_affine(value, known) for value in node.outputs)
        is_cut = node.name in REARRANGEMENTS and not is_affine(node.inputs[0], known)
        return node in singular or (is_curved and not is_cut and node not in needed)

    whole = Graph(graph.inputs, graph.nodes, [*graph.outputs, margins])
    first, second = splitting.in_stages(whole, shared, is_replayed)
    decisions = pruned(Graph([], second.nodes, graph.outputs))
    read = {*graph.outputs, *(value for node in decisions.nodes for value in node.inputs)}
    handed = [value for value in first.outputs if value in read]
    nodes = first.nodes if margins in first.outputs else first.nodes + for_margins.nodes
    return (
        pruned(Graph(graph.inputs, list(dict.fromkeys(nodes)), [*handed, margins])),
        Graph(graph.inputs[:shared] + handed, decisions.nodes, graph.outputs),
    )
