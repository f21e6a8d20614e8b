"""Finding the look-ups in a table whose knots are known while tracing, and all differ.

These are the calls of `jnp.interp`, and the searches in an interpolation of diffrax's. Such a call
is continuous, and needs no comparison at all. Its knots may be arrays that the payoff closes over,
or be computed from those and from constants.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import authors, verdicts

# Knots are computed through at most this many operations in a row.
LONGEST_RECIPE = 32

# It gives the numbers of a value when they are needed, or None if they are not known.
Source = Callable[[], Any]


def is_interp(equation: Equation) -> bool:
    """Whether an equation calls JAX's own `interp`, with the inputs (x, knots, values)."""
    is_named = str(equation.params.get("name")).lstrip("_") == "interp"
    is_call = equation.primitive.name in verdicts.CALLS and len(equation.invars) == 3
    return is_named and is_call and authors.is_written_by_jax(jaxprs.body(equation))


def is_diffrax_search(equation: Equation) -> bool:
    """Whether an interpolation of diffrax's calls `searchsorted`, with the inputs (knots, x)."""
    is_named = equation.params.get("name") == "searchsorted" and len(equation.invars) == 2
    return is_named and authors.is_in_interpolation(equation)


def call_stack(equation: Equation) -> Hashable:
    """What tells one call from the others."""
    return tuple(jaxprs.frames(equation))


def continuous_calls(jaxpr: Jaxpr) -> frozenset[Hashable]:
    """The call stacks at which a look-up always gets known knots that strictly increase."""
    increase: dict[Hashable, bool] = {}
    for equation, knots in _Known(jaxpr, ()).calls():
        holds = knots is not None and knots.ndim == 1 and bool(np.all(knots[1:] > knots[:-1]))
        increase[call_stack(equation)] = holds and increase.get(call_stack(equation), True)
    return frozenset(stack for stack, holds in increase.items() if holds)


class _Known:
    """The numbers that one jaxpr's values are known to have. Only its first inputs may be known."""

    def __init__(self, closed: Jaxpr, first_inputs: Sequence[Source]) -> None:
        self._jaxpr, consts = jaxprs.opened(closed)
        self._found = dict(zip(self._jaxpr.constvars, consts, strict=False))
        self._inputs = dict(zip(self._jaxpr.invars, first_inputs, strict=False))
        self._producers = {v: equation for equation in self._jaxpr.eqns for v in equation.outvars}

    def calls(self) -> Iterator[tuple[Equation, Any]]:
        """Each look-up at any depth, with its knots or None."""
        for equation in self._jaxpr.eqns:
            if is_interp(equation) or is_diffrax_search(equation):
                knots = self.numbers(equation.invars[-2])
                yield equation, None if knots is None else np.asarray(knots)
            bodies, passed_on = _bodies(equation)
            sources = [functools.partial(self.numbers, variable) for variable in passed_on]
            for body in bodies:
                yield from _Known(body, sources).calls()

    def numbers(self, variable: Any, depth: int = LONGEST_RECIPE) -> Any:
        if (written := jaxprs.literal(variable)) is not None:
            return written
        if variable not in self._found:
            self._found[variable] = self._computed(variable, depth)
        return self._found[variable] if jaxprs.is_known(self._found[variable]) else None

    def _computed(self, variable: Any, depth: int) -> Any:
        equation = self._producers.get(variable)
        if equation is None:
            return self._inputs[variable]() if variable in self._inputs else None
        if not depth or equation.effects or equation.primitive.name in verdicts.OPAQUE:
            return None
        arguments = [self.numbers(source, depth - 1) for source in equation.invars]
        if any(argument is None for argument in arguments):
            return None
        with jax.ensure_compile_time_eval():
            return jaxprs.bind(equation, arguments)[equation.outvars.index(variable)]


def _bodies(equation: Equation) -> tuple[list[Jaxpr], Sequence[Any]]:
    """The jaxprs inside an equation, and the variables that they get as their first inputs."""
    name = jaxprs.operation(equation)[0]
    if name == "scan":
        return [jaxprs.body(equation)], equation.invars[: jaxprs.scan_layout(equation)[0]]
    if name == "cond":
        return list(equation.params["branches"]), equation.invars[1:]
    if name in verdicts.CALLS or verdicts.has_own_rule(equation):
        return [jaxprs.body(equation)], equation.invars
    return jaxprs.held_jaxprs(equation), ()
