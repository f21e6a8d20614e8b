"""Linearising the state of each path along its line, and finding the roots of that.

On a linearisation each margin is affine, so a trigger is positive on one interval. Its lower *end*
is the last root of the members that rise, and its upper end the first of those that fall. All
arrays have the paths on their last axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.packing import BEYOND, member_of, packed
from stochad_jax._expectation.line.payoff.stages import LinePayoff, Shared
from stochad_jax._expectation.line.payoff.triggers import Served
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import picked
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.subsets import split
from stochad_jax._lean import on_its_own

SLOPES = Run("differentiate", is_forward=True, is_true_slope=True)


class Linearised(NamedTuple):
    place: Array  # Where the path was simulated.
    state: list[Any]  # As in `LinePayoff.state`.
    slopes: list[Any]  # None for the values that are the same all along the line.

    def handed_at(self, place: Array) -> list[Any]:
        """For one path, what the decisions get at another place."""
        pairs = zip(self.state[:-1], self.slopes[:-1], strict=True)
        step = place - self.place
        return [x if slope is None else x + step.astype(x.dtype) * slope for x, slope in pairs]

    def of_member(self, member: Array) -> tuple[Array, Array]:
        """The margin and the slope of one member on each path."""
        margin, slope = (picked(x[-1], member).astype(self.place.dtype) for x in self[1:])
        return margin, slope

    def only_margins(self) -> "Linearised":
        return Linearised(self.place, self.state[-1:], self.slopes[-1:])

    def without_margins(self) -> "Linearised":
        return Linearised(self.place, [*self.state[:-1], None], [*self.slopes[:-1], None])


class Roots(NamedTuple):
    """Where the triggers are 0, by (site, path) or by (crossing, path)."""

    place: Array
    member: Array  # −1 if there is none to measure.
    slope: Array


class Ends(NamedTuple):
    """The interval of each site, by (site, path)."""

    lower: Array
    upper: Array
    members: Any = None  # By group, those of the two ends, or None if each site is one member.

    def outcomes_at(self, place: Array) -> Array:
        """Whether each trigger is positive."""
        return (self.lower < place) & (place < self.upper)


def resolution(like: Array) -> float:
    """The distance along a line within which two roots are the same but for rounding."""
    return 2 * float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def with_slopes(
    payoff: LinePayoff, shared: Shared, run: Run, z: Any, direction: Array, others: list[Any]
) -> tuple[list[Any], list[Any]]:
    """The state of one path, and the slopes of that along a direction."""

    def moving(z: Array) -> tuple[list[Any], list[Any]]:
        state = payoff.state(shared, run, z, others)
        return split(state, payoff.moves)[0], state

    _, slopes, state = jax.jvp(moving, (z,), (direction,), has_aux=True)
    return state, slopes


def of_sites(payoff: LinePayoff, by_member: Array, member: Array) -> Array:
    """`picked`, where each site has its own row of `member`. Most of those are known."""
    parts = (
        by_member[one.members] if one.trigger.is_single else picked(by_member, member[one.sites])
        for one in payoff.served
    )
    return jnp.concatenate(list(parts))


def first_roots(
    payoff: LinePayoff, shared: Shared, linearised: Linearised, senses: Array, is_allowed: Array
) -> Roots:
    """The roots of the sites, if only the allowed members count and all move in their `senses`.

    Those are by (served group, path), and `is_allowed` is by (member, path).
    """

    def of_group(served: Served, linearised: Linearised, sense: Array, is_allowed: Array) -> Roots:
        margins, slopes = _of_group(served, linearised)
        is_allowed = is_allowed[served.members]
        reaches = jnp.where(is_allowed, _reaches(margins, slopes, linearised.place, sense), BEYOND)
        reach, member = _least(served, shared, reaches)
        if member is None:
            member = np.arange(len(margins), dtype=np.int32)
        else:
            is_allowed = _entries(is_allowed, member) & (member >= 0)
            slopes = _entries(slopes, member)
        member = jnp.where(is_allowed, member + served.members.start, -1)
        return Roots(-sense * reach, member, slopes)

    def one_path(linearised: Linearised, senses: Array, is_allowed: Array) -> list[Roots]:
        return [
            of_group(one, linearised, senses[k], is_allowed) for k, one in enumerate(payoff.served)
        ]

    by_group = on_paths(one_path, linearised.only_margins(), senses, is_allowed)
    return Roots._make(map(_joined, zip(*by_group, strict=True)))


def ends_of(payoff: LinePayoff, shared: Shared, linearised: Linearised) -> Ends:
    def of_group(served: Served, linearised: Linearised) -> tuple[Array, Array, Any]:
        margins, slopes = _of_group(served, linearised)

        def end(sense: Any) -> tuple[Array, Any]:
            # A member that falls has its root at the other end.
            reaches = _reaches(margins, slopes, linearised.place, sense)
            reach, member = _least(served, shared, jnp.where(sense * slopes < 0, BEYOND, reaches))
            return -sense * reach, member

        (lower, first), (upper, last) = end(1), end(-1)
        return lower, upper, None if first is None else (first, last)

    by_group = on_paths(
        lambda x: [of_group(one, x) for one in payoff.served], linearised.only_margins()
    )
    lower, upper, members = zip(*by_group, strict=True)
    return Ends(_joined(lower), _joined(upper), members)


def end_members(payoff: LinePayoff, ends: Ends, senses: Array) -> Array:
    """By (site, path), the member at the end where the trigger rises in a sense, or else −1."""
    parts = []
    for served, members, sense in zip(payoff.served, ends.members, senses, strict=True):
        first, shape = served.members.start, ends.lower[served.sites].shape
        if members is None:
            parts.append(first + lax.broadcasted_iota(jnp.int32, shape, 0))
        else:
            member = jnp.where(sense[None] > 0, members[0], members[1])
            parts.append(jnp.where(member < 0, -1, first + member))
    return jnp.where(ends.lower < ends.upper, _joined(parts), -1)


def _joined(parts: Sequence[Array]) -> Array:
    return on_its_own(lambda *x: jnp.concatenate(x), *parts) if len(parts) > 1 else parts[0]


def _of_group(served: Served, linearised: Linearised) -> tuple[Array, Array]:
    """For one path, the margins and slopes of a group. A comparison with NaN is false."""
    margins, slopes = (x[-1][served.members].astype(linearised.place.dtype) for x in linearised[1:])
    if_nan = -np.inf if served.trigger.holds else np.inf
    return jnp.where(jnp.isnan(margins), if_nan, margins), slopes


def _reaches(margins: Array, slopes: Array, place: Array, sense: Any) -> Array:
    """How far before 0 each margin has its root, for those that rise in this `sense`."""
    reaches = jnp.clip(sense * (margins / slopes - place), -BEYOND, BEYOND)
    return jnp.where(sense * slopes > 0, reaches, jnp.where(margins > 0, BEYOND, -BEYOND))


def _least(served: Served, shared: Shared, reaches: Array) -> tuple[Array, Any]:
    """By site, the least reach, and its member unless each site is one. −1 if a setting is less."""
    if served.trigger.is_single:
        return reaches, None
    least = served.least(packed(reaches), shared.held)
    member, is_set = member_of(least, len(reaches)), jnp.isinf(least)
    by_setting = jnp.sign(least).astype(reaches.dtype) * BEYOND
    return jnp.where(is_set, by_setting, _entries(reaches, member)), jnp.where(is_set, -1, member)


def _entries(vector: Array, positions: Array) -> Array:
    entries = vector.at[jnp.maximum(positions, 0)]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)
