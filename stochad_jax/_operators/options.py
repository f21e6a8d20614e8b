"""Settings that apply to every operator in a block of code."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._estimators.adaptive import Adaptive
from stochad_jax._estimators.adaptive.narrowing import for_batches, for_small_batches
from stochad_jax._estimators.protocol import Estimator

WIDTH_AXIS = "stochad_jax widths"


@dataclasses.dataclass(frozen=True)
class Settings:
    """What an operator reads from its surroundings when it is called."""

    estimator: Estimator = dataclasses.field(default_factory=Adaptive)
    forward_mode: bool = False
    one_path: bool = False  # Set by `expectation`, which measures the jumps itself.
    # `greeks` and `check` set the other fields.
    batches: int = 1  # See `Sample.batches`.
    # `greeks` tries several widths of window, each of which is given here as a factor
    # on the windows of a single batch. If there are several widths, a vmap named `WIDTH_AXIS` runs
    # over them.
    width_factors: tuple[float, ...] = ()

    @property
    def tries_widths(self) -> bool:
        return bool(self.width_factors) and self.estimator == Adaptive()

    @property
    def maps_over_widths(self) -> bool:
        return self.tries_widths and len(self.width_factors) > 1

    def with_one_width(self) -> "Settings":
        return dataclasses.replace(self, width_factors=())

    def factors(self, paths: int) -> tuple[float, ...]:
        """The factors that are wanted on the windows of a sample of this size."""
        if not self.tries_widths:
            return (for_batches(self.batches),)
        return tuple(
            factor * for_small_batches(paths, self.batches) for factor in self.width_factors
        )

    def this_width(self) -> Array | int:
        """The index of the width that is being computed."""
        return lax.axis_index(WIDTH_AXIS) if self.maps_over_widths else 0

    def traced_factor(self, paths: int) -> Array:
        """The factor on the windows, for the width that is being computed."""
        return jnp.array(self.factors(paths), jnp.float32)[self.this_width()]


# JAX makes this context part of its cache keys, so a change of settings retraces jitted code.
_context = jax.make_user_context(default_value=Settings())
# True while each backward pass is for one trade of a book. The adjoints of all other trades are
# then 0, so it pays to test for that and skip the estimator. This is not a field of `Settings`,
# because a price is only known to be a book after it has been traced. So it is read later, when a
# backward rule runs.
in_book = jax.make_user_context(default_value=False)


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


def current_settings(estimator: Estimator | None = None) -> Settings:
    """The settings in force, with the estimator replaced if one is given."""
    if estimator is None:
        return _context.value
    return dataclasses.replace(_context.value, estimator=checked_estimator(estimator))


@contextlib.contextmanager
def changed_settings(**changes: Any) -> Iterator[None]:
    """Change fields of `Settings` inside a block."""
    with _context(dataclasses.replace(_context.value, **changes)):
        yield


@contextlib.contextmanager
def explaining_forward_mode() -> Iterator[None]:
    """Add the cure to JAX's refusal to run a `custom_vjp` forwards, if it is raised at once."""
    try:
        yield
    except TypeError as error:
        if "forward-mode" not in str(error):
            raise
        raise TypeError(
            "A forward-mode derivative across a jump, as by jax.jvp or jax.jacfwd, must be taken "
            "inside `with sj.options(forward_mode=True):`."
        ) from error


def options(
    *, estimator: Estimator | None = None, forward_mode: bool | None = None
) -> contextlib.AbstractContextManager[None]:
    """Change how the operators called inside a `with` block are differentiated.

    Blocks nest, and what is left out keeps its value. A jitted function is traced again when it
    is called under different options.

    Args:
        estimator: The estimator for operators that do not name their own.
        forward_mode: True makes `jax.jvp` and `jax.jacfwd` work for the operators. The rule then
            cannot see the size of the jump, so `Adaptive` is noisier where that size is random.
            `expectation` needs no such option.

    Example:
        >>> z = jax.random.normal(jax.random.key(0), (100_000,))
        >>> with sj.options(forward_mode=True):
        ...     slope = jax.jacfwd(lambda t: sj.indicator(z + t).mean())(0.0)
        >>> print(f"{slope:.2f}")
        0.40
    """
    changes: dict[str, Any] = {}
    if estimator is not None:
        changes["estimator"] = checked_estimator(estimator)
    if forward_mode is not None:
        if not isinstance(forward_mode, bool):
            raise TypeError(f"forward_mode must be True or False; got {forward_mode!r}.")
        changes["forward_mode"] = forward_mode
    return changed_settings(**changes)
