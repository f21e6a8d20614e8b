"""Telling the user about jumps that cannot be measured."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.events.finder import Finding
from stochad_jax._expectation.program.graph.nodes import Doubt
from stochad_jax._warnings import warn_at


def message(finding: Finding) -> str:
    return f"expectation {finding.doubt.problem.format(finding.line)}. {finding.doubt.cure}"


def report(findings: Sequence[Finding]) -> None:
    """Raise for the first finding that is fatal, or else warn of each."""
    for finding in findings:
        if finding.doubt.fatal:
            raise NotImplementedError(message(finding))
    for finding in findings:
        warn_at(finding.line, message(finding))


def warn_when_run(doubt: Doubt, lines: Sequence[str], happened: Array) -> None:
    """Warn at these lines if a fault has `happened`, which only the numbers can show."""

    def on_host(happened: np.ndarray) -> None:
        if happened:  # Under a vmap, both branches of the cond run.
            report([Finding(doubt, line) for line in dict.fromkeys(lines)])

    if lines:
        lax.cond(happened, lambda: jax.debug.callback(on_host, happened), lambda: None)
