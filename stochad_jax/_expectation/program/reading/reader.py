"""Writing a jaxpr out as a graph, while following which values depend on what."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.checkpoints import Checkpoint
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.graph.nested import CustomCall, Scan, While
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Origin, Traits, Value
from stochad_jax._expectation.program.graph.roundings import Rounding
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Comparison
from stochad_jax._expectation.program.reading import (
    authors,
    bands,
    factors,
    interpolation,
    knots,
    operations,
    platforms,
    primitives,
    rankings,
)
from stochad_jax._expectation.program.reading.rankings import Order
from stochad_jax._expectation.program.reading.rewrites import REWRITES, by_signs, of_bisection
from stochad_jax._expectation.program.reading.ticks import Ticks


class Context(NamedTuple):
    """What an equation inherits from the calls around it."""

    origin: Origin
    rewritten: bool = False  # The code is this package's, and stands for the operation at `origin`.
    in_branch: bool = False
    in_solver: bool = False  # It lies in a loop of unknown length, or in a call with its own rule.
    continuous_calls: frozenset[Hashable] = frozenset()  # See `knots.continuous_calls`.
    platform: str | None = None  # By default that of the default backend.
    ticks: Ticks | None = None  # Without them, every rounding is read as a jump.
    # Paths may then be moved. abs(x) < w is read as two comparisons, and assertions are left out.
    has_law: bool = False


def read(jaxpr: Jaxpr, traits: Sequence[Traits], context: Context | None = None) -> Graph:
    """The graph of a jaxpr whose inputs have these traits."""
    variables = jaxprs.opened(jaxpr)[0].invars
    inputs = [operations.value_of(v.aval, t) for v, t in zip(variables, traits, strict=True)]
    reader = _Reader()
    outputs = reader.inline(jaxpr, inputs, context or Context(Origin()))
    wanted = {*outputs, *(value for node in reader.nodes for value in node.inputs)}
    # A callback whose results nobody reads is there for its effects, which only the price has.
    nodes = [n for n in reader.nodes if n.name not in primitives.CALLBACKS or wanted & {*n.outputs}]
    return Graph(inputs, nodes, outputs)


def written_out(
    function: Callable[..., Any], inputs: Sequence[Value], origin: Origin
) -> tuple[list[Node], list[Value]]:
    """The nodes by which a function of this package's acts on some values, and its results."""
    reader = _Reader()
    outputs = reader.inline(jaxprs.trace(function, inputs), inputs, Context(origin, rewritten=True))
    return reader.nodes, outputs


class _Reader:
    """The nodes of one graph. What the user has spelt twice becomes one node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._producers: dict[Value, Node] = {}
        self._known: dict[Hashable, list[Value]] = {}
        self._checkpoints: tuple[Checkpoint, ...] = ()  # The calls around the equation being read.

    def inline(self, jaxpr: Jaxpr, inputs: Sequence[Value], context: Context) -> list[Value]:
        jaxpr, consts = jaxprs.opened(jaxpr)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        # A jaxpr that is only inspected, and never run, comes without its constants.
        for variable, const in itertools.zip_longest(jaxpr.constvars, consts):
            values[variable] = Value(variable.aval, constant=const)

        def look_up(variables: Sequence[Any]) -> list[Value]:
            return [values[v] if jaxprs.literal(v) is None else self._literal(v) for v in variables]

        for equation in jaxpr.eqns:
            origin = (
                context.origin if context.rewritten else authors.origin_of(equation, context.origin)
            )
            found = self._equation(
                equation, look_up(equation.invars), context._replace(origin=origin)
            )
            values.update(zip(equation.outvars, found, strict=True))
        return look_up(jaxpr.outvars)

    def _literal(self, variable: Any) -> Value:
        key = (variable.aval, np.asarray(variable.val).tobytes())
        value = Value(variable.aval, constant=variable.val)
        if jaxprs.is_float(value):
            value.traits = Traits(is_marked=not np.isfinite(variable.val).all())
        return self._known.setdefault(key, [value])[0]

    def _traced(self, function: Callable, inputs: list[Value], context: Context) -> list[Value]:
        jaxpr = jaxprs.trace(function, inputs)
        return self.inline(jaxpr, inputs, context._replace(rewritten=True))

    def _equation(self, equation: Equation, inputs: list[Value], context: Context) -> list[Value]:
        name, params = jaxprs.operation(equation)
        if name in primitives.SIDE_EFFECTS and not equation.outvars:
            return []
        if name in primitives.CHECKPOINTS and not (
            context.origin.package or context.origin.vouched_for
        ):
            return self._checkpoint(equation, inputs, context)
        if name in primitives.CALLS:
            if not context.origin.vouched_for and interpolation.is_look_up(equation, inputs):
                return self._look_up(equation, inputs, context)
            if not context.in_solver and _may_have_step(equation, context):
                origin = context.origin._replace(vouched_for=False, called="interp")
                context = context._replace(origin=origin, rewritten=True)
            if operations.can_jump(inputs, context.origin) and (search := of_bisection(equation)):
                return self._traced(search, inputs, context)
            return self.inline(jaxprs.body(equation), inputs, context)
        if context.has_law and primitives.has_own_rule(equation) and authors.is_assertion(equation):
            return self.inline(jaxprs.body(equation), inputs, context)
        if name == "cond":
            return self._cond(equation, inputs, context)
        if name == "scan" and params["length"] == 0:
            return self._add(
                operations.node_of(equation, inputs, context.origin, context.in_branch)
            )
        if name == "scan":
            return self._add(_scan(equation, inputs, context))
        # Roundings inside any other node stay, because its derivative may be of the original code.
        ticks, context = context.ticks, context._replace(ticks=None)
        if name == "while":
            return self._add(_while(equation, inputs, context._replace(in_solver=True)))
        if primitives.has_own_rule(equation):
            return self._add(_custom_call(equation, inputs, context._replace(in_solver=True)))
        if operations.is_rewritten(equation, inputs, context.origin):
            if ticks and ticks.cover(name, inputs, self._producers):
                rounded = [Value(inputs[0].aval, inputs[0].traits)]
                node = Rounding(equation, context.origin, inputs, rounded)
                return inputs if ticks.are_left_out else self._add(node)
            with contextlib.suppress(NotImplementedError):
                return self._traced(functools.partial(REWRITES[name], **params), inputs, context)
        if product := factors.product_with_zero(name, inputs, self._producers, context.origin):
            position, power, parts = product
            signs = functools.partial(by_signs, equation.primitive.bind, position, power)
            return self._traced(signs, parts, context)
        if root := factors.root_with_zero(name, inputs, self._producers, context.origin):
            return self._traced(*root, context)
        if common := factors.common_factor(name, inputs, self._producers, context.origin):
            signs = functools.partial(by_signs, equation.primitive.bind, common[0], 1)
            return self._traced(lambda a, b: signs(a, b - 1), common[1], context)
        if not context.origin.vouched_for:
            if name in rankings.GIVING_PLACES and (
                order := rankings.order_of(name, params, inputs)
            ):
                return self._places(equation, inputs, order, context)
            if name in COMPARISONS and (winner := rankings.winner_in(inputs, self._producers)):
                return self._winner(equation, inputs, winner, context)
            if duel := rankings.duel_in(name, inputs, self._producers):
                return self._traced(*duel, context)
            if context.has_law and (band := bands.band_in(name, inputs, self._producers)):
                return self._traced(*band, context._replace(has_law=False))
        return self._as_written(equation, inputs, context)

    def _checkpoint(self, equation: Equation, inputs: list[Value], context: Context) -> list[Value]:
        first, outer = len(self.nodes), self._checkpoints
        self._checkpoints += (Checkpoint(equation),)
        outputs = self.inline(jaxprs.body(equation), inputs, context)
        self._checkpoints, nodes = outer, self.nodes[first:]
        names = {inner.name for node in nodes for inner in (node, *node.inside())}
        if names & {"io_callback", *primitives.STATEFUL}:  # JAX cannot run these again.
            for node in nodes:
                node.checkpoints = outer
        return outputs

    def _as_written(self, equation: Equation, inputs: list[Value], context: Context) -> list[Value]:
        name = jaxprs.operation(equation)[0]
        node = operations.node_of(equation, inputs, context.origin, context.in_branch)
        held, is_wrapped = operations.combined(inputs), name != equation.primitive.name
        for jaxpr in [] if is_wrapped else jaxprs.held_jaxprs(equation):
            node.graphs.append(read(jaxpr, [held] * len(jaxprs.opened(jaxpr)[0].invars), context))
        if equation.effects or node.graphs or name in primitives.STATEFUL | primitives.OPAQUE:
            return self._add(node)
        key: Any = (
            equation.primitive,
            type(node),
            node.problem is None,
            *inputs,
            *equation.params.items(),
        )
        try:
            if key not in self._known:
                self._known[key] = self._add(node)
            return self._known[key]
        except TypeError:  # A parameter cannot be hashed.
            return self._add(node)

    def _add(self, node: Node) -> list[Value]:
        node.checkpoints = self._checkpoints
        self.nodes.append(node)
        self._producers.update(dict.fromkeys(node.outputs, node))
        return node.outputs[: len(node.equation.outvars)]

    def _shifted(
        self, equation: Equation, values: Value, order: Order, context: Context
    ) -> list[Value]:
        """The outputs of the `Ranking` of some values."""
        if (values, order) not in self._known:
            node = operations.ranking_of(equation, values, order, context.origin)
            self._add(node)
            self._known[values, order] = node.outputs
        return self._known[values, order]

    def _places(
        self, equation: Equation, inputs: list[Value], order: Order, context: Context
    ) -> list[Value]:
        """Places come from the shifted values. Sorted values do not jump, and stay as they are."""
        shifted = self._shifted(equation, inputs[0], order, context)[0]
        places = self._as_written(equation, [shifted, *inputs[1:]], context)
        if not jaxprs.is_float(places[0]):
            return places
        return [self._as_written(equation, inputs, context)[0], *places[1:]]

    def _winner(
        self, equation: Equation, inputs: list[Value], winner: rankings.Winner, context: Context
    ) -> list[Value]:
        """One winner gives way to the next in a single step, if both sides are shifted alike.

        A shift would part entries that are really equal. If there are such, the plain form is used.
        """
        shifted, has_ties = self._shifted(equation, winner.entries, winner.order, context)
        copies = {winner.entries: shifted}
        for node in winner.nodes:
            found = self._as_written(
                node.equation, [copies.get(v, v) for v in node.inputs], context
            )
            copies.update(zip(node.outputs, found, strict=True))
        forms = [
            self._as_written(equation, x, context)[0] for x in ([copies[v] for v in inputs], inputs)
        ]
        if isinstance(plain := self._producers[forms[1]], Comparison):
            plain.stands_in_for = winner.entries
        return self._traced(lax.select_n, [has_ties, *forms], context)

    def _look_up(self, equation: Equation, inputs: list[Value], context: Context) -> list[Value]:
        """With one table, only the comparison in `with_step` can become a site."""
        is_continuous = knots.call_stack(equation) in context.continuous_calls
        if not (is_continuous or interpolation.has_one_table(equation, inputs)):
            return self.inline(jaxprs.body(equation), inputs, context)
        trusted = context._replace(origin=context.origin._replace(vouched_for=True), rewritten=True)
        is_short = inputs[1].aval.size <= interpolation.FEW_KNOTS
        if is_continuous and is_short and interpolation.has_one_table(equation, inputs):
            return self._traced(interpolation.piece_by_piece, inputs, trusted)
        found = self.inline(jaxprs.body(equation), inputs, trusted)
        if is_continuous:
            return found
        parts = self._traced(interpolation.without_step, [*inputs, *found], trusted)
        return self._traced(interpolation.with_step, [inputs[0], *parts], context)

    def _cond(self, equation: Equation, inputs: list[Value], context: Context) -> list[Value]:
        """All branches run, as under vmap, so that every site has a trigger on every path."""
        (index, *operands), branches = inputs, equation.params["branches"]
        if authors.is_assertion(equation):
            return self.inline(branches[0], operands, context)
        if equation.params.get("branches_platforms"):
            chosen = platforms.branch_on(context.platform or platforms.default_platform(), equation)
            return self.inline(
                branches[chosen or 0], operands, context
            )  # JAX refuses a missing one.
        context = context._replace(in_branch=True)
        results = [self.inline(branch, operands, context) for branch in branches]
        return [
            choices[0]
            if len(set(choices)) == 1
            else self._traced(lax.select_n, [index, *choices], context)[0]
            for choices in zip(*results, strict=True)
        ]


def _may_have_step(equation: Equation, context: Context) -> bool:
    """Whether diffrax searches knots that may be repeated. The search then gets a site."""
    is_trusted = context.origin.vouched_for and knots.is_diffrax_search(equation)
    return is_trusted and knots.call_stack(equation) not in context.continuous_calls


def _loop_body(
    jaxpr: Jaxpr, traits: Sequence[Traits], carries: slice, context: Context
) -> tuple[Graph, list[Traits]]:
    """A loop's body, and the traits of its carries once they have spread from turn to turn."""
    traits = list(traits)
    while True:
        body = read(jaxpr, traits, context)
        spread = [t.joined(v.traits) for t, v in zip(traits[carries], body.outputs, strict=False)]
        if spread == traits[carries]:
            return body, spread
        traits[carries] = spread


def _outputs(equation: Equation, traits: Sequence[Traits]) -> list[Value]:
    return [operations.value_of(v.aval, t) for v, t in zip(equation.outvars, traits, strict=True)]


def _scan(equation: Equation, inputs: list[Value], context: Context) -> Node:
    constants, count = jaxprs.scan_layout(equation)
    node = Scan(equation, context.origin, inputs, [], constants=constants, carried=count)
    traits = [value.traits for value in inputs]
    body, carried = _loop_body(jaxprs.body(equation), traits, node.carries, context)
    stacked = [value.traits for value in body.outputs[len(carried) :]]
    node.graphs, node.outputs = [body], _outputs(equation, [*carried, *stacked])
    return node


def _while(equation: Equation, inputs: list[Value], context: Context) -> Node:
    node = While(equation, context.origin, inputs, [])
    (for_test, for_body), traits = node.constants, [value.traits for value in inputs]
    carries = slice(for_body, None)
    while True:
        body, carried = _loop_body(
            equation.params["body_jaxpr"], traits[for_test:], carries, context
        )
        test = read(equation.params["cond_jaxpr"], [*traits[:for_test], *carried], context)
        # Whatever decides the number of turns reaches every carry.
        turns = Traits(noisy=test.outputs[0].traits.noisy, flips=test.outputs[0].traits.flips)
        spread = [trait.joined(turns) for trait in carried]
        if spread == carried:
            node.graphs, node.outputs = [test, body], _outputs(equation, carried)
            return node
        traits[for_test + for_body :] = spread


def _custom_call(equation: Equation, inputs: list[Value], context: Context) -> Node:
    body = read(jaxprs.body(equation), [value.traits for value in inputs], context)
    by_rule = Traits(varies=operations.combined(inputs).varies)
    outputs = _outputs(equation, [value.traits.joined(by_rule) for value in body.outputs])
    call = CustomCall(equation, context.origin, inputs, outputs, graphs=[body])
    # A solver's rule may insist on seeing for itself which of its cotangents are zero.
    call.may_be_untaken = context.in_branch and not any(isinstance(n, While) for n in call.inside())
    return call
