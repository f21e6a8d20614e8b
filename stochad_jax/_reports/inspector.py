"""Running the batches of a report again, to see the triggers and the noise behind its figures."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stochad_jax._expectation.program.sharing import for_each
from stochad_jax._operators.inspection import Reader, inspecting, read_while
from stochad_jax._reports import derivatives
from stochad_jax._reports.book import CHUNK
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.revaluing import RerunJob, on_one_device
from stochad_jax._reports.tracing import Facts


class Inspector(NamedTuple):
    """Each function takes a batch, and the positions of a chunk of trades."""

    show: Callable[[int, np.ndarray, Reader], None]  # It shows the reader what is sent.
    # By (trade, figure), roughly what the gradients lack at levels that no path lies beyond.
    lost_at_edges: Callable[[int, np.ndarray], np.ndarray]


@contextlib.contextmanager
def inspector(
    inputs: Inputs, facts: Facts, key: Array, batches: int, devices: Sequence[Any] | None
) -> Iterator[Inspector]:
    """An `Inspector` for the batches that `run_batches` has run."""
    program = functools.partial(on_one_device, inputs=inputs, facts=facts, key=key, batches=batches)

    def chunk(trades: np.ndarray) -> Any:
        return inputs.book.chunk(trades) if inputs.book else None

    with (
        program(_send_all, devices=devices) as (send_all, keys),
        program(_at_edges, devices=devices) as (at_edges, _),
    ):

        def show(batch: int, trades: np.ndarray, reader: Reader) -> None:
            read_while(functools.partial(send_all, keys[batch], chunk(trades)), reader)

        def lost_at_edges(batch: int, trades: np.ndarray) -> np.ndarray:
            found = np.asarray(at_edges(keys[batch], chunk(trades)), float)
            return found[: len(trades)] if inputs.book else found[None]

        yield Inspector(show, lost_at_edges)


def _at_edges(job: RerunJob, arrays: list[Array], key_data: Array, chunk: Any) -> Array:
    def of_trade(terms: list[Array]) -> Array:
        price, at = job.price(arrays + terms, key_data)

        def gradients(of_means: str) -> Array:
            with inspecting(of_means):
                return derivatives.in_reverse(price, at)[1].ravel()

        return gradients("edges") - gradients("nothing")

    return for_each(of_trade, CHUNK, *chunk) if chunk else of_trade([])


def _send_all(job: RerunJob, arrays: list[Array], key_data: Array, chunk: Any) -> None:
    def of_trade(terms: list[Array]) -> tuple:
        price, at = job.price(arrays + terms, key_data)
        with inspecting(True):
            jax.grad(lambda at: price(at).sum())(at)
        return ()

    if chunk:
        for_each(of_trade, CHUNK, *chunk)
    else:
        of_trade([])
