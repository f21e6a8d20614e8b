"""Comparisons: recording their triggers, and flipping them in a replay."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.inverses import Link
from stochad_jax._expectation.graph.nodes import Graph, Node, Result, Run, Site

# For each comparison of a and b: its trigger X, and whether it is true where X > 0 or where not.
# A test for equality only matters where one side sticks to the other, as in relu(x) == 0.
COMPARISONS: dict[str, tuple[Callable[[Array, Array], Array], bool]] = {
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

# What a replay tells a site to do. A site that is held or flipped has its operand pinned just
# beside the boundary. The command times `EXACT` pins it on the boundary itself, and times `SLIGHT`
# moves it only this share of the way there.
FREE, HOLD, FLIP = 0, 1, -1
EXACT, SLIGHT, SLIGHT_SHARE = 2, 3, 1 / 16

# Rounding may move a trigger between two runs by this share of it, plus this many units in the
# last place of its operands. Within one run, equal triggers differ by far less.
SAME_SHARE, SAME_ULPS, TIE_ULPS = 0.01, 1000, 4


@dataclasses.dataclass(eq=False)
class Comparison(Node):
    """A comparison of floats. Its second output is the command that it has carried out.

    Its *source* is the value that it compares after rescaling it: S, for log(S) > log(K) or for S /
    K > 1. Its inputs are the two operands, then the source, and then the other inputs of the
    `links` that lead to the source.

    What it takes and reports depends on the purpose of the run. To *record*, it reports its
    triggers. To *replay*, it takes the recorded triggers, a command, and the distance of the
    flipped site's source from its boundary, and it reports its new triggers. To *drift* is to run
    the path at other parameters with every outcome kept as it was recorded. It then reports its new
    triggers and their rounding, and the same two for its source.
    """

    site: Site | None = None  # None if it is not recorded.
    is_mixed: bool = False  # As in `Site`, and so is the next.
    merges: int = 0
    is_continuous: bool = False  # It is already known to make no jump.
    is_fixed: bool = False  # No flip and no pin can change its operands.
    links: Sequence[Link] = ()
    level: int = 1  # The operand that the links do not start from.

    @property
    def sites(self) -> list[Site]:
        return [self.site] * math.prod(self.outputs[0].aval.shape) if self.site else []

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (outcome,) = jaxprs.bind(self.equation, inputs[:2])
        if not self.sites or run.purpose == "gauge":
            return [outcome, None], []
        arrays = [jnp.asarray(x, v.aval.dtype) for x, v in zip(inputs, self.inputs, strict=True)]
        now, rounding = self._trigger(arrays, outcome)
        if run.purpose == "record":
            return [outcome, None], [now.ravel()]
        recorded, *orders = (array.reshape(now.shape) for array in run.by_site)
        at_source = self._distance_at_source(arrays) if self.links else (now, rounding)
        if run.purpose == "replay":
            command, size = orders
            if self.is_fixed:
                return [outcome ^ (command < 0), command], [now.ravel()]
            same_size = jnp.abs(jnp.abs(at_source[0]) - size) <= TIE_ULPS * at_source[1]
            return self._replay(outcome, now, rounding, recorded, command, same_size)
        report = jnp.stack([array.ravel() for array in (now, rounding, *at_source)], axis=1)
        return [self._outcome(jnp.isfinite(recorded), recorded > 0, outcome), None], [report]

    def _trigger(self, inputs: Sequence[Array], outcome: Array) -> tuple[Array, Array]:
        return COMPARISONS[self.name][0](*inputs[:2]), _rounding(*inputs[:2])

    def _distance_at_source(self, inputs: Sequence[Array]) -> tuple[Array, Array]:
        boundary, (source, *others) = inputs[self.level], inputs[2:]
        for link in self.links:
            boundary = link.undo(boundary, others)
        return source - boundary, _rounding(source, boundary)

    def _outcome(self, forced: Array, is_positive: Array, otherwise: Array) -> Array:
        return jnp.where(forced, is_positive == COMPARISONS[self.name][1], otherwise)

    def _replay(
        self,
        outcome: Array,
        now: Array,
        rounding: Array,
        recorded: Array,
        command: Array,
        same_size: Array,
    ) -> Result:
        # An earlier flip in this replay may have changed the trigger. The command is then ignored,
        # unless the trigger now lies on the boundary, or exactly as far from it as the flipped one.
        slack = SAME_SHARE * jnp.abs(recorded) + SAME_ULPS * rounding
        changed = ~(jnp.abs(now - recorded) <= slack) | jnp.isinf(recorded)
        obeys = (command != FREE) & (~changed | (jnp.abs(now) <= slack) | same_size)
        # If the flip freezes a price and this site tests that price again, it must be flipped too.
        follows = (command == FREE) & changed & same_size
        is_positive = jnp.where(obeys, (recorded > 0) == (command > 0), now < 0)
        forced = (obeys | follows) & jnp.isfinite(now)
        final = self._outcome(forced, is_positive, outcome)

        strength = jnp.where(forced, jnp.maximum(jnp.abs(command), 1), FREE)
        carried_out = jnp.where(final == outcome, strength, -strength).astype(now.dtype)
        return [final, carried_out], [now.ravel()]


@dataclasses.dataclass(eq=False)
class NanTest(Comparison):
    """A test for NaN or infinity. Its trigger is ±1: it can be watched, but not measured.

    A replay that changes its outcome reports NaN.
    """

    def _trigger(self, inputs: Sequence[Array], outcome: Array) -> tuple[Array, Array]:
        now = jnp.where(outcome, 1, -1).astype(self.inputs[0].aval.dtype)
        return now, jnp.zeros_like(now)

    def _outcome(self, forced: Array, is_positive: Array, otherwise: Array) -> Array:
        return otherwise

    def _replay(
        self, outcome: Array, now: Array, rounding: Array, recorded: Array, *orders: Array
    ) -> Result:
        return [outcome, None], [jnp.where(now == recorded, now, jnp.nan).ravel()]


def recorded_comparisons(graph: Graph) -> list[Comparison]:
    """The comparisons that have sites."""
    return [node for node in graph.everything() if isinstance(node, Comparison) and node.site]


def _rounding(a: Array, b: Array) -> Array:
    return jnp.finfo(a.dtype).eps * (jnp.abs(a) + jnp.abs(b))
