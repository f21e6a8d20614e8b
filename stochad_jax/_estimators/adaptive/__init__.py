"""The default estimator, with its histogram, outline, fits and windows."""

from stochad_jax._estimators.adaptive.estimator import Adaptive

__all__ = ["Adaptive"]
