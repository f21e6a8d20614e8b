"""The mean of one path's jaxpr, and the rules by which JAX reaches its derivatives."""

import functools
import itertools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.derivatives.attached import Attached
from stochad_jax._expectation.derivatives.curvature import differentiable_gradient, is_moved
from stochad_jax._expectation.derivatives.either_mode import LinearMap
from stochad_jax._expectation.derivatives.fingerprints import Fingerprint
from stochad_jax._expectation.derivatives.gradient import Noise
from stochad_jax._expectation.derivatives.inspection import inspected
from stochad_jax._expectation.derivatives.jacobian import Jacobian, along
from stochad_jax._expectation.derivatives.variants import Variants
from stochad_jax._expectation.program.events.messages import report
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._operators.inspection import inspecting
from stochad_jax._operators.rule import Rule


class Mean(Attached):
    """The means of a jaxpr's outputs. Its first `shared` inputs are the same on all paths.

    `continuous_calls` is as in `knots.continuous_calls`.
    """

    def __init__(
        self,
        rule: Rule,
        jaxpr: jaxprs.Jaxpr,
        shared: int,
        continuous_calls: frozenset[Hashable],
        noise: Noise,
    ) -> None:
        self.rule, self.jaxpr, self.shared = rule, jaxpr, shared
        self._continuous_calls, self._noise = continuous_calls, noise
        self._fingerprint = Fingerprint(jaxpr)
        self._gradients: dict[tuple, Jacobian] = {}

    def _tangents(
        self, inputs: list[Array], directions: list[Any], means: list[Array]
    ) -> list[Array]:
        varies = [is_moved(direction) for direction in directions]
        types = [jax.ShapeDtypeStruct(y.shape, y.dtype) for y in means]
        linear = LinearMap(
            functools.partial(self._forward, varies, types),
            functools.partial(self._by_gradients, varies, types),
            functools.partial(self._backward, varies, types),
            tuple(jax.typeof(y).to_tangent_aval() for y in means),
        )
        is_nan = jnp.stack([jnp.isnan(mean).any() for mean in means])
        return linear([*inputs, is_nan], list(itertools.compress(directions, varies)))

    def _value(self, inputs: list[Array]) -> list[Array]:
        jaxpr = self._fingerprint.first_copy()
        shared, per_path = inputs[: self.shared], inputs[self.shared :]
        paid = jax.vmap(lambda path: jaxprs.evaluate(jaxpr, [*shared, *path]))(per_path)
        return [jnp.mean(by_path, axis=0) for by_path in paid]

    # The three rules of the `LinearMap`. `at` holds the inputs, and last which means are NaN.

    def _forward(
        self, varies: Flags, types: list[Any], at: list[Any], moves: list[Array], directions: int
    ) -> list[Array]:
        *inputs, is_nan = at
        jacobian = self._jacobian(self._shape(inputs), types, [True] * len(types), varies)
        if not jacobian.is_worth_it(directions):
            return self._by_gradients(varies, types, at, moves)
        changes = _as_means(jacobian.times(inputs, _spread(moves, varies), directions), types)
        return [jnp.where(flag, jnp.nan, x) for flag, x in zip(is_nan, changes, strict=True)]

    def _by_gradients(
        self, varies: Flags, types: list[Any], at: list[Any], moves: list[Array]
    ) -> list[Array]:
        count = sum(y.size for y in types)

        def gradient(k: Any) -> list[Array]:
            return self._backward(varies, types, at, _as_means(jnp.arange(count) == k, types))

        if count == 1:
            return _as_means(along(gradient(0), moves)[None], types)
        return _as_means(along(lax.map(gradient, jnp.arange(count)), moves), types)

    def _backward(
        self, varies: Flags, types: list[Any], at: list[Any], cotangents: list[Any]
    ) -> list[Array]:
        (*inputs, is_nan), is_asked = at, [is_moved(cotangent) for cotangent in cotangents]
        jacobian_in = functools.partial(self._jacobian, self._shape(inputs), types, is_asked)
        output_weights = [x / len(inputs[-1]) for x in itertools.compress(cotangents, is_asked)]
        if inspecting.value:
            found = inspected(jacobian_in(varies).variants.usual, inputs, output_weights)
            return list(itertools.compress(found, varies))
        found = differentiable_gradient(jacobian_in, varies)(inputs, output_weights)
        factor = jnp.where(jnp.any(is_nan & np.array(is_asked)), jnp.nan, 1)
        return [x * factor.astype(x.dtype) for x in itertools.compress(found, varies)]

    def _shape(self, inputs: list[Array]) -> tuple[int, ...]:
        """The shape of the noise's largest leaf. A rule that held the leaf would leak a tracer."""
        return max(inputs[self.shared :], key=jnp.size).shape

    def _jacobian(
        self, shape: tuple[int, ...], types: list[Any], asked: Flags, varies: Flags
    ) -> Jacobian:
        """How to differentiate these outputs in these inputs.

        It raises or warns of its problems.
        """
        choice = (tuple(varies), tuple(asked))
        if choice not in self._gradients:
            calls = self._continuous_calls

            def make() -> Jacobian:
                variants = Variants(self.rule, self.jaxpr, self.shared, *choice, calls, self._noise)
                return Jacobian(variants, list(itertools.compress(types, asked)))

            key = self.rule, self.shared, choice, calls, self._noise
            found = self._fingerprint.remembered(varies, key, make)
            report(found.variants.usual.located_problems)
            if found.variants.usual.can_jump:
                self._check_paths(shape)
            self._gradients[choice] = found
        return self._gradients[choice]

    def _check_paths(self, shape: tuple[int, ...]) -> None:
        """Raise for a single path, and warn if the noise seems to be transposed."""
        if shape[0] < 2:
            raise ValueError(
                f"expectation needs many paths to measure a jump, but noise of the shape {shape} "
                "holds only one. Put the paths along its first axis, or pass "
                "jax.random.split(key, paths)."
            )
        self.rule.axes.resolve(shape)


def _spread(moves: list[Array], varies: Flags) -> list[Any]:
    """The tangents by input, with None for those that do not vary."""
    given = iter(moves)
    return [next(given) if flag else None for flag in varies]


def _as_means(flat: Array, types: list[Any]) -> list[Array]:
    """A number for each entry of the means, in their shapes and types."""
    if any(jnp.iscomplexobj(y) for y in types):
        raise NotImplementedError(
            "A complex payoff has no forward mode and no second derivative. Return its real and "
            "imaginary parts instead."
        )
    parts = jnp.split(flat, np.cumsum([y.size for y in types])[:-1])
    return [x.reshape(y.shape).astype(y.dtype) for x, y in zip(parts, types, strict=True)]
