"""The `expectation` transform itself."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from stochad_jax._estimators.protocol import Estimator, checked_estimator
from stochad_jax._operators.delta import Rule, widened
from stochad_jax._operators.durable import durable, in_one_piece
from stochad_jax._operators.options import changed_settings, explaining_forward_mode
from stochad_jax._tools.expectation import jaxprs, jumps
from stochad_jax._tools.expectation.interpreter import interpret
from stochad_jax._tools.expectation.program import Replay


def expectation(
    payoff: Callable[[Any, Any], Any], *, estimator: Estimator | None = None
) -> Callable[[Any, Any], Any]:
    """Turn a payoff in plain `jax.numpy` into its mean over paths, with a right gradient.

    The gradient finds every comparison that depends on the parameters, measures its true jump by
    replaying each path with that comparison flipped, and adds jump × W(X) × ∂X/∂θ to the pathwise
    derivative. The payoff need not be linear in anything. It may use `indicator`, `where` and the
    payoffs in `finance`. A discontinuity that cannot be measured raises, as does a second
    derivative. The cost grows with the square of the number of comparisons on a path.

    Args:
        payoff: `payoff(params, noise)` for one path. It returns a number, an array or a pytree.
        estimator: By default that of `options`, or else `Adaptive()`. It serves all the jumps.

    Returns:
        `mean(params, noise)`, where each leaf of `noise` has the paths along its first axis. Its
        value is exactly the mean of the payoff. Put its gradient under `jax.jit`, or each call
        compiles again.

    Example:
        >>> def payoff(spot, z):
        ...     return jnp.where(spot * jnp.exp(0.2 * z) > 1, 1.0, 0.0)
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> print(f"{jax.grad(sj.expectation(payoff))(1.0, z):.1f}")
        2.0
    """
    if not callable(payoff):
        raise TypeError(f"payoff must be a function of (params, one path's noise); got {payoff!r}.")
    if estimator is not None:
        checked_estimator(estimator)

    def mean(params: Any, noise: Any) -> Any:
        rule = Rule.of(estimator, 0, None)
        if rule.settings.one_path:
            raise NotImplementedError(
                "expectation cannot be nested. Take a plain mean in the inner payoff: the outer "
                "expectation finds its comparisons too."
            )
        noise = _checked_noise(noise)
        leaves, structure = jax.tree.flatten(params)
        # Only arrays and floats can be differentiated. Counts and flags stay as they are.
        is_array = [isinstance(leaf, Array | np.ndarray | np.floating | float) for leaf in leaves]

        def of_arrays(arrays: list[Array], path: Any) -> Any:
            rest = iter(arrays)
            whole = [
                next(rest) if flag else leaf for leaf, flag in zip(leaves, is_array, strict=True)
            ]
            return payoff(jax.tree.unflatten(structure, whole), path)

        arrays = [jnp.asarray(leaf) for leaf, flag in zip(leaves, is_array, strict=True) if flag]
        one_path = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), noise
        )
        with changed_settings(one_path=True):
            jaxpr, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(arrays, one_path)
        # What the payoff closes over may be differentiated too, so it is passed like a parameter.
        flat, closed_over = jaxprs.with_constants_as_inputs(jaxpr)
        means = _Mean(rule, flat)([*closed_over, *arrays], jax.tree.leaves(noise))
        return jax.tree.unflatten(jax.tree.structure(shapes), means)

    return mean


def unseen_jumps(price: Callable[[Any, Array], Array], params: Any, key: Array) -> list[str]:
    """The places in `price` whose jumps depend on the parameters, and get no derivative."""
    jaxpr = jax.make_jaxpr(lambda params: price(params, key))(params)
    varies = [True] * len(jax.tree.leaves(params))
    return list(dict.fromkeys(interpret(jaxpr, varies, survey=True).places))


def _checked_noise(noise: Any) -> Any:
    noise = jax.tree.map(jnp.asarray, noise)
    shapes = [leaf.shape for leaf in jax.tree.leaves(noise)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0] or not shapes[0][0]:
        raise ValueError(
            f"Every leaf of noise needs the paths along its first axis; got the shapes {shapes}. "
            "For a payoff that draws its own numbers, pass jax.random.split(key, paths)."
        )
    return jax.tree.map(_gathered, noise)


def _gathered(array: Array) -> Array:
    """`array` whole on every device. Replays slice the paths, which explicit sharding forbids."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))


class _Mean:
    """The means of a jaxpr's outputs, as a function of its shared and its per-path inputs."""

    def __init__(self, rule: Rule, jaxpr: jaxprs.Jaxpr) -> None:
        self.rule, self.jaxpr = rule, jaxpr

    def __call__(self, shared: list[Array], per_path: list[Array]) -> list[Array]:
        reverse = jax.custom_vjp(in_one_piece(self.value))
        reverse.defvjp(self.forward, self.backward, symbolic_zeros=True)
        if not self.rule.settings.forward_mode:
            with explaining_forward_mode():
                return reverse(shared, per_path)
        either = jax.custom_jvp(self.value)
        either.defjvp(functools.partial(_jvp_by_reverse, reverse), symbolic_zeros=True)
        return durable(either)(shared, per_path)

    def value(self, shared: list[Array], per_path: list[Array]) -> list[Array]:
        paid = jax.vmap(lambda path: jaxprs.evaluate(self.jaxpr, [*shared, *path]))(per_path)
        return [jnp.mean(by_path, axis=0) for by_path in paid]

    def forward(self, shared: list[Any], per_path: list[Any]) -> tuple[list[Array], Any]:
        varies = [
            x.perturbed and jnp.issubdtype(x.value.dtype, jnp.inexact) for x in shared + per_path
        ]
        inputs = _first_order_only(custom_vjp_primal_tree_values(shared + per_path))
        moving = [x if flag else None for x, flag in zip(inputs, varies, strict=True)]
        fixed = [None if flag else x for x, flag in zip(inputs, varies, strict=True)]
        count = len(shared)
        means = self.value(inputs[:count], inputs[count:])
        return means, (moving[:count], moving[count:], fixed[:count], fixed[count:], means)

    def backward(self, residuals: Any, cotangents: list[Any]) -> tuple[list[Any], list[Any]]:
        *moving, fixed_shared, fixed_per_path, means = residuals
        program = interpret(self.jaxpr, [x is not None for x in moving[0] + moving[1]])
        asked = [
            k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, SymbolicZero)
        ]
        shared, per_path = _merged(moving[0], fixed_shared), _merged(moving[1], fixed_per_path)
        paths = len(per_path[0])
        if program.is_equality:  # Warns of noise that looks transposed.
            self.rule.axes.resolve(max(per_path, key=jnp.size).shape)
        shares = _first_order_only([cotangents[k] / paths for k in asked])

        def worth(outputs: list[Array]) -> Array:
            """One path's part in what is being differentiated."""
            parts = (
                jnp.sum(s * jnp.asarray(outputs[k], s.dtype))
                for k, s in zip(asked, shares, strict=True)
            )
            return jnp.asarray(sum(parts), jnp.result_type(*shares, jnp.float32))

        def record(shared: list[Any], per_path: list[Any]) -> tuple[Array, list[Array]]:
            def one(path: list[Array]) -> tuple[Array, list[Array]]:
                outputs, triggers = program.run([*_merged(shared, fixed_shared), *path], None)
                return worth(outputs), [jnp.concatenate(triggers)] if program.is_equality else []

            return jax.vmap(one, out_axes=(0, 1))(_merged(per_path, fixed_per_path))

        def change(*arrays: Array) -> Array:
            *path, triggers, size = arrays
            flipped, _ = program.run([*shared, *path], Replay(triggers, size))
            return worth(flipped) - worth(jaxprs.evaluate(self.jaxpr, [*shared, *path]))

        (worths, recorded), pull_back = jax.vjp(record, *moving)
        from_jumps = []
        if recorded:
            is_equality = np.array(program.is_equality)
            # A NaN lies in an untaken branch, or else shows in the payoff.
            triggers = widened(jnp.where(jnp.isnan(recorded[0]), -jnp.inf, recorded[0]))
            sizes = jumps.measure_jumps(change, per_path, triggers, is_equality)
            from_jumps = [
                jumps.weighted_jumps(self.rule, triggers, sizes).astype(recorded[0].dtype)
            ]
        gradients = pull_back((jnp.ones_like(worths), from_jumps))
        broken = jnp.array([jnp.isnan(means[k]).any() for k in asked], bool).any()
        return jax.tree.map(lambda gradient: jnp.where(broken, jnp.nan, gradient), gradients)


def _merged(some: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Two lists, each with None where the other has an entry, as one."""
    return [other if one is None else one for one, other in zip(some, others, strict=True)]


def _jvp_by_reverse(
    reverse: Callable[..., list[Array]], primals: tuple, tangents: tuple
) -> tuple[list[Array], list[Any]]:
    """Forward mode from the Jacobian, so that the estimator still sees each output's jump."""
    inputs, structure = jax.tree.flatten(primals)
    directions = [*tangents[0], *tangents[1]]
    moving = [
        k for k, direction in enumerate(directions) if not isinstance(direction, SymbolicZero)
    ]

    def means(*arrays: Array) -> tuple[list[Array], list[Array]]:
        changed = dict(zip(moving, arrays, strict=True))
        whole = [changed.get(k, x) for k, x in enumerate(inputs)]
        outputs = reverse(*jax.tree.unflatten(structure, whole))
        return outputs, outputs

    with_outputs = jax.jacrev(means, range(len(moving)), has_aux=True)
    jacobians, outputs = with_outputs(*(inputs[k] for k in moving))
    return outputs, [
        sum(
            jnp.tensordot(block, directions[k], directions[k].ndim, precision="highest").astype(
                y.dtype
            )
            for block, k in zip(row, moving, strict=True)
        )
        for y, row in zip(outputs, jacobians, strict=True)
    ]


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
