"""Following antithetic pairs, such as concatenate([z, −z]), back to the draws of their first half.

Each half of a pair is then a path of its own. Before the two halves are joined, the axis that tells
them apart does not exist. An entry of a label that has `copies` stands for it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stochad_jax._expectation.draws.marks import Mark, Marks
from stochad_jax._expectation.pricers.axes import Along, LostError
from stochad_jax._expectation.pricers.labels import Label, LabelledEquation, Labels
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.loops.repeats import identity, operation_of
from stochad_jax._expectation.program.reading import primitives

# The second half of a value is the same as the first, or its negative, or else comes by the same
# operation from the second halves of its inputs.
SAME, NEGATED, ALIKE = 1, -1, 2
# Two halves are compared through at most this many operations in a row.
DEEPEST = 100

_ADDING = primitives.LINEAR - {"select_n", "sort", "top_k", "scatter", "stop_gradient"} | {"jit"}


class Mirrors:
    """The antithetic pairs of one cut."""

    def __init__(self, made_by: dict[Any, Equation], marks: Marks) -> None:
        self._made_by, self._marks = made_by, marks
        self._found: dict[tuple, int] = {}
        self._by_input: dict[Any, list[int]] = {}  # For a value whose halves are alike.

    def step(
        self, equation: Equation, results: Labels, usual: Callable[[Labels], LabelledEquation]
    ) -> LabelledEquation:
        """The step back through an equation. `usual` gives that for labels with no copies."""
        label = next(filter(None, results))
        k = next((k for k, along in enumerate(label) if along and along.copies), None)
        if k is None:
            return self._joining(equation, label) or usual(results)
        if len({x[k] for x in results if x}) > 1:
            raise LostError("joined")
        step = usual([x and _with(x, k, 0) for x in results])
        inputs = []
        for own, copies in zip(step.inputs, self._copies(step, label[k].copies), strict=True):  # type: ignore[union-attr]
            if own and not any(own) and copies != SAME:
                raise LostError("joined")
            inputs.append(_with(own, k, copies) if own and any(own) else own)
        return step._replace(inputs=inputs, results=results)

    def _joining(self, equation: Equation, label: Label) -> LabelledEquation | None:
        """The step that joins two halves. The payoff computes only the first."""
        name, params = equation.primitive.name, equation.params
        if name not in ("concatenate", "stack") or len(equation.invars) != 2 or len(label) != 2:
            return None
        axis = params["axis" if name == "stack" else "dimension"]
        if not all(label) or Along(axis, 2) not in label:
            return None
        k = label.index(Along(axis, 2))
        if not (copies := self._relation(equation.invars[0], equation.invars[1], DEEPEST)) or not (
            other := label[1 - k]
        ):
            return None
        if name == "stack":
            other = other._replace(axis=other.axis - (other.axis > axis))
        elif other.axis == axis:
            other = other._replace(blocks=other.blocks // 2)
        return LabelledEquation(equation, [_with((other, other), k, copies), None], [label])

    def _relation(self, one: Any, other: Any, depth: int) -> int:
        """How the other half follows from the first, or 0 if that is not known."""
        key = identity(one), identity(other)
        if key[0] == key[1]:
            return SAME
        if key not in self._found:
            is_open = depth and len(slices.variables([one, other])) == 2 and one.aval == other.aval
            self._found[key] = self._by_steps(one, other, depth - 1) if is_open else 0
        return self._found[key]

    def _by_steps(self, one: Any, other: Any, depth: int) -> int:
        first, second = self._made_by.get(one), self._made_by.get(other)
        for x, y in ((one, _negated(second)), (_negated(first), other)):
            if x is not None and y is not None and self._relation(x, y, depth) == SAME:
                return NEGATED
        if not (first and second and first.outvars.index(one) == second.outvars.index(other)):
            return 0
        is_flipped = {first.primitive.name, second.primitive.name} == {"add", "sub"}
        if not (is_flipped or operation_of(first) == operation_of(second)):
            return 0
        found = [
            self._relation(*pair, depth) for pair in zip(first.invars, second.invars, strict=True)
        ]
        if is_flipped:
            found[1] = NEGATED * (found[1] == SAME)
        if not all(found) or self._by_input.setdefault(first.outvars[0], found) != found:
            return 0
        return SAME if set(found) <= {SAME} else ALIKE

    def _copies(self, step: LabelledEquation, copies: int) -> list[int]:
        """How the halves of each input are related. A negative passes only linear code."""
        equation = step.equation
        if copies != NEGATED:
            return (
                self._by_input[equation.outvars[0]]
                if copies == ALIKE
                else [SAME] * len(step.inputs)
            )
        pairs = zip(self._marks.each(equation.invars), step.inputs, strict=True)
        flags = [Mark.RANDOM in mark and any(label or ()) for mark, label in pairs]
        names = {one.primitive.name for one in jaxprs.with_inner([equation])}
        if names <= {"mul", "div", "dot_general"}:
            is_linear = sum(flags) == 1 and (flags[0] or "div" not in names)
        else:
            is_linear = names <= _ADDING and flags == list(map(jaxprs.is_float, equation.invars))
        if not (is_linear and any(flags) and jaxprs.is_float(equation.outvars[0])):
            raise LostError("joined")
        return [NEGATED if flag else SAME for flag in flags]


def _with(label: Label, k: int, copies: int) -> Label:
    return (*label[:k], Along(-1, 2, copies=copies) if copies else None, *label[k + 1 :])


def _negated(equation: Equation | None) -> Any:
    """The value whose negative an equation gives, if it does."""
    if equation is None or equation.primitive.name not in ("neg", "mul"):
        return None
    written = [x for x in map(jaxprs.literal, equation.invars) if x is not None]
    is_negated = equation.primitive.name == "neg" or np.array_equal(written, [-1])
    return next(iter(slices.variables(equation.invars)), None) if is_negated else None
