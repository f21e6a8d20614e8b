"""Recognising a band that is written with `abs`. As two comparisons, each has one boundary."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Value
from stochad_jax._expectation.program.reading.factors import MIRRORED, known_number


def band_in(
    name: str, operands: Sequence[Value], producers: dict[Value, Node]
) -> tuple[Callable[[Any, Any], Any], list[Value]] | None:
    """For a test such as abs(x) < w or w − abs(x) > 0, a function that makes it, with x and w."""
    if name not in MIRRORED or not any(value.traits.varies for value in operands):
        return None
    for test, (value, level) in ((name, operands), (MIRRORED[name], operands[::-1])):
        node = producers.get(value)
        if node is None or not value.traits.noisy or any(map(jaxprs.is_complex, node.inputs)):
            continue
        if node.name == "sub" and known_number(level) == 0:
            return band_in(test, node.inputs, producers)
        if node.name == "abs" and known_number(level) != 0:
            return functools.partial(_by_both_ends, test), [node.inputs[0], level]
    return None


def _by_both_ends(name: str, x: Any, width: Any) -> Any:
    upper, lower = getattr(operator, name)(x, width), getattr(operator, MIRRORED[name])(x, -width)
    return upper & lower if name.startswith("l") else upper | lower
