"""Measuring each site's jump by replay, and weighting it with the estimator."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.staging import staged
from stochad_jax._operators.delta import delta
from stochad_jax._operators.rule import Rule

# Replays run on chunks of paths, each with at most this many paths, and about this many triggers.
CHUNK_PATHS, CHUNK_VALUES = 8192, 2**17
# An equality holds by chance, through rounding, on less than this share of the paths.
CHANCE_EQUALITY = 1e-3
# Replays that are not finite are left out, and the rest count for them up to this factor.
MOST_MISSING = 4.0
# Ties, as in a running maximum, put a kink in the jump's size at 0 that is too slight to detect. A
# site tied on more than this share of paths gets the windows of this many batches: half as wide.
TIED_SHARE, TIED_BATCHES = 0.01, 5


def measure_jumps(
    change: Callable[..., Array], per_path: list[Array], triggers: Array, is_equality: np.ndarray
) -> Array:
    """The jump at each (site, path): NaN if it is not finite, and infinite if the site has none.

    A jump is the payoff where the trigger is positive less the payoff where it is not.
    `change(*path, triggers, size)` is the change in one path's payoff when the sites with a trigger
    of that size are flipped. Such ties make one jump, and the first of them stands for it.
    """
    sites, paths = triggers.shape
    length = min(paths, CHUNK_PATHS, max(CHUNK_VALUES // sites, 32))
    never_true = triggers.max(axis=1) == 0
    if is_equality.any():
        never_true |= is_equality & (jnp.mean(triggers == 0, axis=1) < CHANCE_EQUALITY)

    def one_chunk(k: Array, jumps: Array) -> Array:
        first = jnp.minimum(k * length, paths - length)
        x = lax.dynamic_slice_in_dim(triggers, first, length, axis=1)
        x = jnp.where(never_true[:, None], jnp.inf, x)
        chunk = [
            jnp.moveaxis(lax.dynamic_slice_in_dim(leaf, first, length), 0, -1) for leaf in per_path
        ]
        sizes, replay = jnp.abs(x), staged(change, [*chunk, x], like=x)

        def one_site(repeats: Array, site: Array) -> tuple[Array, Array]:
            size = jnp.broadcast_to(sizes[site], x.shape)
            return repeats | (sizes == size) & (jnp.arange(sites) > site)[:, None], replay(size)

        repeats, changes = lax.scan(one_site, jnp.zeros_like(x, bool), jnp.arange(sites))
        found = jnp.where(jnp.isfinite(changes), -jnp.sign(x) * changes.astype(x.dtype), jnp.nan)
        found = jnp.where(repeats | jnp.isinf(x), jnp.inf, found)
        return lax.dynamic_update_slice_in_dim(jumps, found, first, axis=1)

    return lax.fori_loop(0, -(-paths // length), one_chunk, triggers)


def weighted_jumps(rule: Rule, triggers: Array, jumps: Array) -> Array:
    """Jump × W(X), by (site, path): the cotangent of the triggers."""
    settings = dataclasses.replace(rule.settings, batches=rule.settings.batches * TIED_BATCHES)
    narrow = dataclasses.replace(rule, settings=settings)

    def one_site(site: Array, table: Array) -> Array:
        jump = table[site]
        x = jnp.where(jnp.isinf(jump), jnp.inf, triggers[site])
        known = jnp.where(jnp.isfinite(jump), jump, 0)
        tied = jnp.mean(jnp.isinf(jump) & jnp.isfinite(triggers[site])) > TIED_SHARE
        weight = lax.cond(tied, lambda: delta(narrow, x, known), lambda: delta(rule, x, known))
        # A flip may leave a branch's domain. The other side of the jump then stands for both.
        whole, missing = jnp.sum(weight), jnp.sum(jnp.where(jnp.isnan(jump), weight, 0))
        boost = jnp.clip(whole / (whole - missing), 1 / MOST_MISSING, MOST_MISSING)
        return table.at[site].set(known * weight * jnp.where(missing == 0, 1, boost))

    return lax.fori_loop(0, len(jumps), one_site, jumps)
