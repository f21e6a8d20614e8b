"""Writing a Poisson count with comparisons, so that a change of its rate makes jumps.

A standard normal draw lies above the k-th *level* with the chance of a count of at least k. So the
count is the number of levels below that draw. The counts are not those of JAX's sampler, but they
have the same law, which is all that a derivative needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark
from stochad_jax._expectation.draws.rewriting import Scope
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.reading import authors

# A rate that all paths share is parted in two. The count for the larger part is drawn as usual, and
# is fixed. The rest is at most the first number, and its count is at most the second.
MOVING_RATE, FEW_LEVELS = 1.0, 10
# A random rate is taken whole. Up to the first number its count is at most the second, and above
# that a series gives it.
HIGH_RATE, MANY_LEVELS = 12.0, 36
# The first number is added to each rate, so that one of 0 has its derivative from the right. No
# chance is taken to be less than the second.
LEAST_RATE, LEAST_CHANCE = 1e-7, 1e-30


def with_comparisons(equation: Equation, scope: Scope) -> list[Any] | None:
    """The counts of a Poisson draw whose rate is differentiated."""
    (keys, _), rate, result = scope.read(equation.invars), equation.invars[1], equation.outvars[0]
    shape, own = result.aval.shape, rate.aval.shape
    # A vmap may have put the axes of the rates in another order than those of the counts.
    is_aligned = own == shape[keys.ndim :] or (own == shape and equation.primitive.name != "jit")
    is_aligned |= own == shape and (not keys.ndim or shape.count(shape[0]) == 1)
    if Mark.VARIES not in scope.marks[rate] or not is_aligned:
        return None

    spreads = list[Equation]()  # The chances are worked out before a rate is copied to all paths.
    while (step := scope.made_by.get(rate)) and _only_copies(step):
        spreads, rate = [step, *spreads], step.invars[0]

    def spread(x: Array) -> Array:
        for step in spreads:
            (x,) = jaxprs.bind(step, [x])
        return x

    (moving,), dtype = scope.read([rate]), result.aval.dtype
    z = samplers.drawn_like(samplers.count_normal, keys, shape, jnp.result_type(moving, 0.0))

    def count(draws: Array, levels: Array) -> Array:
        is_beyond = jax.vmap(lambda level: draws > jnp.broadcast_to(spread(level), shape))
        return is_beyond(levels).sum(axis=0, dtype=dtype)

    if Mark.RANDOM in scope.marks[rate]:  # Chances are compared, which saves a quantile for each.
        whole = jnp.broadcast_to(spread(moving), shape)
        high = _by_series(jnp.maximum(whole, HIGH_RATE), z).astype(dtype)
        low = count(
            -lax.erfc(z * 0.5**0.5) / 2, -_tails(jnp.minimum(moving, HIGH_RATE), MANY_LEVELS)
        )
        return [jnp.where(lax.stop_gradient(whole) > HIGH_RATE, high, low)]
    base = samplers.held(jnp.maximum(moving - MOVING_RATE, 0))
    with jax.named_scope(authors.CONTINUOUS_SCOPE):
        levels = -ndtri(jnp.maximum(_tails(moving - base, FEW_LEVELS), LEAST_CHANCE))
    return [jaxprs.bind(equation, [keys, spread(base)])[0] + count(z, levels)]


def _only_copies(step: Equation) -> bool:
    """Whether it is a broadcast, or a conversion that only drops a weak type."""
    is_copy = step.primitive.name in ("broadcast_in_dim", "convert_element_type")
    return is_copy and step.invars[0].aval.dtype == step.outvars[0].aval.dtype


def _tails(rate: Array, levels: int) -> Array:
    """Along a new first axis, the chances of a count of at least 1, 2, and so on."""
    rate, counts = rate + LEAST_RATE, np.arange(1, levels + 1, dtype=rate.dtype)
    ratios = rate[None] / counts.reshape(-1, *[1] * rate.ndim)
    return lax.cumsum(jnp.exp(-rate)[None] * jnp.cumprod(ratios, axis=0), reverse=True)


def _by_series(rate: Array, z: Array) -> Array:
    """The count for a high rate, by the Cornish-Fisher series for its quantile."""
    root = jnp.sqrt(rate)
    return jnp.floor(rate + root * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * root))
