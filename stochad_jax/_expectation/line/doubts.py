"""The ways in which the paths may show that the line has not measured its jumps rightly."""

from typing import Any, NamedTuple


class Doubts(NamedTuple):
    """Something for each thing that may go wrong."""

    astray: Any  # The path has another outcome at its own place than its root implies.
    leaping: Any  # The search has not settled on a root.
    undefined: Any  # The jump is not finite.
    blurred: Any  # Another site flips at the root, where the payoff is singular.
    near: Any  # A site whose outcome is not forced flips near the root,
    on: Any  # or on it.


# Each counts if it holds for more than this share of the roots, weighted by their densities. The
# larger shares allow for another site that is near by chance.
LIMITS = Doubts(2e-3, 1e-3, 1e-3, 0.03, 0.15, 5e-3)
# A path may lie this far on the wrong side of its root. Further away it is astray, which is borne
# for this many paths.
SIDE_GAP, PATHS_ASTRAY = 0.05, 2

_BESIDE = "A boundary lies next to that of a comparison which has feedback or goes to the windows."
REASONS = Doubts(
    "Some lines cross a boundary more than once. Write a band as two comparisons.",
    "A trigger leaps across its level, or its floats are coarse or overflow.",
    "The payoff is not finite on a boundary. Keep each function's argument in its domain.",
    "Two comparisons share a boundary on which the payoff has a pole or a root.",
    _BESIDE,
    _BESIDE,
)
REFUSED = (
    "No line crosses its boundary just once, and steeply enough. Write a band as two comparisons."
)
