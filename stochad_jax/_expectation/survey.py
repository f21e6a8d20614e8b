"""Looking through a whole price for the jumps and kinks that `jax.grad` misses."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from stochad_jax._estimators.adaptive.estimator import SMALLEST_SAMPLE
from stochad_jax._expectation.noise.laws import WITH_LAW, WITH_NAMED_LAW
from stochad_jax._expectation.program.events.finder import LocatedProblem, find_sites, is_surveyed
from stochad_jax._expectation.program.events.messages import message
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall, Scan
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Node, Traits
from stochad_jax._expectation.program.graph.sites import COMPARISONS, EQUALITIES, Decision
from stochad_jax._expectation.program.reading import authors, operations, primitives, problems
from stochad_jax._expectation.program.reading.reader import read
from stochad_jax._expectation.rough.square_roots import fed_back_square_roots
from stochad_jax._expectation.workload import is_cheaper_forwards
from stochad_jax._operators.rule import OWN_WINDOWS

# A shorter axis of the random draws is taken to hold assets or dates, and not paths.
FEWEST_PATHS = 8

_LOW_PRECISIONS = lax.Precision.DEFAULT, lax.Precision.HIGH
_TF32 = lax.DotAlgorithmPreset.TF32_TF32_F32


class Survey(NamedTuple):
    """What a price is made of. Lines are the user's, outside `expectation` and the operators."""

    jumps: tuple[tuple[str, str], ...] = ()  # Each line, with any cure that is special to it.
    kinks: tuple[str, ...] = ()
    uses_expectation: bool = False
    problems: tuple[str, ...] = ()  # What `expectation` has to say about the payoffs under it.
    causes_of_nan: tuple[str, ...] = ()  # What it would say if their gradient came out as NaN.
    uses_operators: bool = False
    uses_sobol: bool = False
    stops: tuple[str, ...] = ()  # Where the user stops a derivative, under `expectation` too.
    products: tuple[str, ...] = ()  # Where a GPU would multiply matrices in TF32.
    square_roots: tuple[str, ...] = ()  # Where a loop takes a root of its random state.
    loops: tuple[str, ...] = ()  # Where a loop carries a random value that the parameters move.
    has_own_windows: bool = False  # Some jump has another estimator than `Adaptive()`.
    has_law: bool = False  # Some call of `expectation` has one.
    has_named_law: bool = False  # The user has named one, so that it may be false.
    draws: frozenset[int] = frozenset()  # The lengths of the axes of its random numbers.
    unread: frozenset[int] = frozenset()  # The positions of the inputs that no result depends on.
    runs_forwards: bool = False  # Forward mode gives its gradients as well as reverse, and sooner.
    failure: str = ""  # Why the price could not be read, if it could not.


def survey(jaxpr: jaxprs.Jaxpr, varies: Flags, terms: Flags | None = None) -> Survey:
    """Read a price whose last input is its key.

    Among the others, the flags mark the parameters, and the terms of a trade if there is a book.
    """
    try:
        graph = read(jaxpr, [*(Traits(varies=flag) for flag in varies), Traits(noisy=True)])
        runs_forwards = is_cheaper_forwards(graph, terms)
        return _surveyed(graph, _scopes(jaxpr))._replace(runs_forwards=runs_forwards)
    except Exception as error:  # A price that JAX can run must still get its report.
        return Survey(failure=f"{type(error).__name__}: {error}")


def _surveyed(graph: Graph, scopes: str) -> Survey:
    used = [True] * len(graph.outputs)
    jumps = {
        source_line: "" if problem is problems.MANY_FIXED else problem.cure
        for problem, source_line in find_sites(graph, used, survey=True)
        if not (problem.only_in_replays or problem.is_guess)
    }
    shapes = [node.outputs[0].aval.shape for node in graph.everything() if _is_draw(node)]
    # Code that is far smaller than the random draws works on averages, as a solver for an implied
    # volatility does. An average is next to never close enough to a boundary for a jump to count.
    fewest = min(SMALLEST_SAMPLE, max(map(math.prod, shapes), default=1))
    draws = frozenset(length for shape in shapes for length in shape)
    by_path = [
        node
        for node, entries in _live_nodes(graph, used)
        if entries >= fewest or _has_axis_in(node, draws)
    ]
    jumps = (
        dict.fromkeys((node.origin.source_line for node in by_path if is_jump(node)), "") | jumps
    )
    kinks = dict.fromkeys(node.origin.source_line for node in by_path if _has_kink(node))
    payoffs, packages = _payoffs(graph), {node.origin.package for node in graph.everything()}
    messages = [message(f) for one in payoffs for f in find_sites(one, [True] * len(one.outputs))]
    return Survey(
        jumps=tuple(jumps.items()),
        kinks=tuple(source_line for source_line in kinks if source_line not in jumps),
        uses_expectation=bool(payoffs),
        problems=tuple(messages),
        causes_of_nan=tuple(dict.fromkeys(message(f) for one in payoffs for f in _suspects(one))),
        uses_operators="_operators" in packages,
        uses_sobol="_sobol" in packages,
        stops=tuple(
            node.origin.source_line for node in graph.everything() if authors.is_users_stop(node)
        ),
        products=tuple(
            node.origin.source_line for node in graph.everything() if _may_use_tf32(node)
        ),
        square_roots=tuple(root.origin.source_line for root, _ in fed_back_square_roots(graph)),
        loops=tuple(
            node.origin.source_line for node in graph.everything() if _carries_change(node)
        ),
        has_own_windows=OWN_WINDOWS in scopes,
        has_law=WITH_LAW in scopes,
        has_named_law=WITH_NAMED_LAW in scopes,
        draws=draws,
        unread=frozenset(k for k, flag in enumerate(_read(graph)) if not flag),
    )


def _read(graph: Graph) -> list[bool]:
    """Whether each input can reach an output. `expectation` is handed more than it reads."""
    needed = set(graph.outputs)
    for node in reversed(graph.nodes):
        if not needed.isdisjoint(node.outputs):
            is_call = isinstance(node, CustomCall)
            flags = _read(node.graphs[0]) if is_call else [True] * len(node.inputs)
            needed.update(itertools.compress(node.inputs, flags))
    return [value in needed for value in graph.inputs]


def _scopes(jaxpr: jaxprs.Jaxpr) -> str:
    """The names of the scopes around its equations, at any depth."""
    return " ".join(set(map(jaxprs.scopes, jaxprs.with_inner(jaxprs.opened(jaxpr)[0].eqns))))


def _suspects(payoff: Graph) -> Iterator[LocatedProblem]:
    """The sites that make the gradient NaN if paths cross them."""
    for site in payoff.sites:
        if site.is_nan_test or site.is_unbounded:
            yield LocatedProblem(
                problems.NAN_REPLACED if site.is_nan_test else problems.UNBOUNDED, site.source_line
            )


def _carries_change(node: Node) -> bool:
    carries = node.outputs[: node.carried] if isinstance(node, Scan) else []
    return any(value.traits.varies and value.traits.noisy for value in carries)


def _may_use_tf32(node: Node) -> bool:
    """Whether a node multiplies two matrices of float32, and does not ask for all their digits."""
    if node.name not in ("dot_general", "conv_general_dilated") or node.origin.vouched_for:
        return False
    params = node.equation.params
    is_default = params["precision"] in (None, *[(x, x) for x in _LOW_PRECISIONS], _TF32)
    if not is_default or any(value.aval.dtype != jnp.float32 for value in node.inputs):
        return False
    if node.name != "dot_general":
        return True
    # A product with a vector, or one that sums over nothing, is plain arithmetic.
    summed, batched = params["dimension_numbers"]
    sides = zip(node.inputs, summed, batched, strict=True)
    free = [np.prod(np.delete(x.aval.shape, [*one, *other])) for x, one, other in sides]
    return min(*free, math.prod(node.inputs[0].aval.shape[k] for k in summed[0])) > 1


def _is_draw(node: Node) -> bool:
    is_sobol = node.origin.package == "_sobol" and node.name in ("transpose", "erf_inv")
    return is_sobol or node.name in ("random_bits", "random_split")


def _live_nodes(graph: Graph, used: Flags, turns: int = 1) -> Iterator[tuple[Node, int]]:
    """The user's nodes that reach the outputs, each with its entries on all turns of its scans."""
    live = graph.live(used)
    for node in graph.nodes:
        outputs = [value in live for value in node.outputs]
        if any(outputs) and not node.origin.package:
            yield node, turns * max(map(math.prod, _shapes(node)))
            inner_turns = turns * (node.length if isinstance(node, Scan) else 1)
            for inner, flags in zip(node.graphs, node.uses(outputs)[1], strict=True):
                yield from _live_nodes(inner, flags, inner_turns)


def _shapes(node: Node) -> list[tuple[int, ...]]:
    return [getattr(value.aval, "shape", ()) for value in (*node.inputs, *node.outputs)]


def _has_axis_in(node: Node, draws: frozenset[int]) -> bool:
    """Whether a node runs along an axis of the random draws that is long enough to hold paths."""
    return any(n >= FEWEST_PATHS and n in draws for shape in _shapes(node) for n in shape)


def is_jump(node: Node) -> bool:
    if not (isinstance(node, Decision) and node.site and node.site.moves and is_surveyed(node)):
        return False
    return not node.site.is_equality or node.site.sticks


def _has_kink(node: Node) -> bool:
    origin, traits = node.origin, operations.combined(node.inputs)
    function = origin.called.lstrip("_")
    is_smooth = origin.vouched_for or origin.in_sampler or function in primitives.SMOOTH_FUNCTIONS
    if is_smooth and function not in primitives.KINKED_FUNCTIONS:
        return False
    if not (traits.varies and traits.noisy) or any(map(jaxprs.is_complex, node.inputs)):
        return False
    if node.name in COMPARISONS:  # Its branches meet, or it would count as a jump.
        return node.name not in EQUALITIES
    return node.name in primitives.KINKED


def _payoffs(graph: Graph) -> list[Graph]:
    """The graph of each call of `expectation`."""
    found = []
    for node in graph.nodes:
        if isinstance(node, CustomCall) and node.origin.package == "_expectation":
            found += node.graphs
        else:
            found += [payoff for inner in node.graphs for payoff in _payoffs(inner)]
    return found
