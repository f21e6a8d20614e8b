"""The line beside the windows and four other methods, on two contracts with many parameters.

Run: python benchmarks/line_rivals.py

An *error* is the geometric mean over the parameters of the RMSE, as a share of the derivative.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import rivals
from exotics import given_survival, ndtr
from jax import Array, lax
from rivals import BUMPS, WIDTHS, Step
from timing import print_setting, print_table, race

import stochad_jax as sj

PATHS, SEEDS, NO_SIZE = 10_000, 48, np.zeros(1)
# Each gradient as a function of (size, params, normals), with the sizes that are tried.
Methods = dict[str, tuple[Callable[..., Array], np.ndarray]]

DATES, LEVEL = 25, 0.25
BARRIER = rivals.Contract(
    DATES,
    lambda x, step: step(LEVEL - x.max()) * rivals.call(x[-1]),
    lambda x, step, date, later: step(LEVEL - x) * (rivals.call(x) if date == DATES - 1 else later),
)


def ours(payoff: Callable[[Array, Array], Array]) -> Methods:
    def gradient(law: str | None, _: Array, params: Array, z: Array) -> Array:
        return jax.grad(sj.expectation(payoff, law=law))(params, z)

    return {
        "line": (partial(gradient, "normal"), NO_SIZE),
        "windows": (partial(gradient, None), NO_SIZE),
    }


def barrier(params: Array, z: Array) -> Array:
    mean, deviation = rivals.moves(params, DATES)
    x = jnp.cumsum(mean + deviation * z)
    return jnp.all(x < LEVEL) * rivals.call(x[-1])


def by_survival(params: Array, z: Array) -> Array:
    """Each step is drawn given survival, and the last is in closed form."""
    means, deviations = rivals.moves(params, DATES)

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
    others = {k: x for k, x in rivals.methods(BARRIER).items() if k not in rivals.OURS}
    survival = (lambda _, params, z: jax.grad(by_survival)(params, z)), NO_SIZE
    return ours(barrier) | others | {"one-step survival": survival}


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


def note(params: Array, z: Array, step: Step = lambda x: 1.0 * (x > 0)) -> Array:
    return paid(logs(params, z), step)


def note_methods() -> Methods:
    def price(params: Array, z: Array, *step: Step) -> Array:
        return jax.vmap(lambda z: note(params, z, *step))(z).mean()

    def bump(size: Array, params: Array, z: Array) -> Array:
        moves = size * jnp.concatenate([jnp.eye(6), -jnp.eye(6)])
        up, down = lax.map(lambda move: price(params + move, z), moves).reshape(2, -1)
        return (up - down) / (2 * size)

    def log_density(params: Array, x: Array) -> Array:
        before = jnp.concatenate([params[None, :3], x[:-1]])
        mean, deviation = jax.vmap(partial(monthly, params))(before)
        z = (x - before - mean) / deviation @ np.linalg.inv(CHOLESKY).T
        return -jnp.sum(z * z / 2 + jnp.log(deviation))

    def ratio(_: Array, params: Array, z: Array) -> Array:
        x = jax.vmap(partial(logs, params))(z)
        payoffs = jax.vmap(lambda x: paid(x, lambda t: 1.0 * (t > 0)))(x)
        centred = (payoffs - payoffs.mean()) / (len(z) - 1)
        return jax.grad(lambda p: centred @ jax.vmap(partial(log_density, p))(x))(params)

    def smoothed(width: Array, params: Array, z: Array) -> Array:
        return jax.grad(price)(params, z, lambda x: jax.nn.sigmoid(x / width))

    others = {"bump": (bump, BUMPS), "likelihood ratio": (ratio, NO_SIZE)}
    return ours(note) | others | {"smoothing": (smoothed, WIDTHS)}


def compared(
    methods: Methods, params: np.ndarray, shape: tuple[int, ...], exact: np.ndarray | None
) -> Iterator[list[str]]:
    """With no exact gradient, the line's mean over all seeds stands for it."""

    def with_draws(gradient: Callable) -> Callable:
        return jax.jit(
            lambda size, p, key: gradient(size, p, jax.random.normal(key, (PATHS, *shape)))
        )

    runs = {name: with_draws(gradient) for name, (gradient, _) in methods.items()}
    keys = jax.random.split(jax.random.key(0), SEEDS)
    found = {
        name: np.array([[runs[name](float(size), params, key) for size in sizes] for key in keys])
        for name, (_, sizes) in methods.items()
    }
    truth = found["line"].mean(axis=(0, 1)) if exact is None else exact
    times = race(*(partial(run, 0.01, params, keys[0]) for run in runs.values()))
    errors = [
        np.exp(np.log(np.sqrt(np.mean((x / truth - 1) ** 2, axis=0)).min(axis=0)).mean())
        for x in found.values()
    ]
    for (name, x), error, time in zip(found.items(), errors, times, strict=True):
        gain = error / errors[0]
        # The smallest size has next to no bias, and so tests the line's.
        gaps = x[:, 0] - (found["line"][:, 0] if exact is None and name != "line" else truth)
        gap = np.max(np.abs(gaps.mean(axis=0)) / gaps.std(axis=0, ddof=1)) * SEEDS**0.5
        ratios = f"{gain:.2f}, {gain * (time / times[0]) ** 0.5:.2f}"
        yield [name, f"{error:.1%}", f"{1e3 * time:,.0f} ms", ratios, f"{gap:.1f}"]


if __name__ == "__main__":
    print_setting()
    columns = ["error", "time", "error over the line's", "largest gap"]
    at = np.float32([0] + [0.2] * DATES)
    exact = rivals.exact_gradient(BARRIER, at)
    print_table(["barrier", *columns], compared(barrier_methods(), at, (DATES,), exact))
    at = np.float32([0, 0.02, -0.02, 0.2, 0.25, 0.3])
    print_table(["worst-of note", *columns], compared(note_methods(), at, (MONTHS, 3), None))
