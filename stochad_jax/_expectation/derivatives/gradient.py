"""The gradient of a mean: the pathwise derivative, plus jump × W(X) × ∂X/∂θ for each site."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.program import paths
from stochad_jax._expectation.program.barriers.merger import merge_barriers
from stochad_jax._expectation.program.events.finder import find_sites
from stochad_jax._expectation.program.events.masses import find_gathering
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Traits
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


class Gradient:
    """How to differentiate the outputs of one path's graph in the inputs that vary.

    The first `shared` inputs are the same on all paths. Methods take all inputs, and for each
    output the *share* by which it counts on each path. They also take a factor on the windows.
    Gradients are None for fixed inputs.
    """

    def __init__(self, rule: Rule, graph: Graph, shared: int, varies: Flags) -> None:
        self.rule, self.shared, self.varies = rule, shared, varies
        with jax.numpy_dtype_promotion("standard"):
            self._prepare(graph)

    def _prepare(self, graph: Graph) -> None:
        """Choose the graph's sites, guard it against their shifts, and part it into stages."""
        used = [True] * len(graph.outputs)
        self.findings = find_sites(graph, used)
        if merge_barriers(graph):
            self.findings = find_sites(graph, used)
        find_gathering(graph)
        self.can_jump = any(site.moves for site in graph.sites)
        is_shifted = self.can_jump and not any(finding.doubt.fatal for finding in self.findings)
        self._windows = Windows(self.rule, graph, self.shared, is_shifted)
        self.stages = self._windows.stages

    def whole(self, inputs: list[Array], shares: list[Array], factor: Array) -> list[Any]:
        """The gradient of the sum over all paths."""
        moving = split(inputs, self.varies)[0]
        return self._differentiate(inputs, shares, factor, moving, paths.over_paths)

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
    ) -> list[Any]:
        def total(moving: list[Any]) -> tuple[Array, Any]:
            pathwise, jumps, is_wrong = self._windows.totals(
                inputs, shares, factor, over_paths, merged(moving, inputs)
            )
            return pathwise + jumps if self.stages.decisions.groups else pathwise, is_wrong

        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            found, is_wrong = jax.grad(total, has_aux=True)(moving)
            return jax.tree.map(lambda x: jnp.where(is_wrong, jnp.nan, x), found)
