"""The account of a whole pricer, which is that of the payoffs that it is taken apart into."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation import accounts, arguments
from stochad_jax._expectation.pricers.means import Call
from stochad_jax._expectation.pricers.transform import Choices, traced
from stochad_jax._expectation.subsets import merged, split


def of_pricer(
    choices: Choices, params: Any, *args: Any
) -> tuple[list[accounts.Account], list[str]]:
    """The accounts and warnings for the gradient in the floats of a pricer's first argument."""
    function, arrays = arguments.of_arrays(lambda params, _: params, params)
    accounts.check_floats(params, arrays)
    rows, notes, pricers = list[accounts.Account](), list[str](), []

    def inputs_of(arrays: list[Any]) -> list[Any]:
        pricer, inputs, _ = traced(choices, (function(arrays, None), *args), {})
        pricers.append(pricer)
        return inputs

    # Under this, the parameters and what comes from them are the inputs that are traced.
    floats, others = split(
        arrays, [x is not None and jnp.issubdtype(x.dtype, jnp.inexact) for x in arrays]
    )
    inputs = jax.jvp(lambda x: inputs_of(merged(x, others)), (floats,), (floats,))[0]
    (pricer,) = pricers
    varies = pricer.may_vary

    def visit(call: Call) -> list[Array]:
        if any(call.varies):
            own, warnings = accounts.of_arrays(*call[:-1])
            rows.extend([row for row in own if row not in rows])
            notes.extend([*call.notes, *warnings])
        return pricer.average(call)

    refusals = list(filter(None, pricer.refusals(varies)))
    pricer.run(varies, inputs, visit, is_tour=True)
    return rows, list(dict.fromkeys(refusals + notes))


def is_one_key(noise: Any) -> bool:
    """Whether it is a single key, of the new kind or the old, and so cannot be noise by path."""
    if not isinstance(noise, jax.Array | np.ndarray):
        return False
    is_typed = jnp.issubdtype(noise.dtype, jax.dtypes.prng_key)
    return noise.shape == () if is_typed else (noise.shape, noise.dtype) == ((2,), np.uint32)
