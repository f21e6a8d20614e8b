"""The operators with a jump: `indicator`, `where` and `dirac`."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._operators.delta import as_trigger, delta, stepping, widened
from stochad_jax._operators.durable import durable, in_one_piece
from stochad_jax._operators.options import explaining_forward_mode
from stochad_jax._operators.rule import Rule, needs_all_paths, under_expectation


def indicator(
    x: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """1{x > 0}, with a derivative that is right on average over the paths.

    The value is exact. The backward rule of this `jax.custom_vjp` returns A·W(x) for the adjoint
    A, so that the gradient of a mean estimates E[A·∂x/∂θ | x = 0]·φ(0), where φ is the density
    of x. A is the size of the jump only if **the payoff is linear in each indicator**, and no two
    indicators that multiply each other share a trigger. For other payoffs use `expectation`.

    Args:
        x: The trigger, such as `S - K`, on every path. NaN gives NaN.
        estimator: How to estimate W. By default that of `options`, or else `Adaptive()`.
        axis: The axis that holds the paths; every other index is a trigger of its own. It may
            be left out if only one axis is longer than 1, and has at least 1,000 entries.
        axis_name: A `vmap` or `shard_map` axis that holds the paths, along with `axis` if given.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> slope = jax.grad(lambda t: sj.indicator(z + t).mean())(0.0)
        >>> print(f"{slope:.2f}")  # The normal density at 0.
        0.40
    """
    return step(Rule.of(estimator, axis, axis_name), as_trigger(x, "indicator"))


def where(
    x: ArrayLike,
    if_positive: ArrayLike,
    otherwise: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """`if_positive` where the trigger x > 0 and `otherwise` elsewhere, differentiable in all three.

    Both branches must be finite on the paths near the jump, whose size is their difference. The
    keyword arguments are those of `indicator`, and `axis` counts the axes of `x`.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> print(f"{jax.grad(lambda t: sj.where(z + t, 3.0, 1.0).mean())(0.0):.1f}")
        0.8
    """
    rule = Rule.of(estimator, axis, axis_name)
    x = as_trigger(x, "where")
    dtype = jnp.result_type(if_positive, otherwise, 0.0)
    return _where(rule, x, jnp.asarray(if_positive, dtype), jnp.asarray(otherwise, dtype))


def dirac(
    x: ArrayLike,
    *,
    estimator: Estimator | None = None,
    axis: int | None = None,
    axis_name: Hashable | None = None,
) -> Array:
    """The weight W(x) that stands in for δ(x): mean(G·W) estimates E[G | x = 0]·φ(0).

    Its mean estimates φ(0), the density of x at 0. Single entries mean nothing, and may be
    negative. It can be differentiated once. The keyword arguments are those of `indicator`.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> print(f"{sj.dirac(z - 1).mean():.2f}")
        0.24
    """
    return _dirac(Rule.of(estimator, axis, axis_name), as_trigger(x, "dirac"))


@jax.jit
def exact_step(x: Array) -> Array:
    """1{x > 0}, and NaN for NaN, with no derivative."""
    return jnp.where(jnp.isnan(x), jnp.nan, (x > 0).astype(x.dtype))


@under_expectation(exact_step)
def step(rule: Rule, x: Array) -> Array:
    """`indicator`, for arguments that are already checked."""
    if rule.settings.forward_mode:
        return forward_step(rule, x)
    with explaining_forward_mode():
        return _reverse_step(rule, x)


def exact_where(x: Array, a: Array, b: Array) -> Array:
    """The value of `where`, with no derivative in `x`."""
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x > 0, a, b))


@under_expectation(exact_where)
def _where(rule: Rule, x: Array, a: Array, b: Array) -> Array:
    return select(step(rule, x).astype(a.dtype), a, b)


@under_expectation(
    needs_all_paths(
        "dirac", "Call it outside, or differentiate the expectation of a comparison instead."
    )
)
def _dirac(rule: Rule, x: Array) -> Array:
    return delta(rule, widened(x), None).astype(x.dtype)


def forward_step(rule: Rule, x: Array) -> Array:
    """The step, with a forward-mode rule."""
    return stepping(rule, exact_step(x), x, None)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _reverse_step(rule: Rule, x: Array) -> Array:
    return in_one_piece(exact_step)(x)


def _reverse_step_forward(rule: Rule, x: Array) -> tuple[Array, Array]:
    rule.path_axis(x)  # Raises here, where the traceback still shows the user's call.
    # A second derivative differentiates this forward pass too, so the step must have a derivative
    # here.
    return forward_step(rule.for_higher_order(), x), x


def _reverse_step_backward(rule: Rule, x: Array, cotangent: Array) -> tuple[Array]:
    return (jump_cotangent(rule, x, cotangent),)


def jump_cotangent(rule: Rule, x: Array, adjoint: Array) -> Array:
    """A·W(x): the derivative of the result in the trigger, for a jump of size A."""
    adjoint = widened(adjoint)
    return _weighted(adjoint, delta(rule, widened(x), adjoint)).astype(x.dtype)


@jax.jit
def _weighted(adjoint: Array, weight: Array) -> Array:
    # Far from the jump its size does not matter, even where an untaken branch is not finite.
    counts = jnp.isfinite(adjoint) | (weight != 0)
    # The outer choice changes nothing. It keeps the product out of any sum that follows, for which
    # a CPU would first store each factor, and so compute the weight twice.
    return jnp.where(counts, jnp.where(counts, adjoint, 0) * weight, 0)


_reverse_step.defvjp(_reverse_step_forward, _reverse_step_backward)


@jax.custom_jvp
def _exact_select(step: Array, a: Array, b: Array) -> Array:
    """step·a + (1 − step)·b for a step of 0 or 1, exact whatever the untaken branch holds."""
    return exact_where(step, a, b)


@_exact_select.defjvp
def _select_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    step, a, b = primals
    d_step, d_a, d_b = tangents
    # `moved` has the value 0 and the derivative of the step. Only a second derivative sees it.
    moved = step - lax.stop_gradient(step)
    tangent = jnp.where(step > 0, d_a, d_b) + (a - b) * d_step + moved * (d_a - d_b)
    return select(step, a, b), tangent


select = durable(_exact_select)
