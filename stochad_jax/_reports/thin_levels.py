"""Warning of the levels that too few paths of a batch lie beyond, for windows to measure them.

Such a level is *thin*. A batch with no path beyond it misses its jump, and one with a single path
cannot tell where the range ends. That bias is the same in all batches, so no error bar shows it.
"""

import collections
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import special

from stochad_jax._operators.inspection import Topic
from stochad_jax._reports import trouble
from stochad_jax._reports.book import in_chunks
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.inspector import Inspector
from stochad_jax._reports.table import listed
from stochad_jax._reports.tracing import Facts
from stochad_jax._warnings import warn_at

# A level can be thin if fewer paths than the first number lie beyond it, on average. The first
# batch is inspected. If it shows a level with fewer than the second number, so are this many.
THIN_PATHS, DOUBTFUL_PATHS, INSPECTED = 4.0, 12, 4
# A level has plenty of paths if this many first ones have more than that on each side.
GLANCE = 512
# It lies at such an end, and not in a tail, if the nearest paths are evenly spread up to it. Of
# this many, a quarter must lie within the first share of their range, and one within the second.
NEAREST_PATHS, EVEN_QUARTER, EVEN_FIRST = 128, 0.38, 1 / 16
# Paths within this share of the typical trigger are on the level. This many of them, if they have
# less than half as many distinct values, are a point mass, which has rules of its own.
ON_LEVEL, MASS_PATHS = 1e-4, 8
# A path in a tail counts for this many in the middle of a sample, since the density is steep there.
TAIL_WEIGHT = 2.0
# The windows matter to a figure if its change between the rungs is this share of its scatter. They
# have missed a batch if the change is less than this share of the figure.
MATTERS, UNTOUCHED = 0.08, 1e-6
# Missing more than this share of the batches is a sign of a thin level.
MOST_MISSED = 0.1
# A rare jump may be far larger than all others. So among at most this many levels, a thin one that
# paths come near is inspected in every batch. It counts if the figures differ between the batches
# that cross it and the others, by more than noise would with this chance.
MOST_FOLLOWED, BY_CHANCE = 32, 1e-5

_CURES = (
    'Take the mean with sj.expectation and a law, such as law="normal", which needs no path near '
    "the level. Or put more paths in each batch, or move them there by importance sampling. More "
    "batches do not help."
)


class _Levels(NamedTuple):
    """What the inspected batches have shown about the levels of one trade, by (batch, level)."""

    beyond: np.ndarray  # The distinct values on the side that has fewer.
    is_at_end: np.ndarray  # It seems to lie at the end of a range.
    is_near: np.ndarray  # Some path is nearer to it than to the last of the nearest paths.
    lines: list[str]  # By level.

    @property
    def are_few(self) -> np.ndarray:
        return self.beyond.mean(axis=0) < THIN_PATHS

    @property
    def needs_more_batches(self) -> bool:
        """A few tails among many crowded levels, as the first dates of an accrual, do not."""
        is_doubtful = self.beyond < DOUBTFUL_PATHS
        is_sparse = len(self.lines) <= MOST_FOLLOWED or is_doubtful.mean() > 0.5
        return bool(np.any(is_doubtful & (self.is_at_end | is_sparse)))

    @property
    def needs_all_batches(self) -> bool:
        is_tail = self.is_near.any(axis=0) & self.are_few
        return 1 < len(self.lines) <= MOST_FOLLOWED and bool(is_tail.any())


def warn_of_thin_levels(
    inspect: Inspector, gradients: np.ndarray, inputs: Inputs, facts: Facts
) -> list[str]:
    """Returns short notes for the table. The gradients are by (batch, rung, output, parameter)."""
    survey, batches = facts.survey, len(gradients)
    has_windows = survey.uses_expectation or survey.uses_operators
    if facts.has_effects or not has_windows or not np.isfinite(gradients).any():
        return []
    by_trade = gradients.reshape(*gradients.shape[:2], len(inputs.labels or [None]), -1)
    thin: dict[int, tuple[float, str]] = {}
    for chunk in in_chunks(np.arange(by_trade.shape[2])):
        found = _levels(inspect, chunk, 1)
        if any(levels.needs_more_batches for levels in found):
            found = _levels(inspect, chunk, min(INSPECTED, batches))
        if any(levels.needs_all_batches for levels in found):
            found = _levels(inspect, chunk, batches)
        for trade, levels in zip(chunk, found, strict=True):
            if len(places := np.flatnonzero(_are_thin(levels, by_trade[:, :, trade]))):
                # Of several, one that no path comes near is the least likely to be the cause.
                beyond = levels.beyond.mean(axis=0)
                worst = min(places, key=lambda k: (not levels.is_near[:, k].any(), beyond[k]))
                thin[trade] = beyond[worst], levels.lines[worst]
    if not thin:
        return []
    beyond, line = next(iter(thin.values()))
    level = f"the level at {line}" if line else "the level of an indicator"
    where = f" for the trades {listed([inputs.labels[k] for k in thin])}" if inputs.labels else ""
    problem = f"too few paths lie near {level}{where}"
    count = f" About {beyond:.2g} of each batch lie beyond it." if beyond < THIN_PATHS else ""
    message = f"greeks may be wrong by more than its errors, because {problem}.{count} {_CURES}"
    if line:
        warn_at(line, message)
    else:
        trouble.warn(message)
    return [f"Warning: {problem}, so the errors may be too small."]


@np.errstate(invalid="ignore")
def _are_thin(levels: _Levels, gradients: np.ndarray) -> np.ndarray:
    """Whether each level can spoil a trade's gradients, which are by (batch, rung, figure)."""
    # The jump at the end of a range counts in full, however few paths lie beyond it.
    if (at_end := levels.are_few & (levels.is_at_end.mean(axis=0) > 0.5)).any():
        return at_end
    change = np.abs(gradients - gradients[:, :1]).max(axis=1)
    missed = np.mean(change <= UNTOUCHED * np.abs(gradients[:, 0]), axis=0)
    matters = np.sqrt(np.mean(change**2, axis=0)) > MATTERS * gradients[:, 1].std(axis=0)
    matters &= missed < 1
    if np.any(matters & (missed > MOST_MISSED)):
        # If every level has paths beyond it, they are missing from a band or beside a mass.
        return levels.are_few | ~levels.are_few.any()
    beyond = levels.beyond.mean(axis=0)
    lost = TAIL_WEIGHT * np.sum(beyond * np.exp(-beyond))
    # An indicator that no path has crossed extends the density to its level.
    is_guessed = not beyond.any() and not any(levels.lines)
    if matters.any() and (is_guessed or lost > np.sqrt(beyond.sum() / len(gradients))):
        return levels.are_few
    if len(levels.beyond) < len(gradients):
        return np.zeros_like(levels.are_few)
    return np.array([_shows_in(gradients[:, 1], counts > 0) for counts in levels.beyond.T], bool)


def _shows_in(figures: np.ndarray, is_crossed: np.ndarray) -> bool:
    """Whether any figure differs between the batches that cross a level and the others."""
    crossing, others = figures[is_crossed], figures[~is_crossed]
    if not len(crossing) or len(others) < max(MOST_MISSED * len(figures), 3):
        return False
    noise = others.std(axis=0, ddof=1) * np.sqrt(1 / len(crossing) + 1 / len(others))
    noise += UNTOUCHED * np.abs(others).max(axis=0)
    limit = -special.stdtrit(len(others) - 1, BY_CHANCE)
    return bool(np.any(np.abs(crossing.mean(axis=0) - others.mean(axis=0)) > limit * noise))


def _levels(inspect: Inspector, trades: np.ndarray, inspected: int) -> list[_Levels]:
    """The levels of each trade in a chunk."""
    by_place: dict[tuple[Hashable, str], list[list[np.ndarray]]] = collections.defaultdict(
        lambda: [[] for _ in range(inspected)]
    )

    def read(batch: int, topic: Topic, place: Hashable, triggers: np.ndarray) -> None:
        if topic.kind == "triggers":
            rows = triggers.reshape(-1, topic.paths)
            by_place[place, topic.line][batch] += map(_look_at, rows)

    for batch in range(inspected):
        inspect(batch, trades, functools.partial(read, batch))
    found, lines = [np.zeros((inspected, len(trades), 0, 3))], list[str]()
    for (_, line), by_batch in by_place.items():
        # The trades take turns. A level under a condition may be left out in some of them.
        if len({len(rows) for rows in by_batch}) == 1 and not len(by_batch[0]) % len(trades):
            found.append(np.reshape(by_batch, (inspected, len(trades), -1, 3)))
            lines += [line] * found[-1].shape[2]
    by_trade = np.concatenate(found, axis=2).transpose(1, 3, 0, 2)
    return [_Levels(beyond, at_end > 0, near > 0, lines) for beyond, at_end, near in by_trade]


def _look_at(triggers: np.ndarray) -> np.ndarray:
    """The first three fields of `_Levels`, for one level in one batch."""
    first_paths = np.unique(triggers[:GLANCE])
    above = np.count_nonzero(first_paths > 0)
    if (fewer := min(above, len(first_paths) - above)) > DOUBTFUL_PATHS:
        return np.array([fewer * max(len(triggers) / GLANCE, 1), 0, 0])
    nothing_special = np.array([len(triggers), 0, 0])
    ordered = np.sort(triggers[np.isfinite(triggers)])
    values = ordered[np.append(True, np.diff(ordered) > 0)[: len(ordered)]]
    if len(values) < NEAREST_PATHS:
        return nothing_special
    band = ON_LEVEL * np.abs(values[[len(values) // 4, -len(values) // 4]]).mean()
    on_level, distinct = (np.diff(np.searchsorted(x, [-band, band]))[0] for x in (ordered, values))
    if on_level > max(MASS_PATHS, 2 * distinct):
        return nothing_special
    below = int(np.searchsorted(values, 0))
    nearest = np.sort(np.abs(values[max(below - NEAREST_PATHS, 0) : below + NEAREST_PATHS]))
    first, quarter, last = nearest[[0, NEAREST_PATHS // 4 - 1, NEAREST_PATHS - 1]]
    is_even = first < EVEN_FIRST * last and quarter < EVEN_QUARTER * last
    return np.array([min(below, len(values) - below), is_even, 2 * first < last])
