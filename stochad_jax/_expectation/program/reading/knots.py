"""Finding the look-ups in a table whose knots all differ.

These are the calls of `jnp.interp`, and the searches in an interpolation of diffrax's. Such a call
is continuous, and needs no comparison at all. Knots that come from constants and from arrays that
the payoff closes over are known while tracing. Those that come from parameters are tested later.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import authors, primitives

# Knots are computed through at most this many operations in a row.
LONGEST_RECIPE = 32

# It gives the numbers of a value when they are needed, or None if they are not known.
Source = Callable[[], Any]


def is_interp(equation: Equation) -> bool:
    """Whether an equation calls JAX's own `interp`, with the inputs (x, knots, values)."""
    is_named = str(equation.params.get("name")).lstrip("_") == "interp"
    is_call = equation.primitive.name in primitives.CALLS and len(equation.invars) == 3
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
    with jax.ensure_compile_time_eval():
        found = knots_increase(jaxpr, ())
    return frozenset(stack for stack, holds in found.items() if jaxprs.is_known(holds) and holds)


def knots_increase(jaxpr: Jaxpr, first_inputs: Sequence[Any]) -> dict[Hashable, Any]:
    """By call stack, whether the knots strictly increase, if these inputs settle that."""
    found: dict[Hashable, list[Any]] = {}
    for equation, knots in KnownNumbers(
        jaxpr, [functools.partial(first_inputs.__getitem__, k) for k in range(len(first_inputs))]
    ).calls():
        axis = None if knots is None else _knot_axis(equation)
        holds = None if axis is None else jnp.all(jnp.diff(knots, axis=axis) > 0)
        found.setdefault(call_stack(equation), []).append(holds)
    return {
        stack: functools.reduce(jnp.logical_and, calls)
        for stack, calls in found.items()
        if all(holds is not None for holds in calls)
    }


def _knot_axis(equation: Equation) -> int | None:
    """A vmap may have added axes for several tables. JAX's code takes the first knot along this."""
    if equation.invars[-2].aval.ndim == 1:
        return 0
    body = jaxprs.opened(jaxprs.body(equation))[0]
    knots = body.invars[-2]
    for inner in (inner for inner in body.eqns if inner.invars and inner.invars[0] is knots):
        if inner.primitive.name == "slice":
            cut = zip(knots.aval.shape, inner.outvars[0].aval.shape, strict=True)
            return next((axis for axis, (old, new) in enumerate(cut) if old != new), None)
    return None


class KnownNumbers:
    """The numbers that one jaxpr's values are known to have. Only its first inputs may be known."""

    def __init__(self, closed: Jaxpr, first_inputs: Sequence[Source]) -> None:
        self._jaxpr, consts = jaxprs.opened(closed)
        pairs = zip(self._jaxpr.constvars, consts, strict=False)
        self._found = {variable: x for variable, x in pairs if jaxprs.is_known(x)}
        self._inputs = dict(zip(self._jaxpr.invars, first_inputs, strict=False))
        self._producers = {v: equation for equation in self._jaxpr.eqns for v in equation.outvars}

    def calls(self) -> Iterator[tuple[Equation, Any]]:
        """Each look-up at any depth, with its knots or None."""
        for equation in self._jaxpr.eqns:
            if is_interp(equation) or is_diffrax_search(equation):
                yield equation, self.numbers(equation.invars[-2])
            bodies, passed_on = _bodies(equation)
            sources = [functools.partial(self.numbers, variable) for variable in passed_on]
            for body in bodies:
                yield from KnownNumbers(body, sources).calls()

    def numbers(self, variable: Any, depth: int = LONGEST_RECIPE) -> Any:
        if (written := jaxprs.literal(variable)) is not None:
            return written
        if variable not in self._found:
            self._found[variable] = self._computed(variable, depth)
        return self._found[variable]

    def _computed(self, variable: Any, depth: int) -> Any:
        equation = self._producers.get(variable)
        if equation is None:
            return self._inputs[variable]() if variable in self._inputs else None
        if not depth or equation.effects or equation.primitive.name in primitives.OPAQUE:
            return None
        arguments = [self.numbers(source, depth - 1) for source in equation.invars]
        if any(argument is None for argument in arguments):
            return None
        return jaxprs.bind(equation, arguments)[equation.outvars.index(variable)]


def _bodies(equation: Equation) -> tuple[list[Jaxpr], Sequence[Any]]:
    """The jaxprs inside an equation, and the variables that they get as their first inputs."""
    name = jaxprs.operation(equation)[0]
    if name == "scan":
        return [jaxprs.body(equation)], equation.invars[: jaxprs.scan_layout(equation)[0]]
    if name == "cond":
        return list(equation.params["branches"]), equation.invars[1:]
    if name in primitives.CALLS or primitives.has_own_rule(equation):
        return [jaxprs.body(equation)], equation.invars
    return jaxprs.held_jaxprs(equation), ()
