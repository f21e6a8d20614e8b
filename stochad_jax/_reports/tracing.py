"""Tracing a price once, to get both a function of one vector and a survey of its code."""

import dataclasses
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from stochad_jax._expectation.pricers.transform import differentiable
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._expectation.survey import Survey, survey
from stochad_jax._reports.inputs import BoundPrice
from stochad_jax._reports.layout import Layout
from stochad_jax._reports.programs import kept_with
from stochad_jax._sample.axes import FEWEST_IMPLICIT_PATHS

# All of a price's outputs as one vector, from all of its parameters as another.
Flat = Callable[[Array], Array]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Facts:
    """What tracing has shown. A compiled function returns it on later calls too."""

    outputs: Layout
    survey: Survey
    has_effects: bool
    is_book: bool
    jaxpr: weakref.ref  # It takes the arrays and the key.
    refusal: str  # Why the price could not be taken apart, if that was tried.


def traced(pricer: BoundPrice, arrays: list[Array], key: Array) -> tuple[Flat, Array, Facts]:
    """The price on this key as a flat function, and the vector at which it is wanted."""

    def as_floats(arrays: list[Array], key: Array) -> Any:
        return jax.tree.map(_as_float, pricer(arrays, key))

    jaxpr, shapes = jax.make_jaxpr(as_floats, return_shape=True)(arrays, key)
    outputs = Layout.of(shapes, [leaf.shape for leaf in jax.tree.leaves(shapes)])
    found = survey(jaxpr, pricer.varies, pricer.are_terms)
    refusal = ""
    if any((found.jumps, found.kinks)[: pricer.mended_order]):
        try:
            jaxpr = _taken_apart(as_floats, pricer.varies, arrays, key)
            found = survey(jaxpr, pricer.varies, pricer.are_terms)
        except Exception as error:  # A price that JAX can run must still get its report.
            refusal = str(error)
    kept = kept_with(pricer, jaxpr)
    facts = Facts(outputs, found, bool(jaxpr.effects), bool(pricer.terms), kept, refusal)
    _check_outputs(facts)
    return *flattened(jaxpr, pricer.varies, arrays, key), facts


def _taken_apart(
    price: Callable, varies: Sequence[bool], arrays: list[Array], key: Array
) -> jaxprs.Jaxpr:
    """The price's jaxpr under `differentiable`. It raises now whatever its gradient would raise."""
    jaxpr = jax.make_jaxpr(differentiable(price))(arrays, key)
    flat, at = flattened(jaxpr, varies, arrays, key)
    with warnings.catch_warnings(action="ignore"):  # They come again with the real derivative.
        jax.eval_shape(jax.grad(lambda at: flat(at).sum()), at)
    return jaxpr


def flattened(
    jaxpr: jaxprs.Jaxpr, varies: Sequence[bool], arrays: list[Array], key: Array
) -> tuple[Flat, Array]:
    """A traced price as a flat function, and the vector at which it is wanted."""
    moving, data = split(arrays, varies)
    at, unravel = ravel_pytree(moving)

    def flat(vector: Array) -> Array:
        return ravel_pytree(jaxprs.evaluate(jaxpr, [*merged(unravel(vector), data), key]))[0]

    return flat, at


def _as_float(leaf: Any) -> Array:
    if not isinstance(leaf, Array | np.ndarray | np.number | float | int) or jnp.iscomplexobj(leaf):
        raise TypeError(
            f"price must return real numbers, each the mean over its paths; got {leaf!r}."
        )
    return jnp.asarray(leaf, jnp.result_type(leaf, 0.0))


def _check_outputs(facts: Facts) -> None:
    shapes = [shape for shape in facts.outputs.shapes if shape is not None]
    if not any(map(np.prod, shapes)):
        raise TypeError("price returned no numbers. Return the mean over its paths.")
    for shape in shapes:
        if any(n >= FEWEST_IMPLICIT_PATHS and n in facts.survey.draws for n in shape):
            raise TypeError(
                f"price must return the mean over its paths, but its result of shape {shape} is as "
                "long as its random numbers. If it does hold one figure for each trade, take a "
                "number of paths that differs from the number of trades."
            )
