"""Taking a pricer apart without differentiating it, which needs next to no compiling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stochad_jax._expectation.pricers.transform import choices_of, traced


class Parts(NamedTuple):
    value: object  # From the plain means of the payoffs.
    paths: list[int]  # By call of `expectation`.
    laws: list[set]  # Those of its noise, where "key" stands for a leaf of keys.


def parts_of(price, x, *args, law=None):
    found, paths, laws = [], [], []

    def inputs_of(x):
        pricer, inputs, with_results = traced(choices_of(price, law), (x, *args), {})
        found.extend((pricer, with_results))
        return inputs

    def average(call):
        pairs = zip(call.known.by_leaf, call.noise, strict=True)
        laws.append(
            {name or (None if x.dtype.kind in "fib" else "key") for name, x in map(_typed, pairs)}
        )
        paths.append(len(call.noise[0]))
        return [
            jnp.mean(y, axis=0) for y in jax.vmap(call.payoff, (None, 0))(call.params, call.noise)
        ]

    inputs = jax.jvp(inputs_of, (x,), (x,))[0]
    pricer, with_results = found
    if refusal := next(filter(None, pricer.refusals(pricer.may_vary)), ""):
        raise NotImplementedError(refusal)
    value = jax.jit(lambda: pricer.run(pricer.may_vary, inputs, average))()
    return Parts(with_results(value), paths, laws)


def _typed(pair):
    name, x = pair
    return name, jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
