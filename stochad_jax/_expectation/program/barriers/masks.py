"""Flags that count only on some dates. A *mask* is a boolean that is the same on all paths."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.barriers.flags import Barrier, Condition, Flag, result_of
from stochad_jax._expectation.program.barriers.writer import Writer, lazily
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node, Value

# The operation by which each running reduction joins two entries.
RUNNING = {"cumprod": "mul", "cummin": "min", "cummax": "max", "cumsum": "add"}


def masked(
    writer: Writer, node: Node, inputs: Sequence[Flag | float | None], mask: Value
) -> Flag | None:
    """The flag that a node makes of flags, numbers and a mask, whose places hold None."""
    off, on = (_result(node.name, [n if x is None else x for x in inputs]) for n in (0.0, 1.0))
    for first in _forms(off):
        for second in _forms(on):
            flags = [x for x in (first, second) if isinstance(x, Flag)]
            held = {x.held if isinstance(x, Flag) else x for x in (first, second)}
            if len(held) == 1 and len({flag.failed for flag in flags}) == 1:
                sides = [x.condition if isinstance(x, Flag) else _ALWAYS for x in (first, second)]
                return flags[0]._replace(condition=_chosen(writer, node, mask, sides))
    return None


_ALWAYS = Condition({}, 0)


def _forms(result: Flag | float | None) -> list[Flag | float]:
    forms = (result, result.reversed() if isinstance(result, Flag) else None)
    return [form for form in forms if form is not None]


def _result(name: str, inputs: Sequence[Flag | float]) -> Flag | float | None:
    """`result_of`, which also sees that a number may make a flag count for nothing."""
    if name == "select_n" and len(inputs) == 3 and not isinstance(inputs[0], Flag):
        return inputs[1 + int(inputs[0])]
    absorbing = {"and": 0.0, "mul": 0.0, "or": 1.0}.get(name)
    if any(not isinstance(x, Flag) and x == absorbing for x in inputs):
        return absorbing
    return result_of(name, inputs)


def _chosen(writer: Writer, node: Node, mask: Value, sides: list[Condition]) -> Condition:
    """The first condition where the mask is off, and the second where it is on."""
    shape = node.outputs[0].aval.shape

    def margin(barrier: Barrier) -> Value:
        off, on = (writer.least(side.margins.get(barrier, []), shape, node) for side in sides)
        return writer.apply(lambda mask, a, b: jnp.where(mask != 0, a, b), [mask, on, off], node)

    margins = {b: [lazily(margin, b)] for side in sides for b in side.margins}
    count = max(side.comparisons for side in sides)
    return Condition(margins, count, any(side.is_growing for side in sides))


def running(writer: Writer, node: Node, flag: Flag) -> Flag:
    """The result of a running reduction. It is growing, because each date has a condition."""
    axis, reverse = (node.equation.params[name] for name in ("axis", "reverse"))
    least = functools.partial(lax.cummin, axis=axis, reverse=reverse)
    found = writer.through(least, flag, node, node.inputs[0].aval.shape[axis])
    found.condition.is_growing = True
    return found


def on_one_date(writer: Writer, reduction: Node, flag: Flag, cut: Node) -> Flag:
    """A single date that is `cut` from the running reduction of a flag."""
    axis, reverse = (reduction.equation.params[name] for name in ("axis", "reverse"))

    def least(margins: Array, *starts: Array) -> Array:
        dates = lax.broadcasted_iota(jnp.int32, margins.shape, axis)
        date = jaxprs.bind(cut.equation, [dates, *starts])[0].ravel()[0]
        counted = jnp.where(dates >= date if reverse else dates <= date, margins, jnp.inf)
        whole = jnp.broadcast_to(counted.min(axis, keepdims=True), margins.shape)
        return jaxprs.bind(cut.equation, [whole, *starts])[0]

    return writer.through(least, flag, cut, cut.inputs[0].aval.shape[axis], cut.inputs[1:])
