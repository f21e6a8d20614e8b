"""The usual ways to a Greek of a discontinuous payoff, to compare with."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stochad_jax._estimators.constant import Constant
from stochad_jax._operators.options import options
from stochad_jax.finance._inputs import require, root_of_time
from stochad_jax.finance._paths import black_scholes_paths


def central_difference(price: Callable[[Array], Array], at: ArrayLike, bump: ArrayLike) -> Array:
    """(price(at + bump) − price(at − bump)) / (2·bump): bump and revalue.

    For common random numbers, let `price` use the same key or normals on every call.
    """
    require(bump, lambda known: known > 0, "bump must be positive")
    up, down = jnp.add(at, bump), jnp.subtract(at, bump)
    return (price(up) - price(down)) / (up - down)


def likelihood_ratio_delta(
    payoff: Callable[[Array], Array],
    normals: ArrayLike,
    *,
    spot: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    dividend: ArrayLike = 0.0,
    centred: bool = False,
) -> Array:
    """The Black-Scholes delta of a European payoff, as the discounted mean of payoff × score.

    It needs the model's density, which the rest of this library does not. With zero volatility
    or maturity there is no density, and the result is the slope of the certain payoff.

    Args:
        payoff: Maps the final prices to what is paid at maturity.
        normals: One standard normal for each path.
        centred: Subtract the mean payoff first, which lowers the noise.
    """
    z = jnp.asarray(normals)
    if z.ndim != 1 or z.size < 2:
        raise ValueError(f"normals must be a vector of at least two paths; got shape {z.shape}.")

    def discounted(spot: ArrayLike) -> Array:
        final = black_scholes_paths(
            z, spot=spot, rate=rate, volatility=volatility, times=maturity, dividend=dividend
        )
        return jnp.exp(-jnp.multiply(rate, maturity)) * payoff(final)

    with options(estimator=Constant(0)):
        pathwise = jax.grad(lambda spot: discounted(spot).mean())(jnp.asarray(spot, z.dtype))
    paid = discounted(spot)
    if centred:
        paid = (paid - paid.mean()) * (z.size / (z.size - 1))
    deviation = volatility * root_of_time(maturity)
    score = z / (spot * jnp.where(deviation == 0, 1, deviation))
    return jnp.where(deviation == 0, pathwise, jnp.mean(paid * score))
