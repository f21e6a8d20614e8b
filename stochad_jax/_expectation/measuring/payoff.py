"""A payoff on its sample, and the two ways in which its paths are run again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.nodes import Graph, Run
from stochad_jax._expectation.graph.stages import Stages
from stochad_jax._expectation.measuring import ties
from stochad_jax._expectation.measuring.staging import staged


class Payoff(NamedTuple):
    """A payoff with its inputs, and the one number that its outputs add to the price."""

    stages: Stages
    shared: list[Array]
    noise: list[Array]
    handed: list[Array]  # What the simulation gave for each path.
    units: Array | None
    worth: Callable[[list[Array]], Array]

    @property
    def graph(self) -> Graph:
        """The stage that has the sites."""
        return self.stages.decisions


class Chunk(NamedTuple):
    """Some consecutive paths. In its arguments and results they lie along the last axis."""

    payoff: Payoff
    first: Array
    triggers: Array  # By (site, path), as they were recorded.

    def at_rest(self) -> Array:
        """By (site, kind, path), what the sites report in a drift to unchanged parameters."""
        payoff = self.payoff

        def one_path(handed: Sequence[Array], recorded: Array) -> Array:
            run = Run("drift", (recorded,), payoff.units)
            return jnp.concatenate(payoff.stages.decide(payoff.shared, handed, run)[1])

        found = jax.vmap(one_path, -1, -1)(self._cut(payoff.handed), self.triggers)
        return found.astype(self.triggers.dtype)

    def drifted(self) -> Array:
        """The same at slightly larger parameters. This runs the simulation again."""
        payoff, shared = self.payoff, len(self.payoff.shared)
        varies = [value.traits.varies for value in payoff.stages.simulation.inputs]

        def one_path(noise: Sequence[Array], recorded: Array) -> Array:
            inputs = ties.nudged([*payoff.shared, *noise], varies)
            run = Run("drift", (recorded,), payoff.units)
            return jnp.concatenate(payoff.stages.run(inputs[:shared], inputs[shared:], run)[0][1])

        found = jax.vmap(one_path, -1, -1)(self._cut(payoff.noise), self.triggers)
        return found.astype(self.triggers.dtype)

    def replayer(self, recorded: Array, never_nan: Array) -> Callable[..., list[Array]]:
        """A function from commands and sizes to each path's worth and triggers.

        The worth is NaN if a site that never sees NaN in the sample does so now: a comparison would
        turn that into a false jump.
        """
        payoff = self.payoff
        may_be_nan = np.array([site.may_be_nan for site in payoff.graph.sites])

        def one_path(*arrays: Array) -> tuple[Array, Array]:
            *handed, recorded, command, size = arrays
            run = Run("replay", (recorded, command, size), payoff.units)
            outputs, reports = payoff.stages.decide(payoff.shared, handed, run)
            worth, now = payoff.worth(outputs), jnp.concatenate(reports)
            if may_be_nan.any():
                worth = jnp.where(jnp.any(jnp.isnan(now) & never_nan & may_be_nan), jnp.nan, worth)
            return worth.astype(recorded.dtype), now

        return staged(one_path, [*self._cut(payoff.handed), recorded], [recorded, recorded])

    def _cut(self, arrays: Sequence[Array]) -> list[Array]:
        length = self.triggers.shape[1]
        cut = (lax.dynamic_slice_in_dim(array, self.first, length) for array in arrays)
        return [jnp.moveaxis(array, 0, -1) for array in cut]
