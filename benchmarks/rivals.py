"""`expectation` beside bumps, the likelihood ratio and smoothing, by error and by time.

Run: python benchmarks/rivals.py [file for the picture]

The parameters are the logarithm of the spot, and a volatility for each of some equal periods. An
*error* is the geometric mean over them of the RMSE, as a share of the exact derivative.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from matplotlib import pyplot, ticker
from timing import print_setting, print_table, race

import stochad_jax as sj

PATHS, SEEDS, PLOTTED_PATHS, VOLATILITY = 10_000, 48, (2500, 10_000, 40_000), 0.2
# Each rival gets the best of these for each parameter, chosen with hindsight.
BUMPS, WIDTHS = 0.0025 * 2.0 ** np.arange(6), 0.0005 * 2.0 ** np.arange(8)
OURS = {"with a law": "normal", "without a law": None}
Step = Callable[[Array], Array]


class Contract(NamedTuple):
    """A contract of one year, on the logarithm x of the price over that of today."""

    dates: int
    payoff: Callable[[Array, Step], Array]  # Of one path.
    # Its value on a date, from x, the step function, the date and the value of going on.
    on_date: Callable[[Array, Step, int, Array], Array]


def call(x: Array) -> Array:
    return jnp.maximum(jnp.exp(x) - 1, 0)


def autocallable(x: Array, step: Step) -> Array:
    paid, alive = 0.0, 1.0
    for date, called in enumerate(step(x - 0.03)):
        paid, alive = paid + alive * called * (1.02 + 0.02 * date), alive * (1 - called)
    return paid + alive * redeemed(x[-1], step)


def redeemed(x: Array, step: Step) -> Array:
    return 1 - step(-0.25 - x) * (1 - jnp.exp(x))


def autocallable_on_date(x: Array, step: Step, date: int, later: Array) -> Array:
    later = redeemed(x, step) if date == 5 else later
    return later + step(x - 0.03) * (1.02 + 0.02 * date - later)


def bought(x: Array, step: Step) -> Array:
    return (1 + step(-0.15 - x)) * (jnp.exp(x) - 0.9)


CONTRACTS = {
    "digital": Contract(1, lambda x, step: step(x[0] - 0.1), lambda x, step, *_: step(x - 0.1)),
    "autocallable": Contract(6, autocallable, autocallable_on_date),
    "barrier": Contract(
        48,
        lambda x, step: step(0.25 - x.max()) * call(x[-1]),
        lambda x, step, date, later: step(0.25 - x) * (call(x) if date == 47 else later),
    ),
    "accumulator": Contract(
        48,
        lambda x, step: step(0.1 - lax.cummax(x)) @ bought(x, step),
        lambda x, step, date, later: step(0.1 - x) * (bought(x, step) + later),
    ),
}
ROWS = [*((name, 1) for name in CONTRACTS), ("barrier", 24), ("accumulator", 24)]
PLOTTED = [("autocallable", 1), ("barrier", 1), ("barrier", 24), ("accumulator", 24)]


def moves(params: Array, dates: int) -> tuple[Array, Array]:
    """The mean and the deviation of each period's move in x."""
    deviation = jnp.repeat(params[1:], dates // (len(params) - 1)) / dates**0.5
    return (-(deviation**2) / 2).at[0].add(params[0]), deviation


def exact_gradient(contract: Contract, params: np.ndarray) -> np.ndarray:
    """By backward induction on a fine grid, with each period as a product of Fourier transforms."""
    cells = 2**15

    def value(params: Array) -> Array:
        x, later = (jnp.arange(cells) - cells // 2) * (6 / cells), jnp.zeros(cells)
        frequency = 2 * np.pi * jnp.fft.rfftfreq(cells, 6 / cells)
        means, deviations = moves(params, contract.dates)
        for date in reversed(range(contract.dates)):
            now = contract.on_date(x, lambda t: jnp.clip(t * cells / 6 + 0.5, 0, 1), date, later)
            kernel = jnp.exp(1j * frequency * means[date] - (frequency * deviations[date]) ** 2 / 2)
            later = jnp.fft.irfft(jnp.fft.rfft(now) * kernel)
        return later[cells // 2]

    with jax.enable_x64():
        return np.array(jax.grad(value)(jnp.asarray(params, float)))


def methods(contract: Contract) -> dict[str, tuple[Callable[..., Array], np.ndarray]]:
    """Each gradient as a function of (size, params, normals), with the sizes that are tried."""

    def paid(params: Array, z: Array, step: Step = lambda x: 1.0 * (x > 0)) -> Array:
        mean, deviation = moves(params, contract.dates)
        return contract.payoff(jnp.cumsum(mean + deviation * z), step)

    def by_path(params: Array, z: Array, *step: Step) -> Array:
        return jax.vmap(lambda z: paid(params, z, *step))(z)

    def ours(law: str | None, _: Array, params: Array, z: Array) -> Array:
        return jax.grad(sj.expectation(paid, law=law))(params, z)

    def bump(size: Array, params: Array, z: Array) -> Array:
        steps = size * jnp.concatenate([jnp.eye(len(params)), -jnp.eye(len(params))])
        up, down = lax.map(lambda step: by_path(params + step, z).mean(), steps).reshape(2, -1)
        return (up - down) / (2 * size)

    def ratio(_: Array, params: Array, z: Array) -> Array:
        payoffs, (_, deviation) = by_path(params, z), moves(params, contract.dates)
        centred = (payoffs - payoffs.mean()) / (len(z) - 1)
        scores = centred @ z / deviation, centred @ (z * z - 1) / deviation
        return jax.vjp(partial(moves, dates=contract.dates), params)[1](scores)[0]

    def smoothed(width: Array, params: Array, z: Array) -> Array:
        return jax.grad(lambda p: by_path(p, z, lambda x: jax.nn.sigmoid(x / width)).mean())(params)

    return {
        **{name: (partial(ours, law), np.zeros(1)) for name, law in OURS.items()},
        "bump": (bump, BUMPS),
        "likelihood ratio": (ratio, np.zeros(1)),
        "smoothing": (smoothed, WIDTHS),
    }


class Race:
    """The errors and times of all methods on one contract."""

    def __init__(self, name: str, buckets: int) -> None:
        self.contract, self.params = CONTRACTS[name], np.float32([0] + [VOLATILITY] * buckets)
        self.exact = exact_gradient(self.contract, self.params)
        self.methods = {k: (jax.jit(f), sizes) for k, (f, sizes) in methods(self.contract).items()}
        self.errors = {name: self.by_seed(name, PATHS) for name in self.methods}
        self.own_times = self.times(PATHS)

    def normals(self, seed: int, paths: int) -> Array:
        return jax.random.normal(jax.random.key(seed), (paths, self.contract.dates))

    def by_seed(self, method: str, paths: int) -> np.ndarray:
        """The relative errors, by (seed, size, parameter)."""
        gradient, sizes = self.methods[method]
        samples = (self.normals(seed, paths) for seed in range(SEEDS))
        found = [[gradient(size, self.params, z) for size in sizes] for z in samples]
        return np.array(found, float) / self.exact - 1

    def error(self, method: str, paths: float) -> float:
        """A rival is a plain mean, so more paths leave its bias and divide its variance."""
        errors = self.errors[method]
        if method in OURS:
            errors = errors if paths == PATHS else self.by_seed(method, int(paths))
            squares = np.mean(errors**2, axis=0)
        else:
            variance = errors.var(axis=0, ddof=1)
            squares = np.maximum(errors.mean(axis=0) ** 2 - variance / SEEDS, 0)
            squares += variance * PATHS / paths
        return np.exp(np.log(squares.min(axis=0)).mean() / 2).item()

    def times(self, paths: int) -> dict[str, float]:
        z = self.normals(0, paths)
        runs = [partial(f, sizes[-1], self.params, z) for f, sizes in self.methods.values()]
        return dict(zip(self.methods, race(*runs, seconds=1.5), strict=True))

    def cells(self, method: str) -> list[str]:
        times, ours = self.own_times, self.error(method, PATHS)
        return [f"{100 * ours:.2g}% in {1e3 * times[method]:.1f} ms"] + [
            ", ".join(
                f"{self.error(name, n) / ours:.3g}" for n in (PATHS, PATHS * times[method] / time)
            )
            for name, time in times.items()
            if name not in OURS
        ]

    def draw(self, ax: pyplot.Axes) -> None:
        times = [self.times(paths) for paths in PLOTTED_PATHS]
        for name in self.methods:
            errors = [100 * self.error(name, paths) for paths in PLOTTED_PATHS]
            line = {"linewidth": 3, "zorder": 3} if name in OURS else {}
            ax.loglog([1e3 * one[name] for one in times], errors, "o-", label=name, **line)
        ax.set(xlabel="time in ms", ylabel="error in %")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_formatter="{x:g}", minor_formatter="")


def main(picture: str | None = None) -> None:
    print_setting()
    races = {row: Race(*row) for row in ROWS}
    rivals = [name for name in races[ROWS[0]].methods if name not in OURS]
    for ours in OURS:
        rows = ([name, f"{1 + n}", *one.cells(ours)] for (name, n), one in races.items())
        print_table(["payoff", "parameters", ours, *rivals], rows)
    if picture:
        figure, axes = pyplot.subplots(1, len(PLOTTED), figsize=(11, 3.2), layout="constrained")
        for ax, (name, buckets) in zip(axes, PLOTTED, strict=True):
            races[name, buckets].draw(ax)
            ax.set_title(f"{name}, {1 + buckets} parameters", fontsize="medium")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
