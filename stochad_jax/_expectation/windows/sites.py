"""What the windows note about each site, beyond what its program shows."""

import dataclasses
import math
from typing import Any, cast

from stochad_jax._expectation.program.events.expressions import COPIES, operands_of, source_of
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Site, Value
from stochad_jax._expectation.program.graph.sites import (
    EQUALITIES,
    Comparison,
    Decision,
    Ranking,
    decisions_with_sites,
)
from stochad_jax._expectation.program.graph.splitting import has_feedback

# Measuring every site is more precise than sampling steps, but its time grows with the square of
# their number. Up to this many, it takes no longer than about 30 prices.
FEW_SITES = 31
# The trigger of a ranking is that of the nearest of many pairs, and so is smaller than the shift
# over which the payoff changes. Its unit is its median times the first number, plus the second for
# each doubling of the entries. For a whole order, which has more pairs that matter, the unit is
# also multiplied by half the number of entries.
LEADER_WIDENING, WIDENING_PER_DOUBLING = 1.5, 0.5


@dataclasses.dataclass(frozen=True)
class ShiftedSite(Site):
    """A site, and how a shift treats it."""

    widening: float = 0  # For a ranking, the factor on its unit.
    stands_in_for: int = -1  # The boundary of a ranking, if it counts only when that has ties.
    has_fixed_draw: bool = False  # It compares a random value that no parameter moves.
    direction: int = 1  # Whether a shift raises or lowers its trigger.
    boundary: int = 0  # Comparisons of the same two values have the same number here.
    compared: int | None = None  # So have those of one random value with any level.
    # If the same trigger may come up at several sites, as that of a path which has stopped does on
    # all later dates, those sites have the same number here. They then flip all at once.
    unit_group: int | None = None


def add_fixed_levels(graph: Graph) -> None:
    """Give sites to the levels that no parameter moves, if a site has another on the same value.

    The two may be the ends of a narrow band, which a shift must not close unseen.
    """
    had_few, added = has_few_sites(graph), []
    for inner in [graph, *(inner for node in graph.everything() for inner in node.graphs)]:
        producers = inner.producers()
        nodes = [n for n in inner.nodes if type(n) is Comparison and n.name not in EQUALITIES]
        by_value = {compared_by(node, producers): node.site for node in nodes if node.site}
        for node in nodes:
            is_fixed = not (node.site or node.problem or any(v.traits.varies for v in node.inputs))
            if is_fixed and (site := by_value.get(compared_by(node, producers))):
                node.site = dataclasses.replace(
                    site, source_line=node.origin.source_line, is_unbounded=False
                )
                added.append(node)
    for node in added if had_few and not has_few_sites(graph) else ():
        node.site = None


def compared_by(node: Decision, producers: dict[Value, Node]) -> Value:
    """The random value that a comparison holds against its level."""
    operands = (source_of(value, producers, COPIES) for value in operands_of(node, producers))
    return max(operands, key=lambda value: value.traits.noisy)


def make_shiftable(graph: Graph) -> None:
    """Turn each site of a graph into a `ShiftedSite`."""
    for node in decisions_with_sites(graph):
        widening = 0.0
        if isinstance(node, Ranking):
            widening = LEADER_WIDENING + WIDENING_PER_DOUBLING * math.log2(node.entries)
            widening *= 1 if node.leader_only else node.entries / 2
        node.site = ShiftedSite(**vars(node.site), widening=widening)


def note(node: Decision, **fields: Any) -> None:
    """Change fields of a node's `ShiftedSite`."""
    node.site = dataclasses.replace(cast(ShiftedSite, node.site), **fields)


def sites_of(graph: Graph) -> list[ShiftedSite]:
    """The sites of a graph that has been made shiftable."""
    return cast(list[ShiftedSite], graph.sites)


def has_few_sites(graph: Graph) -> bool:
    """Whether the jump of every site can be measured on every path, so that none is sampled."""
    return len(graph.sites) <= FEW_SITES and not has_feedback(graph)


def is_level(site: Site) -> bool:
    """Whether a shiftable site is an inequality, and not a ranking, an equality or a NaN test."""
    return site.moves and not site.is_equality and not cast(ShiftedSite, site).widening
