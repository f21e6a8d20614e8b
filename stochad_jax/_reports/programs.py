"""Keeping the compiled programs of a price for as long as it lives and reads the same."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax

from stochad_jax._expectation.derivatives.fingerprints import forget, remembered
from stochad_jax._expectation.program.graph.jaxprs import Jaxpr
from stochad_jax._reports.inputs import BoundPrice
from stochad_jax._reports.snapshots import Snapshot


class _Programs:
    """The jitted functions that have seen one price, and the state in which they saw it."""

    def __init__(self, pricer: BoundPrice) -> None:
        drop = functools.partial(forget, pricer)
        self._watches = [one.when_gone(drop) for one in pricer.compiled_in]
        self.state: Snapshot | None = None
        self.jitted: dict[Callable, Callable] = {}
        self.jaxprs: list[Jaxpr] = []


@contextlib.contextmanager
def jitted_for(pricer: BoundPrice, function: Callable) -> Iterator[Any]:
    """`function` under jit, for the price as it is now. Its first argument is compiled in."""
    programs = _programs_of(pricer)
    if (state := pricer.snapshot()) != programs.state:
        programs.state, programs.jitted, programs.jaxprs = state, {}, []
    if function not in programs.jitted:
        # JAX keeps programs by function, so a new one starts with none.
        programs.jitted[function] = jax.jit(functools.partial(function), static_argnums=0)
    yield programs.jitted[function]
    # A change that the price makes itself, as in building a curve on first use, does not count.
    programs.state = pricer.snapshot()


def kept_with(pricer: BoundPrice, jaxpr: Jaxpr) -> weakref.ref:
    """Keep a price's jaxpr for as long as its programs, and no longer.

    It holds JAX's copies of the price's NumPy arrays, which a new trace would get while they live.
    """
    _programs_of(pricer).jaxprs.append(jaxpr)
    return weakref.ref(jaxpr)


def has_run(pricer: BoundPrice) -> bool:
    """Whether a price has been traced on such inputs, and its programs are still kept."""
    return bool(_programs_of(pricer).jaxprs)


def _programs_of(pricer: BoundPrice) -> _Programs:
    """All kinds of trade share one state, so that tracing one of them does not outdate another."""
    shared = dataclasses.replace(pricer, terms=None, mended_order=0)
    return remembered(shared, lambda: _Programs(shared))
