"""`where`, for two branches that are known to have no jumps of their own.

A second derivative of `where` contains δ(x) times the derivative of a branch. In general that
derivative may contain another δ, and two of them can only be told apart with very narrow, noisy
windows. Continuous branches contain none, so here δ(x) keeps the wide window of the first
derivative.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._operators.delta import stepping, widened
from stochad_jax._operators.durable import in_one_piece
from stochad_jax._operators.jumps import (
    exact_step,
    exact_where,
    forward_step,
    jump_cotangent,
    select,
    step,
)
from stochad_jax._operators.options import explaining_forward_mode
from stochad_jax._operators.rule import Rule, under_expectation


@under_expectation(exact_where)
def switch(rule: Rule, x: Array, a: Array, b: Array) -> Array:
    """`a` where x > 0 and `b` elsewhere, for continuous `a` and `b` of one dtype."""
    if rule.settings.forward_mode or jnp.broadcast_shapes(x.shape, a.shape, b.shape) != x.shape:
        return select(step(rule, x).astype(a.dtype), a, b)
    with explaining_forward_mode():
        return _switch(rule, *jnp.broadcast_arrays(x, a, b))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _switch(rule: Rule, x: Array, a: Array, b: Array) -> Array:
    return in_one_piece(exact_where)(x, a, b)


def _forward(rule: Rule, x: Array, a: Array, b: Array) -> tuple[Array, tuple[Array, Array]]:
    rule.path_axis(x)  # Raises here, where the traceback still shows the user's call.
    # Later code may multiply the result by other jumps, so the result keeps the narrow window.
    return select(forward_step(rule.for_higher_order(), x).astype(a.dtype), a, b), (x, a - b)


def _backward(rule: Rule, residuals: tuple[Array, Array], cotangent: Array) -> tuple[Array, ...]:
    x, jump = residuals
    adjoint = cotangent * jump
    chosen = cotangent * stepping(rule, exact_step(x), x, widened(adjoint)).astype(jump.dtype)
    return jump_cotangent(rule, x, adjoint), chosen, cotangent - chosen


_switch.defvjp(_forward, _backward)
