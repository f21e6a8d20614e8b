"""Measuring a price on independent batches, spread over the devices."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from stochad_jax._expectation.program.sharing import for_each
from stochad_jax._operators.options import WIDTH_AXIS, changed_settings, in_book
from stochad_jax._reports.book import CHUNK, in_chunks
from stochad_jax._reports.inputs import BoundPrice, Inputs
from stochad_jax._reports.placeholders import NoNumber
from stochad_jax._reports.programs import jitted_for
from stochad_jax._reports.tracing import Facts, Flat, traced

Progress = Callable[[range], Iterable[int]]
# What to compute on one batch, from its flat price, the vector of its parameters and its facts.
Measure = Callable[[Flat, Array, Facts], tuple[Array, ...]]


class _BatchJob(NamedTuple):
    """All that is compiled in."""

    measure: Measure
    pricer: BoundPrice
    width_factors: tuple[float, ...]
    team: tuple
    key_kind: Any


def run_batches(
    measure: Measure,
    inputs: Inputs,
    key: Array,
    batches: int,
    width_factors: tuple[float, ...] = (),
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> tuple[tuple[np.ndarray, ...], Facts]:
    """`measure` on each batch, as float64 arrays with (batch, width) as new first axes.

    The `width_factors` are as in `Settings`. With none there is one width. Batch k uses the k-th of
    `jax.random.split(key, batches)` wherever it runs. Each device holds one *task* at a time, which
    is a batch, and in a book also a chunk of trades. The third axis of the arrays then has the
    results of one trade after those of another.
    """
    if progress is not None and not callable(progress):
        raise TypeError("progress wraps the loop over batches. Pass progress=tqdm.auto.tqdm.")
    team = tuple(jax.devices() if devices is None else devices)
    if not team:
        raise ValueError("devices is empty. Leave it out to use every device.")
    key_data, key_kind = batch_keys(key, batches)
    job = _BatchJob(measure, inputs.pricer, width_factors, team, key_kind)

    book, results = inputs.book, list[list[np.ndarray]]()
    chunks = in_chunks(np.arange(len(book.labels))) if book else [np.arange(1)]
    tasks = list(itertools.product(range(batches), chunks))
    with changed_settings(batches=int(batches)), jitted_for(job.pricer, _round) as run_round:
        for first in (progress or iter)(range(0, len(tasks), len(team))):
            own = tasks[first : first + len(team)]
            # Devices that are left over in the last round repeat a task, which is cut off below.
            given = [
                (key_data[batch], book.chunk(trades) if book else None)
                for batch, trades in own + own[-1:] * (len(team) - len(own))
            ]
            try:
                with jax.default_device(team[0] if len(team) == 1 else None):
                    found, facts = run_round(job, inputs.arrays, *jax.tree.map(_stacked, *given))
            except Exception as error:
                _name_the_input_to_blame(error, inputs, key)
                raise
            arrays = [np.asarray(array, float) for array in found]
            for k, (_, trades) in enumerate(own):
                results.append([x[k, : len(trades)] if book else x[k, None] for x in arrays])
    return tuple(_by_batch(parts, batches) for parts in zip(*results, strict=True)), facts


def _stacked(*by_device: np.ndarray) -> np.ndarray:
    return np.stack(by_device)


def _by_batch(by_task: Sequence[np.ndarray], batches: int) -> np.ndarray:
    """Join arrays by (trade, width, output, ...), with the outputs of the trades in a row."""
    widths, _, *others = by_task[0].shape[1:]
    by_trade = np.concatenate(by_task).reshape(batches, -1, *by_task[0].shape[1:])
    return by_trade.swapaxes(1, 2).reshape(batches, widths, -1, *others)


def _name_the_input_to_blame(error: Exception, inputs: Inputs, key: Array) -> None:
    if names := inputs.whole_numbers_to_blame(key):
        raise TypeError(
            f"Whole numbers in params are differentiated, so price got a float for "
            f"{', '.join(names)}, where it needs a fixed whole number for a shape, a count or an "
            "index. Pass that in args instead, or make it a static field of its module."
        ) from error
    if inputs.book and NoNumber.__name__ in str(error):  # JAX has refused it, without its name.
        raise TypeError(" ".join(filter(None, inputs.book.terms.complaints))) from error
    if inputs.book and inputs.book.terms.texts:
        columns, texts = inputs.book.text_names, inputs.book.terms.texts
        held = ", ".join(f"{columns[k]} holds {text!r}" for k, text in texts)
        error.add_note(f"In this trade {held}. Text reaches price as a string, and not a number.")
    if isinstance(error, jax.errors.ConcretizationTypeError):
        error.add_note(
            "Floats and arrays in params and args are traced, and so are the numbers of a trade. "
            "Python's whole numbers, flags and strings in args are not, and neither is anything "
            "that price closes over."
        )


def batch_keys(key: Array, batches: int) -> tuple[np.ndarray, Any]:
    """The batches' keys as plain data, and the kind of key that they came from, if it had one."""
    typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (key.ndim == 0 if typed else getattr(key, "dtype", None) == np.uint32):
        raise TypeError(f"key must be one random key, such as jax.random.key(0); got {key!r}.")
    keys = jax.random.split(key, batches)
    return np.asarray(jax.random.key_data(keys)), jax.random.key_impl(key) if typed else None


def key_from(data: Array, kind: Any) -> Array:
    """Undo `batch_keys` for one batch."""
    return data if kind is None else jax.random.wrap_key_data(data, impl=kind)


def _round(
    job: _BatchJob, arrays: list[Array], keys: Array, chunks: Any
) -> tuple[tuple[Array, ...], Facts]:
    """One task on each device. Every process receives all the results."""

    def one_task(arrays: list[Array], keys: Array, chunks: Any) -> Any:
        key, chunk = key_from(keys[0], job.key_kind), jax.tree.map(lambda x: x[0], chunks)

        def of_trade(terms: list[Array]) -> Any:
            return _at_all_widths(job, arrays + terms, key)

        found = for_each(of_trade, CHUNK, *chunk) if chunk else of_trade([])
        return jax.tree.map(lambda array: array[None], found)

    if len(job.team) == 1:
        return one_task(arrays, keys, chunks)
    # With check_vma off, a gradient stays with its own batch instead of being summed over devices.
    return jax.shard_map(
        lambda *args: lax.all_gather(one_task(*args), "batches", tiled=True),
        mesh=Mesh(np.array(job.team), ("batches",)),
        in_specs=(PartitionSpec(), PartitionSpec("batches"), PartitionSpec("batches")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(arrays, keys, chunks)


def _at_all_widths(
    job: _BatchJob, arrays: list[Array], key: Array
) -> tuple[tuple[Array, ...], Facts]:
    """`job.measure` for each width of window.

    The widths run under a vmap, so that whatever does not depend on the windows is computed and
    compiled only once.
    """

    def measured(width_factors: tuple[float, ...]) -> tuple[tuple[Array, ...], Facts]:
        with changed_settings(width_factors=width_factors):
            price, at, facts = traced(job.pricer, arrays, key)
            with in_book(len(facts.outputs.names()) > 1):
                return job.measure(price, at, facts), facts

    if len(job.width_factors) > 1:
        # JAX raises these for a backward rule that it cannot map, such as one with a callback. The
        # widths then run one by one. If the price itself has raised them, it does so again there.
        with contextlib.suppress(NotImplementedError, ValueError):
            mapped = jax.vmap(
                lambda: measured(job.width_factors),
                axis_name=WIDTH_AXIS,
                axis_size=len(job.width_factors),
            )
            return mapped()
    found, facts = zip(
        *([measured((factor,)) for factor in job.width_factors] or [measured(())]), strict=True
    )
    return jax.tree.map(lambda *by_width: jnp.stack(by_width), *found), facts[0]


def mean_and_error(by_batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over batches, and its standard error."""
    with np.errstate(invalid="ignore"):
        return by_batch.mean(axis=0), by_batch.std(axis=0, ddof=1) / len(by_batch) ** 0.5
