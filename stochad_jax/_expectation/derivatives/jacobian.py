"""The derivatives of each entry of a mean's outputs, with what the entries share computed once.

Each entry is measured on its own, so that the estimator sees that entry's jumps.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from stochad_jax._expectation.derivatives.variants import Variants, in_turns
from stochad_jax._expectation.program.paths import any_counts
from stochad_jax._expectation.program.sharing import for_each
from stochad_jax._expectation.subsets import split
from stochad_jax._operators.options import in_book

# A backward pass takes about as long as this many forward passes that share their weights.
DIRECTIONS_PER_ENTRY = 4


class Jacobian:
    """The Jacobian of the means in the inputs that vary.

    `output_weights` has the shapes and types of the means.
    """

    def __init__(self, variants: Variants, output_weights: list[jax.ShapeDtypeStruct]) -> None:
        self.variants, self._output_weights = variants, output_weights
        self._count = sum(output_weight.size for output_weight in output_weights)
        self._rows = jax.jit(
            in_turns(self._by_reverse) if variants.usual.makes_choices else self._by_reverse
        )
        self._along = jax.jit(self._by_forward)
        self._gradient = (
            jax.jit(self._with_rows_under_vmap()) if self._count > 1 else variants.compiled
        )

    def gradient(self, inputs: list[Array], output_weights: list[Array]) -> list[Any]:
        """`Gradient.of_sum`, compiled, with the windows that the settings ask for."""
        found = functools.partial(
            self._gradient, inputs, output_weights, self.variants.factor(inputs)
        )
        if not in_book.value:
            return found()
        nothing = jax.tree.map(jnp.zeros_like, split(inputs, self.variants.usual.varies)[0])
        return lax.cond(any_counts(output_weights), found, lambda: nothing)

    def is_worth_it(self, directions: int) -> bool:
        """Whether `times` beats one gradient, for this many directions. See `LinearMap`."""
        return self._count > 1 or (directions == 0 and self.variants.runs_forwards)

    def times(self, inputs: list[Array], tangents: list[Any], directions: int) -> Array:
        """By entry, the change of the means. A vmap gives it this many `directions` at once."""
        factor = self.variants.factor(inputs)
        if self.variants.runs_forwards and directions <= DIRECTIONS_PER_ENTRY * self._count:
            return self._along(inputs, factor, tangents)
        return along(self._rows(inputs, [], factor), tangents)

    @functools.cached_property
    def _of_one_entry(self) -> Variants | None:
        """The variants of a single entry, if it has far fewer sites than all entries together."""
        sites = self.variants.usual.graph.sites
        has_problems = self.variants.usual.located_problems or any(
            s.is_unbounded or s.is_nan_test for s in sites
        )
        is_complex = any(jnp.iscomplexobj(output_weight) for output_weight in self._output_weights)
        if self._count < 2 or len(sites) < 2 or has_problems or is_complex:
            return None
        variants = self.variants.of_one_entry()
        is_better = (
            2 * len(variants.usual.graph.sites) <= len(sites)
            and not variants.usual.located_problems
        )
        return (
            variants
            if is_better and variants.runs_forwards >= self.variants.runs_forwards
            else None
        )

    def _for_each_entry(self, function: Callable[..., Any], inputs: list[Array]) -> Any:
        """Call `function(variants, inputs, output_weights, first)` for each entry.

        `first` holds a None for each input that is new.
        """
        paths, variants = len(inputs[-1]), self._of_one_entry
        flat, unravel = ravel_pytree([jnp.zeros(x.shape, x.dtype) for x in self._output_weights])

        def entry(number: list[Array]) -> Any:
            if variants is None:
                output_weights = unravel(
                    jax.nn.one_hot(number[0], flat.size, dtype=flat.dtype) / paths
                )
                return function(self.variants, inputs, output_weights, [])
            output_weight = jnp.asarray(1 / paths, variants.usual.graph.outputs[0].aval.dtype)
            return function(variants, [*number, *inputs], [output_weight], [None])

        if self._count == 1:
            return jax.tree.map(lambda x: x[None], entry([jnp.int32(0)]))
        numbers = jnp.arange(self._count, dtype=jnp.int32)
        return for_each(entry, self._count, [numbers], self._count)

    def _by_forward(self, inputs: list[Array], factor: Array, tangents: list[Any]) -> Array:
        def change(
            variants: Variants, inputs: list[Array], output_weights: list[Array], first: list
        ) -> Array:
            return variants.apply(
                inputs,
                lambda one: one.of_sum(inputs, output_weights, factor, directions=first + tangents),
            )

        return self._for_each_entry(change, inputs)

    def _by_reverse(self, inputs: list[Array], _: list[Array], factor: Array) -> list[Any]:
        """The gradients, with the entries along a new first axis."""

        def row(
            variants: Variants, inputs: list[Array], output_weights: list[Array], first: list
        ) -> list[Any]:
            return variants.whole(inputs, output_weights, factor)[len(first) :]

        return self._for_each_entry(row, inputs)

    def _with_rows_under_vmap(self) -> Callable[..., list[Any]]:
        """`Variants.compiled`. The vmap of `jax.jacrev` combines the gradients of the entries."""
        compiled = self.variants.compiled
        mapped = jax.custom_batching.custom_vmap(lambda *arguments: compiled(*arguments))

        @mapped.def_vmap
        def rule(size: int, is_mapped: list[Any], *arguments: Any) -> tuple[list[Any], list[Any]]:
            inputs, output_weights, factor = arguments
            is_jacobian = all(is_mapped[1]) and not any(jax.tree.leaves(is_mapped[::2]))
            if is_jacobian and size >= self._count and self._of_one_entry:
                weights = jnp.concatenate([x.reshape(size, -1) for x in output_weights], 1) * len(
                    inputs[-1]
                )
                rows = self._rows(inputs, [], factor)
                found = jax.tree.map(functools.partial(_combined, weights), rows)
            else:
                axes = jax.tree.map(lambda flag: 0 if flag else None, is_mapped)
                found = jax.vmap(compiled, tuple(axes))(*arguments)
            return found, jax.tree.map(lambda _: True, found)

        return mapped


def along(gradients: list[Any], tangents: list[Any]) -> Array:
    """Gradients times tangents. The gradients may have more axes in front."""

    def product(gradient: Array, tangent: Array) -> Array:
        return jnp.tensordot(gradient, tangent, jnp.ndim(tangent), precision="highest").real

    with jax.numpy_dtype_promotion("standard"):
        return functools.reduce(
            jnp.add, jax.tree.leaves(jax.tree.map(product, gradients, tangents))
        )


def _combined(weights: Array, rows: Array) -> Array:
    return jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest")
