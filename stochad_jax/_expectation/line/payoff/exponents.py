"""Writing each product of exponentials as one *scale* times the exponential of one *exponent*.

A price may be built up by `cumprod`, or by a loop that multiplies. Its exponent is then a sum,
which is affine in the noise under Black-Scholes, nearly so in most models, and cannot overflow.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.payoff.dependence import COPYING, FIXED, Dependences
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.reading.operations import combined
from stochad_jax._expectation.program.reading.reader import written_out
from stochad_jax._expectation.program.single_copies import stored

# From the parameters of a product and the exponents of its inputs to its own exponent.
_EXPONENTS: dict[str, Callable[..., Array]] = {
    "mul": lambda _, a, b: a + b,
    "neg": lambda _, a: a,
    "sqrt": lambda _, a: a / 2,
    "rsqrt": lambda _, a: -a / 2,
    "square": lambda _, a: 2 * a,
    "integer_pow": lambda params, a: params["y"] * a,
    "cumprod": lambda params, a: lax.cumsum(a, params["axis"], params["reverse"]),
    "reduce_prod": lambda params, a: a.sum(params["axes"]),
    "div": lambda _, a, b: a - b,
}


class _Factors(NamedTuple):
    scale: Value | None  # None stands for 1.
    exponent: Value | None  # None stands for 0.


def factor_exponentials(graph: Graph, known: Dependences) -> None:
    """Rewrite a graph. Nodes that are no longer needed stay in it."""
    _Rewriter(graph, known, {}).run()


class _Rewriter:
    """The rewriting of one graph. `factors` holds the factors of its exponentials so far."""

    def __init__(self, graph: Graph, known: Dependences, factors: dict[Value, _Factors]) -> None:
        self._graph, self._known, self._factors = graph, known, factors
        self._old, graph.nodes = graph.nodes, []

    def run(self) -> None:
        for node in self._old:
            if isinstance(node, Scan):
                self._scan(node)
            elif node.name == "log" and node.inputs[0] in self._factors:
                self._define(node.outputs[0], _logarithm, self._factors[node.inputs[0]], node)
            elif not (node.outputs and self._is_exponential(node.outputs[0])):
                self._graph.nodes.append(node)
            elif node.name == "exp":
                self._factors[node.outputs[0]] = _Factors(None, node.inputs[0])
                self._graph.nodes.append(node)
            else:
                pairs = zip(self._scales(node), self._exponents(node), strict=True)
                for value, pair in zip(node.outputs, pairs, strict=True):
                    self._join(value, _Factors(*pair), node)

    def _is_exponential(self, value: Value) -> bool:
        return self._known.get(value, FIXED).is_exponential

    def _of(self, value: Value) -> _Factors:
        return self._factors.get(value, _Factors(value, None))

    def _scales(self, node: Node) -> Sequence[Value | None]:
        scales = [self._of(value).scale for value in node.inputs if jaxprs.is_float(value)]
        if not any(scales) and node.name != "neg":
            return [None] * len(node.outputs)
        if node.name in ("mul", "div") and not scales[1]:
            return scales[:1]
        if node.name == "mul" and not scales[0]:
            return scales[1:]
        inputs = [self._whole(self._of(v).scale, 1, v, node) for v in node.inputs]
        outputs = [Value(value.aval, combined(inputs)) for value in node.outputs]
        self._graph.nodes.append(dataclasses.replace(node, inputs=inputs, outputs=outputs))
        return outputs

    def _exponents(self, node: Node) -> list[Value]:
        sources = [self._of(v).exponent if jaxprs.is_float(v) else v for v in node.inputs]
        if node.name == "div" and all(sources):  # S[0] / S[0] must get exactly 0.
            sources = [self._write(stored, [one], node)[0] for one in filter(None, sources)]

        def exponents(*arrays: Array) -> list[Array]:
            given = iter(arrays)
            inputs = [next(given) if source else 0.0 for source in sources]
            if node.name not in COPYING:
                found = _EXPONENTS[node.name](node.equation.params, *inputs)
                return [_like(node.outputs[0], found)]
            return jaxprs.bind(node.equation, [*map(_like, node.inputs, inputs)])

        return self._write(exponents, [*filter(None, sources)], node)

    def _scan(self, scan: Scan) -> None:
        """The scan takes, carries and returns the factors in place of each exponential."""
        (body,), count = scan.graphs, scan.carried
        inner, carries = _Rewriter(body, self._known, self._factors), []
        constants, outputs = scan.constants, list(zip(scan.outputs, body.outputs, strict=True))
        for k, (outside, own) in enumerate(list(zip(scan.inputs, body.inputs, strict=True))):
            if not self._is_exponential(own):
                continue
            given = self._of(outside)
            parts = [self._whole(x, n, outside, scan) for x, n in zip(given, (1, 0), strict=True)]
            before = _Factors(Value(own.aval, parts[0].traits), Value(own.aval, own.traits))
            body.inputs[body.inputs.index(own)] = Value(own.aval, own.traits)
            if 0 <= k - constants < count:
                before = _Factors(*(Value(own.aval, own.traits) for _ in parts))
                carries.append((parts, before, *outputs[k - constants]))
            else:
                add = scan.add_constant if k < constants else scan.add_scanned
                before = _Factors(*map(add, parts, filter(None, before)))
            inner._join(own, before, scan)
        inner.run()

        results: dict[Value, _Factors] = {}
        for starts, before, last, result in carries:
            found = []
            for start, old, new, n in zip(starts, before, self._of(result), (1, 0), strict=True):
                assert old
                if new is old:
                    old.traits = start.traits
                    scan.add_constant(start, old)
                    found.append(start)
                else:
                    found.append(scan.add_carry(start, old, inner._whole(new, n, result, scan)))
            results[last] = _Factors(*found)
        for stacked, result in outputs[count:]:
            if result in self._factors:
                scale, exponent = self._factors[result]
                scale = scale and self._on_all_turns(scan, inner._whole(scale, 1, result, scan))
                results[stacked] = _Factors(scale, exponent and scan.add_stacked(exponent))
        scan.outputs = [Value(v.aval, v.traits) if v in results else v for v in scan.outputs]
        self._graph.nodes.append(scan)
        for value, factors in results.items():
            self._join(value, factors, scan)

    def _on_all_turns(self, scan: Scan, inside: Value) -> Value:
        if not (outside := scan.constant_behind(inside)):
            return scan.add_stacked(inside)
        return self._write(lambda x: lax.broadcast(x, [scan.length]), [outside], scan)[0]

    def _join(self, value: Value, factors: _Factors, at: Node) -> None:
        """Let a value be the product of its factors."""
        self._factors[value] = factors
        self._define(value, _product, factors, at)

    def _define(self, value: Value, function: Callable, factors: _Factors, at: Node) -> None:
        self._write(function, [*filter(None, factors[::-1])], at)
        self._graph.nodes[-1].outputs[0] = value

    def _whole(self, part: Value | None, number: int, like: Value, at: Node) -> Value:
        """A factor in the full shape of its value. A missing one has this number."""
        if part and part.aval.shape == like.aval.shape:
            return part
        return self._write(lambda x=number: _like(like, x), [part] if part else [], at)[0]

    def _write(self, function: Callable, inputs: Sequence[Value], at: Node) -> list[Value]:
        nodes, results = written_out(function, inputs, at.origin)
        self._graph.nodes += nodes
        return results


def _like(value: Value, x: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(x, value.aval.dtype), value.aval.shape)


def _product(exponent: Array, scale: Array | None = None) -> Array:
    return jnp.exp(exponent) if scale is None else scale * jnp.exp(exponent)


def _logarithm(exponent: Array, scale: Array | None = None) -> Array:
    return jnp.copy(exponent) if scale is None else jnp.log(scale) + exponent
