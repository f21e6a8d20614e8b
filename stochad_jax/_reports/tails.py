"""Warning of derivatives whose noise has *heavy tails*, so that rare paths make up most of it."""

from collections.abc import Sequence

import numpy as np

from stochad_jax._expectation.survey import Survey
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.layout import Outputs, figures, label
from stochad_jax._reports.table import listed
from stochad_jax._reports.tracing import Facts
from stochad_jax._reports.widths import Estimates
from stochad_jax._warnings import warn

# Tails are heavy if a batch lies this many median distances from the median. That is 13 deviations
# of a normal law. It is judged on no fewer batches than the second number.
FARTHEST, FEWEST_BATCHES = 20.0, 24
# That batch must also move the figure by this share of its size. On Sobol points, outliers are
# common and tiny.
LEAST_EFFECT = 0.01
# A loop amplifies changes if, over this share of a parameter, the noise of the derivative comes to
# more than that of the value itself, and exceeds the second share of the figure.
AMPLIFIED_WITHIN, LOST_SHARE = 0.003, 1 / 3

_CURE = (
    "Leave the audit on, with the default estimator and no side effect or stop_gradient in the "
    "price. It then takes such figures from bumps."
)


def warn_of_heavy_tails(by_order: Sequence[Estimates], inputs: Inputs, facts: Facts) -> list[str]:
    """Returns short notes for the table."""
    outputs, names = Outputs(facts.outputs, inputs.labels).names(), []
    are_heavy = [_has_outlier(own.by_batch) for own in by_order]
    if facts.survey.loops:
        values, gradients = by_order[:2]
        with np.errstate(all="ignore"):
            reach = np.where(values.error > 0, values.error, np.inf)[:, None] / gradients.error
        is_lost = gradients.error > LOST_SHARE * np.abs(gradients.mean)
        are_heavy[1] |= is_lost & (reach < AMPLIFIED_WITHIN * np.abs(inputs.parameters))
    for name, index in [*figures(inputs.names, len(by_order) - 1)][1:]:
        flags = np.moveaxis(are_heavy[len(index)], 0, -1)[index] & ~are_heavy[0]
        names += [label(outputs[k], name) for k in np.flatnonzero(flags)]
    if not names:
        return []
    problem = f"the noise of {listed(names)} has heavy tails"
    cause = _cause(facts.survey)
    warn(f"greeks may be wrong by more than its errors, because {problem}. {cause} {_CURE}")
    return [f"Warning: {problem}, so the errors may be too small."]


@np.errstate(all="ignore")
def _has_outlier(by_batch: np.ndarray) -> np.ndarray:
    distances = np.abs(by_batch - (middle := np.median(by_batch, axis=0)))
    usual, largest, count = np.median(distances, axis=0), distances.max(axis=0), len(by_batch)
    matters = (largest > LEAST_EFFECT * count * np.abs(middle)) & (count >= FEWEST_BATCHES)
    return matters & (usual > 0) & (largest > FARTHEST * usual)


def _cause(found: Survey) -> str:
    if found.square_roots:
        root = found.square_roots[0]
        return f"The likely cause is the root at {root}, whose slope has no bound near 0."
    pole = "a division by, or a root of, a value that comes near 0"
    if found.loops:
        return (
            f"The likely cause is that the loop at {found.loops[0]} amplifies small changes, as a "
            f"chaotic map does. Otherwise look for {pole}."
        )
    return f"The likely cause is {pole}, or a rare and very large jump."
