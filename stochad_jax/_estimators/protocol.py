"""What an estimator must provide."""

from typing import Protocol, runtime_checkable

from jax import Array

from stochad_jax._sample.sample import Sample


@runtime_checkable
class Estimator(Protocol):
    """A rule that stands in for δ(X), the derivative of 1{X > 0}, on a finite sample.

    An estimator is a hashable value, such as a frozen dataclass, with a `weight` method. Three more
    methods with the same arguments are optional, and none is ever differentiated:

    - `slope` stands in for δ′(X). Without it, second derivatives of `indicator` raise.
    - `cross_weight` replaces `weight` where a second derivative multiplies the δ of two triggers.
    - `gap_weight` replaces `weight` for the kinks of `max`, `min` and `first_hit`. There X is the
      gap between the two largest entries, with either sign, and its density has a corner at 0.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Gaussian:
        ...     width: float = 0.1
        ...     def weight(self, sample, adjoint):
        ...         return jax.scipy.stats.norm.pdf(sample.x, scale=self.width * sample.std())
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> print(f"{sj.dirac(z, estimator=Gaussian()).mean():.1f}")
        0.4
    """

    def weight(self, sample: Sample, adjoint: Array | None) -> Array:
        """W, shaped like `sample.x`, such that mean(G·W) estimates E[G·δ(X)] for smooth G.

        `adjoint` holds the factor A that W is about to be multiplied by, path by path and up to
        a constant. It is None where A is not known, as in forward mode.
        """
        ...
