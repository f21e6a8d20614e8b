"""Local polynomial regression at X = 0, written as a weight on each path.

With basis B and kernel K, the fit of any G has the coefficients (BᵀKB)⁻¹BᵀK·G. Row 0 of that matrix
gives the fit's value at 0 and row 1 its slope. Each row is K times a polynomial in X, so it can be
applied before G is known. All functions here take u = X / (half-width of the window).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.histogram import CENTRES
from stochad_jax._estimators.adaptive.lean import combine
from stochad_jax._estimators.small_systems import solve

# With fewer paths than about this in the window, a ridge draws the fit towards a plain average.
RIDGE_PATHS = 4.0
# Powers of the bins' centres are taken relative to this length, to stay within float32's range.
_MIDDLE = 16.0


def kernel(u: Array) -> Array:
    """The biweight. It meets 0 smoothly, so sums over bins match sums over paths closely."""
    return jnp.maximum(1 - u * u, 0) ** 2


def binned_row(counts: Array, half_width: Array, terms: int, target: Array) -> Array:
    """The polynomial p for which Σ G·K(u)·p(u) is `target`·(the coefficients of G's fit).

    BᵀKB comes from the histogram, and `half_width` is in its units.
    """
    exponents = np.add.outer(np.arange(terms), np.arange(terms))
    weighted = counts.ravel() * kernel(jnp.asarray(CENTRES, counts.dtype).ravel() / half_width)
    moments = combine(weighted, (CENTRES.reshape(-1, 1) / _MIDDLE) ** np.arange(2 * terms - 1))
    inverse = _MIDDLE / half_width
    gram = (moments * jnp.stack([inverse**k for k in range(len(moments))]))[exponents]
    # The constant is never penalised, so a constant G is always fitted exactly.
    penalised = jnp.asarray(np.diag(np.arange(terms) > 0), counts.dtype)
    ridge = jnp.exp(-moments[0] / RIDGE_PATHS)
    return solve(gram + ridge * penalised, target)


def apply_row(row: Array, u: Array) -> Array:
    """K(u)·p(u) for the polynomial p with coefficients `row`, by Horner's rule."""
    u = jnp.clip(u, -1, 1)
    total = row[-1]
    for k in reversed(range(len(row) - 1)):
        total = total * u + row[k]
    return kernel(u) * total
