"""Deciding which of the arrays that a pricer is given, or closes over, hold noise."""

from collections.abc import Sequence
from typing import Any

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import MANY_TERMS, Mark, Marks, is_long_sum
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs

# An array is never taken for noise if it has fewer numbers than this.
FEWEST_NUMBERS = 16


def with_noise(
    jaxpr: jaxprs.Jaxpr, given: Sequence[Mark], named: Sequence[Any], usual_law: str | None
) -> tuple[list[Mark], list[Any]]:
    """By input, its mark and its law. `named` holds the laws that are given by name.

    Those inputs are noise. In a pricer that has no other, so are the largest. A long array is noise
    if there is a `usual_law`, or if it is all that a long sum could average over.
    """
    inner = jaxprs.opened(jaxpr)[0]
    noise = {v for v, law in zip(inner.invars, named, strict=True) if law}
    fixed = [v for v, mark in zip(inner.invars, given, strict=True) if Mark.VARIES not in mark]
    if not (noise or any(map(samplers.holds_draw, inner.eqns))):
        noise = _largest(fixed) or _largest(inner.invars)

    def marks() -> list[Mark]:
        return [
            Mark.SAMPLE | (mark if Mark.VARIES in mark else Mark.NONE) if v in noise else mark
            for v, mark in zip(inner.invars, given, strict=True)
        ]

    found = Marks(jaxpr, marks())
    sums = (x.outvars for x in inner.eqns if any(map(is_long_sum, jaxprs.with_inner([x]))))
    bare = [
        v for own in sums for v in own if Mark.MAY_VARY in found[v] and Mark.RANDOM not in found[v]
    ]
    summed = slices.needed(jaxpr, bare)[1]
    long = (
        v
        for v in fixed
        if max(v.aval.shape, default=0) >= MANY_TERMS and not samplers.may_be_key(v)
    )
    noise |= {v for v in long if usual_law or v in summed}
    usual = (usual_law if v in noise and jaxprs.is_float(v) else None for v in inner.invars)
    return marks(), [own or other for own, other in zip(named, usual, strict=True)]


def _largest(inputs: Sequence[Any]) -> set[Any]:
    floats = list(filter(jaxprs.is_float, inputs))
    size = max([FEWEST_NUMBERS, *(v.aval.size for v in floats)])
    return {v for v in floats if v.aval.size == size}
