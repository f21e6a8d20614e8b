"""Writing a pricer in the one form whose paths are easiest to follow.

Its draws and its sums over paths leave all calls and all loops over dates. A loop over batches is
left whole, since it is there to save memory.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.lifting import is_fixed_draw, parted, with_draws_lifted
from stochad_jax._expectation.draws.marks import Mark, Marks, is_long_sum, is_sum
from stochad_jax._expectation.draws.rewriting import Rewriter, Scope
from stochad_jax._expectation.pricers.counts import with_shadows
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.loops.rolling import with_scans
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.program.slices import Loop

# Sums leave a loop in this many rounds, each for those that need only the earlier ones.
ROUNDS = 2

_PIECES = {"concatenate", "reshape", "slice", "split"}
_PLAIN = {"add", "convert_element_type", "neg", "reduce_sum", "squeeze", "sub"}
_MAY_JOIN = {"concatenate", "stack", "sort", "rev", "reduce_sum"}


def without_calls(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr with its Python loops rolled, and its calls written out where they matter."""

    def matters(equation: Equation) -> bool:
        name = equation.primitive.name
        is_bare = name == "jit" and not jaxprs.opened(jaxprs.body(equation))[0].eqns
        is_users = name == "jit" and not samplers.called(equation)
        return (
            is_sum(equation)
            or is_bare
            or is_users
            or name == "call_hi_primitive"
            or _asserts(equation)
        )

    def expanded(equation: Equation, scope: Scope, loop: Loop | None) -> list[Any] | None:
        inputs = scope.read(equation.invars)
        if _asserts(equation) and equation.primitive.name == "cond":  # The value keeps its checks.
            return jaxprs.evaluate(equation.params["branches"][0], inputs[1:])
        if _asserts(equation) or jaxprs.operation(equation)[0] == "Einsum":
            return jaxprs.evaluate(without_calls(jaxprs.body(equation)), inputs)
        return None

    jaxpr = with_scans(jaxpr)
    given = [Mark.NONE] * len(jaxprs.opened(jaxpr)[0].invars)
    return with_shadows(Rewriter(expanded, matters)(jaxpr, given))


def _asserts(equation: Equation) -> bool:
    is_call = equation.primitive.name == "cond" or primitives.has_own_rule(equation)
    return is_call and authors.is_assertion(equation)


def prepared(jaxpr: Jaxpr, given: Sequence[Mark], known: Sequence[Any]) -> Jaxpr:
    """A jaxpr that is `without_calls`, made ready for cuts. Any `known` inputs have numbers."""

    def is_lifted(equation: Equation) -> bool:
        return (
            is_fixed_draw(equation)
            or samplers.is_draw(equation)
            or equation.primitive.name in _MAY_JOIN
        )

    def is_kept(equation: Equation, scope: Scope) -> bool:
        return runs_batches(equation, scope.marks)

    def is_of_interest(equation: Equation) -> bool:
        return is_sum(equation) or equation.primitive.name.startswith(("gather", "scatter"))

    jaxpr = with_draws_lifted(jaxpr, given, is_lifted, is_kept)
    for _ in range(ROUNDS):
        jaxpr = Rewriter(_rule, is_of_interest, is_kept, inlines=False)(jaxpr, given, known)
    return jaxpr


def runs_batches(equation: Equation, marks: Marks) -> bool:
    """Whether it is a loop or a branch that takes means, and passes on nothing of single paths."""
    if equation.primitive.name not in ("scan", "cond"):
        return False
    if not any(map(is_long_sum, jaxprs.with_inner([equation]))):
        return False
    enters = any((Mark.SINGLE | Mark.VARIES) in mark for mark in marks.inside(equation))
    results = marks.together(equation.outvars)
    return not enters and Mark.RANDOM in results and Mark.SINGLE not in results


def _rule(equation: Equation, scope: Scope, loop: Loop | None) -> list[Any] | None:
    name = equation.primitive.name
    if loop:
        return _with_sums_outside(loop, scope)
    if name == "reduce_sum":
        return _as_weighted_sums(equation, scope)
    return _by_batches(equation, scope) if name.startswith(("gather", "scatter")) else None


def _with_sums_outside(loop: Loop, scope: Scope) -> list[Any] | None:
    marks = Marks(loop.body, scope.marks.inside(loop.scan))
    sums = [
        one
        for one in jaxprs.opened(loop.body)[0].eqns
        if is_long_sum(one) and Mark.SINGLE in marks.together(one.invars)
    ]
    results = {one.outvars[0] for one in sums}
    sums = [one for one in sums if results.isdisjoint(loop.needs(one.invars)[1])]
    early = list(dict.fromkeys(v for one in sums for v in slices.variables(one.invars)))
    early = [v for v in early if v not in loop.inputs[: loop.carries.start]]
    inputs = scope.read(loop.scan.invars)
    kinds = [(Mark.SINGLE in marks[v], jaxprs.is_float(v)) for v in loop.outputs]
    return parted(loop, inputs, early, [one.outvars[0] for one in sums], kinds) if sums else None


def _as_weighted_sums(total: Equation, scope: Scope) -> list[Any] | None:
    """The sum of all entries of pieces that are cut and joined, as sums of the whole arrays.

    So `mean(x[:n] + x[n:])` keeps 2n paths, and `mean(concatenate([x, y]))` has two sums.
    """
    (result,), marks = total.outvars, scope.marks
    if result.aval.shape or not (
        is_long_sum(total) and Mark.VARIES in marks[result] and jaxprs.is_float(result)
    ):
        return None
    ends, are_pieces, waiting = dict[Any, None](), False, dict.fromkeys(total.invars)
    while waiting:
        step = scope.made_by.get(variable := waiting.popitem()[0])
        if step is None or not (random := _linear_in(step, marks)):
            ends[variable] = None
            continue
        waiting |= dict.fromkeys(random)
        lengths = {max(v.aval.shape, default=1) for v in (*step.invars, *step.outvars)}
        are_pieces |= step.primitive.name in _PIECES and len(lengths) > 1 and min(lengths) > 1
    if not are_pieces:
        return None

    def of_ends(arrays: list[Any]) -> Any:
        touched = slices.needed(scope.jaxpr, [result], ends)[1]
        values = {v: scope.values[v] for v in touched if Mark.RANDOM not in marks[v]}
        return slices.computed(
            scope.jaxpr, [result], values | dict(zip(ends, arrays, strict=True))
        )[0]

    arrays = scope.read([*ends])
    (weights,) = jax.linear_transpose(of_ends, arrays)(np.ones((), result.aval.dtype))
    return [sum(jnp.sum(x * weight) for x, weight in zip(arrays, weights, strict=True))]


def _linear_in(step: Equation, marks: Marks) -> list[Any]:
    """The random inputs of an equation, if it only cuts, joins, adds or scales those."""
    name, random = step.primitive.name, [v for v in step.invars if Mark.RANDOM in marks[v]]
    is_scaled = len(random) == 1 and (
        name == "mul" or (name == "div" and random[0] is step.invars[0])
    )
    is_plain = name in _PIECES | _PLAIN and len(random) == len(step.invars)
    return random if (is_scaled or is_plain) and all(map(jaxprs.is_float, random)) else []


def _by_batches(equation: Equation, scope: Scope) -> list[Any] | None:
    """x[arange(n), k] takes each path's own row, and is written as a vmap would write it."""
    indices, numbers = equation.invars[1], equation.params["dimension_numbers"]
    joined = scope.made_by.get(indices) if slices.variables([indices]) else None
    if not (
        joined
        and joined.primitive.name == "concatenate"
        and len(joined.invars) == len(numbers[2]) > 1
    ):
        return None
    _, dropped, indexed, batches, index_batches = numbers
    for k, (part, axis) in enumerate(zip(joined.invars, indexed, strict=True)):
        if axis not in dropped or scope.marks[part]:
            continue
        with jax.ensure_compile_time_eval():
            known = scope.known.numbers(part)
        length = equation.invars[0].aval.shape[axis]
        is_row = functools.partial(_counts_along, known, length)
        own = (
            next(filter(is_row, range(part.aval.ndim - 1)), None)
            if jaxprs.is_known(known)
            else None
        )
        if own is not None and own not in index_batches:
            rest = [tuple(x for x in axes if x != axis) for axes in (dropped, indexed)]
            pairs = sorted([*zip(batches, index_batches, strict=True), (axis, own)])
            numbers = type(numbers)(numbers[0], *rest, *zip(*pairs, strict=True))
            inputs, parts = scope.read(equation.invars), scope.read(joined.invars)
            inputs[1] = lax.concatenate(parts[:k] + parts[k + 1 :], part.aval.ndim - 1)
            params = equation.params | {"dimension_numbers": numbers}
            return jaxprs.bind(equation.replace(params=params), inputs)
    return None


def _counts_along(numbers: Any, length: int, axis: int) -> bool:
    rows = np.moveaxis(np.asarray(numbers), axis, -1)
    return rows.shape[-1] == length > 1 and bool(np.all(rows == np.arange(length)))
