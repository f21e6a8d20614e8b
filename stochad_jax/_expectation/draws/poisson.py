"""Writing a Poisson count with comparisons, so that a change of its rate makes jumps.

The count is the number of its tail chances that lie above a uniform draw. The counts are not those
of JAX's sampler, but they have the same law, which is all that a derivative needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark
from stochad_jax._expectation.draws.rewriting import Scope
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation

# A rate that all paths share is parted in two. The count for the larger part is drawn as usual, and
# is fixed. The rest is at most the first number, and its count is at most the second.
MOVING_RATE, FEW_LEVELS = 1.0, 10
# A random rate is taken whole, up to the first number. Its count is then at most the second.
HIGHEST_RATE, MANY_LEVELS = 18.0, 48


def with_comparisons(equation: Equation, scope: Scope) -> list[Any] | None:
    """The counts of a Poisson draw whose rate is differentiated."""
    (keys, _), rate, result = scope.read(equation.invars), equation.invars[1], equation.outvars[0]
    shape, own = result.aval.shape, rate.aval.shape
    # A vmap may have put the axes of the rates in another order than those of the counts.
    is_aligned = own == shape[keys.ndim :] or (own == shape and equation.primitive.name != "jit")
    is_aligned |= own == shape and (not keys.ndim or shape.count(shape[0]) == 1)
    if Mark.VARIES not in scope.marks[rate] or not is_aligned:
        return None

    spreads = []  # The chances are worked out before a rate is copied to all paths.
    while (step := scope.made_by.get(rate)) and step.primitive.name == "broadcast_in_dim":
        spreads, rate = [step, *spreads], step.invars[0]

    def spread(x: Array) -> Array:
        for step in spreads:
            (x,) = jaxprs.bind(step, [x])
        return x

    (moving,), fixed = scope.read([rate]), jnp.zeros((), result.aval.dtype)
    if Mark.RANDOM in scope.marks[rate]:
        tails = _tail_chances(jnp.minimum(moving, HIGHEST_RATE), MANY_LEVELS)
        tails = tails * jnp.where(moving > HIGHEST_RATE, jnp.nan, 1)[None]
    else:
        base = samplers.held(jnp.maximum(moving - MOVING_RATE, 0))
        (fixed,) = jaxprs.bind(equation, [keys, spread(base)])
        tails = _tail_chances(moving - base, FEW_LEVELS)
    draws = samplers.drawn_like(samplers.count_uniform, keys, shape, tails.dtype)
    is_beyond = jax.vmap(lambda tail: draws < jnp.broadcast_to(spread(tail), shape))(tails)
    return [fixed + is_beyond.sum(axis=0, dtype=fixed.dtype)]


def _tail_chances(rate: Array, levels: int) -> Array:
    """Along a new first axis, the chances of at least 1, 2, and so on up to `levels`."""
    counts = np.arange(1, levels + 1, dtype=rate.dtype).reshape(-1, *[1] * rate.ndim)
    chances = jnp.exp(-rate)[None] * jnp.cumprod(rate[None] / counts, axis=0)
    return jax.lax.cumsum(chances, reverse=True)
