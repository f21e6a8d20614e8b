"""Holding the derivatives of a report against real bumps on the same paths.

A *probe* is a bump of one parameter, or of a group of them. For the Hessian it has two such groups.
Each probe is first *screened* on a few batches, and on more for as long as it seems to disagree. A
group that still does is screened member by member. A single figure that still does is then judged
as `check` would judge it, on all batches and at many steps. Only that last test can fail the audit.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stochad_jax._reports.batches import mean_and_error
from stochad_jax._reports.differences import BUMP_RATIO, BUMPS, judge
from stochad_jax._reports.revaluing import Revaluer
from stochad_jax._reports.widths import Estimates

# A parameter's *scale* is the noise of the value over that of its derivative. That is about the
# distance over which a path's payoff changes by its own size. The screen steps this share of it.
SCALE_SHARE = 0.25
# As shares of the parameter, the least step, that for an unknown scale, and the largest.
LEAST_STEP, USUAL_STEP, LARGEST_STEP = 0.003, 0.03, 0.1
# With more parameters than this, they are bumped in this many groups.
MOST_GROUPS = 24
# The screens start on this share of the batches between them, and each on at least this many.
SCREENED_SHARE, FEWEST_SCREENED = 0.25, 4
# The chances that noise alone takes a probe past one stage of the screen, and fails a report.
SECOND_LOOK, FALSE_ALARM = 0.05, 1 / 2000
# By chance, the scatter of all batches is seldom this many times that of the screened ones.
SCATTER_RATIO = 5.0
# A gap below this share of a figure is put down to the bump's own bias.
TOLERANCE = 0.02
# A price may be rounded by this many units in the last place, and alike in all batches.
ROUNDING_ULPS = 4
# The slopes on the two sides of a parameter differ if they are this many standard errors apart.
KINK_EVIDENCE = 2.0
# A figure's resolution lies this many standard errors beyond the limit of the test that it passed.
HEADROOM = 2.0
# A figure is *noisy* if it scatters this many times as much as the screen's short bump.
NOISIER = 1.2
# The audit ends once it has found this many parameters, or pairs of them, that disagree.
MOST_FOUND = 3

Probe = tuple[tuple[int, ...], ...]


class Disagreement(NamedTuple):
    """A figure that its bumps do not confirm."""

    output: int
    parameters: tuple[int, ...]
    derivative: float
    difference: float
    error: float  # The standard error of the gap between the two.


class AuditResult(NamedTuple):
    """What the bumps have shown."""

    disagreements: list[Disagreement]
    # From the first order on, by (output, parameters), the least error that would have been seen.
    # It is infinite for a figure that could not be tested.
    resolution: list[np.ndarray]
    noisy: dict[Probe, np.ndarray]  # Flags for the outputs whose bumps seem to scatter less.
    rounding: np.ndarray  # By output, that of a price.


@np.errstate(all="ignore")
def hold_against_bumps(
    prices: Revaluer, by_order: Sequence[Estimates], epsilon: float, has_law: bool, kinds: int
) -> AuditResult:
    """Test the gradients, and any Hessians. `epsilon` is the relative rounding of a parameter.

    The report has this many `kinds` of trade, which share its chance of a false alarm.
    """
    auditor, count = _Auditor(prices, by_order, epsilon, has_law, kinds), len(prices.at)
    groups = [tuple(range(k, count, MOST_GROUPS)) for k in range(min(count, MOST_GROUPS))]
    for order in range(1, len(by_order)):
        if auditor.result.disagreements:  # The Hessian of a wrong gradient has no more to tell.
            break
        probes = list(itertools.combinations_with_replacement(groups, order))
        screened = max(round(SCREENED_SHARE * auditor.batches / len(probes)), FEWEST_SCREENED)
        for probe in probes:
            auditor.test(probe, screened, np.ones(auditor.outputs, bool))
    return auditor.result


class _Auditor:
    """The tests of one report."""

    def __init__(
        self,
        prices: Revaluer,
        by_order: Sequence[Estimates],
        epsilon: float,
        has_law: bool,
        kinds: int,
    ) -> None:
        self._prices, self._by_order = prices, by_order
        values, gradients = (one.by_batch for one in by_order[:2])
        self.batches, self.outputs = values.shape
        self._is_unreached = has_law | (np.ptp(values, axis=0) == 0)
        self._changes = functools.partial(prices.changes, values=values)
        figures = kinds * sum(one.mean.size for one in by_order[1:])
        self._limit = -special.stdtrit(self.batches - 1, FALSE_ALARM / 2 / figures)
        self._screen_limit = -special.ndtri(SECOND_LOOK / 2 / self.outputs)
        # Both the price and the bumped parameters are rounded. A slope counts beyond its noise.
        slopes = np.fmax(np.abs(by_order[1].mean) - 3 * by_order[1].error, 0)
        moved = np.nan_to_num(slopes * np.abs(prices.at), posinf=0).sum(axis=-1)
        self._rounding = ROUNDING_ULPS * epsilon * (np.abs(values).mean(axis=0) + moved)
        unknown = [np.full(one.mean.shape, np.inf) for one in by_order[1:]]
        self.result = AuditResult([], unknown, {}, self._rounding)
        self._bias = [one.bias for one in by_order]
        self._sizes = prices.sizes
        self._scales = values.std(axis=0)[:, None] / gradients.std(axis=0)
        known = np.ma.masked_invalid(np.where(self._scales > 0, self._scales, np.nan))
        shares = (SCALE_SHARE * np.ma.median(known, axis=0) / self._sizes).filled(USUAL_STEP)
        # Random signs keep the errors in a group from cancelling.
        signs = np.random.default_rng(0).choice([-1, 1], len(prices.at))
        self._steps = signs * self._sizes * np.clip(shares, LEAST_STEP, LARGEST_STEP)

    def test(self, probe: Probe, screened: int, outputs: np.ndarray) -> None:
        """Test the figures of a probe for the flagged outputs, starting on `screened` batches."""
        if len({one.parameters for one in self.result.disagreements}) >= MOST_FOUND:
            return
        entries: Any = np.ix_(*probe)
        members = sorted({tuple(sorted(member)) for member in itertools.product(*probe)})
        is_finite = np.isfinite(self._by_order[len(probe)].mean[:, *entries])
        outputs = outputs & is_finite.reshape(self.outputs, -1).any(axis=1)
        suspects = self._screen(probe, screened, outputs & np.isfinite(self._by_order[0].mean))
        if suspects.any() and len(members) == 1:
            self._judge(members[0], suspects)
        elif suspects.any():
            for member in members:
                self.test(tuple((k,) for k in member), FEWEST_SCREENED, suspects)

    def _screen(self, probe: Probe, count: int, suspects: np.ndarray) -> np.ndarray:
        """The outputs that seem to disagree even on all batches. Gaps are changes of the price."""
        order = len(probe)
        entries: Any = np.ix_(*probe)
        steps = [self._steps[list(group)] / len(group) ** 0.5 for group in probe]
        moves = [self._prices.move(group, step) for group, step in zip(probe, steps, strict=True)]
        weights, axes = functools.reduce(np.multiply.outer, steps), tuple(range(-order, 0))
        terms = self._by_order[order].by_batch[:, :, *entries] * weights
        expected = terms.sum(axis=axes)
        tolerated = TOLERANCE * np.sqrt(np.sum(terms.mean(axis=0) ** 2, axis=axes))
        bias = np.sum(self._bias[order][:, *entries] * np.abs(weights), axis=axes)

        near = far = np.empty((0, self.outputs))
        while suspects.any() and len(far) < self.batches:
            count = min(count, self.batches)
            if not len(near):
                changes = near = self._changes(moves, [1], range(count), suspects)[0]
                if (is_noisy := suspects & _scatters_more(expected, near, bias)).any():
                    self.result.noisy[probe] = is_noisy
            else:
                # The gap may be the bump's own bias, which a longer bump shows and so removes.
                (old,) = self._changes(moves, [BUMP_RATIO], range(len(far), len(near)), suspects)
                new = self._changes(moves, [1, BUMP_RATIO], range(len(near), count), suspects)
                near, far = np.concatenate([near, new[0]]), np.concatenate([far, old, new[1]])
                own_bias = (far / BUMP_RATIO**order - near) / (BUMP_RATIO**2 - 1)
                changes = near - np.where(np.isfinite(own_bias).all(axis=0), own_bias, 0)
            gap, error = mean_and_error(changes - expected[:count])
            error = np.sqrt(error**2 + bias**2 + self._rounding**2 + _by_few_flips(near, expected))
            agrees = suspects & (np.abs(gap) <= self._screen_limit * error + tolerated)
            seen = tolerated + error * max(
                self._screen_limit + HEADROOM,
                (self._limit + HEADROOM) * (count / self.batches) ** 0.5,
            )
            for output in np.flatnonzero(agrees).tolist():
                self._resolve(output, entries, seen[output] / np.abs(weights))
            suspects, count = suspects & ~agrees, 2 * count
            if not np.isfinite(gap[suspects]).any():
                break
        return suspects

    def _judge(self, parameters: tuple[int, ...], suspects: np.ndarray) -> None:
        """The last test of one figure, for each of the flagged outputs."""
        order, every_batch = len(parameters), range(self.batches)
        moves = [self._prices.move((k,), self._sizes[k] / order) for k in parameters]
        lengths = np.prod(self._sizes[list(parameters)]) * (BUMPS / order) ** order
        if order == 1:
            sides = self._prices.around([bump * moves[0] for bump in BUMPS], every_batch, suspects)
            up, down = np.moveaxis(sides, 1, -1) - self._by_order[0].by_batch[..., None]
            right, left = up / lengths, -down / lengths
            differences = (right + left) / 2
        else:
            changes = self._changes(moves, BUMPS.tolist(), every_batch, suspects)
            differences = right = left = np.moveaxis(changes, 0, -1) / lengths

        for output in np.flatnonzero(suspects).tolist():
            index, own = (output, *parameters), differences[:, output]
            if np.isfinite(own).all(axis=0).sum() < 2:  # The parameter is at the end of its range.
                has_right = np.isfinite(right[:, output, -2:]).all()
                own = (right if has_right else left)[:, output]
            derivatives = np.moveaxis(self._by_order[order].by_batch, 0, -1)[index]
            unseen = self._unseen_noise(index, own - derivatives[:, None], lengths)
            row = judge(
                "", derivatives, own, unseen, self._limit, order, self._is_unreached[output]
            )
            error = float(np.hypot(row.error, self._bias[order][index]))
            allowed = self._limit * error + TOLERANCE * abs(row.gradient)
            if not np.isfinite(allowed):
                continue
            self._resolve(output, parameters, allowed + HEADROOM * error)
            # The longest bump is never the one chosen, even if it gives the very same difference.
            step = 1 + int(np.nanargmin(np.abs(own.mean(axis=0)[1:] - row.difference)))
            if abs(row.gradient - row.difference) > allowed + _kink(
                (right - left)[:, output], step
            ):
                found = Disagreement(output, parameters, row.gradient, row.difference, error)
                self.result.disagreements.append(found)

    def _unseen_noise(self, index: tuple, gaps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """By bump, the error of a difference that the scatter of its `gaps` does not show.

        A short bump may take no path across a jump, and then seems to be exact. The noise that it
        should have follows from that of the derivative, and grows as the bump shortens.
        """
        output, order, scatter = index[0], len(index) - 1, mean_and_error(gaps)[1]
        least = np.fmin(np.fmin.reduce(scatter), self._by_order[order].error[index])
        shortness = np.prod(self._scales[output, list(index[1:])]) / lengths
        expected = np.nan_to_num(least * shortness ** (1 - 0.5 / order), posinf=0)
        rounding = self._rounding[output] / lengths
        return np.sqrt(np.fmax(expected**2 - scatter**2, 0) + rounding**2)

    def _resolve(self, output: int, entries: tuple, least_error: np.ndarray) -> None:
        table = self.result.resolution[len(entries) - 1][output]
        table[entries] = table.T[entries] = least_error


def _scatters_more(expected: np.ndarray, changes: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """By output, whether a longer bump could be far more precise than the derivative.

    It cannot where the two move together from batch to batch, as they do for a smooth payoff.
    """
    ours = np.hypot(expected.std(axis=0, ddof=1), bias * len(expected) ** 0.5)
    theirs, apart = (x.std(axis=0, ddof=1) for x in (changes, changes - expected[: len(changes)]))
    return (ours > NOISIER * theirs) & ((apart > ours / 3) | (ours > 3 * theirs))


def _by_few_flips(changes: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """By output, the variance of a mean gap that the screened batches are too few to show.

    Their `changes` may come from a few paths or none, and their derivatives may lack the large ones
    of other batches. Both arrays are by (batch, output), and the second has all batches.
    """
    count, flipped = len(changes), np.count_nonzero(changes, axis=0)
    by_count = np.where(flipped < count, expected.mean(axis=0) ** 2 / np.maximum(flipped, 1), 0)
    unseen = expected.var(axis=0) - SCATTER_RATIO**2 * expected[:count].var(axis=0)
    return by_count + np.fmax(unseen, 0) / count


def _kink(right_less_left: np.ndarray, step: int) -> float:
    """How far a derivative may lie from the central difference, if the price itself has a kink.

    The slopes on the two sides are by (batch, bump). Curvature parts them in proportion to the
    bump, and a kink by the same amount for every bump.
    """
    longer, shorter = right_less_left[:, step - 1], right_less_left[:, step]
    size, error = mean_and_error((BUMP_RATIO * shorter - longer) / (BUMP_RATIO - 1))
    return float(abs(size) / 2 + error) if abs(size) > KINK_EVIDENCE * error else 0.0
