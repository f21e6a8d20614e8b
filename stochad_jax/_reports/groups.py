"""Reading the `by` of a total, which has a label for each trade."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochad_jax._reports.book import decoded, is_blank, positions_by_label
from stochad_jax._reports.table import listed

_EXAMPLE = 'Pass a label for each trade, as in by=trades["desk"].'


def groups_of(by: Any, trades: Sequence[str]) -> dict[Any, list[int]]:
    """The positions of each group's trades, which are given by their labels."""
    if isinstance(by, str | bytes | dict | set) or not hasattr(by, "__len__"):
        raise TypeError(f"by must be a column, and not {by!r}. {_EXAMPLE}")
    labels = list(by) if isinstance(by, list | tuple) else np.asarray(decoded(by), object).tolist()
    if not hasattr(by, "iloc") and hasattr(by, "__array__") and np.asarray(by).dtype.kind in "mM":
        labels = list(np.asarray(decoded(by)))  # As objects, fine dates turn into whole numbers.
    if len(labels) != len(trades):
        raise ValueError(f"by has {len(labels):,} labels for {len(trades):,} trades. {_EXAMPLE}")
    if hasattr(by, "iloc"):
        labels = _aligned(labels, list(map(str, by.index)), trades)
    # The rows of a table with several columns are labels too.
    labels = [tuple(label) if isinstance(label, list) else label for label in labels]
    parts = (label if isinstance(label, tuple) else (label,) for label in labels)
    if blank := [x for x, own in zip(trades, parts, strict=True) if any(map(is_blank, own))]:
        raise ValueError(f'by is blank for {listed(blank)}. Fill it in, as .fillna("none") does.')
    return positions_by_label(labels)


def _aligned(labels: list[Any], index: list[str], trades: Sequence[str]) -> list[Any]:
    """The entries of a Series in the order of the trades, unless those are known only by number."""
    if index == list(trades) or all(trade == f"[{k}]" for k, trade in enumerate(trades)):
        return labels
    if set(index) != set(trades) or len(set(index)) < len(index):
        raise ValueError(
            "The index of by differs from that of the trades. Take it from the same table, or "
            "pass by.to_numpy() if its order is that of the trades."
        )
    by_trade = dict(zip(index, labels, strict=True))
    return [by_trade[trade] for trade in trades]
