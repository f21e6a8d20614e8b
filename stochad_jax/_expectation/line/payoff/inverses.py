"""Taking a monotone operation off a compared value, by putting its inverse on the level.

So e / h < 1, for an exponential draw e, becomes a comparison of the normal that stands for e.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from stochad_jax._expectation.line.payoff.dependence import Curve, Dependences
from stochad_jax._expectation.noise.laws import FromNormal
from stochad_jax._expectation.program.graph.nodes import Node, Value

# A level at the end of a law's range is taken to leave this chance beyond it.
END_OF_RANGE = 1e-12


class Inverse(NamedTuple):
    function: Callable[..., Array]  # From the level and any other operand to the new level.
    keeps_order: bool = True
    takes_sign: bool = False  # The order is reversed again where the other operand is negative.


def inverse_of(
    node: Node, source: Value, known: Dependences, follows_extreme: bool
) -> Inverse | None:
    """The inverse of a node in its one input that the noise moves, if there is one that helps."""
    name, is_first = node.name, source is node.inputs[0]
    if isinstance(node, FromNormal):
        return Inverse(functools.partial(_normal_level, node.law))
    if type(node) is not Node:
        return None
    if name == "neg":
        return Inverse(operator.neg, keeps_order=False)
    if name == "add":
        return Inverse(operator.sub)
    if name == "sub":
        return Inverse(operator.add) if is_first else Inverse(lambda y, x: x - y, keeps_order=False)
    if name == "exp" and follows_extreme:
        return Inverse(lambda level: jnp.log(jnp.maximum(level, 0)))
    if known[source].is_exponential and not follows_extreme:
        return None  # A price and its level are compared by their logarithms.
    if name == "mul":
        return Inverse(_quotient, takes_sign=True)
    if name == "div" and is_first:
        return Inverse(operator.mul, takes_sign=True)
    if name == "log" and known[source].curve is Curve.DRAW:
        return Inverse(jnp.exp)
    return None


def _quotient(level: Array, factor: Array) -> Array:
    """A factor of 0 gives a level that no value reaches."""
    is_zero = lax.stop_gradient(factor) == 0
    never = jnp.where(lax.stop_gradient(level) > 0, jnp.inf, -jnp.inf)
    return jnp.where(is_zero, never, level / jnp.where(is_zero, 1, factor))


def _normal_level(law: str, level: Array) -> Array:
    """The normal that stands for a draw at this level. It is infinite outside the law's range.

    At the very end of that range it is far out, so that the derivative is that from the inside.
    """
    fixed = lax.stop_gradient(level)
    if law == "uniform":
        below, above, density = fixed, 1 - fixed, jnp.ones_like(fixed)
    else:
        below, above, density = -jnp.expm1(-fixed), jnp.exp(-fixed), jnp.exp(-fixed)
    is_at_end = (fixed == 0) | (fixed == 1) & (law == "uniform")
    tail = jnp.where(is_at_end, END_OF_RANGE, jnp.maximum(jnp.minimum(below, above), 0))
    normal = jnp.where(above > below, 1, -1) * ndtri(tail)
    slope = density * math.sqrt(2 * math.pi) * jnp.exp(normal**2 / 2)
    is_inside = jnp.isfinite(slope)
    return normal + jnp.where(is_inside, level - fixed, 0) * jnp.where(is_inside, slope, 0)
