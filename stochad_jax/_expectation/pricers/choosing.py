"""Choosing the sums that run over paths, and the axes that hold those.

Any axis that can be followed gives the right derivative, if it is long enough to be a sample. So
sizes only choose among such axes, and never stand in for following one.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import MANY_TERMS, Mark, is_sum, summed, terms
from stochad_jax._expectation.pricers.axes import Along, LostError
from stochad_jax._expectation.pricers.cuts import Cut, Program, Seed, Total
from stochad_jax._expectation.pricers.labels import located, may_jump, shrunk_shape
from stochad_jax._expectation.pricers.preparing import runs_batches
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation

# If the noise has a longer axis that might hold paths, there must be at least this many.
FEWEST_PATHS = 32
# This many sums, each over noise of its own, may be paths themselves and not means.
FEWEST_OUTER_PATHS = 8

_SCALINGS = {"mul", "div", "neg", "convert_element_type", "squeeze", "reshape", "broadcast_in_dim"}


class _Merit(NamedTuple):
    is_longest: bool  # No axis of one path's noise is longer.
    is_plain: bool  # Its noise comes straight from draws and inputs.
    paths: int


class UnclearError(LostError):
    """The code does not show which axis holds the paths, and some jump depends on that."""


class Sums(NamedTuple):
    """What becomes of a pricer's sums. Each dict is by the first result of an equation."""

    cuts: dict[Any, Cut]
    errors: dict[Any, LostError]
    decompositions: dict[Any, list[Any]]  # For the body of a loop over batches, or for each branch.


def chosen(
    program: Program, takes_short: bool, decompositions_inside: Callable[[Equation], list]
) -> Sums:
    """Go back from the outputs, and cut at each sum whose paths can be followed.

    With `takes_short`, an axis may hold the paths even if the noise has a longer one.
    """
    sums, wanted = Sums({}, {}, {}), set(slices.variables(program.inner.outvars))
    for equation in reversed(program.inner.eqns):
        if wanted.isdisjoint(equation.outvars):
            continue
        result, cut = equation.outvars[0], None
        is_moved = (Mark.MAY_VARY | Mark.RANDOM) in program.marks.together(equation.outvars)
        if is_moved and is_sum(equation) and jaxprs.is_float(result):
            try:
                if cut := _best_cut(program, equation, takes_short):
                    sums.cuts[result] = cut
            except LostError as error:
                sums.errors[result] = error.with_traceback(None)
        elif is_moved and runs_batches(equation, program.marks):
            sums.decompositions[result] = decompositions_inside(equation)
        wanted.update(cut.inputs if cut else slices.variables(equation.invars))
    return sums


def _best_cut(program: Program, equation: Equation, takes_short: bool) -> Cut | None:
    """None if it is better to cut at the sums before this one. `LostError` if there is no cut."""
    cuts, errors = _all_cuts(program, equation)
    if not cuts:
        raise next(iter(errors), located(LostError("unknown"), equation))
    best, results = max(cuts, key=_merit), equation.outvars[0].aval.size
    merit, leaves = _merit(best), dict(best.leaves).keys()
    if any(_merit(cut) == merit and dict(cut.leaves).keys() != leaves for cut in cuts):
        raise located(UnclearError("unknown"), equation)
    is_needed = _jumps_after_longer_sums(best)
    is_enough = merit.paths >= FEWEST_PATHS and results < max(merit.paths, MANY_TERMS)
    if takes_short and results < merit.paths:
        is_enough |= all(error.why != "joined" for error in errors)
    if merit.is_longest or (merit.is_plain and is_enough and (takes_short or is_needed)):
        return best
    if errors or is_needed:
        raise next(iter(errors), located(UnclearError("unknown"), equation))
    return None


def _all_cuts(program: Program, equation: Equation) -> tuple[list[Cut], list[LostError]]:
    """One for each axis that can be followed, and the errors of the others, from the longest."""
    tail = _tail(program, equation)
    total = Total(equation.outvars[0], (), frozenset(one.outvars[0] for one in tail))
    seeds = [
        Seed(one.outvars[0], k, length)
        for one in filter(is_sum, tail)
        for k, axes in enumerate(summed(one))
        if (length := one.invars[0].aval.shape[axes[0]]) > 1
    ]
    seeds.sort(key=lambda seed: -seed.paths)
    cuts, errors = list[Cut](), list[LostError]()
    for seed in seeds:  # The list grows, by the parts of an axis that can be cut into blocks.
        hints: set[int] = set()
        try:
            cuts.append(Cut(program, [total._replace(seeds=(seed,))], hints))
        except LostError as error:
            errors.append(located(error, equation))
        for count in (x for x in sorted(hints) if 1 < x < seed.paths and seed.paths % x == 0):
            within = seed._replace(paths=seed.paths // count, blocks=seed.blocks * count)
            seeds += [part for part in (within, seed._replace(paths=count)) if part not in seeds]
    return [_joined(cut, seeds) for cut in cuts if _has_noise(cut)], errors


def may_hold_paths(program: Program, variable: Any) -> bool:
    """Whether a value has many entries that each come from noise of their own."""
    for axis, length in enumerate(variable.aval.shape):
        trial = Total(variable, (Seed(None, 0, length),), frozenset(), (Along(axis, length),))
        with contextlib.suppress(LostError):
            if length >= FEWEST_OUTER_PATHS and _has_noise(Cut(program, [trial], set())):
                return True
    return False


def _tail(program: Program, last: Equation) -> list[Equation]:
    """A sum, and what leads to it from earlier sums by factors alone, as in a mean of means."""
    chain = [last]
    while True:
        random = [v for v in chain[-1].invars if Mark.RANDOM in program.marks[v]]
        is_divisor = (
            chain[-1].primitive.name == "div" and random and random[0] is chain[-1].invars[1]
        )
        step = program.made_by.get(random[0]) if len(random) == 1 and not is_divisor else None
        is_linear = step and (step.primitive.name in _SCALINGS or is_sum(step))
        if not (is_linear and jaxprs.is_float(random[0])):
            return chain[: max(k for k, one in enumerate(chain) if is_sum(one)) + 1]
        chain.append(step)


def _noise(cut: Cut) -> list[tuple[Any, Any]]:
    """The leaves that are random or hold keys."""
    return [
        x for x in cut.leaves if Mark.RANDOM in cut.program.marks[x[0]] or samplers.may_be_key(x[0])
    ]


def _has_noise(cut: Cut) -> bool:
    """Whether the axis runs along the noise, and not along a matrix that mixes it."""
    program, noise = cut.program, _noise(cut)
    drawn = [v for v, _ in noise if v in program.made_by or samplers.may_be_key(v)]
    common = [v for v in cut.shared if Mark.SINGLE in program.marks[v]]
    if not drawn and any(v in program.made_by and v.aval.size >= cut.paths for v in common):
        return False
    has_draws = any(samplers.holds_draw(step.equation) for step in cut.steps)
    sizes = [v.aval.size for v, _ in noise if has_draws or Mark.RANDOM in program.marks[v]]
    return bool(sizes) and (
        bool(drawn) or max(sizes) >= max((v.aval.size for v in common), default=0)
    )


def _merit(cut: Cut) -> _Merit:
    shapes = [shrunk_shape(v.aval.shape, label) for v, label in _noise(cut)]
    for equation, _, results, _ in cut.steps:
        if samplers.is_draw(equation):
            shapes.append(shrunk_shape(equation.outvars[0].aval.shape, results[0]))
        else:
            draws = filter(samplers.is_draw, jaxprs.with_inner([equation]))
            shapes += [draw.outvars[0].aval.shape for draw in draws]
    random = (v for v, _ in cut.leaves if Mark.RANDOM in cut.program.marks[v])
    is_plain = all(cut.program.source(v) is not None for v in random)
    return _Merit(all(n <= cut.paths for shape in shapes for n in shape), is_plain, cut.paths)


def _joined(cut: Cut, seeds: list[Seed]) -> Cut:
    """The cut with those further axes of paths that all its noise has."""
    for seed in seeds:
        (total,) = cut.totals
        if not any(_overlap(seed, other) for other in total.seeds):
            try:
                both = Cut(cut.program, [total._replace(seeds=(*total.seeds, seed))], set())
            except LostError:
                continue
            is_common = any(
                Mark.RANDOM in cut.program.marks[v] for v in {*both.shared} - {*cut.shared}
            )
            cut = both if _merit(both) > _merit(cut) and _has_noise(both) and not is_common else cut
    return cut


def _overlap(one: Seed, other: Seed) -> bool:
    first, second = sorted((one, other), key=lambda seed: seed.blocks)
    return one[:2] == other[:2] and second.blocks % (first.blocks * first.paths) != 0


def _jumps_after_longer_sums(cut: Cut) -> bool:
    """Whether the payoff may jump in a value that no sum over a longer axis would take in."""
    wanted, marks = {total.result for total in cut.totals}, cut.program.marks
    for equation in (step.equation for step in reversed(cut.steps)):
        if wanted.isdisjoint(equation.outvars):
            continue
        if any(is_sum(one) and terms(one) > cut.paths for one in jaxprs.with_inner([equation])):
            continue
        if (Mark.VARIES | Mark.RANDOM) in marks.together(equation.invars) and may_jump(equation):
            return True
        wanted.update(slices.variables(equation.invars))
    return False
