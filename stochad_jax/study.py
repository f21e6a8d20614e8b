"""The paper's experiments: the delta of a Black-Scholes digital by many methods and seeds."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax import finance
from stochad_jax._arguments import check_count
from stochad_jax._estimators.adaptive.estimator import Adaptive
from stochad_jax._estimators.constant import Constant
from stochad_jax._estimators.discrete_delta import DiscreteDelta
from stochad_jax._estimators.protocol import Estimator
from stochad_jax._estimators.regression import Regression
from stochad_jax._expectation.transform import expectation
from stochad_jax._operators.jumps import indicator
from stochad_jax._reports.batches import Progress
from stochad_jax._reports.table import Table, Tabular

__all__ = ["Comparison", "Digital", "compare", "paper_tables", "width_sweep"]


@dataclasses.dataclass(frozen=True)
class Digital:
    """A cash digital call under Black-Scholes. The defaults are the paper's."""

    spot: float = 1.0
    strike: float = 1.05
    rate: float = 0.05
    volatility: float = 0.5
    maturity: float = 1.0

    @property
    def delta(self) -> float:
        """The exact delta."""
        return float(jax.grad(finance.cash_digital_price)(*map(float, dataclasses.astuple(self))))

    def _trigger(self, spot: Array | float, z: Array) -> Array:
        return -self.strike + finance.black_scholes_paths(
            z, spot=spot, rate=self.rate, volatility=self.volatility, times=self.maturity
        )

    def _payoff(self, spot: Array, z: Array) -> Array:
        return jnp.exp(-self.rate * self.maturity) * (self._trigger(spot, z) > 0)

    def _price(self, spot: Array, z: Array, estimator: Estimator | None = None) -> Array:
        paid = indicator(self._trigger(spot, z), estimator=estimator, axis=0)
        return jnp.exp(-self.rate * self.maturity) * paid.mean()


@dataclasses.dataclass(frozen=True)
class _Difference:
    """Central differences, with the two spots `width`·std(S) apart, as in the paper."""

    width: float


@dataclasses.dataclass(frozen=True)
class _Ratio:
    """The likelihood ratio."""

    centred: bool = False


@dataclasses.dataclass(frozen=True)
class _Line:
    """`expectation` with the law of the noise."""


_Method = Estimator | _Difference | _Ratio | _Line

_EVERY_METHOD: dict[str, _Method] = {
    "plain jax.grad": Constant(0),
    "finite difference": _Difference(0.05),
    "discretised delta": DiscreteDelta(),
    "regression on distribution": Regression(),
    "regression on density": Regression(fit="density"),
    "regression, linear projection": Regression(projection_terms=2),
    "adaptive (default)": Adaptive(),
    'line (law="normal")': _Line(),
    "likelihood ratio": _Ratio(),
    "likelihood ratio, centred": _Ratio(centred=True),
}

# Tables 1 to 4 of Fries (2018), with the bias and deviation published for each method.
_PUBLISHED: dict[_Method, tuple[float, float]] = {
    _Difference(0.5): (-0.0079, 0.0032),
    DiscreteDelta(0.5): (-0.0072, 0.0033),
    Regression(0.5): (-0.0069, 0.0036),
    _Difference(0.05): (-0.0002, 0.0110),
    DiscreteDelta(0.05): (-0.0001, 0.0112),
    Regression(0.05): (-0.0006, 0.0036),
    _Difference(0.025): (0.0001, 0.0156),
    DiscreteDelta(0.025): (0.0002, 0.0161),
    Regression(0.025, 0.25): (-0.0002, 0.0054),
    Regression(0.05, 0.75, "density"): (-0.0008, 0.0036),
    Regression(0.05, 0.5, "density"): (-0.0004, 0.0046),
    Regression(0.05, 0.75): (-0.0014, 0.0028),
    _Ratio(): (0.0, 0.0025),
}


def _methods_at(width: float, density_width: float = 0.5) -> dict[str, _Method]:
    return {
        "finite difference": _Difference(width),
        "discretised delta": DiscreteDelta(width),
        "regression": Regression(width, density_width),
        "likelihood ratio": _Ratio(),
    }


_TABLES: dict[str, dict[str, _Method]] = {
    "Table 1: w = 0.5": _methods_at(0.5),
    "Table 2: w = 0.05": _methods_at(0.05),
    "Table 3: w = 0.025, density width 0.25": _methods_at(0.025, 0.25),
    "Table 4: w = 0.05, by density fit and width": {
        "finite difference": _Difference(0.05),
        "discretised delta": DiscreteDelta(0.05),
        "regression on density, 0.75": Regression(0.05, 0.75, "density"),
        "regression on density, 0.5": Regression(0.05, 0.5, "density"),
        "regression on distribution, 0.75": Regression(0.05, 0.75),
        "regression on distribution, 0.5": Regression(0.05, 0.5),
        "likelihood ratio": _Ratio(),
    },
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """Deltas by several methods on the same random numbers. It prints as a table.

    Attributes:
        title: What was run.
        exact: The exact delta.
        deltas: For each method, its delta in every experiment.
        published: For each method, the paper's bias and deviation, if it has them.
    """

    title: str
    exact: float
    deltas: Mapping[str, np.ndarray]
    published: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def summary(self) -> dict[str, dict[str, float | None]]:
        """Each method's mean delta, bias and deviation. One experiment has no deviation."""
        rows = {}
        for name, deltas in self.deltas.items():
            deviation = float(deltas.std(ddof=1)) if len(deltas) > 1 else None
            mean = float(deltas.mean())
            rows[name] = {"delta": mean, "bias": mean - self.exact, "deviation": deviation}
            if name in self.published:
                bias, deviation = self.published[name]
                rows[name] |= {"published_bias": bias, "published_deviation": deviation}
        return rows

    def _table(self) -> Table:
        summary = self.summary()
        columns = list(next(iter(summary.values())))
        decimals = 4 if self.exact == 0 else min(max(4, 3 - math.floor(math.log10(self.exact))), 9)
        rows = [["exact", f"{self.exact:.{decimals}f}", *[""] * (len(columns) - 1)]]
        for name, row in summary.items():
            rows.append([name, *("-" if v is None else f"{v:z.{decimals}f}" for v in row.values())])
        return Table(self.title, ["method", *(c.replace("_", " ") for c in columns)], rows)


def compare(
    digital: Digital | None = None,
    *,
    paths: int = 200_000,
    experiments: int = 100,
    seed: int = 0,
    progress: Progress | None = None,
) -> Comparison:
    """The digital's delta by every method, in independent experiments.

    `progress` wraps the loop over experiments, as `tqdm` does.
    """
    digital = digital or Digital()
    deltas = _run(digital, _EVERY_METHOD.values(), paths, experiments, seed, progress)
    market = ", ".join(f"{name} {value:g}" for name, value in dataclasses.asdict(digital).items())
    title = f"Delta of a digital: {market}\n{experiments:,} experiments of {paths:,} paths"
    return Comparison(title, digital.delta, {k: deltas[m] for k, m in _EVERY_METHOD.items()})


def paper_tables(
    *,
    paths: int = 200_000,
    experiments: int = 10_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> list[Comparison]:
    """Tables 1 to 4 of the paper beside the published figures, which are for the default size."""
    digital = Digital()
    deltas = _run(digital, _PUBLISHED, paths, experiments, seed, progress)
    return [
        Comparison(
            f"{title} ({experiments:,} experiments of {paths:,} paths)",
            digital.delta,
            {name: deltas[method] for name, method in methods.items()},
            {name: _PUBLISHED[method] for name, method in methods.items()},
        )
        for title, methods in _TABLES.items()
    ]


def width_sweep(
    widths: Sequence[float] = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0),
    *,
    paths: int = 200_000,
    experiments: int = 30,
    seed: int = 0,
) -> dict[float, Comparison]:
    """For each width w, the paper's digital by the methods of its Tables 1 and 2."""
    digital, by_width = Digital(), {width: _methods_at(width) for width in widths}
    distinct = dict.fromkeys(m for methods in by_width.values() for m in methods.values())
    deltas = _run(digital, distinct, paths, experiments, seed)
    return {
        width: Comparison(
            f"w = {width:g} ({experiments:,} experiments of {paths:,} paths)",
            digital.delta,
            {name: deltas[method] for name, method in methods.items()},
        )
        for width, methods in by_width.items()
    }


def _run(
    digital: Digital,
    methods: Iterable[_Method],
    paths: int,
    experiments: int,
    seed: int,
    progress: Progress | None = None,
) -> dict[_Method, np.ndarray]:
    """Each method's delta in each experiment."""
    check_count("paths", paths, 2)
    check_count("experiments", experiments, 1)
    methods = tuple(methods)
    key = jax.random.key(seed)
    rounds = (progress or iter)(range(experiments))
    found = [np.asarray(_experiment(digital, methods, paths, key, k), float) for k in rounds]
    return dict(zip(methods, np.transpose(found), strict=True))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _experiment(
    digital: Digital, methods: tuple[_Method, ...], paths: int, key: Array, k: int
) -> Array:
    z = jax.random.normal(jax.random.fold_in(key, k), (paths,))
    return jnp.stack([_delta(digital, method, z) for method in methods])


def _delta(digital: Digital, method: _Method, z: Array) -> Array:
    spot = float(digital.spot)
    if isinstance(method, _Ratio):
        return finance.likelihood_ratio_delta(
            lambda final: finance.cash_digital(final, digital.strike),
            z,
            spot=spot,
            rate=digital.rate,
            volatility=digital.volatility,
            maturity=digital.maturity,
            centred=method.centred,
        )
    if isinstance(method, _Line):
        return jax.grad(expectation(digital._payoff, law="normal"))(spot, z)
    if isinstance(method, _Difference):
        if digital.volatility * digital.maturity == 0:
            return jnp.zeros((), z.dtype)  # The window, and with it the bump, is 0.
        bump = method.width / 2 * digital._trigger(spot, z).std()
        return finance.central_difference(lambda s: digital._price(s, z), spot, bump)
    return jax.grad(digital._price)(spot, z, method)
