"""Pathwise derivatives that mend two faults of JAX's own.

JAX multiplies an untaken branch's zero cotangent by its derivative, so the gradient of
where(v > 0, sqrt(v), 0) is NaN. Here a zero wins over a factor that is not finite. The branches
of a `cond` all run, so they need that for every operation, and not only for elementwise ones.

JAX finds the winner of a maximum by testing equality with the result, which fails when the compiler
computes a value twice with different rounding. Here winners are found by order.

Neither rule is linear in form, so JAX cannot turn it from one mode into the other. Each is written
once for reverse mode, and once for a run that `is_forward`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from stochad_jax._expectation.subsets import merged, split
from stochad_jax._lean import one_copy

# Elementwise operations whose derivative can be 0, or not finite, on a path.
GUARDED = {
    *("mul", "div", "max", "min", "clamp", "abs", "square", "integer_pow", "pow", "sqrt", "rsqrt"),
    *("cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sinh", "cosh", "sin"),
    *("cos", "tan", "asin", "acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv"),
    *("lgamma", "digamma", "log2", "log2p1", "exp2m1", "asinpi", "acospi", "one_minus_square"),
    *("regularized_incomplete_beta", "igamma", "igammac"),
}
EXTREMES = {"reduce_max", "reduce_min", "cummax", "cummin", "scatter-max", "scatter-min"}
# A reduction over this many entries or fewer is written out. On a CPU it then runs along the paths,
# in one kernel with what comes before it, and takes a fifth of the time.
LONGEST_FOLD = 32

# From an input and its tangent to that of the result, or the other way round for cotangents.
_Rule = Callable[[Array, Array], Array]


def differentiable(
    name: str,
    params: dict[str, Any],
    function: Callable[..., Array],
    inputs: Sequence[Array],
    varies: Sequence[bool],
    is_forward: bool,
) -> Array:
    """`function` of real `inputs`, for an operation in `GUARDED` or `EXTREMES`."""
    sign = 1 if name.endswith("max") else -1
    if name in ("max", "min"):
        return _guarded(lambda a, b: _larger(a, b, sign), inputs, varies, is_forward)
    if name in GUARDED:
        return _guarded(function, inputs, varies, is_forward)
    if name.startswith("scatter"):  # Values that are computed only once do equal themselves.
        return function(
            one_copy(jnp.asarray(inputs[0])), inputs[1], one_copy(jnp.asarray(inputs[2]))
        )
    if jnp.size(inputs[0]) == 0:
        return function(inputs[0])
    if name.startswith("cum"):
        forward, backward = _running_extreme(sign, params["axis"], params["reverse"])
    else:
        forward, backward = _extreme(sign, params["axes"])
    if is_forward:
        pushed = jax.custom_jvp(lambda x: function(x))
        pushed.defjvp(lambda x, tangents: (function(*x), forward(*x, *tangents)))
        return pushed(inputs[0])
    pulled = jax.custom_vjp(lambda x: function(x))
    pulled.defvjp(lambda x: (function(x), x), lambda x, cotangent: (backward(x, cotangent),))
    return pulled(inputs[0])


def still_at_zero(name: str, inputs: Sequence[Array], is_wanted: Array) -> Sequence[Array]:
    """The inputs of an operation. If that is a root, an argument of 0 gets no derivative."""
    if name not in ("sqrt", "cbrt", "pow"):
        return inputs
    x, *exponent = inputs
    is_still = is_wanted & (x == 0) & (jnp.all(exponent[0] < 1) if exponent else True)
    return [jnp.where(is_still, lax.stop_gradient(x), x), *exponent]


def _larger(a: Array, b: Array, sign: int) -> Array:
    """max(a, b), or with a `sign` of −1 the minimum. Equal values share the derivative."""

    @jax.custom_jvp
    def chosen(a: Array, b: Array) -> Array:
        return lax.max(a, b) if sign > 0 else lax.min(a, b)

    @chosen.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        high, low = primals[::sign]
        tied = (tangents[0] + tangents[1]) / 2
        return chosen(*primals), jnp.where(
            high > low, tangents[0], jnp.where(high < low, tangents[1], tied)
        )

    return chosen(a, b)


def _extreme(sign: int, axes: Sequence[int]) -> tuple[_Rule, _Rule]:
    """A maximum or minimum over axes moves with the first of its leaders."""
    last = range(-len(axes), 0)

    def as_rows(x: Array) -> Array:
        return jnp.moveaxis(x, axes, last).reshape(*np.delete(x.shape, axes), -1)

    def forward(x: Array, tangent: Array) -> Array:
        leader = jnp.argmax(as_rows(sign * x), axis=-1, keepdims=True)
        return jnp.take_along_axis(as_rows(tangent), leader, -1, "promise_in_bounds")[..., 0]

    def backward(x: Array, cotangent: Array) -> Array:
        rows = as_rows(sign * x)
        leader = jnp.argmax(rows, axis=-1, keepdims=True)
        is_leader = lax.broadcasted_iota(leader.dtype, rows.shape, rows.ndim - 1) == leader
        shares = jnp.where(is_leader, cotangent[..., None], 0)
        moved = shares.reshape(*cotangent.shape, *(x.shape[axis] for axis in axes))
        return jnp.moveaxis(moved, last, axes)

    return forward, backward


def _running_extreme(sign: int, axis: int, reverse: bool) -> tuple[_Rule, _Rule]:
    """Each entry of a running maximum or minimum moves with the leader so far."""

    def along(turn: Callable, x: Array, changes: Array, is_reversed: bool) -> Array:
        values, changes = (jnp.moveaxis(array, axis, 0) for array in (sign * x, changes))
        nothing = jnp.zeros(values.shape[1:], values.dtype)
        _, leads = lax.scan(_takes_the_lead, nothing - jnp.inf, values, reverse=reverse)
        _, found = lax.scan(turn, nothing, (leads, changes), reverse=is_reversed)
        return jnp.moveaxis(found, 0, axis)

    def forwards(held: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(entry[0], entry[1], held),) * 2

    def backwards(owed: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        leads, owed = entry[0], owed + entry[1]
        return jnp.where(leads, 0, owed), jnp.where(leads, owed, 0)

    def at_leaders(x: Array, tangent: Array) -> Array:
        values = jnp.moveaxis(jnp.where(jnp.isnan(x), -jnp.inf, sign * x), axis, 0)
        order = slice(None, None, -1 if reverse else 1)
        values, tangent = values[order], jnp.moveaxis(tangent, axis, 0)[order]
        before = jnp.concatenate([jnp.full_like(values[:1], -jnp.inf), lax.cummax(values)[:-1]])
        dates = lax.broadcasted_iota(jnp.int32, values.shape, 0)
        leaders = lax.cummax(jnp.where(values > before, dates, -1))
        found = jnp.take_along_axis(tangent, jnp.maximum(leaders, 0), 0)
        return jnp.moveaxis(jnp.where(leaders < 0, 0, found)[order], 0, axis)

    def to_leaders(x: Array, cotangent: Array) -> Array:
        return jax.vjp(functools.partial(at_leaders, x), cotangent)[1](cotangent)[0]

    def rule(turn: Callable, is_reversed: bool, whole: _Rule) -> _Rule:
        by_rows = functools.partial(along, turn, is_reversed=is_reversed)
        return functools.partial(lax.platform_dependent, cpu=by_rows, default=whole)

    return rule(forwards, reverse, at_leaders), rule(backwards, not reverse, to_leaders)


def _takes_the_lead(leader: Array, new: Array) -> tuple[Array, Array]:
    return jnp.fmax(leader, new), new > leader


def _guarded(
    function: Callable[..., Array],
    inputs: Sequence[Array],
    varies: Sequence[bool],
    is_forward: bool,
) -> Array:
    """An elementwise `function` of `inputs`, differentiable in those that vary."""

    def times_slope(inputs: tuple[Array, ...], k: int, change: Array) -> Array:
        def of_one(x: Array) -> Array:
            return function(*inputs[:k], x, *inputs[k + 1 :])

        value, slope = jax.jvp(of_one, (inputs[k],), (jnp.ones_like(inputs[k]),))
        # A NaN that reaches the payoff is put back into the gradient at the end.
        return jnp.where((change == 0) | (slope == 0) | jnp.isnan(value), 0, change * slope)

    def forward(inputs: tuple[Array, ...], tangents: tuple) -> tuple[Array, Array]:
        value = function(*inputs)
        moved = [k for k, x in enumerate(tangents) if varies[k] and type(x) is not SymbolicZero]
        return value, sum(
            (times_slope(inputs, k, tangents[k]) for k in moved), jnp.zeros_like(value)
        )

    def backward(inputs: tuple[Array, ...], cotangent: Array) -> tuple[Array | None, ...]:
        def pull_back(k: int) -> Array:
            product = times_slope(inputs, k, cotangent)
            stretched = [d for d, size in enumerate(jnp.shape(inputs[k])) if size == 1]
            return product.sum(stretched, keepdims=True) if jnp.ndim(inputs[k]) else product.sum()

        return tuple(pull_back(k) if varying else None for k, varying in enumerate(varies))

    if is_forward:
        pushed = jax.custom_jvp(lambda *inputs: function(*inputs))
        pushed.defjvp(forward, symbolic_zeros=True)
        return pushed(*inputs)
    pulled = jax.custom_vjp(lambda *inputs: function(*inputs))
    pulled.defvjp(lambda *inputs: (function(*inputs), inputs), backward)
    return pulled(*inputs)


def only_where_used(
    function: Callable[[list[Any]], Array], inputs: Sequence[Any], varies: Sequence[bool]
) -> Array:
    """Any `function`, with a derivative of 0 on a path that makes no use of its result."""

    def forward(moving: list[Any], fixed: list[Any]) -> tuple[Array, Callable]:
        return jax.vjp(lambda moving: function(merged(moving, fixed)), moving)

    def backward(pull_back: Callable, cotangent: Array) -> tuple[list[Any], None]:
        is_used = jnp.any(cotangent != 0)
        return jax.tree.map(lambda x: jnp.where(is_used, x, 0), pull_back(cotangent)[0]), None

    call = jax.custom_vjp(lambda moving, fixed: function(merged(moving, fixed)))
    call.defvjp(forward, backward)
    return call(*split(inputs, varies))


@jax.custom_jvp
def short_sum(x: Array) -> Array:
    """The sum of a few entries, written out, with the derivative of a plain sum."""
    return functools.reduce(lax.add, list(x.ravel()))


short_sum.defjvp(lambda x, tangents: (short_sum(*x), tangents[0].sum()))


def unless_nan(x: Array) -> Array:
    """`x`, with no derivative where it is NaN."""
    return jnp.where(jnp.isnan(x), lax.stop_gradient(x), x)
