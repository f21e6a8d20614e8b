"""The method of the windows: preparing a graph, and the number whose gradient holds its jumps."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.guards.placing import add_guards
from stochad_jax._expectation.methods import Job, Plan
from stochad_jax._expectation.program.graph.nodes import Graph, Node
from stochad_jax._expectation.program.graph.splitting import has_feedback, in_stages
from stochad_jax._expectation.program.graph.stages import Stages
from stochad_jax._expectation.program.paths import by_site, payment
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.windows.directions import set_directions
from stochad_jax._expectation.windows.jumps import weighted_triggers
from stochad_jax._expectation.windows.replays import ShiftedPayoff
from stochad_jax._expectation.windows.shifts import Shift, ShiftCoefficients
from stochad_jax._expectation.windows.sites import add_fixed_levels, has_few_sites, make_shiftable
from stochad_jax._operators.rule import Rule


class Windows:
    """A `Method`: a graph's pathwise derivative, plus jump × W(X) × ∂X/∂θ for each of its sites.

    It takes over the graph, guards it against shifts, and parts it into stages. That is not needed
    unless it `is_shifted`. The first `shared` inputs are the same on all paths. Only if it
    `is_alone`, with no other method beside it, may it add sites.
    """

    def __init__(
        self, rule: Rule, graph: Graph, shared: int, is_shifted: bool, is_alone: bool
    ) -> None:
        self._rule, self._shared, self._is_shifted = rule, shared, is_shifted
        if is_shifted and is_alone:
            add_fixed_levels(graph)
        make_shiftable(graph)
        self.stages = Stages.unparted(graph, shared)
        if is_shifted:
            set_directions(graph)
            add_guards(graph, pins_all=has_few_sites(graph))
            self.stages = in_stages(graph, shared, _is_opaque)

    def plan(self, job: Job, is_wanted: Array | None) -> Plan:
        """The weights come from the run that is differentiated, so there is nothing to plan."""
        return Plan(None, is_wanted, True)

    def weighted_sum(
        self, job: Job, plan: Plan, row: None, moved: list[Array]
    ) -> tuple[Array, Any]:
        stages, paid, is_wanted = (
            self.stages,
            functools.partial(payment, job.output_weights),
            plan.fixed,
        )
        shared, noise = moved[: self._shared], moved[self._shared :]
        to_differentiate, over_paths = job.run, job.over_paths

        def on_one_path(shared: list[Array], noise: list[Array]) -> tuple[Array, list[Array], list]:
            (outputs, triggers), handed = stages.run(shared, noise, to_differentiate)
            return paid(outputs), triggers, handed if self._is_shifted else []

        payments, triggers, handed = over_paths(on_one_path, shared, noise)
        pathwise = payments.sum() if is_wanted is None else jnp.zeros((), payments.dtype)
        if not triggers:
            return pathwise, False

        def shifted_triggers(coefficients: ShiftCoefficients, shift: Shift) -> Array:
            by_node = coefficients.by_node(stages.decisions)

            def one_path(shared: list[Array], own: list) -> tuple[tuple, list[Array], tuple]:
                run = to_differentiate._replace(by_node=by_node, setting=own[-1])
                return (), stages.decisions.run([*shared, *own[:-1]], run)[1], ()

            return by_site(over_paths(one_path, shared, [*handed, shift])[1])

        payoff = ShiftedPayoff(
            stages.decisions, job.inputs[: self._shared], lax.stop_gradient(handed), paid
        )
        again = shifted_triggers if has_feedback(stages.decisions) else None
        sizes = np.array([x.size // len(payments) for x in triggers])
        wanted = True if is_wanted is None else jnp.repeat(is_wanted, sizes)
        jumps, is_wrong = weighted_triggers(
            self._rule, job.factor, payoff, by_site(triggers), payments, again, wanted
        )
        return pathwise + jumps, is_wrong


def _is_opaque(node: Node) -> bool:
    """Such a node is replayed, in order to see whether it gives the same again."""
    return any(one.name in primitives.OPAQUE for one in (node, *node.inside()))
