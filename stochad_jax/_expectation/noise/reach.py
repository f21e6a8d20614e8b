"""Which comparisons the noise with a law can take across their boundaries."""

import dataclasses
from collections.abc import Iterable, Iterator

from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall, Scan, While
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Site, Value
from stochad_jax._expectation.program.graph.sites import Comparison, Decision, decisions_with_sites
from stochad_jax._expectation.program.graph.splitting import values_after, values_after_sites
from stochad_jax._expectation.program.reading import primitives
from stochad_jax._expectation.program.reading.ticks import ROUNDINGS

# Why a site is left to the windows, with any cure.
NO_LAW = (
    "Its trigger moves with noise that has no law, and on some paths or all with no other. Name "
    "the law of that noise, or draw it from normals or uniforms, each with a key of its own."
)
UNREAD = "The noise reaches a loop of unknown length, or code that cannot be read."
REASONS = NO_LAW, UNREAD

# Each entry of the result is one entry of some input, or a constant.
_CHOICES = primitives.STICKING | {"concatenate", "dynamic_update_slice", "pad", "scatter", "stack"}


@dataclasses.dataclass(frozen=True)
class Bystander(Site):
    """A comparison that no parameter moves. It is only watched, in case it flips beside a site."""

    moves: bool = False


def after_law(graph: Graph, laws: Laws) -> set[Value]:
    """The values that read noise with a law. The last inputs of the graph have these laws."""
    return values_after(graph, lambda _: False, inputs=_leaves(graph, laws, True))


def after_other_noise(graph: Graph, laws: Laws) -> set[Value]:
    """The values that read noise with no law."""
    return values_after(graph, lambda _: False, inputs=_leaves(graph, laws, False))


def moved_by_law(graph: Graph, laws: Laws) -> set[Value]:
    """The values that have a slope in the noise with a law, and do not only leap."""
    return values_after(graph, lambda _: False, _is_flat, _leaves(graph, laws, True))


def after_roundings(graph: Graph, laws: Laws) -> set[Value]:
    """The values that follow from a rounding or a look-up of that noise, and not from a site."""
    reached = after_law(graph, laws)

    def rounds(node: Node) -> bool:
        is_stepped = node.name in ROUNDINGS or node.name in ("SearchSorted", "rem")
        return is_stepped and not node.origin.vouched_for and not reached.isdisjoint(node.inputs)

    return values_after(graph, rounds, lambda node: isinstance(node, Decision) and bool(node.site))


def out_of_reach(graph: Graph, laws: Laws) -> list[str]:
    """By group of sites, why only the windows can measure it, or "" if a law can."""
    reached, nodes = after_law(graph, laws), decisions_with_sites(graph)
    if any(_is_unread(x) and not reached.isdisjoint(x.inputs) for x in graph.everything()):
        return [UNREAD] * len(nodes)
    moved = moved_by_law(graph, laws)
    exposed = _exposed(graph, laws, moved)

    def is_reached(node: Node) -> bool:
        if exposed.isdisjoint(node.inputs):
            return not moved.isdisjoint(node.inputs)
        return any(value in moved - exposed and not value.traits.sticks for value in node.inputs)

    return ["" if is_reached(node) else NO_LAW for node in nodes]


def let_vary(values: Iterable[Value]) -> None:
    """A node drops the derivative of an input that does not vary, and the noise's is needed."""
    for value in filter(jaxprs.is_float, values):
        value.traits = value.traits._replace(varies=True)


def add_bystanders(graph: Graph, laws: Laws) -> None:
    """Give sites to the fixed comparisons that the noise with a law may flip."""
    flipped, reached = values_after_sites(graph), after_law(graph, laws)
    for node in _through_scans(graph):
        is_fixed = not any(value.traits.varies or value in flipped for value in node.inputs)
        if (
            type(node) is Comparison
            and is_fixed
            and node.outputs[0] in reached
            and not node.problem
        ):
            node.site = Bystander(node.origin.source_line) if node.outputs[0].aval.size else None


def _through_scans(graph: Graph) -> Iterator[Node]:
    for node in graph.nodes:
        yield from _through_scans(node.graphs[0]) if isinstance(node, Scan) else [node]


def _leaves(graph: Graph, laws: Laws, has_law: bool) -> list[Value]:
    leaves = zip(laws, graph.inputs[-len(laws) :], strict=True)
    return [leaf for name, leaf in leaves if bool(name) == has_law]


def _is_flat(node: Node) -> bool:
    """Whether a small change of the inputs leaves the results as they are."""
    return node.name in ROUNDINGS | {"sign"} or not any(map(jaxprs.is_float, node.outputs))


def _exposed(graph: Graph, laws: Laws, moved: set[Value]) -> set[Value]:
    """The values that on some paths move with noise that has no law, and with no other.

    That is so for maximum(z, u), and for is_on · z + u, if u has no law.
    """
    lawless = after_other_noise(graph, laws)

    def makes_a_number(node: Node) -> bool:
        """Whether a node draws floats from a key."""
        return node.name == "bitcast_convert_type" and node.inputs[0] in lawless

    def switches_off(node: Node) -> bool:
        is_choice = node.name in _CHOICES and any(value in lawless for value in node.inputs)
        is_flag = node.name == "convert_element_type" and not jaxprs.is_float(node.inputs[0])
        return (is_choice and not moved.issuperset(filter(jaxprs.is_float, node.inputs))) or is_flag

    unsure = values_after(graph, switches_off, lambda node: node.name in ("exp", "sqrt", "cumsum"))

    def is_covered(node: Node) -> bool:
        """Some input always moves with the law, or it multiplies one that sometimes does."""
        is_sure = any(value in moved and value not in unsure for value in node.inputs)
        is_product = node.name in ("mul", "dot_general") and not moved.isdisjoint(node.inputs)
        return _is_flat(node) or is_product or (is_sure and node.name not in _CHOICES)

    floats = filter(jaxprs.is_float, _leaves(graph, laws, False))
    return values_after(graph, makes_a_number, is_covered, floats)


def _is_unread(node: Node) -> bool:
    is_unread = isinstance(node, While) or node.name in primitives.OPAQUE
    # A call with its own rule is differentiated as it was written, with any print or assertion.
    return is_unread or (isinstance(node, CustomCall) and _calls_the_host(node.equation))


def _calls_the_host(equation: jaxprs.Equation) -> bool:
    equations = jaxprs.with_inner([equation])
    return any(one.effects or one.primitive.name in primitives.CALLBACKS for one in equations)
