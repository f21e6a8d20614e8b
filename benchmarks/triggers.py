"""Trigger distributions with known densities: d/dt E[1{Y + t > level}] is the density at level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Mixture:
    """A share `first_share` of `first`, and the rest of `second`."""

    first_share: float
    first: Any
    second: Any

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        first, second = (d.rvs(size, random_state=random_state) for d in (self.first, self.second))
        return np.where(random_state.random(size) < self.first_share, first, second)

    def pdf(self, x: float) -> float:
        return self.first_share * self.first.pdf(x) + (1 - self.first_share) * self.second.pdf(x)


@dataclass(frozen=True)
class Least:
    """The least of `count` independent draws."""

    count: int
    each: Any

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.each.rvs((self.count, size), random_state=random_state).min(axis=0)

    def pdf(self, x: float) -> float:
        return self.count * self.each.pdf(x) * self.each.sf(x) ** (self.count - 1)


@dataclass(frozen=True)
class Trigger:
    """Y − level for a random Y."""

    distribution: Any
    level: float

    @property
    def density(self) -> float:
        return float(self.distribution.pdf(self.level))

    def draw(self, seed: int, paths: int) -> np.ndarray:
        y = self.distribution.rvs(paths, random_state=np.random.default_rng(seed))
        return (y - self.level).astype(np.float32)


def lognormal(mean: float, deviation: float) -> Any:
    return stats.lognorm(deviation, scale=np.exp(mean))


REFERENCE = {
    "paper": Trigger(lognormal(-0.075, 0.5), 1.05),
    "far-strike": Trigger(lognormal(-0.075, 0.5), 2.5),
    "low-strike": Trigger(lognormal(-0.075, 0.5), 0.4),
    "long-dated": Trigger(lognormal(-0.675, 1.5), 0.5),
    "worst-of-3": Trigger(Least(3, lognormal(0, 0.3)), 0.8),
    "jump-mix": Trigger(Mixture(0.7, lognormal(0.05, 0.15), lognormal(-0.2, 0.3)), 1.0),
    "student-3": Trigger(stats.t(3), 0.3),
    "cauchy": Trigger(stats.cauchy(), 0.5),
    "two-regimes": Trigger(Mixture(0.5, stats.norm(0.05, 0.1), stats.norm(4, 1)), 0.0),
    "near-edge": Trigger(stats.expon(), 0.15),
    "uniform": Trigger(stats.uniform(), 0.2),
}

OTHERS = {
    "normal": Trigger(stats.norm(), 0.5),
    "normal-tail": Trigger(stats.norm(), 2.0),
    "gamma-2": Trigger(stats.gamma(2), 1.0),
    "chi-square-1": Trigger(stats.chi2(1), 0.5),
    "weibull": Trigger(stats.weibull_min(1.5), 1.2),
    "gumbel": Trigger(stats.gumbel_r(), -0.5),
    "skew-normal": Trigger(stats.skewnorm(5), 0.3),
    "beta-2-5": Trigger(stats.beta(2, 5), 0.3),
    "arcsine": Trigger(stats.beta(0.5, 0.5), 0.3),
    "uniform-edge": Trigger(stats.uniform(), 0.9),
    "triangle": Trigger(stats.triang(0.5), 0.4),
    "logistic": Trigger(stats.logistic(), 1.0),
    "laplace": Trigger(stats.laplace(), 0.5),
    "student-5-tail": Trigger(stats.t(5), 2.0),
    "pareto": Trigger(stats.pareto(3), 1.5),
    "two-humps": Trigger(Mixture(0.5, stats.norm(-1, 0.6), stats.norm(1, 0.6)), 0.0),
    "spike-nearby": Trigger(Mixture(0.9, stats.norm(), stats.norm(0.5, 0.05)), 0.0),
    "calm-and-wild": Trigger(Mixture(0.8, stats.norm(), stats.norm(0, 4)), 1.0),
}
