"""Running a function on each trade or output, with the work that is the same for all done once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.reading import primitives

# These cost nothing where they are used, but much if their results are stored and read again.
_REPEATED = {"broadcast_in_dim", "iota"}


def for_each(
    function: Callable[[list[Array]], Any], length: int, columns: list[Array], count: Array | int
) -> Any:
    """`function` of the first `count` entries of the columns, one after another.

    Its results are stacked along a new first axis of this `length`, with 0 after `count`.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)([x[0] for x in columns])
    terms, postponed = [_Later() for _ in columns], list[_Postponed]()
    results = _run_or_postpone(jaxpr, terms, postponed)

    def one_turn(k: Array, tables: list[Array]) -> list[Array]:
        known = {term: column[k] for term, column in zip(terms, columns, strict=True)}

        def read(values: Sequence[Any]) -> list[Any]:
            return [known[value] if isinstance(value, _Later) else value for value in values]

        for step in postponed:
            outputs = jaxprs.bind(step.equation, read(step.inputs))
            known.update(zip(step.outputs, outputs, strict=True))
        return [table.at[k].set(x) for table, x in zip(tables, read(results), strict=True)]

    leaves, structure = jax.tree.flatten(shapes)
    tables = [jnp.zeros((length, *leaf.shape), leaf.dtype) for leaf in leaves]
    return jax.tree.unflatten(structure, lax.fori_loop(0, count, one_turn, tables))


@dataclasses.dataclass(eq=False)
class _Later:
    """A value that is computed on each turn."""

    early: Any = None  # The value, if it is the same on all turns and only cheaper to repeat.


@dataclasses.dataclass
class _Postponed:
    equation: jaxprs.Equation
    inputs: list[Any]
    outputs: list[_Later]


def _run_or_postpone(
    jaxpr: jaxprs.Jaxpr, inputs: Sequence[Any], postponed: list[_Postponed]
) -> list:
    """Run the equations that are the same on all turns, and add the others to `postponed`."""
    jaxpr, consts = jaxprs.opened(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    for equation in jaxpr.eqns:
        arguments = jaxprs.read(equation.invars, values)
        early = [x.early if isinstance(x, _Later) else x for x in arguments]
        is_shared = not equation.effects and all(x is not None for x in early)
        if not is_shared and _is_plain_call(equation):
            outputs = _run_or_postpone(jaxprs.body(equation), arguments, postponed)
        else:
            outputs = jaxprs.bind(equation, early) if is_shared else [None] * len(equation.outvars)
            if not is_shared or equation.primitive.name in _REPEATED:
                outputs = [_Later(x) for x in outputs]
                postponed.append(_Postponed(equation, arguments, outputs))
        values.update(zip(equation.outvars, outputs, strict=True))
    return jaxprs.read(jaxpr.outvars, values)


def _is_plain_call(equation: jaxprs.Equation) -> bool:
    """Whether an equation may be replaced by its body, now that no derivative will be taken."""
    name, params = jaxprs.operation(equation)
    if params.get("prevent_cse"):  # It is a checkpoint that is there to save memory.
        return False
    return name in primitives.CALLS or name in ("custom_jvp_call", "custom_vjp_call")
