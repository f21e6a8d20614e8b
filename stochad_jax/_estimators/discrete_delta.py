"""Classic payoff smoothing."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from stochad_jax._arguments import store_number
from stochad_jax._sample.sample import Sample


@dataclass(frozen=True)
class DiscreteDelta:
    """The box 1{|X| < h/2} / h, with h = `width`·std(X): a call spread, and the usual baseline.

    One window serves both the density and the size of the jump, so it is either noisy or biased.
    It works in reverse and forward mode. Second derivatives of `indicator` raise.
    """

    width: float = 0.05

    def __post_init__(self) -> None:
        store_number(self, "width")

    def weight(self, sample: Sample, adjoint: Array | None) -> Array:
        return box_weight(sample, self.width)


def box_weight(sample: Sample, width: float | Array) -> Array:
    """The weight of `DiscreteDelta`, for a width that may be traced."""
    window = width * sample.std()
    # Written so that a NaN window gives NaN, and a window of 0 gives 0.
    return jnp.where(jnp.abs(sample.x) >= window / 2, 0, 1 / window)
