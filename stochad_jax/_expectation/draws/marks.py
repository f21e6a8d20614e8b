"""Following through a jaxpr what each of its values depends on."""

import enum
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.slices import Loop

# A sum is *long* if it has at least the first number of terms, and also more terms than results or
# at least the second number. It then looks like a sum over paths.
FEWEST_TERMS, MANY_TERMS = 32, 1000


class Mark(enum.Flag):
    NONE = 0
    VARIES = enum.auto()  # It depends on a parameter that is differentiated.
    MAY_VARY = enum.auto()  # Or on one in which a second derivative could be taken.
    RANDOM = enum.auto()  # It depends on random numbers. A key is not yet one.
    SINGLE = enum.auto()  # It does so other than through a long sum.
    OWN = enum.auto()  # In a payoff of one path, it depends on that path's noise.
    MOVING = VARIES | MAY_VARY
    SAMPLE = RANDOM | SINGLE


def is_sum(equation: Equation) -> bool:
    return equation.primitive.name in ("reduce_sum", "dot_general") and bool(summed(equation))


def summed(equation: Equation) -> list[tuple[int, ...]]:
    """For each index over which a sum runs, its axis in each input."""
    if equation.primitive.name == "reduce_sum":
        return [(axis,) for axis in equation.params["axes"]]
    return list(zip(*equation.params["dimension_numbers"][0], strict=True))


def terms(equation: Equation) -> int:
    return math.prod(equation.invars[0].aval.shape[axes[0]] for axes in summed(equation))


def is_long_sum(equation: Equation) -> bool:
    if not is_sum(equation):
        return False
    return terms(equation) >= max(FEWEST_TERMS, min(equation.outvars[0].aval.size, MANY_TERMS))


class Marks:
    """The marks of a jaxpr's values, from those of its inputs."""

    def __init__(self, closed: Jaxpr, given: Sequence[Mark]) -> None:
        jaxpr = jaxprs.opened(closed)[0]
        self._known = dict(zip(jaxpr.invars, given, strict=True))
        self._in_loops: dict[int, list[Mark]] = {}
        for equation in jaxpr.eqns:
            self._known.update(zip(equation.outvars, self._results(equation), strict=True))
        self.outputs = self.each(jaxpr.outvars)

    def __getitem__(self, atom: Any) -> Mark:
        return self._known.get(atom, Mark.NONE) if jaxprs.literal(atom) is None else Mark.NONE

    def each(self, atoms: Iterable[Any]) -> list[Mark]:
        return [self[atom] for atom in atoms]

    def together(self, atoms: Iterable[Any]) -> Mark:
        return functools.reduce(operator.or_, self.each(atoms), Mark.NONE)

    def inside(self, equation: Equation) -> list[Mark]:
        """The marks of a body's inputs. For a scan they hold on every turn."""
        given = self.each(equation.invars[equation.primitive.name == "cond" :])
        return self._in_loops.get(id(equation), given)

    def _results(self, equation: Equation) -> list[Mark]:
        name, mark = equation.primitive.name, self.together(equation.invars)
        if name == "scan":
            return self._of_loop(equation)
        if samplers.is_draw(equation):
            mark |= Mark.SAMPLE
        elif name in primitives.CALLS:
            return Marks(jaxprs.body(equation), self.inside(equation)).outputs
        elif name == "cond":
            branches = (
                Marks(x, self.inside(equation)).outputs for x in equation.params["branches"]
            )
            index = self[equation.invars[0]]
            return [functools.reduce(operator.or_, x, index) for x in zip(*branches, strict=True)]
        elif name == "stop_gradient":
            mark &= ~Mark.MOVING
        elif is_long_sum(equation):
            mark &= ~Mark.SINGLE
        elif samplers.holds_draw(equation):
            mark |= Mark.SAMPLE
        return [mark] * len(equation.outvars)

    def _of_loop(self, scan: Equation) -> list[Mark]:
        loop, given = Loop(scan), self.each(scan.invars)
        while True:
            found = Marks(loop.body, given).outputs
            carries = [a | b for a, b in zip(given[loop.carries], found, strict=False)]
            if carries == given[loop.carries]:
                self._in_loops[id(scan)] = given
                return carries + found[loop.carried :]
            given[loop.carries] = carries
