"""Running an estimator on every trigger in an array, with as few compilations as possible."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from stochad_jax._estimators.adaptive.estimator import SMALLEST_SAMPLE, Adaptive, weights_for
from stochad_jax._estimators.adaptive.fit import Purpose
from stochad_jax._estimators.adaptive.narrowing import Narrowed
from stochad_jax._lean import once
from stochad_jax._operators.inspection import Topic, inspecting, send
from stochad_jax._operators.options import in_book
from stochad_jax._operators.rule import Rule
from stochad_jax._sample.axes import map_triggers
from stochad_jax._sample.sample import Sample

# Up to this size of trigger, the estimator is compiled apart from the code around it. That costs a
# few more passes over the paths. But it keeps the user's arithmetic out of the estimator's compiled
# code, so that all indicators of one shape can share that code.
SHORT_SAMPLE = 2**17


def estimate(method: str, rule: Rule, x: Array, adjoint: Array | None) -> Array:
    """The estimator's method of this name, for each trigger in `x`."""
    axis, purpose = rule.path_axis(x), None
    if inspecting.value:
        return _inspected(rule, x, axis)
    skips_zeros = in_book.value and adjoint is not None and rule.axes.axis_name is None
    # Outside jit every program is compiled on its own. A second derivative calls three methods of
    # `Adaptive`, so they are made one program, which takes the method's number as an input.
    if type(rule.settings.estimator) is Adaptive and axis is not None:
        sees_adjoint = adjoint is not None or method == "cross_weight"
        if sees_adjoint and x.shape[axis] >= SMALLEST_SAMPLE:
            purpose = np.int32(Purpose[method])
            method, adjoint = "any", x if adjoint is None else adjoint
    uncrossed = dataclasses.replace(rule, crossed=False)
    # JAX 0.12.1 fails on sharded paths in a function that is kept apart, and a GPU may not fuse it.
    is_one_cpu = jax.device_count() == 1 and jax.default_backend() == "cpu"
    jitted = _apart if x.size <= SHORT_SAMPLE and is_one_cpu else _inlined
    run: Callable[..., Array] = functools.partial(jitted, method, uncrossed, axis, skips_zeros)
    if rule.axes.axis_name is None:
        run = _with_lean_vmap(run, skips_zeros)
    paths = (1 if axis is None else x.shape[axis]) * (rule.axes.named_size or 1)
    factor = rule.settings.traced_factor(paths) if rule.settings.tries_widths else None
    return rule.axes.with_name_bound(run, *lax.stop_gradient((x, adjoint)), purpose, factor)


def _inspected(rule: Rule, x: Array, axis: int | None) -> Array:
    """Send the triggers whose windows a report chooses, and give no weight."""

    @jax.jit  # Only then can the gathering wait for a vmap whose name is no longer bound.
    def with_all_paths(x: Array) -> Array:
        if rule.axes.axis_name is None:
            return x
        return lax.collapse(lax.all_gather(x, rule.axes.axis_name, axis=x.ndim - 1), x.ndim - 1)

    if rule.settings.tries_widths and x.size:
        paths_last = x[..., None] if axis is None else jnp.moveaxis(x, axis, -1)
        triggers = rule.axes.with_name_bound(with_all_paths, lax.stop_gradient(paths_last))
        send(Topic("triggers", triggers.shape[-1]), triggers)
    return jnp.zeros_like(x)


def _with_lean_vmap(function: Callable[..., Array], skips_zeros: bool) -> Callable[..., Array]:
    """`function`, with its own rule for `vmap`.

    `jax.hessian` in one parameter makes a vmap of length 1. That is left out, so that the program
    which is already compiled can be used. Under a vmap over trades the test for a zero adjoint
    would save nothing, since both branches would run. So the trades are run one after another.
    """
    mapped = jax.custom_batching.custom_vmap(lambda *args: function(*args))

    @mapped.def_vmap
    def rule(size: int, is_mapped: list[bool], *args: Array | None) -> tuple[Array, bool]:
        def entry(k: Array | int) -> Array:
            return mapped(*jax.tree.map(lambda a, flag: a[k] if flag else a, [*args], is_mapped))

        if size == 1:
            return entry(0), False
        if skips_zeros and is_mapped[1]:
            return lax.map(entry, jnp.arange(size)), True
        return jax.vmap(function, tuple(0 if flag else None for flag in is_mapped))(*args), True

    return mapped


def _estimate(
    method: str,
    rule: Rule,
    axis: int | None,
    skips_zeros: bool,
    x: Array,
    adjoint: Array | None,
    purpose: Array | None,
    factor: Array | None,
) -> Array:
    estimator: Any = rule.settings.estimator

    def checked(sample: Sample, adjoint: Array | None) -> Array:
        if factor is not None:
            sample = Narrowed(sample.x, sample.axis_name, factor=factor.astype(x.dtype))
        if purpose is None:
            result = jnp.asarray(getattr(estimator, method)(sample, adjoint))
        else:
            result = weights_for(purpose, estimator, sample, adjoint)
        if result.shape != sample.x.shape:
            raise ValueError(
                f"{type(estimator).__name__}.{method} must return one value for each path, of "
                f"shape {sample.x.shape}; got {result.shape}."
            )
        return jnp.where(jnp.isnan(sample.x), jnp.nan, result.astype(sample.x.dtype))

    if x.size == 0:
        return x
    if adjoint is not None:
        adjoint = jnp.where(jnp.isfinite(adjoint), adjoint, 0)
    if x.size <= SHORT_SAMPLE:  # On several devices, this is all that keeps the two apart.
        x, adjoint = jax.tree.map(once, (x, adjoint))
    batches = rule.settings.batches
    return map_triggers(checked, x, adjoint, axis, rule.axes.axis_name, batches, skips_zeros)


# Under jit, equal calls are traced once, and a call outside jit runs as one program.
_jit = functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
_inlined = _jit(_estimate)
if hasattr(jax, "Inline"):  # The compiler then optimises the function once, for all its callers.
    _apart = _jit(_estimate, inline=jax.Inline.XLA_LATE)
else:

    @_jit
    @functools.wraps(_estimate)
    def _apart(*args: Any) -> Array:
        return set_xla_metadata(_inlined(*args), inlineable="false")
