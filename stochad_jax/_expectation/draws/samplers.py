"""Recognising JAX's samplers. Most of them are built on a standard normal or uniform draw."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import authors
from stochad_jax._sobol import normal as sobol

# These make random numbers. The last two also make further keys from theirs, out of sight.
PRIMITIVES = frozenset({"random_bits", "random_gamma", "random_poisson"})
# The normal draw for a Poisson count has that count's key, with this number folded in.
COUNT_TAG = 0x9E3779B9
# A lower end of a uniform's range below this only keeps it from being 0.
TINY = 1e-30

_LAWS = {
    "_normal_real": "normal",
    "_exponential": "exponential",
    "standard_uniform": "uniform",
    "count_normal": "normal",
}


def called(equation: Equation) -> str:
    """The name of the function that an equation calls, if that is JAX's or this file's."""
    if equation.primitive.name != "jit":
        return ""
    body = jaxprs.body(equation)
    is_known = authors.is_written_by_jax(body) or jaxprs.file_of(body) == __file__
    return equation.params["name"] if is_known else ""


def law_of(equation: Equation) -> str | None:
    """The law of a draw of at least 32 bits, whose only input holds its keys."""
    law = "normal" if is_sobol(equation) else _LAWS.get(called(equation))
    is_draw = law and len(equation.invars) == len(equation.outvars) == 1
    is_draw = is_draw and is_key(equation.invars[0]) and jaxprs.is_float(equation.outvars[0])
    return law if is_draw and equation.outvars[0].aval.dtype.itemsize >= 4 else None


def is_sobol(equation: Equation) -> bool:
    return (
        equation.primitive.name == "jit" and jaxprs.file_of(jaxprs.body(equation)) == sobol.__file__
    )


def is_poisson(equation: Equation) -> bool:
    """Whether it draws counts from a key, with one rate for each."""
    is_named = equation.primitive.name == "random_poisson" or called(equation) == "_poisson"
    if not is_named or len(equation.invars) != 2:
        return False
    return equation.primitive.name != "jit" or not any(
        inner.primitive.name == "random_poisson" for inner in _inside(equation)
    )


def is_draw(equation: Equation) -> bool:
    """Whether it is one of the samplers that are never looked into."""
    return equation.primitive.name in PRIMITIVES or bool(law_of(equation)) or is_poisson(equation)


def holds_draw(equation: Equation) -> bool:
    return any(inner.primitive.name in PRIMITIVES for inner in _inside(equation))


def has_law(jaxpr: Jaxpr) -> bool:
    """Whether it draws, at any depth, numbers whose law may be read."""
    equations = jaxprs.with_inner(jaxprs.opened(jaxpr)[0].eqns)
    return any(law_of(one) or called(one) in ("_uniform", "_poisson") for one in equations)


def is_key(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jax.dtypes.prng_key))


def may_be_key(variable: Any) -> bool:
    """Whether it holds keys, of the new kind or the old."""
    return is_key(variable) or getattr(variable.aval, "dtype", None) == np.uint32


def _inside(equation: Equation) -> Any:
    return jaxprs.with_inner([equation])


def for_each_key(sampler: Callable[..., Array], keys: Array, *arrays: Array) -> Array:
    """A sampler for one key, mapped over the axes of `keys`. Those lead in the arrays too."""
    return functools.reduce(lambda f, _: jax.vmap(f), range(keys.ndim), sampler)(keys, *arrays)


@functools.partial(jax.jit, static_argnums=(1, 2))
def standard_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jax.random.uniform(key, shape, dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
def count_normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jax.random.normal(jax.random.fold_in(key, np.uint32(COUNT_TAG)), shape, dtype)


@jax.jit
def held(rate: Array) -> Array:
    """A value that stays as it is, also when a second derivative moves the parameters."""
    return jax.lax.stop_gradient(rate)


def drawn_like(sampler: Callable[..., Array], keys: Array, shape: tuple, dtype: Any) -> Array:
    """An array of this shape, whose first axes are those of the keys."""
    return for_each_key(lambda key: sampler(key, shape[keys.ndim :], dtype), keys)


def through_standard_uniform(equation: Equation, inputs: Sequence[Any]) -> list[Any] | None:
    """The result of a call of JAX's `uniform`, as a straight function of a standard draw."""
    body, (result,) = jaxprs.body(equation), equation.outvars
    inner, made_by = jaxprs.opened(body)[0], slices.producers(body)
    casts = {x.outvars[0] for x in inner.eqns if x.primitive.name == "bitcast_convert_type"}
    units = [x.outvars[0] for x in inner.eqns if any(jaxprs.among(x.invars, casts))]
    last = made_by.get(inner.outvars[0])
    if len(units) != 1 or made_by[units[0]].primitive.name != "sub" or not last:
        return None
    unit, ends = units[0], [jaxprs.literal(end) for end in equation.invars[1:]]
    draw = drawn_like(standard_uniform, inputs[0], unit.aval.shape, unit.aval.dtype)
    is_written = all(end is not None and np.ndim(end) == 0 for end in ends)
    if is_written and 0 <= ends[0] < TINY and ends[1] == 1 and unit.aval.shape == result.aval.shape:
        return [draw]
    # JAX's last step is a maximum with the lower end, which only guards against rounding.
    sums = [v for v in slices.variables(last.invars) if unit in slices.needed(body, [v])[1]]
    is_guard = last.primitive.name == "max" and sums[0].aval == result.aval
    values = slices.values_of(body, inputs) | {unit: draw}
    for one in slices.needed(body, wanted := sums if is_guard else inner.outvars, values)[0]:
        found = jaxprs.bind(
            one.replace(source_info=equation.source_info), jaxprs.read(one.invars, values)
        )
        values.update(zip(one.outvars, found, strict=True))
    return jaxprs.read(wanted, values)
