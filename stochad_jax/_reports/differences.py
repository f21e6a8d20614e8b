"""Central differences at many bumps, and judging one derivative against them."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._reports.batches import mean_and_error

# Each parameter is bumped by these shares of its size, or of 1 if it is 0. The right bump is not
# known in advance: a large one is biased, and a small one is noisy.
BUMP_RATIO = 3.0
BUMPS = 0.27 * BUMP_RATIO ** -np.arange(8)
# A gap counts beyond this many standard errors: once in 2,500 by chance, with 32 batches.
LIMIT = 4.0
# Gaps below this share of the gradient are put down to rounding.
ROUNDING = 2e-3
# A row is confirmed only if an error of this share of the gradient would have shown.
RESOLUTION = 0.3


class CheckRow(NamedTuple):
    """The verdict on one derivative."""

    name: str
    gradient: float
    difference: float  # The central difference.
    error: float  # The standard error of the gap between the two, with the difference's own bias.
    verdict: Literal["agrees", "disagrees", "cannot tell"]


def bumps_at(at: Array) -> Array:
    """The bumps by (parameter, size)."""
    return jnp.where(at == 0, 1, jnp.abs(at))[:, None] * jnp.asarray(BUMPS, at.dtype)[None]


def central_differences(function: Callable[[Array], Array], at: Array) -> Array:
    """The differences of a function's results, with new last axes for parameter and bump."""
    moved = at[:, None, None] + jnp.stack([bumps_at(at), -bumps_at(at)], axis=-1)
    index = jnp.repeat(jnp.arange(at.size), 2 * len(BUMPS))
    found = lax.map(lambda one: function(at.at[one[0]].set(one[1])), (index, moved.ravel()))
    found = jnp.moveaxis(found, 0, -1).reshape(*found.shape[1:], *moved.shape)
    steps = jnp.broadcast_to(moved[..., 0] - moved[..., 1], found.shape[:-1])
    return (found[..., 0] - found[..., 1]) / steps


def judge(
    name: str,
    gradients: np.ndarray,
    differences: np.ndarray,
    rounding: np.ndarray,
    limit: float,
    order: int,
    may_be_unreached: bool,
) -> CheckRow:
    """Judge a derivative from its value by batch, and its differences by (batch, bump).

    The differences are of this `order`. If the jump `may_be_unreached` by any path, differences
    that are all 0 say nothing.
    """
    errors = np.hypot(mean_and_error(differences - gradients[:, None])[1], rounding)
    row = _judged(name, gradients, differences, rounding, errors, limit)
    if row.verdict != "disagrees" or not row.gradient:
        return row
    if may_be_unreached and not np.nan_to_num(differences).any():
        errors = np.full_like(errors, np.inf)
    errors = _with_few_flips(errors, differences, row.gradient, order)
    return _judged(name, gradients, differences, rounding, errors, limit)


def _judged(
    name: str,
    gradients: np.ndarray,
    differences: np.ndarray,
    rounding: np.ndarray,
    errors: np.ndarray,
    limit: float,
) -> CheckRow:
    """The verdict, given the errors of the gaps by bump."""
    gradient = float(gradients.mean())
    means, noise = mean_and_error(differences)
    noise = np.hypot(noise, rounding)
    best, error = len(BUMPS) - 1, np.inf
    for k in range(1, len(BUMPS)):
        # Across a jump, noise grows like 1/√bump, even if a small bump happened to move no path.
        expected = np.maximum(noise[k:], noise[k] * BUMP_RATIO ** (np.arange(len(BUMPS) - k) / 2))
        if np.any(np.abs(means[k:] - means[k]) > limit * expected + ROUNDING * abs(means[k])):
            continue
        # Bias falls like bump², so the gap from the next larger bump is eight times this bump's
        # bias. Allow for twice that bias.
        bias = abs(means[k - 1] - means[k]) / 4
        total = np.sqrt(max(errors[k], errors[k - 1]) ** 2 + bias**2)
        if total < error:
            best, error = k, total
    difference = float(means[best])
    error = float(np.hypot(error, ROUNDING * gradient / LIMIT))

    verdict: Literal["agrees", "disagrees", "cannot tell"] = "cannot tell"
    if not np.isfinite(gradient) or abs(gradient - difference) > limit * error:
        verdict = "disagrees"
    elif limit * error <= RESOLUTION * abs(gradient):
        verdict = "agrees"
    elif not gradients.any() and not differences.any() and rounding.any():
        verdict = "agrees"  # The price is not 0, and does not depend on this parameter.
    return CheckRow(name, gradient, difference, error, verdict)


def _with_few_flips(
    errors: np.ndarray, differences: np.ndarray, gradient: float, order: int
) -> np.ndarray:
    """By bump, the errors of differences that may take few paths across a jump, or none.

    Such a bump shows too little scatter. The noise that it should have follows from that of the
    longer ones. The gap between two bumps holds the noise of their flips, and little else.
    """
    power, means = order - 0.5, np.abs(differences.mean(axis=0))
    growth = BUMP_RATIO ** (power * np.arange(1, len(BUMPS)))
    noise = mean_and_error(np.diff(differences))[1] / np.sqrt(1 - BUMP_RATIO ** (-2 * power))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A long bump may reach where paths are denser.
        noise *= np.sqrt(np.fmin(abs(gradient) / np.fmax(means[1:], means[:-1]), 1))
    return np.fmax(errors, np.append(0, np.fmax.accumulate(noise / growth) * growth))
