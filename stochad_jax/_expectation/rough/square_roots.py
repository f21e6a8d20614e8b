"""Finding the square roots that a loop feeds back, and whether the paths reach their 0."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall, Scan
from stochad_jax._expectation.program.graph.nodes import Flags, Graph, Node, Run, Value
from stochad_jax._expectation.program.graph.splitting import pruned, values_after
from stochad_jax._expectation.program.reading.factors import known_number
from stochad_jax._expectation.subsets import merged, split

# A path *touches* 0 if the argument of a root falls below this share of its mean on that date. The
# process is rough if this share of the paths do. From there on, bumps are about as precise.
TOUCH, ROUGH_SHARE = 0.01, 0.2
# That is judged on about this many paths, and which parameters reach the roots on this many.
JUDGED_PATHS, TRACED_PATHS = 2048, 64


def fed_back_square_roots(
    graph: Graph, scans: tuple = ()
) -> Iterator[tuple[Node, tuple[Scan, ...]]]:
    """Each root of a random state that a root changes in turn, with the scans around it."""
    for node in graph.nodes:
        if isinstance(node, CustomCall) and not scans:
            yield from fed_back_square_roots(node.graphs[0]) if node.origin.package else ()
        if not isinstance(node, Scan):
            continue
        (body,), inner = node.graphs, (*scans, node)
        yield from fed_back_square_roots(body, inner)
        square_roots, found = [one for one in body.nodes if _argument(one)], dict[Node, None]()
        for before, after in zip(body.inputs[node.carries], body.outputs, strict=False):
            own = _smoothly_after(body, before) if square_roots else set()
            readers = [root for root in square_roots if _argument(root) in own]
            if any(after in _smoothly_after(body, root.outputs[0]) for root in readers):
                found |= dict.fromkeys(readers)
        yield from ((root, inner) for root in found)


def _smoothly_after(body: Graph, source: Value) -> set[Value]:
    def is_flat(node: Node) -> bool:
        return not any(map(jaxprs.is_float, node.outputs))

    return values_after(body, lambda _: False, is_flat, [source])


def _argument(node: Node) -> Value | None:
    """The random value of which a node takes a root. A user's own rule may be wrapped around it."""
    if isinstance(node, CustomCall):
        is_root = len(node.inputs) == 1 and any(map(_argument, node.graphs[0].nodes))
    else:
        is_power = node.name == "pow" and 0 < (known_number(node.inputs[1]) or 0.5) < 1
        is_root = is_power or node.name in ("sqrt", "cbrt")
    if not is_root or node.origin.vouched_for or jaxprs.is_complex(node.inputs[0]):
        return None
    return node.inputs[0] if node.inputs[0].traits.noisy else None


class SquareRoots:
    """The square roots in the loops of a graph with no sites, whose first inputs are `shared`."""

    def __init__(self, graph: Graph, shared: int) -> None:
        found, outputs = list(fed_back_square_roots(graph)), []
        for root, scans in found:
            stack = [functools.partial(Scan.add_stacked, scan) for scan in reversed(scans)]
            outputs.append(functools.reduce(lambda x, f: f(x), stack, root.inputs[0]))
        self._graph, self._shared = pruned(Graph(graph.inputs, graph.nodes, outputs)), shared
        self._depths = [len(scans) for _, scans in found]
        self.source_line, self.vary = (
            found[0][0].origin.source_line,
            any(v.traits.varies for v in outputs),
        )

    def are_rough(self, inputs: list[Array]) -> Array:
        shares = []
        found = self._arguments(inputs, Run("watch"), JUDGED_PATHS)
        for depth, x in zip(self._depths, found, strict=True):
            x = jnp.nan_to_num(x, posinf=0)
            mean = jnp.mean(jnp.maximum(x, 0), axis=0, keepdims=True)
            is_random = jnp.ptp(x, axis=0, keepdims=True) > TOUCH * mean
            touches = jnp.any(is_random & (x <= TOUCH * mean), axis=range(1, 1 + depth))
            shares.append(jnp.max(jnp.mean(touches, axis=0, dtype=jnp.float32), initial=0))
        return jnp.stack(shares).max() > ROUGH_SHARE

    def reached_by(self, inputs: list[Array], varies: Flags) -> list[Any]:
        """For each shared input that varies, flags for its entries that move any argument."""

        def total(moving: list[Any]) -> Array:
            moved = [*merged(moving, inputs[: self._shared]), *inputs[self._shared :]]
            found = self._arguments(moved, Run("differentiate"), TRACED_PATHS)
            return functools.reduce(operator.add, (x.sum().astype(jnp.float32) for x in found))

        slopes = jax.grad(total)(split(inputs, varies)[0][: self._shared])
        return jax.tree.map(lambda x: x != 0, slopes)

    def _arguments(self, inputs: list[Array], run: Run, paths: int) -> list[Array]:
        """Each has a few of the paths along its first axis, and then the turns of its scans."""
        noise = [x[:: max(len(x) // paths, 1)] for x in inputs[self._shared :]]
        return jax.vmap(lambda x: self._graph.run([*inputs[: self._shared], *x], run)[0])(noise)
