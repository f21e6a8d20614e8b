"""Turning one path's jaxpr into a program that records its triggers, or replays a flip."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation import guards, jaxprs, rules
from stochad_jax._expectation.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program import (
    Context,
    Flags,
    Program,
    Replay,
    as_it_stands,
    joined,
    refuse,
    share,
)
from stochad_jax._expectation.sites import comparison
from stochad_jax._expectation.structures import STRUCTURES


def interpret(jaxpr: Jaxpr, varies: Flags, *, survey: bool = False) -> Program:
    """The program for a jaxpr, given which of its inputs vary. For `survey`, see `Context`."""
    return _interpret(jaxpr, varies, Context(_interpret, survey=survey))


def _interpret(jaxpr: Jaxpr, varies: Flags, context: Context) -> Program:
    jaxpr, consts = jaxprs.opened(jaxpr)
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    live = _live_variables(jaxpr)

    steps = []
    for equation in jaxpr.eqns:
        inputs, used = jaxprs.among(equation.invars, varying), jaxprs.among(equation.outvars, live)
        if any(inputs) and any(used) and equation.primitive.name != "stop_gradient":
            step = _step(equation, inputs, used, context.inside(equation))
        else:
            step = as_it_stands(equation, varies=False)
        varying.update(v for v, flag in zip(equation.outvars, step.varies, strict=True) if flag)
        steps.append(step)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
        triggers = []
        for equation, step, part in zip(jaxpr.eqns, steps, share(replay, steps), strict=True):
            outputs, found = step.run(jaxprs.read(equation.invars, values), part)
            values.update(zip(equation.outvars, outputs, strict=True))
            triggers += found
        return jaxprs.read(jaxpr.outvars, values), triggers

    return joined(run, jaxprs.among(jaxpr.outvars, varying), steps)


def _live_variables(jaxpr: Jaxpr) -> set:
    """The variables that reach an output other than through `stop_gradient`."""
    live = {v for v in jaxpr.outvars if jaxprs.literal(v) is None}
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name != "stop_gradient" and live.intersection(equation.outvars):
            live.update(v for v in equation.invars if jaxprs.literal(v) is None)
    return live


def _step(equation: Equation, varies: Flags, used: Flags, context: Context) -> Program:
    """The program for one equation with a varying input."""
    name, params = jaxprs.operation(equation)
    floats = [jaxprs.is_float(v) for v in equation.outvars]
    if name in rules.COMPARISONS:
        return comparison(equation, context)
    if name in STRUCTURES:
        return STRUCTURES[name](equation, varies, context)
    if name in rules.REWRITES and not (name == "convert_element_type" and floats[0]):
        try:
            rewritten = jaxprs.trace(
                functools.partial(rules.REWRITES[name], **params), equation.invars
            )
        except NotImplementedError:
            return refuse(equation, name, context)
        return _interpret(rewritten, varies, context._replace(in_library=True))
    if name in rules.GUARDED and not jnp.issubdtype(
        equation.outvars[0].aval.dtype, jnp.complexfloating
    ):
        return _guarded(equation, varies)
    if name == "sort":  # Sorted keys are continuous; what is carried along with them is not.
        jumps = any(used[1:])
    else:
        # Scatters and reductions hold a jaxpr too, but only to combine two numbers.
        combines = name.startswith(("scatter", "select_and", "reduce"))
        hides = name != equation.primitive.name or (jaxprs.holds_jaxprs(equation) and not combines)
        integers = any(flag and not is_float for flag, is_float in zip(used, floats, strict=True))
        jumps = name not in rules.CONTINUOUS and (name in rules.UNSUPPORTED or integers or hides)
    return refuse(equation, name, context) if jumps else as_it_stands(equation, varies=True)


def _guarded(equation: Equation, varies: Flags) -> Program:
    def function(*inputs: Array) -> Array:
        return jaxprs.bind(equation, inputs)[0]

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        return [function(*inputs) if replay else guards.guarded(function, inputs, varies)], []

    times_zero = equation.primitive.name == "mul" and 0 in map(jaxprs.literal, equation.invars)
    return Program(run, [not times_zero])
