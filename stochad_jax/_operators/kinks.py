"""Kinks whose first derivative is pathwise and exact, and whose second finds the δ at the kink."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._operators.delta import as_trigger, stepping
from stochad_jax._operators.durable import durable
from stochad_jax._operators.rule import Rule, under_expectation


def maximum(
    a: ArrayLike,
    b: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """`jnp.maximum` with a right second derivative, where plain JAX gives 0.

    The value and first derivative are JAX's own, and need no path axis. The second derivative is
    that of `indicator(a - b)`, whose keyword arguments these are.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> call = lambda t: sj.maximum(z + t, 0.0).mean()
        >>> print(f"{jax.hessian(call)(0.0):.2f}")
        0.40
    """
    return _larger(Rule.of(estimator, axis, axis_name), 0.5, *_floats("maximum", a, b))


def minimum(
    a: ArrayLike,
    b: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """`jnp.minimum` with a right second derivative. See `maximum`."""
    a, b = _floats("minimum", a, b)
    return -_larger(Rule.of(estimator, axis, axis_name), 0.5, -a, -b)


def relu(
    x: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """`jax.nn.relu` with a right second derivative. See `maximum`."""
    x = as_trigger(x, "relu")
    return _larger(Rule.of(estimator, axis, axis_name), 0.0, x, jnp.zeros_like(x))


def abs(
    x: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """`jnp.abs` with a right second derivative. See `maximum`."""
    x = as_trigger(x, "abs")
    return _larger(Rule.of(estimator, axis, axis_name), 1.0, x, -x)


def _floats(operator: str, a: ArrayLike, b: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(a, b, 0.0)
    return jnp.broadcast_arrays(*(as_trigger(jnp.asarray(v, dtype), operator) for v in (a, b)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _maximum(rule: Rule, tie: float, a: Array, b: Array) -> Array:
    """max(a, b). Where they are equal, `tie` is the share of the derivative that goes to a."""
    return jnp.maximum(a, b)


@_maximum.defjvp
def _maximum_jvp(rule: Rule, tie: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    a, b = primals
    share = lax.stop_gradient(jnp.where(a == b, tie, (a > b).astype(a.dtype)))
    share = stepping(rule, share, jnp.where(a == b, 0, a - b), None)
    return _larger(rule, tie, a, b), share * tangents[0] + (1 - share) * tangents[1]


_larger = under_expectation(lambda tie, a, b: jnp.maximum(a, b))(durable(_maximum))
