"""Recognising a product, a power or a root that is compared at the point where it is 0.

Its density is infinite or 0 there, and cannot be estimated. That of each factor can.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Origin, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS

# A quotient has the sign of a product, and counts as one.
_POWERS = {"mul": 1, "div": 1, "square": 2, "sqrt": 1 / 2, "cbrt": 1 / 3}
MIRRORED = {"gt": "lt", "lt": "gt", "ge": "le", "le": "ge"}
_TESTS = {name: getattr(operator, name) for name in ("eq", "ne", *MIRRORED)}
# These roots, and fractional powers, are never negative. Of a negative number they are NaN.
_TESTS_OF_EVEN_ROOTS = _TESTS | {"le": operator.eq, "lt": None}


def product_with_zero(
    name: str, inputs: Sequence[Value], producers: dict[Value, Node], origin: Origin
) -> tuple[int, int, list[Value]] | None:
    """For a comparison of 0 with a product of random factors: its position, power and factors."""
    for position, node in _against_zero(name, inputs, producers, origin):
        power, factors = _power_and_factors(node)
        if power and power == round(power) and all(factor.traits.noisy for factor in factors):
            return position, round(power), factors
    return None


def root_with_zero(
    name: str, inputs: Sequence[Value], producers: dict[Value, Node], origin: Origin
) -> tuple[Callable[[Any], Any], list[Value]] | None:
    """For a comparison of 0 with a root of x: the same as a function of x, and x."""
    for position, node in _against_zero(name, inputs, producers, origin):
        power, factors = _power_and_factors(node)
        if not power or power == round(power):
            continue
        tests = _TESTS if node.name == "cbrt" else _TESTS_OF_EVEN_ROOTS
        if test := tests.get(MIRRORED.get(name, name) if position else name):
            return lambda x, test=test: test(x, 0), factors
    return None


def common_factor(
    name: str, inputs: Sequence[Value], producers: dict[Value, Node], origin: Origin
) -> tuple[int, list[Value]] | None:
    """For a comparison of a random a with a·b, for a random b: the product's position, a and b."""
    for position in (0, 1) if name in COMPARISONS and not origin.vouched_for else ():
        node, factor = producers.get(inputs[position]), inputs[1 - position]
        if node is None or node.name != "mul" or factor not in node.inputs:
            continue
        other, traits = node.inputs[node.inputs[0] is factor], factor.traits
        is_random = traits.noisy and other.traits.noisy and not jaxprs.is_complex(factor)
        if is_random and traits.varies and not traits.coarse:
            return position, [factor, other]
    return None


def _against_zero(
    name: str, inputs: Sequence[Value], producers: dict[Value, Node], origin: Origin
) -> Iterator[tuple[int, Node]]:
    """If a random value that can move is compared with 0: its position, and the node behind it."""
    for position in (0, 1) if name in COMPARISONS and not origin.vouched_for else ():
        node, traits = producers.get(inputs[position]), inputs[position].traits
        can_move = traits.varies and traits.noisy and not traits.coarse
        if node and can_move and known_number(inputs[1 - position]) == 0:
            yield position, node


def _power_and_factors(node: Node) -> tuple[float | None, list[Value]]:
    """The power to which a node raises the product of some factors, if that is what it does."""
    if node.name == "integer_pow":
        return node.equation.params["y"], node.inputs
    if node.name == "pow":
        power = known_number(node.inputs[1])
        return (power if power and 0 < power < math.inf else None), node.inputs[:1]
    return _POWERS.get(node.name), node.inputs


def known_number(value: Value) -> float | None:
    """The value as a Python number, if it is a real one that is known."""
    is_known = value.aval.shape == () and jaxprs.is_known(value.constant)
    return float(value.constant) if is_known and jaxprs.is_real_number(value) else None
