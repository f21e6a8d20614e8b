"""A *cut* parts the code before some sums into noise, common values, and the payoff of one path."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, Marks, is_sum, summed
from stochad_jax._expectation.pricers.axes import Along, LostError
from stochad_jax._expectation.pricers.labels import (
    Label,
    LabelledEquation,
    joined_at,
    located,
    step_back,
)
from stochad_jax._expectation.pricers.mirrors import ALIKE, Mirrors
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr

# Each entry of the result is another entry of the first input.
_PICKS = {
    "copy",
    "dynamic_slice",
    "reshape",
    "rev",
    "slice",
    "split",
    "squeeze",
    "transpose",
    "unstack",
}


class Seed(NamedTuple):
    """One axis of paths, where it is summed. `which` is its number among `summed`."""

    result: Any  # The variable of that sum.
    which: int
    paths: int
    blocks: int = 1


class Total(NamedTuple):
    """A sum over paths. It follows from the results in its `tail` by sums and factors alone."""

    result: Any
    seeds: tuple[Seed, ...]
    tail: frozenset[Any]
    label: Label | None = None  # Only for a trial on a value whose paths have not been summed.


class Program:
    """A prepared pricer."""

    def __init__(self, jaxpr: Jaxpr, given: Sequence[Mark]) -> None:
        self.jaxpr, self.inner = jaxpr, jaxprs.opened(jaxpr)[0]
        self.marks, self.made_by = Marks(jaxpr, given), slices.producers(jaxpr)

    def source(self, variable: Any) -> Any:
        """The draw or input whose entries a value only picks, or None if there is none."""
        while (step := self.made_by.get(variable)) and step.primitive.name in _PICKS:
            variable = step.invars[0]
        return variable if step is None or samplers.is_draw(step) else None


class Cut:
    """The noise, the common values and the payoff of one path that lie behind some sums.

    It raises `LostError` if the paths cannot be followed, and then adds to the `hints`. A hint is
    the number of blocks into which an axis of paths might be parted.
    """

    def __init__(self, program: Program, totals: Sequence[Total], hints: set[int]) -> None:
        self.program, self.totals, self._hints = program, list(totals), hints
        self.paths = math.prod(seed.paths for seed in totals[0].seeds)
        self.common: Label = (None,) * len(totals[0].seeds)
        self.steps: list[LabelledEquation] = []
        self.leaves: list[tuple[Any, Label]] = []  # The noise.
        self.shared: list[Any] = []  # The common values that the payoff does not compute itself.
        self._wanted: dict[Any, dict[Label, None]] = collections.defaultdict(dict)
        self._mirrors = Mirrors(program.made_by, program.marks)
        self._tails = {v: total.seeds for total in totals for v in total.tail}
        for total in totals:
            self._wanted[total.result][total.label or self.common] = None
        for equation in reversed(program.inner.eqns):
            if any(v in self._wanted for v in equation.outvars):
                self._visit(equation)
        for variable in (*program.inner.constvars, *program.inner.invars):
            self._check_one_label(variable)
            for label in self._wanted.get(variable, ()):
                self._give(variable, label)
        self.steps.reverse()
        self.leaves.reverse()

    @property
    def inputs(self) -> list[Any]:
        return [*self.shared, *(variable for variable, _ in self.leaves)]

    def with_sums_of(self, other: "Cut") -> "Cut | None":
        """One cut for the sums of both, if they share noise and their paths lie alike."""
        sizes = [[seed.paths for seed in cut.totals[0].seeds] for cut in (self, other)]
        if sizes[0] != sizes[1] or {*self.leaves}.isdisjoint(other.leaves):
            return None
        if not self._tails.keys().isdisjoint(other._tails):
            return None
        try:
            both = Cut(self.program, self.totals + other.totals, set())
        except LostError:
            return None
        is_same = {*both.inputs} == {*self.inputs, *other.inputs}
        return both if is_same and len(dict(both.leaves)) == len(both.leaves) else None

    def _give(self, variable: Any, label: Label) -> None:
        if not any(label):
            self.shared.append(variable)
        elif all(along and along.copies != ALIKE for along in label):
            self.leaves.append((variable, label))
        else:
            raise LostError("joined")

    def _check_one_label(self, variable: Any) -> None:
        is_moved = (Mark.VARIES | Mark.RANDOM) in self.program.marks[variable]
        if is_moved and len(self._wanted.get(variable, ())) > 1:
            raise joined_at(self.steps)

    def _visit(self, equation: Equation) -> None:
        marks, results = self.program.marks, list[list[Label]]()
        for variable in equation.outvars:
            self._check_one_label(variable)
            results.append([*self._wanted.get(variable, ())])
            if self.common in results[-1] and self._is_computed_outside(equation, variable):
                results[-1].remove(self.common)
                self._give(variable, self.common)
        for turn in range(max(map(len, results))):
            labels = [own[turn] if turn < len(own) else None for own in results]
            try:
                step = self._step(equation, labels)
            except LostError as error:
                self._hints.add(error.cut)
                mark = marks.together(v for v, x in zip(equation.outvars, labels, strict=True) if x)
                is_noise = Mark.VARIES not in mark or (
                    error.why == "unknown" and Mark.RANDOM in mark
                )
                if not is_noise or (error.why == "in order" and Mark.RANDOM in mark):
                    raise located(error, equation) from None
                for variable, label in zip(equation.outvars, labels, strict=True):
                    if label:
                        self._give(variable, label)
                continue
            self.steps.append(step)
            for variable, label in zip(equation.invars, step.inputs, strict=True):
                if label and slices.variables([variable]):
                    self._wanted[variable][label] = None

    def _is_computed_outside(self, equation: Equation, variable: Any) -> bool:
        """For a common value. It may be an earlier mean, or noise that all paths share."""
        mark = self.program.marks[variable]
        if variable in self._tails or Mark.RANDOM not in mark:
            return samplers.called(equation) == "held"
        is_mean = is_sum(equation) or (
            Mark.SINGLE not in mark and equation.primitive.name in ("scan", "cond")
        )
        return Mark.MAY_VARY not in mark or (is_mean and not self._has_own_result(equation))

    def _has_own_result(self, equation: Equation) -> bool:
        return any(any(label) for v in equation.outvars for label in self._wanted.get(v, ()))

    def _step(self, equation: Equation, results: list[Label | None]) -> LabelledEquation:
        usual = functools.partial(step_back, equation, self.program.marks)
        step = self._mirrors.step(equation, results, usual)
        seeds = self._tails.get(equation.outvars[0], ()) if equation.outvars else ()
        if not (seeds and is_sum(equation)):
            return step
        inputs = [list(label or ()) for label in step.inputs]
        for k, seed in enumerate(seeds):
            if seed.result is equation.outvars[0]:
                for label, axis in zip(inputs, summed(equation)[seed.which], strict=True):
                    label[k] = Along(axis, seed.paths, seed.blocks)
        return step._replace(inputs=list(map(tuple, inputs)))
