"""Reading the `trades` of a book: columns that each hold one *term* of every trade."""

import copy
import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from stochad_jax._reports.layout import name_of
from stochad_jax._reports.placeholders import NoNumber, UnusableColumnError, unread_text
from stochad_jax._reports.table import listed

# Trades are priced in *chunks* of up to this many, which share the work that no term changes.
CHUNK = 512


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


@dataclasses.dataclass(frozen=True)
class Terms:
    """The form of one trade. Its columns are known by their positions."""

    structure: Any
    contents: tuple[Literal["numbers", "text", "other"], ...]
    complaints: tuple[str, ...] = dataclasses.field(compare=False)  # Why others cannot be used.
    texts: tuple[tuple[int, str | None], ...] = ()  # The entries that all trades of a kind share.

    def filled(self, arrays: Iterator[Any]) -> Any:
        """A trade with the next of the arrays in each column of numbers."""
        texts = dict(self.texts)

        def term(k: int, content: str) -> Any:
            if content == "text":
                return texts[k] if k in texts else unread_text(k)
            return next(arrays) if content == "numbers" else NoNumber(self.complaints[k])

        terms = itertools.starmap(term, enumerate(self.contents))
        return jax.tree.unflatten(self.structure, terms)


class Book:
    """The `trades` of a report, or those of one kind. Its `columns` are those that hold numbers."""

    def __init__(self, trades: Any) -> None:
        is_table = hasattr(trades, "columns") and hasattr(trades, "shape")
        tree = _as_row(trades) if is_table else trades
        named, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_listed_column)
        names = [f"trades[{name_of(path)!r}]" if path else "trades" for path, _ in named]
        columns = [_as_column(name, leaf) for name, (_, leaf) in zip(names, named, strict=True)]
        _check_lengths(names, columns)
        self.labels = _labels([leaf for _, leaf in named], len(columns[0]))
        self.positions = np.arange(len(self.labels))  # In the whole book.
        self.columns = [_for_jax(column) for column in columns if _holds_numbers(column)]
        self.names = list(itertools.compress(names, map(_holds_numbers, columns)))
        self.texts = {k: _as_text(x) for k, x in enumerate(columns) if _holds_text(x)}
        self.text_names = {k: names[k] for k in self.texts}
        contents: Any = tuple(
            "numbers" if _holds_numbers(column) else "text" if k in self.texts else "other"
            for k, column in enumerate(columns)
        )
        complaints = tuple(
            _complaint(name, column, self.labels) if content == "other" else ""
            for name, column, content in zip(names, columns, contents, strict=True)
        )
        self.terms = Terms(structure, contents, complaints)
        if not self.columns and not self.texts:
            raise UnusableColumnError(complaints[0])

    def only(self, positions: Sequence[int], read: Iterable[int]) -> "Book":
        """Some trades that have the same text in the columns to be `read`."""
        part, rows = copy.copy(self), np.array(positions)
        part.labels, part.positions = tuple(self.labels[k] for k in rows), self.positions[rows]
        part.columns = [column[rows] for column in self.columns]
        part.texts = {k: column[rows] for k, column in self.texts.items()}
        texts = dict(self.terms.texts) | {k: part.texts[k][0] for k in read}
        part.terms = dataclasses.replace(self.terms, texts=tuple(sorted(texts.items())))
        return part

    def groups(self, column: int) -> list[list[int]]:
        """The positions of the trades that have each text in a column."""
        return list(positions_by_label(self.texts[column]).values())

    def trade(self, position: int) -> list[np.ndarray]:
        """The numbers of one trade."""
        return [column[position, ...] for column in self.columns]

    def chunk(self, positions: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The columns of up to `CHUNK` trades, filled up with repeats, and the number of trades."""
        filled = np.resize(positions, CHUNK)
        return [column[filled] for column in self.columns], np.asarray(len(positions), np.int32)


def in_chunks(positions: np.ndarray) -> list[np.ndarray]:
    return [positions[first : first + CHUNK] for first in range(0, len(positions), CHUNK)]


def positions_by_label(labels: Iterable[Hashable]) -> dict[Any, list[int]]:
    """In the order in which the labels first appear."""
    found: dict[Any, list[int]] = {}
    for position, label in enumerate(labels):
        found.setdefault(label, []).append(position)
    return found


def is_blank(entry: Any) -> bool:
    is_nan = isinstance(entry, float | np.floating | np.datetime64) and np.isnan(entry)
    return is_nan or entry is None or type(entry).__name__ in ("NAType", "NaTType")


def _is_listed_column(node: Any) -> bool:
    """Whether a Python sequence is a column, and not a collection of columns."""
    if type(node) not in (list, tuple):
        return False
    entries = (numbers.Number, np.generic, str, type(None), *[list] * (type(node) is list))
    return all(isinstance(entry, entries) for entry in node)


def with_nan_for_blanks(leaf: Any) -> np.ndarray:
    """An array. NumPy would keep whatever lies under the mask of a masked or a coded column."""
    if np.ma.is_masked(leaf):
        return leaf.astype(float).filled(np.nan)
    array = np.asarray(decoded(leaf))
    if array.dtype == object and hasattr(leaf, "iloc"):  # Such are the nullable types of pandas.
        dtypes = leaf.dtypes if leaf.ndim > 1 else [leaf.dtype]
        if all(dtype.kind in "iuf" for dtype in dtypes):
            return leaf.to_numpy(float, na_value=np.nan)
    return array


def decoded(column: Any) -> Any:
    """A dictionary column of pyarrow's as a plain one. Anything else stays as it is."""
    is_coded = hasattr(getattr(column, "type", None), "index_type")
    return column.cast(column.type.value_type) if is_coded else column


def _as_row(table: Any) -> Row:
    names = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"The columns of trades need distinct names; got {names}.")
    return Row((name, table[name]) for name in names)


def _as_column(name: str, leaf: Any) -> np.ndarray:
    try:
        column = with_nan_for_blanks(leaf)
        if column.dtype.kind in "UT":  # NumPy spells out the blanks and numbers among text.
            column = np.asarray(decoded(leaf), object)
        if column.dtype == object and not any(isinstance(entry, str) for entry in column.flat):
            column = np.array(column.tolist())  # Its entries may be numbers or arrays.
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


def _holds_text(column: np.ndarray) -> bool:
    if column.dtype != object or column.ndim > 1:
        return False
    return {isinstance(entry, str) for entry in column if not is_blank(entry)} == {True}


def _as_text(column: np.ndarray) -> np.ndarray:
    return np.array([entry if isinstance(entry, str) else None for entry in column], object)


def _complaint(name: str, column: np.ndarray, labels: Sequence[str]) -> str:
    entries = column.ravel().tolist()
    if any(np.ndim(entry) for entry in entries):
        return (
            f"The entries of {name} differ in length, so price cannot use them. Pad them to one "
            "length, or price each kind of trade as a book of its own."
        )
    are_blank = list(map(is_blank, entries))
    others = (entry for entry, flag in zip(entries, are_blank, strict=True) if not flag)
    if any(are_blank) and all(isinstance(entry, numbers.Number) for entry in others):
        by_trade = np.reshape(are_blank, (len(labels), -1)).any(axis=1)
        blank = [labels[k] for k in np.flatnonzero(by_trade).tolist()]
        return f"{name} is blank for {listed(blank)}, and that is not a plain number. Fill it in."
    example = next((entry for entry in entries if type(entry) not in (int, float)), column.dtype)
    return (
        f"{name} holds {example!r}, which is not a plain number, so price cannot use it. Turn that "
        "column into floats, flags or plain text, such as a date into years."
    )


def _for_jax(column: np.ndarray) -> np.ndarray:
    """In JAX's own precision. Whole numbers that would overflow there become floats."""
    narrowed = column.astype(jax.dtypes.canonicalize_dtype(column.dtype))
    if column.dtype.kind in "iu" and np.any(narrowed != column):
        return column.astype(jax.dtypes.canonicalize_dtype(float))
    return narrowed
