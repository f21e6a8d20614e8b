"""The method of the line, which runs the steps of the other files in their order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line import aim, choose, draw, false_laws, weigh
from stochad_jax._expectation.line.correct import correct, on_shared_line
from stochad_jax._expectation.line.doubts import LIMITS, PATHS_ASTRAY, SIDE_GAP, Doubts
from stochad_jax._expectation.line.jumps import Crossing, crossing
from stochad_jax._expectation.line.laws import Laws, in_normals, side_by_side, take_normals
from stochad_jax._expectation.line.payoff.dependence import dependences
from stochad_jax._expectation.line.payoff.exponents import factor_exponentials
from stochad_jax._expectation.line.payoff.narrowing import narrow
from stochad_jax._expectation.line.payoff.sites import roles_in
from stochad_jax._expectation.line.payoff.stages import Payoff, Shared
from stochad_jax._expectation.line.pilot import dot, normals_of, run_pilot, unit
from stochad_jax._expectation.line.sample import Paths, Sample, slopes_at_origin
from stochad_jax._expectation.line.tracks import SLOPES, End, Track, both_ends, picked
from stochad_jax._expectation.methods import Job, Plan
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.program.graph.sites import decisions_with_sites
from stochad_jax._expectation.program.paths import in_groups
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.staircase.chance import salt_from, uniforms
from stochad_jax._expectation.subsets import merged

# There are at least this many blocks, and where all lines are own ones this many for each member.
FEWEST_BLOCKS, BLOCKS_FOR_EACH = 256, 5


class Findings(NamedTuple):
    """What the paths have shown."""

    is_accepted: Array  # By group of sites, whether the pilot has found lines for it.
    doubts: Array  # A flag for each field of `Doubts`. Any of them leaves all sites to the windows.
    is_false: false_laws.Moments  # Flags for the ways in which the law is false.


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
        z = side_by_side(normals).T
        salt = salt_from(z)
        sample, luck, axes = self._sample(job, z, others, salt)
        crossings, ends, edge, doubts = _measured(sample, luck, salt)

        count = weigh.FLAT_STRATA if payoff.is_flat else weigh.STRATA * payoff.has_pathwise
        terms = weigh.in_passes(crossings, weigh.strata(edge, luck, count), ends)
        is_accepted = jnp.zeros(len(self.roles), bool)
        is_accepted = is_accepted.at[np.flatnonzero([not r.obstacle for r in self.roles])].set(sample.is_accepted)
        is_served = (is_accepted & ~doubts.any())[np.repeat(np.arange(len(self.roles)), self._sizes)]
        unknown = false_laws.unknown_floats(self._laws, noise)
        is_false = false_laws.are_surprising(false_laws.evidence_of(normals, unknown, axes))
        findings = Findings(is_accepted, doubts, is_false)
        return Plan(terms, _Fixed(sample.shared, sample.paths), is_served, jnp.stack(is_false).any(), findings)

    def total(self, job: Job, plan: Plan, terms: weigh.Terms, moved: list[Array]) -> tuple[Array, Any]:
        shared, paths = plan.fixed
        pairs = zip(self._laws, moved[self._shared :], strict=True)
        paths = paths._replace(others=[None if name else jnp.moveaxis(x, 0, -1) for name, x in pairs])

        def by_path(inputs: list[Array], paths: Paths, terms: weigh.Terms) -> Array:
            return weigh.by_path(self.payoff, shared._replace(inputs=inputs), job.shares, job.run, paths, terms)

        if not job.groups:
            return by_path(moved[: self._shared], paths, terms).sum(), False
        paths = paths._replace(directions=paths.by_path(paths.directions))
        grouped = jax.tree.map(lambda x: in_groups(x, job.groups, -1), (paths, terms))
        axes = [0 if flag else None for flag in job.varies[: self._shared]]
        found = jax.vmap(by_path, (axes, 0, 0))(moved[: self._shared], *grouped)
        return found.ravel()[: len(paths.own_places)].sum(), False

    def _sample(self, job: Job, z: Array, others: list[Any], salt: Array) -> tuple[Sample, Array, Array]:
        """Aim and draw. Also gives an even number between 0 and 1 for each path, and the axes."""
        payoff, count = self.payoff, z.shape[1]
        anchor = (job.anchor or job.inputs)[: self._shared]
        at_anchor = Shared(anchor, payoff.hold(anchor))
        pilot = run_pilot(payoff, at_anchor, others, count, salt)
        found = aim.aim(payoff, at_anchor, pilot)
        shared = Shared(job.inputs[: self._shared], at_anchor.held, pilot.still if job.anchor else None)

        members, is_shared = len(payoff.members.group), found.is_shared[:, None]
        fewest = FEWEST_BLOCKS if aim.may_share(payoff) else max(FEWEST_BLOCKS, BLOCKS_FOR_EACH * members)
        length = 1 if payoff.differs_by_path else draw.block_length(count, fewest)
        ranks, axes = draw.scattered_ranks(count // length, salt), draw.main_axes(pilot.mean_normals)
        z, luck = draw.evenly(z, axes, ranks, salt)
        lines = draw.dealt(found, ranks, salt)
        paths = Paths(z, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), others), luck, lines.directions)
        if payoff.reads_other_noise:
            paths, is_shared = _with_other_noise(payoff, at_anchor, found, paths, lines.member)
        paths = paths._replace(own_places=on_paths(jnp.sum, z * paths.by_path(paths.directions)))
        lines = draw.Lines(paths.directions, *map(paths.by_path, lines[1:]))
        given = found.senses, is_shared, found.is_accepted
        return Sample(payoff, shared, job.shares, paths, lines, *given), luck, axes


def _with_other_noise(
    payoff: Payoff, shared: Shared, found: aim.Aim, paths: Paths, member: Array
) -> tuple[Paths, Array]:
    """Turn each own line as the path's noise with no law turns its boundary.

    Also gives, by (member, path), whether the shared line still crosses that boundary steeply.
    """
    origin = np.zeros(len(paths.normals), paths.normals.dtype)
    is_shared = found.is_shared[:, None]
    if aim.may_share(payoff):
        along = jnp.broadcast_to(found.directions[0][:, None], paths.directions.shape)
        slopes = slopes_at_origin(payoff, shared, SLOPES, paths._replace(directions=along))[-1]
        senses = found.senses[payoff.members.group]
        is_shared &= paths.by_path(senses[:, None] * slopes >= found.least_slopes[:, None])
    if payoff.members.has_feedback.any() or not payoff.differs_by_path:
        return paths, is_shared

    def turned(others: list[Any], member: Array, direction: Array) -> Array:
        normal, length = unit(normals_of(payoff, shared, origin, others, jnp.maximum(member, 0))[1])
        return jnp.where((member >= 0) & (length > 0), normal, direction)

    return paths._replace(directions=on_paths(turned, paths.others, member, paths.directions)), is_shared


def _measured(sample: Sample, luck: Array, salt: Array) -> tuple[Crossing, Array | None, Array, Array]:
    """Forecast, choose and correct.

    Gives the crossings by (move, path), for a flat payoff the ends, an edge for the strata, and a
    flag for each field of `Doubts`.
    """
    payoff, lines, is_own = sample.payoff, sample.lines, sample.is_on_own_line
    shares_line, is_tested = aim.may_share(payoff), not payoff.members.is_proved.all()
    senses, coin = sample.senses[sample.site_groups], uniforms(luck, salt + 5) < 0.5

    def look(place: Array) -> tuple[Track, End | None, End | None]:
        track = sample.track(place)
        ends = both_ends(payoff, sample.shared, track) if payoff.is_flat else None
        if not shares_line:
            return track, ends, None
        if ends is None:
            track, aimed = on_shared_line(sample, track)
            return track, None, aimed
        return track, ends, End(*(jnp.where(senses[:, None] > 0, x[0], x[1]) for x in ends))

    real_sides = None
    if is_tested:

        def sides(place: Array) -> tuple[Any, tuple[Array, Array | None]]:
            track, _, aimed = found = look(place)
            by_site = aimed and (aimed.place < place[None]) == (senses[:, None] > 0)
            return found, (track.of_member(lines.member)[0] > 0, by_site)

        places = jnp.stack([sample.paths.own_places, lines.start])
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, lines.start))
        (track, ends, aimed), real_sides = lax.scan(lambda _, x: sides(x), nothing, places)
        real_sides = jax.tree.map(lambda x: x[0], real_sides)
    else:
        track, ends, aimed = look(lines.start)

    def is_on_shared_line(member: Array) -> Array:
        if sample.is_shared.shape[1] == 1:
            return (member >= 0) & sample.is_shared[:, 0][member]
        return (member >= 0) & picked(sample.is_shared, member)

    choice = choose.Choice(None, jnp.ones_like(luck)[None])
    if aimed is not None:
        is_open = is_on_shared_line(aimed.member) & sample.is_accepted[sample.site_groups][:, None]
        if ends is not None:
            is_open &= (ends.place[0] < ends.place[1]) & (jnp.abs(aimed.place) < 12)
        forecast = choose.Forecast(sample, track, aimed.place, is_open)
        choice = choose.choose(forecast, luck, uniforms(luck, salt + 6))
    moves = len(choice.factor)
    own_member = jnp.where(is_on_shared_line(lines.member), -1, lines.member)

    def move(chosen: choose.Choice) -> tuple[Crossing, Array]:
        site, member, sense, factor = chosen.site, own_member, jnp.ones_like(luck), lines.weight / moves
        if aimed is not None:
            found = picked(aimed.member, site)
            found = jnp.where(is_on_shared_line(found) & (chosen.factor > 0), found, -1)
            member, sense = jnp.where(is_own, member, found), jnp.where(is_own, sense, senses[site])
            factor = jnp.where(is_own, factor, lines.weight * chosen.factor)
        member = jnp.where(sample.is_accepted[payoff.members.group][member], member, -1)
        at_root, own_ends, unsettled = track, ends, 0.0
        if own_ends is None:
            at_root, member, unsettled = correct(sample, track, site, member, sense)
            own_ends = both_ends(payoff, sample.shared, at_root)
        found, density, flags = crossing(sample, at_root, own_ends, member, site, sense, coin)
        sums = Doubts._make(jnp.sum(jnp.where(flag, density, 0)) for flag in flags)
        sums = sums._replace(leaping=unsettled * density.sum())
        if real_sides is not None:
            margin, slope = at_root.of_member(member)
            root = jnp.where(sense * slope > 0, at_root.place - margin / slope, jnp.nan)
            is_positive = real_sides[0] if site is None else jnp.where(is_own, real_sides[0], picked(real_sides[1], site))
            beyond = sense * jnp.where(is_positive, 1, -1) * (root - sample.paths.own_places)
            sums = sums._replace(astray=jnp.sum((beyond > SIDE_GAP) & (member >= 0), dtype=density.dtype))
        return found._replace(weight=found.weight * factor), jnp.stack([*sums, density.sum()])

    if moves == 1:
        crossings, sums = jax.tree.map(lambda x: x[None], move(jax.tree.map(lambda x: x[0], choice)))
    else:
        crossings, sums = lax.map(move, choice)
    *sums, density = sums.sum(axis=0)
    allowed = np.array(Doubts(PATHS_ASTRAY, 0, 0, 0, 0, 0), luck.dtype) + np.array(LIMITS, luck.dtype) * density
    doubts = jnp.stack(sums) > allowed
    is_certain = aimed is None or choose.is_exhaustive(payoff.sites, payoff.is_flat)
    edge = jnp.where(crossings.weight[0] != 0, crossings.place[0], 0) if is_certain and moves == 1 else jnp.zeros_like(luck)
    crossings = crossings._replace(weight=jnp.where(doubts.any(), 0, crossings.weight))
    return crossings, None if ends is None else ends.place, edge, doubts
