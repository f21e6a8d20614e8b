"""Giving a count of paths a derivative, as in `sum(S > K) / n`.

A whole number has none. So each one that follows from a long sum gets a *shadow*, which is the same
number worked out in floats. Where the pricer turns it into a float, it gets the shadow.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from stochad_jax._expectation.draws.marks import is_long_sum
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.slices import Loop

# By operation, those of its inputs that are numbers. The others are indices or flags.
_NUMBERS = {
    **dict.fromkeys(primitives.REARRANGEMENTS | {"abs", "cumsum", "neg", "reduce_sum"}, slice(1)),
    **dict.fromkeys(("add", "concatenate", "max", "min", "mul", "stack", "sub"), slice(None)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}

Pairs = list[tuple[Any, Any]]  # Values, each with its shadow or None.


def with_shadows(jaxpr: Jaxpr) -> Jaxpr:
    inner = jaxprs.opened(jaxpr)[0]
    if not any(map(_is_count, jaxprs.with_inner(inner.eqns))):
        return jaxpr
    return jaxprs.trace(
        lambda *x: [y for y, _ in _run(jaxpr, [(y, None) for y in x])], inner.invars
    )


def _is_whole(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.integer))


def _is_count(equation: Equation) -> bool:
    return (
        equation.primitive.name == "reduce_sum"
        and _is_whole(equation.outvars[0])
        and is_long_sum(equation)
    )


def _shadow(pair: tuple[Any, Any]) -> Any:
    return jnp.asarray(pair[0], jnp.result_type(float)) if pair[1] is None else pair[1]


def _all_shadowed(variables: Sequence[Any], pairs: Pairs) -> Pairs:
    """A loop and a choice need the same shadows on all their turns and branches."""
    return [
        (x[0], _shadow(x) if _is_whole(v) else None) for v, x in zip(variables, pairs, strict=True)
    ]


def _run(closed: Jaxpr, inputs: Pairs) -> Pairs:
    jaxpr = jaxprs.opened(closed)[0]
    values = slices.values_of(closed, [x for x, _ in inputs])
    shadows = {v: x for v, (_, x) in zip(jaxpr.invars, inputs, strict=True)}

    def read(atoms: Sequence[Any]) -> Pairs:
        own = [shadows.get(v) if jaxprs.literal(v) is None else None for v in atoms]
        return list(zip(jaxprs.read(atoms, values), own, strict=True))

    for equation in jaxpr.eqns:
        with jaxprs.written_like(equation):
            found = _results(equation, read(equation.invars))
        for variable, pair in zip(equation.outvars, found, strict=True):
            values[variable], shadows[variable] = pair
    return read(jaxpr.outvars)


def _results(equation: Equation, given: Pairs) -> Pairs:
    name, inputs = equation.primitive.name, [x for x, _ in given]
    is_fed = any(shadow is not None for _, shadow in given)
    if not (is_fed or any(map(_is_count, jaxprs.with_inner([equation])))):
        return [(x, None) for x in jaxprs.bind(equation, inputs)]
    if name == "scan":
        return _loop(Loop(equation), given)
    if name == "cond":

        def branch(body: Jaxpr) -> Pairs:
            return _all_shadowed(equation.outvars, _run(body, given[1:]))

        return lax.switch(
            inputs[0], [functools.partial(branch, x) for x in equation.params["branches"]]
        )
    if name in primitives.CALLS and is_fed:
        return _run(jaxprs.body(equation), given)
    if name == "convert_element_type" and jaxprs.is_float(equation.outvars[0]):
        return [(*jaxprs.bind(equation, [given[0][1]]), None)]
    found, numbers = jaxprs.bind(equation, inputs), _NUMBERS.get(name, slice(0))
    is_fed = any(shadow is not None for _, shadow in given[numbers])
    if not (_is_count(equation) or (is_fed and _is_whole(equation.outvars[0]))):
        return [(x, None) for x in found]
    inputs[numbers] = map(_shadow, given[numbers])
    shadows = inputs if name == "convert_element_type" else jaxprs.bind(equation, inputs)
    return list(zip(found, shadows, strict=True))


def _loop(loop: Loop, given: Pairs) -> Pairs:
    variables = loop.inputs[loop.carries]

    def turn(carries: Pairs, rows: Pairs) -> tuple[Pairs, Pairs]:
        found = _run(loop.body, [*given[: loop.carries.start], *carries, *rows])
        return _all_shadowed(variables, found[: loop.carried]), found[loop.carried :]

    starts = _all_shadowed(variables, given[loop.carries])
    finals, stacked = loop.rerun(turn, starts, given[loop.carries.stop :])
    return [*finals, *stacked]
