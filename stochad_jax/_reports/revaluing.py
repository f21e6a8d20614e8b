"""Running a report's price again at other parameters, on the paths of the report's own batches."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from stochad_jax._reports.batches import batch_keys, key_from
from stochad_jax._reports.inputs import Inputs, Pricer
from stochad_jax._reports.programs import jitted_for
from stochad_jax._reports.tracing import Facts, flattened, traced


class _Job(NamedTuple):
    """All that is compiled in."""

    pricer: Pricer
    facts: Facts | None  # None if their jaxpr cannot be used.
    key_kind: Any


class Revaluer:
    """The price on both sides of `at`. Where it raises an error it counts as NaN."""

    def __init__(self, run: Callable, at: np.ndarray, keys: np.ndarray, outputs: int) -> None:
        self.at, self._run, self._keys, self._outputs = at, run, keys, outputs
        self.failure = ""  # The last error that the price raised.

    def around(self, move: np.ndarray, batches: range) -> np.ndarray:
        """The prices at `at + move` and `at - move`, by (side, batch, output)."""
        points = np.stack([self.at + move, self.at - move])
        found = self._at(points, batches)
        if found is not None:
            return found
        nothing = np.full((2, len(batches), self._outputs), np.nan)
        sides = (self._at(np.stack([point, point]), batches) for point in points)
        return np.stack([(nothing if side is None else side)[0] for side in sides])

    def _at(self, points: np.ndarray, batches: range) -> np.ndarray | None:
        try:
            # Each result is fetched at once, so that memory is that of a single batch.
            found = [np.asarray(self._run(points, self._keys[k]), float) for k in batches]
        except Exception as error:  # An assertion or a callback may raise anything.
            self.failure = type(error).__name__
            return None
        return np.stack(found, axis=1)


@contextlib.contextmanager
def revaluer(
    inputs: Inputs, facts: Facts, key: Array, batches: int, devices: Sequence[Any] | None
) -> Iterator[Revaluer]:
    """A `Revaluer` for the batches that `run_batches` has run. It uses one device."""
    team = tuple(jax.devices() if devices is None else devices)
    keys, key_kind = batch_keys(key, batches)
    # A jaxpr that was traced for several devices cannot run on one.
    job = _Job(inputs.pricer, facts if len(team) == 1 else None, key_kind)
    moving = itertools.compress(inputs.arrays, inputs.pricer.varies)
    at = np.concatenate([np.ravel(array) for array in moving], dtype=float)
    device = next((d for d in team if d.process_index == jax.process_index()), None)
    with (
        jitted_for(inputs.pricer, _at_points) as run,
        jax.default_device(device),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        at_points = functools.partial(run, job, inputs.arrays)
        yield Revaluer(at_points, at, keys, len(facts.outputs.names()))


def _at_points(job: _Job, arrays: list[Array], points: Array, key_data: Array) -> Array:
    """The price by (point, output). Under a vmap the points share one draw of the noise."""
    key = key_from(key_data, job.key_kind)
    jaxpr = job.facts and job.facts.jaxpr()
    if jaxpr is None:
        price, at, _ = traced(job.pricer, arrays, key)
    else:
        price, at = flattened(jaxpr, job.pricer.varies, arrays, key)
    points = points.astype(at.dtype)
    try:
        return jax.vmap(price)(points)
    except (NotImplementedError, ValueError):  # JAX cannot map some operations, such as callbacks.
        return lax.map(price, points)
