"""Evaluating one path's function on many paths, many times over, with one argument changing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from stochad_jax._expectation import jaxprs


def staged(
    function: Callable[..., Array], fixed: Sequence[Array], like: Array
) -> Callable[[Array], Array]:
    """`lambda last: function(*fixed, last)`, for arrays with the paths along their last axis.

    All that does not depend on `last`, usually the whole simulation, is computed here, once. Each
    operation is mapped on its own so that the paths stay last, where the compiler vectorises them.
    """
    one_path = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in (*fixed, like)]
    jaxpr, consts = jaxprs.opened(jax.make_jaxpr(function)(*one_path))
    by_path = set(jaxpr.invars)

    def evaluate(equation: jaxprs.Equation, values: dict[Any, Any]) -> None:
        inputs = jaxprs.read(equation.invars, values)
        axes = [-1 if flag else None for flag in jaxprs.among(equation.invars, by_path)]
        if -1 in axes:
            by_path.update(equation.outvars)
            outputs = jax.vmap(lambda *x: jaxprs.bind(equation, x), axes, -1)(*inputs)
        else:
            outputs = jaxprs.bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))

    known = dict(zip([*jaxpr.constvars, *jaxpr.invars[:-1]], [*consts, *fixed], strict=True))
    waiting, later = {jaxpr.invars[-1]}, []
    for equation in jaxpr.eqns:
        if any(jaxprs.among(equation.invars, waiting)):
            waiting.update(equation.outvars)
            later.append(equation)
        else:
            evaluate(equation, known)

    def finish(last: Array) -> Array:
        values = {**known, jaxpr.invars[-1]: last}
        for equation in later:
            evaluate(equation, values)
        return jaxprs.read(jaxpr.outvars, values)[0]

    return finish
