"""Telling the unfinished paths from those that a payoff has given a placeholder.

A placeholder stands in for the trigger of a path that has finished, and says nothing about the
scale of the unfinished ones. Arrays here have the octaves of a `FineHistogram` along their last
axis.
"""

import jax.numpy as jnp
from jax import Array

# An octave holds a fixed placeholder if two of its paths share a bin with at least this chance, and
# it has at least this many paths. Where the density is smooth, that chance is about 1/32.
FIXED_CHANCE, FIXED_PATHS = 0.25, 16
# Placeholders that differ from path to path show by the gap before them. The unfinished paths end
# where this many further octaves add less than this share, if there are at least this many of them.
# A flat density would add three times as many.
GAP_OCTAVES, GAP_SHARE, GAP_PATHS = 2, 1 / 8, 8
# Two unfinished paths share a bin with less than this chance. The rounding errors of a point mass,
# which also have a gap after them, take only a few distinct values.
UNFINISHED_CHANCE = 0.05


def without_fixed(held: Array, squares: Array) -> Array:
    """The paths that each octave holds, or 0 if they are a fixed placeholder.

    `squares` is the sum of the squared counts of its bins.
    """
    return jnp.where((held >= FIXED_PATHS) & (squares > FIXED_CHANCE * held * held), 0, held)


def beyond_a_gap(within: Array, squares: Array) -> Array:
    """The paths beyond each octave if a gap follows it, or else 0.

    The arguments are those of `without_fixed`, summed up to each octave's outer edge.
    """
    later = jnp.concatenate([within[GAP_OCTAVES:], within[-GAP_OCTAVES:]])
    is_end = (within >= GAP_PATHS) & (later < (1 + GAP_SHARE) * within)
    are_unfinished = squares - within < UNFINISHED_CHANCE * within * within
    return jnp.where(is_end & are_unfinished, within[-1] - within, 0)
