"""Going through a graph to choose its sites, and to collect the jumps that have none."""

from typing import NamedTuple

from stochad_jax._expectation.events import pinning
from stochad_jax._expectation.events.continuity import is_continuous
from stochad_jax._expectation.events.sources import links_to_source
from stochad_jax._expectation.events.surrogates import has_slope
from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nested import CustomCall, Scan, While
from stochad_jax._expectation.graph.nodes import Doubt, Flags, Graph, Node, Site, Value
from stochad_jax._expectation.graph.sites import (
    EQUALITIES,
    Comparison,
    NanTest,
    recorded_comparisons,
)
from stochad_jax._expectation.reading import doubts, verdicts


class Finding(NamedTuple):
    """A place where the gradient may go wrong."""

    doubt: Doubt
    line: str


class _Setting(NamedTuple):
    """What a graph inherits from the nodes around it."""

    survey: bool
    under_rule: bool = False
    before_root: bool = False  # Its results go into a root.
    unmeasured: Doubt | None = None  # Why a comparison here cannot be a site.


def find_sites(graph: Graph, used: Flags, *, survey: bool = False) -> list[Finding]:
    """Mark the sites that can make the `used` outputs jump, and return the doubts that remain.

    A survey only asks which jumps `jax.grad` misses, and so skips this package's own code.
    """
    by_text = {(f.doubt.problem, f.line): f for f in _visit(graph, used, _Setting(survey))}
    findings = list(by_text.values())
    sites = [node.site for node in recorded_comparisons(graph) if node.site]
    if any(site.moves for site in sites):
        if not any(site.pinned for site in sites):
            for node in recorded_comparisons(graph):
                is_reached = any(value.traits.flips for value in node.inputs)
                node.is_fixed = not is_reached and not isinstance(node, NanTest)
        return findings
    for node in recorded_comparisons(graph):  # With nothing to flip, no ties are looked for.
        if not isinstance(node, NanTest):
            node.site = None
    return [finding for finding in findings if not finding.doubt.only_in_replays]


def is_surveyed(node: Node) -> bool:
    """Whether a survey looks for jumps in a node. Some functions compare, and have none."""
    function = node.origin.called.lstrip("_")
    return not node.origin.package and function not in verdicts.WITHOUT_JUMPS


def _visit(graph: Graph, used: Flags, setting: _Setting) -> list[Finding]:
    live, findings, ordered = graph.live(used), [], []
    producers, users, kept = graph.producers(), graph.users(), _kept(graph, used)
    for node in graph.nodes:
        outputs = [value in live for value in node.outputs]
        is_used = any(outputs) or any(map(jaxprs.is_reference, node.inputs))
        if not is_used or (setting.survey and not is_surveyed(node)):
            continue
        doubt = node.doubt if node.doubt and _applies(node.doubt, outputs) else None
        if isinstance(node, NanTest):
            doubt = setting.unmeasured
            watch = Site(node.origin.line, moves=False, is_nan_test=True, may_be_nan=True)
            node.site = None if doubt else watch
        elif isinstance(node, Comparison):
            if node.is_continuous or is_continuous(node, producers, users, kept, live):
                continue
            moves, is_equality = _varies(node.inputs), node.name in EQUALITIES
            doubt = doubt or (setting.unmeasured if moves else None)
            if not doubt and not setting.unmeasured and (moves or _may_tie(node)):
                may_be_nan = any(value.traits.may_be_nan for value in node.inputs)
                site = Site(node.origin.line, moves, is_equality, merges=node.merges)
                node.site = site._replace(may_be_nan=may_be_nan, is_mixed=node.is_mixed)
                ordered += [] if is_equality else [node]
        elif node.graphs:
            before_root = setting.before_root or pinning.leads_to_root(node, users)
            findings += _visit_inside(node, outputs, setting._replace(before_root=before_root))
        findings += [Finding(doubt, node.origin.line)] if doubt else []
    if not setting.survey:
        _prepare_for_replays(graph, ordered, setting.before_root)
    return findings


def _prepare_for_replays(graph: Graph, comparisons: list[Comparison], before_root: bool) -> None:
    """Give the comparisons their pins, and the links to their sources."""
    producers, users = graph.producers(), graph.users()
    sources = [links_to_source(node, producers, users) for node in comparisons]
    extra_inputs = [
        [links[-1].node.inputs[links[-1].position], *(v for link in links for v in link.others)]
        if links
        else []
        for _, links in sources
    ]
    pinning.pin(graph, [node for node in comparisons if node.site and node.site.moves], before_root)
    for node, source, extra in zip(comparisons, sources, extra_inputs, strict=True):
        (node.level, node.links), node.inputs = source, node.inputs + extra


def _visit_inside(node: Node, used: Flags, setting: _Setting) -> list[Finding]:
    if isinstance(node, CustomCall):
        setting = setting._replace(under_rule=True)
        if _is_staircase(node):
            inside = list(node.graphs[0].everything())
            # A loop may not end on trial inputs, and a callback must not be shown them.
            if any(isinstance(n, While) or n.name in verdicts.CALLBACKS for n in inside):
                setting = setting._replace(unmeasured=doubts.IN_SOLVER)
            elif not has_slope(node):
                node.keeps_rule = False
            # It may be a solver, such as a bisection.
            elif any(isinstance(n, Scan) for n in inside):
                setting = setting._replace(unmeasured=doubts.IN_SOLVER)
            else:
                return []
    elif not isinstance(node, Scan) and not setting.unmeasured:
        is_bare_loop = isinstance(node, While) and not setting.under_rule
        doubt = doubts.bare_loop(node.origin) if is_bare_loop else doubts.IN_SOLVER
        setting = setting._replace(unmeasured=doubt)
    pairs = zip(node.graphs, node.uses(used)[1], strict=True)
    return [finding for graph, flags in pairs for finding in _visit(graph, flags, setting)]


def _is_staircase(call: CustomCall) -> bool:
    """Whether a call is flat between its jumps: the parameters reach it only by comparisons."""
    (body,) = call.graphs
    compares = any(isinstance(n, Comparison) and _varies(n.inputs) for n in body.everything())
    return compares and not _varies(body.outputs)


def _applies(doubt: Doubt, used: Flags) -> bool:
    return doubt.outputs is None or any(used[doubt.outputs])


def _varies(values: list[Value]) -> bool:
    return any(value.traits.varies for value in values)


def _kept(graph: Graph, used: Flags) -> list[Value]:
    return [value for value, flag in zip(graph.outputs, used, strict=True) if flag]


def _may_tie(comparison: Comparison) -> bool:
    """Whether a comparison that does not move could share its boundary with one that does."""
    is_fine = all(value.aval.dtype.itemsize >= 4 for value in comparison.inputs)
    return is_fine and comparison.name not in EQUALITIES
