"""Counting the paths that lie beyond each level of a price, on the host."""

import collections
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from stochad_jax._expectation.windows.edges import NEAREST_PATHS, are_even
from stochad_jax._operators.inspection import Topic
from stochad_jax._reports.inspector import Inspector
from stochad_jax._sample.point_masses import is_point_mass

# A level has plenty of paths if more than the first number of them lie on each side. If that holds
# among this many first paths, the others are not looked at.
PLENTY, GLANCE = 12, 512
# Paths within this share of the typical trigger are on the level.
ON_LEVEL = 1e-4


class Counts(NamedTuple):
    """What the inspected batches have shown about the levels of one trade, by (batch, level)."""

    beyond: np.ndarray  # The distinct values on the side that has fewer.
    is_at_end: np.ndarray  # It seems to lie at the end of a range.
    is_near: np.ndarray  # Some path is nearer to it than to the last of the nearest paths.
    source_lines: list[str]  # By level.


def count_paths(inspect: Inspector, trades: np.ndarray, inspected: int) -> list[Counts]:
    """The counts of each trade in a chunk, on the first batches."""
    by_place: dict[tuple[Hashable, str], list[list[np.ndarray]]] = collections.defaultdict(
        lambda: [[] for _ in range(inspected)]
    )

    def read(batch: int, topic: Topic, place: Hashable, triggers: np.ndarray) -> None:
        if topic.kind == "triggers":
            rows = triggers.reshape(-1, topic.paths)
            by_place[place, topic.source_line][batch] += map(_look_at, rows)

    for batch in range(inspected):
        inspect.show(batch, trades, functools.partial(read, batch))
    found, source_lines = [np.zeros((inspected, len(trades), 0, 3))], list[str]()
    for (_, source_line), by_batch in by_place.items():
        # The trades take turns. A level under a condition may be left out in some of them.
        if len({len(rows) for rows in by_batch}) == 1 and not len(by_batch[0]) % len(trades):
            found.append(np.reshape(by_batch, (inspected, len(trades), -1, 3)))
            source_lines += [source_line] * found[-1].shape[2]
    by_trade = np.concatenate(found, axis=2).transpose(1, 3, 0, 2)
    return [Counts(beyond, at_end > 0, near > 0, source_lines) for beyond, at_end, near in by_trade]


def _look_at(triggers: np.ndarray) -> np.ndarray:
    """The first three fields of `Counts`, for one level in one batch."""
    first_paths = np.unique(triggers[:GLANCE])
    above = np.count_nonzero(first_paths > 0)
    if (fewer := min(above, len(first_paths) - above)) > PLENTY:
        return np.array([fewer * max(len(triggers) / GLANCE, 1), 0, 0])
    nothing_special = np.array([len(triggers), 0, 0])
    ordered = np.sort(triggers[np.isfinite(triggers)])
    values = ordered[np.append(True, np.diff(ordered) > 0)[: len(ordered)]]
    if len(values) < NEAREST_PATHS:
        return nothing_special
    band = ON_LEVEL * np.abs(values[[len(values) // 4, -len(values) // 4]]).mean()
    on_level, distinct = (np.diff(np.searchsorted(x, [-band, band]))[0] for x in (ordered, values))
    if is_point_mass(on_level, distinct):  # That has rules of its own.
        return nothing_special
    below = int(np.searchsorted(values, 0))
    nearest = np.sort(np.abs(values[max(below - NEAREST_PATHS, 0) : below + NEAREST_PATHS]))
    is_near = 2 * nearest[0] < nearest[NEAREST_PATHS - 1]
    return np.array([min(below, len(values) - below), are_even(nearest), is_near])
