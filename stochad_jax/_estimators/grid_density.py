"""The paper's density regression, on a fixed grid of points so that nothing is sorted."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._sample.sample import Sample, for_binning

# The regression points are ±2, …, ±51 steps of one hundredth of the window. This grid reproduces
# the bias and deviation of every regression row in the paper's Tables 1 to 4.
STEPS_PER_WINDOW = 100
FIRST_STEP, LAST_STEP = 2, 51
GRID = np.concatenate(
    [-np.arange(FIRST_STEP, LAST_STEP + 1), np.arange(FIRST_STEP, LAST_STEP + 1)]
).astype(float)


def grid_shares(sample: Sample, step: Array) -> Array:
    """D(x), the share of paths between 0 and x, at x = `GRID`·step. It has the sign of x."""
    sample, _ = for_binning(sample, None, len(GRID))
    distance = jnp.abs(sample.x) / step
    cell = jnp.where(distance < LAST_STEP, distance, LAST_STEP).astype(jnp.int32)
    side = (~jnp.signbit(sample.x)).astype(jnp.int32)
    index = side * (LAST_STEP + 1) + cell
    counts = sample.pool(jnp.zeros(2 * (LAST_STEP + 1), jnp.int32).at[index].add(1))
    within = jnp.cumsum(counts.reshape(2, -1), axis=1)[:, FIRST_STEP - 1 : LAST_STEP]
    return jnp.concatenate([-within[0], within[1]]).astype(step.dtype) / float(sample.size)


@functools.cache
def regression_matrix(fit: str, terms: int) -> np.ndarray:
    """The matrix that takes `grid_shares` to the Legendre coefficients of the fitted D(x)/x.

    The polynomials are in x / (`LAST_STEP` steps), and D(x)/x is per step.
    """
    basis = np.polynomial.legendre.legvander(GRID / LAST_STEP, terms - 1)
    if fit == "distribution":
        return np.linalg.pinv(GRID[:, None] * basis)
    return np.linalg.pinv(basis) / GRID


def fit_grid_density(sample: Sample, window: Array, fit: str, terms: int) -> tuple[Array, Array]:
    """The density at 0 and its slope, from D(x)/x = φ(0) + φ′(0)·x/2 + …. Zero for no window."""
    step = window / STEPS_PER_WINDOW
    shares = grid_shares(sample, step)
    fitted = regression_matrix(fit, terms)
    value_row = np.polynomial.legendre.legval(0.0, fitted)
    slope_row = np.polynomial.legendre.legval(0.0, np.polynomial.legendre.legder(fitted))
    density = jnp.sum(jnp.asarray(value_row, step.dtype) * shares) / step
    slope = 2 * jnp.sum(jnp.asarray(slope_row / LAST_STEP, step.dtype) * shares) / step / step
    return jnp.where(window == 0, 0, density), jnp.where(window == 0, 0, slope)
