"""Giving a function a first derivative that does not come from its own code."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from stochad_jax._expectation.derivatives.curvature import is_moved
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.durable import durable, in_one_piece, without_derivative


class Attached:
    """A function of a list of arrays that runs a `jaxpr`, and has tangents of its own."""

    jaxpr: jaxprs.Jaxpr

    def __call__(self, inputs: list[Array]) -> list[Array]:
        # JAX stores a rule for as long as its durable function lives. The rules refer to this
        # object, so if this object held that function, neither would ever be freed.
        if self.jaxpr.effects:  # They cannot be differentiated inside a durable function.
            return self._attach(inputs, self._value(lax.stop_gradient(inputs)))
        results = jax.custom_jvp(in_one_piece(self._value))
        results.defjvp(self._with_tangents, symbolic_zeros=True)
        return durable(results)(inputs)

    def _value(self, inputs: list[Array]) -> list[Array]:
        raise NotImplementedError

    def _tangents(
        self, inputs: list[Array], directions: list[Any], results: list[Array]
    ) -> list[Array]:
        raise NotImplementedError

    def _attach(self, inputs: list[Array], results: list[Array]) -> list[Array]:
        attach = jax.custom_jvp(lambda inputs, results: results)
        attach.defjvp(self._attached, symbolic_zeros=True)
        return durable(attach)(inputs, results)

    def _with_tangents(self, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        results = self(*primals)
        return results, self._tangents(primals[0], tangents[0], results)

    def _attached(self, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        return self._attach(*primals), self._tangents(primals[0], tangents[0], primals[1])


def tangents_of(
    function: Callable[[list[Any]], Any], inputs: list[Any], directions: Sequence[Any]
) -> Any:
    """The tangents of a function's results. Inputs whose directions are zeros get none."""
    moves = list(map(is_moved, directions))
    moving, tangents = split(inputs, moves)[0], split(directions, moves)[0]
    return jax.jvp(lambda moving: function(merged(moving, inputs)), (moving,), (tangents,))[1]


# For an input that a first derivative has taken to be fixed, so that a second may not move it.
as_fixed = without_derivative(
    "This second derivative is in a parameter that moves the random numbers, as a Poisson rate "
    "does, and the first derivative was not. Take jax.hessian in both parameters together."
)
