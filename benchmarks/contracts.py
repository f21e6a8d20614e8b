"""Contracts whose jump is random, each with a delta that owes nothing to the estimators.

Each payoff is written with any step function, so the same code serves every method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import signal, stats

Step = Callable[[Array], Array]


@dataclass(frozen=True)
class Contract:
    """`payoff(theta, z, step)` pays by path, on normals `z` of shape (draws, paths)."""

    payoff: Callable[[Array, Array, Step], Array]
    draws: int
    theta: float
    delta: float
    score: Callable[[Array], Array] | None = None  # For the likelihood ratio, where it applies.


def barrier_call(dates: int, lower: float | None, upper: float | None, spot: float) -> Contract:
    """A call with K = 100, r = 0.1, σ = 0.2 and T = 0.5 that is knocked out at either barrier."""
    drift, deviation = 0.08 * 0.5 / dates, 0.2 * (0.5 / dates) ** 0.5

    def payoff(spot: Array, z: Array, step: Step) -> Array:
        def date(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], None]:
            s, alive = state
            s = s * jnp.exp(drift + deviation * z)
            alive = alive if lower is None else alive * step(s - lower)
            alive = alive if upper is None else alive * step(upper - s)
            return (s, alive), None

        (s, alive), _ = lax.scan(date, (spot * jnp.ones_like(z[0]), jnp.ones_like(z[0])), z)
        return np.exp(-0.05).item() * alive * jnp.maximum(s - 100, 0)

    # Backward induction by the midpoint rule, on a grid in log S that ends at the barriers.
    edges = np.linspace(np.log(lower or 30), np.log(upper or 330), 100_001)
    x, dx = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    reach = int(9 * deviation / dx)
    kernel = dx * stats.norm.pdf(-dx * np.arange(-reach, reach + 1), drift, deviation)
    value = np.exp(-0.05) * np.maximum(np.exp(x) - 100, 0)
    for _ in range(dates - 1):
        value = signal.fftconvolve(value, kernel)[reach:-reach]
    u = (x - np.log(spot) - drift) / deviation
    delta = np.sum(value * stats.norm.pdf(u) * u) * dx / (deviation**2 * spot)
    return Contract(payoff, dates, spot, float(delta), lambda z: z[0] / (deviation * spot))


def _two_asset(spot: Array, z: Array, step: Step) -> Array:
    first = spot * jnp.exp(0.04 + 0.2 * 0.5**0.5 * z[0])
    second = 65 * jnp.exp(0.0275 + 0.3 * 0.5**0.5 * (0.75 * z[0] + (1 - 0.75**2) ** 0.5 * z[1]))
    return np.exp(-0.05).item() * step(first - 50) * jnp.maximum(second - 70, 0)


def _two_asset_score(z: Array) -> Array:
    return (z[0] - 0.75 / (1 - 0.75**2) ** 0.5 * z[1]) / (52 * 0.2 * 0.5**0.5)


def _autocallable(spot: Array, z: Array, step: Step) -> Array:
    s = spot * jnp.exp(jnp.cumsum((0.03 - 0.25**2 / 2) * 0.5 + 0.25 * 0.5**0.5 * z, axis=0))
    paid, alive = jnp.zeros_like(z[0]), jnp.ones_like(z[0])
    for j in range(1, 7):
        called = step(s[j - 1] - 1)
        paid += alive * called * (1 + 0.04 * j) * np.exp(-0.015 * j).item()
        alive *= 1 - called
    return paid + alive * np.exp(-0.09).item() * (s[-1] + step(s[-1] - 0.6) * (1 - s[-1]))


def _corridor(lower: Array, z: Array, step: Step) -> Array:
    s = jnp.exp(-0.075 + 0.5 * z[0])
    return np.exp(-0.05).item() * step(s - lower) * step(1.04 - s)


def random_jump(size: Callable[[Array, Array], Array], mean_at_jump: float) -> Contract:
    """Pays size(z₀, z₁) if z₀ + θ > 0. `mean_at_jump` is the mean of size(0, z₁)."""
    delta = mean_at_jump * stats.norm.pdf(0)
    return Contract(lambda t, z, step: step(z[0] + t) * size(z[0], z[1]), 2, 0.0, delta)


# The deltas given as numbers are by quadrature.
REFERENCE = {
    "two-asset": Contract(_two_asset, 2, 52.0, 0.04101, _two_asset_score),
    "down-out-25": barrier_call(25, 95, None, 100.0),
    "up-out-25": barrier_call(25, None, 120, 100.0),
    "up-out-125": barrier_call(125, None, 120, 100.0),
    "autocallable": Contract(_autocallable, 6, 1.0, 0.33975, lambda z: z[0] / (0.25 * 0.5**0.5)),
    "corridor": Contract(_corridor, 1, 1.0, -0.75048),
}

OTHERS = {
    "up-out-252": barrier_call(252, None, 120, 100.0),
    "down-out-252": barrier_call(252, 95, None, 100.0),
    "double-50": barrier_call(50, 90, 120, 100.0),
    "near-barrier-50": barrier_call(50, 99, None, 100.0),
    "near-upper-12": barrier_call(12, None, 115, 113.0),
    "noisy-jump": random_jump(lambda x, e: 1 + e, 1.0),
    "steep-jump": random_jump(lambda x, e: jnp.exp(3 * x + e), np.exp(0.5)),
    "step-nearby": random_jump(lambda x, e: (1 + e) * (1 + 0.5 * (x > 0.1)), 1.0),
    "kink-nearby": random_jump(lambda x, e: (1 + e) * (1 + 3 * jnp.maximum(x - 0.15, 0)), 1.0),
    "sign-flip": random_jump(lambda x, e: (1 + e) * jnp.sign(0.2 - x), 1.0),
    "rare-jump": random_jump(lambda x, e: 1.0 * (e + x > 2), stats.norm.sf(2)),
}
