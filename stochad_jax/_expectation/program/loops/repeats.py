"""Finding the blocks of equations that a Python loop has repeated, and what flows between them."""

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.reading import authors, primitives

# A scan pays from the first number of turns on, or from the second if they hold the third number of
# equations in all.
FEWEST_TURNS, FEWEST_LONG_TURNS, MANY_EQUATIONS = 8, 3, 400
# A block may hold its first equation this many times, as a month holds its days.
MOST_RECURRENCES = 64


class Operand(NamedTuple):
    """Where one operand of a block's equation comes from."""

    kind: Literal["own", "carried", "constant", "scanned"]
    by_turn: tuple[Any, ...]  # The variables and literals themselves.
    # For the first two kinds, the equation of its block and the output. If it is carried, that is
    # the block before.
    source: tuple[int, int] | None = None


class Repeat(NamedTuple):
    start: int  # Among the equations.
    blocks: list[Sequence[Equation]]
    operands: list[list[Operand]]  # By equation of a block.

    @property
    def end(self) -> int:
        return self.start + len(self.blocks) * len(self.operands)

    def slice_starts(self, position: int) -> np.ndarray | None:
        """By (turn, axis), where an equation cuts its operand, if that differs between turns."""
        if self.blocks[0][position].primitive.name != "slice":
            return None
        starts = np.array([block[position].params["start_indices"] for block in self.blocks])
        return starts if np.any(starts != starts[:1]) else None


def repeats_in(equations: Sequence[Equation]) -> Iterator[Repeat]:
    """From the first equation on, the longest repeat that begins at each."""
    if len(equations) < 2 * FEWEST_TURNS:
        return
    numbers: dict[Hashable, int] = {}
    codes = np.array([numbers.setdefault(_signature(one), len(numbers)) for one in equations])
    places = collections.defaultdict(list)
    for k, code in enumerate(codes):
        places[code].append(k)
    start = 0
    while start < len(codes):
        later = [k for k in places[codes[start]] if k > start][:MOST_RECURRENCES]
        runs = {k - start: _run_length(codes, start, k - start) for k in later}
        periods = [p for p, length in runs.items() if p > 1 and _pays(length // p, p)]
        # A multiple of a period has nearly the same length, and is the worse choice.
        period = max(periods, key=lambda p: runs[p] - p, default=0)
        found = period and _aligned(equations, start, start + runs[period], period)
        if found:
            yield found
        start = found.end if found else start + max(period, 1)


def _pays(turns: int, period: int) -> bool:
    return turns >= FEWEST_TURNS or (
        turns >= FEWEST_LONG_TURNS and turns * period >= MANY_EQUATIONS
    )


def _run_length(codes: np.ndarray, start: int, period: int) -> int:
    """For how many equations the codes have this period."""
    differ = np.flatnonzero(codes[start + period :] != codes[start:-period])
    return period + (differ[0] if len(differ) else len(codes) - start - period)


def _aligned(equations: Sequence[Equation], start: int, end: int, period: int) -> Repeat | None:
    """The repeat whose blocks begin where the loop's body does, so that no statement is torn."""
    source_lines = [
        authors.user_source_lines(equation) for equation in equations[start : start + period]
    ]
    firsts = [
        k
        for k, source_line in enumerate(source_lines)
        if source_line == min(source_lines) and source_line != source_lines[k - 1]
    ]
    first = start + (firsts or [0])[0]
    for begin in (first, first + period):  # The first turn may read what the others carry.
        blocks = [equations[k : k + period] for k in range(begin, end - period + 1, period)]
        if _pays(len(blocks), period) and (operands := _flow(blocks)):
            repeat = Repeat(begin, blocks, operands)
            if all(_is_row(repeat, position) for position in range(period)):
                return repeat
    return None


def _is_row(repeat: Repeat, position: int) -> bool:
    """A cut that changes from turn to turn must move along one axis of one array."""
    starts = repeat.slice_starts(position)
    if starts is None:
        return True
    is_dense = set(repeat.blocks[0][position].params["strides"] or [1]) == {1}
    is_constant = repeat.operands[position][0].kind == "constant"
    return is_dense and is_constant and np.count_nonzero(np.ptp(starts, axis=0)) == 1


def _flow(blocks: list[Sequence[Equation]]) -> list[list[Operand]] | None:
    """None if some operand is of none of the four kinds."""
    made = {
        variable: (turn, (position, k))
        for turn, block in enumerate(blocks)
        for position, equation in enumerate(block)
        for k, variable in enumerate(equation.outvars)
    }

    def operand(*by_turn: Any) -> Operand | None:
        sources = [None if jaxprs.literal(v) is not None else made.get(v) for v in by_turn]
        if not any(sources):
            is_constant = len(set(map(identity, by_turn))) == 1
            return Operand("constant" if is_constant else "scanned", by_turn)
        source = sources[-1] and sources[-1][1]
        if sources == [(turn, source) for turn in range(len(blocks))]:
            return Operand("own", by_turn, source)
        is_carried = sources == [None, *((turn, source) for turn in range(len(blocks) - 1))]
        return Operand("carried", by_turn, source) if is_carried else None

    found = [[*map(operand, *(one.invars for one in alike))] for alike in zip(*blocks, strict=True)]
    return None if any(None in own for own in found) else found  # type: ignore[return-value]


def identity(variable: Any) -> Hashable:
    """Equal for the same variable, and for literals of the same number."""
    value = jaxprs.literal(variable)
    return variable if value is None else (variable.aval.dtype, np.asarray(value).tobytes())


def _signature(equation: Equation) -> Hashable:
    """Equal for equations that one line has written on different turns."""
    moving = ("start_indices", "limit_indices") if equation.primitive.name == "slice" else ()
    types = tuple(
        (v.aval.shape, v.aval.dtype)
        for v in (*equation.invars, *equation.outvars)
        if hasattr(v.aval, "dtype")
    )
    found = tuple(jaxprs.frames(equation)), types, operation_of(equation, moving)
    try:
        hash(found)
    except TypeError:
        return object()
    return found


def operation_of(equation: Equation, ignored: Sequence[str] = ()) -> Hashable:
    """Equal for equations that do the same to their inputs."""
    name, params = jaxprs.operation(equation)
    if equation.effects or name in primitives.OPAQUE | primitives.STATEFUL:
        return object()
    if primitives.has_own_rule(equation):
        # A user's rule may differ from turn to turn in ways that its body does not show.
        body = jaxprs.body(equation)
        return (name, _setting(body)) if authors.is_written_by_jax(body) else object()
    settings = tuple((key, _setting(x)) for key, x in params.items() if key not in ignored)
    return name, equation.ctx, settings


def _setting(thing: Any) -> Hashable:
    if isinstance(thing, tuple | list):
        return tuple(map(_setting, thing))
    if not jaxprs.is_jaxpr(thing):
        return thing
    jaxpr, consts = jaxprs.opened(thing)
    made = [*jaxpr.constvars, *jaxpr.invars, *(v for one in jaxpr.eqns for v in one.outvars)]
    numbers = {variable: k for k, variable in enumerate(made)}

    def names(variables: Sequence[Any]) -> Hashable:
        return tuple(numbers.get(key, key) for key in map(identity, variables))

    steps = tuple((operation_of(one), names(one.invars)) for one in jaxpr.eqns)
    return tuple(map(id, consts)), steps, names(jaxpr.outvars)
