"""Right Monte-Carlo derivatives of discontinuous payoffs, in JAX."""

from stochad_jax._estimators.adaptive import Adaptive
from stochad_jax._estimators.constant import Constant
from stochad_jax._estimators.discrete_delta import DiscreteDelta
from stochad_jax._estimators.protocol import Estimator
from stochad_jax._estimators.regression import Regression
from stochad_jax._expectation.pricers.transform import differentiable
from stochad_jax._expectation.transform import expectation
from stochad_jax._operators.extremes import max, min
from stochad_jax._operators.first_hit import first_hit
from stochad_jax._operators.jumps import dirac, indicator, where
from stochad_jax._operators.kinks import abs, maximum, minimum, relu
from stochad_jax._operators.options import options
from stochad_jax._operators.quantile import quantile
from stochad_jax._reports.check import check
from stochad_jax._reports.diagnose import diagnose
from stochad_jax._reports.explain import explain
from stochad_jax._reports.greeks import greeks
from stochad_jax._sample.sample import Sample
from stochad_jax._sobol.normal import sobol_normal
from stochad_jax._warnings import DerivativeWarning

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Constant",
    "DerivativeWarning",
    "DiscreteDelta",
    "Estimator",
    "Regression",
    "Sample",
    "abs",
    "check",
    "diagnose",
    "differentiable",
    "dirac",
    "expectation",
    "explain",
    "first_hit",
    "greeks",
    "indicator",
    "max",
    "maximum",
    "min",
    "minimum",
    "options",
    "quantile",
    "relu",
    "sobol_normal",
    "where",
]
