"""The number whose derivative is that of a straight payoff's mean, in either mode."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.doubts import LIMITS, flags_for
from stochad_jax._expectation.line.paths import Path
from stochad_jax._expectation.line.pilot import FEWEST_PATHS, or_evenly
from stochad_jax._expectation.line.sharing import SLANT_OF_FEW, fresh_normals, sharing
from stochad_jax._expectation.line.sites import Sites
from stochad_jax._expectation.line.straight.ends import Crossings, Fixed, Lines, outcomes_at
from stochad_jax._expectation.line.straight.payoff import Linear, Payoff, Sample
from stochad_jax._expectation.line.straight.pilot import aim
from stochad_jax._expectation.line.strata import mean_along_line
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import weighted
from stochad_jax._expectation.staircase.chance import salt_from, uniforms

# The backward pass of a look-up adds its terms one by one, which over many paths would lose
# digits. So each block of this many paths looks into a copy of its own.
BLOCK = 256


class Plan(NamedTuple):
    """All that has no derivative."""

    directions: Array  # By site. The last suits all sites best, and may be one more.
    crossings: Crossings  # By (site, end, path).
    own_places: Array  # These two are as in `Lines`, for the last direction.
    ends: Array
    overflows: Array  # A margin is finite on some path, and not where all normals are 0.


class Straight(NamedTuple):
    """A payoff, its inputs with no derivative, and the shares of its outputs."""

    payoff: Payoff
    sites: Sites
    shared: list[Array]
    paths: Path
    shares: list[Array]

    def total(
        self, shared: list[Array], others: list[Any], over_paths: Callable, is_forward: bool
    ) -> tuple[Array, tuple[Array, Array]]:
        """The number, as a function of the inputs, and then the doubts and the main direction."""
        payoff, run = self.payoff, Run("record", is_forward=is_forward)

        def simulated(shared: list[Array], path: Path) -> tuple[tuple, list[Array], list[Any]]:
            found = payoff.linear(shared, path.others, run).sample(path.others, path.normals)
            return (), [found.changes], found.handed

        _, (changes,), handed = over_paths(simulated, shared, Path(self.paths.normals, others))
        plan = self._plan(
            lax.stop_gradient(Sample(_paths_last(others), _paths_last(handed), changes))
        )
        crossings = jax.tree.map(lambda x: lax.collapse(x, 0, 2), plan.crossings)
        paths = len(plan.own_places)
        blocks = -(-paths // BLOCK)
        sites = np.indices(plan.crossings.member.shape[:2])[0].ravel()

        def one_path(shared: list[Array], own: tuple) -> tuple[Array, list[Array], tuple]:
            path, own_place, ends, members, distances, block = own
            linear = payoff.linear(shared, path.others, run)
            slopes = jax.vmap(linear.changes)(plan.directions)
            track = linear.track(path, jax.tree.map(lambda x: x[-1], slopes), own_place)

            def worth_at(place: Array) -> Array:
                outcomes = outcomes_at(ends, place)
                return payoff.worth(shared, self.shares, track.at(place), outcomes, run)

            table = jnp.stack(jnp.broadcast_arrays(linear.origins[-1][None], slopes[-1]), axis=-1)
            origin, slope = jnp.broadcast_to(table, (blocks, *table.shape))[block, sites, members].T
            return mean_along_line(worth_at, own_place), [origin + distances * slope], ()

        by_path = jnp.moveaxis(plan.ends, -1, 0), crossings.member.T, crossings.distance.T
        own = Sample(others, handed, None), plan.own_places, *by_path, jnp.arange(paths) // BLOCK
        worths, (margins,), _ = over_paths(one_path, shared, own)
        margins += jnp.take_along_axis(changes, crossings.member, 0, mode="promise_in_bounds")
        undefined = jnp.sum(crossings.density * crossings.is_undefined, axis=1)
        doubts = flags_for(
            undefined=jnp.any(undefined > LIMITS.undefined * crossings.density.sum(axis=1)),
            leaping=plan.overflows,
        )
        return worths.sum() + weighted(crossings.weight, margins), (doubts, plan.directions[-1])

    def _plan(self, sample: Sample) -> Plan:
        normals, count = self.paths.normals, len(self.sites.group)
        luck, rows = salt_from(normals), np.arange(FEWEST_PATHS) % len(normals)
        others = jax.tree.map(lambda x: x[rows], self.paths.others)
        trial = fresh_normals(jnp.zeros((FEWEST_PATHS, normals.shape[1]), normals.dtype), luck)
        linear, overflows = self._checked(jax.tree.map(lambda x: x[0], others), trial)
        fixed = Fixed(self.payoff, self.shared, self.shares, linear)
        tried = jax.vmap(lambda *x: fixed.linear_on(x[0]).sample(*x), out_axes=-1)(others, trial)
        pilot = aim(fixed, trial, tried.changes)

        def measured(normals: Array, sample: Sample, directions: Array) -> tuple:
            coin = uniforms(normals[:, 0], luck + 5) < 0.5

            def one_line(_: Any, line: tuple[Array, Array]) -> tuple[tuple, Crossings]:
                lines = Lines(fixed, normals, sample, line[1])
                return (lines.own_places, lines.ends), lines.crossings(line[0], coin)

            numbers = jnp.minimum(jnp.arange(len(directions)), count - 1)
            start = (
                jnp.zeros_like(normals[:, 0]),
                jnp.zeros((2, count, len(normals)), normals.dtype),
            )
            last, crossings = lax.scan(one_line, start, (numbers, directions))
            return jax.tree.map(lambda x: x[:count], crossings), *last

        directions = or_evenly(pilot.directions[0])[None]
        if count > 1:
            terms = measured(trial, tried, pilot.directions)[0].terms.sum(axis=1).ravel()
            every, candidate = jnp.ones(count, bool), jnp.arange(count).repeat(FEWEST_PATHS)
            chosen = sharing(self.sites, pilot, every, candidate, terms, SLANT_OF_FEW)
            directions = jnp.where(chosen.is_shared, chosen.directions, pilot.directions)
            directions = jnp.concatenate([directions, or_evenly(chosen.direction)[None]])
        crossings, own_places, ends = measured(normals, sample, directions)
        return Plan(directions, crossings, own_places, ends, overflows)

    def _checked(self, others: list[Any], trial: Array) -> tuple[Linear, Array]:
        """The first stage, as the prices of trial paths confirm it, and whether it overflows."""
        linear = self.payoff.linear(self.shared, others, Run("watch"))
        *handed, origins = linear.origins
        margins = jax.vmap(functools.partial(self.payoff.margins, self.shared, others), out_axes=1)
        real = margins(trial)
        overflows = jnp.any(jnp.isinf(origins) & jnp.isfinite(jnp.abs(real).min(axis=1)))
        # A member such as the first of S / S[0] never moves, but rounding may give it a slope.
        least = real.min(axis=1)
        origins = jnp.where(least >= real.max(axis=1), jnp.sign(least) * jnp.inf, origins)
        return linear._replace(origins=[*handed, origins]), overflows


def _paths_last(arrays: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arrays)
