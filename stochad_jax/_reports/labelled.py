"""Choosing how a price gets the Series and tables in `params` and `args`.

As an array, such an object loses its labels. As it is, it cannot be traced, and most of JAX's
functions refuse it. The price shows which form it was written for by running with it.
"""

from typing import Any

import jax
import numpy as np

from stochad_jax._reports.inputs import Inputs, Price, is_table
from stochad_jax._reports.programs import has_run
from stochad_jax._reports.table import listed
from stochad_jax._warnings import warn


@jax.tree_util.register_pytree_with_keys_class
class Labelled:
    """The entries of a Series, or the columns of a DataFrame, in a form that JAX can trace.

    They are read as params["spot"], params.spot or params.loc["spot"].
    """

    __iter__ = None  # A Series yields its values and a DataFrame its labels, so neither is assumed.

    def __init__(self, entries: dict[Any, Any]) -> None:
        self._entries = entries

    def __getitem__(self, label: Any) -> Any:
        return self._entries[label]

    def __getattr__(self, label: str) -> Any:
        if label.startswith("_") or label not in (*self._entries, "loc"):
            raise AttributeError(f"The parameters have no label {label!r}.")
        return self._entries.get(label, self)

    def __repr__(self) -> str:
        return repr(self._entries)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple]:
        keyed = [(jax.tree_util.DictKey(label), x) for label, x in self._entries.items()]
        return keyed, tuple(self._entries)

    @classmethod
    def tree_unflatten(cls, labels: tuple, entries: Any) -> "Labelled":
        return cls(dict(zip(labels, entries, strict=True)))


def inputs_for(price: Price, params: Any, args: Any, trades: Any, key: Any) -> Inputs:
    """`Inputs`, with each Series and table in the form that the price can use."""
    tables = [leaf for leaf in jax.tree.leaves((params, args)) if is_table(leaf)]
    if not tables:
        return Inputs(price, params, args, trades)

    def with_labels(kept: list[Any]) -> Inputs:
        ids = frozenset(map(id, kept))
        by_label = jax.tree.map(lambda x: _by_label(x) if id(x) in ids else x, params)
        return Inputs(price, by_label, args, trades, as_they_are=ids)

    # Where labels are numbers, curve[2] runs in both forms, and only the labelled one is right.
    ambiguous = list(filter(_has_numbers_as_labels, tables))
    for kept in [ambiguous, tables] if len(ambiguous) < len(tables) else [tables]:
        if has_run((inputs := with_labels(kept)).pricer) or inputs.can_be_traced(key):
            return inputs
    as_arrays = Inputs(price, params, args, trades) if ambiguous else inputs
    if as_arrays is inputs or not as_arrays.can_be_traced(key):
        return inputs
    labels = listed([str(label) for label in _labels(ambiguous[0])])
    warn(
        f"price cannot run with the labels {labels}, so it gets a plain array, in which x[2] is "
        "the third entry, whatever its label. Pass .to_numpy() if that is meant, or else "
        ".to_dict()."
    )
    return as_arrays


def _labels(table: Any) -> Any:
    """What table[label] looks in."""
    return table.index if table.ndim == 1 else table.columns


def _has_numbers_as_labels(table: Any) -> bool:
    if not hasattr(table, "iloc") or _labels(table).dtype.kind not in "iuf":
        return False
    return table.ndim > 1 or not np.array_equal(table.index, np.arange(len(table)))


def _by_label(table: Any) -> Any:
    if not hasattr(table, "iloc") or not _labels(table).is_unique:
        return table
    return Labelled({label: x if table.ndim == 1 else x.to_numpy() for label, x in table.items()})
