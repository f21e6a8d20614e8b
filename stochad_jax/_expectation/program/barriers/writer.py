"""Adding the nodes of margins to one graph."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.program.barriers.flags import Barrier, Condition, Flag, Recipe
from stochad_jax._expectation.program.barriers.margins import Margin
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Origin, Traits, Value
from stochad_jax._expectation.program.reading.operations import combined
from stochad_jax._expectation.program.reading.reader import written_out

# The least of up to this many margins is taken pair by pair.
LONGEST_CHAIN = 8


class Writer:
    """New nodes go to the end of the graph, which has to be sorted afterwards."""

    def __init__(self, graph: Graph, dtype: Any) -> None:
        self.graph, self.dtype = graph, dtype
        self._tests: dict[Condition, Value] = {}

    def blank(self, shape: tuple[int, ...], like: Sequence[Value] = ()) -> Value:
        """A margin that is still to be computed."""
        traits = combined(like) if like else Traits(varies=True, noisy=True, sticks=True)
        return Value(jax.core.ShapedArray(shape, self.dtype), traits)

    def apply(self, function: Callable[..., Array], inputs: Sequence[Value], at: Node) -> Value:
        nodes, (result,) = written_out(function, inputs, Origin(at.origin.source_line))
        self.graph.nodes += nodes
        return result

    def margin(self, comparison: Node, holds: bool, levels: list[Value]) -> Recipe:
        """The margin of one comparison, or of its opposite."""

        @functools.cache
        def recipe() -> Value:
            inputs = comparison.inputs + levels
            margin = self.blank(comparison.outputs[0].aval.shape, inputs)
            self.graph.nodes.append(
                Margin(comparison.equation, comparison.origin, inputs, [margin], holds=holds)
            )
            return margin

        return recipe

    def least(self, recipes: Sequence[Recipe], shape: tuple[int, ...], at: Node) -> Value:
        """The least of some margins, in this shape. That of none is infinite."""
        inputs = [recipe() for recipe in recipes]

        def least(*margins: Array) -> Array:
            shaped = [jnp.broadcast_to(jnp.asarray(x, self.dtype), shape) for x in margins]
            return _least_of(shaped or [jnp.full(shape, jnp.inf, self.dtype)])

        return self.apply(least, inputs, at)

    def through(
        self,
        function: Callable[..., Array],
        flag: Flag,
        node: Node,
        times: int,
        more: Sequence[Value] = (),
    ) -> Flag:
        """A flag whose margins have gone through a function, as its value goes through a node.

        The function may take `more` values after the margin.
        """

        def passed(recipes: list[Recipe]) -> Value:
            return self.apply(
                function, [self.least(recipes, node.inputs[0].aval.shape, node), *more], node
            )

        def mapped(condition: Condition) -> Condition:
            margins = {b: [lazily(passed, recipes)] for b, recipes in condition.margins.items()}
            return Condition(margins, condition.comparisons * times, condition.is_growing)

        condition, opposite = mapped(flag.condition), flag.condition.opposite
        if opposite and times == 1:
            condition.opposite = dataclasses.replace(mapped(opposite), opposite=condition)
        return flag._replace(condition=condition)

    def value(self, flag: Flag, like: Value, at: Node) -> Value:
        """A flag's value, from one comparison for each of its barriers."""
        condition, aval = flag.condition, like.aval
        if condition not in self._tests:
            margins = [
                self.least(recipes, aval.shape, at) for recipes in condition.margins.values()
            ]
            test = functools.partial(_all_clear, list(condition.margins))
            self._tests[condition] = self.apply(test, margins, at)
        held, failed = (jnp.dtype(aval.dtype).type(x) for x in (flag.held, *flag.failed))
        return self.apply(
            lambda holds: jnp.where(holds, held, failed), [self._tests[condition]], at
        )


def lazily(function: Callable[..., Value], *arguments: Any) -> Recipe:
    return functools.cache(functools.partial(function, *arguments))


def _all_clear(barriers: list[Barrier], *margins: Array) -> Array:
    pairs = zip(barriers, margins, strict=True)
    return functools.reduce(jnp.logical_and, (x > 0 if b.is_strict else x >= 0 for b, x in pairs))


def _least_of(margins: list[Array]) -> Array:
    """The least of some arrays, entry by entry.

    Many are stacked first. For a chain of minima, XLA would compute each margin of a Python loop
    again from the first date on, in quadratic time.
    """
    if len(margins) > LONGEST_CHAIN:
        return jnp.stack(margins).min(axis=0)
    return functools.reduce(jnp.minimum, margins)
