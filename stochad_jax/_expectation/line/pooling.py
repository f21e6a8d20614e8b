"""Testing a law on many batches together, which shows a fault too small for any one of them.

Under `Settings.sends_moments`, a backward pass only sends the moments of its noise to the host.
"""

import functools
import threading
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array

from stochad_jax._expectation.line import false_laws
from stochad_jax._expectation.line.false_laws import Moments
from stochad_jax._expectation.line.laws import Laws, in_normals

# What the batch that is running has sent, by call of `expectation` and its number of paths.
_received: dict[tuple[object, int], Moments] = {}
_one_at_a_time = threading.Lock()


def send_moments(laws: Laws, noise: list[Array]) -> None:
    unknown = false_laws.unknown_floats(laws, noise)
    moments = false_laws.moments_of(in_normals(laws, noise), unknown, None)
    jax.debug.callback(functools.partial(_receive, (object(), len(noise[0]))), moments)


def _receive(call: tuple[object, int], moments: Moments) -> None:
    # A call in a loop may see the same noise on every turn, so only one turn counts.
    _received[call] = Moments._make(np.array(x, float) for x in moments)


def pooled_complaint(batches: Iterable[Callable[[], object]]) -> str:
    """Run batches that send their moments, and say what is wrong with any law."""
    by_call: dict[tuple[object, int], list[Moments]] = {}
    with _one_at_a_time:
        for run in batches:
            _received.clear()
            run()
            jax.effects_barrier()
            for call, moments in _received.items():
                by_call.setdefault(call, []).append(moments)
    for (_, paths), found in by_call.items():
        # Batches that ignore their keys all have the same noise, which counts once.
        found = list({one.shifts.tobytes(): one for one in found}.values())
        means = Moments._make(np.mean(x, axis=0) for x in zip(*found, strict=True))
        if text := false_laws.complaint(false_laws.are_surprising(means, paths * len(found), np)):
            return text
    return ""
