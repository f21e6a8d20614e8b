"""Checks on plain arguments, shared by every layer."""

import math
import numbers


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
