"""Proving from a graph how each value changes along a line in the normal noise."""

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

from stochad_jax._expectation.noise.laws import FromNormal, Laws
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.reading.primitives import REARRANGEMENTS

# Each entry of the result is an entry of some input, as chosen by the inputs that are not floats.
COPYING = REARRANGEMENTS | {
    "concatenate",
    "dynamic_update_slice",
    "pad",
    "scatter",
    "select_n",
    "stack",
    "tile",
}
_SUMS = {"add", "add_any", "sub", "cumsum", "reduce_sum", "scatter-add"}
_BILINEAR = {"dot_general", "conv_general_dilated"}
_MULTIPLYING = {"mul", "div", "cumprod", "reduce_prod", "sqrt", "rsqrt", "square", "integer_pow"}


class Curve(enum.Enum):
    """What each entry of a value is, as a function of the place t on any line."""

    FIXED = enum.auto()
    AFFINE = enum.auto()  # a + b·t
    EXPONENTIAL = enum.auto()  # c·exp(b·t)
    DRAW = enum.auto()  # A monotone function of a + b·t that keeps its sign, as a uniform does.
    MONOTONE = enum.auto()  # Any strictly monotone function of a + b·t, or a constant.
    OTHER = enum.auto()


class Dependence(NamedTuple):
    """How a value depends on the noise that has a law."""

    curve: Curve = Curve.FIXED
    leaves: frozenset[int] = frozenset()
    is_mixed: bool = False  # An entry may depend on several entries of the noise.
    is_exponential: bool = False  # It is c·exp(x), where only x depends on that noise.

    @property
    def keeps_its_sign(self) -> bool:
        return self.is_exponential or self.curve in (Curve.EXPONENTIAL, Curve.DRAW)


FIXED = Dependence()
Dependences = dict[Value, Dependence]


def dependences(graph: Graph, laws: Laws, are_normals: bool) -> Dependences:
    """How each value depends on the noise. The last inputs have these laws, or are normals."""
    known: Dependences = {}
    for k, (name, leaf) in enumerate(zip(laws, graph.inputs[-len(laws) :], strict=True)):
        if name:
            curve = Curve.AFFINE if are_normals or name == "normal" else Curve.DRAW
            known[leaf] = Dependence(curve, frozenset([k]))
    _follow(graph, known)
    return known


def is_affine(value: Value, known: Dependences) -> bool:
    return known.get(value, FIXED).curve in (Curve.FIXED, Curve.AFFINE)


def _is_exponential(node: Node, known: Dependences) -> bool:
    if type(node) is not Node or node.graphs or not all(map(_is_fine_real, node.outputs)):
        return False
    is_product = node.name in _MULTIPLYING or node.name in COPYING or node.name == "neg"
    moving = (known[value] for value in node.inputs if value in known)
    return node.name == "exp" or (is_product and all(one.is_exponential for one in moving))


def _is_fine_real(value: Value) -> bool:
    is_real = jaxprs.is_float(value) and not jaxprs.is_complex(value)
    return is_real and value.aval.dtype.itemsize >= 4


def _follow(graph: Graph, known: Dependences) -> None:
    for node in graph.nodes:
        if known.keys().isdisjoint(node.inputs):
            continue
        if isinstance(node, Scan):
            _follow_scan(node, known)
            continue
        found = _combined(node.inputs, known)
        is_mixed = (
            found.is_mixed
            if node.name not in COPYING
            else any(known.get(value, FIXED).is_mixed for value in node.inputs)
        )
        is_mixed |= node.name in _BILINEAR or node.name.startswith(("cum", "reduce", "scatter"))
        found = Dependence(
            _curve(node, known), found.leaves, is_mixed, _is_exponential(node, known)
        )
        known.update(dict.fromkeys(node.outputs, found))
        for inner in node.graphs:
            known.update(dict.fromkeys(inner.inputs, _combined(node.inputs, known)))
            _follow(inner, known)


def _follow_scan(scan: Scan, known: Dependences) -> None:
    (body,) = scan.graphs
    known.update(
        (own, known[v]) for own, v in zip(body.inputs, scan.inputs, strict=True) if v in known
    )
    carries = list(
        zip(body.inputs[scan.carries], scan.inputs[scan.carries], body.outputs, strict=False)
    )
    while True:
        _follow(body, known)
        before = [known.get(carry[0]) for carry in carries]
        for own, start, result in carries:
            if sources := [value for value in (own, start, result) if value in known]:
                is_exponential = all(known[value].is_exponential for value in sources)
                leaves = _combined(sources, known).leaves
                known[own] = Dependence(_either(sources, known), leaves, True, is_exponential)
        if before == [known.get(carry[0]) for carry in carries]:
            break
    results = [*body.inputs[scan.carries], *body.outputs[scan.carried :]]
    known.update(
        (y, known[own]) for y, own in zip(scan.outputs, results, strict=True) if own in known
    )


def _combined(values: Sequence[Value], known: Dependences) -> Dependence:
    """The dependence of any function of some values."""
    own = [known[value] for value in values if value in known]
    return Dependence(
        Curve.OTHER,
        frozenset().union(*(one.leaves for one in own)),
        len(own) > 1 or any(one.is_mixed for one in own),
    )


def _either(values: Sequence[Value], known: Dependences) -> Curve:
    """The curve of an entry that is taken from one of these values. A constant has every curve."""

    def both(one: Curve, other: Curve) -> Curve:
        return (
            one if one is other else Curve.OTHER if Curve.OTHER in (one, other) else Curve.MONOTONE
        )

    return functools.reduce(both, (known[value].curve for value in values if value in known))


def _curve(node: Node, known: Dependences) -> Curve:
    name, moving = node.name, [value for value in node.inputs if value in known]
    if not all(jaxprs.is_float(v) and not jaxprs.is_complex(v) for v in (*moving, *node.outputs)):
        return Curve.OTHER
    curve, is_alone = _either(moving, known), len(moving) == 1
    is_divisor = name == "div" and node.inputs[1] in known
    if curve is Curve.OTHER or name in COPYING or name in ("neg", "stored"):
        return curve
    if is_alone and name in ("mul", "div") and not is_divisor:
        return curve
    if curve is Curve.AFFINE and (name in _SUMS or (is_alone and name in _BILINEAR)):
        return curve
    if curve is Curve.EXPONENTIAL and name in _MULTIPLYING:
        return curve
    if not is_alone:
        return Curve.OTHER
    if name in ("exp", "exp2"):
        return Curve.EXPONENTIAL if curve is Curve.AFFINE else Curve.DRAW
    if name == "log" and curve is Curve.EXPONENTIAL and known[moving[0]].is_exponential:
        return Curve.AFFINE
    if isinstance(node, FromNormal):
        return Curve.DRAW
    if known[moving[0]].keeps_its_sign and (is_divisor or name in ("log", "sqrt")):
        return Curve.MONOTONE if name == "log" else Curve.DRAW
    return Curve.MONOTONE if name in ("add", "sub", "expm1") else Curve.OTHER
