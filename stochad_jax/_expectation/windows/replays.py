"""Running all paths again, each under a shift of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.program.graph.checksums import checksum_weights, mixed
from stochad_jax._expectation.program.graph.nodes import Graph, Run
from stochad_jax._expectation.program.staging import reduced, staged
from stochad_jax._expectation.staircase.walk import Replay
from stochad_jax._expectation.windows.shifts import (
    SPAN,
    Flips,
    Shift,
    ShiftCoefficients,
    grid_point_with_offset,
)
from stochad_jax._expectation.windows.site_statistics import SiteStatistics


class ShiftedPayoff(NamedTuple):
    """The decisions of a payoff with their inputs, and the number that they add to the price."""

    decisions: Graph
    shared: list[Array]
    handed: list[Array]  # What the simulation gave, with the paths along the first axis.
    payment: Callable[[list[Array]], Array]

    def replayer(
        self, run: Callable[..., Run], fixed: Sequence[Array], like: Sequence[Array]
    ) -> Callable[..., list[Array]]:
        """A function from arrays `like` these to the payments and the sums of the checksums.

        Those arrays and the `fixed` ones have the paths last. `run` makes a path's `Run` of both.
        """
        count = len(self.handed)

        def one_path(*arrays: Array) -> tuple[Array, Array]:
            inputs = [*self.shared, *arrays[:count]]
            outputs, checksums = self.decisions.run(inputs, run(*arrays[count:]))
            return self.payment(outputs), mixed(checksums)

        handed = [jnp.moveaxis(array, 0, -1) for array in self.handed]
        return staged(one_path, [*handed, *fixed], like)


def with_feedback(payoff: ShiftedPayoff, coefficients: ShiftCoefficients, signs: Array) -> Replay:
    """For a payoff whose triggers depend on earlier outcomes, and so are found in each replay."""
    by_node = coefficients.by_node(payoff.decisions)
    shifted = payoff.replayer(lambda *shift: Run("replay", by_node, Shift(*shift)), [], [signs] * 3)
    return lambda grid_point, other: shifted(*Shift.at(grid_point, signs, other))


def flips_of(triggers: Array, statistics: SiteStatistics, signs: Array, subdivisions: int) -> Flips:
    """Where each site flips, by (site, path), on a grid with this many subdivisions."""
    per_unit = 1 / statistics.unit[:, None]
    gap, along, away, held, offset = (field[:, None] for field in statistics.coefficients)
    grid_points = grid_point_with_offset(
        (triggers + gap) * -per_unit, offset * per_unit * signs[None]
    )
    grid_points = jnp.where(
        jnp.abs(triggers) < held, jnp.where(triggers > 0, -SPAN, SPAN), grid_points
    )
    heights = subdivided(grid_points, subdivisions)
    return Flips(heights, *(jnp.sign(x).astype(heights.dtype) for x in (along, away)))


def subdivided(grid_points: Array, subdivisions: int) -> Array:
    """Grid points as whole numbers of their subdivisions. Short integers make a replay faster."""
    return jnp.floor(grid_points * subdivisions).astype(
        jnp.int16 if SPAN * subdivisions < 2**15 else jnp.int32
    )


def without_feedback(payoff: ShiftedPayoff, flips: Flips) -> Replay:
    """For a payoff whose triggers no outcome can change, so that its `flips` are known.

    This replay takes its grid points `subdivided`.
    """
    graph = payoff.decisions
    directions = graph.by_node((flips.along[:, 0], flips.away[:, 0]))

    def run(*arrays: Array) -> Run:
        own = zip(arrays, directions, strict=False)
        return Run("replay", [Flips(height, *others) for height, others in own], arrays[-2:])

    shifted = payoff.replayer(run, graph.by_node(flips.height), [flips.height[0]] * 2)

    def replay(grid_point: Array, other: Array) -> tuple[Array, Array]:
        def checksum_if_positive(site: tuple[Flips, Array]) -> Array:
            return jnp.where(site[0].is_positive_at(grid_point), site[1], 0)

        checksums = checksum_weights(flips.along.shape).astype(grid_point.dtype)
        found = reduced(jnp.add, (flips, checksums), checksum_if_positive)
        return shifted(grid_point, other)[0], found.astype(jnp.int32)

    return replay
