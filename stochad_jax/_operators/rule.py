"""What is fixed about one call of an operator, and the choice of its form under `expectation`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import jax
from jax import Array

from stochad_jax._estimators.adaptive.estimator import Adaptive
from stochad_jax._estimators.constant import Constant
from stochad_jax._estimators.protocol import Estimator
from stochad_jax._operators.options import Settings, current_settings
from stochad_jax._sample.axes import PathAxes

Operator = Callable[..., Array]
# The name of the scope around a jump whose bias `greeks` does not control.
OWN_WINDOWS = "with_own_windows"


@dataclasses.dataclass(frozen=True)
class Rule:
    """All that is static about one call of an operator.

    It is fixed at the call, because the backward pass may run after an `options` block has ended.
    """

    settings: Settings
    axes: PathAxes
    # True inside a higher derivative, where this δ may be multiplied by that of another trigger.
    crossed: bool = False

    @classmethod
    def of(
        cls,
        estimator: Estimator | None,
        axis: int | None,
        name: Hashable | None,
        keyword: str = "axis",
    ) -> "Rule":
        return cls(current_settings(estimator), PathAxes.here(axis, name, keyword))

    @property
    def is_default(self) -> bool:
        estimator = self.settings.estimator
        return type(estimator) is Adaptive and estimator.width is None

    def scope(self) -> contextlib.AbstractContextManager:
        """Marks the equations of a call whose estimator is not the default, for the audit."""
        return contextlib.nullcontext() if self.is_default else jax.named_scope(OWN_WINDOWS)

    def for_higher_order(self) -> "Rule":
        return dataclasses.replace(self, crossed=True)

    def path_axis(self, x: Array) -> int | None:
        """The axis of `x` that holds paths. Raises if that is needed and unclear."""
        return None if isinstance(self.settings.estimator, Constant) else self.axes.resolve(x.shape)


def under_expectation(plain: Operator) -> Callable[[Operator], Operator]:
    """Make `operator(rule, *args)` run as `plain(*args)` in a payoff under `expectation`.

    Such a payoff sees one path, and `expectation` measures the jumps of its plain comparisons.
    """

    def decorate(operator: Operator) -> Operator:
        @functools.wraps(operator)
        def either(rule: Rule, *args: Any) -> Array:
            if rule.settings.one_path:
                return plain(*args)
            with rule.scope():
                return operator(rule, *args)

        return either

    return decorate


def needs_all_paths(name: str, cure: str) -> Operator:
    """The plain form of an operator that has none."""

    def refuse(*args: Any) -> NoReturn:
        raise NotImplementedError(
            f"{name} needs the whole sample, and a payoff under expectation sees one path. {cure}"
        )

    return refuse
