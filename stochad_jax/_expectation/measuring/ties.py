"""The order in which sites with one boundary are flipped.

Sites are *tied* on a path if their triggers have the same size there. If they also move alike when
the parameters change, they are one event, and flip together. If not, they flip one after another,
in the order in which the path would cross them at slightly larger parameters. Each step is then
the jump of its own site, and the gradient is that of the price on one side of the tie.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.graph.sites import FLIP, FREE, HOLD, SAME_SHARE, TIE_ULPS
from stochad_jax._expectation.measuring.census import ON_BOUNDARY, RATIO_ULPS, Census

# To see how triggers move, each parameter grows by about this share of its size, or of the second
# number if that is larger. Outcomes are kept meanwhile, so the step need not be tiny.
NUDGE, SMALLEST_SIZE = 2.0**-7, 2.0**-4
# A path on a point mass stays there, unless a flip moves it by this share of the site's scale.
MASS_REACH = 1e-3
# A twin is in other units if its trigger differs in size on more than this share of the paths.
OTHER_UNITS = 0.01
# Two sites may be close by chance on this many paths, plus this share of them.
CHANCE_PATHS, CHANCE_SHARE = 2, 0.002
# Loops over pairs of sites take this many in one kernel.
UNROLLED = 12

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


class Order(NamedTuple):
    """How tied sites follow each other. The first three are by (site, path), the rest by site."""

    key: Array  # Equal for tied sites, and NaN for a site that ties with none.
    rank: Array  # How many tied sites flip before it.
    is_repeat: Array  # An earlier site flips with it, and stands for both.
    follows: Array  # On some path another site flips before it.
    partly_tied: Array  # The share of paths on which it is tied with more sites than it always is.


class Ties(NamedTuple):
    """By (site, path), how the sites stand to each other."""

    recorded: Array  # The trigger, as a replay should take it.
    untied: Array  # The command for a site that is not tied with the one being measured.
    can_flip: Array
    exist: Array  # Whether any sites are tied at all.
    order: Order


def find_ties(
    triggers: Array, census: Census, moves: Array, drift: Callable[[], Array], at_rest: Array | None
) -> Ties:
    """Prepare some paths.

    `drift` gives what the sites report of a drift to the nudged parameters, along axis 1. It is
    only run if there are ties. `at_rest` is the same without the nudge, for several comparisons.
    """
    size, scale, mass = jnp.abs(triggers), census.scale[:, None], census.mass[:, None]
    with_mass = (mass != 0) & ((triggers > 0) == (mass > 0))
    on_mass = with_mass & (size <= ON_BOUNDARY * scale)
    key = jnp.where(census.crossed[:, None] & jnp.isfinite(size) & ~on_mass, size, jnp.nan)
    # `Comparison` takes a change of less than a share of the recorded trigger for rounding.
    wide = jnp.where(triggers > 0, scale, -scale) * (MASS_REACH / SAME_SHARE)
    recorded = jnp.where(on_mass, wide, triggers)
    command = jnp.where(on_mass, HOLD, FREE).astype(jnp.int8)
    if at_rest is not None:
        key = jnp.where(jnp.isnan(key), jnp.nan, key[census.twin])

    def apart() -> Order:
        rank = jnp.zeros_like(key, jnp.int32)
        return Order(key, rank, rank > 0, rank[:, 0] > 0, jnp.zeros_like(key[:, 0]))

    def in_order() -> Order:
        drifted = drift()
        keys, later = _distances_later(triggers, key, census, drifted, at_rest)
        # A site with a point mass is measured only on paths from the side without the mass, and
        # there it must flip first. On paths from the other side it therefore flips last, so that
        # the other sites always find it in the same state.
        later = jnp.where(mass == 0, later, jnp.where(with_mass, jnp.inf, -jnp.inf))
        return _order(keys, later, TIE_ULPS * drifted[:, 1], moves)

    if len(triggers) == 1:
        return Ties(recorded, command, ~jnp.isnan(key), jnp.array(False), apart())
    exist = _has_ties(key, at_rest)
    exist |= False if census.multiples is None else ~jnp.isnan(census.multiples).all()
    return Ties(recorded, command, ~jnp.isnan(key), exist, lax.cond(exist, in_order, apart))


def _has_ties(key: Array, at_rest: Array | None) -> Array:
    """Whether sites are tied, or their sources close, on more paths than by chance."""
    index = lax.broadcasted_iota(jnp.int32, key.shape, 0)

    def meet(is_tied: Array, other: Array) -> tuple[Array, None]:
        return is_tied | (key == key[other][None]) & (index > other), None

    is_tied = lax.scan(meet, jnp.zeros_like(key, bool), index[:, 0], unroll=UNROLLED)[0]
    if at_rest is None:
        return is_tied.sum() > CHANCE_PATHS
    distance, rounding = _at_sources(at_rest, ~jnp.isnan(key))

    def has_copy(site: Array) -> Array:
        return jnp.any(_is_often(_is_close(distance, rounding, site)) & (index[:, :1] != site))

    return (is_tied.sum() > CHANCE_PATHS) | lax.map(has_copy, index[:, 0]).any()


def _distances_later(
    triggers: Array, key: Array, census: Census, drifted: Array, at_rest: Array | None
) -> tuple[Array, Array]:
    """The keys, and the distances to the boundary after the nudge. The least flips first."""
    later = jnp.where(triggers > 0, drifted[:, 0], -drifted[:, 0])
    if at_rest is None:
        return key, later
    # The speeds of triggers in different units cannot be compared. So such twins flip after the
    # other sites, in a fixed order, which is reversed on a path that comes from the other side.
    differs = jnp.abs(key - jnp.abs(triggers)) > 0
    in_other_units = jnp.mean(differs, axis=1, keepdims=True) > OTHER_UNITS
    place = _LAST * (1 + jnp.arange(len(key), dtype=key.dtype))[:, None]
    later = jnp.where(in_other_units, jnp.sign(triggers[census.twin]) * place, later)
    copies = _first_copies(at_rest, drifted, ~jnp.isnan(key), census)
    later = jnp.take_along_axis(later / copies.factor, copies.alike, axis=0)
    return jnp.take_along_axis(key, copies.tied, axis=0), later


def _order(key: Array, later: Array, rounding: Array, moves: Array) -> Order:
    index = lax.broadcasted_iota(jnp.int32, key.shape, 0)

    def count(group: Array, other: Array) -> tuple[Array, None]:
        return group + (key == key[other][None]), None

    # This may run for every pair of sites. It keeps two counts in one integer, so that XLA compiles
    # it as a single loop.
    def meet(tallies: Array, other: Array) -> Array:
        gap = later - later[other][None]
        alike = jnp.abs(gap) <= rounding + rounding[other][None]
        # Where the nudge leaves a function's domain, the order of evaluation has to do.
        follows = ~alike & jnp.where(jnp.isnan(gap), index > other, gap > 0)
        repeats = alike & (index > other) & moves[other]
        return jnp.where(key == key[other][None], (tallies + 2 * follows) | repeats, tallies)

    group, _ = lax.scan(count, jnp.zeros_like(key), index[:, 0], unroll=UNROLLED)
    is_tied = group.max(axis=1) > 1
    tied_sites = jnp.flatnonzero(is_tied, size=len(key))
    tallies = lax.fori_loop(
        0, is_tied.sum(), lambda k, tallies: meet(tallies, tied_sites[k]), jnp.zeros_like(index)
    )
    least = jnp.min(jnp.where(group > 0, group, jnp.inf), axis=1, keepdims=True)
    partly_tied = jnp.mean(group > least, axis=1, dtype=key.dtype)
    return Order(key, tallies >> 1, tallies & 1 == 1, tallies.max(axis=1) > 1, partly_tied)


class _Copies(NamedTuple):
    """By (site, path), the first site that has the same boundary there. Usually itself."""

    tied: Array
    factor: Array  # The site's own trigger is this multiple of that one's.
    alike: Array  # The first that also moves alike.


def _first_copies(at_rest: Array, drifted: Array, can_tie: Array, census: Census) -> _Copies:
    """Find shared boundaries on some paths only, in other units or with other rounding.

    Either the triggers are multiples of each other, or their sources are equally far from their
    boundaries and move alike. The nudge may carry a path onto a point mass, where it stops, so for
    a site that has one the distance must do.
    """
    distance, rounding = _at_sources(at_rest, can_tie)
    later = jnp.sign(at_rest[:, 2]) * drifted[:, 2]
    has_mass, multiples = census.mass[:, None] != 0, census.multiples
    assert multiples is not None

    def is_multiple(triggers: Array, site: Array) -> Array:
        factor, size = multiples[site][:, None], jnp.abs(triggers)
        slack = TIE_ULPS * (at_rest[:, 1] + factor * at_rest[site, 1][None])
        slack += RATIO_ULPS * jnp.finfo(size.dtype).eps * size
        return (jnp.abs(size - factor * size[site][None]) <= slack) & can_tie & can_tie[site][None]

    def offer(found: _Copies, site: Array) -> tuple[_Copies, None]:
        is_close, is_scaled = _is_close(distance, rounding, site), is_multiple(at_rest[:, 0], site)
        alike = is_close & _is_close(later, rounding, site)
        alike |= is_scaled & is_multiple(drifted[:, 0], site)
        same = alike | is_scaled | is_close & (has_mass | has_mass[site][None])
        same &= _is_often(same)
        is_first = same & (site < found.tied)
        return _Copies(
            jnp.where(is_first, site, found.tied),
            jnp.where(is_first & is_scaled, multiples[site][:, None], found.factor),
            jnp.where(same & alike, jnp.minimum(site, found.alike), found.alike),
        ), None

    own = lax.broadcasted_iota(jnp.int32, distance.shape, 0)
    return lax.scan(offer, _Copies(own, jnp.ones_like(distance), own), own[:, 0])[0]


def _at_sources(at_rest: Array, can_tie: Array) -> tuple[Array, Array]:
    """Each source's distance from its boundary, and by how much rounding may have changed it."""
    return jnp.where(can_tie, jnp.abs(at_rest[:, 2]), jnp.nan), TIE_ULPS * at_rest[:, 3]


def _is_close(values: Array, rounding: Array, site: Array) -> Array:
    return jnp.abs(values - values[site][None]) <= rounding + rounding[site][None]


def _is_often(happens: Array) -> Array:
    return happens.sum(axis=1, keepdims=True) > CHANCE_PATHS + CHANCE_SHARE * happens.shape[1]


def commands(ties: Ties, site: Array, after: Array, strength: Array) -> Array:
    """What each site is to do in the replay before a site's flip, or in that `after` it.

    For a site of −1 nothing is flipped. `strength` multiplies the commands of the tied sites.
    """
    order, (flip, hold) = ties.order, ((c * strength).astype(jnp.int8) for c in (FLIP, HOLD))

    def in_order() -> Array:
        key = jnp.where(site < 0, jnp.nan, order.key[site])[None]
        flips = order.rank < (order.rank[site] + after)[None]
        return jnp.where(order.key == key, jnp.where(flips, flip, hold), ties.untied)

    def alone() -> Array:
        is_own = (jnp.arange(len(order.key)) == site)[:, None] & ties.can_flip
        return jnp.where(is_own, jnp.where(after, flip, hold), ties.untied)

    return lax.cond(ties.exist, in_order, alone)
