"""Keeping the user's calls of `jax.checkpoint`, although their bodies are written out as nodes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from stochad_jax._expectation.program.graph.jaxprs import Equation


@dataclasses.dataclass(eq=False)
class Checkpoint:
    """One call. The backward pass runs its nodes again instead of storing their results."""

    equation: Equation

    def around(self, function: Callable[[], Any]) -> Any:
        params = self.equation.params
        prevents_cse = bool(params.get("prevent_cse", True))
        return jax.checkpoint(function, prevent_cse=prevents_cse, policy=params.get("policy"))()


def blocks(by_node: Sequence[Checkpoint | None]) -> Iterator[tuple[Checkpoint | None, slice]]:
    """The nodes from the first to the last of each checkpoint, and every other node on its own.

    A node that has been added between those of a checkpoint so becomes part of it.
    """
    last, start = {checkpoint: k for k, checkpoint in enumerate(by_node) if checkpoint}, 0
    while start < len(by_node):
        checkpoint = by_node[start]
        end = 1 + (last[checkpoint] if checkpoint else start)
        yield checkpoint, slice(start, end)
        start = end
