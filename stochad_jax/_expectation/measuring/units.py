"""Bringing merged comparisons to like units, so that none of them crowds out the others."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.margins import Margin
from stochad_jax._expectation.graph.nodes import Run, Value
from stochad_jax._expectation.graph.stages import Stages

# Sizes are judged on this many paths.
PILOT_PATHS = 256
# Margins are in other units if a gap of this factor parts their sizes from the rest. The sizes on a
# barrier's dates grow gradually, and must keep one unit so that equal margins stay equal.
UNIT_GAP = 3.0


def find_units(stages: Stages, shared: Sequence[Array], noise: Sequence[Array]) -> Array | None:
    """The number by which to divide each margin, or None if they plainly share a unit."""
    margins = [node for graph in stages for node in graph.everything() if isinstance(node, Margin)]
    levels = [
        {v for v in node.inputs if not v.aval.shape and not v.traits.noisy and not _is_zero(v)}
        for node in margins
    ]
    if not margins or set.intersection(*levels):
        return None

    def distances(path: Sequence[Array]) -> Array:
        return jnp.concatenate(stages.run(shared, path, Run("gauge"))[0][1])

    found = jnp.abs(jax.vmap(distances)([leaf[:PILOT_PATHS] for leaf in noise]))
    sizes = finite_mean(found)
    return _relative_to_the_middle(jnp.log(jnp.where(sizes > 0, sizes, jnp.nan)))


def finite_mean(by_path: Array) -> Array:
    """The mean along axis 0 of the entries that are finite."""
    return jnp.nanmean(jnp.where(jnp.isfinite(by_path), by_path, jnp.nan), axis=0)


def _relative_to_the_middle(logs: Array) -> Array:
    """For each size, that of its cluster over that of the middle one. Takes logarithms."""
    logs = jnp.where(jnp.isnan(logs), jnp.nanmax(logs), logs)
    order = jnp.argsort(logs)
    ascending = logs[order]
    cluster = jnp.cumsum(jnp.diff(ascending, prepend=ascending[:1]) > math.log(UNIT_GAP))
    totals, counts = (jnp.zeros_like(logs).at[cluster].add(x) for x in (ascending, 1))
    typical = (totals / counts)[cluster]
    middle = len(logs) // 2
    units = jnp.where(cluster == cluster[middle], 1, jnp.exp(typical - typical[middle]))
    return jnp.zeros_like(units).at[order].set(units)


def _is_zero(value: Value) -> bool:
    return jaxprs.is_known(value.constant) and bool(value.constant == 0)
