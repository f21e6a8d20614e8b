"""Exact Black-Scholes paths."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from stochad_jax.finance._inputs import (
    Numbers,
    by_period_and_asset,
    require,
    require_not_negative,
    root_of_time,
)


def black_scholes_paths(
    normals: ArrayLike,
    *,
    spot: Numbers,
    rate: Numbers,
    volatility: Numbers,
    times: Numbers,
    dividend: Numbers = 0.0,
    correlation: ArrayLike | Sequence[Sequence[float]] | None = None,
) -> Array:
    """Prices on a grid of dates, with no discretisation error, in the shape of `normals`.

    `rate`, `volatility` and `dividend` may each change from period to period, where period k ends
    on date k. Give them the shape (dates, assets), or (dates, 1) for all assets alike. The gradient
    then holds the bucketed rhos and vegas. For a single asset a plain vector will do, unless the
    number of paths equals that of dates: such normals are taken for one path of several assets.

    Args:
        normals: Independent standard normals of shape (paths, dates), or (paths, dates, assets).
            Leave out the first axis for one path, and the dates if `times` is a number.
        spot: The price at time 0. A vector here, in `volatility` or in `dividend`, or a
            `correlation`, means several assets.
        rate: The interest rate, continuously compounded.
        volatility: May be 0.
        times: The dates in years, from 0 up, in order. If the payoff reads a date that is 0 or
            repeats the one before, its gradient in the times is NaN, because the price there moves
            like the root of time. Leave such a date out, and put `spot` in its place afterwards.
        dividend: The dividend yield.
        correlation: A positive definite matrix, or one number for every pair of assets.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (10_000, 4, 2))
        >>> finance.black_scholes_paths(
        ...     z, spot=[100, 50], rate=0.03, volatility=0.2, times=[1, 2, 3, 4], correlation=0.5
        ... ).shape
        (10000, 4, 2)
    """
    require_not_negative(spot=spot, volatility=volatility)
    require(times, lambda t: np.diff(t.ravel(), prepend=0) >= 0, "times must rise from 0")
    z, dates = jnp.asarray(normals), jnp.asarray(times)
    if not jnp.issubdtype(z.dtype, jnp.floating):
        raise TypeError("normals must be floats, such as jax.random.normal(key, (paths, dates)).")
    market = [jnp.asarray(value) for value in (spot, rate, volatility, dividend)]
    market, assets = by_period_and_asset(market, z.shape, dates.shape, correlation is not None)

    table = z.reshape(-1, dates.size, assets)
    if correlation is not None:
        factor = _correlation_factor(correlation, assets)
        table = jnp.einsum("pdj,ij->pdi", table, factor, precision="highest")
    s, r, sigma, q = (value[None] for value in market)
    t = dates.ravel().astype(jnp.result_type(dates, table))
    drift = r - q - sigma**2 / 2
    if drift.shape[1] == 1:
        trend = drift * t[None, :, None]
    else:
        trend = jnp.cumsum(drift * jnp.diff(t, prepend=0)[None, :, None], axis=1)
    return (s * jnp.exp(trend + _diffusion(t, sigma, table))).reshape(z.shape)


def _diffusion(times: Array, sigma: Array, normals: Array) -> Array:
    """∫σ·dW at each time, from normals by (path, date, asset).

    A period of length 0 adds √0·z, whose derivative in the length is infinite. So a date that ends
    such a period takes the W of the date before, and the next period starts from that date too.
    Later dates then have the right distribution even if this one moves.
    """
    is_new = jnp.diff(times, prepend=0) != 0
    latest = lax.cummax(jnp.where(is_new, jnp.arange(1, len(times) + 1), 0))
    drawn_until = jnp.pad(times, (1, 0))[latest]
    deviations = root_of_time(jnp.diff(drawn_until, prepend=0))
    steps = deviations[None, :, None] * normals
    missing = _missing_move(times - drawn_until, is_new)[None, :, None]
    if sigma.shape[1] == 1:
        return sigma * (jnp.cumsum(steps, axis=1) + missing)
    # The next period has another volatility, so its move cannot replace that of the empty period.
    return jnp.cumsum(sigma * steps + missing, axis=1)


@jax.custom_jvp
def _missing_move(length: Array, is_new: Array) -> Array:
    """0, with a derivative of NaN in the length of a period that has length 0.

    The derivative stays 0 if that length does not move, or if the payoff does not read that date.
    """
    return jnp.zeros_like(length)


@_missing_move.defjvp
def _missing_move_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A product with NaN would spoil zeros too. A linear solve is the one public way to give JAX a
    # linear map that it transposes without looking inside.
    spoiled = lax.custom_linear_solve(
        lambda x: x,
        jnp.where(primals[1], 0, tangents[0]),
        solve=lambda _, b: jnp.where(b == 0, b, jnp.nan),
        symmetric=True,
    )
    return _missing_move(*primals), spoiled


def _correlation_factor(correlation: ArrayLike | Sequence[Sequence[float]], assets: int) -> Array:
    """The Cholesky factor."""
    diagonal = np.eye(assets, dtype=bool)

    def valid(known: np.ndarray) -> bool:
        matrix = np.where(diagonal, 1, known) if known.ndim == 0 else known
        unit = np.allclose(np.diag(matrix), 1) and np.allclose(matrix, matrix.T)
        return unit and np.linalg.eigvalsh(matrix)[0] > 1e-7

    matrix = jnp.asarray(correlation, dtype=float)
    if matrix.shape not in ((), diagonal.shape):
        raise ValueError(
            f"correlation must be a number or of shape {diagonal.shape}; got {matrix.shape}."
        )
    require(
        correlation,
        valid,
        "correlation must be symmetric and positive definite, with a diagonal of ones (for assets "
        "that move as one, use 0.9999)",
    )
    return jnp.linalg.cholesky(jnp.where(diagonal, 1, matrix))
