"""`differentiable` on barriers and notes, beside the best bump and the best smoothing in hindsight.

Run: python benchmarks/headline.py [file for the picture]

Each rival runs on random numbers and on Sobol points. All times include drawing those.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import desk_notes
import jax
import jax.numpy as jnp
import line_payoffs
import numpy as np
from bumps import BUMPS
from jax import Array
from matplotlib import pyplot
from timing import in_turn, print_setting, print_table, race

import stochad_jax as sj

PATHS, SEEDS = 8192, 100
WIDTHS = np.geomspace(0.002, 0.064, 6)  # Of a sigmoid, as shares of the spot.
RIVALS = ["bumps", "bumps on Sobol points", "smoothing", "smoothing on Sobol points"]
DRAWS = jax.random.normal, partial(sj.sobol_normal, bridge=True)


class Contest(NamedTuple):
    payoff: Callable[[Array, Array], Array]
    smoothed: Callable[..., Array] | None
    params: Array
    point: np.ndarray  # For each parameter, a bump of size 1.
    shape: tuple[int, ...]
    exact: np.ndarray
    gamma: float = np.nan  # In the first parameter, if it is known.

    @classmethod
    def of(cls, case: line_payoffs.Case) -> "Contest":
        (*exact, gamma), point = case.exact(), np.float32([1, 0.01])
        given = case.payoff, case.smoothed, case.params, point, case.shape
        return cls(*given, np.array(exact), gamma)

    @classmethod
    def of_note(cls, note: desk_notes.Note) -> "Contest":
        params, point = jnp.array(note.params), np.full(len(note.params), 0.01, np.float32)
        given = note.payoff, note.payoff.smoothed, params, point, note.shape
        return cls(*given, np.array(note.exact))

    def mean(self, params: Array, z: Array) -> Array:
        return jax.vmap(self.payoff, (None, 0))(params, z).mean()

    def price(self, params: Array, key: Array) -> Array:
        """The pricer as a user would write it."""
        return self.mean(params, jax.random.normal(key, (PATHS, *self.shape)))

    def by_decorator(self, params: Array, key: Array, estimator: Any = None) -> Array:
        return jax.grad(sj.differentiable(self.price, estimator=estimator))(params, key)

    def gamma_by_decorator(self, params: Array, key: Array) -> Array:
        first = jnp.eye(len(params))[0]
        return jax.jvp(lambda p: self.by_decorator(p, key)[0], (params,), (first,))[1]

    def differences(self, mapped: Callable, size: Array | float, z: Array) -> Array:
        moves = size * jnp.vstack([jnp.diag(self.point), -jnp.diag(self.point)])
        up, down = mapped(lambda move: self.mean(self.params + move, z))(moves).reshape(2, -1)
        return (up - down) / (2 * size * self.point)

    def by_bumps(self, draw: Callable, mapped: Callable, size: Array, key: Array) -> Array:
        return self.differences(mapped, size, draw(key, (PATHS, *self.shape)))

    def gamma_by_bumps(self, draw: Callable, mapped: Callable, size: Array, key: Array) -> Array:
        z, move = draw(key, (PATHS, *self.shape)), size * self.point * jnp.eye(len(self.point))[0]
        prices = mapped(lambda k: self.mean(self.params + k * move, z))(jnp.arange(-1.0, 2))
        return jnp.diff(prices, 2) / move[0] ** 2

    def by_smoothing(self, draw: Callable, width: Array, key: Array) -> Array:
        smooth = self._replace(payoff=partial(self.smoothed, lambda x: jax.nn.sigmoid(x / width)))
        return jax.grad(smooth.mean)(self.params, draw(key, (PATHS, *self.shape)))


def over_keys(function: Callable, argument: object, seeds: int = SEEDS) -> np.ndarray:
    keys = jax.random.split(jax.random.key(0), seeds)
    return np.array([function(argument, key) for key in keys], float)


class Score(NamedTuple):
    errors: np.ndarray  # The RMSE of each Greek.
    seconds: float
    bias: float  # Over the deviation, at the first setting and in the Greek where it is largest.

    def over(self, other: "Score") -> float:
        """These errors over the other's in equal time, in the geometric mean over the Greeks."""
        ratio = np.exp(np.log(self.errors / other.errors).mean())
        return float(ratio * (self.seconds / other.seconds) ** 0.5)


def scores(entrants: list[tuple[list[Callable], list]], exact: np.ndarray | float) -> list[Score]:
    """Each entrant has some ways to run, and some settings. It gets the best of both.

    The exact Greeks may have a row for each entrant.
    """
    ways = [[jax.jit(way) for way in own] for own, _ in entrants]
    runs = (
        partial(way, settings[0], jax.random.key(0))
        for own, (_, settings) in zip(ways, entrants, strict=True)
        for way in own
    )
    times, found = iter(race(*runs, seconds=3)), []
    for k, (own, (_, settings)) in enumerate(zip(ways, entrants, strict=True)):
        right = np.atleast_2d(exact)[k if np.ndim(exact) == 2 else 0]
        seconds = [next(times) for _ in own]
        misses = np.array([over_keys(own[np.argmin(seconds)], x) - right for x in settings])
        biases = np.ravel(misses[0].mean(axis=0) / misses[0].std(axis=0, ddof=1))
        errors = np.sqrt(np.mean(misses**2, axis=1)).min(axis=0)
        found.append(Score(errors, min(seconds), max(biases, key=abs)))
    return found


def row(contest: Contest) -> tuple[list[str], list[float]]:
    """The cells that describe our gradient, and its gains."""
    gradient, start = jax.jit(contest.by_decorator), time.perf_counter()
    gradient(contest.params, jax.random.key(0)).block_until_ready()
    first_call = time.perf_counter() - start

    def bumps(method: Callable) -> list[tuple[list[Callable], list]]:
        ways = ([partial(method, draw, mapped) for mapped in (in_turn, jax.vmap)] for draw in DRAWS)
        return [(own, BUMPS.tolist()) for own in ways]

    at, lawless = [contest.params], partial(contest.by_decorator, estimator=sj.Adaptive())
    smoothings = [([partial(contest.by_smoothing, draw)], WIDTHS.tolist()) for draw in DRAWS]
    entrants = [([gradient], at), ([lawless], at), *bumps(contest.by_bumps), *smoothings]
    ours, windows, *rivals = scores(entrants, contest.exact)
    on_equal_paths = rivals[0].over(ours._replace(seconds=rivals[0].seconds))
    gains = [on_equal_paths, *(rival.over(ours) for rival in rivals), rivals[0].over(windows)]
    if np.isfinite(contest.gamma):
        entrants = [([contest.gamma_by_decorator], at), *bumps(contest.gamma_by_bumps)]
        own, *theirs = scores(entrants, contest.gamma)
        gains += [rival.over(own) for rival in theirs]
    shares = 100 * ours.errors / np.abs(contest.exact)
    cells = [
        f"{shares.min():.2g} to {shares.max():.2g}",
        f"{ours.bias:+.2f}",
        f"{1e3 * ours.seconds:,.0f}, {1e3 * rivals[0].seconds:,.0f}",
        f"{first_call:.0f}",
    ]
    return cells, gains + [np.nan] * (8 - len(gains))


def summaries(gains: list[list[float]], blanks: int) -> Iterator[list[str]]:
    """The last rows of a table, with this many empty cells before the gains."""
    for name, summary in (("median", np.nanmedian), ("worst", np.nanmin), ("best", np.nanmax)):
        yield [f"**{name}**", *[""] * blanks, *(f"**{x:.2g}**" for x in summary(gains, axis=0))]


def groups() -> dict[str, dict[str, Contest]]:
    others = {"Heston barrier": Contest.of(line_payoffs.OTHERS["Heston barrier"])}
    notes = {name: Contest.of_note(note) for name, note in desk_notes.NOTES.items()}
    return {
        "textbook": {name: Contest.of(case) for name, case in line_payoffs.CONTRACTS.items()},
        "desk": others | notes,
    }


def draw_picture(gains: dict[str, list[float]], file: str) -> None:
    figure, ax = pyplot.subplots(figsize=(8, 4.6), layout="constrained")
    table = np.array(list(gains.values()))
    for k, name in enumerate(RIVALS):
        style = {"marker": "os"[k // 2], "color": f"C{k // 2}", "mfc": "none" if k % 2 else None}
        ax.semilogx(table[:, 1 + k], list(gains), linestyle="", label=name, **style)
    ax.axvline(1, color="black", linewidth=1)
    ax.set_xticks([0.25, 0.5, 1, 2, 4, 8, 16], ["¼", "½", "1", "2", "4", "8", "16"])
    ax.minorticks_off()
    ax.invert_yaxis()
    ax.grid(axis="y", alpha=0.3)
    ax.set_xlabel("the rival's error over ours, in equal time. Left of the line, the rival wins.")
    figure.legend(loc="outside upper center", ncols=len(RIVALS))
    figure.savefig(file, dpi=100)


def main(picture: str | None = None) -> None:
    print_setting()
    gains: dict[str, list[float]] = {}

    def rows(contests: dict[str, Contest]) -> Iterator[list[str]]:
        for name, contest in contests.items():
            cells, gains[name] = row(contest)
            yield [name, *cells, *(f"{x:.2g}".replace("nan", "") for x in gains[name])]
        yield from summaries([gains[name] for name in contests], len(cells))

    ours = ["error in %", "bias / deviation", "ms, and the bumps'", "first call in s"]
    last = ["bumps, with no law", *(f"gamma: {name}" for name in RIVALS[:2])]
    for name, contests in groups().items():
        print_table([name, *ours, "bumps on equal paths", *RIVALS, *last], rows(contests))
    if picture:
        draw_picture(gains, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
