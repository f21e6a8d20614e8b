"""`expectation` with a law, beside the best bump and the best smoothing in hindsight.

Run: python benchmarks/line.py [contracts] [notes] [others] [ladder] [hard] [sizes]

All times include drawing the random numbers.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import awkward_payoffs
import desk_notes
import exotics
import hard_payoffs
import jax
import jax.numpy as jnp
import line_payoffs
import numpy as np
from bumps import BUMPS
from busy import listed
from jax import Array, lax
from timing import print_chosen, race

import stochad_jax as sj

PATHS, SOBOL_PATHS, SEEDS = 10_000, 8192, 100
WIDTHS = np.geomspace(0.002, 0.064, 6)  # Of a sigmoid, as shares of the spot.


class Contest(NamedTuple):
    payoff: Callable[[Array, Array], Array]
    smoothed: Callable[..., Array] | None
    params: Array
    point: np.ndarray  # For each parameter, a bump of size 1.
    shape: tuple[int, ...]
    paths: int
    exact: np.ndarray
    gamma: float = np.nan  # In the first parameter, if it is known.

    @classmethod
    def of(cls, case: line_payoffs.Case) -> "Contest":
        (*exact, gamma), point = case.exact(), np.float32([1, 0.01])
        return cls(
            case.payoff,
            case.smoothed,
            case.params,
            point,
            case.shape,
            PATHS,
            np.array(exact),
            gamma,
        )

    def normals(self, key: Array) -> Array:
        return jax.random.normal(key, (self.paths, *self.shape))

    def sobol_points(self, key: Array) -> Array:
        return sj.sobol_normal(key, (SOBOL_PATHS, *self.shape), bridge=True)

    def by_line(self, params: Array, key: Array) -> Array:
        return jax.grad(sj.expectation(self.payoff, law="normal"))(params, self.normals(key))

    def gamma_by_line(self, params: Array, key: Array) -> Array:
        return jax.jvp(lambda p: self.by_line(p, key)[0], (params,), (jnp.eye(len(params))[0],))[1]

    def price(self, params: Array, z: Array) -> Array:
        return jax.vmap(self.payoff, (None, 0))(params, z).mean()

    def by_bumps(self, draw: Callable, mapped: Callable, size: Array, key: Array) -> Array:
        z, moves = draw(key), size * jnp.vstack([jnp.diag(self.point), -jnp.diag(self.point)])
        up, down = mapped(lambda move: self.price(self.params + move, z))(moves).reshape(2, -1)
        return (up - down) / (2 * size * self.point)

    def gamma_by_bumps(self, size: Array, key: Array) -> Array:
        z, move = self.normals(key), size * self.point * jnp.eye(len(self.point))[0]
        prices = lax.map(lambda k: self.price(self.params + k * move, z), jnp.arange(-1.0, 2))
        return jnp.diff(prices, 2) / move[0] ** 2

    def by_smoothing(self, width: Array, key: Array) -> Array:
        payoff = partial(self.smoothed, lambda x: jax.nn.sigmoid(x / width))
        return jax.grad(self._replace(payoff=payoff).price)(self.params, self.normals(key))


def in_turn(function: Callable) -> Callable:
    return partial(lax.map, function)


def over_keys(function: Callable, argument: object, seeds: int) -> np.ndarray:
    return np.array(
        [function(argument, key) for key in jax.random.split(jax.random.key(0), seeds)], float
    )


def least_error(function: Callable, sizes: np.ndarray, exact: np.ndarray, seeds: int) -> np.ndarray:
    """For each Greek, the RMSE at the size that turns out best."""
    found = np.array([over_keys(function, float(size), seeds) for size in sizes])
    return np.sqrt(np.mean((found - exact) ** 2, axis=1)).min(axis=0)


def geometric_mean(x: np.ndarray) -> float:
    return float(np.exp(np.log(x).mean()))


def row(contest: Contest, seeds: int = SEEDS) -> tuple[list[str], list[float]]:
    """Its cells, and the gains among them."""
    line, key, exact = jax.jit(contest.by_line), jax.random.key(0), contest.exact
    start = time.perf_counter()
    line(contest.params, key).block_until_ready()
    first_call = time.perf_counter() - start
    errors = over_keys(line, contest.params, seeds) - exact
    rmse = np.sqrt(np.mean(errors**2, axis=0))

    # Each rival has its sizes, and one or two ways to run. It gets the time of the quicker.
    rivals = [
        (BUMPS, [jax.jit(partial(contest.by_bumps, draw, way)) for way in (in_turn, jax.vmap)])
        for draw in (contest.normals, contest.sobol_points)
    ] + [(WIDTHS, [jax.jit(contest.by_smoothing)])] * bool(contest.smoothed)
    gains, times = [], []
    for sizes, ways in rivals:
        runs = (partial(way, float(sizes[0]), key) for way in ways)
        ours, *theirs = race(partial(line, contest.params, key), *runs, seconds=1.5)
        gain = geometric_mean(least_error(ways[np.argmin(theirs)], sizes, exact, seeds) / rmse)
        gains += [gain] * (not gains) + [gain * (min(theirs) / ours) ** 0.5]
        times = times or [ours, min(theirs)]
    gains += [np.nan] * (4 - len(gains))

    gamma, biases = "-", errors.mean(axis=0) / errors.std(axis=0, ddof=1)
    if np.isfinite(contest.gamma):
        ways = jax.jit(contest.gamma_by_line), jax.jit(contest.gamma_by_bumps)
        misses = over_keys(ways[0], contest.params, seeds) - contest.gamma
        gain = least_error(ways[1], BUMPS, contest.gamma, seeds)[0] / np.sqrt(np.mean(misses**2))
        ours, theirs = race(
            partial(ways[0], contest.params, key), partial(ways[1], 1.0, key), seconds=1.5
        )
        figures = gain, gain * (theirs / ours) ** 0.5
        gamma = f"{listed(np.array(figures), '.1f')} ({misses.mean() / misses.std(ddof=1):+.2f})"
    shares = 100 * rmse / np.abs(exact)
    cells = [
        listed(shares, ".2g") if len(shares) == 2 else f"{shares.min():.2g} to {shares.max():.2g}",
        f"{biases[np.argmax(np.abs(biases))]:+.2f}",
        *(f"{x:.1f}".replace("nan", "-") for x in gains),
        gamma,
        f"{1e3 * times[0]:,.0f}, {1e3 * times[1]:,.0f}",
        f"{first_call:.0f} s",
    ]
    return cells, gains


def with_median(contests: dict[str, Contest]) -> Iterator[list[str]]:
    gains = []
    for name, contest in contests.items():
        cells, found = row(contest)
        gains.append(found)
        yield [name, *cells]
    yield ["**median**", "", "", *(f"**{x:.1f}**" for x in np.median(gains, axis=0)), "", "", ""]


def contracts() -> Iterator[list[str]]:
    return with_median({name: Contest.of(case) for name, case in line_payoffs.CONTRACTS.items()})


def notes() -> Iterator[list[str]]:
    def contest(note: desk_notes.Note) -> Contest:
        params, point = jnp.array(note.params), np.full(len(note.params), 0.01, np.float32)
        given = note.payoff, note.payoff.smoothed, params, point, note.shape
        return Contest(*given, SOBOL_PATHS, np.array(note.exact))

    return with_median({name: contest(note) for name, note in desk_notes.NOTES.items()})


def others() -> Iterator[list[str]]:
    for name, case in line_payoffs.OTHERS.items():
        yield [name, *row(Contest.of(case), 10 if name == "range accrual" else SEEDS)[0]]


def ladder() -> Iterator[list[str]]:
    """One seed's delta and gamma of a barrier, beside the exact ones and those of a bump of 1."""
    terms, key = exotics.REFERENCE["up-out-25"], jax.random.key(0)
    contest = Contest.of(line_payoffs.contract(terms))
    z, price = contest.normals(key), jax.jit(contest.price)
    line = jax.jit(
        lambda params: (contest.by_line(params, key)[0], contest.gamma_by_line(params, key))
    )
    for spot in range(90, 111):
        at = [contest.params.at[0].set(spot + move) for move in (-1, 0, 1)]
        bumped = np.array([price(params, z) for params in at], float)
        exact = terms.exact_prices(spot + np.array([-0.1, 0, 0.1]), terms.market.volatility)
        deltas, gammas = zip(
            ((exact[2] - exact[0]) / 0.2, np.diff(exact, 2)[0] / 0.01),
            line(at[1]),
            ((bumped[2] - bumped[0]) / 2, np.diff(bumped, 2)[0]),
            strict=True,
        )
        yield [f"{spot}", *(f"{x:.4f}" for x in (*deltas, *gammas))]


def hard() -> Iterator[list[str]]:
    for name, case in (hard_payoffs.CASES | awkward_payoffs.CASES).items():
        mean = sj.expectation(case.payoff, law=case.law)
        gradient = jax.jit(
            lambda at, key, mean=mean, case=case: jax.grad(mean)(at, case.noise(key))
        )
        error = np.sqrt(np.mean((over_keys(gradient, case.at, 32) / case.exact - 1) ** 2))
        (spent,) = race(partial(gradient, case.at, jax.random.key(0)), seconds=0.2)
        yield [name, f"{case.exact:.4g}", f"{error:.2%}", f"{1e3 * spent:,.1f}"]


def sizes() -> Iterator[list[str]]:
    def barrier(params: Array, z: Array) -> Array:
        s = params[0] * jnp.exp(params[1] * jnp.cumsum(z) / len(z) ** 0.5)
        return jnp.all(s < 120) * jnp.maximum(s[-1] - 100, 0)

    def first_hit(params: Array, z: Array) -> Array:
        hit = params[0] * jnp.exp(params[1] * jnp.cumsum(z) / len(z) ** 0.5) > 110
        return jnp.where(hit.any(), 1 + jnp.argmax(hit) / len(z), 0)

    def note(params: Array, z: Array) -> Array:
        terms = desk_notes.Autocall(desk_notes.local_volatility, 2, 5, 1.0, 0.7)
        return terms(params.at[0].set(jnp.log(params[0] / 100)), z[:, None])

    accrual = line_payoffs.OTHERS["range accrual"].payoff
    payoffs = {
        "barrier": barrier,
        "first hit": first_hit,
        "accrual": accrual,
        "local volatility": note,
    }
    for name, payoff in payoffs.items():
        gradient, params = (
            jax.jit(jax.grad(sj.expectation(payoff, law="normal"))),
            jnp.array([100, 0.2]),
        )
        shapes = [(PATHS, 50), (10 * PATHS, 50), (PATHS, 500)]
        samples = [jax.random.normal(jax.random.key(0), shape) for shape in shapes]
        programs = [gradient.lower(params, z).compile() for z in samples]
        times = race(*(partial(f, params, z) for f, z in zip(programs, samples, strict=True)))
        memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
        pairs = zip(times, memory, strict=True)
        yield [name, *(f"{1e3 * spent:,.0f} ms, {size / 1e6:,.0f} MB" for spent, size in pairs)]


FIGURES = [
    *("error in %", "bias / deviation", "gain", "in equal time", "over Sobol bumps"),
    *("over smoothing", "gamma", "ms, and the bumps'", "first call"),
]
GREEKS = [f"{greek}: {way}" for greek in ("delta", "gamma") for way in ("exact", "line", "bump")]
TABLES = {
    "contracts": (["contract", *FIGURES], contracts),
    "notes": (["note", *FIGURES], notes),
    "others": (["payoff", *FIGURES], others),
    "ladder": (["spot", *GREEKS], ladder),
    "hard": (["payoff", "derivative", "error", "ms"], hard),
    "sizes": (["payoff", "10,000 paths × 50 dates", "10 times the paths", "the dates"], sizes),
}

if __name__ == "__main__":
    print_chosen(TABLES)
