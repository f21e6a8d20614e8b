"""Moving draws out of calls and scans, so that each stands once, for all turns together."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from stochad_jax._expectation.draws import poisson, samplers
from stochad_jax._expectation.draws.marks import Mark, Marks
from stochad_jax._expectation.draws.rewriting import Rewriter, Scope, Test
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.slices import Loop


def is_fixed_draw(equation: Equation) -> bool:
    """Whether it is a draw that reads no parameter, or the rate that is held for one."""
    is_drawn = samplers.law_of(equation) or samplers.is_poisson(equation)
    return bool(is_drawn) or samplers.called(equation) == "held"


def with_draws_lifted(
    jaxpr: Jaxpr,
    given: Sequence[Mark],
    is_lifted: Test = is_fixed_draw,
    is_kept: Callable[[Equation, Scope], bool] | None = None,
) -> Jaxpr:
    """A jaxpr with the same law. What `is_lifted` leaves a scan unless it reads a random state."""

    def rule(equation: Equation, scope: Scope, loop: Loop | None) -> list[Any] | None:
        if loop:
            return _lifted(loop, scope, is_lifted)
        if samplers.called(equation) == "_uniform" and samplers.is_key(equation.invars[0]):
            return samplers.through_standard_uniform(equation, scope.read(equation.invars))
        return poisson.with_comparisons(equation, scope) if samplers.is_poisson(equation) else None

    def is_of_interest(equation: Equation) -> bool:
        return equation.primitive.name in samplers.PRIMITIVES or is_lifted(equation)

    return Rewriter(rule, is_of_interest, is_kept)(jaxpr, given)


def _lifted(loop: Loop, scope: Scope, is_lifted: Test) -> list[Any] | None:
    inputs, given = scope.read(loop.scan.invars), scope.marks.inside(loop.scan)
    marks, carries = Marks(loop.body, given), loop.inputs[loop.carries]
    after_state = {v for v in carries if Mark.RANDOM in marks[v]}
    results = []
    for equation in jaxprs.opened(loop.body)[0].eqns:
        is_random = Mark.RANDOM in marks.together(equation.outvars)
        if any(jaxprs.among(equation.invars, after_state)):
            after_state.update(equation.outvars)
        elif is_lifted(equation) and (is_random or is_fixed_draw(equation)):
            results += equation.outvars
    touched = slices.needed(loop.body, results)[1]
    early = [v for v in carries if v in touched]
    return parted(loop, inputs, early, results, scope.are_read(loop.scan)) if results else None


def parted(
    loop: Loop,
    inputs: Sequence[Any],
    early: list[Any],
    middle: list[Any],
    kinds: Sequence[Any],
) -> list[Any]:
    """The results of a scan, from three steps that each take all turns.

    A scan gives the `early` values of the body. The `middle` ones follow from those with no scan.
    Then each of the `kinds` of the results gets a scan.
    """
    rows = dict(zip(loop.inputs[loop.carries.stop :], inputs[loop.carries.stop :], strict=True))
    if early:
        rows |= zip(early, loop.run(inputs, [], early, {})[1], strict=True)

    def one_turn(own: list[Any]) -> list[Any]:
        values = slices.values_of(loop.body, inputs) | dict(zip(rows, own, strict=True))
        return slices.computed(loop.body, middle, values)

    found = jax.vmap(one_turn, axis_size=loop.length)([*rows.values()])
    given = dict(zip(middle, found, strict=True))
    outputs = loop.outputs
    is_given = jaxprs.among(outputs, given)
    results = {k: given[outputs[k]] for k in range(loop.carried, len(outputs)) if is_given[k]}
    for kind in dict.fromkeys(kinds):
        own = [k for k, other in enumerate(kinds) if other == kind and k not in results]
        finals, stacked = (
            [k for k in own if k < loop.carried],
            [k for k in own if k >= loop.carried],
        )
        lasts, by_turn = loop.run(inputs, finals, [outputs[k] for k in stacked], given)
        results |= zip(own, [*lasts, *by_turn], strict=True)
    return [results[k] for k in range(len(outputs))]
