"""Black-Scholes prices in closed form. `jax.grad` of them gives exact Greeks."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from stochad_jax.finance._inputs import require_not_negative, root_of_time


def cash_digital_price(
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    *,
    dividend: ArrayLike = 0.0,
    put: bool = False,
) -> Array:
    """The value of 1, paid if the price ends above the strike, or below it for a put.

    Arguments broadcast. With zero volatility or maturity the price ends at its forward for certain.

    Example:
        >>> print(f"{jax.grad(finance.cash_digital_price)(1.0, 1.05, 0.05, 0.5, 1.0):.4f}")
        0.7361
    """
    chance = _chance(spot, strike, rate, volatility, maturity, dividend, put, tilt=-0.5)
    return jnp.exp(-jnp.multiply(rate, maturity)) * chance


def asset_digital_price(
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    *,
    dividend: ArrayLike = 0.0,
    put: bool = False,
) -> Array:
    """As `cash_digital_price`, but the asset itself is paid."""
    chance = _chance(spot, strike, rate, volatility, maturity, dividend, put, tilt=0.5)
    return spot * jnp.exp(-jnp.multiply(dividend, maturity)) * chance


def vanilla_price(
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    *,
    dividend: ArrayLike = 0.0,
    put: bool = False,
) -> Array:
    """The value of a European call or put. See `cash_digital_price`."""
    market = (spot, strike, rate, volatility, maturity)
    asset = asset_digital_price(*market, dividend=dividend, put=put)
    cash = strike * cash_digital_price(*market, dividend=dividend, put=put)
    return cash - asset if put else asset - cash


def _chance(
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    dividend: ArrayLike,
    put: bool,
    tilt: float,
) -> Array:
    """N(±d), where d = log(forward / strike) / deviation + tilt·deviation."""
    require_not_negative(spot=spot, strike=strike, volatility=volatility, maturity=maturity)
    sign = -1 if put else 1
    forward = spot * jnp.exp(jnp.subtract(rate, dividend) * maturity)
    deviation = volatility * root_of_time(maturity)
    certain = (deviation == 0) | (forward == 0) | (strike == 0)
    # Harmless stand-ins keep the unused branch, and so the derivatives, finite.
    f, k, s = (jnp.where(certain, 1, value) for value in (forward, strike, deviation))
    d = jnp.log(f / k) / s + tilt * s
    return jnp.where(certain, sign * (forward - strike) > 0, ndtr(sign * d))
