"""Testing a named law on all batches together, which shows a fault too small for any one of them.

The noise is drawn again for that, because a backward rule can return its moments only through a
callback. A law that was read from the code needs no such test.
"""

import functools
from collections.abc import Hashable

import jax
import numpy as np

from stochad_jax._expectation.noise import false_laws
from stochad_jax._expectation.noise.false_laws import Evidence
from stochad_jax._operators.inspection import Topic
from stochad_jax._reports.inspector import Inspector
from stochad_jax._reports.tracing import Facts


def false_law(inspect: Inspector, facts: Facts, batches: int) -> str:
    """What is wrong with a law, or "" if nothing is. In a book it tests the first trade's noise."""
    if not facts.survey.has_named_law or facts.has_effects:
        return ""
    by_call: dict[tuple[Hashable, int], dict[int, Evidence]] = {}

    def read(batch: int, topic: Topic, place: Hashable, evidence: Evidence) -> None:
        if topic.kind == "moments":
            # A call in a loop or under a vmap may see the same noise each time, so one counts.
            mapped = (0,) * np.ndim(evidence.paths)
            own = jax.tree.map(lambda x: np.array(x[mapped], float), evidence)
            by_call.setdefault((place, topic.paths), {})[batch] = own

    for batch in range(batches):
        inspect.show(batch, np.arange(1), functools.partial(read, batch))
    for by_batch in by_call.values():
        # Batches that ignore their keys all have the same noise, which counts once.
        found = {one.moments.shifts.tobytes(): one for one in by_batch.values()}.values()
        means = jax.tree.map(lambda *x: np.mean(x, axis=0), *found)
        together = means._replace(paths=means.paths * len(found))
        if text := false_laws.complaint(
            false_laws.are_surprising(together, np), means.is_coarse > 0
        ):
            return text
    return ""
