"""Which sums of a pricer become means of payoffs, and what follows from them."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.derivatives.attached import as_fixed
from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.keys import Keys
from stochad_jax._expectation.draws.marks import Mark
from stochad_jax._expectation.pricers import refusals
from stochad_jax._expectation.pricers.choosing import Sums, chosen
from stochad_jax._expectation.pricers.cuts import Cut, Program
from stochad_jax._expectation.pricers.means import Averager, Means
from stochad_jax._expectation.pricers.preparing import prepared
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.slices import Loop


class Decomposition:
    """The decomposition of a jaxpr that is `without_calls`. The lists are by input.

    `known` is as `Keys` takes it. For each output, `reasons` holds why it has no derivative, or "".
    `refusals` holds the same for those that are floats.
    """

    def __init__(
        self, jaxpr: Jaxpr, given: list[Mark], laws: list[Any], known: list[Any], reads: bool
    ) -> None:
        jaxpr, self._constants = jaxprs.with_constants_as_inputs(prepared(jaxpr, given, known))
        more = [None] * len(self._constants)
        self.program = program = Program(jaxpr, [Mark.NONE] * len(more) + given)
        self._laws: dict[Any, Any] = {
            v: x for v, x in zip(program.inner.invars, more + laws, strict=True) if x
        }
        self._known, self._reads = [*self._constants, *known], reads
        self._sums = chosen(program, False, self._decompositions_inside)
        self.reasons = refusals.by_output(program, self._sums)
        if any(self.reasons):
            other = chosen(program, True, self._decompositions_inside)
            if (reasons := refusals.by_output(program, other)).count("") > self.reasons.count(""):
                self._sums, self.reasons = other, reasons
        pairs = zip(self.reasons, program.inner.outvars, strict=True)
        self.refusals = [reason * jaxprs.is_float(v) for reason, v in pairs]
        self._tasks = [
            Means(task, self._laws, reads, self._known) if isinstance(task, Cut) else task
            for task in _in_order(program, self._sums)
        ]
        # Outside jit, a loop that is not compiled here would be compiled again on every call.
        self._reruns: dict[Any, Any] = {
            v: jax.jit(
                functools.partial(_rerun, program.made_by[v], decompositions), static_argnums=(0, 1)
            )
            for v, decompositions in self._sums.decompositions.items()
        }
        self._held = _held_inputs(program, self._sums)

    def _decompositions_inside(self, equation: Equation) -> list["Decomposition"]:
        """The decompositions of the body of a loop over batches, or of a choice's branches."""
        is_loop, given = equation.primitive.name == "scan", self.program.marks.inside(equation)
        laws = self._laws_of(equation, equation.invars[not is_loop :])
        if is_loop:
            laws[Loop(equation).carries] = [None] * Loop(equation).carried
        bodies = [jaxprs.body(equation)] if is_loop else equation.params["branches"]
        return [
            Decomposition(body, given, laws, [None] * len(laws), self._reads) for body in bodies
        ]

    def _laws_of(self, equation: Equation, operands: Sequence[Any]) -> list[Any]:
        """An operand has the law of the draw that it picks from, if no other one reads that."""
        program = self.program
        sources = [program.source(v) if slices.variables([v]) else None for v in operands]
        steps = filter(None, map(program.made_by.get, dict.fromkeys(sources)))
        draws = [
            x for x in steps if self._reads and samplers.law_of(x) and not samplers.is_sobol(x)
        ]
        keys, laws = Keys(program.jaxpr, equation.outvars, draws, self._known), dict(self._laws)
        if keys.is_sure and not (keys.clashing or keys.twins):
            laws |= {draw.outvars[0]: samplers.law_of(draw) for draw in draws}
        mixed = [v for v, source in zip(operands, sources, strict=True) if source is None]
        read = slices.needed(program.jaxpr, mixed)[1]
        return [laws.get(v) if sources.count(v) == 1 and v not in read else None for v in sources]

    def run(self, average: Averager, inputs: Sequence[Any], is_tour: bool = False) -> list[Any]:
        """The outputs. A tour takes only the first turn of a loop, and so stays outside any jit."""
        jaxpr, inner = self.program.jaxpr, self.program.inner
        pairs = zip(inner.invars, [*self._constants, *inputs], strict=True)
        inputs = [as_fixed(x) if v in self._held else x for v, x in pairs]
        values = slices.values_of(jaxpr, inputs)
        for task in self._tasks:
            if isinstance(task, Means):
                task(values, inputs, average)
            else:
                rerun = self._reruns[task.outvars[0]]
                rerun = rerun.__wrapped__ if is_tour else rerun
                found = rerun(average, is_tour, slices.computed(jaxpr, task.invars, values))
                values.update(zip(task.outvars, found, strict=True))
        for variable in itertools.compress(inner.outvars, self.refusals):
            values.setdefault(variable, jnp.zeros(variable.aval.shape, variable.aval.dtype))
        return slices.computed(jaxpr, inner.outvars, values)


def _in_order(program: Program, sums: Sums) -> list[Any]:
    """The cuts, and the equations that have decompositions, each after those that it needs.

    Cuts that share noise are joined.
    """
    stages, tasks = dict[Any, int](), list[tuple[int, Any]]()
    for equation in (one for one in program.inner.eqns if one.outvars):
        cut, has_decompositions = (
            sums.cuts.get(equation.outvars[0]),
            equation.outvars[0] in sums.decompositions,
        )
        inputs = cut.inputs if cut else slices.variables(equation.invars)
        stage = max((stages.get(v, 0) for v in inputs), default=0) + bool(cut or has_decompositions)
        stages |= dict.fromkeys(equation.outvars, stage)
        if has_decompositions:
            tasks.append((stage, equation))
        elif cut:
            alike = ((k, x) for k, (own, x) in enumerate(tasks) if own == stage and type(x) is Cut)
            joined = ((k, both) for k, other in alike if (both := other.with_sums_of(cut)))
            k, task = next(joined, (len(tasks), cut))
            tasks[k : k + 1] = [(stage, task)]
    return [task for _, task in sorted(tasks, key=lambda pair: pair[0])]


def _held_inputs(program: Program, sums: Sums) -> set[Any]:
    """The inputs that are not differentiated, and move noise that the cuts take to be fixed."""
    marks, moved = program.marks, Mark.MAY_VARY | Mark.SINGLE
    made = (v for cut in sums.cuts.values() for v in cut.inputs if v in program.made_by)
    noise = [v for v in made if moved in marks[v] and Mark.VARIES not in marks[v]]
    return {v for v in slices.needed(program.jaxpr, noise)[1] if marks[v] == Mark.MAY_VARY}


def _rerun(
    equation: Equation,
    decompositions: list[Decomposition],
    average: Averager,
    is_tour: bool,
    inputs: list[Any],
) -> list[Any]:
    """A loop over batches or a choice, with these decompositions for its bodies."""
    runs = [
        functools.partial(decomposition.run, average, is_tour=is_tour)
        for decomposition in decompositions
    ]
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
