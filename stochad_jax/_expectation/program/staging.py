"""Evaluating one path's function on many paths, many times over, with some arguments changing."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.pathwise import LONGEST_FOLD
from stochad_jax._expectation.program.graph.sites import COMPARISONS
from stochad_jax._expectation.program.reading.primitives import ELEMENTWISE, LOGIC
from stochad_jax._expectation.subsets import split

# A long reduction joins this many rows on each turn of its loop, whose turns have a cost too.
ROWS_AT_ONCE = 4

_JOINS = {
    **{"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or, "reduce_sum": lax.add},
    **{"reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min},
    **{"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min},
}
_SEARCHES = {"argmax": lax.gt, "argmin": lax.lt}
_ENTRYWISE = {*ELEMENTWISE, *LOGIC, *COMPARISONS, "convert_element_type", "stop_gradient", "stored"}
# These do the same whether or not their inputs all have one more axis at the end.
_BY_LEADING_AXES = {"concatenate", "rev", "split", "squeeze", "stack", "unstack"}


def staged(
    function: Callable[..., Sequence[Array]], fixed: Sequence[Array], like: Sequence[Any]
) -> Callable[..., list[Array]]:
    """`lambda *last: function(*fixed, *last)`, for arrays with the paths along their last axis.

    All that does not depend on `last` is computed here, once. Each operation is mapped on its own
    so that the paths stay last, where the compiler vectorises them.
    """
    one_path = _of_one_path([*fixed, *like])
    jaxpr = jax.make_jaxpr(function)(*one_path)
    return _staged(jaxpr, fixed, [True] * len(one_path), like[0].shape[-1])


def on_paths(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function, -1, -1)(*arguments)`, evaluated as in `staged`."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*_of_one_path(arguments))
    arrays = jax.tree.leaves(arguments)
    found = _staged(jaxpr, arrays, [True] * len(arrays), arrays[0].shape[-1])()
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def repeatedly(function: Callable[..., Array], fixed: Any, *rows: Any) -> Array:
    """`function(fixed, *row)` on each path, for one row after another of some short arrays.

    The arrays in `fixed` have the paths last, and what depends only on them is computed once.
    """
    row = (jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows)
    jaxpr, leaves = jax.make_jaxpr(function)(_of_one_path(fixed), *row), jax.tree.leaves(fixed)
    run = _staged(jaxpr, leaves, [True] * len(leaves) + [False] * len(rows), leaves[0].shape[-1])
    return lax.map(lambda row: run(*row)[0], rows)


def _of_one_path(arrays: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arrays)


def _staged(
    closed: jaxprs.Jaxpr, fixed: Sequence[Array], flags: Sequence[bool], paths: int
) -> Callable[..., list[Array]]:
    """`staged` for a jaxpr, of which the flagged inputs have an axis of paths."""
    jaxpr, consts = jaxprs.opened(closed)
    early, late = jaxpr.invars[: len(fixed)], jaxpr.invars[len(fixed) :]
    known = dict(zip([*jaxpr.constvars, *early], [*consts, *fixed], strict=True))
    by_path, waiting, later = set(itertools.compress(jaxpr.invars, flags)), set(late), []
    equations = _needed(jaxpr)
    totals = _totals(equations, jaxpr.outvars)
    for equation in equations:
        if any(jaxprs.among(equation.invars, totals)):
            continue
        if any(jaxprs.among(equation.invars, waiting)):
            waiting.update(_results(equation, totals))
            later.append(equation)
        else:
            _evaluate(equation, known, by_path, paths, totals)

    def finish(*last: Array) -> list[Array]:
        values = known | dict(zip(late, last, strict=True))
        for equation in later:
            _evaluate(equation, values, by_path, paths, totals)
        return _for_each_path(jaxpr.outvars, values, by_path, paths)

    return finish


def _needed(jaxpr: jaxprs.Jaxpr) -> list[jaxprs.Equation]:
    needed, equations = {v for v in jaxpr.outvars if jaxprs.literal(v) is None}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            equations.append(equation)
            needed.update(v for v in equation.invars if jaxprs.literal(v) is None)
    return equations[::-1]


def _totals(equations: Sequence[jaxprs.Equation], outputs: Sequence[Any]) -> dict:
    """The values that a scan stacks only to have them summed, each with the equation that does."""
    read = [*outputs, *(v for equation in equations for v in equation.invars)]
    uses = collections.Counter(v for v in read if jaxprs.literal(v) is None)
    stacked = {
        v
        for equation in equations
        if _is_plain_scan(equation)
        for v in equation.outvars[jaxprs.scan_layout(equation)[1] :]
        if uses[v] == 1 and v.aval.ndim == 1 and v.aval.dtype.itemsize >= 4
    }
    sums = (e for e in equations if e.primitive.name == "reduce_sum" and e.params["axes"])
    return {e.invars[0]: e for e in sums if any(jaxprs.among(e.invars, stacked))}


def _results(equation: jaxprs.Equation, totals: dict) -> list[Any]:
    return [totals[v].outvars[0] if v in totals else v for v in equation.outvars]


def reduced(join: Any, rows: Any, term: Callable[[Any], Array] = lambda row: row) -> Array:
    """The terms of the rows of some arrays, joined by a ufunc such as `jnp.add`."""

    def whole(rows: Any) -> Array:
        terms = jax.vmap(term)(rows)
        return join.reduce(terms, axis=0).astype(terms.dtype)

    by_rows = functools.partial(_row_by_row, join, term=term)
    return _for_platform(len(jax.tree.leaves(rows)[0]), rows, by_rows, whole)


def _for_platform(length: int, rows: Any, by_rows: Callable, whole: Callable) -> Array:
    """A CPU runs a loop over many rows faster. On a GPU each of its turns would be a launch."""
    if length <= LONGEST_FOLD:
        return by_rows(rows)
    return lax.platform_dependent(rows, cpu=by_rows, default=whole)


def _row_by_row(
    join: Callable[[Any, Any], Any], rows: Any, term: Callable[[Any], Any] = lambda row: row
) -> Any:
    """A CPU would not vectorise a reduction over the rows, and would store all the terms first."""
    length = len(jax.tree.leaves(rows)[0])

    def row(k: Any) -> Any:
        return term(jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, k, keepdims=False), rows))

    if length <= LONGEST_FOLD:
        return functools.reduce(join, map(row, range(length)))
    return lax.fori_loop(
        1, length, lambda k, total: join(total, row(k)), row(0), unroll=ROWS_AT_ONCE
    )


def _for_each_path(variables: Sequence[Any], values: dict, by_path: set, paths: int) -> list[Array]:
    found = zip(
        variables, jaxprs.read(variables, values), jaxprs.among(variables, by_path), strict=True
    )
    return [
        x if flag else lax.broadcast_in_dim(x, (*v.aval.shape, paths), range(v.aval.ndim))
        for v, x, flag in found
    ]


def _evaluate(
    equation: jaxprs.Equation, values: dict, by_path: set, paths: int, totals: dict
) -> None:
    """Add an equation's results to `values`, and to `by_path` if they have an axis of paths."""
    inputs, name = jaxprs.read(equation.invars, values), equation.primitive.name
    axes = [-1 if flag else None for flag in jaxprs.among(equation.invars, by_path)]
    # equinox asks whether any path goes on, and needs one answer for all of them.
    is_shared = -1 not in axes or name.startswith("unvmap")
    results = _results(equation, totals)
    if -1 not in axes:
        pairs = zip(equation.outvars, jaxprs.bind(equation, inputs), strict=True)
        outputs = [jaxprs.bind(totals[v], [x])[0] if v in totals else x for v, x in pairs]
    elif _is_plain_scan(equation):
        outputs = _scanned(equation, values, by_path, paths, totals)
    elif name == "jit" and not (equation.effects or _has_unvmap(equation)):
        outputs = _staged(jaxprs.body(equation), inputs, [axis == -1 for axis in axes], paths)()
    elif name in _ENTRYWISE:
        shape = (*equation.outvars[0].aval.shape, paths)
        outputs = jaxprs.bind(equation, [*map(functools.partial(_spread, shape), inputs, axes)])
    elif name in _BY_LEADING_AXES:
        outputs = jaxprs.bind(equation, _for_each_path(equation.invars, values, by_path, paths))
    elif name == "broadcast_in_dim":
        shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
        outputs = [lax.broadcast_in_dim(inputs[0], (*shape, paths), (*kept, len(shape)))]
    elif name == "reshape" and equation.params["dimensions"] is None:
        outputs = [inputs[0].reshape(*equation.outvars[0].aval.shape, paths)]
    elif (name in _JOINS or name in _SEARCHES) and inputs[0].size:
        length = math.prod(inputs[0].shape[axis] for axis in _axes_of(equation))
        whole = jax.vmap(lambda x: jaxprs.bind(equation, [x])[0], -1, -1)
        outputs = [
            _for_platform(length, inputs[0], functools.partial(_along_rows, equation), whole)
        ]
    else:
        bind = functools.partial(jaxprs.bind, equation)
        outputs = jax.vmap(bind, (axes,), None if is_shared else -1)(inputs)
    by_path.update(() if is_shared else results)
    values.update(zip(results, outputs, strict=True))


def _spread(shape: tuple[int, ...], x: Any, axis: int | None) -> Array:
    """An operand in the shape of an entrywise result. It has the paths if `axis` is −1."""
    kept = [*range(jnp.ndim(x) - 1), len(shape) - 1] if axis else range(jnp.ndim(x))
    return x if jnp.shape(x) == shape else lax.broadcast_in_dim(x, shape, kept)


def _is_plain_scan(equation: jaxprs.Equation) -> bool:
    return equation.primitive.name == "scan" and not (equation.effects or _has_unvmap(equation))


def _has_unvmap(equation: jaxprs.Equation) -> bool:
    return any(one.primitive.name.startswith("unvmap") for one in jaxprs.with_inner([equation]))


def _scanned(
    equation: jaxprs.Equation, values: dict, by_path: set, paths: int, totals: dict
) -> list[Array]:
    """A scan in whose body the paths stay last too. It sums the `totals` as it goes."""
    body = jaxprs.body(equation)
    (first, count), inputs = jaxprs.scan_layout(equation), jaxprs.read(equation.invars, values)
    carries = slice(first, first + count)
    flags = jaxprs.among(equation.invars, by_path)
    flags[carries] = [True] * count
    one_turn = _staged(body, inputs[:first], flags, paths)
    is_summed = [v in totals for v in equation.outvars[count:]]

    # Each turn's results are stored in the next turn. XLA does not vectorise arithmetic that is
    # compiled together with the storing of its result.
    def turn(state: tuple, row: list[Array]) -> tuple[tuple, list[Array]]:
        outputs = one_turn(*state[0], *row)
        by_output = zip(is_summed, state[1], outputs[count:], strict=True)
        held = [before + new if flag else new for flag, before, new in by_output]
        return (outputs[:count], held), split(state[1], is_summed)[1]

    nothing = [
        jnp.zeros((*v.aval.shape, paths), v.aval.dtype)
        for v in jaxprs.opened(body)[0].outvars[count:]
    ]
    start = _for_each_path(equation.invars[carries], values, by_path, paths), nothing
    length, reverse = equation.params["length"], equation.params["reverse"]
    (carry, last), earlier = lax.scan(turn, start, inputs[carries.stop :], length, reverse)
    for k, (x, xs) in enumerate(zip(last, earlier, strict=True)):
        if xs is not None:
            last[k] = jnp.concatenate([x[None], xs[:-1]] if reverse else [xs[1:], x[None]])
    return [*carry, *last]


def _axes_of(equation: jaxprs.Equation) -> tuple[int, ...]:
    params = equation.params
    return params["axes"] if "axes" in params else (params["axis"],)


def _along_rows(equation: jaxprs.Equation, x: Array) -> Array:
    """A reduction, a search or a running total, taken row by row."""
    name, params, axes = equation.primitive.name, equation.params, _axes_of(equation)
    length = math.prod(x.shape[axis] for axis in axes)
    rows = jnp.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(length, *rows.shape[len(axes) :])
    if name in _SEARCHES:

        def better(best: tuple, new: tuple) -> tuple:
            wins = _SEARCHES[name](new[0], best[0])
            return lax.select(wins, new[0], best[0]), lax.select(wins, new[1], best[1])

        positions = lax.broadcasted_iota(params["index_dtype"], rows.shape, 0)
        return _row_by_row(better, (rows, positions))[1]
    if "axes" in params:
        return _row_by_row(_JOINS[name], rows)

    def running(total: Array, row: Array) -> tuple[Array, Array]:
        return (_JOINS[name](total, row),) * 2

    start = {"cumsum": jnp.zeros_like, "cumprod": jnp.ones_like}.get(name, lambda row: row)
    first = start(rows[-1 if params["reverse"] else 0])
    return jnp.moveaxis(lax.scan(running, first, rows, reverse=params["reverse"])[1], 0, axes[0])
