"""Nodes that hold graphs of their own: loops, and calls with a custom derivative rule."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.graph import jaxprs, pathwise
from stochad_jax._expectation.graph.nodes import Flags, Graph, Node, Result, Run, Site, Value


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
    def sites(self) -> list[Site]:
        return self.graphs[0].sites * self.length

    @property
    def margins(self) -> int:
        return self.graphs[0].margins * self.length

    def add_carry(self, start: Value, before: Value, after: Value) -> Value:
        """Carry a value of the body from turn to turn. Returns it as it is after the last."""
        (body,), last = self.graphs, Value(after.aval, start.traits.joined(after.traits))
        self.inputs.insert(self.carries.stop, start)
        body.inputs.insert(self.carries.stop, before)
        self.outputs.insert(self.carried, last)
        body.outputs.insert(self.carried, after)
        self.carried += 1
        return last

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

        def turn(carry: list[Any], scanned: tuple) -> tuple[list[Any], tuple]:
            values, *by_turn = scanned
            arguments = [*inputs[: carries.start], *carry, *values]
            outputs, reports = body.run(arguments, Run(run.purpose, *by_turn))
            return outputs[:count], (outputs[count:], [jnp.concatenate(reports)] if reports else [])

        by_turn = jax.tree.map(lambda x: x.reshape(self.length, -1), (run.by_site, run.units))
        scanned = (list(inputs[carries.stop :]), *by_turn)
        if count or not (self.sites and jax.tree.leaves(scanned)):
            carry, (stacked, reports) = lax.scan(
                turn, list(inputs[carries]), scanned, self.length, self.equation.params["reverse"]
            )
        else:  # Turns that carry nothing from one to the next run faster under a vmap.
            carry, (stacked, reports) = jax.vmap(turn)([], scanned)
        flat = [lax.collapse(report, 0, 2) for report in reports if report.size]
        return [*carry, *stacked], flat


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
        first_carry, plainly = for_test + for_body, Run("drift")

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
    def sites(self) -> list[Site]:
        return self.graphs[0].sites

    def uses(self, used: Flags) -> tuple[Flags, list[Flags]]:
        return _used_inputs(self.graphs[0], used), [used]

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        if run.purpose != "record":
            return self.graphs[0].run(inputs, run)
        pairs = zip(inputs, self.inputs, strict=True)
        inputs = [pathwise.unless_nan(x) if value.traits.varies else x for x, value in pairs]
        triggers = self.graphs[0].run(inputs, run)[1] if self.sites else []
        arguments = inputs if self.keeps_rule else lax.stop_gradient(inputs)
        return jaxprs.bind(self.equation, arguments), triggers
