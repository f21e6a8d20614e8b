"""The graph of one *entry* of a payoff's outputs, whose number is a new first input.

For 40 digitals `(S[:, None] > K)`, that is `S[i] > K[j]`, with i and j looked up in tables. Each
entry then has only the comparisons that reach it, and one compiled program serves all entries.

The graph is rewritten from its outputs backwards. Every entry of every value has a *code*. A
*selection* is a table of codes, with a row for each entry of the outputs.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.events.expressions import DEEPEST_EXPRESSION, DEEPEST_SOURCE
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Origin, Traits, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Comparison, Decision
from stochad_jax._expectation.program.graph.splitting import pruned, values_after
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.reading.reader import written_out

# The rewriting is given up beyond this many operations in a row, codes in one selection, or new
# nodes for each old one. The entry is then picked from the whole outputs.
LONGEST_CHAIN, MOST_CODES, MOST_GROWTH = 100, 2**22, 8

_KEEP_ORDER = {"broadcast_in_dim", "copy", "reshape", "squeeze"}
_MOVES = _KEEP_ORDER | {"concatenate", "rev", "slice", "split", "stack", "transpose", "unstack"}
_ELEMENTWISE = {*primitives.ELEMENTWISE, *primitives.LOGIC, *COMPARISONS, "convert_element_type"}
_REDUCTIONS = {f"reduce_{name}" for name in ("and", "max", "min", "or", "prod", "sum")}


class _TooLargeError(Exception):
    pass


def one_entry(graph: Graph) -> Graph:
    """Rewrite a graph that has no sites yet. Its outputs count as one flat vector of floats."""
    nodes, outputs = list(graph.nodes), list[Value]()
    dtype = jnp.result_type(jnp.float32, *(value.aval.dtype for value in graph.outputs))
    for value in graph.outputs:
        added, floats = written_out(lambda x: jnp.asarray(x, dtype), [value], Origin())
        nodes, outputs = nodes + added, outputs + floats
    selector = _Selector(Graph(graph.inputs, nodes, outputs))
    codes = np.concatenate([selector.codes(value).ravel() for value in outputs])
    try:
        entry = selector.selected(codes, DEEPEST_EXPRESSION, 0)
    except _TooLargeError:
        entry = selector.picked(codes, Origin())
    return pruned(Graph([selector.number, *graph.inputs], nodes + selector.nodes, [entry]))


class _Selector:
    """The new nodes, by which the selections are computed."""

    def __init__(self, graph: Graph) -> None:
        self.number, self.nodes = Value(jax.typeof(np.int32(0))), list[Node]()
        self._producers, self._most_nodes = graph.producers(), MOST_GROWTH * (len(graph.nodes) + 8)
        self._decided = values_after(graph, lambda node: isinstance(node, Decision))
        self._values, self._starts = list[Value](), [0]
        self._start_of: dict[Value, int] = {}
        self._known: dict[Hashable, Value] = {}

    def codes(self, value: Value) -> np.ndarray:
        """The codes of a value's entries, in its shape."""
        if value not in self._start_of:
            self._start_of[value] = self._starts[-1]
            self._values.append(value)
            self._starts.append(self._starts[-1] + value.aval.size)
        return self._start_of[value] + np.arange(value.aval.size).reshape(value.aval.shape)

    def selected(self, codes: np.ndarray, reach: int, depth: int) -> Value:
        """A selection's value. It is computed from selections of its inputs where that pays.

        Code before the first comparison is shared, and so is followed only for `reach` more
        operations. That is as far as the proofs of continuity and the guards look.
        """
        if depth > LONGEST_CHAIN or codes.size > MOST_CODES or len(self.nodes) > self._most_nodes:
            raise _TooLargeError
        codes = self._before_moves(codes)
        key = codes.shape, codes.tobytes()
        if key not in self._known:
            self._known[key] = self._computed(codes, reach, depth + 1)
        return self._known[key]

    def picked(self, codes: np.ndarray, origin: Origin) -> Value:
        """A selection's value, taken from the values that hold it."""
        values, shape = self._holders(codes), codes.shape[1:]
        places = np.searchsorted(np.concatenate([self.codes(v).ravel() for v in values]), codes)
        is_common = _is_common(codes)

        def pick(number: Array, *arrays: Array) -> Array:
            if len(arrays) == 1 and not jnp.ndim(arrays[0]):
                return jnp.broadcast_to(arrays[0], shape)
            if len(arrays) == 1 and is_common and _is_count(places[0], arrays[0].size):
                return arrays[0].reshape(shape)
            flat = lax.concatenate([jnp.ravel(array) for array in arrays], 0)
            own = places[0] if is_common else _row(places, number)
            return flat.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return self._written(pick, [self.number, *values], origin)

    def _computed(self, codes: np.ndarray, reach: int, depth: int) -> Value:
        values = self._holders(codes)
        origin = next((self._producers[v].origin for v in values if v in self._producers), Origin())
        origin, kinds = Origin(origin.source_line), dict[Hashable, list[Value]]()
        for value in values:
            kinds.setdefault(self._kind(value, reach), []).append(value)
        is_mixed = len(kinds) > 1
        if (
            _is_common(codes)
            or {*kinds} == {None}
            or (is_mixed and self._decided.isdisjoint(values))
        ):
            return self.picked(codes, origin)
        if not is_mixed:
            return self._from_inputs(codes, values, reach, depth)

        # Each kind is computed for every entry, and the entry's own is chosen.
        which, choices = np.zeros_like(codes), []
        for k, members in enumerate(kinds.values()):
            is_own = np.isin(codes, np.concatenate([self.codes(v).ravel() for v in members]))
            which[is_own] = k
            choices.append(self.selected(np.where(is_own, codes, codes[is_own][0]), reach, depth))

        def choose(number: Array, *choices: Array) -> Array:
            return lax.select_n(_row(which, number), *choices)

        return self._written(choose, [self.number, *choices], origin)

    def _kind(self, value: Value, reach: int) -> Any:
        """Equal for values that one node can compute. None for one that stays as it is."""
        node, is_decided = self._producers.get(value), value in self._decided
        if node is None or node.graphs or not value.traits.noisy or not (is_decided or reach):
            return None
        if isinstance(node, Comparison) and node.stands_in_for:
            return None
        if node.name not in _ELEMENTWISE and not (is_decided and node.name in _REDUCTIONS):
            return None
        if not node.inputs[0].aval.size:
            return None
        entries = node.inputs[0].aval.size // value.aval.size if node.name in _REDUCTIONS else 1
        dtypes = tuple(v.aval.dtype for v in node.inputs)
        settings = node.origin, node.problem is None, node.may_be_untaken, node.checkpoints
        return type(node), node.name, str(node.equation.params), entries, dtypes, settings

    def _from_inputs(self, codes: np.ndarray, values: list[Value], reach: int, depth: int) -> Value:
        """The selection of values of one kind."""
        nodes = [self._producers[value] for value in values]
        node, places = nodes[0], np.searchsorted(self._flat(values, values), codes)
        if self._decided.isdisjoint(values):
            reach -= 1
        else:
            reach = DEEPEST_SOURCE if isinstance(node, Decision) else DEEPEST_EXPRESSION
        if node.name in _REDUCTIONS:
            rows = np.concatenate([self._rows_reduced_by(one) for one in nodes])
            if codes.size * rows.shape[1] > MOST_CODES:
                raise _TooLargeError
            params = node.equation.params | {"axes": (codes.ndim - 1,)}
            reduce = functools.partial(node.equation.primitive.bind, **params)
            return self._written(reduce, [self.selected(rows[places], reach, depth)], node.origin)
        inputs = [
            self.selected(self._flat(sources, values)[places], reach, depth)
            for sources in zip(*(one.inputs for one in nodes), strict=True)
        ]
        outputs = [
            Value(alike[0].aval.update(shape=codes.shape[1:]), _joined(alike))
            for alike in zip(*(one.outputs for one in nodes), strict=True)
        ]
        self.nodes.append(dataclasses.replace(node, inputs=inputs, outputs=outputs, checkpoints=()))
        return outputs[0]

    def _flat(self, values: Sequence[Value], like: Sequence[Value]) -> np.ndarray:
        pairs = zip(values, like, strict=True)
        return np.concatenate(
            [np.broadcast_to(self.codes(a), b.aval.shape).ravel() for a, b in pairs]
        )

    def _rows_reduced_by(self, node: Node) -> np.ndarray:
        axes = node.equation.params["axes"]
        rows = np.moveaxis(self.codes(node.inputs[0]), axes, range(-len(axes), 0))
        return rows.reshape(node.outputs[0].aval.size, -1)

    def _before_moves(self, codes: np.ndarray) -> np.ndarray:
        """The same entries, in the values that have not only copied them."""
        while moved := [v for v in self._holders(codes) if _is_move(self._producers.get(v))]:
            codes = codes.copy()
            for value in moved:
                places = codes - self._start_of[value]
                is_own = (places >= 0) & (places < value.aval.size)
                codes[is_own] = self._sources(value).ravel()[places[is_own]]
        return codes

    def _sources(self, value: Value) -> np.ndarray:
        node = self._producers[value]
        sources = [self.codes(source) for source in node.inputs]
        is_transposing = node.name == "reshape" and node.equation.params["dimensions"] is not None
        if node.name in _KEEP_ORDER and sources[0].size == value.aval.size and not is_transposing:
            return sources[0]
        if len(sources) == 1 and not sources[0].ndim:
            return np.broadcast_to(sources[0], value.aval.shape)
        with jax.ensure_compile_time_eval():
            results = jaxprs.bind(node.equation, [x.astype(np.int32) for x in sources])
        return np.asarray(results[node.outputs.index(value)], np.int64)

    def _holders(self, codes: np.ndarray) -> list[Value]:
        """The values that some codes belong to, in the order of their codes."""
        return [
            self._values[k - 1] for k in np.unique(np.searchsorted(self._starts, codes, "right"))
        ]

    def _written(self, function: Callable[..., Any], inputs: list[Value], origin: Origin) -> Value:
        nodes, (result,) = written_out(function, inputs, origin)
        self.nodes += nodes
        return result


def _is_move(node: Node | None) -> bool:
    return node is not None and type(node) is Node and node.name in _MOVES


def _is_common(codes: np.ndarray) -> bool:
    """Whether a selection is the same for all entries of the outputs."""
    return bool(np.all(codes == codes[:1]))


def _is_count(places: np.ndarray, size: int) -> bool:
    return np.array_equal(places.ravel(), np.arange(size))


def _row(table: np.ndarray, number: Array) -> Array:
    return lax.dynamic_index_in_dim(jnp.asarray(table, jnp.int32), number, keepdims=False)


def _joined(values: Sequence[Value]) -> Traits:
    return functools.reduce(Traits.joined, (value.traits for value in values))
