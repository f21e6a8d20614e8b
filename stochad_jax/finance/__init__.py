"""Black-Scholes paths and closed forms, common payoffs, and the baseline methods for Greeks."""

from stochad_jax.finance._autocallable import autocallable
from stochad_jax.finance._baselines import central_difference, likelihood_ratio_delta
from stochad_jax.finance._closed_forms import asset_digital_price, cash_digital_price, vanilla_price
from stochad_jax.finance._paths import black_scholes_paths
from stochad_jax.finance._payoffs import (
    asset_digital,
    barrier_option,
    cash_digital,
    range_accrual,
    vanilla,
)

__all__ = [
    "asset_digital",
    "asset_digital_price",
    "autocallable",
    "barrier_option",
    "black_scholes_paths",
    "cash_digital",
    "cash_digital_price",
    "central_difference",
    "likelihood_ratio_delta",
    "range_accrual",
    "vanilla",
    "vanilla_price",
]
