"""Seeing through calls, custom rules, branches and loops."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation import guards, jaxprs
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
from stochad_jax._expectation.subsets import merged, split


def _call(equation: Equation, varies: Flags, context: Context) -> Program:
    body = jaxprs.body(equation)
    return context.interpret(
        body, varies, context._replace(in_library=jaxprs.is_library_code(body))
    )


def _custom_call(equation: Equation, varies: Flags, context: Context) -> Program:
    """The call's own rule gives its pathwise derivative, and its body gives its jumps."""
    body, whole = jaxprs.body(equation), as_it_stands(equation, varies=True)
    inner = None
    if not jaxprs.is_library_code(body):  # JAX's custom rules are all for continuous functions.
        inner = context.interpret(body, varies, context._replace(in_custom_rule=True))
        if not any(inner.varies) and _rule_moves(equation, varies, context):
            inner = None  # A staircase with a slope: the rule already stands in for the jumps.

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        if replay is not None:
            return (inner or whole).run(inputs, replay)
        inputs = [
            guards.unless_nan(x) if flag else x for x, flag in zip(inputs, varies, strict=True)
        ]
        triggers = inner.run(inputs, None)[1] if inner and inner.is_equality else []
        return jaxprs.bind(equation, inputs), triggers

    return joined(run, whole.varies, [inner] if inner else [])


def _rule_moves(equation: Equation, varies: Flags, context: Context) -> bool:
    """Whether a custom rule's result depends on its cotangent."""
    is_float = [jaxprs.is_float(v) for v in equation.outvars]
    results, _ = split(equation.outvars, is_float)

    def pull_back(*arrays: Array) -> Any:
        moving, fixed = split(arrays[: len(varies)], varies)

        def floats(moving: list[Any]) -> list[Array]:
            outputs = jaxprs.bind(equation, merged(moving, fixed))
            return jax.tree.leaves(split(outputs, is_float)[0])

        return jax.vjp(floats, moving)[1](list(arrays[len(varies) :]))

    backward = jaxprs.trace(pull_back, [*equation.invars, *jax.tree.leaves(results)])
    cotangents = [False] * len(varies) + [True] * sum(is_float)
    return any(context.interpret(backward, cotangents, context._replace(survey=True)).varies)


def _cond(equation: Equation, varies: Flags, context: Context) -> Program:
    """All branches run, as under vmap, so that every site has a trigger on every path."""
    branches = [
        context.interpret(branch, varies[1:], context) for branch in equation.params["branches"]
    ]
    if equation.params.get("branches_platforms"):  # The backend, not the path, picks the branch.
        return as_it_stands(equation, varies=True)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        parts = zip(branches, share(replay, branches), strict=True)
        results = [branch.run(inputs[1:], part) for branch, part in parts]
        choices = zip(*(outputs for outputs, _ in results), strict=True)
        triggers = [trigger for _, found in results for trigger in found]
        return [lax.select_n(inputs[0], *choice) for choice in choices], triggers

    outputs = [any(flags) for flags in zip(*(branch.varies for branch in branches), strict=True)]
    return joined(run, outputs, branches)


def _loop_body(
    body: Jaxpr, varies: Flags, carries: slice, context: Context
) -> tuple[Program, Flags]:
    """A loop's body, and which of its inputs vary once that has spread through the carries."""
    varies = list(varies)
    while True:
        program = context.interpret(body, varies, context)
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
    test = context.interpret(params["cond_jaxpr"], [*varies[:for_test], *inner[for_body:]], context)
    # Under a custom rule such a loop is a solver, and the rule's author vouches for its result.
    if (body.is_equality or test.is_equality) and not context.in_custom_rule:
        return refuse(equation, "while", context)
    return as_it_stands(equation, varies=True)._replace(varies=inner[for_body:])


STRUCTURES: dict[str, Callable[[Equation, Flags, Context], Program]] = {
    **dict.fromkeys(("jit", "closed_call", "call", "eval_jaxpr", "remat2", "checkpoint"), _call),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), _custom_call),
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
