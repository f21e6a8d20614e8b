"""Taking a list apart by flags, and putting it together again."""

from collections.abc import Sequence
from typing import Any


def split(values: Sequence[Any], flags: Sequence[bool]) -> tuple[list[Any], list[Any]]:
    """The flagged values and the others, each list with None in the gaps."""
    pairs = list(zip(values, flags, strict=True))
    return [x if flag else None for x, flag in pairs], [None if flag else x for x, flag in pairs]


def merged(some: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Undo `split`."""
    return [other if one is None else one for one, other in zip(some, others, strict=True)]
