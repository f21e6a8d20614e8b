"""The *margin* of a condition: its signed distance from flipping, positive where it holds."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from stochad_jax._expectation.graph.nodes import Node, Result, Run
from stochad_jax._expectation.graph.sites import COMPARISONS


@dataclasses.dataclass(eq=False)
class Margin(Node):
    """The margin of a comparison. It is never 0 or NaN, so that its negative is that of `not`.

    To gauge, it reports its distances. Otherwise it divides them by `Run.units`, if there are any.
    """

    @property
    def name(self) -> str:
        return "margin"

    @property
    def margins(self) -> int:
        return math.prod(self.outputs[0].aval.shape)

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        trigger, is_strict = COMPARISONS[self.equation.primitive.name]
        dtype = self.outputs[0].aval.dtype
        a, b = (jnp.asarray(x, v.aval.dtype) for x, v in zip(inputs, self.inputs, strict=True))
        distance = (trigger(a, b) if is_strict else trigger(b, a)).astype(dtype)
        reports = [distance.ravel()] if run.purpose == "gauge" else []
        if run.units is not None:
            distance /= run.units.reshape(distance.shape)
        tiny = jnp.finfo(dtype).tiny
        distance = jnp.where(distance == 0, -tiny if is_strict else tiny, distance)
        return [jnp.where(jnp.isnan(distance), -jnp.inf, distance)], reports
