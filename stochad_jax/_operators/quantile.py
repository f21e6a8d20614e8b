"""The sample's quantile, with a derivative taken from all the paths near it."""

import functools
from collections.abc import Hashable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._operators.delta import as_trigger, delta, widened
from stochad_jax._operators.durable import durable, fenced
from stochad_jax._operators.rule import Rule, needs_all_paths, under_expectation
from stochad_jax._sample.axes import gathered
from stochad_jax._sample.point_masses import is_point_mass
from stochad_jax._sample.sample import Sample

# Paths within this many units in the last place of the quantile lie on it.
SAME_ULPS = 4
# With fewer paths than this beyond the quantile, a regression around it cannot be trusted.
FEWEST_BEYOND = 5


def quantile(
    x: ArrayLike,
    q: ArrayLike | Sequence[float],
    *,
    axis: int | None = None,
    axis_name: Hashable | None = None,
    estimator: Estimator | None = None,
) -> Array:
    """`jnp.quantile` over the paths, with the derivative E[∂x/∂θ | x = quantile].

    JAX's own derivative is that of the one or two paths on the quantile, so it is no more precise
    in a large sample than in a small one. This one is a regression on the paths nearby, which
    gives value at risk and expected shortfall usable gradients. A second derivative raises.

    If the quantile lies on a point mass, such as a capped loss, it moves with that mass. With
    fewer than five paths beyond it, as for q = 0 or 1, it moves with the nearest path.

    Args:
        x: The values, such as losses, on every path.
        q: A level from 0 to 1, or a vector of them, which adds a first axis to the result. The
            derivative in q is one over the density.
        axis: The axis that holds the paths, which the result loses. It may be left out if only
            one axis is longer than 1; a derivative then needs at least 1,000 paths.
        axis_name: As for `indicator`, and so is `estimator`.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (2, 100_000))
        >>> value_at_risk = lambda w: sj.quantile(w * z[0] + z[1], 0.975)
        >>> print(f"{jax.grad(value_at_risk)(1.0):.1f}")
        1.4
    """
    rule, x = Rule.of(estimator, axis, axis_name), as_trigger(x, "quantile")
    if not any(isinstance(level, jax.core.Tracer) for level in jax.tree.leaves(q)):
        known = np.asarray(q, float)
        if not np.all((known >= 0) & (known <= 1)):
            raise ValueError(f"q must be from 0 to 1, such as 0.99 for 99%; got {known.tolist()}.")
    levels = jnp.asarray(q, widened(x).dtype)
    if levels.ndim > 1:
        raise ValueError(f"q must be a number or a vector; got the shape {levels.shape}.")
    return _quantiles(rule, widened(x), levels).astype(x.dtype)


def _path_axis(rule: Rule, x: Array) -> int | None:
    """The axis of the paths for the value, which a sample of any size has."""
    if rule.axes.axis is None and rule.axes.axis_name is None and x.size == max(x.shape, default=0):
        return int(np.argmax(x.shape))
    return rule.axes.resolve(x.shape)


def _paths_last(axis: int | None, x: Array) -> Array:
    return x[..., None] if axis is None else jnp.moveaxis(x, axis, -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _quantile(rule: Rule, x: Array, levels: Array) -> Array:
    """The quantiles by (level, other axes of x), for a vector of levels."""
    rows, name = _paths_last(_path_axis(rule, x), x), rule.axes.axis_name
    if name is None:
        return jnp.quantile(rows, levels, axis=-1)
    found = jnp.quantile(lax.all_gather(rows, name, axis=rows.ndim - 1, tiled=True), levels, -1)
    return lax.pmax(found, name)  # All hold the same value. This lets shard_map know it.


@_quantile.defjvp
def _quantile_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, levels), (dx, d_levels) = primals, tangents
    found = _durable_quantile(rule, x, levels)
    shares, sparsity = _sensitivities(rule, x, found)
    moves = jnp.sum(shares * _paths_last(rule.axes.resolve(x.shape), dx)[None], axis=-1)
    moves = Sample(x, rule.axes.axis_name).pool(fenced(moves, like=found))
    return found, moves + sparsity * jnp.expand_dims(d_levels, range(1, found.ndim))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shares_and_sparsity(rule: Rule, x: Array, found: Array) -> tuple[Array, Array]:
    """For each level: every path's share in the derivative, and one over the density."""
    axis = rule.axes.resolve(x.shape)
    rows = _paths_last(axis, x)
    sample = Sample(rows, rule.axes.axis_name)
    paths = Sample(jnp.zeros(rows.shape[-1]), rule.axes.axis_name).size

    def count(chosen: Array) -> Array:
        return sample.sum(chosen.astype(x.dtype))[..., None]

    def one_level(value: Array) -> tuple[Array, Array]:
        offset = rows - value[..., None]
        trigger = offset[..., 0] if axis is None else jnp.moveaxis(offset, -1, axis)
        # These are the weights for the trigger x − quantile, with a jump of 1 on every path.
        weights = _paths_last(axis, delta(rule, trigger, jnp.ones_like(trigger)))
        total = sample.sum(weights)[..., None]

        distance = jnp.abs(offset)
        rounding = SAME_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(value)[..., None]
        nearest = distance <= rounding - sample.max(-distance)[..., None]
        next_distance = -sample.max(jnp.where(nearest, -jnp.inf, -distance))[..., None]
        beside = count(~nearest & (distance <= next_distance + 2 * rounding))
        on_mass = is_point_mass(count(nearest), beside)
        beyond = jnp.minimum(count(offset > 0), count(offset < 0))
        no_fit = on_mass | (beyond < FEWEST_BEYOND) | (total <= 0)

        shares = jnp.where(no_fit, nearest.astype(x.dtype) / count(nearest), weights / total)
        sparsity = jnp.where(on_mass | (total <= 0), 0, paths / total)
        return shares, sparsity[..., 0]

    return jax.vmap(one_level)(found)


@_shares_and_sparsity.defjvp
def _no_second_derivative(rule: Rule, primals: tuple, tangents: tuple) -> NoReturn:
    raise NotImplementedError(
        "quantile has a first derivative only. For a second, take central differences of the "
        "gradient on common random numbers."
    )


_durable_quantile, _sensitivities = durable(_quantile), durable(_shares_and_sparsity)


@under_expectation(needs_all_paths("quantile", "Call it outside, on the values of all paths."))
def _quantiles(rule: Rule, x: Array, levels: Array) -> Array:
    found = _durable_quantile(rule, gathered(x), levels.ravel())
    is_flat = rule.axes.axis is None and rule.axes.axis_name is None
    return found.reshape(levels.shape + (() if is_flat else found.shape[1:]))
