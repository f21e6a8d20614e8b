"""Proving that a comparison makes no jump, as in where(v > 0, v, 0) or (S > K)·(S − K).

The code that uses the outcome is evaluated in symbols, once for each outcome, with one operand put
in place of the other. If the two results are the same, the comparison needs no replay.
"""

import math
import operator
from collections.abc import Callable, Hashable

import numpy as np

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nodes import Node, Value
from stochad_jax._expectation.graph.sites import Comparison
from stochad_jax._expectation.reading.verdicts import ELEMENTWISE, LOGIC, WITH_POLE

# A proof gives up after this many operations on the outcome, and looks this far back from each.
LONGEST_PROOF, DEEPEST_TERM = 32, 16

# A number, a value that stands for itself, or an operation with its parameters and terms. NaN
# stands for anything that may not be finite, and equals nothing.
Term = Hashable
_ARITHMETIC: dict[str, Callable[..., float]] = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": np.divide},
    **{"neg": operator.neg, "abs": abs, "max": max, "min": min, "square": np.square},
    **{"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "pow": np.power, "tanh": np.tanh},
    **{"expm1": np.expm1, "log1p": np.log1p, "sin": np.sin, "cos": np.cos},
}


def is_continuous(
    comparison: Comparison,
    producers: dict[Value, Node],
    users: dict[Value, list[Node]],
    outputs: list[Value],
    live: set[Value],
) -> bool:
    """Whether nothing that is `live` depends on the outcome, on the comparison's boundary."""
    outcome = comparison.outputs[0]

    def holds(operand: Value, level: Value) -> bool:
        on_boundary = {operand: _term(level, {}, producers)}
        cases = [{**on_boundary, outcome: result} for result in (0.0, 1.0)]
        differing = [outcome]
        for value in differing:
            if value in outputs or len(differing) > LONGEST_PROOF:
                return False
            for node in users.get(value, ()):
                if live.isdisjoint(node.outputs) and not any(map(jaxprs.is_reference, node.inputs)):
                    continue
                if not _is_elementwise(node):
                    return False
                one, other = (_term(node.outputs[0], case, producers) for case in cases)
                if (one != other or one != one) and node.outputs[0] not in differing:
                    differing.append(node.outputs[0])
        return True

    return holds(*comparison.inputs) or holds(*reversed(comparison.inputs))


def _is_elementwise(node: Node) -> bool:
    if node.name == "broadcast_in_dim":
        return node.inputs[0].aval.shape == ()
    if node.name == "convert_element_type":
        return jaxprs.is_float(node.outputs[0]) or not jaxprs.is_float(node.inputs[0])
    return node.name in ELEMENTWISE or node.name in LOGIC


def _term(
    value: Value, known: dict[Value, Term], producers: dict[Value, Node], depth: int = DEEPEST_TERM
) -> Term:
    """The term for a value. `known` holds the substitutions, and remembers what has been found."""
    if value in known:
        return known[value]
    if jaxprs.is_known(value.constant) and value.aval.shape == () and not jaxprs.is_complex(value):
        return _finite(float(value.constant))
    node = producers.get(value)
    if node is None or not _is_elementwise(node):
        return value
    if depth == 0:  # It might depend on the outcome, so it must not pass for equal to itself.
        return value if not value.traits.flips else object()
    terms = [_term(source, known, producers, depth - 1) for source in node.inputs]
    known[value] = _simplified(node, terms)
    return known[value]


def _simplified(node: Node, terms: list[Term]) -> Term:
    name, first, last = node.name, terms[0], terms[-1]
    numbers = [term for term in terms if isinstance(term, float)]
    if name == "select_n" and isinstance(first, float) and math.isfinite(first):
        return terms[1 + int(first)]
    if any(map(math.isnan, numbers)):
        return math.nan
    if name in ("broadcast_in_dim", "convert_element_type", "copy"):
        return first
    if name == "select_n" and len(set(terms[1:])) == 1:
        return last
    if len(numbers) == len(terms) and jaxprs.is_float(node.outputs[0]):
        with np.errstate(all="ignore"):
            if name in _ARITHMETIC:
                return _finite(float(_ARITHMETIC[name](*numbers)))
            if name == "integer_pow":
                return _finite(float(np.float_power(numbers[0], node.equation.params["y"])))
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
    return name, str(node.equation.params), *terms


def _finite(number: float) -> float:
    return number if math.isfinite(number) else math.nan
