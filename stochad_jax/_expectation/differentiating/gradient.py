"""The gradient of a mean: the pathwise derivative, plus jump × W(X) × ∂X/∂θ for each site."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.barriers.merger import merge_barriers
from stochad_jax._expectation.events.directions import set_directions
from stochad_jax._expectation.events.finder import find_sites
from stochad_jax._expectation.events.guarding import add_guards
from stochad_jax._expectation.events.masses import find_gathering
from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nodes import Flags, Graph, Node, Run, Traits
from stochad_jax._expectation.graph.shifts import Rulers, Shift
from stochad_jax._expectation.graph.splitting import has_feedback, in_stages
from stochad_jax._expectation.graph.stages import Stages
from stochad_jax._expectation.reading import verdicts
from stochad_jax._expectation.reading.reader import Place, read
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._expectation.walking.jumps import weighted_triggers
from stochad_jax._expectation.walking.replays import Payoff
from stochad_jax._operators.delta import widened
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
        self.stages = Stages.unparted(graph, self.shared)
        if self.can_jump and not any(finding.doubt.fatal for finding in self.findings):
            set_directions(graph)
            add_guards(graph)
            self.stages = in_stages(graph, self.shared, _is_opaque)

    def whole(self, inputs: list[Array], shares: list[Array], factor: Array) -> list[Any]:
        """The gradient of the sum over all paths."""
        moving = split(inputs, self.varies)[0]
        return self._differentiate(inputs, shares, factor, moving, _over_paths)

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
        over_groups = functools.partial(_over_groups, groups, self.varies[: self.shared])
        return self._differentiate(inputs, shares, factor, moving, over_groups)

    def _differentiate(
        self,
        inputs: list[Array],
        shares: list[Array],
        factor: Array,
        moving: list[Any],
        over_paths: Callable,
    ) -> list[Any]:
        stages, paid = self.stages, functools.partial(worth, shares)

        def record(shared: list[Array], noise: list[Array]) -> tuple[Array, list[Array], list]:
            (outputs, triggers), handed = stages.run(shared, noise, Run("record"))
            return paid(outputs), triggers, handed if self.can_jump else []

        def total(moving: list[Any]) -> tuple[Array, Any]:
            """A number whose derivative is the gradient, and whether that is known to be wrong."""
            everything = merged(moving, inputs)
            shared, noise = everything[: self.shared], everything[self.shared :]
            worths, triggers, handed = over_paths(record, shared, noise)
            if not triggers:
                return worths.sum(), False

            def record_shifted(rulers: Rulers, shift: Shift) -> Array:
                by_node = stages.decisions.rulers_by_node(rulers)

                def one_path(shared: list[Array], own: list) -> tuple[tuple, list[Array], tuple]:
                    run = Run("record", by_node, own[-1])
                    return (), stages.decisions.run([*shared, *own[:-1]], run)[1], ()

                return _by_site(over_paths(one_path, shared, [*handed, shift])[1])

            payoff = Payoff(
                stages.decisions, inputs[: self.shared], lax.stop_gradient(handed), paid
            )
            again = record_shifted if has_feedback(stages.decisions) else None
            jumps, is_wrong = weighted_triggers(
                self.rule, factor, payoff, _by_site(triggers), worths, again
            )
            return worths.sum() + jumps, is_wrong

        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            found, is_wrong = jax.grad(total, has_aux=True)(moving)
            return jax.tree.map(lambda x: jnp.where(is_wrong, jnp.nan, x), found)


def worth(shares: Sequence[Array], outputs: Sequence[Array]) -> Array:
    """The *worth* of one path: its part in the number that is being differentiated."""
    total = jnp.zeros((), jnp.float32)
    for share, output in zip(shares, outputs, strict=True):
        total += widened(jnp.sum(share * jnp.asarray(output, share.dtype)).real)
    return total


def any_counts(shares: Sequence[Array]) -> Array:
    """Whether any output has a share other than 0."""
    return jnp.array([jnp.any(share != 0) for share in shares], bool).any()


def in_groups(by_path: Array, groups: int) -> Array:
    """An array by (group, path). The first paths are repeated to fill the last group."""
    length = -(-len(by_path) // groups)
    filled = jnp.concatenate([by_path, by_path[: groups * length - len(by_path)]])
    return filled.reshape(groups, length, *by_path.shape[1:])


def _by_site(triggers: list[Array]) -> Array:
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in triggers])


def _over_paths(record: Callable, shared: list[Array], noise: list) -> tuple:
    """The worths by path, the triggers with the paths last, and what is handed on by path."""
    return jax.vmap(record, (None, 0), (0, -1, 0))(shared, noise)


def _over_groups(
    groups: int, is_grouped: Flags, record: Callable, shared: list[Array], noise: list[Array]
) -> tuple:
    """`_over_paths`, where the flagged shared inputs have a copy for each group."""
    axes = [0 if flag else None for flag in is_grouped]
    by_group = jax.vmap(functools.partial(_over_paths, record), (axes, 0), (0, -2, 0))
    worths, triggers, handed = by_group(shared, jax.tree.map(lambda x: in_groups(x, groups), noise))
    paths = len(jax.tree.leaves(noise)[0])

    def by_path(array: Array, axis: int = 0) -> Array:
        flat = lax.collapse(array, axis, axis + 2)
        return lax.slice_in_dim(flat, 0, paths, axis=axis)

    worths, handed = jax.tree.map(by_path, (worths, handed))
    return worths, [by_path(x, x.ndim - 2) for x in triggers], handed


def _is_opaque(node: Node) -> bool:
    """Such a node is replayed, in order to see whether it gives the same again."""
    return any(one.name in verdicts.OPAQUE for one in (node, *node.inside()))
