"""A *flag* is a value that a few events decide, entry by entry. It is held as a truth table."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph.nodes import Value
from stochad_jax._expectation.merging.events import Event, Kind, Writer, combined
from stochad_jax._expectation.merging.terms import AtLeast, Term, covering, evaluate

# A table doubles with each event.
MOST_EVENTS = 6

Case = tuple[bool, ...]
# Where an event holds, for one setting of the gates: the outcome that each moving event must have,
# by its position. None if it holds nowhere.
Demands = dict[int, bool] | None


class Flag(NamedTuple):
    """What a value is worth, for each outcome of its events."""

    events: tuple[Event, ...]
    table: dict[Case, Term]

    @classmethod
    def of(cls, source: Event | Term) -> "Flag":
        if isinstance(source, Event):
            return cls((source,), {(True,): source.terms[0], (False,): source.terms[1]})
        return cls((), {(): source})

    @property
    def moving(self) -> list[Event]:
        return [event for event in self.events if event.moves]

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(self.table.values()))


def applied(name: str, flags: Sequence[Flag], dtype: Any) -> Flag | None:
    """The flag that an elementwise operation makes of others, or None if its result is none."""
    events = tuple(dict.fromkeys(event for flag in flags for event in flag.events))
    if len(events) > MOST_EVENTS:
        return None
    table: dict[Case, Term] = {}
    for case in _cases(len(events)):
        outcomes = dict(zip(events, case, strict=True))
        terms = [flag.table[tuple(outcomes[event] for event in flag.events)] for flag in flags]
        if (result := evaluate(name, terms, dtype)) is None:
            return None
        table[case] = result
    return Flag(events, table)


def as_event(flag: Flag, value: Value, writer: Writer) -> Event | None:
    """The one event that decides a flag, if there is one."""
    if not flag.moving:
        terms = flag.terms
        is_gate = len(terms) == 2 and all(isinstance(term, float) for term in terms)
        return writer.gate(value, (terms[0], terms[1])) if is_gate else None
    if flag.events[0].value is value:
        return flag.events[0]
    for held in flag.terms if len(flag.terms) > 1 else ():
        other = covering(term for term in flag.terms if term != held)
        is_count = len(flag.terms) > 2 or isinstance(held, AtLeast)
        if other is None or (is_count and (held != 0 or value.aval.dtype.itemsize < 4)):
            continue
        if (demands := _demands(flag, held)) is not None:
            return _conjunction(flag, demands, value, (held, other), writer)
    return None


def _cases(events: int) -> list[Case]:
    return list(itertools.product((True, False), repeat=events))


def _demands(flag: Flag, term: Term) -> dict[Case, Demands] | None:
    """For each setting of the gates, what makes the flag this term. None if that is no event."""
    gates = [k for k, event in enumerate(flag.events) if not event.moves]
    moving = [k for k, event in enumerate(flag.events) if event.moves]
    found: dict[Case, Demands] = dict.fromkeys(_cases(len(gates)))
    for setting in found:
        cases = [
            case
            for case, worth in flag.table.items()
            if worth == term and tuple(case[k] for k in gates) == setting
        ]
        if cases:
            demands = {k: cases[0][k] for k in moving if len({case[k] for case in cases}) == 1}
            is_allowed = all(holds or flag.events[k].is_single for k, holds in demands.items())
            if len(cases) != 2 ** (len(moving) - len(demands)) or not is_allowed:
                return None
            found[setting] = demands
    return found


def _conjunction(
    flag: Flag,
    demands: dict[Case, Demands],
    value: Value,
    terms: tuple[Term, Term],
    writer: Writer,
) -> Event | None:
    gates = [k for k, event in enumerate(flag.events) if not event.moves]
    # Each event that is demanded, or its opposite, by its position and the outcome it must have.
    needed = {
        (k, holds): flag.events[k] if holds else writer.opposite(flag.events[k])
        for wanted in demands.values()
        for k, holds in (wanted or {}).items()
    }

    def least(*margins: Array, setting: Case = ()) -> Array:
        if len(setting) < len(gates):
            opened, shut = (least(*margins, setting=(*setting, way)) for way in (True, False))
            return jnp.where(margins[len(setting)] > 0, opened, shut)
        wanted, by_demand = demands[setting], dict(zip(needed, margins[len(gates) :], strict=True))
        if not wanted:
            return jnp.full(value.aval.shape, -jnp.inf if wanted is None else jnp.inf, writer.dtype)
        parts = [by_demand[demand] for demand in wanted.items()]
        # Of equal margins the first is taken, so that the derivative at a kink is one-sided.
        smallest = functools.reduce(lambda a, b: jnp.where(b < a, b, a), parts)
        return smallest.reshape(value.aval.shape)

    is_plain = not gates and all(e.value.aval.shape == value.aval.shape for e in needed.values())
    conjuncts = tuple(c for e in needed.values() for c in e.conjuncts or [e]) if is_plain else ()

    def margin(kind: Kind) -> Value:
        if conjuncts:
            return writer.least(conjuncts, kind)
        events = [*(flag.events[k] for k in gates), *needed.values()]
        return writer.add(least, *(event.margin(kind) for event in events))

    return combined(
        value,
        terms,
        margin,
        flag.events,
        sum(event.comparisons for event in flag.events),
        conjuncts=conjuncts,
        is_single=len(flag.moving) == 1 and flag.moving[0].is_single,
        kinds=frozenset().union(*(event.kinds for event in needed.values())),
        mass_sides=frozenset().union(*(event.mass_sides for event in needed.values())),
    )
