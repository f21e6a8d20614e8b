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
from jax import Array
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.options import WIDTH_AXIS

# A vmap of this name runs over the directions of a forward pass that the trades of a book share.
DIRECTION_AXIS = "stochad_jax directions"


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """All functions take a list of arrays on which the map depends, and close over no tracer."""

    # It then takes the tangents, and the number of directions that vmaps run at once. That number
    # is 0 if the directions cost next to nothing.
    forward: Callable[[list[Any], list[Any], int], list[Array]]
    differentiable: Callable[[list[Any], list[Any]], list[Array]]  # The same, but slower.
    backward: Callable[[list[Any], list[Any]], list[Array]]  # It takes the cotangents, or None.
    outputs: tuple[Any, ...]  # The types of the results.

    def __call__(self, at: Sequence[Any], tangents: Sequence[Any]) -> list[Array]:
        return _apply.bind(*at, *tangents, rules=self, count=len(at))


def _forwards(*arrays: Any, rules: LinearMap, count: int) -> list[Array]:
    return rules.forward(list(arrays[:count]), list(arrays[count:]), 1)


def _transposed(cotangents: list[Any], *arrays: Any, rules: LinearMap, count: int) -> list[Any]:
    given = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    if all(x is None for x in given):
        return [None] * len(arrays)
    found = rules.backward(list(arrays[:count]), given)
    return [None] * count + split(found, list(map(ad.is_undefined_primal, arrays[count:])))[0]


def _differentiated(
    arrays: Sequence[Any], tangents: Sequence[Any], rules: LinearMap, count: int
) -> tuple:
    moves = [not isinstance(x, ad.Zero) for x in tangents]

    def of_moving(moving: list[Any]) -> list[Array]:
        moved = merged(moving, arrays)
        return rules.differentiable(moved[:count], moved[count:])

    return jax.jvp(of_moving, (split(arrays, moves)[0],), (split(tangents, moves)[0],))


def _mapped(
    vmap: Any, arrays: Sequence[Any], axes: Sequence[Any], rules: LinearMap, count: int
) -> tuple:
    if vmap.name == WIDTH_AXIS:  # The rules ask for their width, which only that vmap knows.
        run = functools.partial(_forwards, rules=rules, count=count)
        found = jax.vmap(run, tuple(axes), axis_name=vmap.name, axis_size=vmap.size)(*arrays)
        return found, [0] * len(found)
    if all(axis is None for axis in axes):
        return rules(arrays[:count], arrays[count:]), [None] * len(rules.outputs)
    # The mesh's axis along which the mapped axis is sharded, if any.
    mesh_axis = vmap.explicit_mesh_axis
    tangents = [
        batching.bdim_at_front(x, axis, vmap.size, mesh_axis)
        for x, axis in zip(arrays[count:], axes[count:], strict=True)
    ]

    def over(rule: Callable[[list[Any], list[Any]], list[Array]]) -> Callable[..., list[Array]]:
        mapped = jax.vmap(rule, (list(axes[:count]), 0))
        return functools.partial(_unsharded, mapped, mesh_axis) if mesh_axis else mapped

    more = vmap.size if all(axis is None for axis in axes[:count]) else 1

    def forward(at: list[Any], tangents: list[Any], directions: int) -> list[Array]:
        return over(lambda at, own: rules.forward(at, own, directions * more))(at, tangents)

    if vmap.name == DIRECTION_AXIS:  # Written out, so that the trades can share parts of it.
        return forward(list(arrays[:count]), tangents, 0), [0] * len(rules.outputs)
    outputs = tuple(unmapped_aval(vmap.size, 0, y, mesh_axis) for y in rules.outputs)
    mapped = LinearMap(forward, over(rules.differentiable), over(rules.backward), outputs)
    return mapped(arrays[:count], tangents), [0] * len(outputs)


def _unsharded(rule: Callable[..., list[Array]], axis: Any, *arguments: Any) -> list[Array]:
    """Run a mapped rule on all entries together, since its loops cannot keep them sharded."""

    def with_spec(x: Array, spec: Any) -> Array:
        return jax.sharding.reshard(x, jax.sharding.NamedSharding(mesh, spec))

    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments))
    with jax.sharding.use_abstract_mesh(mesh := next(x for x in meshes if x.explicit_axes)):
        found = rule(*jax.tree.map(lambda x: with_spec(x, jax.P()), arguments))
        return jax.tree.map(lambda x: with_spec(x, jax.P(axis)), found)


_apply = Primitive("linear_map")
_apply.multiple_results = True
_apply.def_impl(_forwards)
_apply.def_abstract_eval(lambda *_, rules, count: list(rules.outputs))
mlir.register_lowering(_apply, mlir.lower_fun(_forwards, multiple_results=True))
ad.primitive_jvps[_apply] = _differentiated
ad.primitive_transposes[_apply] = _transposed
batching.fancy_primitive_batchers[_apply] = _mapped
