"""Going through a graph to choose its sites, and to collect the jumps that have none."""

from typing import NamedTuple

from stochad_jax._expectation.program.events.continuity import (
    Surroundings,
    is_continuous,
    is_unbounded,
)
from stochad_jax._expectation.program.events.surrogates import has_slope
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall, Scan, While
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Node, Problem, Site, Value
from stochad_jax._expectation.program.graph.sites import (
    EQUALITIES,
    Comparison,
    Decision,
    NanTest,
    decisions_with_sites,
)
from stochad_jax._expectation.program.reading import primitives, problems


class LocatedProblem(NamedTuple):
    """A place where the gradient may go wrong."""

    problem: Problem
    source_line: str


class _Setting(NamedTuple):
    """What a graph inherits from the nodes around it."""

    survey: bool
    under_rule: bool = False
    unmeasured: Problem | None = None  # Why a comparison here cannot be a site.


def find_sites(graph: Graph, used: Flags, *, survey: bool = False) -> list[LocatedProblem]:
    """Mark the sites that can make the `used` outputs jump, and return the problems that remain.

    A survey only asks which jumps `jax.grad` misses, and so skips this package's own code.
    """
    by_text = {(f.problem.text, f.source_line): f for f in _visit(graph, used, _Setting(survey))}
    located_problems = list(by_text.values())
    if any(node.site and node.site.moves for node in decisions_with_sites(graph)):
        return located_problems
    return [located for located in located_problems if not located.problem.only_in_replays]


def is_surveyed(node: Node) -> bool:
    """Whether a survey looks for jumps in a node. Some functions compare, and have none."""
    function = node.origin.called.lstrip("_")
    harmless = (
        primitives.SMOOTH_FUNCTIONS if node.origin.in_derivative else primitives.WITHOUT_JUMPS
    )
    return not node.origin.package and function not in harmless


def _visit(graph: Graph, used: Flags, setting: _Setting) -> list[LocatedProblem]:
    around, located_problems = Surroundings.of(graph, list(used)), []
    for node in graph.nodes:
        outputs = [value in around.live for value in node.outputs]
        is_used = any(outputs) or any(map(jaxprs.is_reference, node.inputs))
        if not is_used or (setting.survey and not is_surveyed(node)):
            continue
        problem = node.problem if node.problem and _applies(node.problem, outputs) else None
        if isinstance(node, NanTest):
            problem = setting.unmeasured
            node.site = (
                None if problem else Site(node.origin.source_line, moves=False, is_nan_test=True)
            )
        elif isinstance(node, Decision):
            if not _varies(node.inputs):
                continue
            if isinstance(node, Comparison) and is_continuous(node, around):
                continue
            problem = problem or setting.unmeasured
            node.site = _site(node, around) if not problem and node.outputs[0].aval.size else None
        elif node.graphs:
            located_problems += _visit_inside(node, outputs, setting)
        located_problems += [LocatedProblem(problem, node.origin.source_line)] if problem else []
    return located_problems


def _site(node: Decision, around: Surroundings) -> Site:
    return Site(
        node.origin.source_line,
        is_equality=node.name in EQUALITIES,
        sticks=any(value.traits.sticks for value in node.inputs),
        is_unbounded=isinstance(node, Comparison) and is_unbounded(node, around),
    )


def _visit_inside(node: Node, used: Flags, setting: _Setting) -> list[LocatedProblem]:
    if isinstance(node, CustomCall):
        setting = setting._replace(under_rule=True)
        if is_staircase(node):
            inside = list(node.graphs[0].everything())
            # A loop may not end on trial inputs, and a callback must not be shown them.
            if any(isinstance(n, While) or n.name in primitives.CALLBACKS for n in inside):
                setting = setting._replace(unmeasured=problems.IN_SOLVER)
            elif not has_slope(node):
                node.keeps_rule = False
            # It may be a solver, such as a bisection.
            elif any(isinstance(n, Scan) for n in inside):
                setting = setting._replace(unmeasured=problems.IN_SOLVER)
            else:
                return []
    elif not isinstance(node, Scan) and not setting.unmeasured:
        is_bare_loop = isinstance(node, While) and not setting.under_rule
        problem = problems.bare_loop(node.origin) if is_bare_loop else problems.IN_SOLVER
        setting = setting._replace(unmeasured=problem)
    pairs = zip(node.graphs, node.uses(used)[1], strict=True)
    return [located for graph, flags in pairs for located in _visit(graph, flags, setting)]


def is_staircase(call: CustomCall) -> bool:
    """Whether a call is flat between its jumps: the parameters reach it only by comparisons."""
    (body,) = call.graphs
    compares = any(isinstance(n, Decision) and _varies(n.inputs) for n in body.everything())
    return compares and not _varies(body.outputs)


def _applies(problem: Problem, used: Flags) -> bool:
    return problem.outputs is None or any(used[problem.outputs])


def _varies(values: list[Value]) -> bool:
    return any(value.traits.varies for value in values)
