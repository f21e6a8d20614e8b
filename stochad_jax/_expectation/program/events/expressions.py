"""Evaluating code in symbols on the boundary of a comparison, where its two operands are equal."""

import math
import operator
from collections.abc import Callable, Container, Hashable, Iterator

import numpy as np

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Value
from stochad_jax._expectation.program.graph.sites import Comparison
from stochad_jax._expectation.program.reading.domains import WITH_POLE
from stochad_jax._expectation.program.reading.primitives import (
    ELEMENTWISE,
    LOGIC,
    REARRANGEMENTS,
)

# An expression looks back through this many operations, and so does the search for an operand's
# sources.
DEEPEST_EXPRESSION, DEEPEST_SOURCE = 16, 4

# A number, a value that stands for itself, or an operation with its parameters and expressions.
# Infinity stands for that of either sign. NaN stands for anything that may not be finite.
Expression = Hashable
_ARITHMETIC: dict[str, Callable[..., float]] = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": np.divide},
    **{"neg": operator.neg, "abs": abs, "max": max, "min": min, "square": np.square},
    **{"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "pow": np.power, "tanh": np.tanh},
    **{"expm1": np.expm1, "log1p": np.log1p, "sin": np.sin, "cos": np.cos, "sinh": np.sinh},
    "rsqrt": lambda x: np.power(x, -0.5),
}
# The input at some position, from the result y and the other input.
_INVERSES: dict[str, Callable[..., float]] = {
    "add": lambda position, y, other: y - other,
    "sub": lambda position, y, other: other - y if position else y + other,
    "mul": lambda position, y, other: np.divide(y, other),
    "div": lambda position, y, other: np.divide(other, y) if position else y * other,
    "neg": lambda position, y: -y,
    "exp": lambda position, y: np.log(y),
    "log": lambda position, y: np.exp(y),
    "sqrt": lambda position, y: y * y,
}
COPIES = ("broadcast_in_dim", "convert_element_type", "copy")


class Boundary:
    """What is known where one operand of a comparison has the value of the other, its level."""

    def __init__(
        self, outcome: Value, operand: Value, level: Value, producers: dict[Value, Node]
    ) -> None:
        self.outcome, self._producers = outcome, producers
        self.given = {operand: _expression(level, {}, producers)}
        for _ in range(DEEPEST_SOURCE):
            self.given |= self._source(*next(reversed(self.given.items())))
        self._cases = [{**self.given, outcome: result} for result in (0.0, 1.0)]

    def expressions(self, value: Value) -> tuple[Expression, Expression]:
        """A value's expression where the outcome is false, and where it is true."""
        one, other = (_expression(value, case, self._producers) for case in self._cases)
        return one, other

    def _source(self, value: Value, result: Expression) -> dict[Value, Expression]:
        """What follows for the input of a value: exp(x) = 1 gives x = 0, and a − b = 0 gives a."""
        node = self._producers.get(value)
        if node is None or node.name not in _INVERSES or not isinstance(result, float):
            return {}
        expressions = [_expression(source, {}, self._producers) for source in node.inputs]
        if node.name == "sub" and result == 0 and not isinstance(expressions[0], float):
            return {node.inputs[0]: expressions[1]}
        unknown = [
            k for k, expression in enumerate(expressions) if not isinstance(expression, float)
        ]
        if len(unknown) != 1:
            return {}
        source, others = node.inputs[unknown[0]], (t for t in expressions if isinstance(t, float))
        with np.errstate(all="ignore"):
            found = float(source.aval.dtype.type(_INVERSES[node.name](*unknown, result, *others)))
        return {source: found} if math.isfinite(found) else {}


def boundaries(comparison: Comparison, producers: dict[Value, Node]) -> Iterator[Boundary]:
    """The boundary in two forms, with either operand put in place of the other."""
    for operand, level in (comparison.inputs, comparison.inputs[::-1]):
        if not jaxprs.is_complex(operand):
            yield Boundary(comparison.outputs[0], operand, level, producers)


def expression_given(
    value: Value, known: dict[Value, Expression], producers: dict[Value, Node]
) -> Expression:
    """The expression for a value, if some others have the expressions that are given."""
    return _expression(value, dict(known), producers)


def number_of(value: Value, producers: dict[Value, Node]) -> float | None:
    """The one number that all entries of a value are known to have, if there is one."""
    if value.traits.noisy or not jaxprs.is_real_number(value):
        return None
    expression = _expression(value, {}, producers)
    return expression if isinstance(expression, float) and math.isfinite(expression) else None


def is_elementwise(node: Node) -> bool:
    if node.name == "broadcast_in_dim":
        return node.inputs[0].aval.shape == ()
    if node.name == "convert_element_type":
        return jaxprs.is_float(node.outputs[0]) or not jaxprs.is_float(node.inputs[0])
    return node.name in ELEMENTWISE or node.name in LOGIC


def _expression(
    value: Value,
    known: dict[Value, Expression],
    producers: dict[Value, Node],
    depth: int = DEEPEST_EXPRESSION,
) -> Expression:
    """The expression for a value.

    `known` holds the substitutions, and remembers what has been found.
    """
    if value in known:
        return known[value]
    if jaxprs.is_known(value.constant) and value.aval.shape == () and not jaxprs.is_complex(value):
        return float(value.constant) if math.isfinite(value.constant) else math.nan
    node = producers.get(value)
    if node is None or not is_elementwise(node):
        return value
    if depth == 0:  # It might depend on the outcome, so it must not pass for equal to itself.
        return value if not value.traits.flips else object()
    expressions = [_expression(source, known, producers, depth - 1) for source in node.inputs]
    known[value] = _simplified(node, expressions)
    return known[value]


def _simplified(node: Node, expressions: list[Expression]) -> Expression:
    name, first, last = node.name, expressions[0], expressions[-1]
    numbers = [expression for expression in expressions if isinstance(expression, float)]
    if name == "select_n" and isinstance(first, float) and math.isfinite(first):
        return expressions[1 + int(first)]
    if name in COPIES:
        return first
    if not_finite := [number for number in numbers if not math.isfinite(number)]:
        is_kept = name in ("add", "sub", "neg") or (name == "mul" and 0 not in numbers)
        return not_finite[0] if is_kept and len(not_finite) == 1 else math.nan
    if name == "select_n" and len(set(expressions[1:])) == 1:
        return last
    if len(numbers) == len(expressions) and jaxprs.is_float(node.outputs[0]):
        with np.errstate(all="ignore"):
            if name in _ARITHMETIC:
                return float(_ARITHMETIC[name](*numbers))
            if name == "integer_pow":
                return float(np.float_power(numbers[0], node.equation.params["y"]))
    if name in WITH_POLE and (last == 0 if name == "div" else isinstance(first, float)):
        return math.nan
    if name == "not" and numbers and node.outputs[0].aval.dtype == bool:
        return 1 - numbers[0]
    if (name == "mul" and 0 in numbers) or (name == "sub" and first == last):
        return 0.0
    if name == "div" and first == 0:
        return 0.0
    if name in ("add", "sub") and last == 0:
        return first
    if name == "add" and first == 0:
        return last
    return name, str(node.equation.params), *expressions


def operands_of(node: Node, producers: dict[Value, Node]) -> list[Value]:
    """The values that a node compares. Those of a − b > 0 are a and b."""
    for step in (1, -1) if len(node.inputs) == 2 else ():
        difference, level = node.inputs[::step]
        is_difference = difference in producers and producers[difference].name == "sub"
        if is_difference and number_of(level, producers) == 0:
            return producers[difference].inputs[::step]
    return node.inputs


def source_of(
    value: Value, producers: dict[Value, Node], through: Container[str] = REARRANGEMENTS
) -> Value:
    """The value whose entries this one only copies."""
    while value in producers and producers[value].name in through:
        value = producers[value].inputs[0]
    return value
