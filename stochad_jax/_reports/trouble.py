"""Warning of the figures in a report that cannot be trusted."""

import warnings
from collections.abc import Sequence

import numpy as np
from jax import Array

from stochad_jax._expectation.survey import Survey
from stochad_jax._reports.inputs import Inputs
from stochad_jax._warnings import DerivativeWarning, warn_at

_JUMP_CURE = "Take the mean with sj.expectation, or write sj.indicator(S - K) for S > K."
_UNLESS_HARMLESS = "If you know it to be harmless, sj.check can confirm that."
KINK_CURE = (
    "Take the mean with sj.expectation, or use sj.maximum, sj.minimum, sj.relu, sj.abs, sj.max or "
    "sj.min."
)
_OUT_OF_RANGE = (
    "Look for an input that is out of its range, such as a correlation matrix that is not positive "
    "definite, a date in the past or out of order, or a negative variance, and for a root or a "
    "logarithm of a negative number."
)
_NOT_FINITE = (
    "Look for a NaN trigger with sj.diagnose, for a NaN in the untaken branch of a where, for a "
    "root of 0, or for a derivative in a date that is 0 or repeats the one before."
)
_NOT_FINITE_IN_EXPECTATION = (
    "expectation gives NaN if the payoff is NaN on some path, if flipping its comparisons too "
    "often leaves a function's domain, or if a path comes out differently when it is run again."
)


def warn_of_misses(found: Survey, second_order: bool) -> list[str]:
    """Warn of each jump and kink that gets no derivative. Returns short notes for the table."""
    kinks = found.kinks if second_order else ()
    for line, cure in found.jumps:
        problem = f"greeks misses the jump at {line}, which moves with the parameters."
        warn_at(line, " ".join(filter(None, [problem, cure, _JUMP_CURE, _UNLESS_HARMLESS])))
    for line in kinks:
        problem = f"greeks misses the kink at {line} in its second derivatives."
        warn_at(line, f"{problem} {KINK_CURE} {_UNLESS_HARMLESS}")
    if found.failure:
        warn(
            f"greeks could not read this price ({found.failure}), and so cannot tell whether it "
            "misses a jump. Run sj.check."
        )
    notes = [f"Warning: these figures miss the jump at {line}." for line, _ in found.jumps[:1]]
    return notes + [f"Warning: these figures miss the kink at {line}." for line in kinks[:1]]


def warn_of_numbers(
    by_order: Sequence[np.ndarray], found: Survey, inputs: Inputs, key: Array
) -> None:
    """Warn of results that are not finite, or not random. The batches lie along axis 0."""
    values = by_order[0]
    broken = [~np.isfinite(part.reshape(len(values), -1)).all(axis=1) for part in by_order]
    if np.any(broken):
        cause = why_no_price(inputs, key) if broken[0].any() else why_no_derivative(found)
        count = np.count_nonzero(np.any(broken, axis=0))
        warn(f"{count} of {len(values)} batches gave NaN or infinity. {cause}")
    # Sobol points may well put the same number of paths beyond a strike in every batch.
    elif all(np.all(part == part[0]) for part in by_order[: 2 if found.uses_sobol else 1]):
        warn(
            "Every batch gave the same value, so the standard errors say nothing. Draw the paths "
            "from the key that `price` is given, and enough of them to reach the payoff."
        )


def why_no_price(inputs: Inputs, key: Array) -> str:
    """Why a price is not finite. Outside jit its own checks see the numbers, and may tell."""
    try:
        inputs.pricer(inputs.arrays, key)
    except ValueError as error:
        return f"The price itself is not finite, because {error}"
    except Exception:  # It may be written for JAX's arrays alone. That says nothing of the cause.
        pass
    return f"The price itself is not finite. {_OUT_OF_RANGE}"


def why_no_derivative(found: Survey) -> str:
    cause = _NOT_FINITE_IN_EXPECTATION if found.uses_expectation else _NOT_FINITE
    return f"The price is finite, but a derivative is not finite. {cause}"


def warn(message: str) -> None:
    """Warn at the call of `greeks`, from a function that it calls."""
    warnings.warn(message, DerivativeWarning, stacklevel=4)
