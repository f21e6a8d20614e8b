"""Following the paths back through a jaxpr, from the results that are wanted.

A value's *label* says where the paths lie in it. It has one entry for each axis of paths, of which
there may be two, such as batches and the paths within them. A value with none is *common* to all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark, Marks
from stochad_jax._expectation.pricers import axes
from stochad_jax._expectation.pricers.axes import Along, LostError
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.graph.nodes import Origin
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.program.reading.rewrites import REWRITES
from stochad_jax._expectation.program.slices import Loop

Label = tuple[Along | None, ...]
Labels = Sequence[Label | None]  # With None for a value that is not needed.


class LabelledEquation(NamedTuple):
    """An equation, with the labels of its inputs and results, and the routes through its bodies."""

    equation: Equation
    inputs: Labels
    results: Labels
    routes: tuple["Route", ...] = ()


class Route(NamedTuple):
    """The steps that lead to the wanted results of a jaxpr."""

    jaxpr: Jaxpr
    inputs: Labels
    results: Labels
    steps: list[LabelledEquation]


def route(jaxpr: Jaxpr, given: Sequence[Mark], results: Labels) -> Route:
    """The route from a jaxpr's inputs to these results, or `LostError` if the paths are lost."""
    inner, marks, steps = jaxprs.opened(jaxpr)[0], Marks(jaxpr, given), list[LabelledEquation]()
    labels: dict[Any, Label] = {}

    def want(atoms: Sequence[Any], wanted: Labels) -> None:
        for atom, label in zip(atoms, wanted, strict=True):
            if (
                label is not None
                and slices.variables([atom])
                and labels.setdefault(atom, label) != label
            ):
                raise joined_at(steps)

    want(inner.outvars, results)
    for equation in reversed(inner.eqns):
        if any(v in labels for v in equation.outvars):
            steps.append(step_back(equation, marks, [labels.get(v) for v in equation.outvars]))
            want(equation.invars, steps[-1].inputs)
    if any(any(labels.get(v, ())) for v in inner.constvars):
        raise LostError("unknown")
    return Route(jaxpr, [labels.get(v) for v in inner.invars], results, steps[::-1])


def joined_at(steps: Sequence[LabelledEquation]) -> LostError:
    """The error for a value that is needed both path by path and as a whole."""
    error = LostError("joined")
    wholes = (x.equation for x in reversed(steps) if not any(map(any, filter(None, x.results))))
    return located(error, whole) if (whole := next(wholes, None)) else error


def located(error: LostError, equation: Equation) -> LostError:
    """The error, with the innermost line of the user's that is known."""
    if error.source_line == Origin().source_line:
        error.source_line = authors.source_line_of(equation)
        error.name = (
            samplers.called(equation).lstrip("_") or error.name or jaxprs.operation(equation)[0]
        )
    return error


def may_jump(equation: Equation) -> bool:
    """Whether the user's code in it turns floats into flags or whole numbers, or rounds them."""

    def steps(one: Equation) -> bool:
        is_stepped = jaxprs.operation(one)[0] in REWRITES.keys() - {"convert_element_type"}
        is_stepped |= not jaxprs.held_jaxprs(one) and not all(map(jaxprs.is_float, one.outvars))
        return is_stepped and any(map(jaxprs.is_float, one.invars))

    return samplers.called(equation).lstrip("_") not in primitives.WITHOUT_JUMPS and any(
        steps(x) and not authors.is_written_by_library(x) for x in jaxprs.with_inner([equation])
    )


def step_back(equation: Equation, marks: Marks, results: Labels) -> LabelledEquation:
    try:
        step = _step(equation, marks, results)
        # A solver keeps times and counts for all its paths together. Its results are then noise.
        pairs = zip(step.inputs, marks.each(equation.invars), strict=True)
        common = (mark for label, mark in pairs if label and not any(label))
        reads_all = any((Mark.VARIES | Mark.SINGLE) in mark for mark in common)
        has_paths = any(map(any, filter(None, results)))
        if reads_all and has_paths and authors.is_written_by_library(equation):
            raise LostError("unknown")
        return step
    except LostError as error:
        raise located(error, equation) from None


def _step(equation: Equation, marks: Marks, results: Labels) -> LabelledEquation:
    name, wanted = jaxprs.operation(equation)[0], [x for x in results if x is not None]
    common = (None,) * len(wanted[0])
    if name == "scan":
        return _through_loop(equation, marks, results, common)
    if not any(map(any, wanted)):
        # A jump in random numbers that do not belong to one path would go unmeasured.
        is_moved = (Mark.VARIES | Mark.SINGLE) in marks.together(equation.invars)
        if is_moved and (may_jump(equation) or name in ("sort", "svd", "qr")):
            raise LostError("joined")
        return LabelledEquation(equation, [common] * len(equation.invars), results)
    if name == "cond":
        return _through_branches(equation, marks, results, common)
    if samplers.is_draw(equation):
        rule = axes.with_keys
    elif name in primitives.CALLS or primitives.has_own_rule(equation) or name == "Einsum":
        return _through_call(equation, marks, results, common)
    else:
        rule = axes.sources

    def of_result(k: int, label: Label) -> tuple[Label, ...]:
        by_axis = (rule(equation, k, x) if x else [None] * len(equation.invars) for x in label)
        return tuple(zip(*by_axis, strict=True))

    found = {of_result(k, label) for k, label in enumerate(results) if label is not None}
    if len(found) > 1:
        raise LostError("joined")
    step = LabelledEquation(equation, found.pop(), results)
    if (
        samplers.is_draw(equation)
        and equation.primitive.name == "jit"
        and not samplers.is_poisson(equation)
    ):
        return _through_call(equation, marks, results, common)
    return step


def _through_call(
    equation: Equation, marks: Marks, results: Labels, common: Label
) -> LabelledEquation:
    try:
        inner = route(jaxprs.body(equation), marks.inside(equation), results)
    except LostError as error:
        # What a library's own rule does with the paths is unknown, whatever its code seems to do.
        if primitives.has_own_rule(equation) and authors.is_written_by_library(equation):
            error.why = "unknown"
        raise
    if not primitives.has_own_rule(equation):
        return LabelledEquation(equation, inner.inputs, results, (inner,))
    inputs = [x or common for x in inner.inputs]
    pairs = zip(inputs, marks.each(equation.invars), strict=True)
    is_shared = any(Mark.MAY_VARY in mark and not any(label) for label, mark in pairs)
    if is_shared and not is_forward_rule(equation):
        raise LostError("unknown")
    return LabelledEquation(equation, inputs, results, (inner,))


def is_forward_rule(equation: Equation) -> bool:
    return jaxprs.operation(equation)[0].startswith(("custom_jvp", "CustomJVP"))


def _through_branches(
    equation: Equation, marks: Marks, results: Labels, common: Label
) -> LabelledEquation:
    routes = tuple(route(x, marks.inside(equation), results) for x in equation.params["branches"])
    found = [set(labels) - {None} for labels in zip(*(x.inputs for x in routes), strict=True)]
    if any(len(labels) > 1 for labels in found):
        raise LostError("joined")
    return LabelledEquation(
        equation, [common, *(next(iter(x), None) for x in found)], results, routes
    )


def _through_loop(scan: Equation, marks: Marks, results: Labels, common: Label) -> LabelledEquation:
    """Each turn may be a path, as in `lax.map`. Then no turn may read what another has left."""
    loop = Loop(scan)
    wanted = list(results[: loop.carried])
    by_turn: list[Along | None] = list(common)
    for label in results[loop.carried :]:
        wanted.append(label and tuple(_moved(x, -1) for x in label))
        by_turn = [
            x if x and x.axis == 0 else old for x, old in zip(label or common, by_turn, strict=True)
        ]
    if any(by_turn):
        are_alike = (
            label[k] == x for label in filter(None, results) for k, x in enumerate(by_turn) if x
        )
        if not all(are_alike) or any(results[: loop.carried]) or _paths(by_turn) != loop.length:
            raise LostError("in order")
    given = marks.inside(scan)
    if any(by_turn) and not any(
        map(any, filter(None, wanted))
    ):  # All its jumps are the path's own.
        given = [mark & ~Mark.VARIES for mark in given]
    while True:
        inner = route(loop.body, given, wanted)
        carries = inner.inputs[loop.carries]
        if any(a and b and a != b for a, b in zip(carries, wanted, strict=False)):
            raise joined_at(inner.steps)
        if any(by_turn) and any(carries):
            raise LostError("in order")
        if all(b or not a for a, b in zip(carries, wanted, strict=False)):
            break
        wanted = [a or b for a, b in zip(carries, wanted, strict=False)] + wanted[loop.carried :]
    rows = [
        label and tuple(own or _moved(x, 1) for x, own in zip(label, by_turn, strict=True))
        for label in inner.inputs[loop.carries.stop :]
    ]
    inputs = [*inner.inputs[: loop.carries.start], *wanted[: loop.carried], *rows]
    return LabelledEquation(scan, inputs, results, (inner,))


def _moved(along: Along | None, by: int) -> Along | None:
    """For a value of one turn, or for those of all turns."""
    return along._replace(axis=along.axis + by) if along and along.axis + by >= 0 else None


def _paths(label: Sequence[Along | None]) -> int:
    count = 1
    for along in filter(None, label):
        count *= along.paths
    return count


def shrunk_shape(shape: Sequence[int], label: Label | None) -> tuple[int, ...]:
    """The shape of one path's part of an array."""
    return tuple(
        length // _paths([x for x in label or () if x and x.axis == axis])
        for axis, length in enumerate(shape)
    )
