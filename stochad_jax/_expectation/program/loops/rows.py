"""Finding where a scan reads or fills an array one row after another, by its counter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.loops.repeats import identity
from stochad_jax._expectation.program.reading.knots import KnownNumbers


class Filled(NamedTuple):
    """A carried array, of which each turn writes the next row, and reads at most the one before."""

    carry: int
    write: Equation
    axis: int
    first_row: int


class Rows(NamedTuple):
    # The cuts of the scan's constants, by their results, each with its starts by (turn, axis).
    read: dict[Any, tuple[Equation, np.ndarray]]
    filled: list[Filled]


def by_turn(array: Array, starts: np.ndarray, sizes: tuple[int, ...]) -> Array:
    """The cuts of an array along a new first axis. Their `starts` move along one axis."""
    axis, turns = int(np.argmax(np.ptp(starts, axis=0))), len(starts)
    first, limit = starts[0].tolist(), (starts[0] + sizes).tolist()
    places = starts[:, axis, None] + np.arange(sizes[axis])
    first[axis], limit[axis] = int(places.min()), int(places.max()) + 1
    rows = lax.slice(array, first, limit)
    if not np.array_equal(places.ravel(), np.arange(first[axis], limit[axis])):
        rows = jnp.take(rows, places.ravel() - first[axis], axis, mode="clip")
    return jnp.moveaxis(rows.reshape(*sizes[:axis], turns, *sizes[axis:]), axis, 0)


def rows_in(scan: Equation, outside: KnownNumbers) -> Rows:
    """`outside` knows the numbers of the jaxpr that holds the scan."""
    body, (constants, count) = jaxprs.opened(jaxprs.body(scan))[0], jaxprs.scan_layout(scan)
    if scan.params["reverse"] or scan.params["length"] < 2:
        return Rows({}, [])
    indices = functools.partial(_indices, scan, outside)

    def starts_of(cut: Equation) -> np.ndarray | None:
        if (starts := indices(cut.invars[1:])) is None:
            return None
        room = np.subtract(cut.invars[0].aval.shape, cut.params["slice_sizes"])
        return np.clip(starts, 0, room)

    read = {}
    for cut in body.eqns:
        if cut.primitive.name == "dynamic_slice" and _is_among(
            cut.invars[0], body.invars[:constants]
        ):
            starts = starts_of(cut)
            if starts is not None and np.count_nonzero(np.ptp(starts, axis=0)) == 1:
                read[cut.outvars[0]] = cut, starts
    found = (_filled(body, constants, k, indices, starts_of) for k in range(count))
    return Rows(read, [*filter(None, found)])


def _filled(
    body: Any, constants: int, carry: int, indices: Callable, starts_of: Callable
) -> Filled | None:
    array, same = body.invars[constants + carry], dict[Any, Any]()
    equations = []
    for one in body.eqns:  # A change of weak type leaves the array as it is.
        if (
            one.primitive.name == "convert_element_type"
            and one.invars[0].aval.dtype == one.outvars[0].aval.dtype
        ):
            same[one.outvars[0]] = same.get(identity(one.invars[0]), one.invars[0])
        else:
            equations.append(one.replace(invars=[same.get(identity(v), v) for v in one.invars]))
    outputs = [same.get(identity(v), v) for v in body.outvars]
    result, uses = outputs[carry], [*outputs, *(v for one in equations for v in one.invars)]
    users = [one for one in equations if _is_among(array, one.invars)]
    writes = [one for one in users if one.primitive.name != "dynamic_slice"]
    if (
        len(writes) != 1
        or (write := writes[0]).outvars[0] is not result
        or write.invars[0] is not array
    ):
        return None
    if sum(v is result for v in uses) > 1 or sum(v is array for v in uses) > len(users):
        return None
    if not (place := _place_written(write, indices)):
        return None
    (axis, rows), length = place, array.aval.shape[place[0]]
    if update_of(write).aval.size * length != array.aval.size:
        return None
    if not (np.all(np.diff(rows) == 1) and rows[0] >= 0 and rows[-1] < length):
        return None
    for cut in (one for one in users if one is not write):
        starts = starts_of(cut) if cut.params["slice_sizes"][axis] == 1 else None
        if starts is None or np.any(starts[:, axis] != rows - 1):
            return None
    return Filled(carry, write, axis, int(rows[0]))


def update_of(write: Equation) -> Any:
    return write.invars[2 if write.primitive.name == "scatter" else 1]


def _place_written(write: Equation, indices: Callable) -> tuple[int, np.ndarray] | None:
    """The axis along which a write moves, and its row on each turn."""
    if write.primitive.name == "scatter":
        axes = write.params["dimension_numbers"].scatter_dims_to_operand_dims
        rows = indices(write.invars[1:2]) if write.invars[1].aval.size == len(axes) == 1 else None
        return None if rows is None else (axes[0], rows[:, 0])
    starts = indices(write.invars[2:]) if write.primitive.name == "dynamic_update_slice" else None
    if starts is None:
        return None
    axis = int(np.argmax(np.ptp(starts, axis=0)))
    return (axis, starts[:, axis]) if update_of(write).aval.shape[axis] == 1 else None


def _indices(scan: Equation, outside: KnownNumbers, variables: list[Any]) -> np.ndarray | None:
    """By (turn, variable), some whole numbers of the body, if they follow from its counters."""
    closed, (constants, count) = jaxprs.body(scan), jaxprs.scan_layout(scan)
    body, turns = jaxprs.opened(closed)[0], np.arange(scan.params["length"])
    steps = {one.outvars[0]: one.invars for one in body.eqns if one.primitive.name == "add"}

    def counter(k: int) -> Any:
        own, given = body.invars[k], scan.invars[k]
        if own.aval.shape or not jnp.issubdtype(own.aval.dtype, jnp.integer):
            return None
        start = outside.numbers(given)
        if start is None or k >= constants + count:
            return start
        result = body.outvars[k - constants] if k >= constants else None
        before, step = (
            steps.get(result, (None, None)) if jaxprs.literal(result) is None else (None, None)
        )
        step = 0 if k < constants else jaxprs.literal(step) if before is own else None
        return (
            None
            if step is None
            else (np.asarray(start) + np.asarray(step) * turns).astype(own.aval.dtype)
        )

    def one_turn(counters: list[Any]) -> Any:
        known = KnownNumbers(closed, [lambda x=x: x for x in counters])  # type: ignore[misc]
        found = [known.numbers(variable) for variable in variables]
        return (
            None
            if any(x is None for x in found)
            else jnp.stack([jnp.ravel(x)[0].astype(int) for x in found])
        )

    with jax.ensure_compile_time_eval():
        counters = [counter(k) for k in range(len(body.invars))]
        found = jax.vmap(one_turn, axis_size=len(turns))(counters) if variables else None
    return np.asarray(found) if jaxprs.is_known(found) else None


def _is_among(variable: Any, variables: list[Any]) -> bool:
    return any(variable is one for one in variables)
