"""The *margin* of a comparison: its signed distance from flipping, positive where it holds."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Result, Run
from stochad_jax._expectation.program.graph.sites import COMPARISONS, trigger_of

# Levels of one sign that differ by more than this factor are taken to be in different units, as
# those of several assets may be. Each margin is then divided by its level.
OTHER_UNITS = 3.0


@dataclasses.dataclass(eq=False)
class Margin(Node):
    """It takes the operands of a comparison, and then its levels if they are an array."""

    holds: bool = True  # Otherwise it is the margin of the opposite condition.

    @property
    def name(self) -> str:
        return "margin"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (outcome,) = jaxprs.bind(self.equation, inputs[:2])
        name = self.equation.primitive.name
        trigger = trigger_of(name, self.inputs[:2], inputs[:2], outcome)
        margin = trigger if COMPARISONS[name][1] == self.holds else -trigger
        for levels in lax.stop_gradient(inputs[2:]):
            sizes = jnp.where(jnp.isfinite(levels), jnp.abs(levels), jnp.nan)
            has_one_sign = jnp.all(levels > 0) | jnp.all(levels < 0)
            differ = has_one_sign & (jnp.nanmax(sizes) > OTHER_UNITS * jnp.nanmin(sizes))
            margin *= jnp.where(differ & jnp.isfinite(levels), 1 / sizes, 1).astype(margin.dtype)
        return [margin.astype(self.outputs[0].aval.dtype)], []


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
        aval = self.outputs[0].aval
        margins = [jnp.broadcast_to(jnp.asarray(x, aval.dtype), aval.shape) for x in inputs]
        return [_pushed(margins) if run.is_forward else _pulled(len(margins), margins)], []


def _least_and_position(count: int, margins: list[Array]) -> tuple[Array, Array]:
    least, position = margins[0], jnp.zeros(jnp.shape(margins[0]), jnp.int32)
    for k in range(1, count):
        least, position = jnp.minimum(least, margins[k]), jnp.where(margins[k] < least, k, position)
    return least, position


def _to_the_least(count: int, position: Array, cotangent: Array) -> tuple[list[Array]]:
    return ([jnp.where(position == k, cotangent, 0) for k in range(count)],)


def _of_the_least(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    least, position = _least_and_position(len(primals[0]), primals[0])
    return least, lax.select_n(position, *tangents[0])


_pulled = jax.custom_vjp(lambda count, margins: functools.reduce(jnp.minimum, margins), (0,))
_pulled.defvjp(_least_and_position, _to_the_least)
_pushed = jax.custom_jvp(lambda margins: functools.reduce(jnp.minimum, margins))
_pushed.defjvp(_of_the_least)
