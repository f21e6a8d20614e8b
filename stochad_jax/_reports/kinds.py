"""Parting a book into *kinds*: trades that have the same text in all columns that the price uses.

Each kind is compiled apart. Tracing shows which columns are used, and that may differ by kind.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stochad_jax._expectation.derivatives.fingerprints import Fingerprint
from stochad_jax._reports.inputs import BoundPrice, Inputs
from stochad_jax._reports.placeholders import TextWanted, type_name
from stochad_jax._reports.programs import jitted_for
from stochad_jax._reports.table import listed

# Each kind takes seconds to compile, so a book with more than these is taken for a mistake.
MOST_KINDS = 64


def by_kind(inputs: Inputs, key: Array) -> list[Inputs]:
    """The inputs of each kind. With no book, or no text that is used, there is only one."""
    kinds, waiting = list[Inputs](), [inputs]
    while waiting:
        part = waiting.pop()
        if not part.book or (column := _next_used(part, key)) is None:
            kinds.append(part)
            continue
        name, groups = part.book.text_names[column], part.book.groups(column)
        if (count := len(kinds) + len(waiting) + len(groups)) > MOST_KINDS:
            raise ValueError(
                f"price uses the text of {name}, which parts the book into {count:,} kinds or "
                f"more. Each kind is compiled apart, so the limit is {MOST_KINDS}. If that text "
                "picks a number, such as the position of an asset, make a column of those numbers."
            )
        if blank := [part.book.labels[k] for k in np.flatnonzero(_are_blank(part, column))]:
            raise ValueError(
                f"price uses {name}, which is blank for {listed(blank)}. Fill it in, as "
                '.fillna("none") does, and test for that text.'
            )
        waiting += [part.only(group, [column]) for group in reversed(groups)]
    return kinds


def in_order(kinds: Sequence[Inputs], arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Join the figures of the kinds, whose outputs lie along `axis`, in the order of the book."""
    if len(kinds) == 1:
        return arrays[0]
    positions = np.concatenate([kind.book.positions for kind in kinds if kind.book])
    joined = np.concatenate(arrays, axis)
    trades = np.repeat(positions, joined.shape[axis] // len(positions))
    return joined.take(np.argsort(trades, kind="stable"), axis)


def check_same_outputs(kinds: Sequence[Inputs], outputs: Sequence[Any]) -> None:
    """`outputs` has the `Layout` of each kind's result."""
    for kind, own in zip(kinds, outputs, strict=True):
        if own != outputs[0] and kind.labels and kinds[0].labels:
            raise TypeError(
                f"price must return the same figures for every trade, but gives "
                f"{listed(outputs[0].names('one number'))} for {kinds[0].labels[0]}, and "
                f"{listed(own.names('one number'))} for {kind.labels[0]}. Return 0.0 for a "
                "figure that a trade lacks."
            )


def _are_blank(inputs: Inputs, column: int) -> list[bool]:
    return [text is None for text in inputs.book.texts[column]] if inputs.book else []


def _next_used(inputs: Inputs, key: Array) -> int | None:
    """The first column of text that the price uses, of those that it is not given yet."""
    assert inputs.book
    unread = [k for k in inputs.book.texts if k not in dict(inputs.book.terms.texts)]
    if not unread:
        return None
    with_blanks = tuple(k for k in unread if any(_are_blank(inputs, k)))
    with jitted_for(inputs.pricer, _used) as used:
        try:
            found = used.eval_shape((inputs.pricer, with_blanks), inputs.with_trade(), key)
        except Exception as error:  # Any other fault is raised when the price is run.
            found = [k for k in unread if type_name(k) in str(error)]
    return next(iter(found), None)


def _used(
    job: tuple[BoundPrice, tuple[int, ...]], arrays: list[Array], key: Array
) -> dict[int, None]:
    """The first column that is used, as the key of a dict, so that jit remembers it."""
    pricer, with_blanks = job

    def program(blank: Sequence[int]) -> Any:
        assert pricer.terms
        texts = (*pricer.terms.texts, *((k, None) for k in blank))
        own = dataclasses.replace(pricer, terms=dataclasses.replace(pricer.terms, texts=texts))
        return Fingerprint(jax.make_jaxpr(functools.partial(own))(arrays, key)).key

    try:
        usual = program([])
    except TextWanted as wanted:
        return {wanted.column: None}
    for column in with_blanks:  # A test such as `is None` does not ask the placeholder.
        try:
            if program([column]) != usual:
                return {column: None}
        except TextWanted:
            return {column: None}
    return {}
