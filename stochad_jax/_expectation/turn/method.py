"""The method of the turn: its walks, their weights, and the number whose gradient holds them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.methods import Job, Plan
from stochad_jax._expectation.noise import false_laws
from stochad_jax._expectation.noise.laws import Laws, in_normals, side_by_side
from stochad_jax._expectation.program.graph.nodes import Graph, Run
from stochad_jax._expectation.program.paths import by_site, payment, picked, weighted
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.staircase.chance import bits, seed_from, uniforms
from stochad_jax._expectation.turn import search, steps
from stochad_jax._expectation.turn.arcs import Arc, Chord
from stochad_jax._expectation.turn.payoff import TurnPayoff, TurnSample
from stochad_jax._expectation.turn.steps import Step
from stochad_jax._lean import transposed, unit

# Each path is searched for this many crossings.
WALKS = 2
# A cell is halved at least this many times, and until its angle is below the second number. The
# smooth change of the payment that is left there counts as jump. Beside a root that change falls
# slowly, so a payoff with guards gets the third number of further halvings.
FEWEST_HALVINGS, LAST_ANGLE, HALVINGS_FOR_GUARDS = 8, 1.5e-4, 4
# A trigger that lies further than this many deviations from 0 has leapt across, and not drifted.
LEAP = 0.05
# The gradient is NaN if more than this share of the crossings have a jump that is not finite.
MOST_UNDEFINED = 0.02


class _Pass(NamedTuple):
    """What one pass of the derivative weighs. Its arrays have the paths last."""

    draws: Array
    site: Array
    partner: Array
    weight: Array  # The factor on the gap of that site and its partner.
    pathwise_weight: Array  # 1 in the pass for the real paths, and otherwise 0.


class Turn:
    """A `Method`. It takes over a graph whose first `shared` inputs are the same on all paths.

    The other inputs have these laws. It serves the groups of sites that are flagged.
    """

    def __init__(
        self, graph: Graph, shared: int, laws: Laws, is_served: list[bool], batches: int
    ) -> None:
        self._payoff, self._laws = TurnPayoff(graph, shared, laws), laws
        self._is_served, self._batches = np.array(is_served), batches

    def plan(self, job: Job, is_wanted: Array | None) -> Plan:
        payoff, layout, noise = self._payoff, self._payoff.layout, job.inputs[job.shared :]
        z = transposed(side_by_side(in_normals(self._laws, noise)))
        wanted = jnp.asarray(self._is_served) & (True if is_wanted is None else is_wanted)
        others = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), layout.others(noise))
        by_group = wanted[payoff.numbers] & (payoff.numbers >= 0)
        sample = TurnSample(payoff, job.inputs[: job.shared], others, job.output_weights, by_group)
        plan = self._for_jumps(sample, Arc.of(layout, z, seed_from(z)))
        if is_wanted is not None:
            return plan

        passes, is_wrong = plan.passes, plan.is_wrong
        if payoff.has_pathwise:
            lawful = [x.astype(z.dtype) for x, name in zip(noise, self._laws, strict=True) if name]
            none = jnp.full_like(passes.site[0], -1)
            real = _Pass(side_by_side(lawful).T, none, none, 0 * z[0], jnp.ones((), z.dtype))
            passes = jax.tree.map(lambda x, rows: jnp.concatenate([x[None], rows]), real, passes)
        is_wrong |= false_laws.is_refuted(false_laws.evidence_of(self._laws, noise, z))
        count = plan.needed + payoff.has_pathwise
        return plan._replace(passes=passes, is_wrong=is_wrong, needed=count)

    def _for_jumps(self, sample: TurnSample, arc: Arc) -> Plan:
        """The plan for the jumps, with one pass for each walk, and one for ties."""
        payoff, seed, like = self._payoff, seed_from(arc.normals), arc.normals[0]
        cells = search.cut_into_cells(sample, arc, self._batches)
        chances, length = search.chances_of(cells), cells.length
        angle = cells.used.astype(like.dtype) * length * (1 + length**2 / 24)
        finest = LAST_ANGLE * min(1e4 / (len(like) * self._batches), 1) ** 0.5
        halvings = jnp.maximum(jnp.ceil(jnp.log2(length / finest)), FEWEST_HALVINGS)
        halvings += HALVINGS_FOR_GUARDS * any(site.pinned for site in payoff.sites)
        sums, has_ties = on_paths(jnp.cumsum, chances), len(np.unique(payoff.moments)) > 1

        def one_walk(k: Array) -> tuple[_Pass, _Pass, Array]:
            # The walks of a path keep apart from each other, and each is unbiased on its own.
            uniform, more = ((uniforms(like, seed + n) + k / WALKS) % 1 for n in (3, 4))
            cell = jnp.sum(sums < uniform[None] * sums[-1:], axis=0, dtype=jnp.int32)
            chord = arc.chord(cell.astype(like.dtype), length)
            interval = search.narrowed(sample, cells, cell, chord, halvings.astype(int), more)
            chance = picked(chances, cell)
            factor = jnp.where(chance > 0, interval.factor / (chance * angle * WALKS), 0)
            ends = steps.ends_of(sample, chord, interval)
            first = steps.first_step(payoff, ends)
            found = [first._replace(site=jnp.where(factor > 0, first.site, -1))]
            nothing = first._replace(site=jnp.full_like(first.site, -1))
            if has_ties:  # They seldom move at different speeds, so one walk stands for all.
                given = sample, chord, ends, found[0], bits(len(like), seed + 5)
                found.append(lax.cond(k == 0, lambda: steps.tied_step(*given), lambda: nothing))

            def weigh(step: Step) -> Array:
                normals = arc.normals_at(cell.astype(like.dtype) + step.place, length)
                return _per_jump(sample, chord, step, normals)

            def if_found(step: Step) -> Array:
                return lax.cond(jnp.any(step.site >= 0), weigh, lambda _: 0 * like, step)

            per_jump = lax.map(if_found, jax.tree.map(lambda *x: jnp.stack(x), *found))
            return _weighed(sample, chord, found, per_jump, factor, ends)

        walks, ties, faults = lax.map(one_walk, jnp.arange(WALKS, dtype=like.dtype))
        passes = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:has_ties]]), walks, ties)
        crossed, undefined, unknown = faults.sum(axis=0)
        is_wrong = (undefined > MOST_UNDEFINED * crossed) | (unknown > 0)
        count = WALKS + jnp.any(ties.weight != 0).astype(jnp.int32)
        return Plan(passes, None, self._is_served, is_wrong, None, cells.is_too_long, count)

    def weighted_sum(
        self, job: Job, plan: Plan, row: _Pass, moved: list[Array]
    ) -> tuple[Array, Any]:
        payoff = self._payoff

        def one_path(shared: list[Array], noise: list[Any]) -> tuple[Array, list[Array], tuple]:
            outputs, triggers = payoff.run(shared, job.run, noise[0], noise[1:])
            return (
                payment(
                    [row.pathwise_weight.astype(x.dtype) * x for x in job.output_weights], outputs
                ),
                triggers,
                (),
            )

        noise = [row.draws.T, *payoff.layout.others(moved[job.shared :])]
        payments, triggers, _ = job.over_paths(one_path, moved[: job.shared], noise)
        weights = _spread(row.site, row.partner, row.weight, len(payoff.sites))
        return payments.sum() + weighted(weights, by_site(triggers)), False


def _spread(site: Array, partner: Array, weight: Array, sites: int) -> Array:
    """By (site, path), the weight at each path's site, its negative at any partner, and else 0."""
    numbers, weight = np.arange(sites, dtype=np.int32)[:, None], weight[None]
    return jnp.where(numbers == site[None], weight, jnp.where(numbers == partner[None], -weight, 0))


def _per_jump(sample: TurnSample, chord: Chord, step: Step, normals: Array) -> Array:
    """By path, √(π/2) over the steepness of the gap, and negative if the gap falls. Else 0."""
    payoff, draws, run = (
        sample.payoff,
        chord.at(step.place),
        Run("differentiate", is_true_slope=True),
    )

    def triggers_at(draws: Array) -> Array:
        def one_path(draws: Array, others: list[Any]) -> list[Array]:
            return payoff.run(sample.shared, run, draws, others)[1]

        return by_site(on_paths(one_path, draws, sample.others)).astype(draws.dtype)

    triggers, pull_back = jax.vjp(triggers_at, draws)
    (slopes,) = pull_back(_spread(*step[:2], (step.site >= 0).astype(draws.dtype), len(triggers)))
    steepness = unit(slopes * payoff.layout.draws_per_normal(draws, normals), axis=0)[1]
    drifts = jnp.abs(steps.gap_of(triggers, *step[:2])) < LEAP * steepness
    sense = jnp.sign(on_paths(jnp.sum, slopes * chord.change))
    return jnp.where(drifts, math.sqrt(math.pi / 2) * sense / steepness, 0)


def _weighed(
    sample: TurnSample,
    chord: Chord,
    found: list[Step],
    per_jump: Array,
    factor: Array,
    ends: steps.IntervalEnds,
) -> tuple[_Pass, _Pass, Array]:
    """The passes of a walk's first step and of its tied one, and three counts.

    Those are of the crossings, of those with no finite jump, and of signs of an unknown jump.
    """
    payoff, first, tied = sample.payoff, found[0], found[-1]
    is_wanted = sample.is_wanted[payoff.groups]
    is_tied = (len(found) > 1) & jnp.isfinite(tied.jump) & (per_jump[0] != 0) & (per_jump[-1] != 0)
    handed_on = jnp.where(is_tied, WALKS * tied.jump, 0)
    is_crossed = (per_jump[0] != 0) & is_wanted[first.site]
    is_undefined = is_crossed & ~jnp.isfinite(first.jump)
    kept = jnp.where(is_crossed & ~is_undefined, first.jump - handed_on, 0)

    poles, tests = np.array([(site.is_unbounded, site.is_nan_test) for site in payoff.sites]).T
    unknown = jnp.any(is_crossed & jnp.asarray(poles)[first.site])
    if tests.any():
        outcomes = ends.triggers[0, np.flatnonzero(tests)] > 0
        unknown |= jnp.any(is_wanted[tests] & outcomes.any(axis=1) & ~outcomes.all(axis=1))

    def as_pass(step: Step, weight: Array) -> _Pass:
        return _Pass(chord.at(step.place), *step[:2], factor * weight, jnp.zeros((), weight.dtype))

    counts = jnp.stack([x.sum(dtype=jnp.float32) for x in (is_crossed, is_undefined, unknown)])
    return as_pass(first, kept * per_jump[0]), as_pass(tied, handed_on * per_jump[-1]), counts
