"""Telling whether the user's own derivative rule already stands in for a function's jumps.

That is so if the function is flat between its jumps and the rule still gives it a derivative, as a
straight-through estimator does. Measuring the jumps too would count them twice.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall
from stochad_jax._expectation.subsets import merged, split

# The rule is tried on random inputs of each of these sizes.
PROBE_SIZES = np.repeat([0.001, 0.1, 1.0, 100.0], 16)


def has_slope(call: CustomCall) -> bool:
    """Whether the rule gives anything but 0 on trial inputs.

    If a narrow slope goes unseen, the rule is dropped and the true jumps are measured instead.
    """
    varies = [value.traits.varies for value in call.inputs]
    random = np.random.default_rng(0)

    def trial_values(value: Any) -> Any:
        shape, dtype = (len(PROBE_SIZES), *value.aval.shape), value.aval.dtype
        if jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return jnp.zeros(shape, dtype)
        normals = (PROBE_SIZES * random.standard_normal(shape[::-1])).T
        return normals.astype(dtype) if jaxprs.is_float(value) else (normals > 0).astype(dtype)

    def moves(*inputs: Array) -> Array:
        moving, fixed = split(inputs, varies)

        def floats(moving: list[Any]) -> list[Array]:
            outputs = jaxprs.bind(call.equation, merged(moving, fixed))
            return [y for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)]

        outputs, pull_back = jax.vjp(floats, moving)
        slopes = jax.tree.leaves(pull_back([jnp.ones_like(y) for y in outputs]))
        return jnp.array([jnp.any(jnp.abs(slope) > 0) for slope in slopes]).any()

    with jax.ensure_compile_time_eval():
        found = jax.jit(jax.vmap(moves))(*map(trial_values, call.inputs)).any()
        return jaxprs.is_known(found) and bool(found)
