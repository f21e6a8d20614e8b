"""Measuring each site's jump by replay, and weighting it with the estimator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._operators.delta import Rule, delta, widened

# Replays run on chunks of paths, each with at most this many paths, and about this many values.
CHUNK_PATHS, CHUNK_VALUES = 4096, 2**19
# An equality holds by chance, through rounding, on less than this share of the paths.
CHANCE_EQUALITY = 1e-3
# Replays that are not finite are left out, and the rest count for them up to this factor.
MOST_MISSING = 4.0


def usable_triggers(triggers: Array, is_equality: np.ndarray) -> Array:
    """Triggers by (site, path), sent to infinity wherever no jump can be near."""
    triggers = widened(triggers)
    never_true = ~jnp.any(triggers > 0, axis=1) & jnp.any(triggers == 0, axis=1)
    if is_equality.any():
        never_true |= is_equality & (jnp.mean(triggers == 0, axis=1) < CHANCE_EQUALITY)
    # A NaN lies in an untaken branch, or else shows in the payoff.
    return jnp.where(jnp.isnan(triggers) | never_true[:, None], jnp.inf, triggers)


def measure_jumps(change: Callable[..., Array], per_path: list[Array], triggers: Array) -> tuple[Array, Array]:
    """The triggers that stand for a jump, and those jumps, by (site, path).

    A jump is the payoff where the trigger is positive less the payoff where it is not.
    `change(path, triggers, size)` is the change in one path's payoff when the sites with a trigger
    of that size are flipped. Such ties make one jump. The first of them stands for it, and the
    others are sent to infinity.
    """
    sites, paths = triggers.shape
    length = min(paths, CHUNK_PATHS, max(CHUNK_VALUES // sites**2, 1))
    earlier = np.tri(sites, k=-1, dtype=bool)[..., None]

    def one_chunk(k: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(k * length, paths - length)
        x = lax.dynamic_slice_in_dim(triggers, first, length, axis=1)
        chunk = [lax.dynamic_slice_in_dim(leaf, first, length) for leaf in per_path]
        size = jnp.abs(x)
        # Mapping over sites leaves all that comes before the comparisons to be computed once.
        changes = jax.vmap(lambda size: jax.vmap(change, (0, 1, 0))(chunk, x, size))(size)
        x = jnp.where(jnp.any((size[:, None] == size[None]) & earlier, axis=1), jnp.inf, x)
        jumps = jnp.where(jnp.isinf(x) | (x == 0), 0, -jnp.sign(x) * changes.astype(x.dtype))
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, axis=1),
            results,
            (x, jumps),
        )

    empty = jnp.zeros_like(triggers)
    return lax.fori_loop(0, -(-paths // length), one_chunk, (empty, empty))


def weighted_jumps(rule: Rule, triggers: Array, jumps: Array) -> Array:
    """Jump × W(X), by (site, path): the cotangent of the triggers."""

    def one_site(site: tuple[Array, Array]) -> Array:
        x, jump = site
        measured = jnp.isfinite(jump)
        jump = jnp.where(measured, jump, 0)
        weight = delta(rule, x, jump)
        # A flip may leave a branch's domain. The other side of the jump then stands for both.
        known = jnp.sum(jnp.where(measured, weight, 0))
        boost = jnp.where(
            known == 0, 1, jnp.clip(jnp.sum(weight) / known, 1 / MOST_MISSING, MOST_MISSING)
        )
        return jump * weight * jnp.where(measured.all(), 1, boost)

    return lax.map(one_site, (triggers, jumps))
