"""Choosing the barriers to merge, and rewriting the graph."""

from collections.abc import Hashable

import jax.numpy as jnp

from stochad_jax._expectation.program.barriers.tracker import Exit, Tracker
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.program.graph.sites import decisions_with_sites

# Fewer dates than this take little time, and are more precise if each is measured on its own.
FEWEST_MERGED = 6


def merge_barriers(graph: Graph) -> bool:
    """Rewrite a graph whose sites are chosen. If that changes it, it is left without sites."""
    decisions, refused = decisions_with_sites(graph), set[Hashable]()
    if not decisions:
        return False
    dtype = jnp.result_type(jnp.float32, *(node.inputs[0].aval.dtype for node in decisions))
    while True:
        tracker = Tracker(graph, [True] * len(graph.outputs), dtype, refused)
        tracker.run()
        tracker.read(graph.outputs, range(len(graph.outputs)), decisions[0])
        # If anything reads the outcomes of single dates, those have to stay.
        needed = {
            b.level
            for one in tracker.exits
            if not _can_merge(one)
            for b in one.flag.condition.margins
        }
        if not needed:
            break
        refused |= needed
    # A new carry moves the later inputs and outputs of its scan, so the old values are found anew.
    old = [one.values[one.position] for one in tracker.exits]
    for one, value in zip(tracker.exits, old, strict=True):
        new = one.writer.value(one.flag, value, one.node)
        one.values[:] = [new if v is value else v for v in one.values]
    for node in decisions if old else ():
        node.site = None
    for inner in [graph, *(inner for node in graph.everything() for inner in node.graphs)]:
        inner.sort()
    return bool(old)


def _can_merge(one: Exit) -> bool:
    condition = one.flag.condition
    return (
        len(one.flag.failed) == 1
        and not condition.is_growing
        and condition.comparisons >= FEWEST_MERGED
    )
