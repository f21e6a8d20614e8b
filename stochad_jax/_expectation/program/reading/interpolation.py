"""`jnp.interp`, written with the one comparison that can make it jump.

JAX's own code makes five or more comparisons for each look-up, and each would get a replay. Yet the
function only jumps at a knot that is repeated. So the look-up is compared with the nearest such
knot alone. Usually there is none. The trigger is then infinite, and nothing is replayed.
If the knots all differ, `knots.py` saves even that comparison.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.graph.nodes import Value
from stochad_jax._expectation.program.reading.knots import is_interp
from stochad_jax._expectation.program.reading.primitives import ELEMENTWISE

# With more knots than this, a search among them is faster than trying each piece.
FEW_KNOTS = 12


def is_look_up(equation: Equation, inputs: Sequence[Value]) -> bool:
    """Whether a call is `jnp.interp(x, knots, values)`, at an x that is random and moves."""
    if not is_interp(equation):
        return False
    x, knots, values = inputs
    is_real = all(jaxprs.is_float(value) and not jaxprs.is_complex(value) for value in (x, values))
    if not (is_real and x.traits.noisy and (x.traits.varies or knots.traits.varies)):
        return False
    # A derivative of the function goes by the same name, and does jump at every knot.
    if len(equation.outvars) > 1:
        return False
    one = [Value(v.aval.update(shape=s)) for v, s in zip(inputs, [(), (2,), (2,)], strict=True)]
    fresh = jaxprs.trace(jnp.interp, inputs if has_one_table(equation, inputs) else one)
    return _arithmetic(jaxprs.body(equation)) == _arithmetic(fresh)


def has_one_table(equation: Equation, inputs: Sequence[Value]) -> bool:
    """Whether no vmap has given a look-up several tables, or moved the axes of its result."""
    shape, knots, values = (value.aval.shape for value in inputs)
    is_table = len(knots) == 1 and knots[0] > 1 and knots == values
    # Moved axes show in the shape, if their lengths differ.
    is_unmoved = [y.aval.shape for y in equation.outvars] == [shape]
    return is_table and is_unmoved and len(set(shape)) == len(shape)


def piece_by_piece(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` for a few knots that all differ. It needs no search, and so is vectorised."""
    dtype = jnp.result_type(x, knots, values)
    x, knots, values = (jnp.asarray(array, dtype) for array in (x, knots, values))
    slopes, last = jnp.diff(values) / jnp.diff(knots), len(knots) - 1
    found = jnp.broadcast_to(values[0], x.shape)
    for k in range(last):
        found = lax.select(x < knots[k], found, values[k] + slopes[k] * (x - knots[k]))
    return jnp.where(x > knots[last], values[last], found)


def without_step(x: Array, knots: Array, values: Array, found: Array) -> tuple[Array, Array, Array]:
    """The value `found` less any step at the nearest repeated knot, that knot, and the step."""
    knots = knots.astype(jnp.result_type(x, knots))
    fixed, fixed_knots, heights = lax.stop_gradient((x, knots, values.astype(found.dtype)))
    first, after = (jnp.searchsorted(fixed_knots, fixed_knots, side) for side in ("left", "right"))
    steps = heights[after - 1] - heights[first]
    levels = jnp.where(after - first > 1, fixed_knots, jnp.inf)
    # Each repeated knot is the nearest from halfway to the one before, up to halfway to the next.
    order = jnp.argsort(levels)
    halfway = (levels[order][1:] + levels[order][:-1]) / 2
    nearest = order[jnp.searchsorted(halfway, fixed)]
    has_step = jnp.isfinite(levels[nearest])
    level = jnp.where(has_step, knots[nearest], jnp.inf)
    step = jnp.where(has_step, steps[nearest], 0)
    return found - jnp.where(x >= level, step, 0), level, step


def with_step(x: Array, continuous: Array, level: Array, step: Array) -> Array:
    """Undo `without_step`."""
    return continuous + jnp.where(x >= level, step, 0)


def _arithmetic(jaxpr: Jaxpr) -> list[str]:
    """A jaxpr's elementwise operations on floats, in order. No vmap or mesh changes those."""
    names = []
    for equation in jaxprs.opened(jaxpr)[0].eqns:
        if equation.primitive.name in ELEMENTWISE and jaxprs.is_float(equation.outvars[0]):
            names.append(equation.primitive.name)
        names += [name for inner in jaxprs.held_jaxprs(equation) for name in _arithmetic(inner)]
    return names
