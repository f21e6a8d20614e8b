"""Putting a compared value on its boundary, so that both branches are evaluated where they meet.

On a path with v < 0, flipping where(v > 0, sqrt(v), 0) would take the root of a negative number.
A *pin* moves v to just beside 0, on the side that the replay has chosen. That changes nothing on
the boundary itself, which is the only place where the jump counts. A comparison of S − K or of
log(S) pins S too, because the branches may use that.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.inverses import REARRANGEMENTS, Link
from stochad_jax._expectation.graph.nodes import Node, Result, Run
from stochad_jax._expectation.graph.sites import EXACT, FREE, SLIGHT, SLIGHT_SHARE

# A pinned value keeps epsilon to this power of its distance from the boundary, and at least this
# many units in the last place. Any closer, and (exp(v) − 1)/v or log(S) − log(K) would round to 0.
KEPT_POWER, KEPT_ULPS = 2 / 3, 32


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
        for link in self.links:
            source = link.node.inputs[link.position].aval
            if link.node.name in REARRANGEMENTS:
                boundary, command = _spread_back(source, link.node, boundary, command)
            elif not isinstance(link.node, Pin):
                boundary = link.undo(boundary, others)
                boundary, command = _spread_back(source, None, boundary, command)

        epsilon, distance = float(jnp.finfo(boundary.dtype).eps), unpinned - boundary
        kept = jnp.maximum(
            epsilon**KEPT_POWER * jnp.abs(distance), KEPT_ULPS * epsilon * jnp.abs(boundary)
        )
        side = jnp.where(jnp.abs(command) == EXACT, 0, jnp.sign(command) * jnp.sign(distance))
        left = jnp.where(jnp.abs(command) == SLIGHT, (1 - SLIGHT_SHARE) * distance, side * kept)
        moves = (command != FREE) & jnp.isfinite(distance)
        return [jnp.where(moves, boundary + left, value)], []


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
