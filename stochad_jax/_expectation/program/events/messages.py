"""Telling the user about jumps that cannot be measured."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.events.finder import LocatedProblem
from stochad_jax._expectation.program.graph.nodes import Problem
from stochad_jax._warnings import warn_at


def message(located: LocatedProblem) -> str:
    return f"expectation {located.problem.text.format(located.source_line)}. {located.problem.cure}"


def report(located_problems: Sequence[LocatedProblem]) -> None:
    """Raise for the first problem that is fatal, or else warn of each."""
    for located in located_problems:
        if located.problem.fatal:
            raise NotImplementedError(message(located))
    for located in located_problems:
        warn_at(located.source_line, message(located))


def warn_when_run(problem: Problem, source_lines: Sequence[str], happened: Array) -> None:
    """Warn at these lines if a fault has `happened`, which only the numbers can show."""

    def on_host(happened: np.ndarray) -> None:
        if happened:  # Under a vmap, both branches of the cond run.
            report(
                [
                    LocatedProblem(problem, source_line)
                    for source_line in dict.fromkeys(source_lines)
                ]
            )

    if source_lines:
        lax.cond(happened, lambda: jax.debug.callback(on_host, happened), lambda: None)
