"""Local polynomial regression at X = 0, written as a weight on each path.

With basis B and kernel K, the fit of any G has the coefficients (BᵀKB)⁻¹BᵀK·G. Row 0 of that matrix
gives the fit's value at 0 and row 1 its slope. Each row is K times a polynomial in X, so it can be
applied before G is known. All functions here take u = X / (half-width of the window).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._estimators.adaptive.histogram import CENTRES
from stochad_jax._lean import like

# With fewer paths than about this in the window, a ridge draws the fit towards a plain average.
RIDGE_PATHS = 4.0

# The Gram matrix of 1, u, u² under the kernel over 0 < u < 1, and the row that reads a fit at 0.
_POWER = np.add.outer(range(3), range(3))
_ONE_SIDED_ROW = np.linalg.inv(1 / (_POWER + 1) - 2 / (_POWER + 3) + 1 / (_POWER + 5))[0]


def kernel(u: Array) -> Array:
    """The biweight. It meets 0 smoothly, so sums over bins match sums over paths closely."""
    return jnp.maximum(1 - u * u, 0) ** 2


def gram_matrix(counts: Array, half_width: Array, is_used: Array | np.ndarray) -> Array:
    """BᵀKB from the histogram, for a `half_width` in its units.

    `is_used` marks the powers of u that make up the basis. The others get rows of 0.
    If this times p is a vector t, then Σ G·K(u)·p(u) is t·(the coefficients of G's fit).
    """
    u = jnp.clip(like(counts, CENTRES.ravel()) * (1 / half_width), -1, 1)
    root = jnp.sqrt(counts.ravel()) * (1 - u * u)  # Of each bin's paths times the kernel.
    terms = len(is_used)
    basis = jnp.stack([root * u**k for k in range(terms)])
    gram = jnp.dot(basis, basis.T, precision="highest")
    # The constant is never penalised, so a constant G is always fitted exactly.
    penalised = jnp.asarray(np.diag(np.arange(terms) > 0), counts.dtype)
    ridge = jnp.exp(gram[0, 0] * (-1 / RIDGE_PATHS))
    return jnp.where(is_used[:, None] & is_used[None, :], gram + ridge * penalised, 0)


def density_on_one_side(gram: Array, side: Array) -> Array:
    """The paths per unit of u at 0, from the Gram matrix of those on one `side`: 1 or −1."""
    constant, linear, square = _ONE_SIDED_ROW.tolist()
    return constant * gram[0, 0] + linear * side * gram[0, 1] + square * gram[0, 2]


def apply_row(row: Array, u: Array) -> Array:
    """K(u)·p(u) for the polynomial p with coefficients `row`, by Horner's rule."""
    u = jnp.clip(u, -1, 1)
    total = row[-1]
    for k in reversed(range(len(row) - 1)):
        total = total * u + row[k]
    return kernel(u) * total
