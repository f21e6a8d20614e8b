"""Nodes that hold graphs of their own: loops, and calls with a custom derivative rule."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs, pathwise
from stochad_jax._expectation.program.graph.checksums import checksum_weights, mixed
from stochad_jax._expectation.program.graph.nodes import (
    Flags,
    Graph,
    Group,
    Node,
    Result,
    Run,
    Value,
)
from stochad_jax._expectation.subsets import merged


def _used_inputs(graph: Graph, used: Flags) -> list[bool]:
    live = graph.live(used)
    return [value in live for value in graph.inputs]


def _used_by_loop(body: Graph, used: Flags, carries: slice) -> tuple[list[bool], list[bool]]:
    """The inputs and outputs of a loop's body that are used, by the end or by a later turn."""
    used, count = list(used), carries.stop - carries.start
    while True:
        inputs = _used_inputs(body, used)
        carried = [a or b for a, b in zip(used[:count], inputs[carries], strict=True)]
        if carried == used[:count]:
            inputs[carries] = carried
            return inputs, used
        used[:count] = carried


@dataclasses.dataclass(eq=False)
class Scan(Node):
    """`lax.scan`. Each turn has sites of its own.

    It takes constants, carries and scanned values, and returns carries and stacked values.
    """

    constants: int = 0
    carried: int = 0

    @property
    def carries(self) -> slice:
        return slice(self.constants, self.constants + self.carried)

    @property
    def length(self) -> int:
        return self.equation.params["length"]

    @property
    def groups(self) -> list[Group]:
        return [Group(kinds, (self.length, *shape)) for kinds, shape in self.graphs[0].groups]

    def add_carry(self, start: Value, before: Value, after: Value) -> Value:
        """Carry a value of the body from turn to turn. Returns it as it is after the last."""
        (body,), last = self.graphs, Value(after.aval, start.traits.joined(after.traits))
        self.inputs.insert(self.carries.stop, start)
        body.inputs.insert(self.carries.stop, before)
        self.outputs.insert(self.carried, last)
        body.outputs.insert(self.carried, after)
        self.carried += 1
        return last

    def add_constant(self, outside: Value, inside: Value) -> Value:
        """Give the body one more value that is the same on all turns. Returns `inside`."""
        self.inputs.insert(self.constants, outside)
        self.graphs[0].inputs.insert(self.constants, inside)
        self.constants += 1
        return inside

    def constant_behind(self, inside: Value) -> Value | None:
        """The value outside for an input of the body that is the same on all turns, or None."""
        constants = zip(self.graphs[0].inputs[: self.constants], self.inputs, strict=False)
        return inside if inside.constant is not None else dict(constants).get(inside)

    def add_scanned(self, stacked: Value, by_turn: Value) -> Value:
        """Scan over one more value. Returns it as the body sees it."""
        self.inputs.append(stacked)
        self.graphs[0].inputs.append(by_turn)
        return by_turn

    def add_stacked(self, by_turn: Value) -> Value:
        """Return one more value of the body, with the turns along a new first axis."""
        self.graphs[0].outputs.append(by_turn)
        self.outputs.append(Value(jaxprs.stacked(by_turn.aval, self.length), by_turn.traits))
        return self.outputs[-1]

    def uses(self, used: Flags) -> tuple[Flags, list[Flags]]:
        inputs, outputs = _used_by_loop(self.graphs[0], used, self.carries)
        return inputs, [outputs]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (body,), carries, count = self.graphs, self.carries, self.carried
        has_checksums = run.purpose == "replay" and any(x.reports_checksums for x in run.by_node)

        def turn(state: tuple, scanned: tuple) -> tuple[tuple, tuple]:
            (carry, checksums), (values, by_node) = state, scanned
            arguments = [*inputs[: carries.start], *carry, *values]
            outputs, reports = body.run(
                arguments, run._replace(by_node=merged(by_node, run.by_node))
            )
            if has_checksums:
                checksums, reports = [mixed(checksums + reports)], []
            return (outputs[:count], checksums), (outputs[count:], reports)

        start = (list(inputs[carries]), [jnp.int32(0)] if has_checksums else [])
        by_turn = [own if own[0].ndim else None for own in run.by_node]
        scanned = (list(inputs[carries.stop :]), by_turn)
        is_users_map = not jaxprs.scan_layout(self.equation)[1]  # It may be there to save memory.
        if count or is_users_map or not (self.groups and jax.tree.leaves(scanned)):
            params = self.equation.params
            unroll = (
                params["unroll"] if run.purpose == "differentiate" else 1
            )  # It would slow a replay.
            (carry, checksums), (stacked, triggers) = lax.scan(
                turn, start, scanned, self.length, params["reverse"], unroll
            )
        else:  # Turns whose carries have all gone to the other stage run faster under a vmap.
            (carry, checksums), (stacked, triggers) = jax.vmap(turn, (None, 0))(start, scanned)
            checksums = [jnp.sum(x * checksum_weights(x.shape), dtype=jnp.int32) for x in checksums]
        return [*carry, *stacked], [*checksums, *triggers]


@dataclasses.dataclass(eq=False)
class While(Node):
    """`lax.while_loop`, whose graphs are its test and its body. It can hold no sites."""

    @property
    def constants(self) -> tuple[int, int]:
        """How many of the first inputs go to the test, and how many of the next to the body."""
        return self.equation.params["cond_nconsts"], self.equation.params["body_nconsts"]

    def uses(self, used: Flags) -> tuple[Flags, list[Flags]]:
        (test, body), (for_test, for_body) = self.graphs, self.constants
        tested = _used_inputs(test, [True])
        used = [a or b for a, b in zip(used, tested[for_test:], strict=True)]
        inputs, outputs = _used_by_loop(body, used, slice(for_body, len(body.inputs)))
        return [*tested[:for_test], *inputs], [[True], outputs]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        (test, body), (for_test, for_body) = self.graphs, self.constants
        first_carry, plainly = for_test + for_body, Run("replay")

        def goes_on(carry: list[Any]) -> Array:
            return test.run([*inputs[:for_test], *carry], plainly)[0][0]

        def turn(carry: list[Any]) -> list[Any]:
            return body.run([*inputs[for_test:first_carry], *carry], plainly)[0]

        return lax.while_loop(goes_on, turn, list(inputs[first_carry:])), []


@dataclasses.dataclass(eq=False)
class CustomCall(Node):
    """A call whose own rule gives its pathwise derivative, and whose body gives its jumps."""

    keeps_rule: bool = True

    @property
    def groups(self) -> list[Group]:
        return self.graphs[0].groups

    def uses(self, used: Flags) -> tuple[Flags, list[Flags]]:
        return _used_inputs(self.graphs[0], used), [used]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        if run.purpose != "differentiate" or run.is_true_slope:
            return self.graphs[0].run(inputs, run)
        pairs = zip(inputs, self.inputs, strict=True)
        inputs = [pathwise.unless_nan(x) if value.traits.varies else x for x, value in pairs]
        by_body, triggers = self.graphs[0].run(inputs, run) if self.groups else ([], [])
        arguments = inputs if self.keeps_rule else lax.stop_gradient(inputs)
        by_rule = self._with_jaxs_derivative(arguments, run)
        if not run.by_node:
            return by_rule, triggers
        return list(map(_with_derivative_of, by_rule, by_body)), triggers


def _with_derivative_of(by_rule: Array, steered: Any) -> Array:
    if not jnp.issubdtype(by_rule.dtype, jnp.inexact):
        return steered
    nothing = by_rule - lax.stop_gradient(by_rule)
    return lax.stop_gradient(steered) + jnp.where(nothing == 0, nothing, 0)
