"""Choosing the axes of a sum that hold paths.

Any axis that can be followed gives the right derivative, if it is long enough to be a sample. So
sizes only choose among such axes, and never stand in for following one.
"""

from typing import Any, NamedTuple

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, is_sum, summed, terms
from stochad_jax._expectation.pricers.axes import LostError
from stochad_jax._expectation.pricers.cuts import Cut, Program, Seed, Total
from stochad_jax._expectation.pricers.labels import located, may_jump, shrunk_shape
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation

# If the noise has a longer axis, there must be at least this many paths.
FEWEST_PATHS = 32

_SCALINGS = {"mul", "div", "neg", "convert_element_type", "squeeze", "reshape", "broadcast_in_dim"}


class _Merit(NamedTuple):
    is_longest: bool  # No axis of one path's noise is longer.
    is_plain: bool  # Its noise comes straight from draws and inputs.
    paths: int


class UnclearError(LostError):
    """The code does not show which axis holds the paths, and some jump depends on that."""


def best_cut(program: Program, equation: Equation, takes_short: bool) -> Cut | None:
    """That for a sum of random values, or None if it is better to cut at the sums before it.

    It raises `LostError` if no axis can be followed. With `takes_short` it also takes an axis that
    is shorter than another one of the noise.
    """
    tail, result = _tail(program, equation), equation.outvars[0]
    results = frozenset(one.outvars[0] for one in tail)
    waiting = [
        Seed(one.outvars[0], k, one.invars[0].aval.shape[axes[0]])
        for one in filter(is_sum, tail)
        for k, axes in enumerate(summed(one))
    ]
    waiting.sort(key=lambda seed: -seed.paths)
    found, errors = dict[Seed, Cut](), list[LostError]()
    for seed in waiting:
        hints: set[int] = set()
        try:
            if seed.paths > 1 and _has_noise(
                cut := Cut(program, [Total(result, (seed,), results)], hints)
            ):
                found[seed] = cut
        except LostError as error:
            errors.append(located(error, equation))
        for count in (x for x in sorted(hints) if 1 < x < seed.paths and seed.paths % x == 0):
            parts = (
                seed._replace(paths=seed.paths // count, blocks=seed.blocks * count),
                seed._replace(paths=count),
            )
            waiting += [part for part in parts if part not in waiting]

    cuts = sorted((_joined(cut, list(found)) for cut in found.values()), key=_merit, reverse=True)
    if not cuts:
        raise next(iter(errors), located(LostError("unknown"), equation))
    best, merit = cuts[0], _merit(cuts[0])
    leaves = {v for v, _ in best.leaves}
    if any(_merit(x) == merit and {v for v, _ in x.leaves} != leaves for x in cuts):
        raise located(UnclearError("unknown"), equation)
    is_needed = _jumps_after_longer_sums(best)
    if merit.is_longest or (
        merit.is_plain and merit.paths >= FEWEST_PATHS and (takes_short or is_needed)
    ):
        return best
    if is_needed:
        raise next(iter(errors), located(UnclearError("unknown"), equation))
    if errors:
        raise errors[0]
    return None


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
    for step in (x for x in cut.steps if samplers.holds_draw(x.equation)):
        draws = filter(samplers.is_draw, jaxprs.with_inner([step.equation]))
        label = step.results[0] if samplers.is_draw(step.equation) else None
        shapes += [
            shrunk_shape(x.outvars[0].aval.shape, label)
            for x in draws
            if label or step.equation is not x
        ][: 1 if label else None]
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
