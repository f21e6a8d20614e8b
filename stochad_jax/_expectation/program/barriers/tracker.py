"""Following flags through one graph, and through the scans in it. This changes nothing."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stochad_jax._expectation.program.barriers import masks
from stochad_jax._expectation.program.barriers.flags import (
    Barrier,
    Condition,
    Flag,
    Recipe,
    result_of,
)
from stochad_jax._expectation.program.barriers.writer import Writer, lazily
from stochad_jax._expectation.program.events.expressions import (
    COPIES,
    number_of,
    operands_of,
    source_of,
)
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Comparison

_JOINS = {
    **{"reduce_and": "and", "reduce_or": "or", "reduce_min": "min", "reduce_max": "max"},
    **{"reduce_prod": "mul", "reduce_sum": "add"},
}
_MOVES = {"broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"}
# A scan's body is followed at most this many times, until the flags that it carries stay the same.
MOST_PASSES = 4


class Exit(NamedTuple):
    """A place where a flag is read by something that does not give a flag."""

    flag: Flag
    values: list[Value]  # The inputs of a node, or the outputs of a graph.
    position: int
    writer: Writer
    node: Node  # The one that made the flag.


class Tracker:
    """The flags of one graph. Comparisons with the `refused` levels give none."""

    def __init__(self, graph: Graph, used: list[bool], dtype: Any, refused: set[Hashable]) -> None:
        self.graph, self.refused, self.writer = graph, refused, Writer(graph, dtype)
        self.producers, self.live = graph.producers(), graph.live(used)
        self.known: dict[Value, Flag | float] = {}
        self.outside: dict[Value, Hashable] = {}  # The names of a scan's constants outside it.
        self.exits: list[Exit] = []
        self._running: dict[Value, Flag] = {}  # What each running reduction joins.

    def run(self) -> None:
        for node in self.graph.nodes:
            if self.live.isdisjoint(node.outputs):
                continue
            if isinstance(node, Scan):
                self._scan(node)
            elif (found := self._comparison(node) or self._operation(node)) is not None:
                self.known[node.outputs[0]] = found
            else:
                self.read(node.inputs, range(len(node.inputs)), node)

    def read(self, values: list[Value], positions: Any, at: Node) -> None:
        """Note that these values are needed as they are."""
        for k in positions:
            if isinstance(flag := self.known.get(values[k]), Flag):
                self.exits.append(
                    Exit(flag, values, k, self.writer, self.producers.get(values[k], at))
                )

    def _get(self, value: Value) -> Flag | float | None:
        return self.known[value] if value in self.known else number_of(value, self.producers)

    def _name(self, value: Value) -> Hashable:
        number, value = number_of(value, self.producers), source_of(value, self.producers, COPIES)
        return self.outside.get(value, value) if number is None else number

    def _comparison(self, node: Node) -> Flag | None:
        if type(node) is not Comparison or not node.site or node.site.is_equality:
            return None
        operands = operands_of(node, self.producers)
        position = int(operands[0].traits.noisy)
        level, operand = operands[position], source_of(operands[1 - position], self.producers)
        name = node if level.traits.noisy else self._name(level)
        if name in self.refused or node.site.is_unbounded:
            return None
        formula, is_strict = COMPARISONS[node.name]
        is_upper = (
            (formula(1, 0) > 0) == is_strict if not position else (formula(1, 0) > 0) != is_strict
        )
        made_by = self.producers[operand].name if operand in self.producers else ""
        is_array = level.aval.size > 1 and not level.traits.noisy

        def condition(holds: bool) -> Condition:
            barrier = Barrier(name, is_upper == holds, is_strict == holds, made_by)
            return Condition({barrier: [self.writer.margin(node, holds, [level] * is_array)]}, 1)

        holding, failing = condition(True), condition(False)
        holding.opposite, failing.opposite = failing, holding
        return Flag(holding, 1.0, (0.0,))

    def _operation(self, node: Node) -> Flag | float | None:
        if self.known.keys().isdisjoint(node.inputs):
            return None
        name = node.name
        if name == "select_n" and node.origin.package and _is_nan(node.inputs[-1], self.producers):
            return self.known.get(node.inputs[1])
        if not _is_exact(node):
            return None
        if name in ("slice", "dynamic_slice") and (found := self._one_date(node)):
            return found
        inputs = [x for x in map(self._get, node.inputs) if x is not None]
        if len(inputs) < len(node.inputs):
            return self._masked(node)
        first, dtype = inputs[0], node.outputs[0].aval.dtype
        if name in _MOVES:
            if not isinstance(first, Flag):
                return first
            return self.writer.through(lambda x: jaxprs.bind(node.equation, [x])[0], first, node, 1)
        if name in _JOINS and isinstance(first, Flag):
            return self._reduced(node, first)
        if name in masks.RUNNING and isinstance(first, Flag):
            if not (joined := _joined(masks.RUNNING[name], first)):
                return None
            self._running[node.outputs[0]] = joined
            return masks.running(self.writer, node, joined)
        if name == "convert_element_type":
            return (
                result_of("ne", [first, 0.0]) if dtype.kind == "b" else result_of("copy", [first])
            )
        return result_of(name, inputs)

    def _reduced(self, node: Node, flag: Flag) -> Flag | None:
        axes = node.equation.params["axes"]
        times = math.prod(node.inputs[0].aval.shape[axis] for axis in axes)
        if not (times and (joined := _joined(_JOINS[node.name], flag))):
            return None
        return self.writer.through(functools.partial(jnp.min, axis=axes), joined, node, times)

    def _one_date(self, cut: Node) -> Flag | None:
        whole, *starts = cut.inputs
        if whole not in self._running or any(start.traits.noisy for start in starts):
            return None
        reduction = self.producers[whole]
        if cut.outputs[0].aval.shape[reduction.equation.params["axis"]] != 1:
            return None
        return masks.on_one_date(self.writer, reduction, self._running[whole], cut)

    def _masked(self, node: Node) -> Flag | None:
        mask, *others = {value: None for value in node.inputs if self._get(value) is None}
        is_mask = source_of(mask, self.producers, COPIES).aval.dtype == bool
        if others or not is_mask or mask.traits.noisy:
            return None
        return masks.masked(self.writer, node, list(map(self._get, node.inputs)), mask)

    def _scan(self, scan: Scan) -> None:
        (body,), first = scan.graphs, scan.constants
        used = scan.uses([value in self.live for value in scan.outputs])[1][0]
        starts = {k: self._get(value) for k, value in enumerate(scan.inputs[scan.carries])}
        carried = {k: start for k, start in starts.items() if start is not None and used[k]}
        passes = 0
        while True:
            inner = Tracker(body, list(used), self.writer.dtype, self.refused)
            inner.outside = {
                own: self._name(v) for own, v in zip(body.inputs, scan.inputs[:first], strict=False)
            }
            carries = {k: _Carry(self, inner, scan, k, guess) for k, guess in carried.items()}
            inner.known = {body.inputs[first + k]: carry.before for k, carry in carries.items()}
            inner.run()
            found = {k: carry.next_guess() for k, carry in carries.items()}
            unsettled = {k for k, carry in carries.items() if not carry.is_settled()}
            if not unsettled:
                break
            passes += 1
            dropped = {k for k in unsettled if found[k] is None or passes >= MOST_PASSES}
            carried = {k: guess for k, guess in found.items() if k not in dropped and guess}

        self.known |= {scan.outputs[k]: carry.last(inner) for k, carry in carries.items()}
        self.read(
            scan.inputs, (k for k in range(len(scan.inputs)) if k - first not in carries), scan
        )
        inner.read(
            body.outputs, (k for k, flag in enumerate(used) if flag and k not in carries), scan
        )
        self.exits += inner.exits


class _Carry:
    """The guess that a scan carries a flag, whose condition grows from turn to turn."""

    def __init__(
        self, outer: Tracker, inner: Tracker, scan: Scan, k: int, guess: Flag | float
    ) -> None:
        self._outer, self._inner, self._scan = outer, inner, scan
        self._start, self._result = (
            outer._get(scan.inputs[scan.constants + k]),
            inner.graph.outputs[k],
        )
        self._margins: dict[Barrier, Value] = {}
        self._recipes: dict[Barrier, list[Recipe]] = {}
        self.before = guess
        if isinstance(guess, Flag):
            self._margins = {
                b: inner.writer.blank(self._result.aval.shape) for b in guess.condition.margins
            }
            self._recipes = {b: [lazily(self._margins.__getitem__, b)] for b in self._margins}
            self.before = guess._replace(condition=Condition(self._recipes, 0, is_growing=True))

    def next_guess(self) -> Flag | None:
        """The flag after one turn, if it has the start's value wherever its condition holds."""
        after, start = self._inner.known.get(self._result), self._start
        held = start.held if isinstance(start, Flag) else start
        forms = (after, after.reversed()) if isinstance(after, Flag) else ()
        return next((form for form in forms if form and form.held == held), None)

    def is_settled(self) -> bool:
        before, after, start = self.before, self.next_guess(), self._start
        if not (isinstance(before, Flag) and after and after.failed == before.failed):
            return False
        barriers = self._margins.keys()
        if isinstance(start, Flag) and not (
            start.failed == after.failed and start.condition.margins.keys() <= barriers
        ):
            return False
        return after.condition.margins.keys() == barriers

    def last(self, inner: Tracker) -> Flag:
        """The flag after the last turn."""
        after, start, scan, shape = (
            self.next_guess(),
            self._start,
            self._scan,
            self._result.aval.shape,
        )
        assert after
        earlier = start.condition if isinstance(start, Flag) else Condition({}, 0)

        def carried(barrier: Barrier) -> Value:
            first = self._outer.writer.least(earlier.margins.get(barrier, []), shape, scan)
            # The carried margin stays out of the others' stack, to show as a running minimum.
            recipes, before = after.condition.margins[barrier], self._recipes[barrier]
            new = lazily(inner.writer.least, [x for x in recipes if x not in before], shape, scan)
            then = inner.writer.least([*(x for x in before if x in recipes), new], shape, scan)
            return scan.add_carry(first, self._margins[barrier], then)

        margins: dict[Barrier, list[Recipe]] = {b: [lazily(carried, b)] for b in self._margins}
        count = after.condition.comparisons * scan.length + earlier.comparisons
        return after._replace(condition=Condition(margins, count, earlier.is_growing))


def _joined(name: str, flag: Flag) -> Flag | None:
    """The form in which any number of a flag's entries can be joined by an operation."""
    for form in filter(None, (flag, flag.reversed())):
        alone = form._replace(condition=dataclasses.replace(form.condition, opposite=None))
        another = alone._replace(condition=dataclasses.replace(alone.condition))
        joined = result_of(name, [alone, another])
        # Joining more entries must change nothing.
        if isinstance(joined, Flag) and (joined.held, joined.failed[0]) == (
            alone.held,
            alone.failed[0],
        ):
            return alone._replace(failed=joined.failed)
    return None


def _is_nan(value: Value, producers: dict[Value, Node]) -> bool:
    """`indicator` passes a NaN on in this way. That makes the mean NaN, whatever is done here."""
    constant = source_of(value, producers).constant
    return jaxprs.is_known(constant) and np.ndim(constant) == 0 and bool(np.isnan(constant))


def _is_exact(node: Node) -> bool:
    """Whether plain arithmetic gives what a node does, without rounding down or overflow."""
    dtype = node.outputs[0].aval.dtype
    if not jaxprs.is_real_number(node.outputs[0]) or (dtype.kind != "b" and dtype.itemsize < 4):
        return False
    if jaxprs.is_float(node.outputs[0]) or dtype.kind == "b":
        return True
    takes_floats = any(map(jaxprs.is_float, node.inputs))
    return not takes_floats and node.name not in (
        "div",
        "not",
        "and",
        "or",
        "reduce_and",
        "reduce_or",
    )
