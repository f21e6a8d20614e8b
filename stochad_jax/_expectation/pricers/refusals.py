"""Finding the outputs of a pricer that cannot get a right derivative, and saying why."""

from collections.abc import Iterable
from typing import Any

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, is_long_sum, is_sum, terms
from stochad_jax._expectation.pricers.axes import LostError
from stochad_jax._expectation.pricers.choosing import Sums, UnclearError, may_hold_paths
from stochad_jax._expectation.pricers.cuts import Cut, Program
from stochad_jax._expectation.pricers.labels import located, may_jump
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.events.finder import find_sites
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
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
_NO_MEAN = (
    _START + "{} is not a mean over paths. Decorate the function that takes the mean, and wrap any "
    "result of single paths in lax.stop_gradient. For a payoff of one path, use sj.expectation."
)


def _lost(error: LostError) -> str:
    if isinstance(error, UnclearError):
        return (
            f"{_START}the code does not show which axis of the sum at {error.source_line} holds "
            f"the paths, or there are too few of them. {_ONE_PATH}"
        )
    if error.why == "joined":
        problem = (
            f"`{error.name}` at {error.source_line} joins the paths, and depends on the parameters"
        )
        return f"{_START}{problem}. {_ALL_PATHS}"
    operation = f"`{error.name}` at {error.source_line}"
    return f"{_START}the paths cannot be followed through {operation}. {_ONE_PATH}"


def check_whole(jaxpr: jaxprs.Jaxpr) -> None:
    """Raise if no output of a pricer can have a derivative."""
    equations = list(jaxprs.with_inner(own := jaxprs.opened(jaxpr)[0].eqns))
    if own and not any(map(is_sum, equations)) and not any(map(_is_sort, own)):
        raise NotImplementedError(
            _NO_MEAN.format(f"the result from {authors.source_line_of(own[-1])}")
        )
    for equation in own:
        if any(any(v.aval.sharding.spec) for v in equation.outvars if hasattr(v.aval, "sharding")):
            raise NotImplementedError(
                f"{_START}the array at {authors.source_line_of(equation)} is sharded along an "
                "explicit axis of a mesh. Use automatic axes or a shard_map, or write the payoff "
                "of one path for sj.expectation."
            )


def by_output(program: Program, sums: Sums) -> list[str]:
    """The reason for each output, or ""."""
    marks = program.marks
    # The values that depend on single paths, with any reason why they were not averaged.
    single = {v: "" for v in program.inner.invars if Mark.SINGLE in marks[v]}
    faults: dict[Any, str] = {}  # The values that follow from a derivative that would be wrong.

    def fault_of(variable: Any) -> str:
        if faults.get(variable) or variable not in single or Mark.VARIES not in marks[variable]:
            return faults.get(variable, "")
        step = program.made_by.get(variable)
        what = f"the result from {authors.source_line_of(step)}" if step else "a result"
        return single[variable] or _NO_MEAN.format(what)

    for equation in (one for one in program.inner.eqns if one.outvars):
        result, inputs = equation.outvars[0], slices.variables(equation.invars)
        found, error = [faults.get(v, "") for v in inputs], sums.errors.get(result)
        if cut := sums.cuts.get(result):
            found = [*map(fault_of, cut.shared), *(faults.get(v, "") for v, _ in cut.leaves)]
            found += [_before_noise(cut), _regression(cut)]
        elif decompositions := sums.decompositions.get(result):
            found += [
                refusal for decomposition in decompositions for refusal in decomposition.refusals
            ]
            by_result = zip(
                *(decomposition.reasons for decomposition in decompositions), strict=True
            )
            faults |= zip(equation.outvars, map(_first, by_result), strict=True)
        elif _is_single(program, equation, any(v in single for v in inputs)):
            if Mark.VARIES in marks[result] and _is_sort(equation):
                error = located(LostError("joined"), equation)
            reasons = [*(single.get(v, "") for v in inputs), _lost(error) if error else ""]
            single |= dict.fromkeys(equation.outvars, _first(reasons))
        if isinstance(error, UnclearError):
            found.append(_lost(error))
        if fault := _first(found):
            faults |= {v: fault for v in equation.outvars if Mark.VARIES in marks[v]}
    return [fault_of(v) if slices.variables([v]) else "" for v in program.inner.outvars]


def _first(reasons: Iterable[str]) -> str:
    return next(filter(None, reasons), "")


def _is_single(program: Program, equation: Equation, reads_single: bool) -> bool:
    """A long sum that no parameter moves needs no cut, and counts as a mean.

    So does one that has a cut. But either may run over the dates of a few paths. That matters as
    soon as its results can jump.
    """
    marks = program.marks
    if is_long_sum(equation) and Mark.MAY_VARY not in marks[equation.outvars[0]]:
        return False
    if reads_single or samplers.holds_draw(equation):
        return True
    if Mark.VARIES not in marks.together(equation.invars) or not may_jump(equation):
        return False
    random = (v for v in equation.invars if Mark.RANDOM in marks[v])
    return any(may_hold_paths(program, variable) for variable in random)


def _is_sort(equation: Equation) -> bool:
    names = (one.primitive.name for one in jaxprs.with_inner([equation]))
    return equation.primitive.name != "scan" and not {"sort", "top_k"}.isdisjoint(names)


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
    for problem, source_line in find_sites(graph, [True] * len(moved), survey=True):
        if not (problem.only_in_replays or problem.is_guess):
            return f"{_START}it {problem.text.format(source_line)}. {problem.cure}"
    for node in filter(is_jump, graph.everything()):
        lost = _lost(located(LostError("unknown"), program.made_by[moved[0]]))
        return f"{lost} The jump at {node.origin.source_line} would otherwise be missed."
    return ""


def _regression(cut: Cut) -> str:
    """The reason if a product of matrices that sums over the paths decides any outcome."""
    jaxpr, marks = cut.program.jaxpr, cut.program.marks

    def is_fit(equation: Equation) -> bool:
        is_product = equation.primitive.name == "dot_general" and terms(equation) >= cut.paths
        return is_product and all(Mark.RANDOM in mark for mark in marks.each(equation.invars))

    for variable in (v for v in cut.shared if (Mark.VARIES | Mark.RANDOM) in marks[v]):
        fit = next(filter(is_fit, slices.needed(jaxpr, [variable])[0]), None)
        if fit and _decides(cut, variable):
            problem = f"the regression at {authors.source_line_of(fit)} joins the paths"
            return f"{_START}{problem}, and depends on the parameters. {_ALL_PATHS}"
    return ""


def _decides(cut: Cut, variable: Any) -> bool:
    """Whether a common value reaches a jump of single paths."""
    after = {variable}
    for equation, _, results, _ in cut.steps:
        if any(jaxprs.among(equation.invars, after)):
            after.update(equation.outvars)
            if any(map(any, filter(None, results))) and may_jump(equation):
                return True
    return False
