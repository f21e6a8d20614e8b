"""Reading the `trades` of a book: columns that each hold one *term* of every trade."""

import dataclasses
import itertools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from stochad_jax._reports.layout import name_of
from stochad_jax._reports.table import listed

# Trades are priced in *chunks* of up to this many, which share the work that no term changes.
CHUNK = 64


class Row(dict):
    """One row of a table. A term can be read as row["strike"] or as row.strike."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"trades has no column {name!r}. It has {list(self)}.")
        return self[name]


jax.tree_util.register_pytree_with_keys(
    Row,
    lambda row: ([(jax.tree_util.DictKey(name), row[name]) for name in row], tuple(row)),
    lambda names, terms: Row(zip(names, terms, strict=True)),
)


class UnusableColumnError(TypeError, ValueError):
    """A column holds text, blanks, or entries of different lengths."""


class NoNumber:
    """The term from a column of text, dates or the like. A price may ignore it, but not use it."""

    def __init__(self, complaint: str) -> None:
        self._complaint = complaint

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UnusableColumnError(self._complaint)

    def __getattr__(self, name: str) -> NoReturn:
        raise (AttributeError if name.startswith("_") else TypeError)(self._complaint)

    def __repr__(self) -> str:
        return f"<{self._complaint}>"


for _name in (
    *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "radd", "rsub", "rmul", "rtruediv"),
    *("rfloordiv", "rmod", "rpow", "eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "bool", "int"),
    *("float", "index", "hash", "len", "getitem", "contains", "array"),
):
    setattr(NoNumber, f"__{_name}__", NoNumber.refuse)


@dataclasses.dataclass(frozen=True)
class Terms:
    """The form of one trade."""

    structure: Any
    complaints: tuple[str | None, ...]  # By column, why it cannot be used, or None if it can.

    def filled(self, arrays: Iterator[Any]) -> Any:
        """A trade with the next of the arrays in each column of numbers."""
        leaves = [NoNumber(why) if why else next(arrays) for why in self.complaints]
        return jax.tree.unflatten(self.structure, leaves)


class Book:
    """The `trades` of a report. Its `columns` are those that hold numbers."""

    def __init__(self, trades: Any) -> None:
        is_table = hasattr(trades, "columns") and hasattr(trades, "shape")
        tree = _as_row(trades) if is_table else trades
        named, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_listed_column)
        names = [f"trades[{name_of(path)!r}]" if path else "trades" for path, _ in named]
        columns = [_as_column(name, leaf) for name, (_, leaf) in zip(names, named, strict=True)]
        _check_lengths(names, columns)
        self.labels = _labels([leaf for _, leaf in named], len(columns[0]))
        self.columns = [_for_jax(column) for column in columns if _holds_numbers(column)]
        self.names = list(itertools.compress(names, map(_holds_numbers, columns)))
        complaints = (_complaint(*one, self.labels) for one in zip(names, columns, strict=True))
        self.terms = Terms(structure, tuple(complaints))
        if not self.columns:
            raise UnusableColumnError(self.terms.complaints[0])

    def trade(self, position: int) -> list[np.ndarray]:
        """The numbers of one trade."""
        return [column[position, ...] for column in self.columns]

    def chunk(self, positions: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The columns of up to `CHUNK` trades, filled up with repeats, and the number of trades."""
        filled = np.resize(positions, CHUNK)
        return [column[filled] for column in self.columns], np.asarray(len(positions), np.int32)


def in_chunks(positions: np.ndarray) -> list[np.ndarray]:
    return [positions[first : first + CHUNK] for first in range(0, len(positions), CHUNK)]


def _is_listed_column(node: Any) -> bool:
    """Whether a Python sequence is a column, and not a collection of columns."""
    if type(node) not in (list, tuple):
        return False
    entries = (numbers.Number, np.generic, str, type(None), *[list] * (type(node) is list))
    return all(isinstance(entry, entries) for entry in node)


def with_nan_for_blanks(leaf: Any) -> np.ndarray:
    """An array. NumPy would keep whatever number lies under the mask of a masked one."""
    return leaf.astype(float).filled(np.nan) if np.ma.is_masked(leaf) else np.asarray(leaf)


def _as_row(table: Any) -> Row:
    names = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"The columns of trades need distinct names; got {names}.")
    return Row((name, table[name]) for name in names)


def _as_column(name: str, leaf: Any) -> np.ndarray:
    try:
        column = with_nan_for_blanks(leaf)
        if column.dtype == object and column.ndim == 1:  # Its entries may be numbers or arrays.
            column = np.array(column.tolist())
    except ValueError:  # Its entries differ in length.
        column = np.fromiter(leaf, object)
    if column.ndim == 0:
        raise ValueError(
            f"{name} must be a column with an entry for each trade; got {leaf!r}. Pass what all "
            "trades share in args, and turn a list of records into a pandas.DataFrame."
        )
    return column


def _check_lengths(names: Sequence[str], columns: Sequence[np.ndarray]) -> None:
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name} has {len(x)}" for name, x in zip(names, columns, strict=True))
        raise ValueError(
            f"The columns of trades must have the same length, but {lengths}. Give each an entry "
            "for each trade, and pass what all trades share in args."
        )
    if not columns or not len(columns[0]):
        raise ValueError('trades is empty. Pass at least one trade, such as {"strike": [100.0]}.')


def _labels(leaves: Sequence[Any], count: int) -> tuple[str, ...]:
    """The index of any pandas columns, or else the positions."""
    indices = [leaf.index for leaf in leaves if hasattr(getattr(leaf, "index", None), "equals")]
    if not all(index.equals(indices[0]) for index in indices):
        raise ValueError(
            "The columns of trades have different indices, so their rows may not belong together. "
            "Join them in one pandas.DataFrame."
        )
    return tuple(map(str, indices[0])) if indices else tuple(f"[{k}]" for k in range(count))


def _holds_numbers(column: np.ndarray) -> bool:
    kind = column.dtype.kind
    return kind == "b" or (kind != "m" and jnp.issubdtype(column.dtype, jnp.number))


def _complaint(name: str, column: np.ndarray, labels: Sequence[str]) -> str | None:
    if _holds_numbers(column):
        return None
    entries = column.ravel().tolist()
    if any(np.ndim(entry) for entry in entries):
        return (
            f"The entries of {name} differ in length, so price cannot use them. Pad them to one "
            "length, or price each kind of trade as a book of its own."
        )
    is_blank = [entry is None or type(entry).__name__ == "NAType" for entry in entries]
    others = (entry for entry, flag in zip(entries, is_blank, strict=True) if not flag)
    if any(is_blank) and all(isinstance(entry, numbers.Number) for entry in others):
        by_trade = np.reshape(is_blank, (len(labels), -1)).any(axis=1)
        blank = [labels[k] for k in np.flatnonzero(by_trade).tolist()]
        return f"{name} is blank for {listed(blank)}, and that is not a plain number. Fill it in."
    example = next((entry for entry in entries if type(entry) not in (int, float)), column.dtype)
    return (
        f"{name} holds {example!r}, which is not a plain number, so price cannot use it. Turn that "
        "column into floats or flags: a date into years, or a kind into a flag such as is_call."
    )


def _for_jax(column: np.ndarray) -> np.ndarray:
    """In JAX's own precision. Whole numbers that would overflow there become floats."""
    narrowed = column.astype(jax.dtypes.canonicalize_dtype(column.dtype))
    if column.dtype.kind in "iu" and np.any(narrowed != column):
        return column.astype(jax.dtypes.canonicalize_dtype(float))
    return narrowed
