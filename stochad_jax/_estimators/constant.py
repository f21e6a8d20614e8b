"""A fixed derivative, for taking a gradient apart."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from stochad_jax._arguments import store_number
from stochad_jax._sample.sample import Sample


@dataclass(frozen=True)
class Constant:
    """Use `value` as the derivative of the indicator on every path.

    This is a probe and estimates nothing. `Constant(0)` gives the pathwise gradient A₀ that
    misses the jump, and A = A₁ − A₀ is each path's jump times the speed of its trigger (Fries,
    section 4.2). It needs no path axis. Second derivatives of `indicator` raise.

    Example:
        >>> growth = jnp.array([0.5, 1.0, 2.0])
        >>> def pathwise(value):
        ...     def total(spots):
        ...         final = spots * growth
        ...         return jnp.sum(final * sj.indicator(final - 0.9, estimator=sj.Constant(value)))
        ...     return jax.grad(total)(jnp.ones(3))
        >>> print(pathwise(1) - pathwise(0))
        [0.25 1.   4.  ]
    """

    value: float

    def __post_init__(self) -> None:
        store_number(self, "value", positive=False)

    def weight(self, sample: Sample, adjoint: Array | None) -> Array:
        return jnp.full_like(sample.x, self.value)
