"""The *forms* of a gradient: one for each platform's code, with and without fine roundings."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.derivatives.fineness import find_candidates
from stochad_jax._expectation.derivatives.gradient import Gradient, Noise, graph_of
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags, Origin
from stochad_jax._expectation.program.paths import any_counts
from stochad_jax._expectation.program.reading import platforms
from stochad_jax._expectation.program.reading.reader import Place
from stochad_jax._expectation.program.reading.ticks import ROUNDINGS
from stochad_jax._expectation.subsets import split
from stochad_jax._operators.options import in_book
from stochad_jax._operators.rule import Rule

Found = TypeVar("Found")


class Forms:
    """How to differentiate the `asked` outputs of one path's jaxpr in the inputs that vary.

    The `usual` form is that for the default platform, with all its roundings. The user is told of
    its doubts, and any other form is used only if it adds none.
    """

    def __init__(
        self,
        rule: Rule,
        jaxpr: jaxprs.Jaxpr,
        shared: int,
        varies: Flags,
        asked: Flags,
        continuous_calls: frozenset[Hashable],
        noise: Noise,
    ) -> None:
        self._by_platforms = {
            tuple(group): _OnOnePlatform(
                rule,
                jaxpr,
                shared,
                varies,
                asked,
                Place(
                    Origin(),
                    continuous_calls=continuous_calls,
                    platform=group[0],
                    has_law=any(noise.laws),
                ),
                noise,
            )
            for group in platforms.alike(jaxpr)
        }
        self.usual = next(iter(self._by_platforms.values())).rounded
        self._compiled = jax.jit(_in_turns(self.whole) if self.usual.line else self.whole)

    def apply(self, inputs: list[Array], function: Callable[[Gradient], Found]) -> Found:
        """A function of the form that suits the platform and these inputs."""
        branches: dict[str, Callable[[], Found]] = {}
        for group, form in self._by_platforms.items():
            branch = functools.partial(form.apply, inputs, function)
            if len(self._by_platforms) == 1:
                return branch()
            if _has_no_further_doubt(form.rounded, self.usual):
                branches |= dict.fromkeys(group, branch)
        return lax.platform_dependent(default=None, **branches)

    def whole(self, inputs: list[Array], shares: list[Array], factor: Array) -> list[Any]:
        """`Gradient.whole`."""
        return self.apply(inputs, lambda gradient: gradient.whole(inputs, shares, factor))

    def at_this_rung(self, inputs: list[Array], shares: list[Array]) -> list[Any]:
        """`whole`, compiled, with the windows that the settings ask for."""
        factor = self.usual.rule.settings.traced_factor(len(inputs[-1]))
        if not in_book.value:
            return self._compiled(inputs, shares, factor)
        nothing = jax.tree.map(jnp.zeros_like, split(inputs, self.usual.varies)[0])
        found = functools.partial(self._compiled, inputs, shares, factor)
        return lax.cond(any_counts(shares), found, lambda: nothing)


class _OnOnePlatform:
    """The gradient with the payoff's roundings, and that without them if they may be fine."""

    def __init__(
        self,
        rule: Rule,
        jaxpr: jaxprs.Jaxpr,
        shared: int,
        varies: Flags,
        asked: Flags,
        at: Place,
        noise: Noise,
    ) -> None:
        read = functools.partial(graph_of, jaxpr, shared, varies, asked)
        self.rounded = Gradient(rule, functools.partial(read, at), shared, varies, noise)
        self._unrounded = None
        if not (
            self.rounded.can_jump
            and any(n.name in ROUNDINGS for n in self.rounded.graph.everything())
        ):
            return
        if candidates := find_candidates(lambda ticks: read(at._replace(ticks=ticks))):
            without = at._replace(ticks=candidates.ticks._replace(are_left_out=True))
            unrounded = Gradient(rule, functools.partial(read, without), shared, varies, noise)
            if _has_no_further_doubt(unrounded, self.rounded):
                self._unrounded = candidates, unrounded

    def apply(self, inputs: list[Array], function: Callable[[Gradient], Found]) -> Found:
        if not self._unrounded:
            return function(self.rounded)
        (candidates, unrounded), count = self._unrounded, self.rounded.shared
        batches = self.rounded.rule.settings.batches
        with jax.numpy_dtype_promotion("standard"):
            are_fine = candidates.are_fine(inputs[:count], inputs[count:], batches)
        return lax.cond(are_fine, lambda: function(unrounded), lambda: function(self.rounded))


def _has_no_further_doubt(one: Gradient, other: Gradient) -> bool:
    return all(finding in other.findings for finding in one.findings)


def _in_turns(whole: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """`Forms.whole`, for which a vmap runs one entry after another.

    The line makes choices from the numbers, and a vmap would run all their branches. It makes none
    from the factor on the windows, so a vmap over that alone shares the line's work.
    """
    mapped = jax.custom_batching.custom_vmap(lambda *arguments: whole(*arguments))

    @mapped.def_vmap
    def rule(size: int, is_mapped: list[Any], *arguments: Any) -> tuple[list[Any], list[Any]]:
        def entry(k: Array) -> list[Any]:
            return mapped(
                *jax.tree.map(lambda x, flag: x[k] if flag else x, [*arguments], is_mapped)
            )

        if any(jax.tree.leaves(is_mapped[:2])):
            found = lax.map(entry, jnp.arange(size))
        else:
            found = jax.vmap(whole, (None, None, 0))(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    return mapped
