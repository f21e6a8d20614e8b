"""The chain of derivatives step → δ → δ′, in which an estimator stands in for δ and δ′."""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stochad_jax._operators.durable import durable
from stochad_jax._operators.estimate import estimate
from stochad_jax._operators.options import in_book
from stochad_jax._operators.rule import Rule


def as_trigger(x: ArrayLike, operator: str) -> Array:
    """`x` as an array of floats."""
    x = jnp.asarray(x)
    if x.dtype == bool:
        others = ", a, b" if operator == "where" else ""
        raise TypeError(
            f"{operator} takes the trigger, not a comparison, which has already lost the distance "
            f"to the jump. Write {operator}(S - K{others}) for S > K, and {operator}(K - S{others})"
            " for S < K. To keep comparisons as they are, use sj.differentiable(price)."
        )
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError(f"{operator} needs a real trigger, such as x.real; got {x.dtype}.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def widened(x: Array) -> Array:
    """`x` in float32 or wider, the least in which statistics are taken."""
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _delta(rule: Rule, x: Array, adjoint: Array | None) -> Array:
    """W(x), the stand-in for δ(x). The adjoint only guides the choice of window."""
    crossed = rule.crossed and hasattr(rule.settings.estimator, "cross_weight")
    return estimate("cross_weight" if crossed else "weight", rule, x, adjoint)


@_delta.defjvp
def _delta_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if not hasattr(rule.settings.estimator, "slope"):
        raise NotImplementedError(
            f"{type(rule.settings.estimator).__name__} has no `slope` method, so it cannot give a "
            "second derivative across a jump. Use sj.Adaptive() or sj.Regression()."
        )
    with in_book(False):  # The weight now meets the adjoint's tangent too, which may not be 0.
        weight = delta(rule, *primals)
    return weight, delta_slope(rule, *primals) * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _delta_slope(rule: Rule, x: Array, adjoint: Array | None) -> Array:
    return estimate("slope", rule, x, adjoint)


@_delta_slope.defjvp
def _delta_slope_jvp(rule: Rule, primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "Derivatives across a jump are estimated up to the second, and across a kink up to the "
        "third. For one more, take central differences of those on common random numbers."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stepping(rule: Rule, value: Array, x: Array, adjoint: Array | None) -> Array:
    """`value`, which rises by 1 where `x` passes 0, with δ(x) as its forward derivative."""
    return value


@_stepping.defjvp
def _stepping_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, x, adjoint = primals
    tangent = delta(rule, widened(x), adjoint) * widened(tangents[1])
    return stepping(rule.for_higher_order(), value, x, adjoint), tangent.astype(value.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gap_delta(rule: Rule, gap: Array) -> Array:
    """The stand-in for δ of the gap between the two largest of several values."""
    special = hasattr(rule.settings.estimator, "gap_weight")
    return estimate("gap_weight" if special else "weight", rule, gap, None)


@_gap_delta.defjvp
def _gap_delta_jvp(rule: Rule, primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "Derivatives of max, min and first_hit are estimated up to the second. For one more, take "
        "central differences of those on common random numbers."
    )


delta, delta_slope, stepping = durable(_delta), durable(_delta_slope), durable(_stepping)
gap_delta = durable(_gap_delta)
