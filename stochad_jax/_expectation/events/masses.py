"""Telling whether paths can drift into a point mass on a site's boundary.

A cap or a floor gathers the paths that drift up to it, so that its mass changes with the
parameters. A mass of paths that an outcome has set aside, as it does those that have finished,
gathers none. Such paths need only be held where they are.
"""

from stochad_jax._expectation.graph.nodes import Graph, Node
from stochad_jax._expectation.graph.sites import (
    COMPARISONS,
    Decision,
    Ranking,
    decisions_with_sites,
)
from stochad_jax._expectation.graph.splitting import values_after
from stochad_jax._expectation.reading.verdicts import KINKED


def find_gathering(graph: Graph) -> None:
    """Mark the sites that follow a cap or a floor. Any other equality loses its site."""
    gathered = values_after(graph, _is_kink, stops_at=_has_sites)
    for node in decisions_with_sites(graph):
        assert node.site
        # Equal entries of a ranking cannot be held while the others are tilted.
        gathers = isinstance(node, Ranking) or not gathered.isdisjoint(node.inputs)
        is_idle = node.site.is_equality and not gathers
        node.site = None if is_idle else node.site._replace(gathers=gathers)


def _has_sites(node: Node) -> bool:
    return isinstance(node, Decision) and node.site is not None


def _is_kink(node: Node) -> bool:
    """A comparison that has no site is continuous, and may choose a cap."""
    is_choice = node.name in COMPARISONS and len(set(node.inputs)) > 1
    return (is_choice or node.name in KINKED) and any(value.traits.varies for value in node.inputs)
