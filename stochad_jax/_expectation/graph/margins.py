"""The *margin* of a condition: its signed distance from flipping, positive where it holds."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph.nodes import Node, Result, Run
from stochad_jax._expectation.graph.sites import COMPARISONS


@dataclasses.dataclass(eq=False)
class Margin(Node):
    """The margin of a comparison. It is never 0 or NaN, so its negative is the margin of `not`.

    A run to *gauge* the sizes of the margins has it report its distances from the boundary. Other
    runs divide them by `Run.units`, if there are any.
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
        return [_never_zero(is_strict, distance)], reports


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _never_zero(is_strict: bool, distance: Array) -> Array:
    tiny = jnp.finfo(distance.dtype).tiny
    distance = jnp.where(distance == 0, -tiny if is_strict else tiny, distance)
    return jnp.where(jnp.isnan(distance), -jnp.inf, distance)


# With this rule the backward pass needs no distance, so none has to be stored.
_never_zero.defjvp(lambda is_strict, x, tangents: (_never_zero(is_strict, x[0]), tangents[0]))


@dataclasses.dataclass(eq=False)
class Least(Node):
    """The least of many margins, which moves with the first of equal ones.

    The backward pass reads only its position. XLA would otherwise compute each margin of a Python
    loop again from the first date on, in quadratic time.
    """

    @property
    def name(self) -> str:
        return "least"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        return [_least(len(inputs), list(inputs))], []


def _least_and_position(count: int, margins: list[Array]) -> tuple[Array, Array]:
    least, position = margins[0], jnp.zeros(jnp.shape(margins[0]), jnp.int32)
    for k in range(1, count):
        least, position = jnp.minimum(least, margins[k]), jnp.where(margins[k] < least, k, position)
    return least, position


def _to_the_least(count: int, position: Array, cotangent: Array) -> tuple[list[Array]]:
    return ([jnp.where(position == k, cotangent, 0) for k in range(count)],)


_least = jax.custom_vjp(lambda count, margins: functools.reduce(jnp.minimum, margins), (0,))
_least.defvjp(_least_and_position, _to_the_least)
