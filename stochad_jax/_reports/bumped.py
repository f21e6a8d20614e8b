"""Taking a figure from bumps, where those are far more precise than its derivative."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stochad_jax._reports.audit import AuditResult, Probe
from stochad_jax._reports.batches import mean_and_error
from stochad_jax._reports.differences import BUMP_RATIO, BUMPS, LIMIT
from stochad_jax._reports.revaluing import Revaluer
from stochad_jax._reports.widths import Estimates

# Bumps take the place of a figure if its error is this many times theirs.
LEAST_GAIN = 3.0
# Before all batches are priced, the longest few bumps must promise these gains on these many.
TRIALS, TRIED_BUMPS = ((2.2, 4), (2.6, 12)), 5
# A bump must change the price in this share of the batches, or its scatter says too little.
FEWEST_CHANGED = 0.9


@np.errstate(all="ignore")
def with_bumps(
    prices: Revaluer, by_order: Sequence[Estimates], found: AuditResult
) -> list[Estimates]:
    """The figures, with bumps in place of those that they beat among the audit's noisy ones."""
    results = [Estimates._make(map(np.copy, own)) for own in by_order]
    waiting = list(found.noisy.items())
    for probe, outputs in waiting:
        members = sorted({tuple(sorted(member)) for member in itertools.product(*probe)})
        bumps = _Bumps(prices, by_order, found.rounding, probe)
        for gain, count in TRIALS[: 1 if len(members) > 1 else None]:
            outputs = outputs & (bumps.best(count, TRIED_BUMPS, outputs)[0] > gain)
        if len(members) > 1 and outputs.any():
            waiting += [(tuple((k,) for k in member), outputs) for member in members]
        elif outputs.any():
            gains, by_batch, errors = bumps.best(len(by_order[0].by_batch), len(BUMPS), outputs)
            own, taken = results[len(probe)], np.flatnonzero(outputs & (gains >= LEAST_GAIN))
            for index in {(*members[0],), members[0][::-1]}:
                at: Any = taken, *index
                own.by_batch[:, *at], own.error[at] = by_batch[:, taken], errors[taken]
                own.mean[at], own.is_bumped[at] = by_batch[:, taken].mean(axis=0), True
    return results


class _Bumps:
    """The differences of one probe. A group of parameters is bumped along one direction."""

    def __init__(
        self, prices: Revaluer, by_order: Sequence[Estimates], rounding: np.ndarray, probe: Probe
    ) -> None:
        order = len(probe)
        entries: Any = np.ix_(*probe)
        self._prices, self._values, self._order = prices, by_order[0].by_batch, order
        steps = [prices.sizes[list(group)] / (order * len(group) ** 0.5) for group in probe]
        self._moves = list(map(prices.move, probe, steps))
        weights = functools.reduce(np.multiply.outer, steps)
        self._lengths = np.linalg.norm(weights) * BUMPS**order
        weights, axes = weights / np.linalg.norm(weights), tuple(range(-order, 0))
        self._ours = np.sum(by_order[order].by_batch[:, :, *entries] * weights, axis=axes)
        bias = np.sum(by_order[order].bias[:, *entries] * weights, axis=axes)
        self._error = np.hypot(mean_and_error(self._ours)[1], bias)
        self._rounding = rounding[None] / self._lengths[:, None]

    def best(self, count: int, sizes: int, outputs: np.ndarray) -> tuple[Any, Any, Any]:
        """By output, the gain of the best bump on all batches, its differences, and their error.

        They are judged from the first `count` batches. With fewer than all, doubts favour them.
        """
        batches = len(self._values)
        if not outputs.any() or count > batches:
            return np.full(len(outputs), np.inf), None, None
        given = BUMPS[:sizes].tolist(), range(count), outputs, self._values
        found = self._prices.changes(self._moves, *given) / self._lengths[:sizes, None, None]
        means, noise = mean_and_error(found.swapaxes(0, 1))
        noise = np.hypot(noise, self._rounding[:sizes])
        # The bias falls like bump², so the gap from the next longer bump is eight times this one's.
        gaps, by_chance = mean_and_error(np.diff(found, axis=0).swapaxes(0, 1))
        gaps = np.abs(gaps) if count == batches else np.fmax(np.abs(gaps) - 2 * by_chance, 0) / 2
        errors = np.hypot(noise[1:] * (count / batches) ** 0.5, 2 * gaps / (BUMP_RATIO**2 - 1))
        for k in range(1, sizes):
            is_sound = np.mean(found[k] != 0, axis=0) >= FEWEST_CHANGED
            if count == batches:  # It must agree with the shorter bumps, and with the derivative.
                growth = BUMP_RATIO ** (np.arange(sizes - k) * (self._order - 0.5))[:, None]
                allowed = LIMIT * (np.fmax(noise[k:], noise[k] * growth) + errors[k - 1])
                is_sound &= ~np.any(np.abs(means[k:] - means[k]) > allowed, axis=0)
                is_sound &= np.abs(self._ours.mean(axis=0) - means[k]) <= 2 * LIMIT * self._error
            errors[k - 1] = np.where(is_sound & np.isfinite(errors[k - 1]), errors[k - 1], np.inf)
        best, columns = np.argmin(errors, axis=0), np.arange(len(outputs))
        error = errors[best, columns]
        return np.nan_to_num(self._error / error), found[best + 1, :, columns].T, error
