"""What the user's own paths say about whether one move has measured its jumps rightly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.line.jumps import Jump
from stochad_jax._expectation.line.roots import Root

# The slope of a trigger is held against its rise over this distance, and may differ by this share.
SECANT, SLOPE_GAP = 0.004, 0.1
# A path may lie this far on the wrong side of its root, where floats are coarse. Further away it
# is astray, which is borne for this many paths.
SIDE_GAP, PATHS_ASTRAY = 0.02, 2


class Doubts(NamedTuple):
    """Something for each thing that may go wrong."""

    astray: Any  # The real path has another outcome than its root implies.
    leaping: Any  # The trigger leaps across 0, so there is no root.
    missloped: Any  # The trigger's derivative is not its slope.
    undefined: Any  # The jump is not finite.
    blurred: Any  # These three are as in `Jump`.
    near: Any
    on: Any


# Each counts if it holds for more than this share of the roots, weighted by their densities. The
# larger shares allow for a kink beside the root, or for another site that is near by chance.
LIMITS = Doubts(2e-3, 1e-3, 0.25, 1e-3, 0.03, 0.15, 5e-3)
_BESIDE = "A boundary lies next to that of a comparison which has feedback or goes to the windows."
REASONS = Doubts(
    "Some lines cross a boundary more than once. Write a band as two comparisons.",
    "A trigger leaps across its level, or its floats are coarse or overflow.",
    "The derivative of a trigger is not its slope, as under a custom rule or lax.stop_gradient.",
    "The payoff is not finite on a boundary. Keep each function's argument in its domain.",
    "Two comparisons share a boundary on which the payoff may have a pole or a root.",
    _BESIDE,
    _BESIDE,
)


def flags_for(**doubts: Any) -> Array:
    """A flag for each field of `Doubts`, which is false unless it is given."""
    return jnp.array([doubts.get(name, False) for name in Doubts._fields])


def doubts_about(
    trigger: Callable[[Array], Array],
    own_place: Array,
    root: Root,
    slope: Array,
    jump: Jump,
    density: Array,
    is_tested: Array,
) -> Array:
    """A flag for each field of `Doubts`.

    The density is 0 on paths that have no root or no site. A trigger that `is_tested` has no proof.
    """
    real, further = lax.map(trigger, jnp.stack([own_place, root.place + SECANT]))
    beyond = jnp.where(real > 0, root.place - own_place, own_place - root.place)
    is_undefined = ~jnp.isfinite(jump.size / slope)
    by_root = Doubts(
        False,
        is_tested & ~(root.leap <= SECANT * slope),
        is_tested & ~(jnp.abs(further / SECANT - slope) <= SLOPE_GAP * slope),
        is_undefined,
        jump.is_blurred,
        jump.has_near,
        jump.has_on,
    )
    sums = Doubts._make(jnp.sum(jnp.where(flag, density, 0)) for flag in by_root)
    sums = sums._replace(astray=jnp.sum(beyond > SIDE_GAP + root.width) - PATHS_ASTRAY)
    return jnp.stack([x > limit * density.sum() for x, limit in zip(sums, LIMITS, strict=True)])
