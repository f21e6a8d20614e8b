"""Checking a payoff and its arguments, and tracing it on one path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.noise.laws import check_names
from stochad_jax._expectation.program.graph.jaxprs import Jaxpr
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.options import changed_settings

Payoff = Callable[[Any, Any], Any]


def check_payoff(payoff: Payoff, law: Any) -> None:
    if not callable(payoff):
        raise TypeError(f"payoff must be a function of (params, one path's noise); got {payoff!r}.")
    check_names(law)


def checked_noise(noise: Any) -> Any:
    noise = jax.tree.map(jnp.asarray, noise)
    shapes = [leaf.shape for leaf in jax.tree.leaves(noise)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0] or not shapes[0][0]:
        raise ValueError(
            f"Every leaf of noise needs the paths along its first axis; got the shapes {shapes}. "
            "For a payoff that draws its own numbers, pass jax.random.split(key, paths)."
        )
    return noise


def of_arrays(payoff: Payoff, params: Any) -> tuple[Payoff, list[Any]]:
    """The payoff as a function of the arrays and floats among its parameters, and those.

    Counts and flags cannot be differentiated, and stay as they are.
    """
    leaves, structure = jax.tree.flatten(params)
    is_array = [isinstance(leaf, Array | np.ndarray | np.floating | float) for leaf in leaves]
    arrays, others = split(leaves, is_array)

    def function(arrays: list[Any], noise: Any) -> Any:
        return payoff(jax.tree.unflatten(structure, merged(arrays, others)), noise)

    return function, jax.tree.map(jnp.asarray, arrays)


def on_one_path(payoff: Payoff, arrays: list[Any], noise: Any) -> tuple[Jaxpr, Any]:
    """The jaxpr of one path, and the shapes of its results."""
    path = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), noise)
    try:
        with changed_settings(one_path=True):
            jaxpr, shapes = jax.make_jaxpr(payoff, return_shape=True)(arrays, path)
    except TypeError as error:
        if any(x.shape == (2,) and x.dtype == np.uint32 for x in jax.tree.leaves(noise)):
            raise ValueError(
                "noise holds a single PRNGKey, which was taken for two paths of one number each. "
                "Pass jax.random.split(key, paths), or the random numbers themselves."
            ) from error
        raise
    if not jax.tree.leaves(shapes):
        raise TypeError(f"payoff returned {shapes!r}. Return the number that one path pays.")
    return jaxpr, shapes
