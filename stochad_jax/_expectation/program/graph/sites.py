"""The nodes whose outcomes can flip: comparisons and rankings."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.checksums import checksum_weights
from stochad_jax._expectation.program.graph.nodes import (
    Graph,
    Group,
    Node,
    Result,
    Run,
    Site,
    Value,
)
from stochad_jax._lean import one_copy
from stochad_jax._operators.delta import widened

# For each comparison of a and b: its trigger X, and whether it is true where X > 0 or where not.
# A test for equality only matters where one side sticks to the other, as in relu(x) == 0.
COMPARISONS: dict[str, tuple[Callable[[Any, Any], Any], bool]] = {
    "gt": (lambda a, b: a - b, True),
    "lt": (lambda a, b: b - a, True),
    "ge": (lambda a, b: b - a, False),
    "le": (lambda a, b: a - b, False),
    "lt_to": (lambda a, b: b - a, True),
    "le_to": (lambda a, b: a - b, False),
    "ne": (lambda a, b: jnp.abs(a - b), True),
    "eq": (lambda a, b: jnp.abs(a - b), False),
    "eq_to": (lambda a, b: jnp.abs(a - b), False),
}
EQUALITIES = {"eq", "ne", "eq_to"}
# Up to this many entries, comparing all pairs is faster than sorting.
FEW_ENTRIES = 48


@dataclasses.dataclass(eq=False)
class Decision(Node):
    """A node that may have sites. It has none until they are found to matter."""

    site: Site | None = None  # What its sites have in common.


@dataclasses.dataclass(eq=False)
class Comparison(Decision):
    """A comparison of floats. Its second output is for the use of its `Control`."""

    # The values of a `Ranking`, if the payoff uses this outcome only when those have ties.
    stands_in_for: Value | None = None
    hides_pole: bool = False  # What it chooses is infinite on its boundary, before a NaN test.

    @property
    def groups(self) -> list[Group]:
        return [Group((self.site,), self.outputs[0].aval.shape)] if self.site else []

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (outcome,) = jaxprs.bind(self.equation, inputs)
        if not self.site:
            return [outcome, None], []
        trigger = trigger_of(self.name, self.inputs, inputs, outcome)
        reports = [] if run.purpose == "replay" else [trigger]
        if not run.by_node:
            return [outcome, jnp.zeros_like(outcome, jnp.int8)], reports
        outputs, checksums = run.by_node[0].decide(self, inputs, trigger, run)
        return outputs, checksums if run.purpose == "replay" else reports


def trigger_of(
    name: str, values: Sequence[Value], operands: Sequence[Any], outcome: Array
) -> Array:
    """The trigger of a comparison. NaN becomes infinite, so that its outcome never flips."""
    formula, is_strict = COMPARISONS[name]
    a, b = (jnp.asarray(x, v.aval.dtype) for x, v in zip(operands, values, strict=True))
    trigger = widened(formula(a, b))
    stuck = jnp.where(outcome == is_strict, jnp.inf, -jnp.inf).astype(trigger.dtype)
    return _unless_nan(trigger, stuck)


@jax.custom_jvp
def _unless_nan(trigger: Array, otherwise: Array) -> Array:
    return jnp.where(trigger != trigger, otherwise, trigger)


# An infinite trigger gets no cotangent anyway. With this rule the backward pass stores nothing.
_unless_nan.defjvp(lambda inputs, tangents: (_unless_nan(*inputs), tangents[0]))


@dataclasses.dataclass(eq=False)
class NanTest(Comparison):
    """A test for NaN or infinity. Its trigger is ±1: it can be watched, but not measured."""

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (outcome,) = jaxprs.bind(self.equation, inputs)
        is_watched = self.site and run.purpose != "replay"
        trigger = jnp.where(outcome, 1, -1).astype(jnp.float32)
        return [outcome, None], [trigger] if is_watched else []


@dataclasses.dataclass(eq=False)
class Ranking(Decision):
    """Values whose order matters. A control may shift them, by moving later entries further.

    Each row has two sites. The trigger of the first belongs to the two entries that are nearest to
    changing places. That of the second is 0 if entries are equal, and otherwise infinite. The
    second output tells whether they often are.
    """

    axes: tuple[int, ...] = ()  # The axes along which the entries of one row lie.
    sign: int = 1  # Of equal entries, the first counts as the larger, or with −1 as the smaller.
    leader_only: bool = False  # Only the first in the order matters.

    @property
    def name(self) -> str:
        return "ranking"

    @property
    def entries(self) -> int:
        return math.prod(self.inputs[0].aval.shape[axis] for axis in self.axes)

    @property
    def groups(self) -> list[Group]:
        if not self.site:
            return []
        rows = self.inputs[0].aval.size // self.entries
        return [Group((self.site, dataclasses.replace(self.site, moves=False)), (rows, 2))]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        values = jnp.asarray(inputs[0])
        if not self.site:
            return [lax.stop_gradient(values), False], []
        last = range(values.ndim - len(self.axes), values.ndim)
        by_row = jnp.moveaxis(self.sign * widened(values), self.axes, last)
        # Values that are computed only once do equal themselves, and their own maximum.
        keys = one_copy(by_row.reshape(-1, self.entries))
        slope = jnp.linspace(-0.5, 0.5, self.entries, dtype=keys.dtype)[None]
        unshifted: tuple = jnp.zeros_like(keys[:, :1]), jnp.array(False)
        ranking_shift, has_ties = run.by_node[0].ranking_shift(run) if run.by_node else unshifted
        shifted = one_copy(lax.stop_gradient(keys + ranking_shift * slope))
        if run.purpose != "replay":
            reports = [self._triggers(keys, shifted, ranking_shift)]
        else:
            reports = [
                self.checksum(shifted) for control in run.by_node if control.reports_checksums
            ]
        shifted = jnp.moveaxis(self.sign * shifted.reshape(by_row.shape), last, self.axes)
        return [shifted.astype(values.dtype), has_ties], reports

    def checksum(self, keys: Array) -> Array:
        """A number that changes with the order of any row."""
        if self.leader_only:
            return jnp.sum(jnp.argmax(keys, 1) * checksum_weights(keys.shape[:1]), dtype=jnp.int32)
        return jnp.sum(places_of(keys, 1) * checksum_weights(keys.shape), dtype=jnp.int32)

    def _triggers(self, keys: Array, shifted: Array, ranking_shift: Array) -> Array:
        """The triggers by (row, site). Two entries change places where trigger plus shift is 0."""
        if self.leader_only:
            other = lax.broadcasted_iota(jnp.int32, keys.shape, 1)
            one = jnp.argmax(shifted, axis=1, keepdims=True).astype(jnp.int32)
            gaps = keys - jnp.take_along_axis(keys, one, axis=1)
        else:
            order = jnp.argsort(-shifted, axis=1).astype(jnp.int32)
            one, other = order[:, :-1], order[:, 1:]
            gaps = jnp.diff(jnp.take_along_axis(keys, order, axis=1), axis=1)
        apart = jnp.where(other == one, 1, other - one).astype(keys.dtype)
        is_pair = (jnp.abs(gaps) > 0) & (other != one)
        triggers = jnp.where(is_pair, gaps * ((self.entries - 1) / apart), jnp.inf)
        nearest = jnp.argmin(jnp.abs(triggers + ranking_shift), axis=1, keepdims=True)
        has_tie = jnp.any((gaps == 0) & (other != one), axis=1, keepdims=True)
        for_ties = jnp.where(has_tie, 0, jnp.inf).astype(keys.dtype)
        return jnp.concatenate([jnp.take_along_axis(triggers, nearest, axis=1), for_ties], axis=1)


def places_of(keys: Array, axis: int) -> Array:
    """The number of entries that lead each one."""
    if (count := keys.shape[axis]) > FEW_ENTRIES:
        return jnp.argsort(jnp.argsort(-keys, axis), axis).astype(jnp.int32)
    numbers = lax.broadcasted_iota(jnp.int32, keys.shape, axis)
    rivals = ((k, lax.index_in_dim(keys, k, axis)) for k in range(count))
    leads = (jnp.where(k < numbers, rival >= keys, rival > keys) for k, rival in rivals)
    return sum((x.astype(jnp.int32) for x in leads), jnp.zeros_like(numbers))


def decisions_with_sites(graph: Graph) -> list[Decision]:
    return [node for node in graph.everything() if isinstance(node, Decision) and node.site]
