"""Evaluating one path's function on many paths, many times over, with some arguments changing."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.pathwise import LONGEST_FOLD

_JOINS = {
    **{"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or, "reduce_sum": lax.add},
    **{"reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min},
}


def staged(
    function: Callable[..., Sequence[Array]], fixed: Sequence[Array], like: Sequence[Array]
) -> Callable[..., list[Array]]:
    """`lambda *last: function(*fixed, *last)`, for arrays with the paths along their last axis.

    All that does not depend on `last`, usually the whole simulation, is computed here, once. Each
    operation is mapped on its own so that the paths stay last, where the compiler vectorises them.
    """
    one_path = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in (*fixed, *like)]
    jaxpr, consts = jaxprs.opened(jax.make_jaxpr(function)(*one_path))
    by_path = set(jaxpr.invars)

    def evaluate(equation: jaxprs.Equation, values: dict[Any, Any]) -> None:
        inputs = jaxprs.read(equation.invars, values)
        axes = [-1 if flag else None for flag in jaxprs.among(equation.invars, by_path)]
        if -1 in axes and equation.primitive.name.startswith("unvmap"):
            # equinox asks whether any path goes on, and needs one answer for all of them.
            outputs = jax.vmap(lambda *x: jaxprs.bind(equation, x), axes, None)(*inputs)
        elif -1 in axes and (folded := _folded(equation, inputs[0])) is not None:
            by_path.update(equation.outvars)
            outputs = [folded]
        elif -1 in axes:
            by_path.update(equation.outvars)
            outputs = jax.vmap(lambda *x: jaxprs.bind(equation, x), axes, -1)(*inputs)
        else:
            outputs = jaxprs.bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))

    early, late = jaxpr.invars[: len(fixed)], jaxpr.invars[len(fixed) :]
    known = dict(zip([*jaxpr.constvars, *early], [*consts, *fixed], strict=True))
    waiting, later = set(late), []
    for equation in jaxpr.eqns:
        if any(jaxprs.among(equation.invars, waiting)):
            waiting.update(equation.outvars)
            later.append(equation)
        else:
            evaluate(equation, known)

    def finish(*last: Array) -> list[Array]:
        values = known | dict(zip(late, last, strict=True))
        for equation in later:
            evaluate(equation, values)
        return jaxprs.read(jaxpr.outvars, values)

    return finish


def _folded(equation: jaxprs.Equation, x: Array) -> Array | None:
    """A short reduction to one number for each path, written out. None for anything else."""
    name = equation.primitive.name
    is_search = name == "argmax" and x.dtype == bool
    if not (name in _JOINS or is_search) or equation.outvars[0].aval.shape:
        return None
    length = math.prod(x.shape[:-1])
    if not 1 < length <= LONGEST_FOLD:
        return None
    rows = list(x.reshape(length, -1))
    if not is_search:
        return functools.reduce(_JOINS[name], rows)
    first = jnp.zeros_like(rows[0], equation.outvars[0].aval.dtype)
    for k in reversed(range(length)):
        first = jnp.where(rows[k], k, first)
    return first
