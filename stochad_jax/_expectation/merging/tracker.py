"""One pass through a graph, which follows its flags and notes where each has to be *cut*.

A flag is cut, and followed no further, where something other than logic reads it, as a product with
the option's payoff does. An event that is cut gets one site if it merges enough comparisons.
Otherwise the events that it is made of are cut in its place. Later code treats a cut event as a
gate.
"""

import collections
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from stochad_jax._expectation.graph import jaxprs
from stochad_jax._expectation.graph.nested import Scan
from stochad_jax._expectation.graph.nodes import Flags, Graph, Node, Value
from stochad_jax._expectation.graph.sites import Comparison
from stochad_jax._expectation.merging import arrays, terms
from stochad_jax._expectation.merging.events import LOWER, UPPER, Event, Kind, Writer
from stochad_jax._expectation.merging.flags import Flag, applied, as_event

_COPIES = {"broadcast_in_dim", "convert_element_type"}


class Rules(NamedTuple):
    """What all passes over a payoff have in common."""

    comparisons: Collection[Node]  # Those that may be merged.
    dtype: Any  # That of the margins.
    follow_scan: Callable[["Tracker", Scan], None]


class Tracker:
    """The flags of one graph. `cuts` holds the values at which they end, and grows."""

    def __init__(self, graph: Graph, used: Flags, rules: Rules, cuts: set[Value]) -> None:
        self.rules, self.cuts, self.writer = rules, cuts, Writer(graph, rules.dtype)
        self.live = graph.live(used)
        self.merged: list[tuple[Event, Writer]] = []  # The events that get a site, at any depth.
        self._nodes = [node for node in graph.nodes if not self.live.isdisjoint(node.outputs)]
        self._users, self._producers = Graph([], self._nodes, []).users(), graph.producers()
        # How many uses each value has to come, and the values of that kind that each event decides.
        self._uses = collections.Counter({v: len(nodes) for v, nodes in self._users.items()})
        self._uses.update(value for value, flag in zip(graph.outputs, used, strict=True) if flag)
        self._decided: dict[Event, set[Value]] = collections.defaultdict(set)
        self._flags: dict[Value, Flag] = {}
        self._ended: set[Event] = set()  # Cut in this pass, and so gates in the next.

    def run(self) -> None:
        for node in self._nodes:
            for value in dict.fromkeys(node.inputs):
                self._uses[value] -= 1
                for event in self.flag(value).moving if not self._uses[value] else ():
                    self._decided[event].discard(value)
            if isinstance(node, Scan):
                self.rules.follow_scan(self, node)
            elif isinstance(node, Comparison) and node in self.rules.comparisons:
                self.read(*node.inputs)
                self.define(node.outputs[0], self.writer.comparison(node, self._kind(node)))
            elif (found := self._result(node)) is not None:
                self.define(node.outputs[0], found)
            else:
                self.read(*node.inputs)

    def flag(self, value: Value) -> Flag:
        """What is known of a value. At worst it is a term of its own."""
        if value not in self._flags:
            kind = getattr(getattr(value.aval, "dtype", None), "kind", "no number")
            is_known = jaxprs.is_known(value.constant) and value.aval.shape == ()
            if is_known and kind in "biuf" and np.isfinite(value.constant):
                self._flags[value] = Flag.of(float(value.constant))
            elif kind == "b":
                self._flags[value] = Flag.of(self.writer.gate(value, (1.0, 0.0)))
            else:
                self._flags[value] = Flag.of(value)
        return self._flags[value]

    def event(self, value: Value) -> Event | None:
        """The one event that decides a value, if there is one."""
        return as_event(self.flag(value), value, self.writer)

    def define(self, value: Value, known: Flag | Event) -> None:
        """Note what a value is. A flag becomes one event as soon as nothing else needs its own."""
        flag = Flag.of(known) if isinstance(known, Event) else known
        is_last = not any(self._decided[event] for event in flag.moving)
        event = as_event(flag, value, self.writer) if is_last else None
        flag = Flag.of(event) if event else flag
        if flag.moving and value in self.cuts:
            if event and event.deserves_site:
                self.merged.append((event, self.writer))
            for part in flag.moving:
                self._cut(part)
            event = as_event(Flag((), flag.table), value, self.writer)
            if not event:
                return
            flag = Flag.of(event)
        elif flag.events and not flag.moving and not event:
            return
        self._flags[value] = flag
        for part in flag.moving if self._uses[value] else ():
            self._decided[part].add(value)

    def read(self, *values: Value) -> None:
        """Cut what decides these values, because something other than logic reads them.

        Events that are needed elsewhere go first. In the next pass the rest may then be one event.
        """
        for value in values:
            events = self.flag(value).moving
            shared = [e for e in events if e in self._ended or self._decided[e] - {value}]
            for event in shared or events:
                self._cut(event)

    def _cut(self, event: Event) -> None:
        waiting = [event]
        while waiting:
            event = waiting.pop()
            if event.deserves_site or not event.parts:
                self.cuts.add(event.value)
            elif event not in self._ended:
                waiting += event.parts
            self._ended.add(event)

    def _result(self, node: Node) -> Flag | Event | None:
        if not node.inputs or len(node.equation.outvars) != 1:
            return None
        flags, result = [self.flag(value) for value in node.inputs], node.outputs[0].aval
        if node.name == "select_n" and node.origin.package == "_operators":
            numbers = [value for value in node.inputs[1:] if not self._is_nan(value)]
            if len(numbers) == 1:  # An operator passes NaN on, which spoils the whole gradient.
                return self.flag(numbers[0])
        if node.name in terms.OPERATIONS:
            is_copied = any(e.value.aval.size != result.size for f in flags for e in f.moving)
            return None if is_copied else applied(node.name, flags, result.dtype)
        if node.name in arrays.OPERATIONS:
            if node.name == "broadcast_in_dim" and _is_number(flags[0]):
                return flags[0]
            return self._in_array(node)
        return None

    def _kind(self, comparison: Comparison) -> Kind:
        """Whether a comparison tests a lower or an upper level. A wrong guess only adds noise."""
        kind = LOWER if comparison.name[0] == "g" else UPPER
        source: Node | None = comparison
        while source and (source is comparison or sum(v.traits.noisy for v in source.inputs) == 1):
            position = next((k for k, v in enumerate(source.inputs) if v.traits.noisy), 0)
            subtracts = source is comparison or source.name in ("sub", "div")
            kind = -kind if source.name == "neg" or (subtracts and position == 1) else kind
            source = self._producers.get(source.inputs[position])
        return kind

    def _is_nan(self, value: Value) -> bool:
        while (node := self._producers.get(value)) and node.name in _COPIES:
            value = node.inputs[0]
        return jaxprs.is_known(value.constant) and bool(np.isnan(value.constant).all())

    def _in_array(self, node: Node) -> Event | None:
        values = node.inputs if node.name in arrays.JOINS else node.inputs[:1]
        if not any(self.flag(value).moving for value in values):
            return None
        if node.name in arrays.SLICES and arrays.slices_overlap(values[0], self._users[values[0]]):
            return None
        self.read(*node.inputs[len(values) :])
        events = [event for value in values if (event := self.event(value))]
        return arrays.followed(node, events, self.writer) if len(events) == len(values) else None


def _is_number(flag: Flag) -> bool:
    return not flag.events and isinstance(flag.terms[0], float)
