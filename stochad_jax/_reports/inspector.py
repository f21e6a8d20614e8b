"""Running the batches of a report again, to see the triggers and the noise behind its figures."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from stochad_jax._operators.inspection import Reader, inspecting, read_while
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.revaluing import Job, on_one_device
from stochad_jax._reports.sharing import for_each_trade
from stochad_jax._reports.tracing import Facts

# It runs one batch for a chunk of trades, and shows the reader what is sent.
Inspector = Callable[[int, np.ndarray, Reader], None]


@contextlib.contextmanager
def inspector(
    inputs: Inputs, facts: Facts, key: Array, batches: int, devices: Sequence[Any] | None
) -> Iterator[Inspector]:
    """An `Inspector` for the batches that `run_batches` has run."""
    with on_one_device(_send_all, inputs, facts, key, batches, devices) as (run, keys):

        def inspect(batch: int, trades: np.ndarray, reader: Reader) -> None:
            chunk = inputs.book.chunk(trades) if inputs.book else None
            read_while(functools.partial(run, keys[batch], chunk), reader)

        yield inspect


def _send_all(job: Job, arrays: list[Array], key_data: Array, chunk: Any) -> None:
    def of_trade(terms: list[Array]) -> tuple:
        price, at = job.price(arrays + terms, key_data)
        with inspecting(True):
            jax.grad(lambda at: price(at).sum())(at)
        return ()

    if chunk:
        for_each_trade(of_trade, *chunk)
    else:
        of_trade([])
