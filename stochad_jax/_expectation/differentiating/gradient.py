"""The gradient of a mean: the pathwise derivative, plus jump × W(X) × ∂X/∂θ for each site."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.events.finder import find_sites
from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nodes import Flags, Node, Origin, Run, Traits
from stochad_jax._expectation.graph.splitting import in_stages
from stochad_jax._expectation.graph.stages import Stages
from stochad_jax._expectation.measuring.cotangents import trigger_cotangents
from stochad_jax._expectation.measuring.payoff import Payoff
from stochad_jax._expectation.measuring.units import find_units
from stochad_jax._expectation.merging.merger import merge_events
from stochad_jax._expectation.reading import verdicts
from stochad_jax._expectation.reading.reader import Place, read
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.delta import widened
from stochad_jax._operators.options import in_book
from stochad_jax._operators.rule import Rule


class Gradient:
    """How to differentiate the `asked` outputs of one path's jaxpr in the inputs that vary.

    The first `shared` inputs are the same on all paths. Methods take all inputs, and for each asked
    output the *share* by which it counts on each path. They also take the number of batches for
    which `Adaptive` is to set its windows. Gradients are None for fixed inputs.
    """

    def __init__(
        self,
        rule: Rule,
        jaxpr: jaxprs.Jaxpr,
        shared: int,
        varies: Flags,
        asked: Flags,
        continuous_calls: frozenset[Hashable],
    ) -> None:
        self.rule, self.shared, self.varies = rule, shared, varies
        traits = [Traits(varies=v, noisy=k >= shared) for k, v in enumerate(varies)]
        graph = read(jaxpr, traits, Place(Origin(), continuous_calls=continuous_calls))
        graph.outputs = [value for value, flag in zip(graph.outputs, asked, strict=True) if flag]
        merge_events(graph)
        self.findings = find_sites(graph, [True] * len(graph.outputs))
        self.can_jump = any(site.moves for site in graph.sites)
        self.stages = Stages.unparted(graph, shared)
        if self.can_jump and not any(finding.doubt.fatal for finding in self.findings):
            self.stages = in_stages(graph, shared, _is_opaque)
        self._compiled = jax.jit(self.whole)

    def whole(self, inputs: list[Array], shares: list[Array], batches: Array) -> list[Any]:
        """The gradient of the sum over all paths."""
        moving = split(inputs, self.varies)[0]
        return self._differentiate(inputs, shares, batches, moving, _over_paths)

    def at_this_rung(self, inputs: list[Array], shares: list[Array]) -> list[Any]:
        """`whole`, compiled, with the windows that the settings ask for."""
        batches = self.rule.settings.traced_batches(len(inputs[-1]))
        if not in_book.value:
            return self._compiled(inputs, shares, batches)
        nothing = jax.tree.map(jnp.zeros_like, split(inputs, self.varies)[0])
        found = functools.partial(self._compiled, inputs, shares, batches)
        return lax.cond(any_counts(shares), found, lambda: nothing)

    def by_group(
        self, inputs: list[Array], shares: list[Array], batches: Array, groups: int
    ) -> list[Any]:
        """The same, with the gradient of each shared input split among groups of paths.

        The groups lie along a new first axis, and hold consecutive paths.
        """
        moving = split(inputs, self.varies)[0]
        moving[: self.shared] = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (groups, *x.shape)), moving[: self.shared]
        )
        over_groups = functools.partial(_over_groups, groups, self.varies[: self.shared])
        return self._differentiate(inputs, shares, batches, moving, over_groups)

    def _differentiate(
        self,
        inputs: list[Array],
        shares: list[Array],
        batches: Array,
        moving: list[Any],
        over_paths: Callable,
    ) -> list[Any]:
        shared, noise = inputs[: self.shared], inputs[self.shared :]

        def record(shared: list[Array], noise: list[Array]) -> tuple[Array, list[Array], list]:
            (outputs, triggers), handed = self.stages.run(shared, noise, Run("record", (), units))
            found = [widened(jnp.concatenate(triggers))] if triggers else []
            return worth(shares, outputs), found, handed if self.can_jump else []

        def record_all(moving: list[Any]) -> Any:
            everything, count = merged(moving, inputs), self.shared
            worths, triggers, handed = over_paths(record, everything[:count], everything[count:])
            return (worths, triggers), handed

        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            units = find_units(self.stages, shared, noise)
            (worths, recorded), pull_back, handed = jax.vjp(record_all, moving, has_aux=True)
            paid = functools.partial(worth, shares)
            payoff = Payoff(self.stages, shared, noise, handed, units, paid)
            from_jumps = [
                trigger_cotangents(self.rule, batches, payoff, x, worths) for x in recorded
            ]
            return pull_back((jnp.ones_like(worths), from_jumps))[0]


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


def _over_paths(record: Callable, shared: list[Array], noise: list[Array]) -> tuple:
    """The worths by path, the triggers by (site, path), and what is handed on by path."""
    return jax.vmap(record, (None, 0), (0, 1, 0))(shared, noise)


def _over_groups(
    groups: int, is_grouped: Flags, record: Callable, shared: list[Array], noise: list[Array]
) -> tuple:
    """`_over_paths`, where the flagged shared inputs have a copy for each group."""
    axes = [0 if flag else None for flag in is_grouped]
    by_group = jax.vmap(functools.partial(_over_paths, record), (axes, 0), (0, 1, 0))
    worths, triggers, handed = by_group(shared, [in_groups(leaf, groups) for leaf in noise])

    def by_path(array: Array, axis: int = 0) -> Array:
        flat = lax.collapse(array, axis, axis + 2)
        return lax.slice_in_dim(flat, 0, len(noise[0]), axis=axis)

    return by_path(worths), [by_path(x, 1) for x in triggers], list(map(by_path, handed))


def _is_opaque(node: Node) -> bool:
    """Such a node is replayed, in order to see whether it gives the same again."""
    return any(one.name in verdicts.OPAQUE for one in (node, *node.inside()))
