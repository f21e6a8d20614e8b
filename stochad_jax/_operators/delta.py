"""The chain of derivatives step → δ → δ′, in which an estimator stands in for δ and δ′."""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax._operators.durable import durable
from stochad_jax._operators.rule import Rule
from stochad_jax._sample.axes import map_triggers
from stochad_jax._sample.sample import Sample


def as_trigger(x: ArrayLike, operator: str) -> Array:
    """`x` as an array of floats."""
    x = jnp.asarray(x)
    if x.dtype == bool:
        others = ", a, b" if operator == "where" else ""
        raise TypeError(
            f"{operator} takes the trigger, not a comparison, which has already lost the distance "
            f"to the jump. Write {operator}(S - K{others}) for S > K, and {operator}(K - S{others})"
            " for S < K. To keep comparisons as they are, use sj.expectation(payoff)."
        )
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError(f"{operator} needs a real trigger, such as x.real; got {x.dtype}.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def widened(x: Array) -> Array:
    """`x` in float32 or wider, the least in which statistics are taken."""
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


def _estimate(method: str, rule: Rule, x: Array, adjoint: Array | None) -> Array:
    """The estimator's method of this name, for each trigger in `x`."""
    compiled = functools.partial(_compiled_estimate, method, rule, rule.path_axis(x))
    return rule.axes.with_name_bound(compiled, *lax.stop_gradient((x, adjoint)))


# Under jit, equal calls are traced once, and a call outside jit runs as one program.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled_estimate(
    method: str, rule: Rule, axis: int | None, x: Array, adjoint: Array | None
) -> Array:
    def checked(sample: Sample, adjoint: Array | None) -> Array:
        result = jnp.asarray(getattr(rule.settings.estimator, method)(sample, adjoint))
        if result.shape != sample.x.shape:
            raise ValueError(
                f"{type(rule.settings.estimator).__name__}.{method} must return one value for "
                f"each path, of shape {sample.x.shape}; got {result.shape}."
            )
        return jnp.where(jnp.isnan(sample.x), jnp.nan, result.astype(sample.x.dtype))

    if x.size == 0:
        return x
    return map_triggers(checked, x, adjoint, axis, rule.axes.axis_name, rule.settings.batches)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _delta(rule: Rule, x: Array, adjoint: Array | None) -> Array:
    """W(x), the stand-in for δ(x). The adjoint only guides the choice of window."""
    crossed = rule.crossed and hasattr(rule.settings.estimator, "cross_weight")
    return _estimate("cross_weight" if crossed else "weight", rule, x, adjoint)


@_delta.defjvp
def _delta_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if not hasattr(rule.settings.estimator, "slope"):
        raise NotImplementedError(
            f"{type(rule.settings.estimator).__name__} has no `slope` method, so it cannot give a "
            "second derivative across a jump. Use sj.Adaptive() or sj.Regression()."
        )
    return delta(rule, *primals), delta_slope(rule, *primals) * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _delta_slope(rule: Rule, x: Array, adjoint: Array | None) -> Array:
    return _estimate("slope", rule, x, adjoint)


@_delta_slope.defjvp
def _delta_slope_jvp(rule: Rule, primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "Derivatives across a jump are estimated up to the second, and across a kink up to the "
        "third. For one more, take central differences of those on common random numbers."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stepping(rule: Rule, value: Array, x: Array) -> Array:
    """`value`, which rises by 1 where `x` passes 0, with δ(x) as its forward derivative."""
    return value


@_stepping.defjvp
def _stepping_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, x = primals
    tangent = delta(rule, widened(x), None) * widened(tangents[1])
    return stepping(rule.for_higher_order(), value, x), tangent.astype(value.dtype)


delta, delta_slope, stepping = durable(_delta), durable(_delta_slope), durable(_stepping)
