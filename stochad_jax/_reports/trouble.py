"""Warning of the figures in a report that cannot be trusted."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from stochad_jax._expectation.survey import Survey
from stochad_jax._reports.blanks import blanks_read
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.table import listed
from stochad_jax._warnings import warn, warn_at

_UNLESS_HARMLESS = "If you know it to be harmless, sj.check can confirm that."
_KINK_OPERATORS = "sj.maximum, sj.minimum, sj.relu, sj.abs, sj.max and sj.min keep their kinks."
KINK_CURE = f"Decorate the pricer with sj.differentiable. Without that, {_KINK_OPERATORS}"
BLANK_CURE = (
    "A comparison with NaN is false, so the figures can look sound and be wrong. Fill in the "
    "value. For a level that does not apply, use inf or -inf."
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
_NOT_FINITE_WITH_LAW = (
    "It also does if the law is false, as for draws that are scaled, shifted or correlated. "
    "sj.explain tests the law on one batch."
)
_NO_SECOND_DERIVATIVE = (
    "expectation gives a second derivative of NaN where the gradient jumps, or is not finite, even "
    "for the smallest steps. The price may have a kink there, as when two levels are equal, or a "
    "parameter may lie at the end of its range. Move it a little."
)


def warn_of_misses(found: Survey, second_order: bool, refusal: str) -> list[str]:
    """Warn of each jump and kink that gets no derivative. Returns short notes for the table.

    `refusal` says why the price could not be taken apart, with a cure.
    """
    kinks = found.kinks if second_order else ()
    for source_line, cure in found.jumps:
        problem = f"greeks misses the jump at {source_line}, which moves with the parameters."
        warn_at(
            source_line,
            " ".join(
                filter(None, [problem, cure * (cure not in refusal), refusal, _UNLESS_HARMLESS])
            ),
        )
    for source_line in kinks:
        problem = f"greeks misses the kink at {source_line} in its second derivatives."
        warn_at(source_line, f"{problem} {refusal} {_KINK_OPERATORS} {_UNLESS_HARMLESS}")
    if found.failure:
        warn(
            f"greeks could not read this price ({found.failure}), and so cannot tell whether it "
            "misses a jump. Run sj.check."
        )
    notes = [
        f"Warning: these figures miss the jump at {source_line}."
        for source_line, _ in found.jumps[:1]
    ]
    return notes + [
        f"Warning: these figures miss the kink at {source_line}." for source_line in kinks[:1]
    ]


def notes_on_precision(found: Survey) -> list[str]:
    """A note if a GPU would round the price's products, which no error bar and no bump shows."""
    return [
        f"On a GPU, the matrix product at {source_line} would use TF32, which keeps three digits. "
        'Pass precision="highest" there.'
        for source_line in found.products[:1]
    ]


def warn_of_numbers(
    by_order: Sequence[np.ndarray],
    found: Survey,
    inputs: Inputs,
    key: Array,
    false_law: str,
) -> list[str]:
    """Warn of blank inputs, and of results that are not finite.

    The figures are by (batch, output, ...). `false_law` says what is wrong with a law, if anything.
    Returns short notes for the table.
    """
    if false_law:
        warn(false_law)
        return ["Warning: the law is false, so there are no derivatives."]
    broken = _not_finite(by_order, inputs)
    if broken.any():
        count = np.count_nonzero(broken.any(axis=(0, 2)))
        cause = why_not_finite(by_order, found, inputs, key)
        warn(f"{count} of {len(by_order[0])} batches gave NaN or infinity. {cause}")
        return [f"Warning: {_trades(broken, inputs)}"] if inputs.book else []
    if blanks := blanks_read(inputs, found):
        warn(f"{blanks} {BLANK_CURE}")
        return [f"Warning: {blanks}"]
    return []


def warn_of_constants(by_order: Sequence[np.ndarray], uses_sobol: bool, has_law: bool) -> list[str]:
    """Warn of results that are not random. Returns short notes for the table."""
    # Sobol points may well put the same number of paths beyond a strike in every batch. And
    # with a law, an event that no path reaches still has derivatives.
    is_constant = [bool(np.all(part == part[0])) for part in by_order]
    if all(is_constant[: 2 if uses_sobol or has_law else 1]):
        warn(
            "Every batch gave the same value, so the standard errors say nothing. Draw the paths "
            "from the key that `price` is given, and enough of them to reach the payoff. For a "
            "rare event, give sj.expectation a law, put more paths in each batch, or use "
            "importance sampling."
        )
    elif is_constant[0] and has_law:
        return ["Note: every batch gave the same value, so the value's error says nothing."]
    return []


def why_not_finite(
    by_order: Sequence[np.ndarray], found: Survey, inputs: Inputs, key: Array
) -> str:
    """The trades whose figures are not all finite, if there is a book, and the likely cause."""
    broken = _not_finite(by_order, inputs)
    without_price = np.flatnonzero(broken[0].any(axis=0)).tolist()
    if without_price:
        cause = _why_no_price(inputs, without_price[0], key)
    else:
        cause = why_no_derivative(found, 1 if broken[1].any() else 2)
    return " ".join(filter(None, [_trades(broken, inputs), blanks_read(inputs, found), cause]))


def _not_finite(by_order: Sequence[np.ndarray], inputs: Inputs) -> np.ndarray:
    """By (order, batch, trade), whether any figure is NaN or infinite."""
    shape = (len(by_order[0]), len(inputs.labels or [None]), -1)
    return np.array([~np.isfinite(part.reshape(shape)).all(axis=2) for part in by_order])


def _trades(broken: np.ndarray, inputs: Inputs) -> str:
    if inputs.labels is None:
        return ""
    labels = [inputs.labels[k] for k in np.flatnonzero(broken.any(axis=(0, 1)))]
    return f"The trades with figures that are not finite are {listed(labels)}."


def _why_no_price(inputs: Inputs, trade: int, key: Array) -> str:
    """Why a price is not finite. Outside jit its own checks see the numbers, and may tell."""
    try:
        inputs.pricer(inputs.with_trade(trade), key)
    except ValueError as error:
        return f"The price itself is not finite, because {error}"
    except Exception:  # It may be written for JAX's arrays alone. That says nothing of the cause.
        pass
    return f"The price itself is not finite. {_OUT_OF_RANGE}"


def why_no_derivative(found: Survey, order: int) -> str:
    in_expectation = _NOT_FINITE_IN_EXPECTATION if order == 1 else _NO_SECOND_DERIVATIVE
    cause = in_expectation if found.uses_expectation else _NOT_FINITE
    if order == 1 and found.causes_of_nan:
        cause = f"The likely cause is that {' Also, '.join(found.causes_of_nan)} Otherwise, {cause}"
    if order == 1 and found.has_law:
        cause = f"{cause} {_NOT_FINITE_WITH_LAW}"
    return f"The price is finite, but a derivative is not finite. {cause}"
