"""The gradient of a mean: the pathwise derivative, and each site's jumps by one of the methods."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from stochad_jax._expectation.line.method import Line
from stochad_jax._expectation.line.payoff.ratios import multiply_out
from stochad_jax._expectation.methods import Job, Method, derivative
from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.noise.reach import REASONS
from stochad_jax._expectation.program.barriers.merger import merge_barriers
from stochad_jax._expectation.program.events.finder import LocatedProblem, find_sites
from stochad_jax._expectation.program.events.masses import find_gathering
from stochad_jax._expectation.program.events.nan_guards import compare_at_domains
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Traits
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.reading.reader import Context, read
from stochad_jax._expectation.rough.method import Bumps, can_be_bumped
from stochad_jax._expectation.rough.square_roots import fed_back_square_roots
from stochad_jax._expectation.turn.method import Turn
from stochad_jax._expectation.windows.method import Windows
from stochad_jax._operators.rule import Rule


def graph_of(jaxpr: jaxprs.Jaxpr, shared: int, varies: Flags, asked: Flags, at: Context) -> Graph:
    """The graph of the `asked` outputs of one path's jaxpr."""
    traits = [Traits(varies=v, noisy=k >= shared) for k, v in enumerate(varies)]
    with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
        graph = read(jaxpr, traits, at)
    graph.outputs = list(itertools.compress(graph.outputs, asked))
    return graph


class Noise(NamedTuple):
    """What is known about the inputs that differ from path to path."""

    laws: Laws
    paths: int  # 0 if no leaf has a law, since only the line needs it before the paths are run.


class Gradient:
    """How to differentiate the outputs of one path's graph in the inputs that vary.

    The first `shared` inputs are the same on all paths. Methods take all inputs, and for each
    output the weight by which it counts on each path. They also take a factor on the windows.
    Gradients are None for fixed inputs.
    """

    def __init__(
        self, rule: Rule, read: Callable[[], Graph], shared: int, varies: Flags, noise: Noise
    ) -> None:
        self.rule, self.read, self.shared, self.varies = rule, read, shared, varies
        # Noise that is itself differentiated has no fixed law.
        self.laws = laws = tuple(
            None if v else name for name, v in zip(noise.laws, varies[shared:], strict=True)
        )
        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            self.located_problems = choose_sites(graph := read(), laws)
            self.can_jump = any(site.moves for site in graph.sites)
            is_fatal = any(f.problem.fatal for f in self.located_problems)
            is_measured = self.can_jump and not is_fatal
            has_square_roots, is_bumped = (
                any(fed_back_square_roots(graph)),
                not is_fatal and can_be_bumped(graph),
            )
            self._windows = Windows(rule, graph, shared, is_measured, not any(laws))
            self.graph, self.stages = graph, self._windows.stages
            self.line: Line | None = None
            self._methods: list[Method] = [self._windows]
            self.has_turn = False
            self.out_of_reach: list[str] = []  # By group, as in `reach.out_of_reach`.
            if is_measured and any(laws):
                self._methods = self._with_law(noise.paths)
            self.bumps = (
                Bumps(read, shared) if is_bumped and (has_square_roots or self.has_turn) else None
            )

    def _with_law(self, paths: int) -> list[Method]:
        """The methods that any site may need, from the best. Each changes a graph of its own."""
        self.line = line = Line(self._with_sites, self.shared, self.laws, paths)
        self.out_of_reach = [r.why_left_out * (r.why_left_out in REASONS) for r in line.roles]
        is_reached = [not reason for reason in self.out_of_reach]
        methods: list[Method] = [line] if line.has_sites else []
        is_left = any(role.why_left_out for role in itertools.compress(line.roles, is_reached))
        self.has_turn = is_left or (line.has_sites and not line.is_sure)
        if self.has_turn:
            batches = self.rule.settings.batches
            methods.append(Turn(self._with_sites(), self.shared, self.laws, is_reached, batches))
        return methods if all(is_reached) else [*methods, self._windows]

    def _with_sites(self) -> Graph:
        choose_sites(graph := self.read(), self.laws)
        return graph

    @property
    def rests_on_law(self) -> bool:
        return self._methods[0] is not self._windows

    @property
    def makes_choices(self) -> bool:
        """Whether the numbers decide how much work it does."""
        return bool(
            self.line or (self.bumps and self.bumps.square_roots and self.bumps.square_roots.vary)
        )

    @property
    def shares_forwards(self) -> bool:
        """Whether it has a forward mode in which several entries or trades can share work."""
        is_curved = self.line and self.line.has_sites and not self.line.payoff.is_flat
        return not is_curved and not any(map(primitives.is_reverse_only, self.graph.everything()))

    def job(
        self, inputs: list[Array], output_weights: list[Array], factor: Array, **more: Any
    ) -> Job:
        return Job(inputs, self.shared, self.varies, output_weights, factor, **more)

    def of_sum(
        self, inputs: list[Array], output_weights: list[Array], factor: Array, **more: Any
    ) -> Any:
        """The derivative of the sum over all paths. It takes the fields of a `Job`."""

        def usual(job: Job) -> Any:
            found, is_ragged = derivative(self._methods, job)
            if self.bumps and self.has_turn:
                return self.bumps.if_ragged(job, found, is_ragged)
            return found

        def lawless(job: Job) -> Any:
            return derivative([self._windows], job)[0]

        job = self.job(inputs, output_weights, factor, **more)
        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            if self.bumps is None:
                return usual(job)
            return self.bumps.if_rough(job, usual, lawless if self.rests_on_law else None)


def choose_sites(graph: Graph, laws: Laws) -> list[LocatedProblem]:
    """Give a graph its sites, with its barriers merged. Returns any problems."""
    used = [True] * len(graph.outputs)
    compare_at_domains(graph)
    multiply_out(graph, laws)
    located_problems = find_sites(graph, used)
    if merge_barriers(graph):
        located_problems = find_sites(graph, used)
    find_gathering(graph)
    return located_problems
