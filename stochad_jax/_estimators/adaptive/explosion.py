"""Keeping the projection's window clear of an adjoint A that explodes away from the jump.

A formula that is only meant for one side of a barrier can be huge on the other side, on too few
paths for any test of its mean to notice. Leaving out such paths one by one would give a bias if
they are merely rare. But the window has a *core*, its inner 27%, outside which the weights of the
quartic fit add up to 0. So the window can *retreat*, that is, shrink to its core, whenever the
outer part would only add noise.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.cells import CELLS_PER_OCTAVE, RADII, TINY
from stochad_jax._lean import combine, like, together

# The core ends this many cells in from the window's edge.
CORE_CELLS = 7.5
# A window begins to retreat where its ΣA² is this many times the core's. For a steady A that
# ratio is under 4. The core must hold this many paths, and twice as many for a whole retreat.
EXPLOSION, CORE_PATHS = 30.0, 48.0
# If A is 0 on most paths, the core may hold few other values by chance, and a retreat would then
# give a bias. So the large values in the window must also be this many times those in the core. For
# a whole retreat the factor is larger by 1.
GROWTH = 1.5
# The largest values may lie in the core itself. So a window also retreats where its ΣA² is this
# many times that of the core's own core, if its large values are this much larger on one side of 0.
# Values that are merely rare fall on both sides alike.
DEEP_EXPLOSION, LOPSIDED = 5e3, 3.0

_WINDOWS = np.arange(len(RADII))
_OF_CORE = np.maximum(1 - np.abs(_WINDOWS - _WINDOWS[:, None] - CORE_CELLS), 0)


def retreat(sides: Array, half_width: Array) -> Array:
    """The factor that takes a window back to its core, up to three times over.

    `sides` holds the sums of `FineHistogram.sums` by (kind, side, candidate window).
    """
    paths, _, size, square = sides[:, 0] + sides[:, 1]
    core_paths, core_size, core = combine(jnp.stack([paths, size, square]), _OF_CORE)
    inner_core = combine(core, _OF_CORE)
    below, above = sides[3] / (sides[2] + TINY)  # The size of the values that matter most.
    lopsided = jnp.maximum(below, above) / (LOPSIDED * jnp.minimum(below, above) + TINY)
    deep = jnp.where(inner_core > 0, square / (DEEP_EXPLOSION * inner_core), 0)
    growth = square / (size + TINY) * (core_size / (core + TINY))
    shallow = jnp.minimum(square / (EXPLOSION * core + TINY), 1 + growth - GROWTH)
    excess = jnp.maximum(shallow, jnp.minimum(deep, lopsided))
    retreats = jnp.clip(excess - 1, 0, 1) * jnp.clip(core_paths * (1 / CORE_PATHS) - 1, 0, 1)

    # Follow the window itself, interpolating between the candidates.
    place = CELLS_PER_OCTAVE * (jnp.log2(half_width) - like(square, np.log2(RADII)))
    cores = like(square, CORE_CELLS * np.arange(3)[:, None])
    share = jnp.maximum(1 - jnp.abs(place[None] - cores), 0)
    taken, whole = together(share * retreats[None], share)
    first, second, third = taken / (whole + TINY)
    return jnp.exp2(first * (1 + second * (1 + third)) * (-CORE_CELLS / CELLS_PER_OCTAVE))
