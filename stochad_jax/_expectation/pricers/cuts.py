"""A *cut* parts the code before some sums into noise, common values, and the payoff of one path."""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, Marks, is_sum, summed
from stochad_jax._expectation.pricers.axes import Along, LostError
from stochad_jax._expectation.pricers.labels import Label, Step, joined_at, located, step_back
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import verdicts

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
_ADDING = {*verdicts.LINEAR - {"select_n", "sort", "top_k", "scatter", "stop_gradient"}, "jit"}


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
    """It raises `LostError` if the paths cannot be followed. It then adds to the `hints`.

    A hint is the number of blocks into which an axis of paths might be parted.
    """

    def __init__(self, program: Program, totals: Sequence[Total], hints: set[int]) -> None:
        self.program, self.totals, self._hints = program, list(totals), hints
        self.paths = math.prod(seed.paths for seed in totals[0].seeds)
        self.common: Label = (None,) * len(totals[0].seeds)
        self.steps: list[Step] = []
        self.leaves: list[tuple[Any, Label]] = []  # The noise.
        self.shared: list[Any] = []  # The common values that the payoff does not compute itself.
        self._wanted: dict[Any, dict[Label, None]] = collections.defaultdict(dict)
        self._tails = {v: total.seeds for total in totals for v in total.tail}
        for total in totals:
            self._wanted[total.result][self.common] = None
        for equation in reversed(program.inner.eqns):
            if any(v in self._wanted for v in equation.outvars):
                self._visit(equation)
        for variable in (*program.inner.constvars, *program.inner.invars):
            self._check_one_label(variable)
            for label in self._wanted.get(variable, ()):
                self._give(variable, label)
        self.steps.reverse()
        self.leaves.reverse()

    def _give(self, variable: Any, label: Label) -> None:
        if not any(label):
            self.shared.append(variable)
        elif all(label):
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

    def _step(self, equation: Equation, results: list[Label | None]) -> Step:
        if mirrored := self._mirrored(equation, results[0]):
            return mirrored
        seeds = self._tails.get(equation.outvars[0], ()) if equation.outvars else ()
        if not (seeds and is_sum(equation)):
            return self._with_copies(step_back(equation, self.program.marks, results))
        step = step_back(equation, self.program.marks, results)
        inputs = [list(label or ()) for label in step.inputs]
        for k, seed in enumerate(seeds):
            if seed.result is equation.outvars[0]:
                for label, axis in zip(inputs, summed(equation)[seed.which], strict=True):
                    label[k] = Along(axis, seed.paths, seed.blocks)
        return step._replace(inputs=list(map(tuple, inputs)))

    def _mirrored(self, equation: Equation, label: Label | None) -> Step | None:
        """The step for concatenate([x, −x]). The payoff computes x, from mirrored noise."""
        if equation.primitive.name != "concatenate" or len(equation.invars) != 2 or not label:
            return None
        (along, *others), axis = label, equation.params["dimension"]
        if others or along != Along(axis, equation.outvars[0].aval.shape[axis]):
            return None
        for k, (x, y) in enumerate([equation.invars, equation.invars[::-1]]):
            if slices.variables([y]) and _negated(self.program.made_by.get(y)) is x and not k:
                return Step(equation, [(Along(axis, along.paths // 2, copies=-1),), None], [label])
        return None

    def _with_copies(self, step: Step) -> Step:
        """A mirror passes only through what is linear in the noise. The factors are repeated."""
        if not any(x and x.copies < 0 for label in filter(None, step.results) for x in label):
            return step
        equation, marks = step.equation, self.program.marks.each(step.equation.invars)
        are_mirrored = [
            Mark.RANDOM in x and any(y or ()) for x, y in zip(marks, step.inputs, strict=True)
        ]
        names = {one.primitive.name for one in jaxprs.with_inner([equation])}
        if names <= {"mul", "div", "dot_general"}:
            is_linear = sum(are_mirrored) == 1 and (are_mirrored[0] or "div" not in names)
        else:
            floats = [
                x for x, v in zip(are_mirrored, equation.invars, strict=True) if jaxprs.is_float(v)
            ]
            is_linear = names <= _ADDING and all(floats) and sum(are_mirrored) == len(floats)
            is_linear &= jaxprs.is_float(equation.outvars[0])
        if not is_linear:
            raise LostError("joined", 2)
        inputs = [
            label and tuple(x and x._replace(copies=-1 if flag else 1) for x in label)
            for label, flag in zip(step.inputs, are_mirrored, strict=True)
        ]
        return step._replace(inputs=inputs)


def _negated(equation: Equation | None) -> Any:
    """The value whose negative an equation gives, if it does."""
    if equation is None or equation.primitive.name not in ("neg", "mul"):
        return None
    written = [jaxprs.literal(v) for v in equation.invars if not slices.variables([v])]
    is_negated = equation.primitive.name == "neg" or (len(written) == 1 and written[0] == -1)
    return next(iter(slices.variables(equation.invars)), None) if is_negated else None
