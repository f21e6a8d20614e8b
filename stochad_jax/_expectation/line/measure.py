"""Forecast, choose and correct, in their order, and what the real paths say about the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line import choose
from stochad_jax._expectation.line.aim import may_share
from stochad_jax._expectation.line.correct import correct
from stochad_jax._expectation.line.doubts import LIMITS, PATHS_ASTRAY, SIDE_GAP, Doubts
from stochad_jax._expectation.line.forecast import forecast, root_of
from stochad_jax._expectation.line.jumps import Crossings, crossings
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.ties import evened_out
from stochad_jax._expectation.line.tracks import Ends, Roots, Track, ends_of, picked
from stochad_jax._expectation.staircase.chance import uniforms


class Measured(NamedTuple):
    crossings: (
        Crossings  # By (pass, crossing, path). Those of one pass of a curved payoff share a place.
    )
    ends: Ends | None  # For a flat payoff.
    edge: Array  # By path, a place where the pathwise derivative may jump, or 0. No luck sets it.
    doubts: Array  # A flag for each field of `Doubts`. If any is set, all weights are 0.


class _Moves(NamedTuple):
    """By (move, path)."""

    roots: Roots
    sites: Any  # As `crossings` takes them.
    factor: Array  # As in `Choice`.
    is_positive: Array | None  # The side that the path has at its own place, if that is tested.


def measure(sample: Sample, luck: Array, salt: Array) -> Measured:
    """`luck` holds two even numbers between 0 and 1 for each path."""
    payoff, coin = sample.payoff, uniforms(luck[0], salt + 5) < 0.5
    track, ends, by_site, is_positive, _ = start = forecast(sample)
    sites = np.arange(payoff.sites, dtype=np.int32) if may_share(payoff) else None
    moves = _Moves(by_site, sites, jnp.ones_like(by_site.place), is_positive)
    if is_chosen := sites is not None and not choose.is_exhaustive(payoff):
        site, factor = choose.choose(sample, track, by_site, is_positive, luck, salt)
        roots, is_positive = jax.tree.map(lambda x: picked(x, site), (by_site, is_positive))
        roots = roots._replace(member=jnp.where(factor > 0, roots.member, -1))
        moves = _Moves(roots, site, factor, is_positive)

    def weighed(track: Track, ends: Ends, moves: _Moves) -> tuple[Crossings, Doubts, Array]:
        """Also gives the densities of the roots that raise each doubt, and that of all roots."""
        found, density, flags = crossings(sample, track, ends, moves.roots, moves.sites, coin)
        parts, near = [found], None
        if is_chosen:
            near = by_site if payoff.is_flat else sample.roots(track)
        elif sites is None and payoff.sites > 1 and not payoff.has_barrier:
            numbers = np.arange(payoff.sites, dtype=np.int32)  # Each has its turn on its own line.
            members = jnp.where(sample.aim.is_accepted[sample.site_groups], numbers, -1)[:, None]
            near = Roots(ends.lower, jnp.broadcast_to(members, ends.lower.shape), track.slopes[-1])
        if near:
            parts.append(evened_out(sample, track, ends, near, found, moves.roots.slope, density))
        factor = moves.factor * sample.lines.weight[None]
        parts = [one._replace(weight=one.weight * factor) for one in parts]
        sums = Doubts._make(jnp.sum(jnp.where(flag, density, 0)) for flag in flags)
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts), sums, density.sum()

    def after_correcting(move: _Moves) -> tuple[Crossings, Doubts, Array]:
        site, sense = move.sites, jnp.ones_like(coin, luck.dtype)
        if site is not None:
            site = jnp.broadcast_to(site, coin.shape)
            sense = picked(sample.senses, jnp.asarray(sample.site_groups)[site])
        near, member, unsettled = correct(sample, start, site, move.roots.member, sense)
        root = root_of(near, member[None], sense[None])
        rows = _Moves(root, site if site is None else site[None], move.factor[None], None)
        found, sums, total = weighed(near, ends_of(payoff, sample.shared, near), rows)
        if move.is_positive is not None:
            beyond = jnp.where(move.is_positive, sense, -sense) * (
                root.place[0] - sample.paths.own_places
            )
            sums = sums._replace(
                astray=jnp.sum((beyond > SIDE_GAP) & (root.member[0] >= 0), dtype=total.dtype)
            )
        return found, sums._replace(leaping=unsettled * total), total

    if ends is None:
        found, sums, total = lax.map(after_correcting, moves)
    else:
        found, sums, total = jax.tree.map(lambda x: x[None], weighed(track, ends, moves))
    borne, limits = (np.array(x, luck.dtype) for x in (Doubts(PATHS_ASTRAY, 0, 0, 0, 0, 0), LIMITS))
    doubts = jnp.stack(sums).sum(axis=1) > borne + limits * total.sum()
    edge = found.place[0, 0] if len(by_site.place) == 1 else jnp.zeros_like(luck[0])
    found = found._replace(weight=jnp.where(doubts.any(), 0, found.weight))
    return Measured(found, ends and ends._replace(members=None), edge, doubts)
