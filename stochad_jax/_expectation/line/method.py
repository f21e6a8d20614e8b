"""The method of the line, which runs the steps of the other files in their order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line import aim, choose, draw, false_laws, weigh
from stochad_jax._expectation.line.laws import Laws, in_normals, side_by_side, take_normals
from stochad_jax._expectation.line.measure import measure
from stochad_jax._expectation.line.payoff.dependence import dependences
from stochad_jax._expectation.line.payoff.exponents import factor_exponentials
from stochad_jax._expectation.line.payoff.narrowing import narrow
from stochad_jax._expectation.line.payoff.sites import roles_in
from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.line.pilot import margins_and_gradient, run_pilot, unit
from stochad_jax._expectation.line.sample import Paths, Sample, slopes_at_origin
from stochad_jax._expectation.line.tracks import SLOPES
from stochad_jax._expectation.methods import Job, Plan
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.program.graph.sites import decisions_with_sites
from stochad_jax._expectation.program.paths import in_groups
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.staircase.chance import salt_from
from stochad_jax._lean import transposed

# There are at least the first number of blocks, and if possible the second. Where all lines are own
# ones, there are at least the third for each member.
FEWEST_BLOCKS, USUAL_BLOCKS, BLOCKS_FOR_EACH = 96, 256, 5
# The copies of the paths are at most this many, and hold at most this many normals.
MOST_COPIES, COPIED_NUMBERS = 8, 2**24


class Findings(NamedTuple):
    """What the paths have shown."""

    is_accepted: Array  # By group of sites, whether the pilot has found lines for it.
    doubts: Array  # A flag for each field of `Doubts`. Any of them leaves all sites to the windows.
    is_false: false_laws.Moments  # Flags for the ways in which the law is false.
    is_coarse: Array  # As in `Evidence`.


class _Fixed(NamedTuple):
    """What all passes of a plan share."""

    shared: Shared
    paths: Paths


class Line:
    """A `Method`. It `read`s graphs whose first `shared` inputs are the same on all paths.

    The other inputs have these laws. `roles` says what the graph shows about each group of sites.
    """

    def __init__(self, read: Callable[[], Graph], shared: int, laws: Laws, paths: int) -> None:
        def prepared() -> Graph:
            take_normals(graph := read(), laws)
            return graph

        self._shared, self._laws, graph = shared, laws, prepared()
        self.roles = roles_in(graph, dependences(graph, laws, True), paths)
        self._sizes = [np.prod(shape, dtype=int) for _, shape in graph.groups]
        self.has_sites = any(not role.obstacle for role in self.roles)
        if not self.has_sites:
            return
        by_node = dict(zip(decisions_with_sites(graph), self.roles, strict=True))
        for rewrite in (factor_exponentials, narrow):
            rewrite(graph, dependences(graph, laws, True))
        self.payoff = payoff = Payoff(graph, shared, laws, by_node, prepared)
        # Then no number can show that the windows are needed, and they are never compiled.
        is_sure = payoff.members.is_proved.all() and not payoff.may_be_singular
        self.is_enough = is_sure and not any(role.obstacle for role in self.roles)

    def plan(self, job: Job, is_wanted: Any) -> Plan:
        payoff, noise = self.payoff, job.inputs[self._shared :]
        normals = in_normals(self._laws, noise)
        others = [None if name else leaf for name, leaf in zip(self._laws, noise, strict=True)]
        z = transposed(side_by_side(normals))
        salt = salt_from(z)
        copies = self._copies(z.shape[1])
        sample, luck, axes = self._sample(job, jnp.tile(z, copies), others, salt)
        crossings, ends, edge, doubts = measure(sample, luck, salt)

        terms = weigh.in_passes(crossings, weigh.strata(payoff, edge, luck[0]), ends)
        is_accepted = jnp.zeros(len(self.roles), bool)
        is_accepted = is_accepted.at[np.flatnonzero([not r.obstacle for r in self.roles])].set(
            sample.aim.is_accepted
        )
        is_served = (is_accepted & ~doubts.any())[
            np.repeat(np.arange(len(self.roles)), self._sizes)
        ]
        evidence = false_laws.evidence_of(self._laws, noise, z, axes)
        is_false = false_laws.are_surprising(evidence)
        findings = Findings(is_accepted, doubts, is_false, evidence.is_coarse)
        return Plan(
            terms,
            _Fixed(sample.shared, sample.paths),
            is_served,
            jnp.stack(is_false).any(),
            findings,
        )

    def total(
        self, job: Job, plan: Plan, terms: weigh.Terms, moved: list[Array]
    ) -> tuple[Array, Any]:
        shared, paths = plan.fixed
        pairs = zip(self._laws, moved[self._shared :], strict=True)
        paths = paths._replace(
            others=_paths_last([None if name else x for name, x in pairs], len(paths.own_places))
        )
        copies = self._copies(len(moved[-1]))

        is_by_site = aim.may_share(self.payoff) and choose.is_exhaustive(self.payoff)

        def by_path(inputs: list[Array], paths: Paths, terms: weigh.Terms) -> Array:
            return weigh.by_path(
                self.payoff,
                shared._replace(inputs=inputs),
                job.shares,
                job.run,
                paths,
                terms,
                is_by_site,
            )

        if not job.groups:
            return by_path(moved[: self._shared], paths, terms).sum() / copies, False
        paths = paths._replace(directions=paths.by_path(paths.directions))
        grouped = jax.tree.map(lambda x: in_groups(x, job.groups, -1), (paths, terms))
        axes = [0 if flag else None for flag in job.varies[: self._shared]]
        found = jax.vmap(by_path, (axes, 0, 0))(moved[: self._shared], *grouped)
        return found.ravel()[: len(paths.own_places)].sum() / copies, False

    def _copies(self, paths: int) -> int:
        """How often each path is used. On own lines a random jump needs more than one look."""
        if aim.may_share(self.payoff) or aim.has_fixed_jumps(self.payoff):
            return 1
        return int(np.clip(COPIED_NUMBERS // (paths * self.payoff.layout.size), 1, MOST_COPIES))

    def _sample(
        self, job: Job, z: Array, others: list[Any], salt: Array
    ) -> tuple[Sample, Array, Array]:
        """Aim and draw. Also gives an even number between 0 and 1 for each path, and the axes."""
        payoff, count = self.payoff, z.shape[1]
        anchor = (job.anchor or job.inputs)[: self._shared]
        at_anchor = Shared(anchor, payoff.hold(anchor))
        pilot = run_pilot(
            payoff, at_anchor, others, count // self._copies(len(job.inputs[-1])), salt
        )
        found = aim.aim(payoff, at_anchor, pilot)
        shared = Shared(
            job.inputs[: self._shared], at_anchor.held, pilot.still if job.anchor else None
        )

        members, is_shared = len(payoff.members.group), found.is_shared[:, None]
        needed = 0 if aim.may_share(payoff) else BLOCKS_FOR_EACH * members
        blocks = max(FEWEST_BLOCKS, needed), max(USUAL_BLOCKS, needed)
        length = 1 if payoff.differs_by_path else draw.block_length(count, *blocks)
        ranks, start = (
            draw.scattered_ranks(count // length, salt),
            draw.brownian_axes(payoff.layout.shapes),
        )
        # The trades of a book share one simulation only if they have the same axes.
        axes = (
            jnp.asarray(start, z.dtype)
            if payoff.picks_entries
            else draw.main_axes(pilot.mean_normals, start)
        )
        z, luck = draw.evenly(z, axes, ranks, salt)
        lines = draw.dealt(found, ranks, salt)
        paths = Paths(z, _paths_last(others, count), luck[0], lines.directions)
        if payoff.reads_other_noise and not payoff.members.has_feedback.any():
            paths, is_shared = _with_other_noise(payoff, at_anchor, found, paths, lines.member)
        paths = paths._replace(own_places=on_paths(jnp.sum, z * paths.by_path(paths.directions)))
        lines = draw.Lines(paths.directions, *map(paths.by_path, lines[1:]))
        return Sample(payoff, shared, job.shares, paths, lines, found, is_shared), luck, axes


def _paths_last(leaves: list[Any], paths: int) -> list[Any]:
    """Leaves of the noise, repeated to give this many paths."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(jnp.concatenate([x] * (paths // len(x))), 0, -1), leaves
    )


def _with_other_noise(
    payoff: Payoff, shared: Shared, found: aim.Aim, paths: Paths, member: Array
) -> tuple[Paths, Array]:
    """Turn each line as the path's noise with no law turns the boundaries.

    Also gives, by (member, path), whether the shared line crosses that boundary steeply.
    """
    origin = np.zeros(len(paths.normals), paths.normals.dtype)

    def turned(member: Array) -> Array:
        def one_path(others: list[Any], member: Array) -> Array:
            gradient = margins_and_gradient(payoff, shared, origin, others, member, found.pulls)[1]
            normal, length = unit(gradient)
            return jnp.where(length > 0, normal, found.directions[member + 1])

        return on_paths(one_path, paths.others, member)

    if not aim.may_share(payoff):
        return paths._replace(directions=turned(member)), found.is_shared[:, None]
    directions, along = lax.map(turned, jnp.stack([member, jnp.full_like(member, -1)]))
    slopes = slopes_at_origin(payoff, shared, SLOPES, paths._replace(directions=along))[-1]
    is_steep = found.senses[payoff.members.group][:, None] * slopes > found.least_slopes[:, None]
    return paths._replace(directions=directions), found.is_shared[:, None] & is_steep
