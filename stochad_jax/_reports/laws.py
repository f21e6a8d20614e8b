"""Holding the laws that a price gives to `expectation` against the noise of all its batches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.line.pooling import pooled_complaint
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._operators.options import changed_settings
from stochad_jax._reports.batches import batch_keys, key_from
from stochad_jax._reports.inputs import Inputs, Pricer
from stochad_jax._reports.programs import jitted_for
from stochad_jax._reports.tracing import Facts


def false_law(inputs: Inputs, facts: Facts, key: Array, batches: int) -> str:
    """What is wrong with a law, or "" if nothing is. In a book it tests the first trade's noise."""
    if not facts.survey.has_law or facts.has_effects:
        return ""
    keys, kind = batch_keys(key, batches)
    with jitted_for(inputs.pricer, _send_moments) as send:
        run = functools.partial(send, (inputs.pricer, kind), inputs.with_trade(0))
        return pooled_complaint(functools.partial(run, data) for data in keys)


def _send_moments(fixed: tuple[Pricer, Any], arrays: list[Array], key_data: Array) -> None:
    pricer, key = fixed[0], key_from(key_data, fixed[1])
    moving, data = split(arrays, pricer.varies)

    def total(moving: list[Any]) -> Array:
        leaves = jax.tree.leaves(pricer(merged(moving, data), key))
        return sum((jnp.sum(leaf, dtype=jnp.float32) for leaf in leaves), jnp.float32(0))

    with changed_settings(sends_moments=True):
        jax.grad(total)(moving)
