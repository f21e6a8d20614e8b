"""Cutting out the equations of a jaxpr that some of its values need, and running those."""

from collections.abc import Container, Iterable, Sequence
from typing import Any

from jax import lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr

Values = dict[Any, Any]  # By variable.


def variables(atoms: Iterable[Any]) -> list[Any]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if jaxprs.literal(atom) is None]


def producers(jaxpr: Jaxpr) -> dict[Any, Equation]:
    return {v: equation for equation in jaxprs.opened(jaxpr)[0].eqns for v in equation.outvars}


def needed(
    jaxpr: Jaxpr, wanted: Iterable[Any], given: Container[Any] = ()
) -> tuple[list[Equation], set[Any]]:
    """The equations that lead from the inputs and the `given` values, and all that they touch."""
    touched, equations = set(variables(wanted)), []
    for equation in reversed(jaxprs.opened(jaxpr)[0].eqns):
        if any(v in touched and v not in given for v in equation.outvars):
            equations.append(equation)
            touched.update(variables(equation.invars))
    return equations[::-1], touched


def values_of(closed: Jaxpr, inputs: Sequence[Any]) -> Values:
    """The values of a jaxpr's constants and inputs."""
    jaxpr, consts = jaxprs.opened(closed)
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))


def computed(jaxpr: Jaxpr, wanted: Sequence[Any], values: Values) -> list[Any]:
    """Some values of a jaxpr, from those that are known. All that is computed is added to these."""
    for equation in needed(jaxpr, wanted, values)[0]:
        found = jaxprs.bind(equation, jaxprs.read(equation.invars, values))
        values |= {v: x for v, x in zip(equation.outvars, found, strict=True) if v not in values}
    return jaxprs.read(wanted, values)


class Loop:
    """A scan, which may be given another body with the same inputs and outputs."""

    def __init__(self, scan: Equation, body: Jaxpr | None = None) -> None:
        self.scan, self.body = scan, jaxprs.body(scan) if body is None else body
        first, self.carried = jaxprs.scan_layout(scan)
        self.carries, self.length = slice(first, first + self.carried), scan.params["length"]
        inner = jaxprs.opened(self.body)[0]
        self.inputs, self.outputs = inner.invars, inner.outvars

    def needs(self, wanted: Iterable[Any], given: Container[Any] = ()) -> tuple[list, set[Any]]:
        """The body's equations that some values need on any turn, and all that those touch."""
        wanted, before = list(wanted), -1
        while True:
            equations, touched = needed(self.body, wanted, given)
            if len(touched) == before:
                return equations, touched
            carries = zip(self.inputs[self.carries], self.outputs, strict=False)
            wanted, before = wanted + [y for x, y in carries if x in touched], len(touched)

    def run(
        self, inputs: Sequence[Any], finals: Sequence[int], stacked: Sequence[Any], given: Values
    ) -> tuple[list[Any], list[Any]]:
        """Some carries after the last turn, and some values of the body on all turns.

        Only what they need is computed. `given` holds further values of the body on all turns.
        """
        first, end = self.carries.start, self.carries.stop
        touched = self.needs([*stacked, *(self.inputs[first + k] for k in finals)], given)[1]
        kept = [k for k in range(self.carried) if self.inputs[first + k] in touched]
        rows = dict(zip(self.inputs[end:], inputs[end:], strict=True)) | given
        rows = {v: x for v, x in rows.items() if v in touched}

        def turn(carries: list[Any], own: list[Any]) -> tuple[list[Any], list[Any]]:
            values = values_of(self.body, inputs) | dict(zip(rows, own, strict=True))
            values |= {self.inputs[first + k]: x for k, x in zip(kept, carries, strict=True)}
            found = computed(self.body, [*(self.outputs[k] for k in kept), *stacked], values)
            return found[: len(kept)], found[len(kept) :]

        lasts, by_turn = self.rerun(turn, [inputs[first + k] for k in kept], [*rows.values()])
        return [lasts[kept.index(k)] for k in finals], by_turn

    def rerun(self, turn: Any, carries: Any, rows: Any) -> Any:
        """`lax.scan`, with the length, the order and the line of this one."""
        params = self.scan.params
        with jaxprs.written_like(self.scan):
            return lax.scan(turn, carries, rows, self.length, params["reverse"], params["unroll"])
