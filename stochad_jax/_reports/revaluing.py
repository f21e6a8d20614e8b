"""Running a report's price again at other parameters, on the paths of the report's own batches."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stochad_jax._expectation.program.sharing import for_each
from stochad_jax._operators.options import changed_settings
from stochad_jax._reports.batches import batch_keys, key_from
from stochad_jax._reports.book import CHUNK, Book, in_chunks
from stochad_jax._reports.differences import BUMPS
from stochad_jax._reports.inputs import BoundPrice, Inputs
from stochad_jax._reports.programs import jitted_for
from stochad_jax._reports.tracing import Facts, Flat, flattened, traced

# One run prices at up to this many values of the parameters.
MOST_POINTS = 4 * len(BUMPS)


class RerunJob(NamedTuple):
    """All that is compiled in."""

    pricer: BoundPrice
    facts: Facts | None  # None if their jaxpr cannot be used.
    key_kind: Any
    batches: int

    def price(self, arrays: list[Array], key_data: Array) -> tuple[Flat, Array]:
        """The price on one key as a flat function, and the vector at which it is wanted."""
        key, jaxpr = key_from(key_data, self.key_kind), self.facts and self.facts.jaxpr()
        if jaxpr is not None:
            return flattened(jaxpr, self.pricer.varies, arrays, key)
        with changed_settings(batches=self.batches, width_factors=(1.0,)):
            return traced(self.pricer, arrays, key)[:2]


class Revaluer:
    """The price on both sides of `at`. Where it raises an error it counts as NaN."""

    def __init__(self, run: Callable, at: np.ndarray, keys: np.ndarray, book: Book | None) -> None:
        self.at, self._run, self._keys, self._book = at, run, keys, book
        self.sizes = np.where(at == 0, 1, np.abs(at))  # Bumps are shares of these.
        self.failure = ""  # The last error that the price raised.

    def move(self, group: tuple[int, ...], steps: np.ndarray) -> np.ndarray:
        """A step in each of some parameters, as a vector over all."""
        move = np.zeros_like(self.at)
        move[list(group)] = steps
        return move

    def changes(
        self,
        moves: list[np.ndarray],
        sizes: list[float],
        batches: range,
        wanted: np.ndarray,
        values: np.ndarray,
    ) -> np.ndarray:
        """By (size, batch, output), the difference along one move, or the second along two.

        `values` holds the prices with no move, by (batch, output).
        """
        if not batches:
            return np.empty((len(sizes), 0, len(wanted)))

        def around(*lines: np.ndarray) -> np.ndarray:
            return self.around([x * line for line in lines for x in sizes], batches, wanted)

        if len(moves) == 1:
            up, down = around(moves[0])
            return (up - down) / 2
        if np.array_equal(moves[0], moves[1]):
            return (around(2 * moves[0]).sum(axis=0) - 2 * values[batches]) / 4
        together, apart = np.split(around(moves[0] + moves[1], moves[0] - moves[1]).sum(axis=0), 2)
        return (together - apart) / 4

    def around(self, moves: Sequence[np.ndarray], batches: range, wanted: np.ndarray) -> np.ndarray:
        """The prices at `at + move` and `at - move`, by (side, move, batch, output).

        The trades of a book that have no `wanted` output are not priced, and get NaN.
        """
        by_trade = wanted.reshape(len(self._book.labels) if self._book else 1, -1)
        points = self.at + np.concatenate([moves, np.negative(moves)])
        prices = np.full((len(points), len(batches), *by_trade.shape), np.nan)
        for trades in in_chunks(np.flatnonzero(by_trade.any(axis=1))):
            if (found := self._at(points, batches, trades)) is not None:
                prices[:, :, trades] = found
                continue
            for k, point in enumerate(points):
                if (found := self._at(point[None], batches, trades)) is not None:
                    prices[k][:, trades] = found[0]
        return prices.reshape(2, len(moves), len(batches), -1)

    def _at(self, points: np.ndarray, batches: range, trades: np.ndarray) -> np.ndarray | None:
        """The prices by (point, batch, trade, output)."""
        chunk = self._book.chunk(trades) if self._book else None
        filled = np.resize(points, (MOST_POINTS, len(self.at))), np.asarray(len(points), np.int32)

        def on_batch(k: int) -> np.ndarray:
            found = np.asarray(self._run(filled, self._keys[k], chunk))[: len(points)]
            return (found[:, : len(trades)] if chunk else found[:, None]).astype(float)

        try:  # Each result is fetched at once, so that memory is that of a single batch.
            return np.stack([on_batch(k) for k in batches], axis=1)
        except Exception as error:  # An assertion or a callback may raise anything.
            self.failure = type(error).__name__
            return None


@contextlib.contextmanager
def on_one_device(
    function: Callable,
    inputs: Inputs,
    facts: Facts,
    key: Array,
    batches: int,
    devices: Sequence[Any] | None,
) -> Iterator[tuple[Callable, np.ndarray]]:
    """A compiled function that has been given its job and the arrays, and the batches' keys."""
    team = tuple(jax.devices() if devices is None else devices)
    keys, key_kind = batch_keys(key, batches)
    # A jaxpr that was traced for several devices cannot run on one.
    job = RerunJob(inputs.pricer, facts if len(team) == 1 else None, key_kind, batches)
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
    with on_one_device(_at_points, inputs, facts, key, batches, devices) as (run, keys):
        yield Revaluer(run, inputs.parameters, keys, inputs.book)


def _at_points(
    job: RerunJob, arrays: list[Array], points: Any, key_data: Array, chunk: Any
) -> Array:
    """The price by (point, output), or for a chunk of a book by (point, trade, output).

    The points come with their number. They share all work that no parameter changes.
    """

    def at_point(point: list[Array]) -> Array:
        def of_trade(terms: list[Array]) -> Array:
            price, at = job.price(arrays + terms, key_data)
            return price(point[0].astype(at.dtype))

        return for_each(of_trade, CHUNK, *chunk) if chunk else of_trade([])

    return for_each(at_point, MOST_POINTS, [points[0]], points[1])
