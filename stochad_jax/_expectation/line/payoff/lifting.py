"""Working outside all scans with values that are computed inside them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Origin, Value
from stochad_jax._expectation.program.reading.reader import written_out

Scans = tuple[Scan, ...]  # From the outermost.


class Located(NamedTuple):
    """A value, and the scans around it."""

    value: Value
    scans: Scans

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value on all turns."""
        return *(scan.length for scan in self.scans), *self.value.aval.shape


def located_nodes(graph: Graph, scans: Scans = ()) -> Iterator[tuple[Node, Scans]]:
    """The nodes of a graph and of its scans, other than those scans themselves."""
    for node in graph.nodes:
        if isinstance(node, Scan):
            yield from located_nodes(node.graphs[0], (*scans, node))
        else:
            yield node, scans


class Lifter:
    """A writer of nodes at the end of a graph, which may read values from inside its scans."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.producers = graph, graph.all_producers()

    def write(self, function: Callable[..., Any], *inputs: Value) -> Value:
        nodes, (result,) = written_out(function, inputs, Origin())
        self._graph.nodes += nodes
        return result

    def resolved(self, at: Located) -> Located:
        """The same entries where they are computed, if a scan has only scanned or stacked them."""
        (value, scans), node = at, self.producers.get(at.value)
        if isinstance(node, Scan) and (k := node.outputs.index(value)) >= node.carried:
            return self.resolved(Located(node.graphs[0].outputs[k], (*scans, node)))
        if scans and value in (own := scans[-1].graphs[0].inputs)[scans[-1].carries.stop :]:
            return self.resolved(Located(scans[-1].inputs[own.index(value)], scans[:-1]))
        return at

    def lifted(self, at: Located) -> Value:
        """The value on all turns. A number that is the same on all of them stays one number."""
        value, scans = self.resolved(at)
        if not scans:
            return value
        scan, outer = scans[-1], scans[:-1]
        if not (outside := scan.constant_behind(value)):
            return self.lifted(Located(scan.add_stacked(value), outer))
        found = self.lifted(Located(outside, outer))
        if not found.aval.shape:
            return found
        return self.write(
            lambda x: jnp.broadcast_to(jnp.expand_dims(x, len(outer)), at.shape), found
        )

    def operand(self, at: Located, shape: tuple[int, ...]) -> Value:
        """`lifted`, for an operand of a result that has this shape on all turns."""
        found = self.lifted(at)
        if found.aval.shape in ((), shape):
            return found
        return self.write(lambda x: spread(x, shape), found)


def spread(x: Array, shape: tuple[int, ...]) -> Array:
    """An array in this shape, whose first axes it has already."""
    return lax.broadcast_in_dim(x, shape, range(jnp.ndim(x)))
