"""Writing the comparisons of a Python loop as one comparison of arrays.

Every replay holds the code of every comparison, so one for each date takes long to compile.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.program.graph.nodes import (
    Graph,
    Group,
    Node,
    Result,
    Run,
    Site,
    Value,
)
from stochad_jax._expectation.program.graph.sites import Comparison
from stochad_jax._expectation.program.graph.splitting import values_after_sites
from stochad_jax._expectation.program.reading.operations import combined
from stochad_jax._expectation.program.reading.reader import written_out
from stochad_jax._expectation.windows.sites import ShiftedSite
from stochad_jax._lean import once

# With fewer comparisons than this, stacking them adds about as much code as it saves.
FEWEST_STACKED = 16


@dataclasses.dataclass(eq=False)
class Stacked(Comparison):
    """Several comparisons along a new last axis. Each keeps its own kind of site."""

    kinds: tuple[Site, ...] = ()

    @property
    def groups(self) -> list[Group]:
        return [Group(self.kinds, self.outputs[0].aval.shape)]


def stack_comparisons(graph: Graph) -> None:
    """Stack those on one line that no flip can reach. That renumbers the sites."""
    flipped, alike = values_after_sites(graph), dict[Hashable, list[Comparison]]()
    for node in graph.nodes:
        if type(node) is not Comparison or not node.site or not flipped.isdisjoint(node.inputs):
            continue
        site = cast(ShiftedSite, node.site)
        if not (site.pinned or site.pool is not None or node.checkpoints):
            types = node.outputs[0].aval.shape, node.inputs[0].aval.dtype
            alike.setdefault((node.name, site.line, site.gathers, types), []).append(node)
    for nodes in (nodes for nodes in alike.values() if len(nodes) >= FEWEST_STACKED):
        _compute_once(graph, {v for node in nodes for v in node.inputs if v.traits.noisy})
        replaced = set[Node](nodes)
        graph.nodes = [node for node in graph.nodes if node not in replaced] + _as_one(nodes)
        graph.sort()


@dataclasses.dataclass(eq=False)
class _Once(Node):
    """A copy that XLA stores. It would otherwise compute each date again from the first one on."""

    @property
    def name(self) -> str:
        return "copy"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        return [once(jnp.asarray(inputs[0]))], []


def _compute_once(graph: Graph, values: set[Value]) -> None:
    for node in list(graph.nodes):
        for k, value in enumerate(node.outputs):
            if value in values and not node.checkpoints:
                node.outputs[k] = Value(value.aval, value.traits)
                graph.nodes.append(_Once(node.equation, node.origin, [node.outputs[k]], [value]))


def _as_one(nodes: Sequence[Comparison]) -> list[Node]:
    first, written, operands = nodes[0], list[Node](), list[Value]()
    shape, dtype = first.outputs[0].aval.shape, first.inputs[0].aval.dtype

    def stack(*parts: Array) -> Array:
        return jnp.stack([jnp.broadcast_to(x, shape) for x in parts], -1, dtype=dtype)

    for values in zip(*(node.inputs for node in nodes), strict=True):
        added, stacked = written_out(stack, values, first.origin)
        written, operands = written + added, operands + stacked
    traits = combined([node.outputs[0] for node in nodes])
    outputs = [Value(v.aval.update(shape=(*shape, len(nodes))), traits) for v in first.outputs]
    kinds = tuple(cast(Site, node.site) for node in nodes)
    written.append(
        Stacked(first.equation, first.origin, operands, outputs, site=first.site, kinds=kinds)
    )
    added, outcomes = written_out(lambda x: jnp.unstack(x, axis=-1), outputs[:1], first.origin)
    old = {new: node.outputs[0] for new, node in zip(outcomes, nodes, strict=True)}
    for node in added:
        node.outputs = [old.get(value, value) for value in node.outputs]
    return written + added
