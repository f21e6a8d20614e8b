"""The density at 0, fitted as a log-quadratic under a ladder of Gaussian windows.

If log φ is quadratic, φ times a Gaussian window is a normal curve, so the window's mass, mean and
variance give the fit in closed form (Hjort and Jones' local likelihood). The fit is made in

    T = (log(1 + a·X) − log(1 − b·X)) / (a + b),

which has T(0) = 0 and T′(0) = 1 and so keeps φ(0). There are two such coordinates. One takes a or
b from the skew, and makes a lognormal normal. The other moves the ends of the support to infinity.
All lengths are in the histogram's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.histogram import CENTRES, OUTER_EDGES
from stochad_jax._estimators.adaptive.lean import once
from stochad_jax._estimators.adaptive.outline import DECILE_RANGE, SHORTEST, Outline

# The ladder starts at two spreads, and falls by √2 a rung to three thousandths of a spread.
TOP_RUNG, RUNGS = 2.0, 20
# A window with fewer paths than about this is drawn towards a plain kernel estimate, which stays
# right on average, by adding a few evenly spread paths to its mean and variance.
FEW_PATHS, PRIOR_PATHS = 10.0, 4.0
# The variance of a window's sample variance is this over its mass, where the density is flat.
CURVATURE_NOISE = 0.53


class Ladder(NamedTuple):
    """Fits by (coordinate, rung), from the widest window to the narrowest."""

    width: Array  # The deviation of the Gaussian window.
    density: Array  # Paths per unit length at 0.
    slope: Array  # The derivative of that.
    straight: Array  # The density from a log-linear fit, which has less noise.
    curvature: Array  # The evidence against that simpler fit, in standard errors.


def fit_ladder(counts: Array, outline: Outline) -> Ladder:
    """Fit the density of `Histogram.counts` in each coordinate, under each window."""
    dtype = counts.dtype
    least = 1e-3 / outline.spread  # As good as no transform, and keeps a + b from 0.
    from_skew = jnp.stack([outline.skew, -outline.skew])
    a, b = once(jnp.maximum(jnp.stack([from_skew, 1 / outline.edges], axis=1), least))[..., None]
    x = jnp.concatenate([outline.deciles, jnp.asarray(CENTRES, dtype).ravel()])[None]
    t = jnp.log1p((a + b) * x / (1 - b * x)) / (a + b)
    t = once(jnp.where((a * x > -1) & (b * x < 1), t, jnp.inf))

    spread = jnp.where(t[:, :1] < jnp.inf, (t[:, 1:2] - t[:, :1]) / DECILE_RANGE, 0)
    top = jnp.minimum(TOP_RUNG * spread, OUTER_EDGES[-1].item() / 8)
    steps = jnp.asarray(2 ** (-np.arange(RUNGS) / 2), dtype)[None]
    width = once(jnp.maximum(top * steps, jnp.maximum(SHORTEST, outline.resolution)))

    paths = jnp.where(t[:, 2:] < jnp.inf, counts.reshape(1, -1), 0)
    t = jnp.where(paths > 0, t[:, 2:], 0)
    window = jnp.exp(jnp.maximum((t * t)[:, None] * (-0.5 / width**2)[..., None], -60))
    powers = jnp.stack([paths, paths * t, paths * t * t], axis=1)
    sums = jnp.einsum("crb,ckb->ckr", window, powers, precision="highest")
    mass, first, second = sums[:, 0], sums[:, 1] / width, sums[:, 2] / width**2
    prior = PRIOR_PATHS * jnp.exp(-mass / FEW_PATHS)
    mean = first / (mass + prior)
    variance = jnp.maximum((second + prior) / (mass + prior) - mean**2, 1e-4)

    flat = mass / (width * (2 * np.pi) ** 0.5)
    density = flat * jnp.exp(-(mean**2) / (2 * variance)) / jnp.sqrt(variance)
    return Ladder(
        width=width,
        density=density,
        slope=density * (mean / (variance * width) + b - a),  # T″(0) = b − a.
        straight=flat * jnp.exp(-(mean**2) / 2),
        curvature=(variance - 1) * jnp.sqrt(mass / CURVATURE_NOISE),
    )
