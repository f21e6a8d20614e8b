"""Where JAX's functions are defined, and how a payoff tests for the NaN outside that range."""

import math
from typing import NamedTuple

import numpy as np

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node
from stochad_jax._expectation.program.graph.sites import COMPARISONS


class Domain(NamedTuple):
    """The interval of the first argument on which a function is not NaN."""

    low: float
    high: float = math.inf
    has_poles: bool = False  # The function is infinite at each finite end.
    zero: float = 0.0  # The argument at which the function is 0.


DOMAINS = {
    **dict.fromkeys(("sqrt", "pow"), Domain(0.0)),
    **dict.fromkeys(("log", "log2"), Domain(0.0, has_poles=True, zero=1.0)),
    **dict.fromkeys(("log1p", "log2p1"), Domain(-1.0, has_poles=True)),
    **dict.fromkeys(("asin", "asinpi"), Domain(-1.0, 1.0)),
    **dict.fromkeys(("acos", "acospi"), Domain(-1.0, 1.0, zero=1.0)),
    **dict.fromkeys(("atanh", "erf_inv"), Domain(-1.0, 1.0, has_poles=True)),
    "rsqrt": Domain(0.0, has_poles=True),
    "acosh": Domain(1.0, zero=1.0),
}
# The functions that are NaN for some real inputs, and those that are infinite for some.
WITH_DOMAIN = {*DOMAINS, "igamma", "igammac", "regularized_incomplete_beta"}
WITH_POLE = {name for name, domain in DOMAINS.items() if domain.has_poles}
WITH_POLE |= {"digamma", "div", "integer_pow", "lgamma", "pow", "tan", "tanpi"}

# These two functions of `jax.numpy` drop a NaN by means of a comparison that it fails.
_DROPPING_NAN = ("fmax", "fmin")
# The functions by which a user replaces NaN or infinity with something else.
_NAN_TESTS = ("isnan", "isfinite", "isinf", "isposinf", "isneginf", "nan", *_DROPPING_NAN)


def only_tests_for_nan(node: Node) -> bool:
    """Whether a comparison holds a value against itself, or against NaN or infinity."""
    scalars = [value.constant for value in node.inputs if value.aval.shape == ()]
    numbers = np.array(list(filter(jaxprs.is_known, scalars)), complex)
    return len(set(node.inputs)) == 1 or not np.isfinite(numbers).all()


def is_users_nan_test(node: Node) -> bool:
    """Whether a node is a test by which the user's code keeps NaN or infinity out of the payoff."""
    origin, name = node.origin, node.origin.called.lstrip("_")
    if node.name not in (*COMPARISONS, "is_finite") or origin.package or origin.vouched_for:
        return False
    # A function that JAX has inlined, as it does `isnan`, leaves no name.
    is_named = not name or name.startswith(_NAN_TESTS)
    return name in _DROPPING_NAN or (is_named and only_tests_for_nan(node))
