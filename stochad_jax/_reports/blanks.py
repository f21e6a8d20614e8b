"""Finding the NaNs and blanks among a price's inputs.

A comparison with NaN is simply false, so that a blank strike would give a price of 0 ± 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from stochad_jax._expectation.survey import Survey
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.table import listed


def blanks_read(inputs: Inputs, found: Survey) -> str:
    """A sentence on the blanks that the price reads, or "" if there are none."""
    problems = [f"{name} has blanks" for name, table in inputs.tables if _has_blanks(table)]
    for k, (name, array) in enumerate(zip(inputs.array_names, inputs.arrays, strict=True)):
        if k not in found.unread and len(places := np.argwhere(_is_nan(array))):
            entries = [f"{name}{place.tolist() if place.size else ''}" for place in places[:8]]
            problems.append(f"{listed(entries)} {'is' if len(entries) == 1 else 'are'} NaN")
    if book := inputs.book:
        for k, (name, column) in enumerate(zip(book.names, book.columns, strict=True)):
            is_blank = _is_nan(column).reshape(len(column), -1).any(axis=1)
            if is_blank.any() and len(inputs.arrays) + k not in found.unread:
                labels = [book.labels[trade] for trade in np.flatnonzero(is_blank)]
                problems.append(f"{name} is blank for {listed(labels)}")
    return f"The price reads inputs with no value: {'; '.join(problems)}." if problems else ""


def _is_nan(array: Any) -> np.ndarray:
    is_float = isinstance(array, float) or jnp.issubdtype(array.dtype, jnp.inexact)
    return np.isnan(array) if is_float else np.zeros(np.shape(array), bool)


def _has_blanks(table: Any) -> bool:
    """Whether a pandas object that the price gets as it is has a blank among its numbers."""
    if not hasattr(table, "iloc"):
        return False
    frame = table.to_frame() if table.ndim == 1 else table
    return bool(frame.select_dtypes("number").isna().to_numpy().any())
