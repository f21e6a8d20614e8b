"""Running the steps of a route on one path. Its arrays keep their axes, which only get shorter."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark
from stochad_jax._expectation.pricers import labels
from stochad_jax._expectation.pricers.axes import PLACEMENTS, LostError
from stochad_jax._expectation.pricers.labels import LabelledEquation, Labels, Route, shrunk_shape
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.program.slices import Loop

# It stands for a value that is not needed, where a call must keep its number of arguments.
_UNUSED = np.zeros((), np.float32)


def run(steps: Sequence[LabelledEquation], values: slices.Values) -> None:
    """Add the results of some steps to the values, which are kept by variable and label."""
    for step in steps:
        with jaxprs.written_like(step.equation):
            found = _results(step, read(step.equation.invars, step.inputs, values))
        values.update(
            zip(zip(step.equation.outvars, step.results, strict=True), found, strict=True)
        )


def read(atoms: Sequence[Any], given: Labels, values: slices.Values) -> list[Any]:
    def one(atom: Any, label: Any) -> Any:
        written = jaxprs.literal(atom)
        return _UNUSED if label is None else values[atom, label] if written is None else written

    return list(map(one, atoms, given))


def _along(route: Route, *inputs: Any) -> list[Any]:
    """The results of a jaxpr."""
    jaxpr, consts = jaxprs.opened(route.jaxpr)
    common = (None,) * len(next(label for label in route.results if label is not None))
    values: slices.Values = {(v, common): x for v, x in zip(jaxpr.constvars, consts, strict=True)}
    values |= zip(zip(jaxpr.invars, route.inputs, strict=True), inputs, strict=True)
    run(route.steps, values)
    return read(jaxpr.outvars, route.results, values)


def _results(step: LabelledEquation, inputs: list[Any]) -> list[Any]:
    equation, name = step.equation, jaxprs.operation(step.equation)[0]
    if name == "scan":
        return _loop(step, inputs)
    if not any(map(any, filter(None, [*step.inputs, *step.results]))):
        return jaxprs.bind(equation, inputs)
    if name == "cond":
        return lax.switch(
            inputs[0], [functools.partial(_along, x) for x in step.routes], *inputs[1:]
        )
    if name == "jit" and step.routes and samplers.called(equation):  # It is known by its name.
        body = jaxprs.named_like(
            jax.make_jaxpr(functools.partial(_along, *step.routes))(*inputs), equation
        )
        return jaxprs.bind(equation.replace(params=equation.params | {"jaxpr": body}), inputs)
    if primitives.has_own_rule(equation):
        return _with_own_rule(step)(*inputs)
    if name in primitives.CHECKPOINTS:
        return jax.checkpoint(
            functools.partial(_along, *step.routes), policy=equation.params["policy"]
        )(*inputs)
    if step.routes:
        return _along(step.routes[0], *inputs)
    if name in PLACEMENTS:
        return inputs
    if None in step.inputs:  # It joins the halves of antithetic pairs, and a path has only one.
        return [
            jnp.reshape(inputs[0], shrunk_shape(equation.outvars[0].aval.shape, step.results[0]))
        ]
    shape, dtype = (
        shrunk_shape(equation.outvars[0].aval.shape, step.results[0]),
        equation.outvars[0].aval.dtype,
    )
    if samplers.is_poisson(equation):
        keys, rates = inputs[0], jnp.broadcast_to(inputs[1], shape)
        return [
            samplers.for_each_key(functools.partial(jax.random.poisson, dtype=dtype), keys, rates)
        ]
    if name == "SearchSorted":
        search: Any = functools.partial(
            jnp.searchsorted, side=jaxprs.operation(equation)[1]["side"]
        )
        for _ in range(inputs[0].ndim - 1):
            search = jax.vmap(search)
        return [search(*inputs).astype(dtype)]
    return jaxprs.bind(equation.replace(params=equation.params | _sizes(step, shape)), inputs)


def _sizes(step: LabelledEquation, shape: tuple[int, ...]) -> dict[str, Any]:
    """The parameters that hold lengths of axes, for an operation whose result gets this shape."""
    name, params = step.equation.primitive.name, step.equation.params
    if name in ("broadcast_in_dim", "iota"):
        return {"shape": shape}
    if name in ("reshape", "dynamic_slice"):
        return {"new_sizes" if name == "reshape" else "slice_sizes": shape}
    if name == "tile":
        own = shrunk_shape(step.equation.invars[0].aval.shape, step.inputs[0])
        return {"reps": tuple(new // old for new, old in zip(shape, own, strict=True))}
    if name == "split":
        whole, axis = step.equation.invars[0].aval.shape, params["axis"]
        factor = whole[axis] // shrunk_shape(whole, step.inputs[0])[axis]
        return {"sizes": tuple(size // factor for size in params["sizes"])}
    if name == "gather":
        batches = params["dimension_numbers"].operand_batching_dims
        offsets = tuple(x for x in step.inputs[0] or () if x and x.axis not in batches)
        return {"slice_sizes": shrunk_shape(params["slice_sizes"], offsets)}
    ends = ("start_indices", "limit_indices") if name == "slice" else ()
    return {end: shrunk_shape(params[end], step.inputs[0]) for end in ends}


def _loop(step: LabelledEquation, inputs: list[Any]) -> list[Any]:
    loop, (route,) = Loop(step.equation), step.routes
    constants, starts = inputs[: loop.carries.start], inputs[loop.carries]
    rows = [None if x is _UNUSED else x for x in inputs[loop.carries.stop :]]

    def turn(carries: list[Any], own: list[Any]) -> tuple[list[Any], list[Any]]:
        found = _along(route, *constants, *carries, *own)
        found = [None if x is _UNUSED else x for x in found]
        return found[: loop.carried], found[loop.carried :]

    starts = [None if x is _UNUSED else x for x in starts]
    stacked = filter(None, step.results[loop.carried :])
    if any(
        along and along.axis == 0 for label in stacked for along in label
    ):  # One turn is a path.
        finals, found = turn(starts, jax.tree.map(lambda x: lax.squeeze(x, [0]), rows))
        return [*finals, *jax.tree.map(lambda x: lax.expand_dims(x, [0]), found)]
    finals, found = loop.rerun(turn, starts, rows)
    return [*finals, *found]


def _with_own_rule(step: LabelledEquation) -> Callable[..., list[Any]]:
    """A call that keeps its derivative rule. That is shrunk too, once it is needed."""
    equation, value = step.equation, functools.partial(_along, step.routes[0])
    floats = [
        k for k, v in enumerate(equation.invars) if slices.variables([v]) and jaxprs.is_float(v)
    ]
    results = [k for k, v in enumerate(equation.outvars) if jaxprs.is_float(v) and step.results[k]]
    count = len(equation.invars)

    def of_floats(inputs: Sequence[Any], *moving: Array) -> list[Any]:
        given = dict(zip(floats, moving, strict=True))
        found = jaxprs.bind(equation, [given.get(k, x) for k, x in enumerate(inputs)])
        return [found[k] for k in results]

    def shrunk(rule: Callable, more: Sequence[Any], wanted: Labels, *arrays: Any) -> list[Any]:
        jaxpr = jaxprs.trace(rule, [*equation.invars, *more])
        try:
            return _along(labels.route(jaxpr, [Mark.NONE] * len(arrays), wanted), *arrays)
        except LostError:
            raise NotImplementedError(
                "differentiable cannot follow the paths through the derivative rule at "
                f"{authors.source_line_of(equation)}. Write the payoff of one path, for "
                "sj.expectation."
            ) from None

    if labels.is_forward_rule(equation):

        def pushed(*x: Any) -> list[Any]:
            moving = tuple(x[k] for k in floats)
            return jax.jvp(functools.partial(of_floats, x[:count]), moving, x[count:])[1]

        def forwards(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
            more, wanted = [equation.invars[k] for k in floats], [step.results[k] for k in results]
            changes = iter(shrunk(pushed, more, wanted, *primals, *(tangents[k] for k in floats)))
            found = value(*primals)
            zeros = (np.zeros(np.shape(x), jax.typeof(x).to_tangent_aval().dtype) for x in found)
            return found, [next(changes) if k in results else x for k, x in enumerate(zeros)]

        function: Any = jax.custom_jvp(lambda *x: value(*x))
        function.defjvp(forwards)
        return function

    by_path = [k for k in floats if any(step.inputs[k] or ())]

    def pulled(*x: Any) -> list[Any]:
        pull_back = jax.vjp(functools.partial(of_floats, x[:count]), *(x[k] for k in floats))[1]
        return [y for k, y in zip(floats, pull_back(list(x[count:])), strict=True) if k in by_path]

    def backwards(primals: tuple, cotangents: list[Any]) -> tuple:
        more, wanted = [equation.outvars[k] for k in results], [step.inputs[k] for k in by_path]
        found = iter(shrunk(pulled, more, wanted, *primals, *(cotangents[k] for k in results)))
        return tuple(next(found) if k in by_path else None for k in range(count))

    function = jax.custom_vjp(lambda *x: value(*x))
    function.defvjp(lambda *x: (value(*x), x), backwards)
    return function
