"""Which roundings may be to a fine *tick*, the distance between the values that they can give."""

from collections.abc import Sequence
from typing import NamedTuple

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.roundings import Rounding
from stochad_jax._expectation.program.graph.sites import COMPARISONS, EQUALITIES
from stochad_jax._expectation.program.reading.primitives import REARRANGEMENTS

ROUNDINGS = {"round", "floor", "ceil"}
# A value is *magnified* if a known number has just made it at least this many times as large, as
# `jnp.round(S, 2)` does with S.
MAGNIFICATION = 10
# With one random input, these keep its ticks apart.
_SCALINGS = REARRANGEMENTS | {"add", "sub", "mul", "div", "neg", "max", "min", "stop_gradient"}


class Ticks(NamedTuple):
    """The roundings that a reading treats apart from the other jumps."""

    magnified_only: bool
    are_left_out: bool  # Otherwise each becomes a `Rounding`.

    def cover(self, name: str, inputs: Sequence[Value], producers: dict[Value, Node]) -> bool:
        if name not in ROUNDINGS or inputs[0].traits.coarse:
            return False
        return not self.magnified_only or _is_magnified(producers.get(inputs[0]))


def _is_magnified(node: Node | None) -> bool:
    if node is None or node.name not in ("mul", "div"):
        return False
    factors, power = (node.inputs, 1) if node.name == "mul" else (node.inputs[1:], -1)
    known = [v.constant for v in factors if v.aval.shape == () and jaxprs.is_known(v.constant)]
    return any(x != 0 and abs(float(x)) ** power > 0.99 * MAGNIFICATION for x in known)


def reads_single_ticks(graph: Graph) -> bool:
    """Whether a `Rounding` is tested for equality, or set against its own argument.

    Its tick then matters however fine it is, as in x − floor(x).
    """
    producers = graph.producers()
    for node in graph.nodes:
        operands = [value for value in dict.fromkeys(node.inputs) if value.traits.noisy]
        if node.name in ("add", "sub", *COMPARISONS) and len(set(node.inputs)) > 1:
            sources = [_unscaled(value, producers) for value in operands]
            for rounding in (producers.get(source) for source in sources):
                if isinstance(rounding, Rounding) and (
                    node.name in EQUALITIES or _unscaled(rounding.inputs[0], producers) in sources
                ):
                    return True
        if any(map(reads_single_ticks, node.graphs)):
            return True
    return False


def _unscaled(value: Value, producers: dict[Value, Node]) -> Value:
    """The random value of which this one is a copy, in other units or within limits."""
    while value in producers and producers[value].name in _SCALINGS:
        random = [source for source in producers[value].inputs if source.traits.noisy]
        if len(random) != 1:
            break
        (value,) = random
    return value
