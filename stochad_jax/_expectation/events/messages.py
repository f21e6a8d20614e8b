"""Telling the user about jumps that cannot be measured."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.events.finder import Finding
from stochad_jax._expectation.graph.nodes import Doubt
from stochad_jax._warnings import warn_at


def message(finding: Finding) -> str:
    return f"expectation {finding.doubt.problem.format(finding.line)}. {finding.doubt.cure}"


def report(findings: Sequence[Finding]) -> None:
    """Raise for the first finding that is fatal, or else warn of each."""
    for finding in findings:
        if finding.doubt.fatal:
            raise NotImplementedError(message(finding))
    for finding in findings:
        _warn(finding)


def warn_when_run(doubt: Doubt, lines: Sequence[str], happened: Array) -> None:
    """Warn of a fault that only the numbers can show, for each line where it `happened`."""

    def on_host(happened: np.ndarray) -> None:
        for line in dict.fromkeys(line for line, flag in zip(lines, happened, strict=True) if flag):
            _warn(Finding(doubt, line))

    if lines:
        lax.cond(happened.any(), lambda: jax.debug.callback(on_host, happened), lambda: None)


def _warn(finding: Finding) -> None:
    warn_at(finding.line, message(finding))
