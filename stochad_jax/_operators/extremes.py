"""`max` and `min` over an axis, whose second derivatives find the kinks where the lead changes.

The *leader* is the largest entry, and the *runner-up* the largest that is clearly below it. The
lead changes where the gap between them closes, so one trigger serves all pairs of entries.

Leaders are found by order and held by index. JAX's own rule finds them by equality with the result,
which fails when the compiler computes an entry twice with different rounding.
"""

import functools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._operators.delta import gap_delta, widened
from stochad_jax._operators.durable import durable, fenced
from stochad_jax._operators.rule import Rule, under_expectation

# Entries within this many units in the last place are copies of one value, with no kink between.
COPY_ULPS = 4


def max(
    x: ArrayLike,
    axis: int | Sequence[int] | None,
    *,
    path_axis: int | None = None,
    axis_name: Hashable | None = None,
    estimator: Estimator | None = None,
) -> Array:
    """`jnp.max`, with a first derivative that is safe under `jit`, and a right second one.

    The first derivative is that of the largest entry, or of the first of several equal ones. It
    needs no path axis. The second adds the kinks at which another entry takes the lead, which
    cross-gammas, vannas and volgas need. Each costs a few passes over `x`. A third raises.

    Args:
        x: The values, such as prices by path and date.
        axis: The axis or axes to reduce, as in NumPy.
        path_axis: The axis of the *result* that holds the paths. It may be left out if only one
            of them is longer than 1, and has at least 1,000 entries.
        axis_name: As for `indicator`, and so is `estimator`.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000, 12))
        >>> def knock_out(spot):
        ...     prices = spot * jnp.exp(0.05 * jnp.cumsum(z, axis=1))
        ...     return sj.indicator(1.2 - sj.max(prices, 1)).mean()
        >>> print(f"{jax.grad(knock_out)(1.0):.1f}")
        -2.2
    """
    return _extreme(Rule.of(estimator, path_axis, axis_name, "path_axis"), x, axis, True)


def min(
    x: ArrayLike,
    axis: int | Sequence[int] | None,
    *,
    path_axis: int | None = None,
    axis_name: Hashable | None = None,
    estimator: Estimator | None = None,
) -> Array:
    """`jnp.min`, with a first derivative that is safe under `jit`, and a right second one.

    The arguments are those of `max`.
    """
    return _extreme(Rule.of(estimator, path_axis, axis_name, "path_axis"), x, axis, False)


def _extreme(rule: Rule, x: ArrayLike, axis: int | Sequence[int] | None, largest: bool) -> Array:
    x = jnp.asarray(x)
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError(f"max and min need real numbers, such as abs(x) or x.real; got {x.dtype}.")
    try:
        axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    except TypeError:
        raise TypeError(
            f"axis must be the array axis to reduce, not {axis!r}. To compare two arrays entry by "
            "entry, use sj.maximum or sj.minimum."
        ) from None
    if x.size == 0 or not jnp.issubdtype(x.dtype, jnp.floating):
        return (jnp.max if largest else jnp.min)(x, axes)
    if all(x.shape[k] == 1 for k in axes):
        return jnp.squeeze(x, axes)
    if len(axes) > 1:
        x = jnp.moveaxis(x, axes, range(-len(axes), 0))
        x = x.reshape(*x.shape[: -len(axes)], -1)
        axes = (x.ndim - 1,)
    return _largest(rule, axes[0], x) if largest else -_largest(rule, axes[0], -x)


def clearly_below(x: Array, leader: Array) -> Array:
    """Whether `x` is less than `leader` by more than rounding."""
    return x < leader - COPY_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(leader)


def lead_change(rule: Rule, leader: Array, runner_up: Array, leader_is_first: Array) -> Array:
    """The stand-in for δ(leader − runner-up). A runner-up of −∞ means that there is none."""
    gap = widened(jnp.where(runner_up > -jnp.inf, leader - runner_up, jnp.inf))
    # Subtracting the entries in a fixed order gives the gap both signs, as other triggers have.
    return gap_delta(rule, jnp.where(leader_is_first, gap, -gap)).astype(leader.dtype)


def _index_of_largest(axis: int, x: Array) -> Array:
    return jnp.argmax(lax.stop_gradient(x), axis, keepdims=True)


def _is_at(axis: int, x: Array, index: Array) -> Array:
    return lax.broadcasted_iota(index.dtype, x.shape, axis) == index


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _maximum(rule: Rule, axis: int, x: Array) -> Array:
    return jnp.max(x, axis)


@_maximum.defjvp
def _maximum_jvp(rule: Rule, axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    largest = _largest(rule, axis, x)
    return largest, fenced(jnp.sum(_leads(rule, axis, x) * dx, axis), like=largest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _is_leader(rule: Rule, axis: int, x: Array) -> Array:
    """1 at the leader and 0 elsewhere: the gradient of the maximum."""
    return _is_at(axis, x, _index_of_largest(axis, x)).astype(x.dtype)


@_is_leader.defjvp
def _is_leader_jvp(rule: Rule, axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    first = _index_of_largest(axis, x)
    leader = jnp.take_along_axis(x, first, axis)
    others = jnp.where(clearly_below(x, leader) & ~_is_at(axis, x, first), x, -jnp.inf)
    second = _index_of_largest(axis, others)
    runner_up = jnp.take_along_axis(others, second, axis)
    delta = lead_change(rule, *(v.squeeze(axis) for v in (leader, runner_up, first < second)))
    # Where the gap passes 0, the derivative of the maximum passes from one entry to the other.
    swap = _is_at(axis, x, first).astype(x.dtype) - _is_at(axis, x, second).astype(x.dtype)
    opening = fenced(jnp.sum(swap * dx, axis), like=delta)
    return _leads(rule, axis, x), swap * jnp.expand_dims(delta * opening, axis)


_leads = durable(_is_leader)
_largest = under_expectation(lambda axis, x: jnp.max(x, axis))(durable(_maximum))
