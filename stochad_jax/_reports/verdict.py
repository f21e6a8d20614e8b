"""Running the audit of a report, and putting its result into words and data."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from stochad_jax._expectation.survey import Survey
from stochad_jax._reports import causes
from stochad_jax._reports.audit import AuditResult, Disagreement, hold_against_bumps
from stochad_jax._reports.bumped import with_bumps
from stochad_jax._reports.figures import Figures
from stochad_jax._reports.inputs import Inputs
from stochad_jax._reports.kinds import in_order
from stochad_jax._reports.layout import Outputs, figures, label
from stochad_jax._reports.revaluing import revaluer
from stochad_jax._reports.table import listed, to_precision
from stochad_jax._reports.tracing import Facts
from stochad_jax._reports.widths import Estimates
from stochad_jax._warnings import warn

_NEXT_STEP = (
    "Do not use these figures until sj.check agrees with them. If the gap is meant, pass "
    "audit=False."
)
_WORST_FIRST = ("failed", "differs on purpose")
_DESCRIBED = {
    "failed": "FAILED",
    "differs on purpose": "differs, perhaps on purpose",
    "incomplete": "is incomplete",
    "off": "is off",
}


class Audit(NamedTuple):
    """What a report says about its audit."""

    verdict: Literal["passed", "failed", "differs on purpose", "incomplete", "could not run", "off"]
    notes: Sequence[str] = ()
    resolution: Sequence[np.ndarray] = ()  # As in `AuditResult`.
    typical: float = np.inf  # The median resolution of the gradients, as a share of their size.

    @classmethod
    def joined(
        cls, kinds: Sequence[Inputs], audits: Sequence["Audit"], by_order: Sequence[Estimates]
    ) -> "Audit":
        """The audit of a whole report, from those of each kind of trade."""
        verdicts = {audit.verdict for audit in audits}
        verdict: Any = next((one for one in _WORST_FIRST if one in verdicts), "incomplete")
        notes = list(dict.fromkeys(note for audit in audits for note in audit.notes))
        joined = cls(audits[0].verdict if len(verdicts) == 1 else verdict, notes)
        if not all(audit.resolution for audit in audits):
            return joined
        tables = zip(*(audit.resolution for audit in audits), strict=True)
        resolution = [in_order(kinds, of_kinds, 0) for of_kinds in tables]
        sizes = np.abs(by_order[1].mean)
        with np.errstate(invalid="ignore"):
            shares = resolution[0][sizes > 0] / sizes[sizes > 0]
        typical = float(np.median(shares)) if shares.size else np.inf
        return joined._replace(resolution=resolution, typical=typical)

    def summary(self) -> str:
        """A sentence for the title of the table."""
        if self.verdict != "passed":
            return f"The audit {_DESCRIBED.get(self.verdict, self.verdict)}."
        if not self.typical < 1:
            return "The audit is inconclusive: even an error of 100% could go unseen."
        return f"The audit passed, but would typically miss an error under {self.typical:.0%}."


def run_audit(
    found: Figures,
    inputs: Inputs,
    facts: Facts,
    key: Array,
    devices: Sequence[Any] | None,
    kinds: int,
) -> tuple[Audit, Figures | None]:
    """Audit the figures that `run_batches` has found with this key, and warn if they fail.

    Also gives the figures with bumps in place of the noisy ones, or None if bumps may not do that.
    """
    if facts.has_effects:
        note = (
            "The audit does not bump a price that has side effects, such as a print or an "
            "io_callback, or whose value depends on the windows, as that of sj.dirac does."
        )
        return Audit("could not run", [note]), None
    by_order, has_law = found.by_order, facts.survey.has_law
    with revaluer(inputs, facts, key, len(by_order[0].by_batch), devices) as prices:
        result = hold_against_bumps(prices, by_order, inputs.epsilon, has_law, kinds)
        audit = _in_words(result, inputs, facts, prices.failure)
        if audit.verdict not in ("passed", "incomplete") or _purpose(facts.survey):
            return audit, None
        return audit, found.replaced(with_bumps(prices, by_order, result))


def _in_words(result: AuditResult, inputs: Inputs, facts: Facts, failure: str) -> Audit:
    disagreements, resolution = result[:2]
    names = {index: name for name, index in figures(inputs.names, len(resolution))}
    if disagreements:
        gaps = _gaps(disagreements, Outputs(facts.outputs, inputs.labels).names(), names)
        order = len(disagreements[0].parameters)
        if purpose := _purpose(facts.survey):
            return Audit("differs on purpose", [f"Note: {gaps} {purpose}"], resolution)
        # A missed jump or kink has had a warning of its own, at the user's line.
        if not (facts.survey.jumps or (order == 2 and facts.survey.kinks)):
            cause = causes.likely_cause(facts.survey, order, "greeks")
            warn(f"The audit of greeks failed: {gaps} {cause} {_NEXT_STEP}")
        return Audit("failed", [f"Warning: {gaps}"], resolution)

    untested = [
        name
        for index, name in names.items()
        if index and not np.isfinite(np.moveaxis(resolution[len(index) - 1], 0, -1)[index]).all()
    ]
    if untested:
        note = (
            f"The audit could not test {listed(untested)}, because the figure is not "
            f"finite, or the price gives {failure or 'NaN'} even at the smallest bumps."
        )
        note += " Or the event is so rare that no bump takes a path across it."
        has_run = any(np.isfinite(table).any() for table in resolution)
        return Audit("incomplete" if has_run else "could not run", [note], resolution)
    return Audit("passed", (), resolution)


def _gaps(found: Sequence[Disagreement], outputs: Sequence[str], names: dict[tuple, str]) -> str:
    """The two figures of the clearest disagreement, and the names of the others."""
    found = sorted(found, key=lambda x: x.error / abs(x.derivative - x.difference))
    first, *others = (label(outputs[x.output], names[x.parameters]) for x in found)
    ours, theirs, error = (to_precision(x, found[0].error) for x in found[0][2:])
    gap = f"{first} is {ours}, but bumps on the same paths give {theirs} ± {error}."
    return f"{gap} They also disagree with {listed(others)}." if others else gap


def _purpose(found: Survey) -> str:
    """Why the user may have meant the derivatives to differ from bumps."""
    if found.stops:
        return f"That may be meant, because of the stop_gradient at {found.stops[0]}."
    if found.has_own_windows:
        return "That may be the bias of the estimator that you have chosen in place of Adaptive()."
    return ""
