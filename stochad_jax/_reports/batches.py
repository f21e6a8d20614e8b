"""Running a function of (parameters, key) on independent batches, spread over the devices."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

from stochad_jax._arguments import check_count
from stochad_jax._operators.options import changed_settings

Price = Callable[[Any, Array], Array]
Progress = Callable[[range], Iterable[int]]
# What to compute on one batch, from its price as a function of a flat vector, and that vector.
Measure = Callable[[Callable[[Array], Array], Array], Any]


class Parameters:
    """A pytree of parameters, seen as one vector of named numbers."""

    def __init__(self, params: Any) -> None:
        named, self._structure = jax.tree.flatten_with_path(params)
        self._leaves = [_as_floats(_name(path) or "params", leaf) for path, leaf in named]
        self.names = [
            f"{_name(path)}{list(index) if index else ''}" or "params"
            for (path, _), leaf in zip(named, self._leaves, strict=True)
            for index in np.ndindex(leaf.shape)
        ]
        if not self.names:
            raise ValueError('params holds no numbers. Pass a pytree such as {"spot": 100.0}.')
        self.tree = jax.tree.unflatten(self._structure, self._leaves)

    def unflatten(self, values: np.ndarray) -> Any:
        """The pytree of a vector, or the nested pytree of a matrix as `jax.hessian` lays it out."""

        def split(array: np.ndarray, axis: int, then: Callable[[np.ndarray], Any]) -> Any:
            ends = np.cumsum([leaf.size for leaf in self._leaves])[:-1]
            return jax.tree.unflatten(
                self._structure,
                [
                    then(part.reshape(array.shape[:axis] + leaf.shape + array.shape[axis + 1 :]))
                    for part, leaf in zip(np.split(array, ends, axis), self._leaves, strict=True)
                ],
            )

        if values.ndim == 1:
            return split(values, 0, lambda part: part[()])
        return split(values, 0, lambda rows: split(rows, rows.ndim - 1, lambda part: part[()]))


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _as_floats(name: str, leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(
            "greeks and check compile `price` themselves. Call them outside jit or vmap."
        )
    array = np.asarray(leaf)
    if array.dtype.kind in "iu":
        array = array.astype(float)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} is {leaf!r}, which has no derivative. Keep only real numbers in params, and "
            "bind other settings to `price` with functools.partial."
        )
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def run_batches(
    measure: Measure,
    price: Price,
    parameters: Parameters,
    key: Array,
    batches: int,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> Any:
    """`measure` on each batch, as float64 arrays with the batches along a new first axis.

    Batch k uses the k-th of `jax.random.split(key, batches)` wherever it runs, and each device
    holds one batch at a time.
    """
    check_count("batches", batches, 2)
    if progress is not None and not callable(progress):
        raise TypeError("progress wraps the loop over batches. Pass progress=tqdm.auto.tqdm.")
    team = tuple(jax.devices() if devices is None else devices)
    if not team:
        raise ValueError("devices is empty. Leave it out to use every device.")
    key_data, key_kind = _split(key, batches)

    rounds = []
    with changed_settings(batches=int(batches)):
        for first in (progress or iter)(range(0, batches, len(team))):
            # Devices that are left over in the last round repeat a batch, which is cut off below.
            keys = key_data[np.minimum(first + np.arange(len(team)), batches - 1)]
            with jax.default_device(team[0] if len(team) == 1 else None):
                found = _round(measure, _hashable(price), team, key_kind, parameters.tree, keys)
            rounds.append(jax.tree.map(lambda array: np.asarray(array, float), found))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:batches], *rounds)


def _split(key: Array, batches: int) -> tuple[np.ndarray, Any]:
    """The batches' keys as plain data, and the kind of key that they came from, if it had one."""
    typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (key.ndim == 0 if typed else getattr(key, "dtype", None) == np.uint32):
        raise TypeError(f"key must be one random key, such as jax.random.key(0); got {key!r}.")
    keys = jax.random.split(key, batches)
    return np.asarray(jax.random.key_data(keys)), jax.random.key_impl(key) if typed else None


def _hashable(price: Price) -> Price:
    try:
        hash(price)
    except TypeError:
        return _ByIdentity(id(price), price)
    return price


@dataclasses.dataclass(frozen=True)
class _ByIdentity:
    """Makes an unhashable callable fit for the jit cache."""

    identity: int
    price: Price = dataclasses.field(compare=False)

    def __call__(self, params: Any, key: Array) -> Array:
        return self.price(params, key)


def scalar_price(price: Price, params: Any, key: Array) -> Array:
    """`price(params, key)`, which must be one float."""
    value = price(params, key)
    if not isinstance(value, Array | float) or jnp.ndim(value) != 0:
        found = f"shape {value.shape}" if isinstance(value, Array) else type(value).__name__
        raise TypeError(f"price must return one number, the mean over its paths; got {found}.")
    return jnp.asarray(value, jnp.result_type(value, 0.0))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _round(
    measure: Measure, price: Price, team: tuple, key_kind: Any, params: Any, keys: Array
) -> Any:
    """One batch on each device. Every process receives all the results."""

    def one_batch(params: Any, keys: Array) -> Any:
        key = keys[0] if key_kind is None else jax.random.wrap_key_data(keys[0], impl=key_kind)
        flat, unravel = ravel_pytree(params)
        found = measure(lambda flat: scalar_price(price, unravel(flat), key), flat)
        return jax.tree.map(lambda array: array[None], found)

    if len(team) == 1:
        return one_batch(params, keys)
    # With check_vma off, a gradient stays with its own batch instead of being summed over devices.
    return jax.shard_map(
        lambda *args: lax.all_gather(one_batch(*args), "batches", tiled=True),
        mesh=Mesh(np.array(team), ("batches",)),
        in_specs=(PartitionSpec(), PartitionSpec("batches")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(params, keys)


def mean_and_error(by_batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over batches, and its standard error."""
    with np.errstate(invalid="ignore"):
        return by_batch.mean(axis=0), by_batch.std(axis=0, ddof=1) / len(by_batch) ** 0.5
