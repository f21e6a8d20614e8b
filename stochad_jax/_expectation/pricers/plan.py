"""The *plan* of a pricer: which of its sums become means of payoffs, and what follows from them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.derivatives.attached import as_fixed
from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.keys import Keys
from stochad_jax._expectation.draws.marks import Mark, is_sum
from stochad_jax._expectation.pricers import refusals
from stochad_jax._expectation.pricers.axes import LostError
from stochad_jax._expectation.pricers.choosing import best_cut
from stochad_jax._expectation.pricers.cuts import Cut, Program
from stochad_jax._expectation.pricers.means import Averager, Means
from stochad_jax._expectation.pricers.preparing import prepared, runs_batches
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.slices import Loop

_MOVED = Mark.MAY_VARY | Mark.RANDOM


class Plan:
    """That of a jaxpr that is `without_calls`. The lists are by input.

    `known` is as `Keys` takes it. For each output, `refusals` holds why it has no derivative.
    """

    def __init__(
        self, jaxpr: Jaxpr, given: list[Mark], laws: list[Any], known: list[Any], reads: bool
    ) -> None:
        jaxpr, self._constants = jaxprs.with_constants_as_inputs(prepared(jaxpr, given, known))
        more = [None] * len(self._constants)
        self.program = program = Program(jaxpr, [Mark.NONE] * len(more) + given)
        self._laws = {v: x for v, x in zip(program.inner.invars, more + laws, strict=True) if x}
        self._known, self._reads = [*self._constants, *known], reads
        for takes_short in (False, True):
            self._choose(takes_short)
            self.refusals = refusals.by_output(program, self._cuts, self._parts, self._errors)
            if not any(self.refusals):
                break
        self._order()

    def _choose(self, takes_short: bool) -> None:
        """Go back from the outputs, and cut at each sum whose paths can be followed."""
        program, marks = self.program, self.program.marks
        self._cuts: dict[Any, Cut] = {}  # All three are by the first result of an equation.
        self._parts: dict[Any, list[Plan]] = {}
        self._errors: dict[Any, LostError] = {}
        wanted = set(slices.variables(program.inner.outvars))
        for equation in reversed(program.inner.eqns):
            if wanted.isdisjoint(equation.outvars):
                continue
            result, is_moved = equation.outvars[0], _MOVED in marks.together(equation.outvars)
            wanted_now = slices.variables(equation.invars)
            if is_moved and is_sum(equation) and jaxprs.is_float(result):
                try:
                    if cut := best_cut(program, equation, takes_short):
                        self._cuts[result] = cut
                        wanted_now = [*cut.shared, *(v for v, _ in cut.leaves)]
                except LostError as error:
                    self._errors[result] = error
            elif is_moved and runs_batches(equation, marks):
                self._parts[result] = self._plans_inside(equation)
            wanted.update(wanted_now)

    def _plans_inside(self, equation: Equation) -> list["Plan"]:
        """Those for the body of a loop over batches, or for the branches of a choice."""
        program, is_loop = self.program, equation.primitive.name == "scan"
        operands = equation.invars[not is_loop :]
        sources = [program.source(v) if slices.variables([v]) else None for v in operands]
        draws = [
            x
            for v in dict.fromkeys(sources)
            if (x := program.made_by.get(v)) and samplers.law_of(x)
        ]
        keys = Keys(program.jaxpr, equation.outvars, draws, self._known)
        is_read = self._reads and keys.is_sure and not (keys.clashing or keys.twins)
        laws = self._laws | {
            x.outvars[0]: samplers.law_of(x) for x in draws if is_read and not samplers.is_sobol(x)
        }
        others = slices.needed(
            program.jaxpr, [v for v, x in zip(operands, sources, strict=True) if x is None]
        )[1]
        own = [laws.get(v) if sources.count(v) == 1 and v not in others else None for v in sources]
        if is_loop:
            own[Loop(equation).carries] = [None] * Loop(equation).carried
        given, bodies = program.marks.inside(equation), jaxprs.held_jaxprs(equation)
        bodies = [jaxprs.body(equation)] if is_loop else equation.params["branches"]
        return [Plan(body, given, own, [None] * len(own), self._reads) for body in bodies]

    def _order(self) -> None:
        """Put each task after those that it needs. Sums that share noise become one task."""
        program, stages = self.program, dict[Any, int]()
        tasks: list[tuple[int, Any]] = []
        for equation in program.inner.eqns:
            result = next(iter(equation.outvars), None)
            cut = self._cuts.get(result)
            inputs = (
                [*cut.shared, *(v for v, _ in cut.leaves)]
                if cut
                else slices.variables(equation.invars)
            )
            stage = max((stages.get(v, 0) for v in inputs), default=0) + (
                cut is not None or result in self._parts
            )
            stages.update(dict.fromkeys(equation.outvars, stage))
            if result in self._parts:
                tasks.append((stage, equation))
            elif cut:
                for k, (other_stage, other) in enumerate(tasks):
                    if other_stage == stage and (both := _joined(other, cut)):
                        tasks[k] = stage, both
                        break
                else:
                    tasks.append((stage, cut))
        self._tasks = [
            Means(task, self._laws, self._reads, self._known) if isinstance(task, Cut) else task
            for _, task in sorted(tasks, key=lambda pair: pair[0])
        ]
        # Noise that a parameter moves is taken to be fixed unless that parameter is differentiated.
        fixed = [
            v
            for cut in self._cuts.values()
            for v in (*(v for v, _ in cut.leaves), *cut.shared)
            if (Mark.MAY_VARY | Mark.SINGLE) in program.marks[v]
            and Mark.VARIES not in program.marks[v]
            if v in program.made_by
        ]
        touched = slices.needed(program.jaxpr, fixed)[1]
        self._are_fixed = [
            v in touched and program.marks[v] == Mark.MAY_VARY for v in program.inner.invars
        ]

    def run(self, average: Averager, inputs: Sequence[Any], is_tour: bool = False) -> list[Any]:
        """The outputs. A tour takes only the first turn of a loop, and so stays outside any jit."""
        inputs = [*self._constants, *inputs]
        inputs = [
            as_fixed(x) if flag else x for x, flag in zip(inputs, self._are_fixed, strict=True)
        ]
        jaxpr = self.program.jaxpr
        values = slices.values_of(jaxpr, inputs)
        for task in self._tasks:
            if isinstance(task, Means):
                task(values, inputs, average)
                continue
            runs = [
                functools.partial(x.run, average, is_tour=is_tour)
                for x in self._parts[task.outvars[0]]
            ]
            found = _rerun(task, runs, slices.computed(jaxpr, task.invars, values), is_tour)
            values.update(zip(task.outvars, found, strict=True))
        outputs = self.program.inner.outvars
        wanted = [v for v, refusal in zip(outputs, self.refusals, strict=True) if not refusal]
        found_ = iter(slices.computed(jaxpr, wanted, values))
        return [
            jnp.zeros(v.aval.shape, v.aval.dtype) if x else next(found_)
            for v, x in zip(outputs, self.refusals, strict=True)
        ]


def _joined(one: Any, other: Cut) -> Cut | None:
    """One cut for the sums of two, if they share noise and their paths lie alike."""
    if not isinstance(one, Cut) or {*one.leaves}.isdisjoint(other.leaves):
        return None
    sizes = [[seed.paths for seed in cut.totals[0].seeds] for cut in (one, other)]
    if sizes[0] != sizes[1] or any(
        not a.tail.isdisjoint(b.tail) for a in one.totals for b in other.totals
    ):
        return None
    try:
        both = Cut(one.program, one.totals + other.totals, set())
    except LostError:
        return None
    is_same = {*both.leaves} == {*one.leaves, *other.leaves} and {*both.shared} == {
        *one.shared,
        *other.shared,
    }
    return both if is_same and len({v for v, _ in both.leaves}) == len(both.leaves) else None


def _rerun(
    equation: Equation, runs: Sequence[Callable], inputs: list[Any], is_tour: bool
) -> list[Any]:
    """A loop over batches or a choice, with these functions for its bodies."""
    if equation.primitive.name == "cond":
        return (
            runs[int(inputs[0])](inputs[1:]) if is_tour else lax.switch(inputs[0], runs, inputs[1:])
        )
    loop = Loop(equation)

    def turn(carries: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        found = runs[0]([*inputs[: loop.carries.start], *carries, *rows])
        return found[: loop.carried], found[loop.carried :]

    starts, rows = inputs[loop.carries], inputs[loop.carries.stop :]
    if is_tour:
        turn(starts, [x[0] for x in rows])
        return jaxprs.bind(equation, inputs)
    # With a checkpoint, memory is that of one batch.
    finals, stacked = loop.rerun(jax.checkpoint(turn, prevent_cse=False), starts, rows)
    return [*finals, *stacked]
