"""The variants of a gradient: by platform, and without the sites that the numbers show needless."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.derivatives.fineness import find_roundings
from stochad_jax._expectation.derivatives.gradient import Gradient, Noise, graph_of
from stochad_jax._expectation.program.entries import one_entry
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Origin
from stochad_jax._expectation.program.loops.rolling import with_scans
from stochad_jax._expectation.program.reading import knots, platforms
from stochad_jax._expectation.program.reading.reader import Context
from stochad_jax._expectation.program.reading.ticks import ROUNDINGS
from stochad_jax._operators.rule import Rule

Found = TypeVar("Found")


class Variants:
    """How to differentiate the `asked` outputs of one path's jaxpr in the inputs that vary.

    The `usual` variant is that for the default platform, with all its sites. The user is told of
    its problems, and any other variant is used only if it adds none. A graph that `is_of_one_entry`
    takes that entry's number before the other inputs.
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
        is_of_one_entry: bool = False,
    ) -> None:
        given = rule, jaxpr, shared, varies, asked, continuous_calls, noise
        self.of_one_entry = functools.partial(Variants, *given, is_of_one_entry=True)

        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            rolled = with_scans(jaxpr)

        def read(at: Context) -> Graph:
            graph = graph_of(rolled, shared, varies, asked, at)
            with jax.numpy_dtype_promotion("standard"):
                return one_entry(graph) if is_of_one_entry else graph

        first = [False] * is_of_one_entry
        gradient = functools.partial(
            Gradient, rule, shared=len(first) + shared, varies=[*first, *varies], noise=noise
        )
        at = Context(Origin(), continuous_calls=continuous_calls, has_law=any(noise.laws))
        tables = _Tables(jaxpr, slice(len(first), len(first) + shared))
        self._by_platforms = {
            tuple(group): _variant_for(gradient, read, at._replace(platform=group[0]), tables)
            for group in platforms.alike(jaxpr)
        }
        usual = next(iter(self._by_platforms.values()))
        self.usual = _most_careful(usual)
        self.is_single = len(self._by_platforms) == 1 and usual is self.usual
        self.compiled = jax.jit(in_turns(self.whole) if self.usual.makes_choices else self.whole)

    def apply(self, inputs: list[Array], function: Callable[[Gradient], Found]) -> Found:
        """A function of the variant that suits the platform and these inputs."""
        branches: dict[str, Callable[[], Found]] = {}
        for group, variant in self._by_platforms.items():
            branch = functools.partial(_applied, variant, inputs, function)
            if len(self._by_platforms) == 1:
                return branch()
            if _has_no_further_problem(_most_careful(variant), self.usual):
                branches |= dict.fromkeys(group, branch)
        return lax.platform_dependent(default=None, **branches)

    @property
    def runs_forwards(self) -> bool:
        """Whether forward mode can share work. It cannot across the choice of a variant."""
        return self.is_single and self.usual.shares_forwards

    def whole(self, inputs: list[Array], output_weights: list[Array], factor: Array) -> list[Any]:
        """`Gradient.of_sum`."""
        return self.apply(inputs, lambda gradient: gradient.of_sum(inputs, output_weights, factor))

    def factor(self, inputs: list[Array]) -> Array:
        """The factor on the windows, as the settings ask for it."""
        return self.usual.rule.settings.traced_factor(len(inputs[-1]))


class _Choice(NamedTuple):
    """A quick variant, for the inputs that pass a test, and a careful one for all others."""

    test: Callable[[list[Array]], Array]
    quick: "Gradient | _Choice"
    careful: "Gradient | _Choice"


def _most_careful(variant: Gradient | _Choice) -> Gradient:
    return _most_careful(variant.careful) if isinstance(variant, _Choice) else variant


def _applied(
    variant: Gradient | _Choice, inputs: list[Array], function: Callable[[Gradient], Found]
) -> Found:
    if not isinstance(variant, _Choice):
        return function(variant)
    with jax.numpy_dtype_promotion("standard"):
        passes = variant.test(inputs)
    quick, careful = (functools.partial(_applied, one, inputs, function) for one in variant[1:])
    return lax.cond(passes, quick, careful)


class _Tables(NamedTuple):
    """The look-ups whose knots come from the `shared` inputs."""

    jaxpr: jaxprs.Jaxpr
    shared: slice

    def calls(self) -> frozenset[Hashable]:
        found: set[Hashable] = set()
        inputs = jaxprs.opened(self.jaxpr)[0].invars[: self.shared.stop - self.shared.start]
        jaxprs.trace(lambda *x: found.update(knots.knots_increase(self.jaxpr, x)), inputs)
        return frozenset(found)

    def are_continuous(self, calls: frozenset[Hashable], inputs: list[Array]) -> Array:
        found = knots.knots_increase(self.jaxpr, inputs[self.shared])
        return jnp.array([holds for stack, holds in found.items() if stack in calls]).all()


def _variant_for(
    gradient: Callable[..., Gradient],
    read: Callable[[Context], Graph],
    at: Context,
    tables: _Tables,
) -> Gradient | _Choice:
    """The variant for one platform. A look-up needs no site if its knots turn out to differ."""
    careful = _with_roundings(gradient, read, at)
    if not _most_careful(careful).can_jump or not (calls := tables.calls() - at.continuous_calls):
        return careful
    trusting = at._replace(continuous_calls=at.continuous_calls | calls)
    quick = _with_roundings(gradient, read, trusting)
    ours, theirs = _most_careful(quick), _most_careful(careful)
    if len(ours.graph.sites) < len(theirs.graph.sites) and _has_no_further_problem(ours, theirs):
        return _Choice(functools.partial(tables.are_continuous, calls), quick, careful)
    return careful


def _with_roundings(
    gradient: Callable[..., Gradient], read: Callable[[Context], Graph], at: Context
) -> Gradient | _Choice:
    """The gradient with the payoff's roundings, and that without them if they may be fine."""
    rounded = gradient(functools.partial(read, at))
    if not (rounded.can_jump and any(n.name in ROUNDINGS for n in rounded.graph.everything())):
        return rounded
    if not (roundings := find_roundings(lambda ticks: read(at._replace(ticks=ticks)))):
        return rounded
    without = at._replace(ticks=roundings.ticks._replace(are_left_out=True))
    unrounded = gradient(functools.partial(read, without))

    def are_fine(inputs: list[Array]) -> Array:
        count, batches = rounded.shared, rounded.rule.settings.batches
        return roundings.are_fine(inputs[:count], inputs[count:], batches)

    is_safe = _has_no_further_problem(unrounded, rounded)
    return _Choice(are_fine, unrounded, rounded) if is_safe else rounded


def _has_no_further_problem(one: Gradient, other: Gradient) -> bool:
    return all(located in other.located_problems for located in one.located_problems)


def in_turns(whole: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """`Variants.whole`, for which a vmap runs one entry after another.

    A gradient may make choices from the numbers, and a vmap would run all their branches. It makes
    none from the factor on the windows, so a vmap over that alone shares the work of those.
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
