"""Turning a guard against NaN into a comparison with the end of a function's domain.

nan_to_num(1 + sqrt(x)) jumps where x passes 0, though nothing in it compares x. So the root is
written as where(x >= 0, sqrt(x), NaN). That comparison is a site like any other, and the test for
NaN then merely passes its outcome on. A ratio that may be 0 / 0 is treated in the same way, since
any comparison of it is a test for NaN too.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from stochad_jax._expectation.program.events.expressions import (
    Boundary,
    expression_given,
    is_elementwise,
    number_of,
)
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import Scan
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Comparison, NanTest
from stochad_jax._expectation.program.reading.domains import DOMAINS, WITH_DOMAIN, is_users_nan_test
from stochad_jax._expectation.program.reading.reader import written_out

# Each logarithm has a pole, where it is −∞. What is made of one must have a limit there, as
# x·log(x) has, or else the jump is infinite. That is tried at two arguments just above the pole,
# which float32 can still tell from it, and with ANY_NUMBER for every other input.
_NEAR_POLE = {0.0: (1e-15, 1e-30), -1.0: (2**-20 - 1, 2**-24 - 1)}
ANY_NUMBER, SAME_LIMIT = 0.7, 1e-3
# A test is traced back through at most this many values.
LONGEST_SEARCH = 64


def compare_at_domains(graph: Graph) -> None:
    """Rewrite the functions behind each test for NaN. A test with other causes stays watched."""
    _compare_vanishing_ratios(graph)
    producers, has_limit = graph.producers(), dict[Node, bool]()
    for k, node in enumerate(graph.nodes):
        if isinstance(node, Scan):
            compare_at_domains(node.graphs[0])
        if not (isinstance(node, Comparison) and is_users_nan_test(node)):
            continue
        tested = max(node.inputs, key=lambda value: value.traits.may_be_nan)
        found, leaves = _behind(tested, producers)
        for one in found:  # The first test sees the function before any other has mended it.
            if one not in has_limit and _has_known_domain(one, producers):
                has_limit[one] = _has_limit(one, tested, leaves, producers)
        is_explained = has_limit.keys() >= {*found} and not any(v.traits.may_be_nan for v in leaves)
        # isfinite(where(is_hit, time, inf)) only passes on an outcome that has a site already.
        reads_mark = tested.traits.is_marked and not node.origin.called.startswith("nan")
        if isinstance(node, NanTest) and (is_explained or reads_mark):
            graph.nodes[k] = Node(node.equation, node.origin, node.inputs, node.outputs[:1])
    graph.nodes = [
        new
        for node in graph.nodes
        for new in (_compared(node, has_limit[node]) if node in has_limit else [node])
    ]


def _compare_vanishing_ratios(graph: Graph) -> None:
    """Give a comparison to each ratio that is tested, if its two parts may both be held at 0."""
    producers = graph.producers()
    tests = (node for node in graph.nodes if node.name in (*COMPARISONS, "is_finite"))
    reached = [value for node in tests if not node.origin.vouched_for for value in node.inputs]
    for value in reached:
        node = producers.pop(value, None)
        if not (node and is_elementwise(node) and node.name != "select_n" and value.traits.sticks):
            continue
        reached += node.inputs
        is_ratio = node.name == "div" and node.inputs[1].traits.varies and value.traits.noisy
        if is_ratio and all(_may_vanish(part, graph.producers()) for part in node.inputs):
            node.outputs = [Value(value.aval, value.traits)]
            nodes, _ = written_out(_unless_zero, [*node.inputs, *node.outputs], node.origin)
            nodes[-1].outputs[0], place = value, graph.nodes.index(node) + 1
            graph.nodes[place:place] = nodes


def _may_vanish(value: Value, producers: dict[Value, Node], depth: int = 6) -> bool:
    """Whether a cap, a floor or a choice may hold a value at exactly 0 on many paths."""
    if (number := number_of(value, producers)) is not None:
        return number == 0
    if not (depth and value.traits.sticks):
        return False
    if (node := producers.get(value)) is None or isinstance(node, Scan) or node.name == "sub":
        return True
    floats = filter(jaxprs.is_float, node.inputs[:1] if node.name == "div" else node.inputs)
    inputs = [_may_vanish(source, producers, depth - 1) for source in floats]
    return all(inputs) if node.name == "add" else node.name != "exp" and any(inputs)


def _unless_zero(numerator: Any, divisor: Any, ratio: Any) -> Any:
    by_zero = jnp.where(numerator != 0, lax.stop_gradient(numerator) * jnp.inf, jnp.nan)
    return jnp.where(divisor != 0, ratio, by_zero)


def _behind(tested: Value, producers: dict[Value, Node]) -> tuple[list[Node], list[Value]]:
    """The functions that may be NaN on the way to a value, and where the search for them ends."""
    reached, functions, leaves = [tested], [], []
    for value in reached:
        node = producers.get(value)
        is_followed = node and is_elementwise(node) and len(reached) < LONGEST_SEARCH
        if not (node and is_followed and jaxprs.is_real_number(value)):
            leaves.append(value)
            continue
        if node.name in WITH_DOMAIN and _may_leave_domain(node, producers):
            functions.append(node)
        reached += [source for source in node.inputs if source not in reached]
    return functions, leaves


def _may_leave_domain(node: Node, producers: dict[Value, Node]) -> bool:
    argument = node.inputs[0]
    if not (argument.traits.noisy and argument.traits.varies):
        return False
    if node.name == "pow":
        power = number_of(node.inputs[1], producers)
        if power is not None and power == round(power):
            return False
    return node.name not in ("sqrt", "pow", "log1p") or not _is_never_negative(argument, producers)


def _is_never_negative(value: Value, producers: dict[Value, Node], depth: int = 4) -> bool:
    if (number := number_of(value, producers)) is not None:
        return number >= 0
    node = producers.get(value)
    if node is None or not depth:
        return False
    is_square = node.name == "mul" and len({*node.inputs}) == 1
    if is_square or node.name in ("abs", "exp", "sqrt", "square"):
        return True
    inputs = (_is_never_negative(source, producers, depth - 1) for source in node.inputs)
    return any(inputs) if node.name == "max" else node.name in ("add", "mul") and all(inputs)


def _has_known_domain(function: Node, producers: dict[Value, Node]) -> bool:
    if function.name == "pow":
        return (number_of(function.inputs[1], producers) or 0) > 0
    domain = DOMAINS.get(function.name)
    return bool(domain and (not domain.has_poles or function.name.startswith("log")))


def _has_limit(
    function: Node, tested: Value, leaves: list[Value], producers: dict[Value, Node]
) -> bool:
    """Whether the tested value stays finite towards the end of a function's domain."""
    if not (domain := DOMAINS[function.name]).has_poles:
        return True
    argument, expressions = function.inputs[0], []
    others: dict[Value, Any] = {leaf: ANY_NUMBER for leaf in leaves if leaf.constant is None}
    for near in _NEAR_POLE[domain.low]:
        level = Value(argument.aval.update(shape=()), constant=np.float32(near))
        given = Boundary(function.outputs[0], argument, level, producers).given
        expressions.append(expression_given(tested, others | given, producers))
    one, other = expressions
    return isinstance(one, float) and isinstance(other, float) and abs(one - other) < SAME_LIMIT


def _compared(function: Node, has_limit: bool) -> list[Node]:
    """The function, and nodes that give its old result from a comparison of its argument."""
    (result,) = function.outputs
    function.outputs = [Value(result.aval, result.traits)]
    choice = functools.partial(_inside_only, function.name)
    nodes, _ = written_out(choice, [function.inputs[0], *function.outputs], function.origin)
    nodes[-1].outputs[0] = result
    for node in nodes:
        if isinstance(node, Comparison):
            node.hides_pole = not has_limit
    return [function, *nodes]


def _inside_only(name: str, x: Any, result: Any) -> Any:
    low, high, has_poles, _ = DOMAINS[name]
    if has_poles:
        outside = jnp.where(lax.stop_gradient(x) == low, -jnp.inf, jnp.nan).astype(result.dtype)
        return jnp.where(x > low, result, outside)
    return jnp.where((x >= low) & (x <= high) if high < math.inf else x >= low, result, jnp.nan)
