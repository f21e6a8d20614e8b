"""Telling whether paths can drift into a point mass on a site's boundary.

A cap or a floor gathers the paths that drift up to it, so that its mass changes with the
parameters. A mass of paths that an outcome has set aside, as it does those that have finished,
gathers none. Such paths need only be held where they are.
"""

import dataclasses

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node
from stochad_jax._expectation.program.graph.sites import (
    COMPARISONS,
    Decision,
    Ranking,
    decisions_with_sites,
)
from stochad_jax._expectation.program.graph.splitting import values_after
from stochad_jax._expectation.program.reading.primitives import KINKED


def find_gathering(graph: Graph) -> None:
    """Mark the sites that follow a cap or a floor, or a choice. Other equalities lose theirs."""
    gathered = values_after(graph, _is_kink, stops_at=_has_sites)
    chosen = values_after(graph, _is_choice)
    for node in decisions_with_sites(graph):
        assert node.site
        # Equal entries of a ranking cannot be held while the others are shifted.
        gathers = isinstance(node, Ranking) or not gathered.isdisjoint(node.inputs)
        is_idle = node.site.is_equality and not gathers
        site = dataclasses.replace(
            node.site, gathers=gathers, follows_choice=not chosen.isdisjoint(node.inputs)
        )
        node.site = None if is_idle else site


def _has_sites(node: Node) -> bool:
    return isinstance(node, Decision) and node.site is not None


def _is_choice(node: Node) -> bool:
    """Whether a random outcome, or a count of such, is turned into a number."""
    if node.name not in ("select_n", "convert_element_type", "gather", "dynamic_slice"):
        return False
    return any(value.traits.noisy and not jaxprs.is_float(value) for value in node.inputs)


def _is_kink(node: Node) -> bool:
    """A comparison that has no site is continuous, and may choose a cap."""
    is_choice = node.name in COMPARISONS and len(set(node.inputs)) > 1
    return (is_choice or node.name in KINKED) and any(value.traits.varies for value in node.inputs)
