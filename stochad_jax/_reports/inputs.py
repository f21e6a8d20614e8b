"""Parting a price's inputs into what is differentiated, what is data, and what is compiled in."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import numbers
import types
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._reports.book import Book, Terms, with_nan_for_blanks
from stochad_jax._reports.layout import Layout
from stochad_jax._reports.snapshots import Snapshot, snapshot

Price = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A value that is compiled in. Its programs are looked up by its `identity`."""

    identity: Any
    get: Callable[[], Any] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, value: Any) -> "Fixed":
        """Known by its hash if another object can equal it, and otherwise by its address.

        In that case it is not kept alive, since its programs are of no use once it is gone.
        """
        is_method = isinstance(value, types.MethodType)
        if not is_method and type(value).__eq__ is not object.__eq__:
            with contextlib.suppress(TypeError):
                return cls((type(value), hash(value), value), lambda: value)
        address = (id(value.__self__), id(value.__func__)) if is_method else id(value)
        try:
            return cls(address, (weakref.WeakMethod if is_method else weakref.ref)(value))
        except TypeError:  # It allows no weak reference.
            return cls(address, lambda: value)

    def when_gone(self, action: Callable[[], None]) -> object:
        """Act once the value has been freed, if what this returns is still alive by then."""
        if not isinstance(self.get, weakref.ref):
            return None
        return type(self.get)(self.get(), lambda _: action())


@dataclasses.dataclass(frozen=True)
class BoundPrice:
    """A price as a function of arrays alone. It is a key to the compiled programs."""

    price: Fixed
    structure: Any  # The pytree structure of (params, args).
    fixed: tuple[Fixed | None, ...]  # By leaf. None stands for the next of the arrays.
    varies: tuple[bool, ...]  # By array, whether it is differentiated.
    terms: Terms | None  # In a book, the last arrays are those of one trade.
    # The price is taken apart if its derivatives up to this order would otherwise miss anything.
    mended_order: int = 0

    def __call__(self, arrays: list[Any], key: Any) -> Any:
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf.get() for leaf in self.fixed]
        params, args = jax.tree.unflatten(self.structure, leaves)
        trade = [self.terms.filled(given)] if self.terms else []
        return self.price.get()(params, key, *trade, *args)

    @property
    def are_terms(self) -> list[bool] | None:
        """By array, whether it belongs to a trade. None if there is no book."""
        shared = self.fixed.count(None)
        return [k >= shared for k in range(len(self.varies))] if self.terms else None

    @property
    def compiled_in(self) -> list[Fixed]:
        return [self.price, *filter(None, self.fixed)]

    def snapshot(self) -> Snapshot:
        """The present state of all that is compiled in."""
        return snapshot(self.structure, *(one.get() for one in self.compiled_in))


class Inputs:
    """A price with all its inputs. The leaves of `params` named in `held` stay fixed.

    The leaves whose addresses are in `as_they_are` are compiled in, and not made arrays.
    """

    def __init__(
        self,
        price: Price,
        params: Any,
        args: Any,
        trades: Any,
        held: Collection[str] = (),
        as_they_are: Collection[int] = (),
    ) -> None:
        if not callable(price):
            raise TypeError(f"price must be a function of (params, key, *args); got {price!r}.")
        if not isinstance(args, tuple):
            raise TypeError(
                f"args must be a tuple, such as args=(strikes,); got {type(args).__name__}."
            )
        self._given, self._as_they_are = (price, params, args, trades), as_they_are
        leaves, structure = jax.tree.flatten((params, args))
        self._leaves = leaves  # The pricer does not keep them alive.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves + jax.tree.leaves(trades)):
            raise TypeError(
                "greeks and check compile `price` themselves. Call them outside jit or vmap."
            )
        names = [name or "params" for name in Layout.of(params, ()).leaf_names]
        arrays, shapes = dict[int, Any](), list[Any]([None] * len(names))
        self.whole_numbers: list[str] = []
        everything = names + [f"args[{name}]" for name in Layout.of(args, ()).leaf_names]
        for k, leaf in enumerate(leaves):
            if getattr(_dtype(leaf), "kind", "") == "m":
                raise TypeError(
                    f"{everything[k]} holds a timedelta64, whose number depends on its unit. Turn "
                    'it into years, as x / np.timedelta64(365, "D") does.'
                )
            if (k < len(names) and names[k] in held) or id(leaf) in as_they_are:
                continue
            if k < len(names) and _is_number(leaf):
                arrays[k], shapes[k] = _as_floats(names[k], leaf), np.shape(leaf)
                self.whole_numbers += [names[k]] if np.asarray(leaf).dtype.kind in "iu" else []
            elif (data := _as_data(leaf)) is not None:
                arrays[k] = data
        self.array_names = [everything[k] for k in arrays]
        self.tables = [
            (everything[k], x) for k, x in enumerate(leaves) if k not in arrays and is_table(x)
        ]
        self.layout = Layout.of(params, shapes)
        self.names = self.layout.names("params")
        if not (self.names or held or any(id(x) in as_they_are for x in leaves[: len(names)])):
            raise ValueError('params holds no numbers. Pass a pytree such as {"spot": 100.0}.')

        fixed = (None if k in arrays else Fixed.of(leaf) for k, leaf in enumerate(leaves))
        varies = tuple(k < len(names) and shapes[k] is not None for k in arrays)
        self.book = None if trades is None else Book(trades)
        terms, columns = (self.book.terms, self.book.columns) if self.book else (None, [])
        varies += (False,) * len(columns)
        self.pricer = BoundPrice(Fixed.of(price), structure, tuple(fixed), varies, terms)
        self.arrays = list(arrays.values())  # Without those of a trade.

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The labels of the trades, if there is a book."""
        return self.book.labels if self.book else None

    def only(self, positions: Sequence[int], read: Iterable[int]) -> "Inputs":
        """These inputs with a part of the book, as in `Book.only`."""
        assert self.book
        part = copy.copy(self)
        part.book = self.book.only(positions, read)
        part.pricer = dataclasses.replace(self.pricer, terms=part.book.terms)
        return part

    def with_trade(self, position: int = 0) -> list[Any]:
        """All the arrays of one call."""
        return self.arrays + (self.book.trade(position) if self.book else [])

    @property
    def parameters(self) -> np.ndarray:
        """All that is differentiated, as one vector."""
        moving = itertools.compress(self.arrays, self.pricer.varies)
        return np.concatenate([np.ravel(array) for array in moving], dtype=float)

    @property
    def epsilon(self) -> float:
        """The relative rounding of the least precise parameter."""
        moving = itertools.compress(self.arrays, self.pricer.varies)
        return max(float(jnp.finfo(array.dtype).eps) for array in moving)

    def can_be_traced(self, key: Any) -> bool:
        """Whether the price runs on these inputs. That costs a trace, and no compilation."""
        first = self.only([0], self.book.texts) if self.book else self
        try:
            jax.eval_shape(functools.partial(first.pricer), first.with_trade(), key)
        except Exception:
            return False
        return True

    def whole_numbers_to_blame(self, key: Any) -> list[str]:
        """The whole numbers in `params` that must be fixed for the price to be traced."""

        def can_be_traced(held: Collection[str]) -> bool:
            return Inputs(*self._given, held, self._as_they_are).can_be_traced(key)

        whole = self.whole_numbers
        if not whole or can_be_traced(()) or not can_be_traced(whole):
            return []
        return [name for name in whole if not can_be_traced({*whole} - {name})]


def is_table(leaf: Any) -> bool:
    """Whether a leaf has labels, as a Series and the tables of pandas and pyarrow do."""
    return hasattr(leaf, "__array__") and (hasattr(leaf, "iloc") or hasattr(leaf, "columns"))


def _dtype(leaf: Any) -> Any:
    """The type of an array's entries, or of a number. None for anything else."""
    if isinstance(leaf, Array):
        return leaf.dtype
    is_array = isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__")
    return with_nan_for_blanks(leaf).dtype if is_array and not isinstance(leaf, type) else None


def _is_number(leaf: Any) -> bool:
    is_plain = isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)
    return is_plain or (_dtype(leaf) is not None and jnp.issubdtype(_dtype(leaf), jnp.number))


def _as_floats(name: str, leaf: Any) -> np.ndarray:
    array = with_nan_for_blanks(leaf)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts instead.")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _as_data(leaf: Any) -> Any:
    """A leaf that may change without a new compilation. None if it has to be compiled in.

    Python's whole numbers and flags are compiled in, since they may set a shape or choose a branch.
    """
    if isinstance(leaf, Array | float):
        return leaf
    dtype = None if isinstance(leaf, int) else _dtype(leaf)
    is_data = dtype is not None and (dtype.kind == "b" or jnp.issubdtype(dtype, jnp.number))
    return with_nan_for_blanks(leaf) if is_data else None
