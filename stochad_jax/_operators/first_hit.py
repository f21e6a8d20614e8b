"""The first date on which a trigger is positive, written as steps of its running maximum."""

import dataclasses
import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.lib.array_utils import normalize_axis_index

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._operators.delta import as_trigger
from stochad_jax._operators.durable import durable
from stochad_jax._operators.extremes import clearly_below, lead_change
from stochad_jax._operators.jumps import exact_step, step
from stochad_jax._operators.rule import Rule, under_expectation


def first_hit(
    x: ArrayLike,
    axis: int,
    *,
    path_axis: int | None = None,
    axis_name: Hashable | None = None,
    estimator: Estimator | None = None,
) -> Array:
    """1 on the first date with x > 0, and 0 on all others, with first and second derivatives.

    Multiply it by what each date would pay, and sum over the dates. One less its own sum marks
    the paths that never hit. The payoff must be linear in the result, so do not multiply its
    entries by each other. The event "hit by this date" has one trigger, the running maximum of x,
    which is far less noisy than a product of one `indicator` for each date.

    Args:
        x: The trigger, such as `S - level`, by path and date. A date at −inf is never hit.
        axis: The axis that holds the dates. The result has the shape of `x`.
        path_axis: The axis that holds the paths. It may be left out if only one other axis is
            longer than 1, and has at least 1,000 entries.
        axis_name: As for `indicator`, and so is `estimator`.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000, 4))
        >>> coupons = jnp.array([1.0, 2.0, 3.0, 4.0])
        >>> def note(spot):
        ...     prices = spot * jnp.exp(0.1 * jnp.cumsum(z, axis=1))
        ...     return jnp.mean(sj.first_hit(prices - 1.2, 1) @ coupons)
        >>> print(f"{jax.grad(note)(1.0):.0f}")
        4
    """
    x = as_trigger(x, "first_hit")
    rule = Rule.of(estimator, path_axis, axis_name, "path_axis")
    axis = normalize_axis_index(axis, x.ndim, "axis")
    if path_axis is not None:
        path_axis = normalize_axis_index(path_axis, x.ndim, "path_axis")
        if path_axis == axis:
            raise ValueError(f"axis holds the dates, so path_axis cannot be axis {axis} too.")
        on_one_date = dataclasses.replace(rule.axes, axis=path_axis - (path_axis > axis))
        rule = dataclasses.replace(rule, axes=on_one_date)
    hit_by = running_step(rule, jnp.moveaxis(x, axis, 0), 1)
    return jnp.moveaxis(jnp.diff(hit_by, axis=0, prepend=0), 0, axis)


@under_expectation(lambda x, sign: sign * lax.cummax(sign * exact_step(x)))
@functools.partial(jax.jit, static_argnums=(0, 2))
def running_step(rule: Rule, x: Array, sign: int) -> Array:
    """Along axis 0, whether any x so far is positive; or with a `sign` of −1, whether all are.

    The path axis of `rule` counts the axes of one date.
    """

    def date(state: tuple[Array, Array, Array], new: Array) -> tuple[tuple, Array]:
        leader, runner_up, leader_is_first = state
        wins = (new > leader) | jnp.isnan(new)
        leader, loser = jnp.where(wins, new, leader), jnp.where(wins, leader, new)
        moves_up = clearly_below(loser, leader) & (loser > runner_up)
        state = (
            leader,
            jnp.where(moves_up, loser, runner_up),
            jnp.where(moves_up, ~wins, leader_is_first),
        )
        return state, step(rule, sign * _leading(rule, *state))

    nobody = jnp.full_like(x[0], -jnp.inf)
    return lax.scan(date, (nobody, nobody, nobody > 0), sign * x)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _leader(rule: Rule, leader: Array, runner_up: Array, leader_is_first: Array) -> Array:
    """`leader`, with the kink at which the runner-up overtakes it."""
    return leader


@_leader.defjvp
def _leader_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    opening = tangents[0] - tangents[1]
    return _leading(rule, *primals), tangents[0] + _gaining(rule, *primals) * opening


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gain(rule: Rule, leader: Array, runner_up: Array, leader_is_first: Array) -> Array:
    """0, with the derivative of 1{leader > runner-up}, which is δ of the gap between them."""
    return jnp.zeros_like(leader)


@_gain.defjvp
def _gain_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _gaining(rule, *primals), lead_change(rule, *primals) * (tangents[0] - tangents[1])


_leading, _gaining = durable(_leader), durable(_gain)
