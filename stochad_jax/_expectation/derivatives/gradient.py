"""The gradient of a mean: the pathwise derivative, plus each site's jumps by one of two methods."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.laws import Laws
from stochad_jax._expectation.line.method import Line
from stochad_jax._expectation.line.ratios import multiply_out
from stochad_jax._expectation.line.sites import with_own_entries
from stochad_jax._expectation.program import paths
from stochad_jax._expectation.program.barriers.merger import merge_barriers
from stochad_jax._expectation.program.events.domains import compare_at_domains
from stochad_jax._expectation.program.events.finder import Finding, find_sites
from stochad_jax._expectation.program.events.masses import find_gathering
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Traits
from stochad_jax._expectation.program.reading import verdicts
from stochad_jax._expectation.program.reading.reader import Place, read
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._expectation.windows.method import Windows
from stochad_jax._operators.rule import Rule


def graph_of(jaxpr: jaxprs.Jaxpr, shared: int, varies: Flags, asked: Flags, at: Place) -> Graph:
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
    output the *share* by which it counts on each path. They also take a factor on the windows.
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
            self.findings = choose_sites(graph := read(), laws)
            self.can_jump = any(site.moves for site in graph.sites)
            is_measured = self.can_jump and not any(f.doubt.fatal for f in self.findings)
            self._windows = Windows(rule, graph, shared, is_measured, not any(laws))
            self.graph, self.stages, self.line = graph, self._windows.stages, None
            if is_measured and any(laws):  # Each method changes a graph of its own.
                choose_sites(graph := read(), laws)
                self.line = Line(graph, shared, laws, noise.paths)

    def whole(self, inputs: list[Array], shares: list[Array], factor: Array) -> list[Any]:
        """The gradient of the sum over all paths."""
        moving = split(inputs, self.varies)[0]
        return self._differentiate(inputs, shares, factor, moving, paths.over_paths)

    @property
    def runs_forwards(self) -> bool:
        """Whether it has `along`."""
        is_reverse_only = any(map(verdicts.is_reverse_only, self.graph.everything()))
        return not is_reverse_only and (self.line is None or self.line.runs_forwards)

    def along(
        self, inputs: list[Array], shares: list[Array], factor: Array, directions: list[Any]
    ) -> Array:
        """`whole` times a direction, by forward mode. No weight depends on the direction."""
        moving = split(inputs, self.varies)[0]
        return self._differentiate(inputs, shares, factor, moving, paths.over_paths, directions)

    def by_group(
        self, inputs: list[Array], shares: list[Array], factor: Array, groups: int
    ) -> list[Any]:
        """The same, with the gradient of each shared input split among groups of paths.

        The groups lie along a new first axis, and hold consecutive paths.
        """
        moving = split(inputs, self.varies)[0]
        moving[: self.shared] = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (groups, *x.shape)), moving[: self.shared]
        )
        over_groups = functools.partial(paths.over_groups, groups, self.varies[: self.shared])
        return self._differentiate(inputs, shares, factor, moving, over_groups)

    def _differentiate(
        self,
        inputs: list[Array],
        shares: list[Array],
        factor: Array,
        moving: list[Any],
        over_paths: Callable,
        directions: list[Any] | None = None,
    ) -> Any:
        is_forward = directions is not None

        def by_windows(is_wanted: Any, has_pathwise: bool) -> tuple[Any, Any]:
            def total(moving: list[Any]) -> tuple[Array, Any]:
                moved = merged(moving, inputs)
                pathwise, jumps, is_wrong = self._windows.totals(
                    inputs, shares, factor, over_paths, moved, is_wanted, is_forward
                )
                return (pathwise + jumps if has_pathwise else jumps), jnp.asarray(is_wrong)

            return paths.derivative_of(total, moving, directions)

        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            if not (self.line and self.line.has_sites):
                found, is_wrong = by_windows(True, True)
                return jax.tree.map(lambda x: jnp.where(is_wrong, jnp.nan, x), found)

            found, outcome = self.line.derivative(inputs, shares, moving, over_paths, directions)
            is_left, rest = ~outcome.is_served, jax.tree.map(jnp.zeros_like, found)
            is_wrong = is_left.any()
            if not self.line.is_enough:
                others, nothing = functools.partial(by_windows, is_left, False), (rest, False)
                rest, is_wrong = lax.cond(is_left.any(), others, lambda: nothing)
            is_wrong |= jnp.stack(outcome.is_false).any()
            return jax.tree.map(lambda a, b: jnp.where(is_wrong, jnp.nan, a + b), found, rest)


def choose_sites(graph: Graph, laws: Laws) -> list[Finding]:
    """Give a graph its sites, with its barriers merged. Returns the doubts about it."""
    used = [True] * len(graph.outputs)
    multiply_out(graph, laws)
    compare_at_domains(graph)
    findings = find_sites(graph, used)
    if merge_barriers(graph, with_own_entries(graph, laws) if any(laws) else ()):
        findings = find_sites(graph, used)
    find_gathering(graph)
    return findings
