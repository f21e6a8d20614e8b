"""The pieces that an interpreted payoff is made of.

A value *varies* if it is a float with a derivative in the parameters. Only comparisons of varying
values have jumps of their own. Each of their elements is a *site*, numbered in the order of
evaluation. Whatever is computed from their outcomes simply runs again in a replay.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stochad_jax._expectation import jaxprs
from stochad_jax._expectation.jaxprs import Equation, Jaxpr

Flags = Sequence[bool]


class Replay(NamedTuple):
    """Flip every site whose trigger has this size, so that ties flip together."""

    triggers: Array
    size: Array  # Repeated for each site, so that under vmap all operands keep one layout.


class Program(NamedTuple):
    """`run(inputs, replay)` returns the outputs and, in pieces, the trigger of each site."""

    run: Callable[[Sequence[Any], Replay | None], tuple[list[Any], list[Array]]]
    varies: Flags  # For each output.
    is_equality: Flags = ()  # For each site.
    places: Sequence[str] = ()  # Where the user's jumps are.


class Context(NamedTuple):
    """What an equation inherits from the calls around it."""

    interpret: Callable[[Jaxpr, Flags, "Context"], Program]  # For the jaxprs inside an equation.
    line: str | None = None
    in_library: bool = False  # Inside one of JAX's functions, whose traced lines may be stale.
    in_custom_rule: bool = False
    survey: bool = False  # Only list the jumps that jax.grad misses; do not raise.

    def inside(self, equation: Equation) -> "Context":
        return (
            self if self.in_library else self._replace(line=jaxprs.user_line(equation) or self.line)
        )


def joined(run: Callable, varies: Flags, parts: Sequence[Program]) -> Program:
    sites = [flag for part in parts for flag in part.is_equality]
    return Program(run, varies, sites, [place for part in parts for place in part.places])


def share(replay: Replay | None, parts: Sequence[Program]) -> list[Replay | None]:
    """Each part's own stretch of the recorded triggers."""
    if replay is None:
        return [None] * len(parts)
    ends = np.cumsum([0, *(len(part.is_equality) for part in parts)])
    return [
        Replay(*(array[start:end] for array in replay)) if end > start else replay
        for start, end in itertools.pairwise(ends)
    ]


def refuse(equation: Equation, name: str, context: Context) -> Program:
    place = f"`{name}` at {context.line or 'an unknown line'}"
    if context.survey:
        return as_it_stands(equation, varies=True)._replace(places=[place])
    cure = (
        "Use lax.scan, or lax.fori_loop with fixed bounds, and keep a flag for finished paths."
        if name == "while"
        else "Write it with comparisons, floor or argmax."
    )
    raise NotImplementedError(
        f"expectation cannot measure the jumps of {place}, whose input depends on the parameters. "
        f"{cure} If it cannot make the payoff jump, wrap that input in lax.stop_gradient."
    )


def as_it_stands(equation: Equation, varies: bool) -> Program:
    outputs = [varies and jaxprs.is_float(v) for v in equation.outvars]
    return Program(lambda inputs, _: (jaxprs.bind(equation, inputs), []), outputs)
