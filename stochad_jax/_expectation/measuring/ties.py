"""The order in which sites with one boundary are flipped.

Sites are *tied* on a path if their triggers have the same size there. If they also move alike when
the parameters change, they are one event, and flip together. If not, they flip one after another,
in the order in which the path would cross them at slightly larger parameters. Each step is then
the jump of its own site, and the gradient is that of the price on one side of the tie.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.sites import FLIP, FREE, HOLD, SAME_SHARE, TIE_ULPS
from stochad_jax._expectation.measuring.census import ON_BOUNDARY, Census

# To see how triggers move, each parameter grows by about this share of its size, or of the second
# number if that is larger. Outcomes are kept meanwhile, so the step need not be tiny.
NUDGE, SMALLEST_SIZE = 2.0**-7, 2.0**-4
# A path on a point mass stays there, unless a flip moves it by this share of the site's scale.
MASS_REACH = 1e-3
# A twin is in other units if its trigger differs in size on more than this share of the paths.
OTHER_UNITS = 0.01
# Two sites may be close by chance on this many paths, plus this share of them.
CHANCE_PATHS, CHANCE_SHARE = 2, 0.002

_LAST = 1e30  # Beyond any distance from a boundary.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def nudged(inputs: Sequence[Array], varies: Sequence[bool]) -> list[Array]:
    """The inputs, with every number that varies made larger, and no two by the same share."""
    results, first = [], 1
    for x, flag in zip(inputs, varies, strict=True):
        if flag:
            order = np.arange(first, first + x.size).reshape(x.shape)
            shares = (NUDGE * (0.5 + order * _GOLDEN_RATIO % 1)).astype(jnp.finfo(x.dtype).dtype)
            x, first = x + shares * jnp.maximum(jnp.abs(x), SMALLEST_SIZE), first + x.size
        results.append(x)
    return results


class Ties(NamedTuple):
    """By (site, path), how the sites stand to each other."""

    recorded: Array  # The trigger, as a replay should take it.
    untied: Array  # The command for a site that is not tied with the one being measured.
    key: Array  # Equal for tied sites, and NaN for a site that ties with none.
    rank: Array  # How many tied sites flip before it.
    is_repeat: Array  # An earlier site flips with it, and stands for both.
    group: Array  # How many sites it is tied with, itself included.


def find_ties(
    triggers: Array, census: Census, moves: Array, drifted: Array | None, at_rest: Array | None
) -> Ties:
    """Prepare some paths.

    `drifted` is what the sites report of a drift to the nudged parameters, along axis 1, if there
    are several. `at_rest` is the same without the nudge, if they are of several comparisons.
    """
    size, scale, mass = jnp.abs(triggers), census.scale[:, None], census.mass[:, None]
    with_mass = (mass != 0) & ((triggers > 0) == (mass > 0))
    on_mass = with_mass & (size <= ON_BOUNDARY * scale)
    key = jnp.where(census.crossed[:, None] & jnp.isfinite(size) & ~on_mass, size, jnp.nan)
    # `Comparison` takes a change of less than a share of the recorded trigger for rounding.
    wide = jnp.where(triggers > 0, scale, -scale) * (MASS_REACH / SAME_SHARE)
    recorded = jnp.where(on_mass, wide, triggers)
    command = jnp.where(on_mass, HOLD, FREE).astype(size.dtype)
    if drifted is None:
        nothing = jnp.zeros_like(size)
        return Ties(recorded, command, key, nothing, nothing > 0, nothing + 1)

    # Of tied sites, the one with the least distance to its boundary after the nudge flips first.
    later = jnp.where(triggers > 0, drifted[:, 0], -drifted[:, 0])
    if at_rest is not None:
        key = jnp.where(jnp.isnan(key), jnp.nan, key[census.twin])
        # Speeds in other units cannot be compared. Such twins take a fixed order after the rest,
        # which is reversed for a path that comes from the other side.
        in_other_units = jnp.mean(jnp.abs(key - size) > 0, axis=1, keepdims=True) > OTHER_UNITS
        place = _LAST * (1 + jnp.arange(len(size), dtype=size.dtype))[:, None]
        later = jnp.where(in_other_units, jnp.sign(triggers[census.twin]) * place, later)
        copied = _first_copies(at_rest, drifted, ~jnp.isnan(key), mass != 0)
        key, later = (jnp.take_along_axis(array, copied, axis=0) for array in (key, later))
    # A site with a point mass is measured from one side, where it must flip first. So it flips last
    # from the other side, and the other sites always find it in the same state.
    later = jnp.where(mass == 0, later, jnp.where(with_mass, jnp.inf, -jnp.inf))
    return Ties(recorded, command, key, *_order(key, later, TIE_ULPS * drifted[:, 1], moves))


def _order(key: Array, later: Array, rounding: Array, moves: Array) -> tuple[Array, Array, Array]:
    """The last three fields of `Ties`."""
    index = lax.broadcasted_iota(jnp.int32, key.shape, 0)

    def count(group: Array, other: Array) -> tuple[Array, None]:
        return group + (key == key[other][None]), None

    # This may run for every pair of sites. Two tallies in one integer make it a single kernel.
    def meet(tallies: Array, other: Array) -> Array:
        gap = later - later[other][None]
        alike = jnp.abs(gap) <= rounding + rounding[other][None]
        # Where the nudge leaves a function's domain, the order of evaluation has to do.
        follows = ~alike & jnp.where(jnp.isnan(gap), index > other, gap > 0)
        repeats = alike & (index > other) & moves[other]
        return jnp.where(key == key[other][None], (tallies + 2 * follows) | repeats, tallies)

    group, _ = lax.scan(count, jnp.zeros_like(key), index[:, 0], unroll=8)
    is_tied = group.max(axis=1) > 1
    tied_sites = jnp.flatnonzero(is_tied, size=len(key))
    tallies = lax.fori_loop(
        0, is_tied.sum(), lambda k, tallies: meet(tallies, tied_sites[k]), jnp.zeros_like(index)
    )
    return (tallies // 2).astype(key.dtype), tallies % 2 == 1, group


def _first_copies(at_rest: Array, drifted: Array, can_tie: Array, has_mass: Array) -> Array:
    """By (site, path), the first site whose source is as far from its boundary, and moves alike.

    That finds the same event, on some paths only, in other units or with other rounding.
    """
    distance = jnp.where(can_tie, jnp.abs(at_rest[:, 2]), jnp.nan)
    later, rounding = jnp.sign(at_rest[:, 2]) * drifted[:, 2], TIE_ULPS * at_rest[:, 3]

    def offer(first: Array, site: Array) -> tuple[Array, None]:
        def is_close(values: Array) -> Array:
            return jnp.abs(values - values[site][None]) <= rounding + rounding[site][None]

        # The nudge may carry a path onto a point mass, where it stops.
        same = is_close(distance) & (is_close(later) | has_mass | has_mass[site][None])
        same &= same.sum(axis=1, keepdims=True) > CHANCE_PATHS + CHANCE_SHARE * same.shape[1]
        return jnp.where(same, jnp.minimum(first, site), first), None

    own = lax.broadcasted_iota(jnp.int32, distance.shape, 0)
    return lax.scan(offer, own, own[:, 0])[0]


def commands(ties: Ties, site: Array, after: Array, strength: Array) -> Array:
    """What each site is to do in the replay before a site's flip, or in that `after` it.

    For a site of −1 nothing is flipped. `strength` multiplies the commands of the tied sites.
    """
    key = jnp.where(site < 0, jnp.nan, ties.key[site])[None]
    flips = ties.rank < (ties.rank[site] + after)[None]
    tied = jnp.where(flips, FLIP * strength, HOLD * strength)
    return jnp.where(ties.key == key, tied, ties.untied)


def partly_tied(ties: Ties) -> Array:
    """For each site, the share of paths on which it is tied with more sites than it always is."""
    least = jnp.min(jnp.where(ties.group > 0, ties.group, jnp.inf), axis=1, keepdims=True)
    return jnp.mean(ties.group > least, axis=1, dtype=least.dtype)
