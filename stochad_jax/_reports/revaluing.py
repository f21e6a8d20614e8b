"""Running a report's price again at other parameters, on the paths of the report's own batches."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.sharing import for_each
from stochad_jax._operators.options import changed_settings
from stochad_jax._reports.batches import batch_keys, key_from
from stochad_jax._reports.book import CHUNK, Book, in_chunks
from stochad_jax._reports.inputs import Inputs, Pricer
from stochad_jax._reports.programs import jitted_for
from stochad_jax._reports.tracing import Facts, Flat, flattened, traced


class Job(NamedTuple):
    """All that is compiled in."""

    pricer: Pricer
    facts: Facts | None  # None if their jaxpr cannot be used.
    key_kind: Any
    batches: int

    def price(self, arrays: list[Array], key_data: Array) -> tuple[Flat, Array]:
        """As in `flattened`."""
        key, jaxpr = key_from(key_data, self.key_kind), self.facts and self.facts.jaxpr()
        if jaxpr is not None:
            return flattened(jaxpr, self.pricer.varies, arrays, key)
        with changed_settings(batches=self.batches, ladder=(1.0,)):
            return traced(self.pricer, arrays, key)[:2]


class Revaluer:
    """The price on both sides of `at`. Where it raises an error it counts as NaN."""

    def __init__(self, run: Callable, at: np.ndarray, keys: np.ndarray, book: Book | None) -> None:
        self.at, self._run, self._keys, self._book = at, run, keys, book
        self.failure = ""  # The last error that the price raised.

    def around(self, move: np.ndarray, batches: range, wanted: np.ndarray) -> np.ndarray:
        """The prices at `at + move` and `at - move`, by (side, batch, output).

        The trades of a book that have no `wanted` output are not priced, and get NaN.
        """
        by_trade = wanted.reshape(len(self._book.labels) if self._book else 1, -1)
        points = np.stack([self.at + move, self.at - move])
        prices = np.full((2, len(batches), *by_trade.shape), np.nan)
        for trades in in_chunks(np.flatnonzero(by_trade.any(axis=1))):
            if (found := self._at(points, batches, trades)) is not None:
                prices[:, :, trades] = found
                continue
            for side, point in enumerate(points):
                if (found := self._at(np.stack([point, point]), batches, trades)) is not None:
                    prices[side][:, trades] = found[0]
        return prices.reshape(2, len(batches), -1)

    def _at(self, points: np.ndarray, batches: range, trades: np.ndarray) -> np.ndarray | None:
        """By (point, batch, trade, output)."""
        chunk = self._book.chunk(trades) if self._book else None
        try:
            # Each result is fetched at once, so that memory is that of a single batch.
            found = [np.asarray(self._run(points, self._keys[k], chunk), float) for k in batches]
        except Exception as error:  # An assertion or a callback may raise anything.
            self.failure = type(error).__name__
            return None
        by_trade = np.stack(found)[:, : len(trades)] if chunk else np.stack(found)[:, None]
        return np.moveaxis(by_trade, 2, 0)


@contextlib.contextmanager
def on_one_device(
    function: Callable,
    inputs: Inputs,
    facts: Facts,
    key: Array,
    batches: int,
    devices: Sequence[Any] | None,
) -> Iterator[tuple[Callable, np.ndarray]]:
    """A compiled function that has been given its `Job` and the arrays, and the batches' keys."""
    team = tuple(jax.devices() if devices is None else devices)
    keys, key_kind = batch_keys(key, batches)
    # A jaxpr that was traced for several devices cannot run on one.
    job = Job(inputs.pricer, facts if len(team) == 1 else None, key_kind, batches)
    device = next((d for d in team if d.process_index == jax.process_index()), None)
    with (
        jitted_for(inputs.pricer, function) as run,
        jax.default_device(device),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield functools.partial(run, job, inputs.arrays), keys


@contextlib.contextmanager
def revaluer(
    inputs: Inputs, facts: Facts, key: Array, batches: int, devices: Sequence[Any] | None
) -> Iterator[Revaluer]:
    """A `Revaluer` for the batches that `run_batches` has run."""
    moving = itertools.compress(inputs.arrays, inputs.pricer.varies)
    at = np.concatenate([np.ravel(array) for array in moving], dtype=float)
    with on_one_device(_at_points, inputs, facts, key, batches, devices) as (run, keys):
        yield Revaluer(run, at, keys, inputs.book)


def _at_points(job: Job, arrays: list[Array], points: Array, key_data: Array, chunk: Any) -> Array:
    """The price by (point, output), or for a chunk of a book by (trade, point, output)."""

    def of_trade(terms: list[Array]) -> Array:
        price, at = job.price(arrays + terms, key_data)
        try:  # Under a vmap the points share one draw of the noise.
            return jax.vmap(price)(points.astype(at.dtype))
        except (NotImplementedError, ValueError):  # JAX cannot map callbacks and the like.
            return lax.map(price, points.astype(at.dtype))

    return for_each(of_trade, CHUNK, *chunk) if chunk else of_trade([])
