"""Which axis of a trigger holds the paths, and applying a rule to each trigger in an array."""

import functools
import math
import operator
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.typing import ArrayLike

from stochad_jax._sample.sample import Sample

# A shorter axis may well hold dates or assets, so it is never taken for the paths unasked.
FEWEST_IMPLICIT_PATHS = 1000
# The most triggers that a CPU treats at once, and the most values: these keep it within its cache.
TRIGGERS_AT_ONCE, VALUES_AT_ONCE = 64, 2**16
# Each turn of a loop costs an accelerator hundreds of launches, so only memory limits it.
TRIGGERS_ON_ACCELERATOR = 1024

_CURES = """The derivative needs the whole sample, so say where the paths are:
  along an axis of the array:  pass {keyword}=0
  across a vmap or shard_map:  pass axis_name="paths"
                               inside jax.vmap(payoff, axis_name="paths")
`{keyword}` also allows a small sample.
For a payoff of one path, sj.expectation(payoff) needs neither."""


@dataclass(frozen=True)
class PathAxes:
    """The `axis` and `axis_name` arguments of an operator."""

    axis: int | None
    axis_name: Hashable | None
    named_size: int | None  # None if the name was not bound where the operator was called.
    keyword: str  # What the operator calls `axis`, for messages.

    @classmethod
    def here(cls, axis: int | None, axis_name: Hashable | None, keyword: str) -> "PathAxes":
        try:
            axis = None if axis is None else operator.index(axis)
        except TypeError:
            raise TypeError(
                f"{keyword} must be one integer, not {axis!r}. Pass the name of a vmap or "
                "shard_map axis as axis_name, and reshape several path axes into one."
            ) from None
        return cls(axis, axis_name, _bound_size(axis_name), keyword)

    @property
    def _cures(self) -> str:
        return _CURES.format(keyword=self.keyword)

    def with_name_bound(self, function: Callable[..., Array], *args: ArrayLike | None) -> Array:
        """Call `function`. A backward rule runs after its vmap has ended and unbound the name."""
        if self.named_size is None or _bound_size(self.axis_name) is not None:
            return function(*args)
        names = self.axis_name if isinstance(self.axis_name, tuple) else (self.axis_name,)
        if len(names) > 1:
            raise ValueError(f"Map over one flat axis of paths, not the nested vmaps {names}.")
        jaxpr = jax.make_jaxpr(function, axis_env=[(names[0], self.named_size)])(*args)
        return jaxpr_as_fun(jaxpr)(*jax.tree.leaves(args))[0]

    def resolve(self, shape: tuple[int, ...]) -> int | None:
        """The array axis that holds paths, or None if only the named axis does."""
        if self.axis is not None:
            return self._stated_axis(self.axis, shape)
        if self.axis_name is not None:
            if self._named_size() < min(math.prod(shape) + 1, FEWEST_IMPLICIT_PATHS):
                raise ValueError(
                    f"axis_name={self.axis_name!r} alone gives only {self._named_size()} paths "
                    f"to each entry of a trigger of shape {shape}. If the array holds paths "
                    f"too, as under shard_map, pass both: {self.keyword}=0, "
                    f"axis_name={self.axis_name!r}."
                )
            return None
        long_axes = [k for k, length in enumerate(shape) if length > 1]
        if len(long_axes) != 1 or shape[long_axes[0]] < FEWEST_IMPLICIT_PATHS:
            raise ValueError(
                f"Cannot tell which axis holds the paths of a trigger of shape {shape}: it needs "
                f"exactly one axis longer than 1, with at least {FEWEST_IMPLICIT_PATHS:,} "
                f"entries.\n{self._cures}"
            )
        return long_axes[0]

    def _stated_axis(self, axis: int, shape: tuple[int, ...]) -> int:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"{self.keyword}={axis} is not an axis of a trigger of shape {shape}.\n"
                f"{self._cures}"
            )
        paths = shape[axis] * self._named_size()
        problem = f"{self.keyword}={axis} leaves {paths} paths in a trigger of shape {shape}."
        if paths < 2:
            raise ValueError(f"{problem}\n{self._cures}")
        if paths < FEWEST_IMPLICIT_PATHS <= max(shape):
            warnings.warn(f"{problem} Does the longer axis hold the paths?", stacklevel=2)
        return axis % len(shape)

    def _named_size(self) -> int:
        if self.named_size is None:
            raise ValueError(
                f"axis_name={self.axis_name!r} names no enclosing vmap or shard_map axis. Use "
                f"jax.vmap(payoff, axis_name={self.axis_name!r}), or pass `{self.keyword}` instead."
            )
        return self.named_size


def _bound_size(axis_name: Hashable | None) -> int | None:
    try:
        return 1 if axis_name is None else lax.axis_size(axis_name)
    except NameError:
        return None


def map_triggers(
    rule: Callable[[Sample, Array | None], Array],
    x: Array,
    adjoint: Array | None,
    axis: int | None,
    axis_name: Hashable | None,
    batches: int,
    skips_zeros: bool,
) -> Array:
    """Apply `rule` to the sample of each trigger in `x`, and lay the results out like `x`.

    With `skips_zeros` the triggers take turns, and one whose adjoint is all 0 just gets zeros.
    """

    @jax.jit  # So that it is traced once for all platforms.
    def one(rows: tuple[Array, Array | None]) -> Array:
        apply = functools.partial(rule, Sample(rows[0], axis_name, batches), rows[1])
        if not skips_zeros:
            return apply()
        return lax.cond(jnp.any(rows[1] != 0), apply, lambda: jnp.zeros_like(rows[0]))

    def paths_last(array: Array) -> Array:
        return array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)

    def run(x: Array, adjoint: Array | None) -> Array:
        shape = paths_last(x).shape
        triggers = math.prod(shape[:-1])
        flat = (-1,) if triggers == 1 else (triggers, shape[-1])
        rows = jax.tree.map(lambda array: paths_last(array).reshape(flat), (x, adjoint))
        at_once = 1 if skips_zeros else min(TRIGGERS_AT_ONCE, VALUES_AT_ONCE // shape[-1])

        def in_turns(at_once: int, rows: tuple[Array, Array | None]) -> Array:
            if triggers <= at_once:
                return jax.vmap(one)(rows)
            return lax.map(one, rows, batch_size=at_once if at_once >= 8 else None)

        on_cpu, elsewhere = (
            functools.partial(in_turns, n) for n in (at_once, TRIGGERS_ON_ACCELERATOR)
        )
        if triggers == 1:
            result = one(rows)
        elif triggers <= at_once:
            result = on_cpu(rows)
        else:
            result = lax.platform_dependent(rows, cpu=on_cpu, default=elsewhere)
        result = result.reshape(shape)
        return result[..., 0] if axis is None else jnp.moveaxis(result, -1, axis)

    return with_automatic_sharding(run, like=x)(x, adjoint)


def with_automatic_sharding(function: Callable[..., Array], like: Array) -> Callable[..., Array]:
    """Let the compiler shard `function`, whose result is laid out as `like` is.

    On a mesh with explicit axes every scatter and reshape would have to state its own sharding.
    """
    sharding = jax.typeof(like).sharding
    if not sharding.mesh.explicit_axes:
        return function

    def automatic(*args: Array | None) -> Array:
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            return jax.sharding.auto_axes(
                function, axes=sharding.mesh.explicit_axes, out_sharding=sharding
            )(*args)

    return automatic


def gathered(array: Array) -> Array:
    """`array` whole on every device. Explicit sharding forbids sorting or slicing the paths."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))
