"""The method of the line, which runs the steps of the other files in their order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line import aim, draw, weigh
from stochad_jax._expectation.line.choose import is_exhaustive
from stochad_jax._expectation.line.measure import measure
from stochad_jax._expectation.line.payoff.sites import roles_in
from stochad_jax._expectation.line.payoff.stages import LinePayoff, Shared
from stochad_jax._expectation.line.pilot import run_pilot
from stochad_jax._expectation.line.sample import LineSample, Paths
from stochad_jax._expectation.methods import Job, Plan
from stochad_jax._expectation.noise import false_laws
from stochad_jax._expectation.noise.laws import Laws, in_normals, side_by_side, take_normals
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.program.paths import in_groups
from stochad_jax._expectation.staircase.chance import seed_from
from stochad_jax._lean import transposed

# If a path measures only a few of its jumps, and those are random, it is used up to this many
# times, as long as all copies hold at most this many normals.
MOST_COPIES, COPIED_NUMBERS = 8, 2**24


class Diagnostics(NamedTuple):
    """What the paths have shown."""

    is_accepted: Array  # By group of sites, whether the pilot has found lines for it.
    faults: Array  # A flag for each field of `Faults`. Any of them leaves all sites to the turn.
    evidence: false_laws.Evidence


class Line:
    """A `Method`. It `read`s graphs whose first `shared` inputs are the same on all paths.

    The other inputs have these laws. `roles` says what the graph shows about each group of sites.
    """

    def __init__(self, read: Callable[[], Graph], shared: int, laws: Laws, paths: int) -> None:
        def in_normal_noise() -> Graph:
            take_normals(graph := read(), laws)
            return graph

        self._laws, graph = laws, in_normal_noise()
        self.roles = roles = roles_in(graph, laws, paths)
        self._served = np.flatnonzero([not role.why_left_out for role in roles])
        self.has_sites = len(self._served) > 0
        if not self.has_sites:
            return
        self.payoff = payoff = LinePayoff(graph, shared, laws, roles, in_normal_noise, paths)
        # Then no number can show that the turn is needed for these sites.
        self.is_sure = payoff.members.has_one_root.all() and not payoff.may_be_singular
        self.is_sure &= not payoff.members.has_feedback.any()
        is_random = not (aim.may_share(payoff) or aim.has_fixed_jumps(payoff))
        is_random |= payoff.has_own_noise and not (aim.may_share(payoff) and is_exhaustive(payoff))
        most = MOST_COPIES if is_random and len(payoff.members.group) > 1 else 1
        self._copies = int(np.clip(COPIED_NUMBERS // (paths * payoff.layout.size), 1, most))

    def plan(self, job: Job, is_wanted: Any) -> Plan:
        payoff, noise = self.payoff, job.inputs[job.shared :]
        z = transposed(side_by_side(in_normals(self._laws, noise)))
        seed, anchor = seed_from(z), (job.anchor or job.inputs)[: job.shared]
        at_anchor = Shared(anchor, payoff.hold(anchor))

        pilot = run_pilot(payoff, at_anchor, noise, seed)
        aimed, basis = aim.aim(payoff, pilot), draw.sobol_directions(payoff, pilot.mean_normals)
        given = Paths(jnp.tile(z, self._copies), self._others(noise))
        paths, lines, uniform = draw.draw(payoff, at_anchor, pilot, aimed, given, basis, seed)
        shared = Shared(job.inputs[: job.shared], at_anchor.held, job.anchor and pilot.still)
        measured = measure(
            LineSample(payoff, shared, job.output_weights, paths, lines), uniform, seed
        )
        summands = weigh.summands_of(payoff, measured, uniform[0])

        is_accepted = jnp.zeros(len(self.roles), bool).at[self._served].set(aimed.is_accepted)
        is_served = is_accepted & ~measured.faults.any()
        evidence = false_laws.evidence_of(self._laws, noise, z, basis)
        diagnostics = Diagnostics(is_accepted, measured.faults, evidence)
        return Plan(
            summands, (shared, paths), is_served, false_laws.is_refuted(evidence), diagnostics
        )

    def weighted_sum(self, job: Job, plan: Plan, row: Any, moved: list[Array]) -> tuple[Array, Any]:
        shared, paths = plan.fixed
        paths = paths._replace(others=self._others(moved[job.shared :]))
        weighed = functools.partial(weigh.by_path, self.payoff, job.output_weights, job.run)

        def by_path(inputs: list[Array], paths: Paths, summands: weigh.Summands) -> Array:
            return weighed(shared._replace(inputs=inputs), paths, summands)

        given = paths, row
        if job.groups:
            given = paths._replace(directions=paths.by_path(paths.directions)), row
            given = jax.tree.map(lambda x: in_groups(x, job.groups, -1), given)
            basis = [0 if flag else None for flag in job.varies[: job.shared]]
            by_path = jax.vmap(by_path, (basis, 0, 0))
        found = by_path(moved[: job.shared], *given).ravel()[: len(paths.own_places)]
        return found.sum() / self._copies, False

    def _others(self, noise: list[Array]) -> list[Any]:
        """The leaves with no law, with all copies of the paths on their last axis."""

        def copied(leaf: Array) -> Array:
            return jnp.moveaxis(jnp.concatenate([leaf] * self._copies), 0, -1)

        return jax.tree.map(copied, self.payoff.layout.others(noise))
