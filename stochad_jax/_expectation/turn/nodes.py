"""Comparisons and rankings as the turn runs them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.guards.nodes import FLIPPED, MEASURED
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.checksums import checksum_weights
from stochad_jax._expectation.program.graph.nodes import Group, Result, Run
from stochad_jax._expectation.program.graph.sites import (
    COMPARISONS,
    Comparison,
    Ranking,
    places_of,
    trigger_of,
)
from stochad_jax._lean import one_copy
from stochad_jax._operators.delta import widened


class Checksummed(NamedTuple):
    """How a node's sites are steered in a search.

    It reports a checksum if it counts, and else 0.
    """

    counts: Any

    @property
    def reports_checksums(self) -> bool:
        return True


class Forced(NamedTuple):
    """By site, the trigger whose outcome is taken in place of the real one, or NaN for none."""

    triggers: Any

    @property
    def reports_checksums(self) -> bool:
        return False


@dataclasses.dataclass(eq=False)
class TurnComparison(Comparison):
    """A comparison whose trigger agrees with its outcome, however the two are rounded."""

    # Its level is the nearest of many, as in a rounding. The outcome alone then often comes back.
    has_many_levels: bool = False

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (outcome,), control = jaxprs.bind(self.equation, inputs), next(iter(run.by_node), None)
        unpinned = jnp.zeros_like(outcome, jnp.int8)
        if isinstance(control, Checksummed):
            marks = outcome.astype(jnp.int32)
            if self.has_many_levels:
                level = lax.bitcast_convert_type(jnp.asarray(inputs[1], jnp.float32), jnp.int32)
                marks += 2 * (level ^ level >> 13)
            checksum = jnp.sum(marks * checksum_weights(outcome.shape), dtype=jnp.int32)
            return [outcome, unpinned], [checksum * control.counts]
        if self.site and self.site.is_nan_test:
            return [outcome, None], [jnp.where(outcome, 1, -1).astype(jnp.float32)]
        trigger = trigger_of(self.name, self.inputs, inputs, outcome)
        if not isinstance(control, Forced):
            return [outcome, unpinned], [trigger]
        is_positive = outcome == COMPARISONS[self.name][1]
        least = jnp.finfo(trigger.dtype).tiny
        trigger = jnp.where(is_positive, jnp.maximum(trigger, least), jnp.minimum(trigger, 0))
        flips = jnp.where(is_positive, control.triggers <= 0, control.triggers > 0)
        return [outcome ^ flips, flips * (FLIPPED + MEASURED)], [trigger]


@dataclasses.dataclass(eq=False)
class TurnRanking(Ranking):
    """A ranking that has a site for each entry, whose trigger is the entry itself.

    The larger entry leads, and of equal ones the first. Two entries change places on a boundary.
    """

    @property
    def groups(self) -> list[Group]:
        assert self.site
        return [Group((self.site,), (self.inputs[0].aval.size // self.entries, self.entries))]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        values, control = jnp.asarray(inputs[0]), next(iter(run.by_node), None)
        last = range(values.ndim - len(self.axes), values.ndim)
        by_row = jnp.moveaxis(self.sign * widened(values), self.axes, last)
        report = keys = one_copy(by_row.reshape(-1, self.entries))
        if isinstance(control, Forced):
            keys = one_copy(jnp.where(jnp.isnan(control.triggers), keys, control.triggers))
        elif isinstance(control, Checksummed):
            report = self.checksum(keys) * control.counts
        ranked = jnp.moveaxis(self.sign * keys.reshape(by_row.shape), last, self.axes)
        return [lax.stop_gradient(ranked).astype(values.dtype), jnp.array(False)], [report]

    def swaps(self, before: Array, after: Array) -> tuple[Array, Array]:
        """By (site, path), flags for one entry of each row that has changed, and its partner.

        The two have changed places. Partners are given by their numbers among these sites.
        """
        shape = -1, self.entries, before.shape[-1]
        one, other = before.reshape(shape), after.reshape(shape)
        numbers = lax.broadcasted_iota(jnp.int32, one.shape, 1)
        if self.leader_only:
            first, second = (jnp.argmax(x, 1, keepdims=True) for x in (one, other))
        else:
            one, other = places_of(one, 1), places_of(other, 1)
            place = jnp.min(jnp.where(one != other, one, self.entries), 1, keepdims=True)
            first, second = (jnp.argmax(x == place, 1, keepdims=True) for x in (one, other))
        is_first = (numbers == first) & (first != second)
        partners = lax.broadcasted_iota(jnp.int32, one.shape, 0) * self.entries + second
        return is_first.reshape(before.shape), partners.astype(jnp.int32).reshape(before.shape)
