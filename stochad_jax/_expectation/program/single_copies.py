"""Computing a value only once, if a decision sets it against an extreme of itself.

The compiler may compute a price twice, and round the two copies differently. Then cummax(S) − S is
no longer 0 at a peak, and a test of its sign comes out at random, in the value and in the gradient.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.graph.sites import COMPARISONS
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.reading.rewrites import REWRITES
from stochad_jax._lean import one_copy

# A value is followed back through at most this many operations, and to this many extremes.
MOST_SOURCES = 16

_DECISIONS = {*COMPARISONS, *REWRITES} - {"convert_element_type"}
_MEETINGS = {"sub", "div", *COMPARISONS}
_EXTREMES = primitives.STICKING - {"select_n"}


def stored(x: Array) -> Array:
    """`one_copy`, as one operation that a reading knows to be continuous."""
    return _stored.bind(x)


_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_stored, mlir.lower_fun(one_copy, multiple_results=False))
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored)


@dataclasses.dataclass(frozen=True)
class _Lineage:
    """Where a random value comes from. All fields hold variables, with the latest last."""

    follows: tuple = ()  # It is a copy or a function of each of these alone.
    bounds: tuple = ()  # It is such a function of an extreme of these.
    met: frozenset = frozenset()  # It depends on the gap between each of these and its extreme.


def with_single_copies(jaxpr: Jaxpr, shared: int) -> Jaxpr:
    """A jaxpr of one path that computes the same. Its first `shared` inputs are not random."""
    inputs, wanted = jaxprs.opened(jaxpr)[0].invars, set[Any]()
    _follow(jaxpr, [None if k < shared else _Lineage() for k in range(len(inputs))], wanted)
    return jaxprs.with_results_through(stored, jaxpr, wanted) if wanted else jaxpr


def _follow(closed: Jaxpr, inputs: Sequence[_Lineage | None], wanted: set) -> list[Any]:
    """The lineages of the outputs. None stands for a value that is not random."""
    jaxpr = jaxprs.opened(closed)[0]
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [known.get(v) if jaxprs.literal(v) is None else None for v in variables]

    known = {v: _with_itself(v, lineage) for v, lineage in known.items() if lineage}
    for equation in jaxpr.eqns:
        if any(given := read(equation.invars)):
            results = zip(equation.outvars, _results(equation, given, wanted), strict=True)
            known |= {v: _with_itself(v, lineage) for v, lineage in results if lineage}
    return read(jaxpr.outvars)


def _with_itself(variable: Any, lineage: _Lineage) -> _Lineage:
    is_real = jaxprs.is_float(variable) and not jaxprs.is_complex(variable)
    follows = (*lineage.follows, variable)[-MOST_SOURCES:] if is_real else ()
    return dataclasses.replace(lineage, follows=follows)


def _results(equation: Equation, given: list[Any], wanted: set) -> list[Any]:
    name, random = equation.primitive.name, [lineage for lineage in given if lineage]
    if name in ("jit", "scan", "cond", "custom_jvp_call", *primitives.CHECKPOINTS):
        if name == "scan":  # A carry may become random on a later turn.
            first, count = jaxprs.scan_layout(equation)
            given[first : first + count] = [x or _Lineage() for x in given[first : first + count]]
        inputs = given[name == "cond" :]
        by_body = [_follow(body, inputs, wanted) for body in jaxprs.held_jaxprs(equation)]
        return [x[0] if len(x) == 1 else _joined(x) for x in zip(*by_body, strict=True)]
    found = _joined(random)
    if name in _EXTREMES:
        own = tuple(lineage.follows[-1] for lineage in random if lineage.follows)
        found = dataclasses.replace(found, bounds=(*found.bounds, *own)[-MOST_SOURCES:])
    elif name in _MEETINGS and len(random) == 2 and random[0] is not random[1]:
        both = {v for a, b in (random, random[::-1]) for v in a.bounds if v in b.follows + b.bounds}
        found = _Lineage(met=found.met | both)
    elif len(random) == 1:
        found = random[0]
    elif name != "select_n":
        found = _Lineage(met=found.met)
    if name in _DECISIONS:
        wanted |= found.met
    return [found] * len(equation.outvars)


def _joined(lineages: Sequence[_Lineage | None]) -> _Lineage:
    """The lineage of a choice among some values."""
    known = [lineage for lineage in lineages if lineage]
    bounds = tuple(v for lineage in known for v in lineage.bounds)[-MOST_SOURCES:]
    return _Lineage((), bounds, frozenset().union(*(lineage.met for lineage in known)))
