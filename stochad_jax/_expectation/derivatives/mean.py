"""The mean of one path's jaxpr, and the rules by which JAX reaches its derivatives."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import custom_vjp_primal_tree_values

from stochad_jax._expectation.derivatives.curvature import differentiable_gradient, is_moved
from stochad_jax._expectation.derivatives.either_mode import LinearMap
from stochad_jax._expectation.derivatives.fingerprints import Fingerprint, remembered
from stochad_jax._expectation.derivatives.forms import Forms
from stochad_jax._expectation.derivatives.gradient import Noise
from stochad_jax._expectation.derivatives.inspection import send_evidence
from stochad_jax._expectation.program.events.messages import report
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.durable import durable, in_one_piece
from stochad_jax._operators.inspection import inspecting
from stochad_jax._operators.options import explaining_forward_mode
from stochad_jax._operators.rule import Rule


class Mean:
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
        self._gradients: dict[tuple, Forms] = {}
        self._reverse = jax.custom_vjp(in_one_piece(self._value))
        self._reverse.defvjp(self._forward, self._backward, symbolic_zeros=True)

    def __call__(self, inputs: list[Array]) -> list[Array]:
        if self.rule.settings.forward_mode:
            return self._either(inputs)
        if any(self._noise.laws):
            return self._both(inputs)
        with explaining_forward_mode():
            return self._reverse(inputs)

    def _either(self, inputs: list[Array]) -> list[Array]:
        """The means, with a rule for forward mode."""
        attach = jax.custom_jvp(lambda inputs, means: means)
        attach.defjvp(functools.partial(_jvp_by_reverse, self._reverse), symbolic_zeros=True)
        # JAX stores the rule for as long as the durable function lives. The rule refers to this
        # object, so if this object held that function, neither would ever be freed.
        return durable(attach)(inputs, self._value(lax.stop_gradient(inputs)))

    def _both(self, inputs: list[Array]) -> list[Array]:
        """The means, with a rule for each mode."""
        means = jax.custom_jvp(in_one_piece(self._value))
        means.defjvp(self._with_tangents, symbolic_zeros=True)
        return durable(means)(inputs)

    def _with_tangents(self, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        (inputs,), (directions,) = primals, tangents
        varies = [is_moved(direction) for direction in directions]
        means = self._both(inputs)

        def forward(at: list[Any], moves: list[Array]) -> list[Array]:
            given = iter(moves)
            directions = [next(given) if flag else None for flag in varies]
            return _jvp_by_reverse(self._reverse, (at[: len(varies)],), (directions,))[1]

        def backward(at: list[Any], cotangents: list[Any]) -> list[Array]:
            residuals = *split(at[: len(varies)], varies), at[len(varies) :]
            return list(itertools.compress(self._backward(residuals, cotangents)[0], varies))

        linear = LinearMap(forward, backward, tuple(jax.typeof(y).to_tangent_aval() for y in means))
        is_nan = [jnp.isnan(mean).any() for mean in means]
        return means, linear([*inputs, *is_nan], list(itertools.compress(directions, varies)))

    def _value(self, inputs: list[Array]) -> list[Array]:
        jaxpr = self.jaxpr
        if self._fingerprint.is_known:  # Outside jit, JAX knows a loop by its jaxpr's identity.
            jaxpr = remembered(self._fingerprint.key, lambda: self.jaxpr)
        shared, per_path = inputs[: self.shared], inputs[self.shared :]
        paid = jax.vmap(lambda path: jaxprs.evaluate(jaxpr, [*shared, *path]))(per_path)
        return [jnp.mean(by_path, axis=0) for by_path in paid]

    def _forward(self, primals: list[Any]) -> tuple[list[Array], Any]:
        varies = [x.perturbed and jnp.issubdtype(x.value.dtype, jnp.inexact) for x in primals]
        inputs = custom_vjp_primal_tree_values(primals)
        means = self._either(inputs)  # A second derivative differentiates this pass too.
        return means, (*split(inputs, varies), [jnp.isnan(mean).any() for mean in means])

    def _backward(self, residuals: Any, cotangents: list[Any]) -> tuple[list[Any]]:
        moving, fixed, is_nan = residuals
        inputs = merged(moving, fixed)
        noise = inputs[self.shared :]
        is_asked = [is_moved(cotangent) for cotangent in cotangents]
        if inspecting.value:
            send_evidence(self._gradient(is_asked, [x is not None for x in moving]).usual, inputs)
            return (jax.tree.map(jnp.ones_like, moving),)
        asked = [k for k, flag in enumerate(is_asked) if flag]
        gradient = differentiable_gradient(
            functools.partial(self._gradient, is_asked), [x is not None for x in moving]
        )
        if any(one.usual.can_jump for one in self._gradients.values()):
            self.rule.axes.resolve(max(noise, key=jnp.size).shape)  # Warns if it is transposed.
        found = gradient(inputs, [cotangents[k] / len(noise[0]) for k in asked])
        factor = jnp.where(jnp.array([is_nan[k] for k in asked], bool).any(), jnp.nan, 1)
        return (jax.tree.map(lambda x: x * factor.astype(x.dtype), found),)

    def _gradient(self, asked: Flags, varies: Flags) -> Forms:
        """How to differentiate these outputs in these inputs. It raises or warns of its doubts."""
        choice = (tuple(varies), tuple(asked))
        if choice not in self._gradients:
            calls = self._continuous_calls
            make = functools.partial(
                Forms, self.rule, self.jaxpr, self.shared, *choice, calls, self._noise
            )
            value, rules = self._fingerprint, self._fingerprint.of_rules(varies)
            key = (value.key, rules.key, self.rule, self.shared, choice, calls, self._noise)
            found = remembered(key, make) if value.is_known and rules.is_known else make()
            report(found.usual.findings)
            self._gradients[choice] = found
        return self._gradients[choice]


def _jvp_by_reverse(
    reverse: Callable[[list], list[Array]], primals: tuple, tangents: tuple
) -> tuple[list[Array], list[Array]]:
    """Forward mode from the Jacobian, so that the estimator still sees each output's jump."""
    varies = [is_moved(direction) for direction in tangents[0]]
    (moving, fixed), (directions, _) = split(primals[0], varies), split(tangents[0], varies)

    def means(moving: list[Any]) -> tuple[list[Array], list[Array]]:
        outputs = reverse(merged(moving, fixed))
        return outputs, outputs

    def along(block: Array, direction: Array) -> Array:
        return jnp.tensordot(block, direction, jnp.ndim(direction), precision="highest")

    jacobians, outputs = jax.jacrev(means, has_aux=True)(moving)
    parts = [jax.tree.leaves(jax.tree.map(along, row, directions)) for row in jacobians]
    return outputs, [jnp.asarray(sum(p), y.dtype) for p, y in zip(parts, outputs, strict=True)]
