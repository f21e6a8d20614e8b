"""Arithmetic on *terms*. A term is the value that a flag takes for one set of outcomes.

It is a known number, a positive number of which only a lower bound is known, or some other value of
the graph.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stochad_jax._expectation.graph.nodes import Value


class AtLeast(NamedTuple):
    """A positive number of which only a lower bound is known, such as a count of hits."""

    least: float


Term = float | AtLeast | Value

_COMPARISONS = {name: getattr(operator, name) for name in ("gt", "ge", "lt", "le", "eq", "ne")}
_LOGIC: dict[str, Callable[..., Any]] = {
    "and": min,
    "or": max,
    "xor": operator.ne,
    "not": operator.not_,
}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": np.divide},
    **{"neg": operator.neg, "abs": abs, "sign": np.sign, "max": max, "min": min},
    **{"clamp": lambda low, x, high: min(max(x, low), high), "square": np.square},
    **dict.fromkeys(("copy", "convert_element_type"), float),
    **_COMPARISONS,
    **_LOGIC,
}
OPERATIONS = {*_ON_NUMBERS, "select_n"}


def evaluate(name: str, terms: Sequence[Term], dtype: Any) -> Term | None:
    """The result, of this dtype, of one of the `OPERATIONS`. None if it is not a term."""
    if name == "select_n":
        index, *cases = terms
        return cases[int(index)] if isinstance(index, float) and 0 <= index < len(cases) else None
    kind = getattr(dtype, "kind", "a key")
    if kind not in "biuf" or (name in _LOGIC and kind != "b") or (name == "div" and kind != "f"):
        return None
    if all(isinstance(term, float) for term in terms):
        with np.errstate(all="ignore"):
            result = np.asarray(_ON_NUMBERS[name](*terms), float)
            return float(result.astype(dtype)) if np.isfinite(result) else None
    if any(isinstance(term, Value) for term in terms):
        return _with_value(name, terms, dtype)
    return _with_bound(name, terms, kind)


def _with_value(name: str, terms: Sequence[Term], dtype: Any) -> Term | None:
    first, last = terms[0], terms[-1]
    if name in ("copy", "convert_element_type"):
        return first if isinstance(first, Value) and first.aval.dtype == dtype else None
    if name == "mul" and 0.0 in terms:
        return 0.0
    neutral = {"mul": 1.0, "add": 0.0}.get(name)
    return last if first == neutral else first if last == neutral else None


def _with_bound(name: str, terms: Sequence[Term], kind: str) -> Term | None:
    """Positive results of operations that never fall as a bounded term grows, and comparisons."""
    least = [_least(term) for term in terms]
    numbers = [term for term in terms if isinstance(term, float)]
    if name == "sign" or (name == "convert_element_type" and kind == "b"):
        return 1.0
    if name in ("copy", "abs", "convert_element_type"):
        return terms[0] if kind == "f" or least[0] % 1 == 0 else None
    if name == "mul" and 0.0 in numbers:
        return 0.0
    if name in (*_COMPARISONS, "min", "clamp") and len(numbers) == len(terms) - 1:
        is_beyond = min(term.least for term in terms if isinstance(term, AtLeast)) >= max(numbers)
        far = [np.inf if isinstance(term, AtLeast) else term for term in terms]
        results = {float(_ON_NUMBERS[name](*values)) for values in (least, far)}
        return results.pop() if is_beyond and len(results) == 1 else None
    if name in ("add", "mul", "max") or (name == "div" and isinstance(terms[1], float)):
        is_valid = min(least) >= 0 and (name != "div" or least[1] > 0)
        return AtLeast(float(_ON_NUMBERS[name](*least))) if is_valid else None
    return None


def covering(terms: Iterable[Term | None]) -> Term | None:
    """One term for all of these: itself if they are the same, or a bound if all are positive."""
    distinct = set(terms)
    if len(distinct) == 1:
        return distinct.pop()
    least = min(map(_least, distinct))
    return AtLeast(least) if least > 0 else None


def _least(term: Term | None) -> float:
    return term.least if isinstance(term, AtLeast) else term if isinstance(term, float) else -np.inf
