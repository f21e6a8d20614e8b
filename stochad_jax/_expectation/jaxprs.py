"""All that depends on how JAX lays out a jaxpr, which differs between its versions."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core, source_info_util

Equation = Any  # A JaxprEqn.
Jaxpr = Any  # A Jaxpr, or on JAX 0.10 also a ClosedJaxpr.

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = __file__.rsplit("_expectation", 1)[0]


def opened(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[Any]]:
    """The jaxpr itself, and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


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
    return core.ClosedJaxpr(flat, ()), [jnp.asarray(value) for value in consts]


def trace(function: Callable[..., Any], variables: Sequence[Any]) -> Jaxpr:
    """The jaxpr of `function`, for arguments like these variables of another jaxpr."""
    avals = (variable.aval for variable in variables)
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    return jax.make_jaxpr(function)(*shapes)


def bind(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate an equation as it stands, with any custom derivative rule."""
    primitive = equation.primitive
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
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
    """The one jaxpr that a call or a scan runs."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def holds_jaxprs(equation: Equation) -> bool:
    return bool(list(core.jaxprs_in_params(equation.params)))


def scan_layout(equation: Equation) -> tuple[int, int]:
    """The numbers of a scan's constants and carries. Scanned values gain an axis outside."""
    inner, _ = opened(body(equation))

    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carries = unscanned(equation.outvars, inner.outvars)
    return unscanned(equation.invars, inner.invars) - carries, carries


def is_float(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return bool(jnp.issubdtype(dtype, jnp.inexact))


def literal(variable: Any) -> Any:
    """The value of a constant that is written into the jaxpr, or None for a variable."""
    return variable.val if isinstance(variable, core.Literal) else None


def read(variables: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]


def among(variables: Sequence[Any], members: set) -> list[bool]:
    return [not isinstance(v, core.Literal) and v in members for v in variables]


def is_library_code(jaxpr: Jaxpr) -> bool:
    """Whether the function behind a jaxpr is JAX's or this package's own."""
    source = opened(jaxpr)[0].debug_info.func_src_info
    return _JAX in source or _PACKAGE in source


def user_line(equation: Equation) -> str | None:
    """The innermost line outside JAX and this package that led to an equation."""
    traceback: Any = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith((_JAX, _PACKAGE)) and "contextlib" not in frame.file_name:
            return f"{frame.file_name}:{frame.line_num}"
    return None
