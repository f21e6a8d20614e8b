"""Tracing a jaxpr again, with some of its equations written in another way."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, Marks
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.program.reading.knots import KnownNumbers, Source
from stochad_jax._expectation.program.slices import Loop


class Scope:
    """What is known about the jaxpr in which an equation lies."""

    def __init__(self, jaxpr: Jaxpr, given: Sequence[Mark], sources: Sequence[Source] = ()) -> None:
        self.jaxpr, self.marks = jaxpr, Marks(jaxpr, given)
        self.made_by, self.known = slices.producers(jaxpr), KnownNumbers(jaxpr, sources)
        self.values: slices.Values = {}

    def are_read(self, equation: Equation) -> list[bool]:
        """Whether each of its results is needed."""
        return jaxprs.among(equation.outvars, self._needed)

    @functools.cached_property
    def _needed(self) -> set[Any]:
        return slices.needed(self.jaxpr, jaxprs.opened(self.jaxpr)[0].outvars)[1]

    def read(self, atoms: Sequence[Any]) -> list[Any]:
        return jaxprs.read(atoms, self.values)

    def inner(self, equation: Equation, passed_on: slice = slice(None)) -> "Scope":
        sources = [functools.partial(self.known.numbers, v) for v in equation.invars[passed_on]]
        return Scope(jaxprs.body(equation), self.marks.inside(equation), sources)


# It gives the results of an equation, or None to leave that as it is. A scan comes with its body
# rewritten already.
Rule = Callable[[Equation, Scope, Loop | None], list[Any] | None]
Test = Callable[[Equation], Any]


class Rewriter:
    """A pass over a jaxpr that applies a rule in chosen scans, and inlines chosen calls."""

    def __init__(
        self, rule: Rule, is_of_interest: Test, is_kept: Any = None, inlines: bool = True
    ) -> None:
        self._rule, self._is_of_interest, self._inlines = rule, is_of_interest, inlines
        self._is_kept = is_kept or (lambda equation, scope: False)

    def __call__(self, jaxpr: Jaxpr, given: Sequence[Mark], known: Sequence[Any] = ()) -> Jaxpr:
        if not self._any(jaxprs.opened(jaxpr)[0].eqns):
            return jaxpr
        sources = [functools.partial(known.__getitem__, k) for k in range(len(known))]
        return self._traced(Scope(jaxpr, given, sources))

    def _any(self, equations: Sequence[Equation]) -> bool:
        return any(map(self._is_of_interest, jaxprs.with_inner(equations)))

    def _traced(self, scope: Scope) -> Jaxpr:
        return jaxprs.trace(lambda *x: self._run(scope, x), jaxprs.opened(scope.jaxpr)[0].invars)

    def _run(self, scope: Scope, inputs: Sequence[Any], call: Equation = None) -> list[Any]:
        """JAX's own equations take on the place of their `call`, which holds the user's line."""
        jaxpr = jaxprs.opened(scope.jaxpr)[0]
        scope.values = slices.values_of(scope.jaxpr, inputs)
        for equation in jaxpr.eqns:
            found = self._results(equation, scope, call or equation)
            scope.values.update(zip(equation.outvars, found, strict=True))
        found, scope.values = scope.read(jaxpr.outvars), {}
        return found

    def _results(self, equation: Equation, scope: Scope, place: Equation) -> list[Any]:
        name, inputs = equation.primitive.name, scope.read(equation.invars)
        placed = equation if place is equation else equation.replace(source_info=place.source_info)
        if not self._any([equation]) or self._is_kept(equation, scope):
            return jaxprs.bind(placed, inputs)
        loop = None
        if name == "scan" and not authors.is_written_by_library(equation):
            loop = Loop(
                equation, self._traced(scope.inner(equation, slice(Loop(equation).carries.start)))
            )
        with jaxprs.written_like(placed):
            found = self._rule(equation if loop else placed, scope, loop)
        if found is not None:
            return found
        if loop:
            finals, stacked = loop.run(
                inputs, range(loop.carried), loop.outputs[loop.carried :], {}
            )
            return [*finals, *stacked]
        if self._inlines and name in primitives.CALLS and not _stays_whole(equation):
            is_jax = authors.is_written_by_jax(jaxprs.body(equation))
            return self._run(scope.inner(equation), inputs, placed if is_jax else None)
        return jaxprs.bind(placed, inputs)


def _stays_whole(call: Equation) -> bool:
    """Whether a call is a draw, or one that the reading knows by its name or its author."""
    if samplers.is_draw(call) or samplers.called(call).lstrip("_") in ("interp", "searchsorted"):
        return True
    equations = jaxprs.opened(jaxprs.body(call))[0].eqns
    return bool(samplers.called(call)) and any(map(authors.is_written_by_library, equations))
