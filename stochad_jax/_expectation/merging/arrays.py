"""Following an event through the operations that move, join or reduce the entries of arrays."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.inverses import REARRANGEMENTS
from stochad_jax._expectation.graph.nodes import Node, Value
from stochad_jax._expectation.merging.events import Event, Kind, Writer, combined
from stochad_jax._expectation.merging.terms import Term, covering, evaluate

# For each reduction, the operation that joins two entries.
_REDUCTIONS = {
    **{"reduce_and": "and", "reduce_or": "or", "reduce_sum": "add", "reduce_prod": "mul"},
    **{"reduce_max": "max", "reduce_min": "min"},
    **{"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"},
}
JOINS = {"concatenate", "stack"}
SLICES = {"slice", "dynamic_slice"}
OPERATIONS = {*_REDUCTIONS, *JOINS, *SLICES, *REARRANGEMENTS}


def followed(node: Node, events: Sequence[Event], writer: Writer) -> Event | None:
    """The event in the result of one of the `OPERATIONS`, given those in its first inputs."""
    first = next(event for event in events if event.moves)
    if any(isinstance(term, Value) for term in first.terms):
        return None
    if node.name in _REDUCTIONS:
        return _reduced(node, first, writer)
    first = max(events, key=lambda event: event.comparisons)
    parts = [part for event in events if (part := writer.facing(event, first.terms))]
    is_copied = node.outputs[0].aval.size > sum(event.value.aval.size for event in events)
    if len(parts) < len(events) or is_copied:
        return None

    def margin(kind: Kind) -> Value:
        inputs = [*(part.margin(kind) for part in parts), *node.inputs[len(parts) :]]
        return writer.add(lambda *x: jaxprs.bind(node.equation, x)[0], *inputs)

    return combined(node.outputs[0], first.terms, margin, parts, first.comparisons)


def _reduced(node: Node, event: Event, writer: Writer) -> Event | None:
    """A reduction is an event if one entry that fails decides its result."""
    (result,), params = node.outputs, node.equation.params
    is_running = node.name.startswith("cum")
    axes = (params["axis"],) if is_running else params["axes"]
    length = math.prod(event.value.aval.shape[axis] for axis in axes)

    def join(a: Term, b: Term) -> Term | None:
        return evaluate(_REDUCTIONS[node.name], (a, b), result.aval.dtype)

    for held, failed in (event.terms, event.terms[::-1]):
        other = covering([failed, join(held, failed), join(failed, failed)])
        if join(held, held) != held or other is None or not length:
            continue
        is_closed = covering([other, join(held, other), join(other, other)]) == other
        can_overflow = other != failed and (held != 0 or result.aval.dtype.itemsize < 4)
        if is_closed and not can_overflow and (part := writer.facing(event, (held, failed))):
            break
    else:
        return None

    def least(margins: Array) -> Array:
        if is_running:
            return lax.cummin(margins, params["axis"], params["reverse"])
        return jnp.min(margins, axes)

    return combined(
        result,
        (held, other),
        lambda kind: writer.add(least, part.margin(kind)),
        [part],
        length * event.comparisons,
        is_running=result.aval.size > 1 and (is_running or event.is_running),
    )


def slices_overlap(value: Value, users: Sequence[Node]) -> bool:
    """Whether two users of a value may slice out the same entry."""
    slices = [node for node in users if node.name in SLICES]
    if len(slices) < 2:
        return False
    taken = np.zeros(value.aval.shape, int)
    for node in slices:
        params = node.equation.params
        if node.name != "slice":
            return True
        strides = params["strides"] or [1] * taken.ndim
        taken[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))] += 1
    return bool(taken.max(initial=0) > 1)
