"""Operations that jump, written with comparisons so that their jumps can be measured."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.reading import authors


def _nearest(x: Array) -> Array:
    """The whole number at which the nearest jump lies."""
    return lax.stop_gradient(jnp.round(x))


def _floor(x: Array, **_: Any) -> Array:
    return _nearest(x) - (x < _nearest(x)).astype(x.dtype)


def _ceil(x: Array, **_: Any) -> Array:
    return _nearest(x) + (x > _nearest(x)).astype(x.dtype)


def _round(x: Array, *, rounding_method: lax.RoundingMethod, **_: Any) -> Array:
    fixed = lax.stop_gradient(x)
    half = jnp.floor(fixed) + 0.5
    stepped = jnp.floor(fixed) + (x > half).astype(x.dtype)
    return jnp.where(fixed == half, lax.round(fixed, rounding_method), stepped)


def _sign(x: Array, **_: Any) -> Array:
    return (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)


def _cast(x: Array, *, new_dtype: Any, **_: Any) -> Array:
    if new_dtype == jnp.dtype(bool):
        return x != 0
    whole = _nearest(x)
    short = jnp.abs(x) < jnp.where(whole == 0, -jnp.inf, jnp.abs(whole))
    return (whole - jnp.sign(whole) * short.astype(x.dtype)).astype(new_dtype)


def _rem(x: Array, divisor: Array) -> Array:
    return x - _cast(x / divisor, new_dtype=jnp.result_type(x)) * divisor


def _searchsorted(knots: Array, x: Array, *, side: str, batch_dims: int, **_: Any) -> Array:
    if batch_dims:
        inner = functools.partial(_searchsorted, side=side, batch_dims=batch_dims - 1)
        return jax.vmap(inner)(knots, x)
    if knots.ndim > 1:
        raise NotImplementedError
    fixed_knots, fixed = lax.stop_gradient((knots, x))
    nearest = jnp.searchsorted((fixed_knots[1:] + fixed_knots[:-1]) / 2, fixed)
    before, after = (
        jnp.searchsorted(fixed_knots, fixed_knots, s)[nearest] for s in ("left", "right")
    )
    return jnp.where(x > knots[nearest] if side == "left" else x >= knots[nearest], after, before)


def of_bisection(equation: Equation) -> Callable[[Array, Array], Array] | None:
    """The rewrite of a call of `jnp.searchsorted` that JAX has written out as a loop.

    JAX does so before version 0.12. Each turn of the loop would be a site of its own, and shifts
    could then end the search between two equal knots. None for any other call, and where the shapes
    do not show which axes a vmap has moved.
    """
    if equation.params.get("name") != "searchsorted" or len(equation.invars) != 2:
        return None
    body = jaxprs.body(equation)
    names = {inner.primitive.name for inner in jaxprs.with_inner(jaxprs.opened(body)[0].eqns)}
    table, shape, result = (v.aval.shape for v in (*equation.invars, *equation.outvars))
    is_clear = shape == result and len(set(shape)) == len(shape)
    if not (is_clear and "scan" in names and authors.is_written_by_jax(body)):
        return None
    side = "left" if "le_to" in names else "right"
    search = functools.partial(_searchsorted, side=side, batch_dims=0)
    if len(table) == 2 and len(shape) == 1 and table.count(shape[0]) == 1:
        search = jax.vmap(search, (table.index(shape[0]), 0))
    elif len(table) > 1:
        return None

    def rewritten(knots: Array, x: Array) -> Array:
        dtype = jnp.result_type(knots, x)
        return search(knots.astype(dtype), x.astype(dtype)).astype(equation.outvars[0].aval.dtype)

    return rewritten


def by_signs(compare: Callable[..., Array], position: int, power: int, *factors: Array) -> Array:
    """`compare` of a product with 0, where the product is at this position, by its factors' signs.

    The density of a product or a power is infinite at 0, though that of each factor is not.
    """
    signs = functools.reduce(lax.mul, map(jnp.sign, factors)) ** abs(power)
    operands = (signs, jnp.zeros_like(signs))
    return compare(*(operands[::-1] if position else operands))


# Each takes the operation's inputs and parameters.
REWRITES: dict[str, Callable[..., Array]] = {
    "floor": _floor,
    "ceil": _ceil,
    "round": _round,
    "sign": _sign,
    "convert_element_type": _cast,
    "rem": _rem,
    "SearchSorted": _searchsorted,
}
