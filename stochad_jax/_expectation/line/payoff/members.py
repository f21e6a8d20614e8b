"""Writing the trigger of each site as the least of the *margins* of its *members*.

A member is one entry of a comparison, such as one asset on one date of a barrier. Its margin is
positive where it holds, and is taken between logarithms if it compares prices. So `S.max() < B`
has a member for each date, with the margin log B − log S, however the maximum is spelt. A trigger
that cannot be taken apart is its own single member.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.line.payoff.dependence import COPYING, Curve, Dependences, is_affine
from stochad_jax._expectation.line.payoff.inverses import inverse_of
from stochad_jax._expectation.line.payoff.lifting import Lifter, Located, Scans, spread
from stochad_jax._expectation.program.barriers.margins import Margin
from stochad_jax._expectation.program.events.expressions import number_of
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS
from stochad_jax._expectation.program.graph.splitting import values_after

# A trigger is followed back through at most this many operations.
DEEPEST = 48

_EXTREMES = {"max", "min", "margin", "reduce_max", "reduce_min", "cummax", "cummin"}
_MONOTONE = {"add", "div", "exp", "mul", "neg", "sub"}
_JOINING = {"concatenate", "dynamic_update_slice", "select_n", "stack"}

# From an array for each value that it names to an array by site, for one path.
Picker = Callable[[dict[Value, Any]], Array]


class Trigger(NamedTuple):
    """The trigger of the sites of one node."""

    least: Picker  # It needs the `margins` and the `settings`.
    margins: dict[Value, list[Value]]  # Each with the two values that it compares.
    settings: dict[Value, None]  # Masks and the like, which are the same on all paths.
    holds: bool = True  # The node's outcome where the trigger is positive.

    @classmethod
    def alone(cls, margin: Value, operands: list[Value]) -> "Trigger":
        return cls(operator.itemgetter(margin), {margin: operands}, {})

    @property
    def members(self) -> int:
        return sum(margin.aval.size for margin in self.margins)

    @property
    def is_single(self) -> bool:
        """Whether each site is one member."""
        return isinstance(self.least, operator.itemgetter)


class _Below(NamedTuple):
    """The condition that one value is below another."""

    low: Located
    high: Located
    is_strict: bool

    @classmethod
    def of(cls, node: Node, scans: Scans, holds: bool) -> "_Below":
        """The condition that a comparison tests, or its opposite."""
        formula, is_strict = COMPARISONS[node.equation.primitive.name]
        a, b = (Located(value, scans) for value in node.inputs[:2])
        is_rising = (formula(0, 1) > 0) == is_strict
        return cls(*((a, b) if is_rising == holds else (b, a)), is_strict == holds)


class _Bound(NamedTuple):
    """The condition that a value is below a level, or above it. The level lies in no scan."""

    level: Value
    is_upper: bool
    is_strict: bool
    flips: tuple[
        Value, ...
    ] = ()  # Factors, each of which reverses the condition where it is negative.

    @property
    def extreme(self) -> str:
        """The extreme of some values that keeps the bound if they all do."""
        return "max" if self.is_upper else "min"


class Finder:
    """The search for a graph's members. It adds nodes for margins, of which some stay unused."""

    def __init__(self, graph: Graph, known: Dependences) -> None:
        self._lifter, self._known = Lifter(graph), known
        self._after_extremes = _after_extremes(graph, known)
        self._has_extreme = False  # That holds for the trigger that is being found.
        self._found: dict[Hashable, Trigger] = {}

    def trigger(self, node: Node, scans: Scans, depth: int = DEEPEST) -> Trigger:
        """The trigger of a comparison, or of its opposite if that has more members."""
        self._found = {}
        shape = Located(node.outputs[0], scans).shape
        self._has_extreme = not self._after_extremes.isdisjoint(node.inputs)
        forms = (True, False)[: 1 + self._has_extreme]
        triggers = [
            self._of(_Below.of(node, scans, holds), shape, depth)._replace(holds=holds)
            for holds in forms
        ]
        return max(triggers, key=lambda one: (not one.is_single, one.members))

    def _of(self, condition: _Below, shape: tuple[int, ...], depth: int) -> Trigger:
        low, high, is_strict = condition
        if low.value in self._known and high.value in self._known:
            return self._member(low, high, is_strict, shape)
        is_upper = low.value in self._known
        at, level = (low, high) if is_upper else (high, low)
        bound = _Bound(self._lifter.operand(level, shape), is_upper, is_strict)
        return self._within(at, bound, shape, depth)

    def _within(self, at: Located, bound: _Bound, shape: tuple[int, ...], depth: int) -> Trigger:
        """The trigger of the condition that a value keeps a bound."""
        key = at, bound, shape
        if key not in self._found:
            is_open = depth and at.shape == shape and not is_affine(at.value, self._known)
            found = self._apart(self._lifter.resolved(at), bound, depth - 1) if is_open else None
            pair = (at, Located(bound.level, ()))[:: 1 if bound.is_upper else -1]
            self._found[key] = found or self._member(
                pair[0], pair[1], bound.is_strict, shape, bound.flips
            )
        return self._found[key]

    def _apart(self, at: Located, bound: _Bound, depth: int) -> Trigger | None:
        """The trigger of a bound, from those of the value's inputs, if the operation allows."""
        node, (value, scans), shape = self._lifter.producers.get(at.value), at, at.shape
        is_uniform, outer = not bound.level.aval.shape, len(scans)

        def inner(source: Value, bound: _Bound = bound, own: Any = None) -> Trigger:
            located = Located(source, scans)
            return self._within(located, bound, located.shape if own is None else own, depth)

        if node and (step := self._undone(node, at, bound)):
            return inner(*step, shape)
        if bound.flips:
            return None
        if node is None:
            return self._so_far(at, bound, depth) if scans and is_uniform else None
        if (contestants := self._contestants(at, bound.extreme)) != [at]:
            return self._among(contestants, at, bound, depth)
        name = node.name
        if isinstance(node, Margin):  # Its level is 0.
            condition = _Below.of(node, scans, node.holds)
            return None if bound.is_upper else self._of(condition, shape, depth)
        if name == f"reduce_{bound.extreme}" and node.inputs[0].aval.size:
            axes = tuple(outer + axis for axis in node.equation.params["axes"])
            whole = Located(node.inputs[0], scans).shape
            found = inner(node.inputs[0], self._along(bound, axes, whole))
            return _joined(functools.partial(jnp.min, axis=axes), [found])
        if name == f"cum{bound.extreme}" and is_uniform:
            axis, reverse = (node.equation.params[x] for x in ("axis", "reverse"))
            running = functools.partial(lax.cummin, axis=outer + axis, reverse=reverse)
            return _joined(running, [inner(node.inputs[0])])
        is_worthwhile = (name in _JOINING and self._has_extreme) or value in self._after_extremes
        if name in COPYING and is_uniform and is_worthwhile:
            return self._copied(node, at, inner)
        return None

    def _contestants(self, at: Located, extreme: str) -> list[Located]:
        """The values of which this is the extreme, in any number of steps or turns."""
        seen, waiting = dict[Located, bool](), [at]
        while waiting:
            if (one := waiting.pop()) not in seen:
                waiting += (parts := self._parts(one, extreme))
                seen[one] = not parts
        return [one for one, is_contestant in seen.items() if is_contestant]

    def _parts(self, at: Located, extreme: str) -> list[Located]:
        node = self._lifter.producers.get(at.value) if at.value in self._known else None
        if node and node.name == extreme:
            return [Located(value, at.scans) for value in node.inputs]
        if not isinstance(node, Scan) or (k := node.outputs.index(at.value)) >= node.carried:
            return []
        turns = self._added(k, (*at.scans, node), extreme)
        return turns and [Located(node.inputs[node.carries][k], at.scans), *turns]

    def _added(self, carry: int, scans: Scans, extreme: str) -> list[Located]:
        """What each turn adds to an extreme that the innermost scan carries, if it carries one."""
        body = scans[-1].graphs[0]
        before = Located(body.inputs[scans[-1].carries][carry], scans)
        found = self._contestants(Located(body.outputs[carry], scans), extreme)
        return [one for one in found if one != before] if before in found else []

    def _among(self, contestants: list[Located], at: Located, bound: _Bound, depth: int) -> Trigger:
        """The trigger for an extreme, whose contestants may lie in further scans."""

        def part(one: Located) -> Trigger:
            axes, shape = (
                tuple(range(len(at.scans), len(one.scans))),
                at._replace(scans=one.scans).shape,
            )
            found = self._within(one, self._along(bound, axes, shape), shape, depth)
            return _joined(functools.partial(jnp.min, axis=axes), [found]) if axes else found

        return _joined(lambda *x: functools.reduce(jnp.minimum, x), [*map(part, contestants)])

    def _so_far(self, at: Located, bound: _Bound, depth: int) -> Trigger | None:
        """The trigger for an extreme that a scan carries, as it is before each turn."""
        scan, axis = at.scans[-1], len(at.scans) - 1
        if at.value not in (carries := scan.graphs[0].inputs[scan.carries]):
            return None
        if not (added := self._added(carries.index(at.value), at.scans, bound.extreme)):
            return None
        start = Located(scan.inputs[scan.carries][carries.index(at.value)], at.scans[:-1])
        reverse = scan.equation.params["reverse"]

        def least(first: Array, new: Array) -> Array:
            rows = [jnp.expand_dims(first, axis), new][:: -1 if reverse else 1]
            running = lax.cummin(jnp.concatenate(rows, axis), axis, reverse)
            return lax.slice_in_dim(running, int(reverse), scan.length + reverse, axis=axis)

        first = self._within(start, bound, start.shape, depth)
        return _joined(least, [first, self._among(added, at, bound, depth)])

    def _copied(self, node: Node, at: Located, inner: Callable[[Value], Trigger]) -> Trigger | None:
        """For an operation that only moves or chooses entries, alike on all paths."""
        indices = [value for value in node.inputs if not jaxprs.is_float(value)]
        if any(value.traits.noisy for value in indices) or at.value.aval.dtype.itemsize < 4:
            return None

        def part(value: Value) -> Trigger:
            if value not in indices:
                return inner(value)
            setting = self._lifter.lifted(Located(value, at.scans))
            shape = Located(value, at.scans).shape
            return Trigger(lambda x: jnp.broadcast_to(x[setting], shape), {}, {setting: None})

        def moved(*arrays: Array) -> Array:
            if node.name == "convert_element_type":
                return arrays[0]
            return jaxprs.bind(node.equation, arrays)[node.outputs.index(at.value)]

        mapped = functools.reduce(lambda function, _: jax.vmap(function), at.scans, moved)
        return _joined(mapped, [part(value) for value in node.inputs])

    def _undone(self, node: Node, at: Located, bound: _Bound) -> tuple[Value, _Bound] | None:
        """The input of a monotone operation, and the bound on it that means the same."""
        if sum(value in self._known for value in node.inputs) != 1:
            return None
        source, *others = sorted(node.inputs, key=lambda value: value not in self._known)
        if not (inverse := inverse_of(node, source, self._known, source in self._after_extremes)):
            return None
        operands = [self._lifter.operand(Located(other, at.scans), at.shape) for other in others]
        keeps_order, flips = inverse.keeps_order, bound.flips
        if inverse.takes_sign and (factor := number_of(others[0], self._lifter.producers)):
            keeps_order = keeps_order == (factor > 0)
        elif inverse.takes_sign and self._known[source].curve is Curve.OTHER:
            return None
        elif inverse.takes_sign:
            flips += (operands[0],)
        level = self._lifter.write(inverse.function, bound.level, *operands)
        return source, _Bound(level, bound.is_upper == keeps_order, bound.is_strict, flips)

    def _along(self, bound: _Bound, axes: tuple[int, ...], shape: tuple[int, ...]) -> _Bound:
        """The same bound on all entries along some new axes, which give it this shape."""
        if not (axes and bound.level.aval.shape):
            return bound

        def widened(level: Array) -> Array:
            return jnp.broadcast_to(jnp.expand_dims(level, axes), shape)

        return bound._replace(level=self._lifter.write(widened, bound.level))

    def _member(
        self,
        low: Located,
        high: Located,
        is_strict: bool,
        shape: tuple[int, ...],
        flips: Sequence[Value] = (),
    ) -> Trigger:
        operands = [low.value, high.value]
        moves = not self._known.keys().isdisjoint(operands)
        first, second = (self._factors(at, shape) if moves else None for at in (low, high))
        if first and second:
            function = functools.partial(_between_prices, is_strict, high.value in self._known)
            inputs = first + second
        else:
            function = functools.partial(_between if moves else _never_flips, is_strict)
            inputs = [self._lifter.operand(at, shape) for at in (low, high)]
        margin = self._lifter.write(lambda *x: spread(function(*x), shape), *inputs)
        for factor in flips:
            margin = self._lifter.write(_reversed_by, margin, factor)
        if moves or margin.traits.noisy:
            return Trigger.alone(margin, operands)
        return Trigger(lambda x: x[margin], {}, {margin: None})

    def _factors(self, at: Located, shape: tuple[int, ...]) -> list[Value] | None:
        """The scale and the exponent of a price or of a level. None for any other value."""
        one, zero = (Value(jax.typeof(x), constant=x) for x in (1.0, 0.0))
        if at.value not in self._known:
            return [self._lifter.operand(at, shape), zero]
        (value, scans), producers = self._lifter.resolved(at), self._lifter.producers
        node, scale = producers.get(value), None
        if node and node.name == "mul" and node.inputs[0] not in self._known:
            scale, node = node.inputs[0], producers.get(node.inputs[1])
        if not (node and node.name == "exp"):
            return None

        def lifted(part: Value) -> Value:
            own = self._lifter.operand(Located(part, scans), at.shape)
            return self._lifter.operand(Located(own, ()), shape)

        return [lifted(scale) if scale else one, lifted(node.inputs[0])]


def _after_extremes(graph: Graph, known: Dependences) -> set[Value]:
    """The values that are an extreme, or a copy or a monotone function of one."""

    def hides_it(node: Node) -> bool:
        is_alone = sum(value in known for value in node.inputs) == 1
        return node.name not in _EXTREMES | COPYING and not (node.name in _MONOTONE and is_alone)

    return values_after(graph, lambda node: node.name in _EXTREMES, hides_it)


def _joined(function: Callable[..., Array], parts: Sequence[Trigger]) -> Trigger:
    """The trigger that a function makes of others."""
    margins = {value: own for part in parts for value, own in part.margins.items()}
    settings = {value: None for part in parts for value in part.settings}
    return Trigger(lambda x: function(*(part.least(x) for part in parts)), margins, settings)


def _closed(margin: Array, is_strict: bool) -> Array:
    """A member that never moves may lie on its level, and must keep its outcome there."""
    return margin if is_strict else margin + np.float32(1e-30)


def _reversed_by(margin: Array, factor: Array) -> Array:
    return jnp.where(lax.stop_gradient(factor) < 0, -1, 1).astype(margin.dtype) * margin


def _between(is_strict: bool, low: Array, high: Array) -> Array:
    dtype = jnp.result_type(jnp.float32, low, high)
    return _closed(jnp.asarray(high, dtype) - jnp.asarray(low, dtype), is_strict)


def _never_flips(is_strict: bool, low: Array, high: Array) -> Array:
    holds = lax.stop_gradient(low) < high if is_strict else lax.stop_gradient(low) <= high
    return jnp.where(holds, jnp.float32(jnp.inf), -jnp.inf)


def _between_prices(
    is_strict: bool, high_moves: bool, low: Array, of_low: Array, high: Array, of_high: Array
) -> Array:
    """The margin of low·exp(of_low) < high·exp(of_high). If their signs differ it never flips.

    Its derivative in either scale owes nothing to the other, so that the trades of a book can share
    the changes of a price although their levels differ.
    """
    sign = jnp.sign(lax.stop_gradient(high if high_moves else low))
    gap = lax.stop_gradient(jnp.log(high / low))
    offset = jnp.where(jnp.isfinite(gap), sign * gap, _never_flips(is_strict, low, high))
    change = _log_change(high) - _log_change(low)
    return _closed(sign * (of_high - of_low) + (offset + sign * change), is_strict)


def _log_change(scale: Array) -> Array:
    """0, with the derivative of the logarithm of a scale."""
    fixed = lax.stop_gradient(scale)
    is_usable = jnp.isfinite(fixed) & (fixed != 0)
    return jnp.where(is_usable, scale - fixed, 0) / jnp.where(is_usable, fixed, 1)
