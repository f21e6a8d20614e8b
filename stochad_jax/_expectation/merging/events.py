"""Conditions that are known by their margins, and the nodes that compute those.

An *event* is a condition that holds where some comparisons all come out a given way. Its margin is
the least of theirs. A barrier's survival is one; "any date hits" is the same event, read as false.
A *gate* is a condition that is taken as given, and has a margin of ±∞.

Upper and lower barriers keep separate margins, because their jumps differ in size, and an estimator
is far more precise on each than on their mixture. A margin is +∞ where no barrier has its *kind*.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.graph.margins import Least, Margin
from stochad_jax._expectation.graph.nodes import Graph, Origin, Traits, Value
from stochad_jax._expectation.graph.sites import COMPARISONS, Comparison
from stochad_jax._expectation.merging.terms import AtLeast, Term, covering
from stochad_jax._expectation.reading.reader import written_out

# Fewer comparisons than this are more precise with sites of their own. Values that stick, as those
# of a running maximum do, are often tied, and gain from merging sooner.
FEWEST_MERGED, FEWEST_STICKING = 6, 3

# A kind is the sign with which the margin follows the simulated value.
Kind = int
LOWER, UPPER = 1, -1


@dataclasses.dataclass(eq=False)
class Event:
    """A condition, entry by entry, and the value that shows it."""

    value: Value
    terms: tuple[Term, Term]  # What the value is where the condition holds, and where not.
    margin: Callable[[Kind], Value]  # It adds its nodes to the graph when it is first called.
    origin: Origin | None = None  # That of one of its comparisons. None for a gate.
    parts: Sequence["Event"] = ()
    comparisons: int = 0  # How many each entry merges.
    conjuncts: tuple["Event", ...] = ()  # Events of its own shape, if it holds where they all do.
    kinds: frozenset[Kind] = frozenset()  # Those of its comparisons.
    is_single: bool = True  # It has one comparison at most, so that its opposite is an event too.
    is_running: bool = False  # Its entries share comparisons, as in a cumulative product.
    mass_sides: frozenset[bool] = frozenset()  # Its outcomes on any point mass on the boundary.
    carries: frozenset[Value] = frozenset()  # The carries of unfinished loops that went into it.

    def __post_init__(self) -> None:
        self.margin = functools.cache(self.margin)

    @property
    def moves(self) -> bool:
        return self.origin is not None

    @property
    def is_exact(self) -> bool:
        """Whether the value can be computed from the outcome, which a count cannot."""
        return not any(isinstance(term, AtLeast) for term in self.terms)

    @property
    def deserves_site(self) -> bool:
        """Whether one site should stand for it, rather than sites for its parts."""
        adds_nothing = any(
            part.is_exact and not part.is_running and part.comparisons == self.comparisons
            for part in self.parts
        )
        is_whole = self.is_exact and not (self.is_running or self.carries or adds_nothing)
        return is_whole and self.comparisons >= (
            FEWEST_STICKING if self.mass_sides else FEWEST_MERGED
        )


class Writer(NamedTuple):
    """Adds the nodes for margins to a graph."""

    graph: Graph
    dtype: Any

    def add(self, function: Callable[..., Array], *inputs: Value) -> Value:
        """The result of a function, whose own comparisons are not sites."""
        nodes, (result,) = written_out(function, inputs, Origin(vouched_for=True))
        self.graph.nodes += nodes
        return result

    def comparison(self, node: Comparison, kind: Kind) -> Event:
        """The event of a comparison that moves."""
        outcome, operands = node.outputs[0], node.inputs[:2]
        traits = operands[0].traits.joined(operands[1].traits)

        def margin(wanted: Kind) -> Value:
            if wanted != kind:
                return self._infinite(outcome)
            value = Value(outcome.aval.update(dtype=self.dtype), traits)
            self.graph.nodes.append(Margin(node.equation, node.origin, operands, [value]))
            return value

        sides = frozenset([not COMPARISONS[node.name][1]] if traits.sticks else [])
        facts: dict[str, Any] = {"comparisons": 1, "kinds": frozenset([kind]), "mass_sides": sides}
        return Event(outcome, (1.0, 0.0), margin, node.origin, **facts)

    def least(self, events: Sequence[Event], kind: Kind) -> Value:
        """The least margin of some events of one shape."""
        margins = [event.margin(kind) for event in events]
        if len(margins) == 1:
            return margins[0]
        traits = functools.reduce(Traits.joined, (margin.traits for margin in margins))
        value, equation = Value(margins[0].aval, traits), self.graph.nodes[-1].equation
        self.graph.nodes.append(Least(equation, Origin(vouched_for=True), margins, [value]))
        return value

    def gate(self, value: Value, terms: tuple[Term, Term]) -> Event:
        """The gate that a value shows, whose terms are numbers."""

        def margin(x: Array) -> Array:
            is_open = x == jnp.asarray(terms[0], x.dtype)
            return jnp.where(is_open, jnp.inf, -jnp.inf).astype(self.dtype)

        return Event(value, terms, lambda kind: self.add(margin, value))

    def certain(self, value: Value, terms: tuple[Term, Term]) -> Event:
        """The gate that is always open."""
        return Event(value, terms, lambda kind: self._infinite(value))

    def facing(self, event: Event, terms: tuple[Term, Term]) -> Event | None:
        """The event or its opposite, whichever these terms describe. None if neither."""

        def fits(own: tuple[Term, Term]) -> bool:
            return all(covering(pair) == pair[1] for pair in zip(own, terms, strict=True))

        if fits(event.terms):
            return event
        return self.opposite(event) if event.is_single and fits(event.terms[::-1]) else None

    def opposite(self, event: Event) -> Event:
        """The event that holds where one with a single comparison, or a gate, does not."""

        def negated(own: Array, other: Array) -> Array:
            return jnp.where(own <= other, -own, jnp.inf)

        def margin(kind: Kind) -> Value:
            if len(event.kinds) == 2:  # Some entries are of one kind, and some of the other.
                return self.add(negated, event.margin(-kind), event.margin(kind))
            if kind in event.kinds:
                return self._infinite(event.value)
            return self.add(jnp.negative, event.margin(-kind))

        return dataclasses.replace(
            event,
            terms=event.terms[::-1],
            margin=margin,
            conjuncts=(),
            kinds=frozenset(-kind for kind in event.kinds),
            mass_sides=frozenset(not side for side in event.mass_sides),
        )

    def _infinite(self, like: Value) -> Value:
        return self.add(functools.partial(jnp.full, like.aval.shape, jnp.inf, self.dtype))


def combined(
    value: Value,
    terms: tuple[Term, Term],
    margin: Callable[[Kind], Value],
    parts: Sequence[Event],
    comparisons: int,
    **facts: Any,
) -> Event | None:
    """The event that some parts make up, of which at least one moves. `facts` are further fields.

    None if it could have point masses on both sides of its boundary, which hide its crossings.
    """
    moving = [part for part in parts if part.moves]
    inherited: dict[str, Any] = {
        "is_single": comparisons == 1 and all(part.is_single for part in moving),
        "is_running": value.aval.size > 1 and any(part.is_running for part in moving),
        "kinds": frozenset().union(*(part.kinds for part in moving)),
        "mass_sides": frozenset().union(*(part.mass_sides for part in moving)),
        "carries": frozenset().union(*(part.carries for part in moving)),
    }
    event = Event(value, terms, margin, moving[0].origin, moving, comparisons, **inherited | facts)
    return event if len(event.mass_sides) < 2 else None
