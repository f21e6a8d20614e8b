"""The node for one operation: the traits of its results, and any problem with it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.graph.nodes import Node, Origin, Problem, Traits, Value
from stochad_jax._expectation.program.graph.sites import COMPARISONS, Comparison, NanTest, Ranking
from stochad_jax._expectation.program.reading import primitives, problems
from stochad_jax._expectation.program.reading.domains import (
    WITH_DOMAIN,
    is_users_nan_test,
    only_tests_for_nan,
)
from stochad_jax._expectation.program.reading.rankings import Order
from stochad_jax._expectation.program.reading.rewrites import REWRITES
from stochad_jax._sample.axes import FEWEST_IMPLICIT_PATHS


def value_of(aval: Any, traits: Traits) -> Value:
    """A value with those of the traits that its type allows."""
    value = Value(aval, traits)
    if not jaxprs.is_float(value):
        value.traits = Traits(noisy=traits.noisy, flips=traits.flips)
    elif traits.varies and traits.noisy and jnp.finfo(aval.dtype).bits < 32:
        value.traits = traits._replace(coarse=True)
    return value


def combined(inputs: Sequence[Value]) -> Traits:
    """The traits of something that is computed from these values."""
    traits = functools.reduce(Traits.joined, (value.traits for value in inputs), Traits())
    noisy = [value for value in inputs if value.traits.noisy and jaxprs.is_float(value)]
    return traits._replace(coarse=bool(noisy) and all(value.traits.coarse for value in noisy))


def can_jump(inputs: Sequence[Value], origin: Origin) -> bool:
    """Whether some inputs are random and move, in code that is not trusted to be continuous."""
    traits = combined(inputs)
    return traits.varies and traits.noisy and not origin.vouched_for


def is_rewritten(equation: Equation, inputs: Sequence[Value], origin: Origin) -> bool:
    """Whether an operation jumps in a way that its entry in `REWRITES` can spell out."""
    name = jaxprs.operation(equation)[0]
    if name not in REWRITES or not can_jump(inputs, origin):
        return False
    stays_float = name == "convert_element_type" and jaxprs.is_float(equation.outvars[0])
    return not stays_float and not jaxprs.is_complex(inputs[0])


def node_of(equation: Equation, inputs: list[Value], origin: Origin, in_branch: bool) -> Node:
    """The node for an operation that is neither a call nor a loop."""
    name, traits = jaxprs.operation(equation)[0], combined(inputs)
    if name == "is_finite" or (name in COMPARISONS and jaxprs.is_float(inputs[0])):
        return _comparison(equation, inputs, origin)

    if name == "stop_gradient":
        traits = traits._replace(varies=False)
    elif name in primitives.STATEFUL:  # Anything may have been written to the reference.
        traits = Traits(varies=True, noisy=True)
    elif name in WITH_DOMAIN and traits.noisy and (traits.varies or traits.flips):
        traits = traits._replace(may_be_nan=True)
    elif name == "reduce_precision" and equation.params["mantissa_bits"] < 23:
        traits = traits._replace(coarse=traits.varies and traits.noisy)
    if name in primitives.STICKING or not all(jaxprs.is_float(v) for v in inputs if v.traits.noisy):
        traits = traits._replace(sticks=traits.sticks or traits.flips or traits.varies)
    outputs = [value_of(variable.aval, traits) for variable in equation.outvars]
    problem = _problem_about_replays(name, inputs, in_branch)
    if can_jump(inputs, origin) and problem is None:
        problem = _problem_about_jumps(equation, inputs, outputs)
    # Another library's primitive may insist on seeing for itself that a cotangent is zero.
    may_be_untaken = in_branch and primitives.is_listed(name) and name not in primitives.LINEAR
    return Node(equation, origin, inputs, outputs, problem, may_be_untaken=may_be_untaken)


def ranking_of(equation: Equation, values: Value, order: Order, origin: Origin) -> Node:
    """The node that shifts these values, for the operation that ranks them."""
    traits = Traits(noisy=True, flips=True)
    outputs = [Value(values.aval, traits), Value(jax.typeof(np.False_), traits)]
    problem = problems.LOW_PRECISION if values.traits.coarse else None
    return Ranking(equation, origin, [values], outputs, problem, **order._asdict())


def _problem_about_replays(name: str, inputs: list[Value], in_branch: bool) -> Problem | None:
    traits = combined(inputs)
    if name in primitives.STATEFUL:  # Both branches of a cond run, and so both would write.
        return problems.REFERENCE._replace(only_in_replays=not in_branch)
    has_rbg_key = any("rbg" in str(getattr(value.aval, "dtype", "")) for value in inputs)
    if traits.noisy and (name == "rng_bit_generator" or (has_rbg_key and name == "random_bits")):
        return problems.BATCHED_KEYS
    return problems.IMPURE_CALLBACK if name == "io_callback" and traits.flips else None


def _problem_about_jumps(
    equation: Equation, inputs: list[Value], outputs: list[Value]
) -> Problem | None:
    name = jaxprs.operation(equation)[0]
    if name in REWRITES:  # It has not been rewritten. A complex sign jumps only at one point.
        return None if all(map(jaxprs.is_float, outputs)) else problems.unmeasurable(name)
    if name in ("argmax", "argmin") and inputs[0].aval.size == outputs[0].aval.size:
        return None
    if name == "sort":
        keys = combined(inputs[: equation.params["num_keys"]])
        if not (keys.varies and keys.noisy):
            return None
    return problems.problem_about(name)


def _comparison(equation: Equation, inputs: list[Value], origin: Origin) -> Node:
    traits, shape = combined(inputs), equation.outvars[0].aval.shape
    outcome = value_of(equation.outvars[0].aval, traits)
    plain = Node(equation, origin, inputs, [outcome])
    if origin.vouched_for or (origin.in_sampler and not traits.varies):
        return plain
    both = [outcome, Value(outcome.aval.update(dtype=np.dtype(np.int8)))]
    if only_tests_for_nan(plain):
        is_watched = is_users_nan_test(plain) and traits.varies and traits.may_be_nan
        return NanTest(equation, origin, inputs, both) if is_watched else plain
    if not traits.noisy:  # It has the same outcome on all paths, for all parameters nearby.
        if traits.varies and math.prod(shape) >= FEWEST_IMPLICIT_PATHS:
            return Comparison(equation, origin, inputs, both, problems.MANY_FIXED)
        return plain
    outcome.traits = outcome.traits._replace(flips=traits.flips or traits.varies)
    problem = problems.LOW_PRECISION if traits.coarse and traits.varies else None
    return Comparison(equation, origin, inputs, both, problem)
