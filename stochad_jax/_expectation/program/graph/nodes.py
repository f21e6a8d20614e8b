"""The values and operations of a graph, and running it.

A *site* is one entry of a comparison that can make the payoff jump. Sites are numbered node by
node. A *replay* runs the path again, and may *flip* some outcomes.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs, pathwise
from stochad_jax._expectation.program.graph.checkpoints import Checkpoint, blocks
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.graph.pathwise import LONGEST_FOLD

Flags = Sequence[bool]
# The outputs of a run, and what each group of its sites reports. See `Run`.
Result = tuple[list[Any], list[Array]]


class Traits(NamedTuple):
    """What is known about a value before it is computed."""

    varies: bool = False  # It is a float with a derivative in the parameters.
    noisy: bool = False  # It depends on the path's random numbers.
    flips: bool = False  # It depends on the outcome of a comparison that may be flipped.
    may_be_nan: bool = False  # It comes from a root, a logarithm or the like, of a varying value.
    coarse: bool = False  # All of its noise has been rounded to fewer than 32 bits.
    sticks: bool = False  # It comes from a cap, a floor or a choice, and may have a point mass.
    is_marked: bool = False  # It may hold an infinity or a NaN that the code has spelt out.

    def joined(self, other: "Traits") -> "Traits":
        return Traits(*map(operator.or_, self, other))


@dataclasses.dataclass(eq=False)
class Value:
    """An array in a graph. A constant also holds its numbers."""

    aval: Any
    traits: Traits = dataclasses.field(default_factory=Traits)
    constant: Any = None


class Origin(NamedTuple):
    """Where an operation was written."""

    source_line: str = "an unknown line"  # The innermost line of the user's that led to it.
    vouched_for: bool = False  # It is part of a library function that is trusted to be continuous.
    called: str = ""  # The JAX function that the author called.
    package: str = ""  # The part of this package that wrote it, if any.
    in_sampler: bool = False  # It is part of a function in `jax.random`.
    in_derivative: bool = False  # It is part of a derivative that the user's code takes.


class Problem(NamedTuple):
    """Why an operation may spoil the gradient."""

    text: str  # With {} for the user's line.
    cure: str
    fatal: bool = True  # Otherwise it may be harmless, and earns a warning.
    outputs: slice | None = None  # The outputs that it is about, or None for all.
    only_in_replays: bool = False
    is_guess: bool = False  # No comparison or jump was seen, but one cannot be ruled out.


@dataclasses.dataclass(frozen=True)
class Site:
    """What is known about a site before the paths are run."""

    source_line: str
    moves: bool = True  # Otherwise its trigger is only watched, and it is never flipped.
    is_equality: bool = False
    is_nan_test: bool = False
    sticks: bool = False  # As in `Traits`.
    gathers: bool = False  # It comes after a cap or a floor, which paths may drift into.
    follows_choice: bool = False  # It comes after a random choice, which may set a placeholder.
    is_unbounded: bool = False  # A branch that it chooses is infinite on the boundary.
    pinned: bool = False  # It has a `Pin`.


class Group(NamedTuple):
    """The sites of one node. Each scan around it adds a first axis to their shape."""

    kinds: tuple[Site, ...]  # They take turns.
    shape: tuple[int, ...]


class Control(Protocol):
    """How a method steers the sites of one node. It is a tuple of arrays, by site or scalar."""

    @property
    def reports_checksums(self) -> bool:
        """Whether its node reports a sum of checksums in a replay."""

    def __getitem__(self, field: int, /) -> Any: ...

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: "Run") -> Result:
        """The two outputs of a comparison, and any checksums."""

    def ranking_shift(self, run: "Run") -> tuple[Any, Any]:
        """For a ranking: how far each row is shifted, and whether it has ties."""


class Run(NamedTuple):
    """How to run a graph.

    In a run to "differentiate", the sites report their triggers. So they do in a run to "watch",
    which is faster and has no derivative. In a "replay" they report at most their checksums.
    Without `by_node` the outcomes are the real ones.
    """

    purpose: Literal["differentiate", "watch", "replay"]
    by_node: Sequence[Control] = ()  # For each of the graph's `Group`s.
    setting: Any = None  # What all of those controls share.
    is_forward: bool = False  # The run is differentiated in forward mode, and not in reverse.
    # Its derivative is the true slope of the code, whatever a custom rule or a stop_gradient says.
    is_true_slope: bool = False
    # Whether this path's roots get no slope where their random argument is exactly 0.
    skips_zeros: Array | None = None


@dataclasses.dataclass(eq=False)
class Node:
    """An operation that is evaluated as it stands."""

    equation: Equation
    origin: Origin
    inputs: list[Value]
    outputs: list[Value]
    problem: Problem | None = None
    # The bodies of a loop or a call.
    graphs: list["Graph"] = dataclasses.field(default_factory=list)
    # It lies in a branch of a `cond`, and its derivative may be NaN where that is not taken.
    may_be_untaken: bool = dataclasses.field(default=False, kw_only=True)
    # The user's calls of `jax.checkpoint` around it within its graph, from the outermost.
    checkpoints: tuple[Checkpoint, ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def name(self) -> str:
        return jaxprs.operation(self.equation)[0]

    @property
    def groups(self) -> list[Group]:
        return []

    def inside(self) -> Iterator["Node"]:
        """The nodes that it holds, at any depth."""
        for graph in self.graphs:
            yield from graph.everything()

    def uses(self, used: Flags) -> tuple[Flags, list[Flags]]:
        """Which inputs, and which outputs of `graphs`, can pass a jump to the `used` outputs."""
        passes = self.name != "stop_gradient"
        return [passes] * len(self.inputs), [[True] * len(graph.outputs) for graph in self.graphs]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        varies = [value.traits.varies for value in self.inputs]
        mended = self.name in pathwise.GUARDED or self.name in pathwise.EXTREMES
        is_real = not any(map(jaxprs.is_complex, (*self.inputs, *self.outputs)))
        if run.purpose == "differentiate" and self._is_short_sum():
            return [pathwise.short_sum(jnp.asarray(inputs[0]))], []
        if run.purpose != "differentiate":
            return jaxprs.bind(self.equation, inputs), []
        if run.is_true_slope and self.name == "stop_gradient":
            return list(inputs), []
        if not (mended and any(varies) and is_real):
            return self._with_jaxs_derivative(inputs, run), []

        def function(*inputs: Array) -> Array:
            return jaxprs.bind(self.equation, inputs)[0]

        params = self.equation.params
        if run.skips_zeros is not None and self.inputs[0].traits.noisy:
            inputs = pathwise.still_at_zero(self.name, inputs, run.skips_zeros)
        return [
            pathwise.differentiable(self.name, params, function, inputs, varies, run.is_forward)
        ], []

    def _with_jaxs_derivative(self, inputs: Sequence[Any], run: Run) -> list[Any]:
        results = jaxprs.bind(self.equation, inputs)
        if not self.may_be_untaken or self.equation.effects or run.is_forward:
            return results

        def result(k: int, inputs: Sequence[Any]) -> Array:
            return jaxprs.bind(self.equation, inputs)[k]

        # Each result is guarded on its own, because under a vmap only some may differ by path.
        varies = [value.traits.varies for value in self.inputs]
        for k, value in enumerate(self.outputs):
            if value.traits.varies:
                results[k] = pathwise.only_where_used(functools.partial(result, k), inputs, varies)
        return results

    def _is_short_sum(self) -> bool:
        if self.name != "reduce_sum" or self.outputs[0].aval.shape:
            return False
        return jaxprs.is_float(self.inputs[0]) and 1 < self.inputs[0].aval.size <= LONGEST_FOLD


@dataclasses.dataclass(eq=False)
class Graph:
    """Nodes in an order in which they can be evaluated. Calls and branches are written out."""

    inputs: list[Value]
    nodes: list[Node]
    outputs: list[Value]

    @property
    def groups(self) -> list[Group]:
        return [group for node in self.nodes for group in node.groups]

    @property
    def sites(self) -> list[Site]:
        return [
            site
            for kinds, shape in self.groups
            for site in kinds * (math.prod(shape) // len(kinds))
        ]

    def by_node(self, by_site: Any) -> list[Any]:
        """Arrays that have the sites along their first axis, cut into the shapes of the groups."""
        pieces, end = [], 0
        for _, shape in self.groups:
            start, end = end, end + math.prod(shape)
            cut = functools.partial(_cut, start, end, shape)
            pieces.append(jax.tree.map(cut, by_site))
        return pieces

    def everything(self) -> Iterator[Node]:
        """All nodes, including those inside others."""
        for node in self.nodes:
            yield node
            yield from node.inside()

    def live(self, used: Flags, also: Sequence[Value] = ()) -> set[Value]:
        """The values whose jumps can reach a `used` output, one in `also`, or a reference."""
        live = {value for value, flag in zip(self.outputs, used, strict=True) if flag}
        live.update(also)
        for node in reversed(self.nodes):
            outputs = [value in live for value in node.outputs]
            if any(outputs) or any(map(jaxprs.is_reference, node.inputs)):
                passing = zip(node.inputs, node.uses(outputs)[0], strict=True)
                live.update(value for value, flag in passing if flag)
        return live

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        known = dict(zip(self.inputs, inputs, strict=True))
        reports = _run_nodes(self.nodes, known, run)
        return [known.get(value, value.constant) for value in self.outputs], reports

    def producers(self) -> dict[Value, Node]:
        return {value: node for node in self.nodes for value in node.outputs}

    def all_producers(self) -> dict[Value, Node]:
        """`producers`, with those of the values inside its nodes."""
        return {value: node for node in self.everything() for value in node.outputs}

    def users(self) -> dict[Value, list[Node]]:
        users: dict[Value, list[Node]] = {}
        for node in self.nodes:
            for value in dict.fromkeys(node.inputs):
                users.setdefault(value, []).append(node)
        return users

    def sort(self) -> None:
        """Restore an order of evaluation, moving as little as possible."""
        producers, done = self.producers(), dict[Node, None]()
        waiting = self.nodes[::-1]
        while waiting:
            needed = (producers.get(value) for value in waiting[-1].inputs)
            if missing := [node for node in needed if node is not None and node not in done]:
                waiting += missing
            else:
                done[waiting.pop()] = None
        self.nodes = list(done)


def _run_nodes(nodes: Sequence[Node], known: dict[Value, Any], run: Run, depth: int = 0) -> list:
    """Add the nodes' outputs to `known`, and return their reports.

    The first `depth` of their checkpoints have been entered already.
    """
    entered = [n.checkpoints[depth:] if run.purpose == "differentiate" else () for n in nodes]
    reports, first = [], 0
    for checkpoint, part in blocks([own[0] if own else None for own in entered]):
        block = nodes[part]
        end = first + sum(len(node.groups) for node in block)
        own, first = run._replace(by_node=run.by_node[first:end]), end
        if checkpoint:
            outputs, found = checkpoint.around(functools.partial(_inside, block, known, own, depth))
        else:
            outputs, found = block[0].run([known.get(v, v.constant) for v in block[0].inputs], own)
        known.update(zip((v for node in block for v in node.outputs), outputs, strict=True))
        reports += found
    return reports


def _inside(nodes: Sequence[Node], known: dict[Value, Any], run: Run, depth: int) -> Result:
    """All the outputs of the nodes in a checkpoint, and their reports."""
    known = dict(known)
    reports = _run_nodes(nodes, known, run, depth + 1)
    return [known[value] for node in nodes for value in node.outputs], reports


def _cut(start: int, end: int, shape: tuple[int, ...], by_site: Array) -> Array:
    return lax.slice_in_dim(by_site, start, end).reshape(shape + by_site.shape[1:])
