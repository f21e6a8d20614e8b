"""Turning one path's jaxpr into a program that records its triggers, or replays with one flipped.

A value *varies* if it is a float with a derivative in the parameters. Only comparisons of varying
values have jumps of their own. Each of their elements is a *site*, numbered in the order of
evaluation. Whatever is computed from their outcomes simply runs again in a replay.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._tools.expectation import guards, jaxprs, rules
from stochad_jax._tools.expectation.jaxprs import Equation, Jaxpr

Flags = Sequence[bool]

# Rounding may move a trigger between two runs by this share of it, plus this many units in the
# last place of its operands. Within one run, equal triggers differ by far less.
SAME_SHARE, SAME_ULPS, TIE_ULPS = 0.01, 1000, 4


class Replay(NamedTuple):
    """Flip every site whose trigger has this size, so that ties flip together."""

    triggers: Array
    size: Array  # Repeated for each site, so that under vmap all operands keep one layout.


class Program(NamedTuple):
    """`run(inputs, replay)` returns the outputs and, in pieces, the trigger of each site."""

    run: Callable[[Sequence[Any], Replay | None], tuple[list[Any], list[Array]]]
    varies: Flags  # For each output.
    is_equality: Flags = ()  # For each site.
    places: Sequence[str] = ()  # Where the user's jumps are.


class Context(NamedTuple):
    """What an equation inherits from the calls around it."""

    line: str | None = None
    in_library: bool = False  # Inside one of JAX's functions, whose traced lines may be stale.
    in_custom_rule: bool = False
    survey: bool = False  # Only list the jumps that jax.grad misses; do not raise.

    def inside(self, equation: Equation) -> "Context":
        return (
            self if self.in_library else self._replace(line=jaxprs.user_line(equation) or self.line)
        )


def interpret(jaxpr: Jaxpr, varies: Flags, context: Context) -> Program:
    """The program for a jaxpr, given which of its inputs vary."""
    jaxpr, consts = jaxprs.opened(jaxpr)
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    live = _live_variables(jaxpr)

    steps = []
    for equation in jaxpr.eqns:
        inputs, used = jaxprs.among(equation.invars, varying), jaxprs.among(equation.outvars, live)
        if any(inputs) and any(used) and equation.primitive.name != "stop_gradient":
            step = _step(equation, inputs, used, context.inside(equation))
        else:
            step = _as_it_stands(equation, varies=False)
        varying.update(v for v, flag in zip(equation.outvars, step.varies, strict=True) if flag)
        steps.append(step)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
        triggers = []
        for equation, step, part in zip(jaxpr.eqns, steps, _share(replay, steps), strict=True):
            outputs, found = step.run(jaxprs.read(equation.invars, values), part)
            values.update(zip(equation.outvars, outputs, strict=True))
            triggers += found
        return jaxprs.read(jaxpr.outvars, values), triggers

    return _joined(run, jaxprs.among(jaxpr.outvars, varying), steps)


def _live_variables(jaxpr: Jaxpr) -> set:
    """The variables that reach an output other than through `stop_gradient`."""
    live = {v for v in jaxpr.outvars if jaxprs.literal(v) is None}
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name != "stop_gradient" and live.intersection(equation.outvars):
            live.update(v for v in equation.invars if jaxprs.literal(v) is None)
    return live


def _joined(run: Callable, varies: Flags, parts: Sequence[Program]) -> Program:
    sites = [flag for part in parts for flag in part.is_equality]
    return Program(run, varies, sites, [place for part in parts for place in part.places])


def _share(replay: Replay | None, parts: Sequence[Program]) -> list[Replay | None]:
    """Each part's own stretch of the recorded triggers."""
    if replay is None:
        return [None] * len(parts)
    ends = np.cumsum([0, *(len(part.is_equality) for part in parts)])
    return [
        Replay(*(array[start:end] for array in replay)) if end > start else replay
        for start, end in itertools.pairwise(ends)
    ]


def _step(equation: Equation, varies: Flags, used: Flags, context: Context) -> Program:
    """The program for one equation with a varying input."""
    name, params = jaxprs.operation(equation)
    floats = [jaxprs.is_float(v) for v in equation.outvars]
    if name in rules.COMPARISONS:
        return _comparison(equation, context)
    if name in _STRUCTURES:
        return _STRUCTURES[name](equation, varies, context)
    if name in rules.REWRITES and not (name == "convert_element_type" and floats[0]):
        try:
            rewritten = jaxprs.trace(
                functools.partial(rules.REWRITES[name], **params), equation.invars
            )
        except NotImplementedError:
            return _refuse(equation, name, context)
        return interpret(rewritten, varies, context._replace(in_library=True))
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
    return _refuse(equation, name, context) if jumps else _as_it_stands(equation, varies=True)


def _refuse(equation: Equation, name: str, context: Context) -> Program:
    place = f"`{name}` at {context.line or 'an unknown line'}"
    if context.survey:
        return _as_it_stands(equation, varies=True)._replace(places=[place])
    cure = (
        "Use lax.scan, or lax.fori_loop with fixed bounds, and keep a flag for finished paths."
        if name == "while"
        else "Write it with comparisons, floor or argmax."
    )
    raise NotImplementedError(
        f"expectation cannot measure the jumps of {place}, whose input depends on the parameters. "
        f"{cure} If it cannot make the payoff jump, wrap that input in lax.stop_gradient."
    )


def _as_it_stands(equation: Equation, varies: bool) -> Program:
    outputs = [varies and jaxprs.is_float(v) for v in equation.outvars]
    return Program(lambda inputs, _: (jaxprs.bind(equation, inputs), []), outputs)


def _guarded(equation: Equation, varies: Flags) -> Program:
    def function(*inputs: Array) -> Array:
        return jaxprs.bind(equation, inputs)[0]

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        return [function(*inputs) if replay else guards.guarded(function, inputs, varies)], []

    times_zero = equation.primitive.name == "mul" and 0 in map(jaxprs.literal, equation.invars)
    return Program(run, [not times_zero])


def _comparison(equation: Equation, context: Context) -> Program:
    name, (a, b) = equation.primitive.name, equation.invars
    trigger_of, true_if_positive = rules.COMPARISONS[name]
    shape = equation.outvars[0].aval.shape
    constants = [value for v in (a, b) if (value := jaxprs.literal(v)) is not None]
    if a is b or not np.isfinite(constants).all():  # A test for NaN or infinity.
        return _as_it_stands(equation, varies=False)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        (outcome,) = jaxprs.bind(equation, inputs)
        operands = [jnp.asarray(x, v.aval.dtype) for x, v in zip(inputs, (a, b), strict=True)]
        if replay is None:
            return [outcome], [jnp.ravel(trigger_of(*operands))]
        now = trigger_of(*operands)
        recorded, size = (array.reshape(shape) for array in replay)
        rounding = jnp.finfo(now.dtype).eps * (jnp.abs(operands[0]) + jnp.abs(operands[1]))
        # A replay is not bit-identical, so a site keeps its recorded trigger unless an earlier
        # flip has really changed it. It then ties with the flipped site up to rounding.
        changed = jnp.abs(now - recorded) > SAME_SHARE * jnp.abs(recorded) + SAME_ULPS * rounding
        trigger = jnp.where(changed, now, recorded)
        tied = jnp.abs(jnp.abs(trigger) - size) <= jnp.where(changed, TIE_ULPS * rounding, 0)
        return [jnp.where(tied, trigger < 0 if true_if_positive else trigger > 0, outcome)], []

    places = [] if name in rules.EQUALITIES else [context.line or "an unknown line"]
    return Program(run, [False], [name in rules.EQUALITIES] * math.prod(shape), places)


def _call(equation: Equation, varies: Flags, context: Context) -> Program:
    body = jaxprs.body(equation)
    return interpret(body, varies, context._replace(in_library=jaxprs.is_library_code(body)))


def _custom_call(equation: Equation, varies: Flags, context: Context) -> Program:
    """The call's own rule gives its pathwise derivative, and its body gives its jumps."""
    body, whole = jaxprs.body(equation), _as_it_stands(equation, varies=True)
    inner = None
    if not jaxprs.is_library_code(body):  # JAX's custom rules are all for continuous functions.
        inner = interpret(body, varies, context._replace(in_custom_rule=True))
        if not any(inner.varies) and _rule_moves(equation, varies):
            inner = None  # A staircase with a slope: the rule already stands in for the jumps.

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        if replay is not None:
            return (inner or whole).run(inputs, replay)
        inputs = [
            guards.unless_nan(x) if flag else x for x, flag in zip(inputs, varies, strict=True)
        ]
        triggers = inner.run(inputs, None)[1] if inner and inner.is_equality else []
        return jaxprs.bind(equation, inputs), triggers

    return _joined(run, whole.varies, [inner] if inner else [])


def _rule_moves(equation: Equation, varies: Flags) -> bool:
    """Whether a custom rule's result depends on its cotangent."""
    floats = [v for v in equation.outvars if jaxprs.is_float(v)]

    def pull_back(*arrays: Array) -> list[Array]:
        inputs, cotangents = arrays[: len(varies)], arrays[len(varies) :]

        def outputs(*moving: Array) -> list[Array]:
            rest = iter(moving)
            results = jaxprs.bind(
                equation, [next(rest) if v else x for x, v in zip(inputs, varies, strict=True)]
            )
            return [y for y, v in zip(results, equation.outvars, strict=True) if jaxprs.is_float(v)]

        return jax.vjp(outputs, *(x for x, v in zip(inputs, varies, strict=True) if v))[1](
            list(cotangents)
        )

    backward = jaxprs.trace(pull_back, [*equation.invars, *floats])
    return any(
        interpret(
            backward, [False] * len(varies) + [True] * len(floats), Context(survey=True)
        ).varies
    )


def _cond(equation: Equation, varies: Flags, context: Context) -> Program:
    """All branches run, as under vmap, so that every site has a trigger on every path."""
    branches = [interpret(branch, varies[1:], context) for branch in equation.params["branches"]]
    if equation.params.get("branches_platforms"):  # The backend, not the path, picks the branch.
        return _as_it_stands(equation, varies=True)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        parts = zip(branches, _share(replay, branches), strict=True)
        results = [branch.run(inputs[1:], part) for branch, part in parts]
        choices = zip(*(outputs for outputs, _ in results), strict=True)
        triggers = [trigger for _, found in results for trigger in found]
        return [lax.select_n(inputs[0], *choice) for choice in choices], triggers

    outputs = [any(flags) for flags in zip(*(branch.varies for branch in branches), strict=True)]
    return _joined(run, outputs, branches)


def _loop_body(
    body: Jaxpr, varies: Flags, carries: slice, context: Context
) -> tuple[Program, Flags]:
    """A loop's body, and which of its inputs vary once that has spread through the carries."""
    varies = list(varies)
    while True:
        program = interpret(body, varies, context)
        spread = [
            before or after for before, after in zip(varies[carries], program.varies, strict=False)
        ]
        if spread == varies[carries]:
            return program, varies
        varies[carries] = spread


def _scan(equation: Equation, varies: Flags, context: Context) -> Program:
    constants, count = jaxprs.scan_layout(equation)
    carries, length = slice(constants, constants + count), equation.params["length"]
    body, varies = _loop_body(jaxprs.body(equation), varies, carries, context)
    sites = len(body.is_equality)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        def iterate(carry: list[Any], scanned: tuple) -> tuple[list[Any], tuple]:
            values, part = scanned
            outputs, triggers = body.run([*inputs[:constants], *carry, *values], part)
            return outputs[:count], (
                outputs[count:],
                [jnp.concatenate(triggers)] if triggers else [],
            )

        parts = jax.tree.map(lambda array: array[: length * sites].reshape(length, sites), replay)
        scanned = (list(inputs[carries.stop :]), parts)
        carry, (stacked, triggers) = lax.scan(
            iterate, list(inputs[carries]), scanned, length, equation.params["reverse"]
        )
        return [*carry, *stacked], [jnp.ravel(trigger) for trigger in triggers]

    outputs = [*varies[carries], *body.varies[count:]]
    return Program(run, outputs, list(body.is_equality) * length, body.places)


def _while(equation: Equation, varies: Flags, context: Context) -> Program:
    """A loop of unknown length has no fixed sites, so it may not compare values that vary."""
    params = equation.params
    for_test, for_body = params["cond_nconsts"], params["body_nconsts"]
    body, inner = _loop_body(
        params["body_jaxpr"], varies[for_test:], slice(for_body, None), context
    )
    test = interpret(params["cond_jaxpr"], [*varies[:for_test], *inner[for_body:]], context)
    # Under a custom rule such a loop is a solver, and the rule's author vouches for its result.
    if (body.is_equality or test.is_equality) and not context.in_custom_rule:
        return _refuse(equation, "while", context)
    return _as_it_stands(equation, varies=True)._replace(varies=inner[for_body:])


_STRUCTURES: dict[str, Callable[[Equation, Flags, Context], Program]] = {
    **dict.fromkeys(("jit", "closed_call", "call", "eval_jaxpr", "remat2", "checkpoint"), _call),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), _custom_call),
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
