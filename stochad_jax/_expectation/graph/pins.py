"""Putting a compared value on its boundary, so that both branches are evaluated where they meet.

On a path with v < 0, flipping where(v > 0, sqrt(v), 0) would take the root of a negative number.
A *pin* moves v to just beside 0, on the side that the replay has chosen. That changes nothing on
the boundary itself, which is the only place where the jump counts.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nodes import Node, Result, Run
from stochad_jax._expectation.graph.sites import FREE

# A pinned value keeps epsilon to this power of its distance from the boundary, and at least this
# many units in the last place. Any closer, and (exp(v) − 1)/v or log(S) − log(K) would round to 0.
KEPT_POWER, KEPT_ULPS = 2 / 3, 32

# The input at some position, from the result y and the other input. A comparison of S − K or of
# log(S) must pin S too, which the branches may use.
INVERSES: dict[str, Callable[..., Array]] = {
    "add": lambda position, y, other: y - other,
    "sub": lambda position, y, other: other - y if position else y + other,
    "mul": lambda position, y, other: y / other,
    "div": lambda position, y, other: other / y if position else y * other,
    "neg": lambda position, y: -y,
    "exp": lambda position, y: jnp.log(y),
    "log": lambda position, y: jnp.exp(y),
    "sqrt": lambda position, y: y * y,
    "convert_element_type": lambda position, y: y,
    "copy": lambda position, y: y,
}
# Operations that only move entries about.
REARRANGEMENTS = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"}


class Link(NamedTuple):
    """One step from a compared value back to a value that it was computed from."""

    node: Node
    position: int  # Among the node's inputs.


@dataclasses.dataclass(eq=False)
class Pin(Node):
    """A value, moved to the boundary of a comparison wherever a replay holds or flips that.

    Its inputs are the value, the same before any other pin, the comparison's second output, its
    other operand, and the other input of each link that has one.
    """

    operand: Any = None  # The aval of the comparison's own operand.
    links: Sequence[Link] = ()

    @property
    def name(self) -> str:
        return "pin"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        value, unpinned, command, level, *others = inputs
        if run.purpose != "replay":
            return [value], []
        boundary, command = _spread_back(self.operand, None, level, command)
        for node, position in self.links:
            source = node.inputs[position].aval
            if node.name in REARRANGEMENTS:
                boundary, command = _spread_back(source, node, boundary, command)
            elif node.name != "pin":
                other = [others.pop(0)] if len(node.inputs) > 1 else []
                boundary = INVERSES[node.name](position, boundary, *other)
                boundary, command = _spread_back(source, None, boundary, command)

        epsilon, distance = float(jnp.finfo(boundary.dtype).eps), unpinned - boundary
        kept = jnp.maximum(
            epsilon**KEPT_POWER * jnp.abs(distance), KEPT_ULPS * epsilon * jnp.abs(boundary)
        )
        side = jnp.where(jnp.abs(command) > 1, 0, jnp.sign(command) * jnp.sign(distance))
        moves = (command != FREE) & jnp.isfinite(distance)
        return [jnp.where(moves, boundary + side * kept, value)], []


def _spread_back(
    source: Any, rearrangement: Node | None, boundary: Array, command: Array
) -> tuple[Array, Array]:
    """The boundary and command by entry of `source`, before it was rearranged or broadcast."""
    boundary = jnp.broadcast_to(jnp.asarray(boundary, source.dtype), command.shape)
    command = command.astype(source.dtype)
    if rearrangement is None and source.shape == command.shape:
        return boundary, command

    def forwards(x: Array) -> Array:
        if rearrangement is None:
            return jnp.broadcast_to(x, command.shape)
        return jaxprs.bind(rearrangement.equation, [x])[0]

    back = jax.linear_transpose(forwards, jax.ShapeDtypeStruct(source.shape, source.dtype))
    copies = jnp.maximum(back((command != FREE).astype(source.dtype))[0], 1)
    return back(jnp.where(command != FREE, boundary, 0))[0] / copies, back(command)[0] / copies
