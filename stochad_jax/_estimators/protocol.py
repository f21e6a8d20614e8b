"""What an estimator must provide, and the argument checks that the built-in ones share."""

import math
import numbers
from typing import Protocol, runtime_checkable

from jax import Array

from stochad_jax._sample.sample import Sample


@runtime_checkable
class Estimator(Protocol):
    """A rule that stands in for δ(X), the derivative of 1{X > 0}, on a finite sample.

    An estimator is a hashable value, such as a frozen dataclass, with a `weight` method. Two more
    methods with the same arguments are optional, and none is ever differentiated:

    - `slope` stands in for δ′(X). Without it, second derivatives of `indicator` raise.
    - `cross_weight` replaces `weight` where a second derivative multiplies the δ of two triggers.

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


def checked_estimator(estimator: object) -> Estimator:
    """`estimator` itself, if it follows the protocol."""
    if isinstance(estimator, type):
        raise TypeError(f"estimator must be an instance: write {estimator.__name__}(...).")
    if not isinstance(estimator, Estimator):
        raise TypeError(
            "estimator must have a method weight(sample, adjoint), as sj.Adaptive() and "
            f"sj.Regression() do; got {estimator!r}."
        )
    try:
        hash(estimator)
    except TypeError:
        raise TypeError(
            "estimator must be hashable, because it is part of the jit cache key. Declare "
            f"{type(estimator).__name__} with @dataclass(frozen=True)."
        ) from None
    return estimator


def store_number(estimator: object, name: str, *, positive: bool = True) -> None:
    """Check that a field of a frozen estimator is a finite number, and store it as a float."""
    value = getattr(estimator, name)
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        kind = "a positive, finite" if positive else "a finite"
        raise ValueError(f"{name} must be {kind} number, fixed outside jit; got {value!r}.")
    object.__setattr__(estimator, name, number)


def check_count(name: str, value: object, least: int) -> None:
    """Check that an argument is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
