"""`expectation` beside four other methods, on two contracts with many parameters.

Run: python benchmarks/many_parameters.py

An *error* is the geometric mean over the parameters of the RMSE, as a share of the derivative.
Each rival runs on random numbers and on Sobol points.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from exotics import given_survival, ndtr
from headline import DRAWS, PATHS, Score, over_keys, scores
from jax import Array, lax
from timing import print_setting, print_table

import stochad_jax as sj

# Each rival gets the best of these for each parameter, chosen with hindsight.
BUMPS, WIDTHS, NO_SIZE = 0.005 * 2.0 ** np.arange(5), 0.002 * 2.0 ** np.arange(6), np.zeros(1)
# Each gradient as a function of (size, params, normals), with the sizes that are tried.
Methods = dict[str, tuple[Callable[..., Array], np.ndarray]]
Step = Callable[[Array], Array]

# The barrier is on the logarithm x of the price over that of today, and runs for a year. Its
# parameters are the logarithm of the spot, and a volatility for each period.
DATES, LEVEL = 25, 0.25


def hard_step(x: Array) -> Array:
    return 1.0 * (x > 0)


def by_bumps_and_smoothing(payoff: Callable[..., Array]) -> Methods:
    """The payoff takes the parameters, one path's normals, and a step function."""

    def price(params: Array, z: Array, step: Step = hard_step) -> Array:
        return jax.vmap(lambda z: payoff(params, z, step))(z).mean()

    def bump(size: Array, params: Array, z: Array) -> Array:
        moves = size * jnp.concatenate([jnp.eye(len(params)), -jnp.eye(len(params))])
        up, down = lax.map(lambda move: price(params + move, z), moves).reshape(2, -1)
        return (up - down) / (2 * size)

    def smoothed(width: Array, params: Array, z: Array) -> Array:
        return jax.grad(price)(params, z, lambda x: jax.nn.sigmoid(x / width))

    return {"bumps": (bump, BUMPS), "smoothing": (smoothed, WIDTHS)}


def call(x: Array) -> Array:
    return jnp.maximum(jnp.exp(x) - 1, 0)


def moves(params: Array) -> tuple[Array, Array]:
    """The mean and the deviation of each period's move in x."""
    deviation = params[1:] / DATES**0.5
    return (-(deviation**2) / 2).at[0].add(params[0]), deviation


def exact_gradient(params: np.ndarray) -> np.ndarray:
    """By backward induction on a fine grid, with each period as a product of Fourier transforms."""
    cells = 2**15

    def value(params: Array) -> Array:
        x = (jnp.arange(cells) - cells // 2) * (6 / cells)
        frequency = 2 * np.pi * jnp.fft.rfftfreq(cells, 6 / cells)
        (means, deviations), later = moves(params), call(x)
        for date in reversed(range(DATES)):
            now = later * jnp.clip((LEVEL - x) * cells / 6 + 0.5, 0, 1)
            kernel = jnp.exp(1j * frequency * means[date] - (frequency * deviations[date]) ** 2 / 2)
            later = jnp.fft.irfft(jnp.fft.rfft(now) * kernel)
        return later[cells // 2]

    with jax.enable_x64():
        return np.array(jax.grad(value)(jnp.asarray(params, float)))


def barrier(params: Array, z: Array, step: Step = hard_step) -> Array:
    mean, deviation = moves(params)
    x = jnp.cumsum(mean + deviation * z)
    return step(LEVEL - x.max()) * call(x[-1])


def by_survival(params: Array, z: Array) -> Array:
    """Each step is drawn given survival, and the last is in closed form."""
    means, deviations = moves(params)

    def date(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        (x, alive), (mean, deviation, z) = state, inputs
        survives, move = given_survival((LEVEL - x - mean) / deviation, z)
        return (x + mean + deviation * move, alive * survives), None

    start = jnp.zeros(len(z)), jnp.ones(len(z))
    (x, alive), _ = lax.scan(date, start, (means[:-1], deviations[:-1], z.T[:-1]))
    x, last = x + means[-1], deviations[-1]
    low, high = -x / last, (LEVEL - x) / last
    asset = jnp.exp(x + last**2 / 2) * (ndtr(high - last) - ndtr(low - last))
    return jnp.mean(alive * (asset - ndtr(high) + ndtr(low)))


def barrier_methods() -> Methods:
    def ratio(_: Array, params: Array, z: Array) -> Array:
        payoffs, (_, deviation) = jax.vmap(barrier, (None, 0))(params, z), moves(params)
        centred = (payoffs - payoffs.mean()) / (len(z) - 1)
        by_move = centred @ z / deviation, centred @ (z * z - 1) / deviation
        return jax.vjp(moves, params)[1](by_move)[0]

    return by_bumps_and_smoothing(barrier) | {
        "likelihood ratio": (ratio, NO_SIZE),
        "one-step survival": (lambda _, params, z: jax.grad(by_survival)(params, z), NO_SIZE),
    }


# The note runs for two years in monthly steps, on three assets. Its parameters are the logarithms
# of their spots, and the levels of their volatilities.
MONTHS, CHOLESKY = 24, np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).astype(np.float32)
KNOTS, SKEW = np.float32([-0.6, -0.25, 0.1, 0.5]), np.float32([1.45, 1.15, 0.95, 0.9])


def monthly(params: Array, x: Array) -> tuple[Array, Array]:
    """The mean and the deviation of a month's move from x."""
    deviation = params[3:] * jnp.interp(x, KNOTS, SKEW) / 12**0.5
    return -(deviation**2) / 2, deviation


def logs(params: Array, z: Array) -> Array:
    def month(x: Array, shock: Array) -> tuple[Array, Array]:
        mean, deviation = monthly(params, x)
        return (x + mean + deviation * shock,) * 2

    return lax.scan(month, params[:3], z @ CHOLESKY.T)[1]


def paid(x: Array, step: Step) -> Array:
    """Called each half year if the worst is at its start, and knocked in monthly at 70%."""
    worst, total, alive = x.min(axis=1), 0.0, 1.0
    for k in range(1, 5):
        called = step(worst[6 * k - 1])
        total, alive = total + alive * called * (1 + 0.05 * k), alive * (1 - called)
    loss = jnp.maximum(1 - jnp.exp(worst[-1]), 0)
    return total + alive * (1 - step(np.log(0.7) - worst.min()) * loss)


def note(params: Array, z: Array, step: Step = hard_step) -> Array:
    return paid(logs(params, z), step)


def note_methods() -> Methods:
    def log_density(params: Array, x: Array) -> Array:
        before = jnp.concatenate([params[None, :3], x[:-1]])
        mean, deviation = jax.vmap(partial(monthly, params))(before)
        z = (x - before - mean) / deviation @ np.linalg.inv(CHOLESKY).T
        return -jnp.sum(z * z / 2 + jnp.log(deviation))

    def ratio(_: Array, params: Array, z: Array) -> Array:
        x = jax.vmap(partial(logs, params))(z)
        payoffs = jax.vmap(lambda x: paid(x, hard_step))(x)
        centred = (payoffs - payoffs.mean()) / (len(z) - 1)
        return jax.grad(lambda p: centred @ jax.vmap(partial(log_density, p))(x))(params)

    return by_bumps_and_smoothing(note) | {"likelihood ratio": (ratio, NO_SIZE)}


def compared(
    payoff: Callable, methods: Methods, params: np.ndarray, shape: tuple, exact: np.ndarray | None
) -> Iterator[list[str]]:
    """With no exact gradient, our mean over 400 seeds stands for it."""

    def with_draws(gradient: Callable, draw: Callable) -> Callable:
        return lambda size, key: gradient(size, jnp.asarray(params), draw(key, (PATHS, *shape)))

    def ours(law: str | None) -> Callable:
        gradient = jax.grad(sj.expectation(payoff, law=law))
        return jax.jit(lambda at, key: gradient(at, jax.random.normal(key, (PATHS, *shape))))

    with_law = ours("normal")
    exact = over_keys(with_law, params, 400).mean(axis=0) if exact is None else exact
    entrants = [([with_law], [params]), ([ours(None)], [params])]
    for gradient, sizes in methods.values():
        entrants += [([with_draws(gradient, draw)], sizes.tolist()) for draw in DRAWS]
    best, lawless, *rivals = scores(entrants, exact)

    def cells(*found: Score) -> list[str]:
        error = np.exp(np.log(found[0].errors / np.abs(exact)).mean())
        gains = ", ".join(f"{one.over(best):.2g}" for one in found)
        return [f"{error:.1%}, {1e3 * found[0].seconds:,.0f} ms", gains]

    yield ["with a law", *cells(best)]
    yield ["with no law", *cells(lawless)]
    for k, name in enumerate(methods):
        yield [name, *cells(*rivals[2 * k : 2 * k + 2])]


if __name__ == "__main__":
    print_setting()
    columns = ["error, time", "gain in equal time, and on Sobol points"]
    at = np.float32([0] + [0.2] * DATES)
    rows = compared(barrier, barrier_methods(), at, (DATES,), exact_gradient(at))
    print_table(["barrier", *columns], rows)
    at = np.float32([0, 0.02, -0.02, 0.2, 0.25, 0.3])
    print_table(["worst-of note", *columns], compared(note, note_methods(), at, (MONTHS, 3), None))
