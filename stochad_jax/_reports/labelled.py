"""Choosing how a price gets the Series and tables in `params` and `args`.

As an array, such an object loses its labels. As it is, it cannot be traced, and most of JAX's
functions refuse it. The price shows which form it was written for by running with it. If it also
runs with the objects themselves, then a form counts only if it gives the same price as they do.
"""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from stochad_jax._reports.book import with_nan_for_blanks
from stochad_jax._reports.inputs import Inputs, Price, is_table
from stochad_jax._reports.programs import has_run
from stochad_jax._reports.table import listed
from stochad_jax._warnings import warn

# Two prices are the same within this share. For that test each number of a table is moved by up to
# the second share, so that equal entries can be told apart.
SAME_PRICE, PARTING = 1e-3, 0.05

_CURES = "Pass .to_dict() to read it by label, or .to_numpy() to read it by position."


@jax.tree_util.register_pytree_with_keys_class
class Labelled:
    """The entries of a Series, or the columns of a DataFrame, in a form that JAX can trace.

    They are read as params["spot"] or params.spot. `loc` gives an entry, or the row of a DataFrame.
    """

    __iter__ = None  # A Series yields its values and a DataFrame its labels, so neither is assumed.

    def __init__(self, entries: dict[Any, Any], is_frame: bool = False) -> None:
        self._entries, self._is_frame = entries, is_frame

    def __getitem__(self, label: Any) -> Any:
        return self._entries[label]

    def __getattr__(self, label: str) -> Any:
        if label.startswith("_") or label not in (*self._entries, "loc"):
            raise AttributeError(f"The parameters have no label {label!r}. {_CURES}")
        if label in self._entries or not self._is_frame:
            return self._entries.get(label, self)
        columns = {name: column._entries for name, column in self._entries.items()}
        cells = {(row, name): x for name, column in columns.items() for row, x in column.items()}
        rows = {row: Labelled({name: cells[row, name] for name in columns}) for row, _ in cells}
        return rows | cells

    def __repr__(self) -> str:
        return repr(self._entries)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple]:
        keyed = [(jax.tree_util.DictKey(label), x) for label, x in self._entries.items()]
        return keyed, (tuple(self._entries), self._is_frame)

    @classmethod
    def tree_unflatten(cls, form: tuple, entries: Any) -> "Labelled":
        return cls(dict(zip(form[0], entries, strict=True)), form[1])


def inputs_for(price: Price, params: Any, args: Any, trades: Any, key: Any) -> Inputs:
    """`Inputs`, with each Series and table in the form that the price can use."""
    tables = [leaf for leaf in jax.tree.leaves((params, args)) if is_table(leaf)]
    if not tables:
        return Inputs(price, params, args, trades)

    def in_form(given: tuple, kept: list[int], depth: int) -> Inputs:
        """The tables at the `kept` places keep the labels of this many axes, or are as they are."""
        own = [leaf for leaf in jax.tree.leaves(given) if is_table(leaf)]
        ids = frozenset(id(own[k]) for k in kept)
        by_label = jax.tree.map(lambda x: _by_label(x, depth) if id(x) in ids else x, given[0])
        held = [id(x) for x in (own if depth < 0 else jax.tree.leaves(given[1])) if id(x) in ids]
        return Inputs(price, by_label, given[1], trades, as_they_are=held)

    everything, parted = list(range(len(tables))), jax.tree.map(_parted, (params, args))
    # A table with text among its numbers would be held fixed as an array, and not differentiated.
    unclear = [k for k, x in enumerate(tables) if any(_are_unclear(x)) or _has_text(x)]
    first_of_args = sum(map(is_table, jax.tree.leaves(params)))
    wanted = functools.cache(lambda: _price(in_form(parted, everything, -1), key))
    forms = [(unclear, 2), (unclear, 1)] * bool(unclear) + [([], 0)] * (not unclear)
    for kept, depth in [*forms, (everything, 1), (everything, 2), *[([], 0)] * bool(unclear)]:
        inputs = in_form((params, args), kept, depth)
        if not (has_run(inputs.pricer) or inputs.can_be_traced(key)):
            continue
        lost = [
            (labels, is_unclear)
            for k, table in enumerate(tables)
            for axis, (labels, is_unclear) in enumerate(_labels(table))
            if k not in kept or (k < first_of_args and (axis >= depth or not labels.is_unique))
        ]
        if not any(flag for _, flag in lost) and not _mismatched(lost):
            return inputs
        if wanted() is None:
            _warn_of_lost(lost)
            return inputs
        if _is_same(_price(in_form(parted, kept, depth), key), wanted()):
            return inputs
    if wanted() is not None:
        raise TypeError(
            "price uses a Series or a table in a way that only pandas itself can follow, such as "
            f"matching two by their labels, or looking up a repeated label. {_CURES}"
        )
    return in_form((params, args), everything, 1)


def _axes(table: Any) -> list[Any]:
    """The labels of a pandas object, starting with those that table[label] looks in."""
    return table.axes[::-1] if hasattr(table, "iloc") else []


def _are_unclear(table: Any) -> list[bool]:
    """By axis, whether table[2] runs with the labels and without, and may mean two things."""
    return [
        any(isinstance(x, int | float) for x in labels.get_level_values(0).tolist())
        and (labels.tolist() != list(range(len(labels))) or k < table.ndim - 1)
        for k, labels in enumerate(_axes(table))
    ]


def _has_text(table: Any) -> bool:
    return hasattr(table, "iloc") and with_nan_for_blanks(table).dtype == object


def _labels(table: Any) -> list[tuple[Any, bool]]:
    return list(zip(_axes(table), _are_unclear(table), strict=True))


def _mismatched(lost: list[tuple[Any, bool]]) -> list[Any]:
    """The labels that another axis has too, in another order."""
    pairs = itertools.combinations((labels for labels, _ in lost), 2)
    return [one for one, other in pairs if set(one) == set(other) and list(one) != list(other)]


def _warn_of_lost(lost: list[tuple[Any, bool]]) -> None:
    for labels in _mismatched(lost):
        raise TypeError(
            f"Two inputs have the labels {listed([*map(str, labels)])} in different orders, and "
            "price needs them as arrays. Match them first, as b.reindex(a.index) does."
        )
    names = listed([str(label) for label in next(labels for labels, flag in lost if flag)])
    warn(
        f"price cannot run with the labels {names}, so it gets a plain array, in which x[2] is the "
        f"third entry, whatever its label. {_CURES}"
    )


def _by_label(table: Any, depth: int) -> Any:
    if depth < 0 or not _axes(table):
        return table
    if depth == 0 or not _axes(table)[0].is_unique:
        return with_nan_for_blanks(table)
    if table.ndim == 1:
        return Labelled(dict(table.items()))
    return Labelled({name: _by_label(x, depth - 1) for name, x in table.items()}, is_frame=True)


def _parted(leaf: Any) -> Any:
    """A pandas object whose floats all differ a little from these, and so from each other."""
    if not hasattr(leaf, "iloc"):
        return leaf
    if leaf.ndim > 1:
        return leaf.apply(_parted)
    factors = np.random.default_rng([*str(leaf.name).encode()]).uniform(1 - PARTING, 1, len(leaf))
    return leaf * factors if leaf.dtype.kind == "f" else leaf


def _price(inputs: Inputs, key: Any) -> np.ndarray | None:
    """The price of the first trade, or None if it does not run."""
    first = inputs.only([0], inputs.book.texts) if inputs.book else inputs
    try:
        found = jax.jit(functools.partial(first.pricer))(first.with_trade(), key)
        return np.asarray(ravel_pytree(found)[0])
    except Exception:
        return None


def _is_same(found: np.ndarray | None, wanted: Any) -> bool:
    if found is None or found.shape != wanted.shape:
        return False
    return np.allclose(found, wanted, SAME_PRICE, 1e-6 * np.abs(wanted).max(), equal_nan=True)
