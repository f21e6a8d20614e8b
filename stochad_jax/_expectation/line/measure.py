"""Forecast, choose and correct, in their order, and what the real paths say about the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.aim import may_share
from stochad_jax._expectation.line.choose import choose, is_exhaustive
from stochad_jax._expectation.line.correct import correct
from stochad_jax._expectation.line.faults import SIDE_GAP, Faults, that_count
from stochad_jax._expectation.line.forecast import forecast, root_of
from stochad_jax._expectation.line.jumps import Crossings, crossings
from stochad_jax._expectation.line.linearising import Ends, Linearised, Roots, ends_of, resolution
from stochad_jax._expectation.line.sample import LineSample
from stochad_jax._expectation.line.ties import evened_out, needs_evening
from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.staircase.chance import uniforms


class Measured(NamedTuple):
    crossings: Crossings  # By (pass, row, path). The rows of a curved payoff's pass share a place.
    ends: Ends | None  # Only for a flat payoff.
    # By path, a place where the pathwise derivative may jump, or 0. It is not random.
    edge: Array
    faults: Array  # A flag for each field of `Faults`. If any is set, all weights are 0.


class _ChosenRoots(NamedTuple):
    """The roots to which the paths are moved, by (crossing, path)."""

    roots: Roots
    sites: Any  # As `crossings` takes them.
    factor: Array  # As in `Choice`.
    is_positive: Array | None  # As in `Forecast`.


def measure(sample: LineSample, uniform: Array, seed: Array) -> Measured:
    """`uniform` holds two even numbers between 0 and 1 for each path."""
    payoff, coin, start = sample.payoff, uniforms(uniform[0], seed + 5) < 0.5, forecast(sample)
    sites = np.arange(payoff.sites, dtype=np.int32) if may_share(payoff) else None
    chosen = _ChosenRoots(start.roots, sites, jnp.ones_like(start.roots.place), start.is_positive)
    if is_chosen := may_share(payoff) and not is_exhaustive(payoff):
        site, factor = choose(sample, start, uniform, seed)
        roots, sides = jax.tree.map(lambda x: picked(x, site), (start.roots, start.is_positive))
        roots = roots._replace(member=jnp.where(factor > 0, roots.member, -1))
        chosen = _ChosenRoots(roots, site, factor, sides)

    def weighed(
        linearised: Linearised, ends: Ends, chosen: _ChosenRoots
    ) -> tuple[Crossings, Faults, Array]:
        """Also gives the density of the roots that raise each fault, and that of all roots."""
        found, density, flags = crossings(
            sample, linearised, ends, chosen.roots, chosen.sites, coin
        )
        parts = [found]
        if needs_evening(payoff):
            by_site = start.roots if payoff.is_flat else sample.roots(linearised)
            given = by_site if is_chosen else None, found, chosen.roots.slope, density
            parts.append(evened_out(sample, linearised, ends, *given))
        factor = chosen.factor * sample.lines.weight[None]
        parts = [one._replace(weight=one.weight * factor) for one in parts]
        sums = Faults._make(jnp.sum(jnp.where(flag, density, 0)) for flag in flags)
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts), sums, density.sum()

    def after_correcting(row: _ChosenRoots) -> tuple[Crossings, Faults, Array]:
        site, sense = row.sites, jnp.ones_like(uniform[0])
        if site is not None:
            site = jnp.broadcast_to(site, coin.shape)
            sense = picked(sample.senses, jnp.asarray(payoff.site_groups)[site])
        near, member, unsettled = correct(sample, start, site, row.roots.member, sense)
        root = root_of(near, member[None], sense[None])
        rows = _ChosenRoots(root, site if site is None else site[None], row.factor[None], None)
        found, sums, total = weighed(near, ends_of(payoff, sample.shared, near), rows)
        if start.plateaus is not None:  # At the very end of a plateau, a margin has two slopes.
            beside = start.plateaus[member] * sense * resolution(sense)
            found = found._replace(place=found.place - beside[None])
        if row.is_positive is not None:
            beyond = sense * (root.place[0] - sample.paths.own_places)
            is_astray = jnp.where(row.is_positive, beyond, -beyond) > SIDE_GAP
            sums = sums._replace(
                astray=jnp.sum(is_astray & (root.member[0] >= 0), dtype=sense.dtype)
            )
        return found, sums._replace(leaping=unsettled * total), total

    if start.ends is None:
        found, sums, total = lax.map(after_correcting, chosen)
    else:
        in_one_pass = weighed(start.linearised, start.ends, chosen)
        found, sums, total = jax.tree.map(lambda x: x[None], in_one_pass)
    faults = that_count(jnp.stack(sums).sum(axis=1), total.sum())
    edge = found.place[0, 0] if len(start.roots.place) == 1 else jnp.zeros_like(uniform[0])
    found = found._replace(weight=jnp.where(faults.any(), 0, found.weight))
    return Measured(found, start.ends and start.ends._replace(members=None), edge, faults)
