"""Following flags through a scan, which then carries their margins too.

The values that a carried flag can take, its terms, are not known until the body has been read. So
they are guessed from the carry's first value, and the guess is corrected until one turn of the loop
gives the same terms back.
"""

import dataclasses
import functools

from stochad_jax._expectation.graph.nested import Scan
from stochad_jax._expectation.graph.nodes import Traits, Value
from stochad_jax._expectation.merging.events import Event, Kind, combined
from stochad_jax._expectation.merging.flags import Flag
from stochad_jax._expectation.merging.terms import Term
from stochad_jax._expectation.merging.tracker import Tracker

# A guess takes three corrections at most, and may then change those of the other carries.
MOST_CORRECTIONS = 8

# No terms if a carry is no flag, one if only its start is known, and else those of its event.
Guess = tuple[Term, ...]


def follow_scan(outer: Tracker, scan: Scan) -> None:
    """Define the flags that a scan returns, and cut those that it reads in other ways."""
    guesses, is_settled = [_terms(outer, start) for start in scan.inputs[scan.carries]], False
    for _ in range(MOST_CORRECTIONS):
        turn = _turn_without_new_cuts(outer, scan, guesses, is_settled)
        corrected = [turn.corrected(k) for k in range(scan.carried)]
        if corrected == guesses and is_settled:
            break
        is_settled, guesses = corrected == guesses, corrected
    else:
        turn = _Turn(outer, scan, [()] * scan.carried, True)
    turn.finish()


def _turn_without_new_cuts(
    outer: Tracker, scan: Scan, guesses: list[Guess], is_settled: bool
) -> "_Turn":
    while True:
        before = len(outer.cuts)
        turn = _Turn(outer, scan, guesses, is_settled)
        if len(outer.cuts) == before:
            return turn


def _terms(tracker: Tracker, value: Value) -> Guess:
    event, flag = tracker.event(value), tracker.flag(value)
    return event.terms if event else flag.terms if len(flag.terms) == 1 else ()


class _Turn:
    """A pass over a scan's body, for one guess at each carry.

    Until the guesses are settled, a carry's event may also be read as its opposite.
    """

    def __init__(self, outer: Tracker, scan: Scan, guesses: list[Guess], is_settled: bool) -> None:
        self.outer, self.scan, self.guesses = outer, scan, guesses
        (body,), used = scan.graphs, [value in outer.live for value in scan.outputs]
        self.inner = Tracker(body, scan.uses(used)[1][0], outer.rules, outer.cuts)
        # Pairs of a value outside and the same inside. The scan's own lists will grow.
        self.inputs = list(zip(scan.inputs, body.inputs, strict=True))
        self.outputs = list(zip(scan.outputs, body.outputs, strict=True))
        self.constants, self.carries = self.inputs[: scan.constants], self.inputs[scan.carries]
        self.carried: dict[int, Event] = {}
        self.passed_on: set[Value] = set()  # The body's inputs whose margins come in with them.

        for outside, inside in self.constants + self.inputs[scan.carries.stop :]:
            self._enter(outside, inside)
        for k, guess in enumerate(guesses):
            self._carry(k, guess, is_settled)
        self.inner.run()

    def corrected(self, k: int) -> Guess:
        """The terms that a carry has after the turn, if they also fit its start."""
        guess, result = self.guesses[k], self.inner.event(self.outputs[k][1])
        if not guess or not result:
            return ()
        known = {*guess, *(inside for _, inside in self.constants)}
        if any(isinstance(term, Value) and term not in known for term in result.terms):
            return ()
        orders = [result.terms, result.terms[::-1]] if result.is_single else [result.terms]
        fitting = [order for order in orders if self._start(k, order)]
        return guess if guess in fitting else fitting[0] if fitting else ()

    def finish(self) -> None:
        """Tell the outer tracker what the scan returns, and what it reads."""
        outer, inner = self.outer, self.inner
        last = {k: event for k in self.carried if (event := self._last(k))}
        self.passed_on.update(self.carries[k][1] for k in last)
        outer.cuts.update(event.value for k, event in self.carried.items() if k not in last)
        for k, (outside, inside) in enumerate(self.outputs):
            if event := last.get(k) if k < len(self.carries) else self._stacked(k, last):
                outer.define(outside, event)
                continue
            inner.read(inside)
            terms = self.guesses[k] if k < len(self.carries) else _terms(inner, inside)
            if len(terms) == 2 and all(isinstance(term, float) for term in terms):
                outer.define(outside, outer.writer.gate(outside, terms))
        outer.read(*(outside for outside, inside in self.inputs if inside not in self.passed_on))
        outer.merged += inner.merged

    def _enter(self, outside: Value, inside: Value) -> None:
        """Define a constant of the loop, or a value that is scanned over."""
        event, terms = self.outer.event(outside), _terms(self.outer, outside)
        if any(isinstance(term, Value) for term in terms):
            return
        if len(terms) == 1:
            self.inner.define(inside, Flag.of(terms[0]))
        elif event and not event.moves:
            self.inner.define(inside, self.inner.writer.gate(inside, event.terms))
        elif event and outside.aval.ndim > inside.aval.ndim and not event.is_running:

            def margin(kind: Kind) -> Value:
                by_turn = self._margin_like(inside, event.margin(kind).traits)
                return self.scan.add_scanned(event.margin(kind), by_turn)

            self.passed_on.add(inside)
            entered = dataclasses.replace(
                event, value=inside, margin=margin, parts=[event], conjuncts=()
            )
            self.inner.define(inside, entered)

    def _carry(self, k: int, guess: Guess, is_settled: bool) -> None:
        inside = self.carries[k][1]
        if len(guess) == 1:
            self.inner.define(inside, Flag.of(guess[0]))
        elif len(guess) == 2:
            # The traits of this margin depend on the margin itself, through the turn before. Those
            # of all the body's inputs together cover them.
            traits = functools.reduce(Traits.joined, (value.traits for _, value in self.inputs))
            traits = traits._replace(varies=True, coarse=False)
            event = Event(
                inside, guess, lambda kind: self._margin_like(inside, traits), self.scan.origin
            )
            event.is_single, event.carries = not is_settled, frozenset([inside])
            self.carried[k] = event
            self.inner.define(inside, event)

    def _margin_like(self, value: Value, traits: Traits) -> Value:
        return Value(value.aval.update(dtype=self.outer.rules.dtype, weak_type=False), traits)

    def _start(self, k: int, terms: tuple[Term, Term]) -> Event | None:
        """The event with these terms that a carry starts from."""
        outside, writer = self.carries[k][0], self.outer.writer
        if event := self.outer.event(outside):
            return writer.facing(event, terms)
        return writer.certain(outside, terms) if _terms(self.outer, outside) == terms[:1] else None

    def _own_carries(self, event: Event) -> set[Value]:
        return {inside for _, inside in self.carries} & event.carries

    def _last(self, k: int) -> Event | None:
        """The event in a carry after the last turn, if each turn adds to it."""
        carried, result = self.carried[k], self.inner.event(self.outputs[k][1])
        start = self._start(k, carried.terms)
        if not start or not result or result.terms != carried.terms:
            return None
        outside = {inside: outside for outside, inside in self.constants}
        held, failed = (outside.get(t, t) if isinstance(t, Value) else t for t in carried.terms)
        if self._own_carries(result) != {carried.value}:
            return None
        return combined(
            self.outputs[k][0],
            (held, failed),
            lambda kind: self.scan.add_carry(*(e.margin(kind) for e in (start, carried, result))),
            [result, start],
            start.comparisons + self.scan.length * result.comparisons,
            carries=(start.carries | result.carries) - {carried.value},
        )

    def _stacked(self, k: int, last: dict[int, Event]) -> Event | None:
        """The event in a result that is stacked turn by turn."""
        outside, inside = self.outputs[k]
        result = self.inner.event(inside)
        if not result or not result.moves or any(isinstance(t, Value) for t in result.terms):
            return None
        own = self._own_carries(result)
        carried = [event for k, event in last.items() if self.carries[k][1] in own]
        if len(carried) < len(own):
            return None

        def margin(kind: Kind) -> Value:
            for event in carried:
                event.margin(kind)  # It adds the carry that the result reads.
            return self.scan.add_stacked(result.margin(kind))

        return combined(
            outside,
            result.terms,
            margin,
            [result],
            max([result.comparisons, *(event.comparisons for event in carried)]),
            kinds=result.kinds.union(*(event.kinds for event in carried)),
            is_running=bool(own) or result.is_running,
            carries=(result.carries - own).union(*(event.carries for event in carried)),
        )
