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
from stochad_jax._expectation.line.jumps import Crossings, crossings
from stochad_jax._expectation.line.sample import Sample
from stochad_jax._expectation.line.tracks import Ends, Roots, Track, ends_of, picked
from stochad_jax._expectation.staircase.chance import uniforms


class Measured(NamedTuple):
    crossings: Crossings
    ends: Ends | None  # For a flat payoff.
    edge: Array  # By path, a place where the pathwise derivative may jump, or 0. No luck sets it.
    doubts: Array  # A flag for each field of `Doubts`. If any is set, all weights are 0.


def measure(sample: Sample, lucks: Array, salt: Array) -> Measured:
    """`lucks` holds two even numbers between 0 and 1 for each path."""
    luck = lucks[0]
    payoff, coin = sample.payoff, uniforms(luck, salt + 5) < 0.5
    track, roots, is_positive = _forecast(sample)
    sites: Any = np.arange(payoff.sites, dtype=np.int32) if may_share(payoff) else None
    factor, is_chosen = jnp.ones_like(roots.place), sites is not None and not choose.is_exhaustive(payoff)
    if is_chosen:
        sites, factor = choose.choose(sample, track, roots, lucks, salt)
        roots, is_positive = jax.tree.map(lambda x: picked(x, sites), (roots, is_positive))
        roots = roots._replace(member=jnp.where(factor > 0, roots.member, -1))

    def after_correcting(move: tuple) -> tuple[Crossings, Array]:
        member, site, is_positive = move
        site = site if site is None else jnp.broadcast_to(site, member.shape)
        sense = jnp.ones_like(luck) if site is None else picked(sample.senses, jnp.asarray(sample.site_groups)[site])
        near, member, unsettled = correct(sample, track, site, member, sense)
        root = _root_of(near, member, sense)
        found = jax.tree.map(lambda x: x[None], (root, site))
        found, density, flags = crossings(sample, near, ends_of(payoff, sample.shared, near), *found, coin)
        sums = _sums(density, flags)._replace(leaping=unsettled * density.sum())
        if is_positive is not None:
            beyond = jnp.where(is_positive, sense, -sense) * (root.place - sample.paths.own_places)
            sums = sums._replace(astray=jnp.sum((beyond > SIDE_GAP) & (root.member >= 0), dtype=density.dtype))
        return jax.tree.map(lambda x: x[0], found), jnp.stack([*sums, density.sum()])

    ends = None
    if payoff.is_flat:
        ends = ends_of(payoff, sample.shared, track)
        found, density, flags = crossings(sample, track, ends, roots, sites, coin)
        sums, total, ends = jnp.stack(_sums(density, flags)), density.sum(), ends._replace(members=None)
    else:
        found, by_move = lax.map(after_correcting, (roots.member, sites, is_positive))
        sums, total = by_move.sum(axis=0)[:-1], by_move.sum(axis=0)[-1]
    borne = np.array(Doubts(PATHS_ASTRAY, 0, 0, 0, 0, 0), luck.dtype)
    doubts = sums > borne + np.array(LIMITS, luck.dtype) * total
    weight = jnp.where(doubts.any(), 0, found.weight * factor * sample.lines.weight[None])
    has_edge = len(weight) == 1 and not is_chosen
    edge = found.place[0] if has_edge else jnp.zeros_like(luck)
    return Measured(found._replace(weight=weight), ends, edge, doubts)


def _forecast(sample: Sample) -> tuple[Track, Roots, Array | None]:
    """The tracks from the start of each line, and their roots.

    Those are by (site, path), or have one row if all lines are own ones. Unless every margin is
    proved to have one root, it also gives the sides that the paths have at their own places.
    """

    def look(place: Array) -> tuple[tuple[Track, Roots], Array]:
        track = sample.track(place)
        if may_share(sample.payoff):
            roots = sample.roots(track)
            return (track, roots), (roots.place < place[None]) == (sample.senses > 0)[sample.site_groups]
        member = sample.lines.member
        is_accepted = sample.aim.is_accepted[sample.payoff.members.group][member]
        member = jnp.where(is_accepted & (member >= 0), member, -1)
        root = _root_of(track, member, 1)
        root = root if sample.payoff.is_flat else root._replace(member=member)
        return (track, jax.tree.map(lambda x: x[None], root)), track.of_member(member)[0][None] > 0

    if sample.payoff.members.is_proved.all():
        return *look(sample.lines.start)[0], None
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(look, sample.lines.start)[0])
    places = jnp.stack([sample.paths.own_places, sample.lines.start])
    found, sides = lax.scan(lambda _, place: look(place), nothing, places)
    return *found, sides[0]


def _root_of(track: Track, member: Array, sense: Any) -> Roots:
    margin, slope = track.of_member(member)
    return Roots(track.place - margin / slope, jnp.where(sense * slope > 0, member, -1), slope)


def _sums(density: Array, flags: Doubts) -> Doubts:
    return Doubts._make(jnp.sum(jnp.where(flag, density, 0)) for flag in flags)
