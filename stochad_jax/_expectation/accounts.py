"""An account of how the comparisons on each line of a payoff are measured."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation import arguments
from stochad_jax._expectation.derivatives.gradient import Gradient, Noise, choose_sites
from stochad_jax._expectation.derivatives.variants import Variants
from stochad_jax._expectation.draws.mean import Draws, known_numbers, may_read
from stochad_jax._expectation.line import faults
from stochad_jax._expectation.line.method import Diagnostics
from stochad_jax._expectation.line.payoff.sites import Role, roles_in
from stochad_jax._expectation.noise import false_laws, laws, reach
from stochad_jax._expectation.program.barriers.margins import Margin
from stochad_jax._expectation.program.events.messages import message
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Node
from stochad_jax._expectation.program.graph.sites import Decision, Ranking, decisions_with_sites
from stochad_jax._expectation.program.graph.splitting import values_after, values_after_sites
from stochad_jax._expectation.program.reading.knots import continuous_calls
from stochad_jax._expectation.program.single_copies import with_single_copies
from stochad_jax._expectation.transform import Known, reads_draws
from stochad_jax._expectation.windows.sites import FEW_SITES
from stochad_jax._operators.rule import Rule

MethodName = Literal["line", "turn", "windows", "bumps", "not needed", "not measured"]

_GIVE_A_LAW = (
    "The law of its noise is not known. If that is given as standard normal, uniform or "
    "exponential draws, say so with law=. The derivatives then need no window, and are usually "
    "more precise."
)
_SLOW_TABLE = (
    "This jnp.interp is slow, because it may jump. It is fast if it has no left or right, and "
    "knots that all differ and are the same on every path and date."
)
_NOT_MERGED = (
    "These are not merged. If they only make a barrier, all or any of them, or a flag that a loop "
    "carries, is faster."
)
_ROUGH = (
    "Many paths bring the root at {} to 0, where its slope has no bound. So the parameters that "
    "reach it are bumped, and with a law all are."
)
_DOES_NOT_JUMP = "Its branches meet, or no parameter moves it, so the payoff has no jump there."


class Account(NamedTuple):
    """The comparisons on one line of a payoff that are measured alike."""

    line: str
    comparisons: int  # On each path.
    merged: bool
    feedback: bool
    method: MethodName
    advice: str


class _Treatment(NamedTuple):
    feedback: bool
    method: MethodName
    advice: str


def of_payoff(
    payoff: arguments.Payoff, params: Any, noise: Any, law: Any
) -> tuple[list[Account], list[str]]:
    """The accounts of a gradient in all float parameters, and warnings about the whole payoff."""
    arguments.check_payoff(payoff, law)
    noise, (function, arrays) = arguments.checked_noise(noise), arguments.of_arrays(payoff, params)
    known = Known(laws.by_leaf(law, noise), reads_draws(Rule.of(None, 0, None), None, law))
    varies = check_floats(params, arrays) + [False] * len(known.by_leaf)
    return of_arrays(function, arrays, noise, known, varies)


def check_floats(params: Any, arrays: list[Any]) -> list[bool]:
    """Which of the arrays among the parameters hold floats. Some must."""
    varies = [jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(arrays)]
    if not any(varies):
        raise TypeError(
            f"params holds no float to differentiate in; got {params!r}. Write 100.0 for 100."
        )
    return varies


def of_arrays(
    payoff: arguments.Payoff, arrays: list[Any], noise: Any, known: Known, varies: Flags
) -> tuple[list[Account], list[str]]:
    """`of_payoff`, for a gradient in the flagged leaves of the arrays and of the noise."""
    gradient, inputs, notes = _gradient(payoff, arrays, noise, known, varies)
    diagnostics = _diagnostics(gradient, inputs)
    with jax.numpy_dtype_promotion("standard"):
        written, graph = gradient.read(), gradient.read()
        choose_sites(graph, gradient.laws)
    nodes, treatments = (
        decisions_with_sites(graph),
        _treatments(gradient, graph, inputs, diagnostics),
    )
    treated = dict(zip(nodes, treatments, strict=True))
    margins = [node for node in graph.everything() if isinstance(node, Margin)]
    merged_into: dict[Node, Any] = {
        margin: _merged_into(graph, margin, nodes) for margin in margins
    }
    counts = collections.Counter[tuple[str, bool, _Treatment]]()
    single = {
        n: turns
        for n, turns in _with_turns(graph)
        if n in treated and n not in merged_into.values()
    }
    for node, turns in _with_turns(graph):
        if node in single:
            alike = sum(k * _comparisons(n) for n, k in single.items() if n.origin == node.origin)
            own = treated[node]
            own = own._replace(advice=f"{own.advice} {_why_slow(node, alike)}".strip())
            counts[node.origin.source_line, False, own] += turns * _comparisons(node)
        elif merged := merged_into.get(node):
            counts[node.origin.source_line, True, treated[merged]] += turns * _comparisons(node)
    problem_by_line = {
        located.source_line: message(located) for located in gradient.located_problems
    }
    listed = {line for line, _, _ in counts}
    for node, turns in _with_turns(written):
        line = node.origin.source_line
        if isinstance(node, Decision) and line not in listed and not node.origin.vouched_for:
            method: MethodName = "not measured" if line in problem_by_line else "not needed"
            idle = _Treatment(False, method, problem_by_line.get(line, _DOES_NOT_JUMP))
            counts[line, False, idle] += turns * _comparisons(node)

    found = [Account(line, count, flag, *rest) for (line, flag, rest), count in counts.items()]
    order = list(dict.fromkeys(node.origin.source_line for node in written.everything()))
    warnings = [
        text for text in problem_by_line.values() if all(one.advice != text for one in found)
    ]
    if complaint := _false_law(gradient, inputs[gradient.shared :], diagnostics):
        warnings.insert(0, f"{complaint} As it stands, the gradient is NaN.")
    square_roots = gradient.bumps.square_roots if gradient.bumps else None
    if square_roots and jax.jit(square_roots.are_rough)(inputs):
        warnings.append(_ROUGH.format(square_roots.source_line))
        measured = ("line", "turn") * gradient.rests_on_law
        found = [
            x._replace(method="bumps", advice="") if x.method in measured else x for x in found
        ]
    return sorted(found, key=lambda one: order.index(one.line)), notes + warnings


def _gradient(
    payoff: arguments.Payoff, arrays: list[Any], noise: Any, known: Known, varies: Flags
) -> tuple[Gradient, list[Array], list[str]]:
    """The variant that these numbers get, its inputs, and any notes on the payoff's own draws."""
    jaxpr = arguments.on_one_path(payoff, arrays, noise)[0]
    flat, closed_over = jaxprs.with_constants_as_inputs(jaxpr)
    inputs, by_leaf = [*closed_over, *jax.tree.leaves((arrays, noise))], known.by_leaf
    varies, notes = [False] * len(closed_over) + list(map(bool, varies)), list[str]()
    flat = with_single_copies(flat, shared := len(inputs) - len(by_leaf))
    if may_read(flat):
        numbers = known_numbers(inputs[:shared]) + [None] * len(by_leaf)
        draws = Draws(flat, varies, by_leaf, numbers, known.are_read)
        notes = draws.notes
        if draws.is_of_use:
            are_apart = draws.keys.is_sure or draws.are_apart(inputs)
            flat, by_leaf = draws.payoff, draws.laws if are_apart else draws.given_laws
            drawn = draws.drawn(inputs)
            flags = draws.placed(varies, [False] * len(drawn))
            inputs, varies = draws.placed(inputs, drawn), [flag is True for flag in flags]
    variants = Variants(
        Rule.of(None, 0, None),
        flat,
        len(inputs) - len(by_leaf),
        varies,
        [True] * len(jaxpr.out_avals),
        continuous_calls(jaxpr),
        Noise(by_leaf, len(inputs[-1])),
    )
    seen: list[Gradient] = []

    def position(gradient: Gradient) -> Array:
        seen.append(gradient)
        return jnp.int32(len(seen) - 1)

    chosen = int(variants.apply(inputs, position))
    return seen[chosen], inputs, notes


def _diagnostics(gradient: Gradient, inputs: list[Array]) -> Diagnostics | None:
    """What the line finds on these paths for the sum of all outputs, if it is tried at all."""
    line = gradient.line
    if not (line and line.has_sites):
        return None
    avals = (value.aval for value in gradient.graph.outputs)
    output_weights = [jnp.ones(x.shape, jnp.promote_types(x.dtype, jnp.float32)) for x in avals]

    def found(inputs: list[Array]) -> Diagnostics:
        return line.plan(gradient.job(inputs, output_weights, jnp.ones(())), None).diagnostics

    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(np.asarray, jax.jit(found)(inputs))


def _false_law(gradient: Gradient, noise: list[Array], diagnostics: Diagnostics | None) -> str:
    """What is wrong with the law, if a method rests on it. The line has its own evidence."""
    if not (diagnostics or gradient.has_turn):
        return ""
    evidence = diagnostics.evidence if diagnostics else false_laws.evidence_of(gradient.laws, noise)
    return false_laws.complaint(false_laws.are_surprising(evidence), bool(evidence.is_coarse))


def _treatments(
    gradient: Gradient, graph: Graph, inputs: list[Array], diagnostics: Diagnostics | None
) -> Iterator[_Treatment]:
    """How each node with sites is measured."""
    roles = gradient.line.roles if gradient.line else _roles_if_tried(gradient, graph, inputs)
    flipped = values_after_sites(graph)
    is_fatal = any(located.problem.fatal for located in gradient.located_problems)
    for k, (node, role) in enumerate(zip(decisions_with_sites(graph), roles, strict=True)):
        method: MethodName = "turn"
        if not gradient.line:
            method, advice = "windows", _GIVE_A_LAW
            advice = role.why_left_out if role.why_left_out == reach.UNREAD else advice
        elif role.why_left_out or diagnostics is None:
            method, advice = "windows" if gradient.out_of_reach[k] else "turn", role.why_left_out
        elif not diagnostics.is_accepted[k]:
            advice = faults.REFUSED
        elif not (advice := next(itertools.compress(faults.REASONS, diagnostics.faults), "")):
            method = "line"
        if is_fatal:
            method, advice = "not measured", "The gradient raises an error, for another reason."
        elif method == "turn" and not gradient.has_turn:
            method, advice = "not measured", f"The gradient is NaN. {advice}"
        yield _Treatment(not flipped.isdisjoint(node.inputs), method, advice)


def _roles_if_tried(gradient: Gradient, graph: Graph, inputs: list[Array]) -> list[Role]:
    """What the line would make of the sites. With no law, that is for the one most often true."""
    noise, known = inputs[gradient.shared :], gradient.laws
    if not any(known):
        known = tuple("normal" if jnp.issubdtype(x.dtype, jnp.floating) else None for x in noise)
    return roles_in(graph, known, len(noise[0]))


def _why_slow(node: Node, comparisons: int) -> str:
    if node.origin.called.lstrip("_") == "interp":
        return _SLOW_TABLE
    is_many = not isinstance(node, Ranking) and comparisons > FEW_SITES
    return _NOT_MERGED if is_many else ""


def _merged_into(graph: Graph, margin: Node, nodes: list[Decision]) -> Decision | None:
    """The first node with sites that a margin reaches."""
    reached = values_after(graph, lambda node: node is margin)
    return next((node for node in nodes if not reached.isdisjoint(node.inputs)), None)


def _with_turns(graph: Graph, turns: int = 1) -> Iterator[tuple[Node, int]]:
    """All nodes, each with the number of times that the scans around it run it."""
    for node in graph.nodes:
        yield node, turns
        for inner in node.graphs:
            yield from _with_turns(inner, turns * (node.length if isinstance(node, Scan) else 1))


def _comparisons(node: Node) -> int:
    size = node.outputs[0].aval.size
    return size - size // node.entries if isinstance(node, Ranking) else size
