"""A comparison: recording its trigger, and flipping it in a replay."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation import jaxprs, rules
from stochad_jax._expectation.jaxprs import Equation
from stochad_jax._expectation.program import Context, Program, Replay, as_it_stands

# Rounding may move a trigger between two runs by this share of it, plus this many units in the
# last place of its operands. Within one run, equal triggers differ by far less.
SAME_SHARE, SAME_ULPS, TIE_ULPS = 0.01, 1000, 4


def comparison(equation: Equation, context: Context) -> Program:
    name, (a, b) = equation.primitive.name, equation.invars
    trigger_of, true_if_positive = rules.COMPARISONS[name]
    shape = equation.outvars[0].aval.shape
    constants = [value for v in (a, b) if (value := jaxprs.literal(v)) is not None]
    if a is b or not np.isfinite(constants).all():  # A test for NaN or infinity.
        return as_it_stands(equation, varies=False)

    def run(inputs: Sequence[Any], replay: Replay | None) -> tuple[list[Any], list[Array]]:
        (outcome,) = jaxprs.bind(equation, inputs)
        operands = [jnp.asarray(x, v.aval.dtype) for x, v in zip(inputs, (a, b), strict=True)]
        if replay is None:
            return [outcome], [jnp.ravel(trigger_of(*operands))]
        now = trigger_of(*operands)
        recorded, size = (array.reshape(shape) for array in replay)
        rounding = jnp.finfo(now.dtype).eps * (jnp.abs(operands[0]) + jnp.abs(operands[1]))
        # A replay is not bit-identical, so a site keeps its recorded trigger unless an earlier
        # flip has really changed it. It then ties with the flipped site up to rounding.
        changed = jnp.abs(now - recorded) > SAME_SHARE * jnp.abs(recorded) + SAME_ULPS * rounding
        trigger = jnp.where(changed, now, recorded)
        tied = jnp.abs(jnp.abs(trigger) - size) <= jnp.where(changed, TIE_ULPS * rounding, 0)
        return [jnp.where(tied, trigger < 0 if true_if_positive else trigger > 0, outcome)], []

    places = [] if name in rules.EQUALITIES else [context.line or "an unknown line"]
    return Program(run, [False], [name in rules.EQUALITIES] * math.prod(shape), places)
