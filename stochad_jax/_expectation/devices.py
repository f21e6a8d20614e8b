"""Running `expectation` on sharded paths, and on each device of a `shard_map`.

In a `shard_map`, the type of an array says along which axes of the mesh it *varies* from device to
device, and a loop's carry must keep its type. The devices exchange nothing while they find their
means, so that part of the type is simply taken off on the way in, and put back on the way out.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Axes = frozenset[Hashable]


def can_stay_sharded(noise: Any, closed_over: list[Array]) -> bool:
    """Whether the paths lie along explicit axes of a mesh, and `sharded_by_compiler` can take them.

    It cannot give a new type to an array that the payoff closes over.
    """
    has_mesh = any(jax.typeof(x).sharding.mesh.explicit_axes for x in closed_over)
    return bool(_explicit_meshes(noise)) and not has_mesh


def sharded_by_compiler(mean: Callable[[Any, Any], Any], params: Any, noise: Any) -> Any:
    """Call `mean`, and let the compiler keep each device's paths where they are.

    On explicit axes, every operation would have to state its own sharding.
    """
    mesh = _explicit_meshes(noise)[0]
    # The backward pass of a jitted function runs on the mesh on which that function was called.
    automatic = jax.sharding.auto_axes(jax.jit(mean), axes=mesh.explicit_axes, out_sharding=jax.P())
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(params, noise)


def _explicit_meshes(tree: Any) -> list[Any]:
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    return [sharding.mesh for sharding in shardings if any(sharding.spec)]


def varying_axes(tree: Any) -> Axes:
    """The axes along which any array in a pytree varies."""
    return frozenset().union(*(_axes_of(leaf) for leaf in jax.tree.leaves(tree)))


def as_local(x: Array, axes: Axes) -> Array:
    """An input of a mean that varies along these axes, typed as if there were no other devices.

    If it does not vary along all of them itself, its gradient is summed over the others.
    """
    if missing := axes - _axes_of(x):
        x = lax.pcast(x, tuple(sorted(missing, key=str)), to="varying")
    return _retype.bind(x, old=axes, new=frozenset()) if axes else x


def as_varying(x: Array, axes: Axes) -> Array:
    """Undo `as_local` for a result."""
    return _retype.bind(x, old=frozenset(), new=axes) if axes else x


def _axes_of(x: Array) -> Axes:
    return jax.typeof(x).manual_axis_type.varying


def _retyped(aval: Any, *, old: Axes, new: Axes) -> Any:
    return aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=new))


_retype = Primitive("retype")
_retype.def_impl(lambda x, **axes: jax.jit(lambda x: _retype.bind(x, **axes))(x))
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, x, **axes: [x])
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)
