"""A risk report: the value and its derivatives, each with a standard error."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._reports.batches import Parameters, Price, Progress, mean_and_error, run_batches
from stochad_jax._reports.table import Table, Tabular, to_precision


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Greeks(Tabular):
    """The result of `greeks`, in NumPy float64. It prints as a table.

    Attributes:
        value: The mean price. `value_error` is its standard error.
        gradient: Shaped like the parameters, as is `gradient_error`.
        hessian: Nested like the result of `jax.hessian`, as is `hessian_error`. Both are None
            unless `second_order` was set.
        batches: The number of batches behind each figure.
    """

    value: float
    value_error: float
    gradient: Any
    gradient_error: Any
    hessian: Any
    hessian_error: Any
    batches: int
    _rows: tuple[tuple[str, float, float], ...]

    def _table(self) -> Table:
        rows = [(name, to_precision(v, e), to_precision(e, e)) for name, v, e in self._rows]
        header = ("", "estimate", "standard error")
        return Table(f"Greeks from {self.batches:,} batches", header, rows)


def greeks(
    price: Price,
    params: Any,
    key: Array,
    *,
    batches: int = 32,
    second_order: bool = False,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The value, gradient and optionally Hessian of a Monte-Carlo price, with standard errors.

    `price` runs once for each batch, on that batch's own key, and the errors come from the scatter
    between batches. `Adaptive` narrows its windows to suit the total number of paths, so that bias
    stays within the errors; the other estimators keep their widths and their bias. Memory is that
    of one batch for each device. As under `jax.jit`, the same function is compiled only once.

    Args:
        price: `price(params, key)` draws its paths from `key`, and returns their mean payoff.
        params: Any pytree of real numbers and arrays.
        key: The same key gives the same result on any number of devices.
        batches: With 32, estimate ± 2 standard errors is about a 95% interval.
        second_order: Also compute the Hessian. Outside `expectation`, write kinks with `maximum`
            and its kin for this.
        devices: Where batches run. By default on all devices of all processes. If `price` shards
            its own paths, pass a single device.
        progress: Wraps the loop over batches to show progress, as `tqdm.auto.tqdm` does.

    Example:
        >>> def price(params, key):
        ...     z = jax.random.normal(key, (20_000,))
        ...     return sj.indicator(params["spot"] * jnp.exp(0.2 * z) - 1).mean()
        >>> report = sj.greeks(price, {"spot": 1.0}, jax.random.key(0))
        >>> print(f"{report.gradient['spot']:.1f}", report.gradient_error["spot"] < 0.01)
        2.0 True
    """
    parameters = Parameters(params)
    measure = _second_order if second_order else _first_order
    found = run_batches(measure, price, parameters, key, batches, devices, progress)
    _warn_of_trouble(found)

    (value, value_error), gradient, *rest = map(mean_and_error, found)
    names = parameters.names
    rows = [
        ("value", value, value_error),
        *zip((f"d/d {n}" for n in names), *gradient, strict=True),
    ]
    hessians = [None, None]
    if second_order:
        hessian, error = rest[0]
        hessians = [parameters.unflatten(hessian), parameters.unflatten(error)]
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            name = f"d²/d {names[i]}" + ("²" if i == j else f" d {names[j]}")
            rows.append((name, hessian[i, j], error[i, j]))
    return Greeks(
        value=float(value),
        value_error=float(value_error),
        gradient=parameters.unflatten(gradient[0]),
        gradient_error=parameters.unflatten(gradient[1]),
        hessian=hessians[0],
        hessian_error=hessians[1],
        batches=batches,
        _rows=tuple((name, float(mean), float(error)) for name, mean, error in rows),
    )


def _first_order(price: Callable[[Array], Array], at: Array) -> tuple[Array, ...]:
    return jax.value_and_grad(price)(at)


def _second_order(price: Callable[[Array], Array], at: Array) -> tuple[Array, ...]:
    (value, gradient), linear = jax.linearize(jax.value_and_grad(price), at)
    # One column at a time, so that memory does not grow with the number of parameters.
    hessian = lax.map(lambda direction: linear(direction)[1], jnp.eye(at.size, dtype=at.dtype))
    return value, gradient, (hessian + hessian.T) / 2


def _warn_of_trouble(found: tuple[np.ndarray, ...]) -> None:
    values = found[0]
    broken = sum(~np.isfinite(part.reshape(len(values), -1)).all(axis=1) for part in found)
    if np.any(broken):
        warnings.warn(
            f"{np.count_nonzero(broken)} of {len(values)} batches gave NaN or infinity. Look for "
            "a non-finite trigger with sj.diagnose, or a NaN in the untaken branch of a where.",
            stacklevel=3,
        )
    elif np.all(values == values[0]):
        warnings.warn(
            "Every batch gave the same value, so the standard errors say nothing. Draw the paths "
            "from the key that `price` is given, and enough of them to reach the payoff.",
            stacklevel=3,
        )
