"""Following a compared value back to the values that it was computed from."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph.nodes import Node, Value

# The input at some position, from the result y and the other input.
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

    @property
    def others(self) -> list[Value]:
        """The node's other input, if its inverse needs one."""
        is_binary = self.node.name in INVERSES and len(self.node.inputs) == 2
        return [self.node.inputs[1 - self.position]] if is_binary else []

    def undo(self, result: Array, others: list[Array]) -> Array:
        """The input that gives this result. Takes what it needs from the front of `others`."""
        return INVERSES[self.node.name](
            self.position, result, *(others.pop(0) for _ in self.others)
        )
