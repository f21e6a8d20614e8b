"""The density at 0, fitted as a log-quadratic under a series of Gaussian windows.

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
from jax import Array, lax

from stochad_jax._estimators.adaptive.histogram import CENTRES, OUTER_EDGES
from stochad_jax._estimators.adaptive.outline import DECILE_RANGE, SHORTEST, Outline
from stochad_jax._lean import like, once

# The widest window is two spreads. Each is √2 narrower than the last, down to three thousandths of
# a spread.
WIDEST_WINDOW, WINDOWS = 2.0, 20
# A window with fewer paths than about this is drawn towards a plain kernel estimate, which stays
# right on average, by adding a few evenly spread paths to its mean and variance.
FEW_PATHS, PRIOR_PATHS = 10.0, 4.0
# The variance of a window's sample variance is this over its mass, where the density is flat.
CURVATURE_NOISE = 0.53

_FAR = 1e12  # The T of a bin beyond a pole.


class WindowFits(NamedTuple):
    """Fits by (coordinate, window), from the widest window to the narrowest."""

    width: Array  # The deviation of the Gaussian window.
    density: Array  # Paths per unit length at 0.
    slope: Array  # The derivative of that.
    straight: Array  # The density from a log-linear fit, which has less noise.
    curvature: Array  # The evidence against that simpler fit, in squared standard errors.


def fit_windows(counts: Array, outline: Outline) -> WindowFits:
    """Fit the density of `Histogram.counts` in each coordinate, under each window."""
    least = 1e-3 / outline.spread  # As good as no transform, and keeps a + b from 0.
    poles = jnp.stack([outline.skew * like(counts, np.array([1, -1])), 1 / outline.edges])
    a, b = jnp.split(once(jnp.maximum(poles, least)), 2, axis=1)
    x = jnp.concatenate([outline.deciles, like(counts, CENTRES.ravel())])[None]
    to_upper, both = 1 - b * x, a + b
    t = jnp.log1p(both * x / to_upper) / both
    t = once(jnp.where((to_upper > 0) & (jnp.abs(t) < _FAR), t, _FAR))
    low, high, t = jnp.split(t, [1, 2], axis=1)

    top = jnp.where(low < _FAR, (high - low) * (WIDEST_WINDOW / DECILE_RANGE), 0)
    steps = like(counts, 2 ** (-np.arange(WINDOWS)[None] / 2))
    width = jnp.minimum(top, OUTER_EDGES[-1].item() / 8) * steps
    width = jnp.maximum(width, jnp.maximum(SHORTEST, outline.resolution))
    per_width = 1 / width

    paths = jnp.where(t < _FAR, counts.reshape(1, -1), 0)
    window = jnp.exp(jnp.maximum(-0.5 * (t[:, None] * per_width[..., None]) ** 2, -60))
    powers = jnp.stack([paths, paths * t, paths * t * t], axis=1)
    mass, first, second = jnp.einsum("ckb,crb->kcr", powers, window, precision="highest")
    prior = PRIOR_PATHS * jnp.exp(mass * (-1 / FEW_PATHS))
    mean = first * per_width / (mass + prior)
    variance = jnp.maximum((second * per_width**2 + prior) / (mass + prior) - mean**2, 1e-4)

    flat, fall = mass * per_width * (2 * np.pi) ** -0.5, -0.5 * mean**2
    density = flat * jnp.exp(fall / variance) * lax.rsqrt(variance)
    slope = density * (mean / variance * per_width + (b - a))  # T″(0) = b − a.
    curvature = (variance - 1) ** 2 * mass * (1 / CURVATURE_NOISE)
    return WindowFits(*once(jnp.stack([width, density, slope, flat * jnp.exp(fall), curvature])))
