"""Running all paths again, each under a shift of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.program.graph.nodes import Graph, Run
from stochad_jax._expectation.program.graph.tags import mixed, tags_for
from stochad_jax._expectation.program.staging import reduced, staged
from stochad_jax._expectation.staircase.walk import Replay
from stochad_jax._expectation.windows.census import Census
from stochad_jax._expectation.windows.shifts import (
    SPAN,
    Flips,
    Rulers,
    Shift,
    notch_with_offset,
)


class Payoff(NamedTuple):
    """The decisions of a payoff with their inputs, and the number that they add to the price."""

    decisions: Graph
    shared: list[Array]
    handed: list[Array]  # What the simulation gave, with the paths along the first axis.
    worth: Callable[[list[Array]], Array]

    def replayer(
        self, run: Callable[..., Run], fixed: Sequence[Array], like: Sequence[Array]
    ) -> Callable[..., list[Array]]:
        """A function from arrays `like` these to the worths and the sums of the tags.

        Those arrays and the `fixed` ones have the paths last. `run` makes a path's `Run` of both.
        """
        count = len(self.handed)

        def one_path(*arrays: Array) -> tuple[Array, Array]:
            inputs = [*self.shared, *arrays[:count]]
            outputs, tags = self.decisions.run(inputs, run(*arrays[count:]))
            return self.worth(outputs), mixed(tags)

        handed = [jnp.moveaxis(array, 0, -1) for array in self.handed]
        return staged(one_path, [*handed, *fixed], like)


def with_feedback(payoff: Payoff, rulers: Rulers, signs: Array) -> Replay:
    """For a payoff whose triggers depend on earlier outcomes, and so are found in each replay."""
    by_node = rulers.by_node(payoff.decisions)
    shifted = payoff.replayer(lambda *shift: Run("replay", by_node, Shift(*shift)), [], [signs] * 3)
    return lambda notch, other: shifted(*Shift.at(notch, signs, other))


def flips_of(triggers: Array, census: Census, signs: Array, parts: int) -> Flips:
    """Where each site flips, by (site, path), if each notch is cut into this many parts."""
    per_unit = 1 / census.unit[:, None]
    gap, along, away, held, offset = (field[:, None] for field in census.rulers)
    notches = notch_with_offset((triggers + gap) * -per_unit, offset * per_unit * signs[None])
    notches = jnp.where(jnp.abs(triggers) < held, jnp.where(triggers > 0, -SPAN, SPAN), notches)
    heights = in_parts(notches, parts)
    return Flips(heights, *(jnp.sign(x).astype(heights.dtype) for x in (along, away)))


def in_parts(notches: Array, parts: int) -> Array:
    """Notches as whole numbers of their parts. Short integers make a replay faster."""
    return jnp.floor(notches * parts).astype(jnp.int16 if SPAN * parts < 2**15 else jnp.int32)


def without_feedback(payoff: Payoff, flips: Flips) -> Replay:
    """For a payoff whose triggers no outcome can change, so that its `flips` are known.

    This replay takes its notches `in_parts`.
    """
    graph = payoff.decisions
    directions = graph.by_node((flips.along[:, 0], flips.away[:, 0]))

    def run(*arrays: Array) -> Run:
        own = zip(arrays, directions, strict=False)
        return Run("replay", [Flips(height, *others) for height, others in own], arrays[-2:])

    shifted = payoff.replayer(run, graph.by_node(flips.height), [flips.height[0]] * 2)

    def replay(notch: Array, other: Array) -> tuple[Array, Array]:
        def tag_if_positive(site: tuple[Flips, Array]) -> Array:
            return jnp.where(site[0].is_positive_at(notch), site[1], 0)

        tags = tags_for(flips.along.shape).astype(notch.dtype)
        found = reduced(jnp.add, (flips, tags), tag_if_positive)
        return shifted(notch, other)[0], found.astype(jnp.int32)

    return replay
