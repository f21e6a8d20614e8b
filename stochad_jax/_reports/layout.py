"""A pytree of arrays, seen as one vector of named numbers."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the numbers of a vector belong. A leaf with no shape holds none of them."""

    structure: Any
    leaf_names: tuple[str, ...]
    shapes: tuple[tuple[int, ...] | None, ...]

    @classmethod
    def of(cls, tree: Any, shapes: Sequence[tuple[int, ...] | None]) -> "Layout":
        named, structure = jax.tree.flatten_with_path(tree)
        return cls(structure, tuple(name_of(path) for path, _ in named), tuple(shapes))

    def names(self, root: str = "") -> list[str]:
        """A name for each number. A tree that is a single number is called `root`."""
        return [
            f"{name}{list(index) if index else ''}" or root
            for name, shape in zip(self.leaf_names, self.shapes, strict=True)
            if shape is not None
            for index in np.ndindex(shape)
        ]

    def places(self) -> list[tuple[int, int]]:
        """For each number, its position in its leaf, and the siblings before that at all depths."""
        by_leaf = _siblings_before(self.structure)
        return [
            (position, before)
            for before, shape in zip(by_leaf, self.shapes, strict=True)
            if shape is not None
            for position in range(math.prod(shape))
        ]


def _siblings_before(structure: Any) -> list[int]:
    if structure.node_data() is None:
        return [0]
    return [k + n for k, child in enumerate(structure.children()) for n in _siblings_before(child)]


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The numbers that a report is about: those that the price returns, for each trade in turn."""

    layout: Layout
    labels: tuple[str, ...] | None  # The trades' labels, if there is a book.

    def names(self) -> list[str]:
        own = self.layout.names()
        if self.labels is None:
            return own
        endings = [f".{name}" if name and name[0] != "[" else name for name in own]
        return [trade + ending for trade in self.labels for ending in endings]

    def nested(self, array: np.ndarray, layouts: Sequence[Layout], axis: int = 0) -> Any:
        """`nested`, for an array that has the outputs along `axis`. The trades come first."""
        if self.labels is not None:
            by_trade = (*array.shape[:axis], len(self.labels), -1, *array.shape[axis + 1 :])
            array, axis = array.reshape(by_trade), axis + 1
        return nested(array, [self.layout, *layouts], axis)


def name_of(path: Sequence[Any]) -> str:
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".")


def nested(array: np.ndarray, layouts: Sequence[Layout], axis: int = 0) -> Any:
    """An array with one axis for each layout from `axis` on, as `jax.hessian` would nest it."""
    if not layouts:
        return array[()]
    leaves, start = list[Any](), 0
    for shape in layouts[0].shapes:
        if shape is None:
            leaves.append(None)
            continue
        part = array.take(range(start, start := start + math.prod(shape)), axis)
        part = part.reshape(array.shape[:axis] + shape + array.shape[axis + 1 :])
        leaves.append(nested(part, layouts[1:], axis + len(shape)))
    return jax.tree.unflatten(layouts[0].structure, leaves)


def as_plain_data(tree: Any) -> Any:
    """A pytree of arrays as dicts, lists and floats. What is not finite becomes None."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | float):
        return np.where(np.isfinite(tree), np.asarray(tree, object), np.array(None)).tolist()
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if type(tree) in (list, tuple):
        return [as_plain_data(child) for _, child in children]
    return {name_of(path): as_plain_data(child) for path, child in children}


def figures(names: Sequence[str], order: int) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name of each figure of one output, and the positions of its parameters."""
    yield "value", ()
    yield from ((f"d/d {name}", (k,)) for k, name in enumerate(names))
    for i, j in itertools.combinations_with_replacement(range(len(names) if order == 2 else 0), 2):
        yield f"d²/d {names[i]}" + ("²" if i == j else f" d {names[j]}"), (i, j)


def label(output: str, name: str) -> str:
    return f"{output}: {name}" if output else name
