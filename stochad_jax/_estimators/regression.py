"""The estimator of Fries' paper: projection weight × regression density, at fixed widths."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._arguments import check_count, store_number
from stochad_jax._estimators.grid_density import fit_grid_density
from stochad_jax._estimators.small_systems import solve
from stochad_jax._sample.sample import Sample


@dataclass(frozen=True)
class Regression:
    """The paper's rule, W = P(X)·d*(0), with both windows fixed in units of std(X).

    d*(0) is a regression estimate of the density at 0. P is the weight with which a polynomial
    regression in a narrow window reads off E[· | X = 0]. Choose it to reproduce the paper. It is
    biased, without warning, when std(X) is much larger than the scale on which the density changes
    near 0. It works in reverse and forward mode, up to the second derivative.

    Args:
        width: The projection uses the paths with |X| < `width`/2·std(X).
        density_width: The density is fitted over about ±`density_width`/2·std(X).
        fit: "distribution" regresses the share of paths between 0 and x on x, x², …;
            "density" regresses that share divided by x on 1, x, ….
        density_terms: The number of basis functions in that regression.
        projection_terms: 1 averages over the window, 2 fits a line, 3 a parabola, and so on.

    Reference:
        C. P. Fries, "Stochastic Algorithmic Differentiation of (Expectations of) Discontinuous
        Functions (Indicator Functions)", 2018, https://ssrn.com/abstract=3282667.
    """

    width: float = 0.05
    density_width: float = 0.5
    fit: Literal["distribution", "density"] = "distribution"
    density_terms: int = 2
    projection_terms: int = 1

    def __post_init__(self) -> None:
        store_number(self, "width")
        store_number(self, "density_width")
        if self.fit not in ("distribution", "density"):
            raise ValueError(f'fit must be "distribution" or "density"; got {self.fit!r}.')
        check_count("density_terms", self.density_terms, 1)
        check_count("projection_terms", self.projection_terms, 1)

    def weight(self, sample: Sample, adjoint: Array | None) -> Array:
        std = sample.std()
        density, _ = fit_grid_density(
            sample, self.density_width * std, self.fit, self.density_terms
        )
        return density * _projection(sample, self.width * std / 2, self.projection_terms, 0)

    def slope(self, sample: Sample, adjoint: Array | None) -> Array:
        # E[G·δ′(X)] = −(g·φ)′(0) with g = E[G | X], and a slope takes at least two terms to fit.
        std = sample.std()
        density, density_slope = fit_grid_density(
            sample, self.density_width * std, self.fit, max(self.density_terms, 2)
        )
        value, slope = (
            _projection(sample, self.width * std / 2, max(self.projection_terms, 2), order)
            for order in (0, 1)
        )
        return -(density_slope * value + density * slope)


def _projection(sample: Sample, half_width: Array, terms: int, order: int) -> Array:
    """P such that mean(G·P) is the value (order 0) or slope (order 1) at 0 of G's local fit."""
    inside = jnp.abs(sample.x) < half_width
    u = jnp.where(inside, sample.x / half_width, 0)
    # Legendre polynomials span the paper's 1, x, x², … and keep BᵀB well conditioned.
    basis = [inside.astype(u.dtype), u]
    for k in range(1, terms - 1):
        basis.append(((2 * k + 1) * u * basis[k] - k * basis[k - 1]) / (k + 1))
    design = jnp.stack(basis[:terms])
    at_zero = [np.polynomial.Legendre.basis(k).deriv(order)(0.0) for k in range(terms)]
    row = solve(sample.sum(design[:, None] * design[None]), jnp.asarray(at_zero, u.dtype))
    weight = float(sample.size) * sum(row[k] * basis[k] for k in range(terms))
    return jnp.where(inside, weight / half_width**order, 0)
