"""Finding the outputs of a pricer that no plan gives a right derivative, and saying why."""

from collections.abc import Mapping, Sequence
from typing import Any

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, is_long_sum, terms
from stochad_jax._expectation.pricers.axes import LostError
from stochad_jax._expectation.pricers.choosing import UnclearError
from stochad_jax._expectation.pricers.cuts import Cut, Program
from stochad_jax._expectation.pricers.labels import located, may_jump
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.events.finder import find_sites
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Traits
from stochad_jax._expectation.program.reading import authors
from stochad_jax._expectation.program.reading.reader import read
from stochad_jax._expectation.survey import is_jump

_START = "differentiable cannot take this pricer apart, because "
_ONE_PATH = "Write the payoff of one path, and take its mean with sj.expectation."
_ALL_PATHS = (
    "Code that needs all paths at once takes sj.indicator(S - K) for S > K, and sj.quantile for a "
    "quantile. If that step may stay fixed, as an optimal exercise rule may, wrap its result in "
    "lax.stop_gradient."
)
NO_MEAN = (
    _START + "{} is not a mean over paths. Decorate the function that takes the mean, and wrap any "
    "result of single paths in lax.stop_gradient. For a payoff of one path, use sj.expectation."
)


def _lost(error: LostError) -> str:
    if isinstance(error, UnclearError):
        return (
            f"{_START}the code does not show which axis of the sum at {error.line} holds the "
            f"paths, or there are too few of them. {_ONE_PATH}"
        )
    if error.why == "joined":
        problem = f"`{error.name}` at {error.line} joins the paths, and depends on the parameters"
        return f"{_START}{problem}. {_ALL_PATHS}"
    return (
        f"{_START}the paths cannot be followed through `{error.name}` at {error.line}. {_ONE_PATH}"
    )


def by_output(
    program: Program,
    cuts: Mapping[Any, Cut],
    parts: Mapping[Any, Sequence[Any]],
    errors: Mapping[Any, LostError],
) -> list[str]:
    """The reason for each output, or "". The mappings are those of a `Plan`."""
    marks = program.marks
    # The values that depend on single paths, with the first reason why they were not averaged.
    single = {v: "" for v in program.inner.invars if Mark.SINGLE in marks[v]}
    faults: dict[Any, str] = {}  # The values that follow from a derivative that would be wrong.

    def fault_of(variable: Any) -> str:
        if variable in faults or variable not in single or Mark.VARIES not in marks[variable]:
            return faults.get(variable, "")
        step = program.made_by.get(variable)
        return single[variable] or NO_MEAN.format(
            f"the result from {authors.line_of(step)}" if step else "a result"
        )

    for equation in program.inner.eqns:
        result, inputs = next(iter(equation.outvars), None), slices.variables(equation.invars)
        reasons, found = (
            [single[v] for v in inputs if v in single],
            [faults.get(v, "") for v in inputs],
        )
        if cut := cuts.get(result):
            found = [*map(fault_of, cut.shared), *(faults.get(v, "") for v, _ in cut.leaves)]
            found, reasons = [*found, _before_noise(cut), _regression(cut)], []
        elif result in parts:
            found += [refusal for plan in parts[result] for refusal in plan.refusals]
            reasons = []
        elif Mark.MAY_VARY not in marks.together(equation.outvars) and is_long_sum(equation):
            reasons = []
        elif samplers.holds_draw(equation):
            reasons.append("")
        if reasons and result in errors:
            reasons.append(_lost(errors[result]))
        elif (reasons and equation.primitive.name in ("sort", "top_k")) or samplers.called(
            equation
        ).endswith(("quantile", "sort")):
            reasons += [_lost(located(LostError("joined"), equation))] * bool(
                reasons and Mark.VARIES in marks[result]
            )
        if isinstance(errors.get(result), UnclearError):
            found.append(_lost(errors[result]))
        for variable in equation.outvars:
            if reasons:
                single[variable] = next(filter(None, reasons), "")
            if any(found) and Mark.VARIES in marks[variable]:
                faults[variable] = next(filter(None, found))
    return [
        fault_of(v) if slices.variables([v]) and jaxprs.is_float(v) else ""
        for v in program.inner.outvars
    ]


def _before_noise(cut: Cut) -> str:
    """The reason if the code that makes the noise may jump. It is left to JAX's own derivative."""
    program = cut.program
    moved = [v for v, _ in cut.leaves if Mark.VARIES in program.marks[v] and v in program.made_by]
    if not moved:
        return ""
    inputs = program.inner.invars
    making = jaxprs.trace(
        lambda *x: slices.computed(program.jaxpr, moved, slices.values_of(program.jaxpr, x)), inputs
    )
    marks = program.marks.each(inputs)
    traits = [
        Traits(varies=Mark.VARIES in x, noisy=Mark.RANDOM in x or samplers.may_be_key(v))
        for v, x in zip(inputs, marks, strict=True)
    ]
    graph = read(making, traits)
    for doubt, line in find_sites(graph, [True] * len(moved), survey=True):
        if not (doubt.only_in_replays or doubt.is_guess):
            return f"{_START}it {doubt.problem.format(line)}. {doubt.cure}"
    for node in filter(is_jump, graph.everything()):
        lost = _lost(located(LostError("unknown"), program.made_by[moved[0]]))
        return f"{lost} The jump at {node.origin.line} would otherwise be missed."
    return ""


def _regression(cut: Cut) -> str:
    """The reason if a product of matrices that sums over the paths decides any outcome."""
    program = cut.program
    for variable in (v for v in cut.shared if (Mark.VARIES | Mark.RANDOM) in program.marks[v]):
        products = (
            x
            for x in slices.needed(program.jaxpr, [variable])[0]
            if x.primitive.name == "dot_general"
        )
        for product in products:
            if terms(product) < cut.paths or not all(
                Mark.RANDOM in x for x in program.marks.each(product.invars)
            ):
                continue
            after = {variable}
            for equation in (step.equation for step in cut.steps):
                if any(jaxprs.among(equation.invars, after)):
                    after.update(equation.outvars)
                    if (
                        may_jump(equation)
                        and Mark.SINGLE in program.marks.together(equation.invars)
                        and not samplers.called(equation).endswith(("solve", "inv"))
                    ):
                        problem = f"the regression at {authors.line_of(product)} joins the paths"
                        return f"{_START}{problem}, and depends on the parameters. {_ALL_PATHS}"
    return ""
