"""*Flags*, which say only whether some comparisons all hold, and what operations make of them.

An operation is tried on every combination of its flags. If one combination gives one result and all
the others give another, that result is a flag again.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from stochad_jax._expectation.program.graph.nodes import Value

# It adds the nodes of a margin to the graph when it is first called, and gives that margin.
Recipe = Callable[[], Value]

# A count of breaches is a flag that has any value from its least up to this one where it fails.
MANY = 1e9
_RESULTS: dict[str, Callable[..., float]] = {
    **{"and": min, "or": max, "not": lambda x: 1 - x, "min": min, "max": max, "neg": operator.neg},
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "div": lambda x, y: x / y if y else float("nan"),
    "clamp": lambda low, x, high: min(max(x, low), high),
    "select_n": lambda which, *cases: (
        cases[int(which)] if 0 <= which < len(cases) else float("nan")
    ),
    "copy": lambda x: x,
}
# What these make of a count is known from what they make of its two ends.
_MONOTONE = {"add", "div", "copy", "min", "eq", "ne", "lt", "le", "gt", "ge"}


class Barrier(NamedTuple):
    """What comparisons have in common if the least of their margins can stand for them."""

    level: Hashable
    is_upper: bool
    is_strict: bool
    operand: str  # The operation that made the compared value. Others may be in other units.


@dataclasses.dataclass(eq=False)
class Condition:
    """A condition that holds if all its margins are positive."""

    margins: dict[Barrier, list[Recipe]]
    comparisons: int  # How many each entry stands for.
    is_growing: bool = False  # A scan adds to it on every turn. Only one turn is then counted.
    opposite: "Condition | None" = None  # Only a single comparison has one.


class Flag(NamedTuple):
    """A value's number where its condition holds, and where it fails. A count has two of those."""

    condition: Condition
    held: float
    failed: tuple[float, ...]

    def reversed(self) -> "Flag | None":
        opposite = self.condition.opposite
        return Flag(opposite, self.failed[0], (self.held,)) if opposite else None


def result_of(name: str, inputs: Sequence[Flag | float]) -> Flag | float | None:
    """The flag or number that an elementwise operation makes of such, if it makes one."""
    has_count = any(isinstance(x, Flag) and len(x.failed) > 1 for x in inputs)
    if name not in _RESULTS or (has_count and name not in _MONOTONE):
        return None
    flags = list({x.condition: x for x in inputs if isinstance(x, Flag)}.values())
    if not flags:
        return float(_RESULTS[name](*inputs))
    if has_count and len(flags) < sum(isinstance(x, Flag) for x in inputs):
        return None
    for wanted in itertools.product(*([f.condition, f.condition.opposite] for f in flags)):
        if None in wanted:
            continue
        # A flag's first state is that in which the wanted condition holds.
        states = [
            [None, *range(len(flag.failed))] if condition is flag.condition else [0, None]
            for flag, condition in zip(flags, wanted, strict=True)
        ]
        held, *others = (
            float(_RESULTS[name](*(_number(x, flags, state) for x in inputs)))
            for state in itertools.product(*states)
        )
        failed, conditions = tuple(set(others)), [c for c in wanted if c]
        if len(failed) > 1 and held == 0 < min(failed) and name in ("add", "div", "copy"):
            return Flag(_all_of(conditions), 0.0, (min(failed), MANY))
        if len(failed) == 1 and abs(held - failed[0]) > 0:
            return Flag(_all_of(conditions), held, failed)
    return None


def _number(x: Flag | float, flags: list[Flag], state: Sequence[int | None]) -> float:
    """An input's value. Each of the distinct `flags` holds (None), or fails in some way."""
    if not isinstance(x, Flag):
        return x
    failure = state[[flag.condition for flag in flags].index(x.condition)]
    return x.held if failure is None else x.failed[failure]


def _all_of(conditions: list[Condition]) -> Condition:
    if len(conditions) == 1:
        return conditions[0]
    margins: dict[Barrier, list[Recipe]] = {}
    for condition in conditions:
        for barrier, recipes in condition.margins.items():
            margins[barrier] = list(dict.fromkeys(margins.get(barrier, []) + recipes))
    count = sum(condition.comparisons for condition in conditions)
    return Condition(margins, count, any(condition.is_growing for condition in conditions))
