"""What the real paths say about pairs of sites. Triggers are in units, and by (site, path)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# Two sites are *tied* if they have one boundary on some paths. That is assumed if at least this
# many paths are near both, and this share of those that are near one.
TIED_PATHS, TIED_SHARE = 8, 0.15
# Pairs are judged on at most this many paths.
COMPARED_PATHS = 2**14
# For a covariance, triggers count up to this size.
LARGEST_TRIGGER = 3.0
# Two triggers are the same if their difference, or their sum, has this share of their variance.
SAME_SHARE = 1e-5


def tied(is_near: Array, offsets: np.ndarray) -> Array:
    """By (site, site), whether the two are tied, other than those that flip at once anyway."""
    near = _compared(is_near).astype(jnp.float32)
    both = jnp.dot(near, near.T, precision="highest")
    is_common = both >= jnp.maximum(TIED_PATHS, TIED_SHARE * jnp.diagonal(both))[None]
    return (is_common | is_common.T) & np.not_equal.outer(offsets, offsets)


def covariances_of(triggers: Array) -> Array:
    """The covariances of the triggers, by (site, site)."""
    sizes = jnp.clip(_compared(triggers), -LARGEST_TRIGGER, LARGEST_TRIGGER)
    centred = sizes - sizes.mean(axis=1, keepdims=True)
    return jnp.dot(centred, centred.T, precision="highest") / centred.shape[1]


def are_the_same(covariances: Array) -> Array:
    """By (site, site), whether the two triggers are equal or opposite on all paths."""
    both = jnp.diagonal(covariances)[:, None] + jnp.diagonal(covariances)[None]
    return both - 2 * jnp.abs(covariances) <= SAME_SHARE * both


def aligned_directions(covariances: Array) -> Array:
    """1 or −1 by site, such that the levels of triggers that rise together move the same way.

    The two ends of a corridor then keep their distance, so each end's jump hardly changes.
    """
    # Products with this matrix turn almost any vector towards the triggers' common movement.
    common = jnp.asarray(0.5 ** np.arange(len(covariances)), covariances.dtype)
    for _ in range(3):
        common = jnp.dot(covariances, common, precision="highest")
    return jnp.where(common < 0, -1, 1).astype(covariances.dtype)


def _compared(by_path: Array) -> Array:
    return by_path[:, :: -(-by_path.shape[1] // COMPARED_PATHS)]
