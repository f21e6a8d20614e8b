"""A linear map with one rule for forward mode and another for reverse mode.

A `custom_vjp` has no forward mode. A `custom_jvp` has both, but JAX finds its reverse mode by
transposing the forward rule, which would cost a whole Jacobian for each gradient. So the forward
rule of a mean returns this operation, whose transpose is the mean's backward rule.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from stochad_jax._expectation.subsets import merged, split


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """Both functions take a list of arrays on which the map depends, and close over no tracer."""

    forward: Callable[[list[Any], list[Any]], list[Array]]  # It then takes the tangents.
    backward: Callable[[list[Any], list[Any]], list[Array]]  # And this the cotangents, or None.
    outputs: tuple[Any, ...]  # The types of the results.

    def __call__(self, at: Sequence[Any], tangents: Sequence[Any]) -> list[Array]:
        return _apply.bind(*at, *tangents, rules=self, count=len(at))


def _forwards(*arrays: Any, rules: LinearMap, count: int) -> list[Array]:
    return rules.forward(list(arrays[:count]), list(arrays[count:]))


def _transposed(cotangents: list[Any], *arrays: Any, rules: LinearMap, count: int) -> list[Any]:
    given = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    if all(x is None for x in given):
        return [None] * len(arrays)
    found = rules.backward(list(arrays[:count]), given)
    return [None] * count + split(found, list(map(ad.is_undefined_primal, arrays[count:])))[0]


def _differentiated(arrays: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple:
    moves = [not isinstance(x, ad.Zero) for x in tangents]

    def of_moving(moving: list[Any]) -> list[Array]:
        return _forwards(*merged(moving, arrays), **params)

    return jax.jvp(of_moving, (split(arrays, moves)[0],), (split(tangents, moves)[0],))


def _mapped(arrays: Sequence[Any], axes: Sequence[Any], rules: LinearMap, count: int) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    tangents = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays[count:], axes[count:], strict=True)
    ]
    over = functools.partial(jax.vmap, in_axes=(list(axes[:count]), 0))
    outputs = tuple(y.update(shape=(size, *y.shape)) for y in rules.outputs)
    mapped = LinearMap(over(rules.forward), over(rules.backward), outputs)
    return mapped(arrays[:count], tangents), [0] * len(outputs)


_apply = Primitive("linear_map")
_apply.multiple_results = True
_apply.def_impl(_forwards)
_apply.def_abstract_eval(lambda *_, rules, count: list(rules.outputs))
mlir.register_lowering(_apply, mlir.lower_fun(_forwards, multiple_results=True))
ad.primitive_jvps[_apply] = _differentiated
ad.primitive_transposes[_apply] = _transposed
batching.primitive_batchers[_apply] = _mapped
