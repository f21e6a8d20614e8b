"""The mean of one path's jaxpr, with a derivative that is the pathwise one plus the jumps."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from stochad_jax._expectation.events.finder import find_sites
from stochad_jax._expectation.events.messages import report
from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nodes import Run, Traits
from stochad_jax._expectation.measuring.cotangents import trigger_cotangents
from stochad_jax._expectation.measuring.replays import Payoff
from stochad_jax._expectation.reading.reader import read
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.delta import widened
from stochad_jax._operators.durable import durable, in_one_piece
from stochad_jax._operators.options import explaining_forward_mode
from stochad_jax._operators.rule import Rule


class Mean:
    """The means of a jaxpr's outputs. Its first `shared` inputs are the same on all paths."""

    def __init__(self, rule: Rule, jaxpr: jaxprs.Jaxpr, shared: int) -> None:
        self.rule, self.jaxpr, self.shared = rule, jaxpr, shared

    def __call__(self, inputs: list[Array]) -> list[Array]:
        reverse = jax.custom_vjp(in_one_piece(self._value))
        reverse.defvjp(self._forward, self._backward, symbolic_zeros=True)
        if not self.rule.settings.forward_mode:
            with explaining_forward_mode():
                return reverse(inputs)
        either = jax.custom_jvp(self._value)
        either.defjvp(functools.partial(_jvp_by_reverse, reverse), symbolic_zeros=True)
        return durable(either)(inputs)

    def _over_paths(self, function: Callable[[list], Any], inputs: list, out_axes: Any = 0) -> Any:
        shared, per_path = inputs[: self.shared], inputs[self.shared :]
        return jax.vmap(lambda path: function([*shared, *path]), out_axes=out_axes)(per_path)

    def _value(self, inputs: list[Array]) -> list[Array]:
        paid = self._over_paths(functools.partial(jaxprs.evaluate, self.jaxpr), inputs)
        return [jnp.mean(by_path, axis=0) for by_path in paid]

    def _forward(self, primals: list[Any]) -> tuple[list[Array], Any]:
        varies = [x.perturbed and jnp.issubdtype(x.value.dtype, jnp.inexact) for x in primals]
        inputs = _first_order_only(custom_vjp_primal_tree_values(primals))
        means = self._value(inputs)
        return means, (*split(inputs, varies), means)

    def _backward(self, residuals: Any, cotangents: list[Any]) -> tuple[list[Any]]:
        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            return self._gradients(residuals, cotangents)

    def _gradients(self, residuals: Any, cotangents: list[Any]) -> tuple[list[Any]]:
        moving, fixed, means = residuals
        inputs = merged(moving, fixed)
        shared, per_path = inputs[: self.shared], inputs[self.shared :]
        is_asked = [not isinstance(cotangent, SymbolicZero) for cotangent in cotangents]
        asked = [k for k, flag in enumerate(is_asked) if flag]
        shares = _first_order_only([cotangents[k] / len(per_path[0]) for k in asked])
        traits = [
            Traits(varies=x is not None, noisy=k >= self.shared) for k, x in enumerate(moving)
        ]
        graph = read(self.jaxpr, traits)
        report(find_sites(graph, is_asked))

        def worth(outputs: list[Array]) -> Array:
            """One path's part in what is being differentiated."""
            total = jnp.zeros((), jnp.float32)
            for k, share in zip(asked, shares, strict=True):
                total += widened(jnp.sum(share * jnp.asarray(outputs[k], share.dtype)).real)
            return total

        def record(inputs: list[Array]) -> tuple[Array, list[Array]]:
            outputs, triggers = graph.run(inputs, Run("record"))
            return worth(outputs), [widened(jnp.concatenate(triggers))] if triggers else []

        def on_triggers(recorded: Array) -> Array:
            self.rule.axes.resolve(max(per_path, key=jnp.size).shape)  # Warns if it is transposed.
            payoff = Payoff(graph, shared, per_path, worth)
            return trigger_cotangents(self.rule, payoff, recorded, worths)

        (worths, recorded), pull_back = jax.vjp(
            lambda moving: self._over_paths(record, merged(moving, fixed), (0, 1)), moving
        )
        gradients = pull_back((jnp.ones_like(worths), list(map(on_triggers, recorded))))
        broken = jnp.array([jnp.isnan(means[k]).any() for k in asked], bool).any()
        return jax.tree.map(lambda gradient: jnp.where(broken, jnp.nan, gradient), gradients)


def _jvp_by_reverse(
    reverse: Callable[[list], list[Array]], primals: tuple, tangents: tuple
) -> tuple[list[Array], list[Array]]:
    """Forward mode from the Jacobian, so that the estimator still sees each output's jump."""
    varies = [not isinstance(direction, SymbolicZero) for direction in tangents[0]]
    (moving, fixed), (directions, _) = split(primals[0], varies), split(tangents[0], varies)

    def means(moving: list[Any]) -> tuple[list[Array], list[Array]]:
        outputs = reverse(merged(moving, fixed))
        return outputs, outputs

    def along(block: Array, direction: Array) -> Array:
        return jnp.tensordot(block, direction, direction.ndim, precision="highest")

    jacobians, outputs = jax.jacrev(means, has_aux=True)(moving)
    parts = [jax.tree.leaves(jax.tree.map(along, row, directions)) for row in jacobians]
    return outputs, [jnp.asarray(sum(p), y.dtype) for p, y in zip(parts, outputs, strict=True)]


def _first_order_only(arrays: list[Array]) -> list[Array]:
    return [_refusing(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x for x in arrays]


@jax.custom_jvp
def _undifferentiable(x: Array) -> Array:
    return x


@_undifferentiable.defjvp
def _undifferentiable_jvp(primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "expectation gives first derivatives only. For a second derivative write the payoff with "
        "sj.indicator and sj.maximum, or take central differences of this gradient."
    )


_refusing = durable(_undifferentiable)
