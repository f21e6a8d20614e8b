"""Payoffs with many comparisons, most of which feed back into the state, and their gradients.

Each takes its parameters and one path's noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.scipy.special import ndtr
from timing import in_turn


def prices(params: Array, z: Array, period: float, rate: float = 0.0) -> Array:
    """A Black-Scholes path, from the spot and the volatility."""
    spot, volatility = params[:2]
    moves = (rate - volatility**2 / 2) * period + volatility * period**0.5 * z
    return spot * jnp.exp(jnp.cumsum(moves))


def counted_barrier(params: Array, z: Array) -> Array:
    """Pays 1 if the price closes at or below 80 on three days."""
    return 1.0 * (jnp.sum(prices(params, z, 1 / 252) <= 80) >= 3)


def margin(params: Array, z: Array) -> Array:
    """The mean exposure under a margin agreement with a threshold and a least transfer."""
    start, volatility, threshold, least = params

    def day(state: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        held = state[0] + state[1]
        gap, back = value - held, threshold - least
        call = jnp.where(gap > threshold + least, gap - threshold, 0.0)
        call = jnp.where(gap < -threshold - least, gap + threshold, call)
        call = jnp.where((held > 0) & (gap < back), jnp.minimum(gap - threshold, 0), call)
        call = jnp.where((held < 0) & (gap > -back), jnp.maximum(gap + threshold, 0), call)
        return (held, call), jnp.maximum(gap, 0)

    return lax.scan(day, (0.0, 0.0), start + volatility * 0.5 * jnp.cumsum(z))[1].mean()


def inventory(params: Array, demands: Array) -> Array:
    """The daily cost of ordering up to one level whenever the stock falls below another."""
    low, high, mean_demand = params

    def day(state: tuple[Array, ...], demand: Array) -> tuple[tuple[Array, ...], Array]:
        stock, due_next, due_later = state
        stock -= demand
        position = stock + due_next + due_later
        order = (position < low) * (high - position)
        cost = 36 * (order > 0) + 2 * order + stock * (stock > 0) - 4 * stock * (stock < 0)
        return (stock + due_next, due_later, order), cost

    return lax.scan(day, (400.0, 0.0, 0.0), mean_demand * demands)[1].mean()


def epidemic(params: Array, key: Array) -> Array:
    """How many of 20 people have recovered by time 4, simulated event by event."""
    moves = jnp.array([[-1.0, 1, 0], [0, -1, 1]])

    def event(state: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], None]:
        (people, time, is_done), (for_time, for_kind) = state, random.split(key)
        rates = jnp.array([params[0] * people[0] * people[1] / 20, params[1] * people[1]])
        is_over = rates.sum() < 1e-10
        total = jnp.where(is_over, 1.0, rates.sum())
        later = jnp.where(is_over, 1e30, time + random.exponential(for_time) / total)
        is_done |= later >= 4
        changed = people + moves[random.choice(for_kind, 2, p=rates / total)]
        return (jnp.where(is_done, people, changed), jnp.where(is_done, time, later), is_done), None

    return lax.scan(event, (jnp.array([18.0, 2, 0]), 0.0, False), random.split(key, 38))[0][0][2]


def accumulated(s: Array) -> Array:
    """Buys a share a day at 90, or two below 90, until the price reaches 105. Settled monthly."""
    shares = jnp.cumprod(s < 105) * jnp.where(s < 90, 2.0, 1.0)
    return shares.reshape(-1, 21).sum(1) @ (s[20::21] - 90)


def accumulator(params: Array, z: Array) -> Array:
    return accumulated(prices(params, z, 1 / 252, 0.03))


def range_accrual(params: Array, z: Array) -> Array:
    s = prices(params, z, 1 / len(z))
    return ((s >= 85) & (s <= 105)).mean()


def barrier_by_argmax(params: Array, z: Array) -> Array:
    s = prices(params, z, 0.004, 0.1)
    return jnp.exp(-0.05) * jnp.where(s[jnp.argmax(s)] < 120, jnp.maximum(s[-1] - 100, 0), 0)


def himalaya(params: Array, z: Array) -> Array:
    """Each year the best of the assets that are left is locked in and taken out."""
    volatilities = jnp.full((1, 5), 0.25).at[0, 0].set(params[1])
    shocks = z @ np.linalg.cholesky(0.4 + 0.6 * np.eye(5)).T
    logs = jnp.cumsum(0.03 - volatilities**2 / 2 + volatilities * shocks, axis=0)
    left, total = jnp.ones(5), 0.0
    for row in jnp.ones((1, 5)).at[0, 0].set(params[0]) * jnp.exp(logs):
        best = (row * left).max()
        left, total = left * (row * left != best), total + best
    return jnp.maximum(total / 5 - 1, 0)


def spike_count(params: Array, z: Array) -> Array:
    """How often a neuron fires, if it leaks, and is reset whenever it passes a threshold."""
    drive, threshold = params

    def step(v: Array, z: Array) -> tuple[Array, Array]:
        v = 0.9 * v + drive + 0.2 * z
        return jnp.where(v > threshold, 0.0, v), jnp.heaviside(v - threshold, 0.0)

    return lax.scan(step, 0.0, z)[1].sum()


def parisian(params: Array, z: Array) -> Array:
    """A call that is lost after five days in a row below 90."""

    def day(state: tuple[Array, Array], s: Array) -> tuple[tuple[Array, Array], None]:
        days = jnp.where(s < 90, state[0] + 1, 0)
        return (days, state[1] | (days >= 5)), None

    s = prices(params, z, 1 / 252)
    return jnp.where(lax.scan(day, (0, False), s)[0][1], 0, jnp.maximum(s[-1] - 95, 0))


def target_redemption(params: Array, z: Array) -> Array:
    """Weekly gains above 100 until they add up to 25, and double losses below 92."""

    def week(gains: Array, s: Array) -> tuple[Array, Array]:
        is_alive, gain = gains < 25, jnp.maximum(s - 100, 0)
        paid = jnp.where(s > 100, gain, 2 * (s - 100) * (s < 92))
        return gains + is_alive * gain, is_alive * paid

    return lax.scan(week, 0.0, prices(params, z, 1 / 52))[1].sum()


def rebalancing(params: Array, z: Array) -> Array:
    """The cost of trades and of drift, if a weight is reset whenever it leaves a band."""
    band, volatility = params

    def day(weight: Array, z: Array) -> tuple[Array, Array]:
        grown = weight * jnp.exp(volatility * z / 252**0.5)
        weight = grown / (grown + 1 - weight)
        drift = jnp.abs(weight - 0.6)
        cost = (drift > band) * (1 + 20 * drift) + 30 * drift**2
        return jnp.where(drift > band, 0.6, weight), cost

    return lax.scan(day, 0.6, z)[1].sum()


def queue(params: Array, times: Array) -> Array:
    """A penalty for each customer who faces a wait of over 1, and more for one who turns away."""
    arrival_rate, service_rate, patience = params

    def customer(wait: Array, times: Array) -> tuple[Array, Array]:
        wait = jnp.maximum(wait - times[0] / arrival_rate, 0)
        joins = wait < patience
        return wait + joins * times[1] / service_rate, 1.0 * (wait > 1) + 2.0 * ~joins

    return lax.scan(customer, 0.0, times)[1].mean()


def third_default(params: Array, z: Array) -> Array:
    """The loss on the third of ten names to default, if that comes within five years."""
    hazards = jnp.linspace(0.05, 0.2, 10).at[0].set(params[0])
    times = -jnp.log(ndtr(params[1] ** 0.5 * z[0] + (1 - params[1]) ** 0.5 * z[1:])) / hazards
    name = jnp.argsort(times)[2]
    return (times[name] < 5) * jnp.linspace(1, 0.2, 10)[name] * jnp.exp(-0.03 * times[name])


def race(params: Array, z: Array) -> Array:
    """Pays 1 if the price rises above 112 before it falls below 90."""
    s = prices(params, z, 0.01)
    up, down = (jnp.where(hit.any(), jnp.argmax(hit), len(z)) for hit in (s > 112, s < 90))
    return 1.0 * (up < down)


def barrier_under_qe(params: Array, z: Array) -> Array:
    """An up-and-out call under Heston's model, by Andersen's quadratic-exponential scheme."""
    (spot, xi), period, level, rho = params, 1 / len(z), 0.04, -0.7
    decay = np.exp(-period).item()

    def step(state: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], Array]:
        x, v = state
        mean = level + (v - level) * decay
        psi = xi**2 * (1 - decay) * (v * decay + level * (1 - decay) / 2) / mean**2
        b2, p = 2 / psi - 1 + jnp.sqrt(2 / psi) * jnp.sqrt(2 / psi - 1), (psi - 1) / (psi + 1)
        quadratic = mean / (1 + b2) * (jnp.sqrt(b2) + z[0]) ** 2
        tail = jnp.log((1 - p) / ndtr(-z[0])) * mean / (1 - p)
        new = jnp.where(psi <= 1.5, quadratic, jnp.where(ndtr(z[0]) <= p, 0, tail))
        integral = (v + new) / 2 * period
        x += rho / xi * (new - v - level * period + integral) - integral / 2
        x += jnp.sqrt((1 - rho**2) * integral) * z[1]
        return (x, new), x

    s = spot * jnp.exp(lax.scan(step, (0.0, level), z)[1])
    return jnp.all(s < 120) * jnp.maximum(s[-1] - 100, 0)


def normals(*shape: int) -> Callable[[Array, int], Array]:
    return lambda key, paths: random.normal(key, (paths, *shape))


def exponentials(*shape: int) -> Callable[[Array, int], Array]:
    return lambda key, paths: random.exponential(key, (paths, *shape))


class Case(NamedTuple):
    """A payoff, and by parameter its value, its 1% bump, its derivative and the error of that.

    The derivatives are from small bumps on millions of paths. Those of the epidemic, the range
    accrual and the barrier by argmax are exact, and their errors allow for rounding.
    """

    payoff: Callable[[Array, Array], Array]
    noise: Callable[[Array, int], Array]  # From a key and a number of paths.
    by_parameter: list[tuple[float, float, float, float]]

    @property
    def columns(self) -> np.ndarray:
        return np.array(self.by_parameter, np.float32).T

    def price(self, params: Array, noise: Array) -> Array:
        return jax.vmap(self.payoff, (None, 0))(params, noise).mean()

    def bumped(self, size: float, noise: Array, mapped: Callable = in_turn) -> Array:
        """Central differences on the same paths, with steps of this many times 1%."""
        params, steps = self.columns[0], size * self.columns[1]
        moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
        up, down = mapped(lambda move: self.price(params + move, noise))(moves).reshape(2, -1)
        return (up - down) / (2 * steps)


REFERENCE = {
    "counted barrier": Case(
        counted_barrier, normals(252), [(92, 1, -0.030123, 9e-5), (0.22, 0.01, 1.9289, 0.0072)]
    ),
    "margin": Case(
        margin,
        normals(20),
        [
            *[(0.5, 0.02, 0.17287, 1.4e-4), (2, 0.02, 0.11183, 1e-4)],
            *[(1, 0.02, 0.33372, 1.5e-4), (0.3, 0.02, 0.005334, 1e-4)],
        ],
    ),
    "inventory": Case(
        inventory,
        exponentials(30),
        [(400, 4, 0.25946, 1.7e-4), (800, 8, 0.4312, 1.1e-4), (100, 1, 1.6598, 6.9e-4)],
    ),
    "epidemic": Case(
        epidemic, random.split, [(1.2, 0.012, 6.028, 1e-3), (0.5, 0.005, 0.407, 1e-3)]
    ),
    "accumulator": Case(
        accumulator, normals(126), [(100, 1, 25.232, 0.056), (0.25, 0.01, -3400.9, 2.6)]
    ),
    "range accrual": Case(
        range_accrual, normals(252), [(100, 1, -0.01541478, 2e-6), (0.2, 0.01, -1.677818, 2e-4)]
    ),
    "barrier by argmax": Case(
        barrier_by_argmax, normals(125), [(100, 1, 0.022323, 1e-5), (0.2, 0.01, -20.1276, 2e-3)]
    ),
    "himalaya": Case(
        himalaya, normals(5, 5), [(1.1, 0.01, 0.14486, 1.7e-4), (0.3, 0.01, 0.070535, 1.5e-4)]
    ),
    "spike count": Case(
        spike_count, normals(40), [(0.15, 0.0015, 32.02, 0.025), (1, 0.01, -5.481, 0.004)]
    ),
}
OTHERS = {
    "Parisian": Case(
        parisian, normals(126), [(100, 1, 0.73895, 4.2e-4), (0.25, 0.01, 17.022, 0.028)]
    ),
    "target redemption": Case(
        target_redemption, normals(52), [(101, 1, 44.25, 0.043), (0.15, 0.01, -2225.1, 2.3)]
    ),
    "rebalancing": Case(
        rebalancing, normals(126), [(0.02, 0.0002, -374.7, 1.2), (0.25, 0.0025, 38.806, 0.1)]
    ),
    "queue": Case(
        queue,
        exponentials(50, 2),
        [(0.9, 0.009, 1.1782, 0.0015), (1, 0.01, -1.3445, 0.0017), (3, 0.03, -0.02753, 3.3e-4)],
    ),
    "third default": Case(
        third_default, normals(11), [(0.12, 0.0012, 0.3749, 0.0029), (0.3, 0.01, -0.21177, 5e-4)]
    ),
    "race to two levels": Case(
        race, normals(100), [(100, 1, 0.040875, 7.4e-5), (0.2, 0.01, 0.6085, 0.0053)]
    ),
    "barrier under Heston QE": Case(
        barrier_under_qe, normals(24, 2), [(100, 1, 0.2964, 8.1e-4), (0.6, 0.01, 0.944, 0.039)]
    ),
}
# The inventory's first stock equals its reorder level, so its cost has a kink in that level. The
# windows give the mean of the two slopes there, and a law gives this one from the right.
FROM_THE_RIGHT = {"inventory": (0.2387, 1e-3)}
