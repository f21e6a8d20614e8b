"""All that depends on how JAX lays out a jaxpr, which differs between its versions."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core, source_info_util

Equation = Any  # A JaxprEqn.
Jaxpr = Any  # A Jaxpr, or on JAX 0.10 also a ClosedJaxpr.


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """The jaxpr itself, and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def is_jaxpr(thing: Any) -> bool:
    return isinstance(thing, core.Jaxpr | core.ClosedJaxpr)


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    return list(core.jaxpr_as_fun(jaxpr)(*inputs))


def with_constants_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[jax.Array]]:
    """A jaxpr that takes the constants of this one as its first inputs, and those constants."""
    inner, consts = opened(jaxpr)
    inputs = [*inner.constvars, *inner.invars]
    flat = core.Jaxpr(
        (),
        inputs,
        inner.outvars,
        inner.eqns,
        inner.effects,
        inner.debug_info._replace(arg_names=None),
    )
    with jax.ensure_compile_time_eval():  # A constant that is known stays so.
        return core.ClosedJaxpr(flat, ()), [jnp.asarray(value) for value in consts]


def trace(function: Callable[..., Any], variables: Sequence[Any]) -> Jaxpr:
    """The jaxpr of `function`, for arguments like these variables of another jaxpr."""
    avals = (variable.aval for variable in variables)
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    return jax.make_jaxpr(function)(*shapes)


def with_results_through(function: Callable[[Any], Any], jaxpr: Any, variables: set[Any]) -> Any:
    """A jaxpr in which these results, at any depth, go through a function of one equation."""
    if type(jaxpr) is tuple:
        return tuple(with_results_through(function, one, variables) for one in jaxpr)
    if not is_jaxpr(jaxpr):
        return jaxpr
    inner, equations = opened(jaxpr)[0], []
    if not any(v in variables for equation in with_inner(inner.eqns) for v in equation.outvars):
        return jaxpr
    for equation in inner.eqns:
        params = {
            k: with_results_through(function, x, variables) for k, x in equation.params.items()
        }
        after = {
            v: opened(trace(lambda x: function(x), [v]))[0].eqns[0]
            for v in equation.outvars
            if v in variables
        }
        results = [after[v].invars[0] if v in after else v for v in equation.outvars]
        equations.append(equation.replace(params=params, outvars=results))
        equations += [
            x.replace(outvars=[v], source_info=equation.source_info) for v, x in after.items()
        ]
    changed = inner.replace(eqns=equations)
    return changed if inner is jaxpr else jaxpr.replace(jaxpr=changed)


def named_like(closed: Jaxpr, call: Equation) -> Jaxpr:
    """A jaxpr that seems to be traced from the same function as the body of a call."""
    inner = opened(closed)[0]
    named = inner.replace(debug_info=opened(body(call))[0].debug_info)
    return named if inner is closed else closed.replace(jaxpr=named)


def written_like(equation: Equation) -> AbstractContextManager[None]:
    """A context in which new equations seem to come from the same line and scopes as this one."""
    traceback, scopes = equation.source_info.traceback, equation.source_info.name_stack
    return source_info_util.user_context(
        traceback, name_stack=source_info_util.current_name_stack() + scopes
    )


def bind(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate an equation as it stands, with any custom derivative rule."""
    primitive = equation.primitive
    with written_like(equation), equation.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def operation(equation: Equation) -> tuple[str, dict[str, Any]]:
    """The name and parameters of an equation's operation.

    Newer JAX wraps some operations, such as searchsorted, in one primitive that holds an object.
    """
    if equation.primitive.name != "call_hi_primitive":
        return equation.primitive.name, equation.params
    wrapped = equation.params["_prim"]
    return type(wrapped).__name__, dict(wrapped.params)


def body(equation: Equation) -> Jaxpr:
    """The one jaxpr that a call, a custom rule or a scan runs."""
    if equation.primitive.name != "call_hi_primitive":
        names = ("jaxpr", "call_jaxpr", "call")
        return next(equation.params[name] for name in names if name in equation.params)
    wrapped = equation.params["_prim"]

    def expanded(*inputs: Any) -> list[Any]:
        return jax.tree.leaves(wrapped.expand(*wrapped.in_tree.unflatten(inputs)))

    return trace(expanded, equation.invars)


def held_jaxprs(equation: Equation) -> list[Jaxpr]:
    return list(core.jaxprs_in_params(equation.params))


def with_inner(equations: Iterable[Equation]) -> Iterator[Equation]:
    """Some equations, and those that they hold at any depth."""
    for equation in equations:
        yield equation
        for held in held_jaxprs(equation):
            yield from with_inner(opened(held)[0].eqns)


def scan_layout(equation: Equation) -> tuple[int, int]:
    """The numbers of a scan's constants and carries. Scanned values gain an axis outside."""
    inner, _ = opened(body(equation))

    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carries = unscanned(equation.outvars, inner.outvars)
    return unscanned(equation.invars, inner.invars) - carries, carries


def stacked(aval: Any, length: int) -> Any:
    """The type of this many values like `aval`, along a new first axis."""
    return core.unmapped_aval(length, 0, aval)


def is_float(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return bool(jnp.issubdtype(dtype, jnp.inexact))


def literal(variable: Any) -> Any:
    """The value of a constant that is written into the jaxpr, or None for a variable."""
    return variable.val if isinstance(variable, core.Literal) else None


def read(variables: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]


def among(variables: Sequence[Any], members: Container[Any]) -> list[bool]:
    return [not isinstance(v, core.Literal) and v in members for v in variables]


def frames(equation: Equation) -> list[tuple[str, str, int]]:
    """The file, function and line of each call that led to an equation, from the innermost.

    JAX stops at the function that it was tracing, such as the body of a `jit` or a loop.
    """
    traceback: Any = equation.source_info.traceback
    found = traceback.frames if traceback else ()
    return [(frame.file_name, frame.function_name, frame.line_num) for frame in found]


def file_of(jaxpr: Jaxpr) -> str:
    """The file of the function that a jaxpr was traced from, or "" if that is not known."""
    return opened(jaxpr)[0].debug_info.func_filename or ""


def scopes(equation: Equation) -> str:
    """The named scopes and transforms around an equation, within the function that was traced."""
    return str(equation.source_info.name_stack)


def comes_from_derivative(equation: Equation) -> bool:
    """Whether `jax.grad` or its kin wrote an equation, within the function that was traced."""
    return "jvp(" in scopes(equation)


def is_reference(variable: Any) -> bool:
    """Whether a variable is mutable, as made by `jax.new_ref`."""
    return isinstance(variable.aval, jax.ref.AbstractRef)


def is_complex(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.complexfloating))


def is_real_number(variable: Any) -> bool:
    """Whether a variable holds floats, whole numbers or flags, and not keys or complex numbers."""
    dtype = getattr(variable.aval, "dtype", complex)
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def is_known(constant: Any) -> bool:
    """Whether the numbers of a constant can be read while tracing."""
    return constant is not None and not isinstance(constant, jax.core.Tracer)
