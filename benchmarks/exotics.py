"""Barriers and autocallables under Black-Scholes, with Greeks that owe nothing to the estimators.

Each contract has a spot of 100 and evenly spaced dates, and is discounted. It gives its price on a
sample through `finance`, its exact price by quadrature, and a one-step-survival estimator.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, erfinv
from scipy import interpolate, signal, special

from stochad_jax import finance

SPOT = 100.0


@dataclass(frozen=True)
class Market:
    rate: float
    volatility: float
    maturity: float
    dates: int

    @property
    def times(self) -> np.ndarray:
        return self.maturity * np.arange(1, self.dates + 1) / self.dates

    @property
    def discounts(self) -> np.ndarray:
        return np.exp(-self.rate * self.times)

    def brownian(self, z: Array) -> Array:
        """The Brownian motion by (path, date). All bumps share it."""
        return (self.maturity / self.dates) ** 0.5 * jnp.cumsum(z, axis=1)

    def prices(self, spot: Array, volatility: Array, brownian: Array) -> Array:
        drift = (self.rate - volatility**2 / 2) * self.times[None]
        return spot * jnp.exp(drift + volatility * brownian)

    def step(self, volatility: Array | float) -> tuple[Array | float, Array | float]:
        """The mean and deviation of one period's move in the log of the price."""
        period = self.maturity / self.dates
        return (self.rate - volatility**2 / 2) * period, volatility * period**0.5


class Grid:
    """Backward induction on cells of log S. A value is held as its mean over each cell."""

    CELLS = 2**15

    def __init__(self, market: Market, volatility: float) -> None:
        reach = 8 * market.volatility * market.maturity**0.5
        self.width = 2 * reach / self.CELLS
        self.x = np.log(SPOT) + self.width * (np.arange(self.CELLS + 1) - self.CELLS // 2)
        self.s = np.exp(self.x)
        drift, deviation = market.step(volatility)
        half = int(9 * deviation / self.width)
        moves = self.width * np.arange(half, -half - 1, -1)
        self.kernel = special.softmax(-(((moves - drift) / deviation) ** 2) / 2)

    def above(self, level: float) -> np.ndarray:
        """The share of each cell that lies above a price."""
        with np.errstate(divide="ignore"):
            return np.clip((self.x - np.log(level)) / self.width + 0.5, 0, 1)

    def earlier(self, value: np.ndarray) -> np.ndarray:
        """The expectation of a value, one period before."""
        padded = np.pad(value, len(self.kernel) // 2, mode="edge")
        return signal.fftconvolve(padded, self.kernel, mode="valid")

    def at_spot(self, value: np.ndarray) -> np.ndarray:
        """The value, delta and gamma."""
        low, middle, high = value[self.CELLS // 2 - 1 : self.CELLS // 2 + 2]
        first, second = (high - low) / (2 * self.width), (high - 2 * middle + low) / self.width**2
        return np.array([middle, first / SPOT, (second - first) / SPOT**2])


@dataclass(frozen=True)
class Exotic:
    market: Market

    def today(self, grid: Grid) -> np.ndarray:
        """The value at time 0, by spot."""
        raise NotImplementedError

    def payoff(self, spot: Array, volatility: Array, brownian: Array) -> Array:
        """What each path pays, through `finance`."""
        raise NotImplementedError

    def price(self, spot: Array, volatility: Array, brownian: Array) -> Array:
        return self.payoff(spot, volatility, brownian).mean()

    def exact_prices(self, spots: np.ndarray | float, volatility: float) -> np.ndarray:
        grid = Grid(self.market, volatility)
        return interpolate.CubicSpline(grid.x, self.today(grid))(np.log(spots))

    @functools.cached_property
    def exact(self) -> dict[str, float]:
        bump = 5e-4
        grids = [Grid(self.market, self.market.volatility + k * bump) for k in (-1, 0, 1)]
        low, middle, high = (grid.at_spot(self.today(grid)) for grid in grids)
        vega, vanna, _ = (high - low) / (2 * bump)
        volga = (high - 2 * middle + low)[0] / bump**2
        names = ("value", "delta", "gamma", "vega", "vanna", "volga")
        return dict(zip(names, map(float, (*middle, vega, vanna, volga)), strict=True))


@dataclass(frozen=True)
class Barrier(Exotic):
    kind: str
    barrier: float | tuple[float, ...]
    strike: float = 100.0
    put: bool = False
    rebate_at_hit: float = 0.0

    def payoff(self, spot: Array, volatility: Array, brownian: Array) -> Array:
        rebate = {"rebate": self.rebate_at_hit, "rebate_paid": "at hit"}
        return finance.barrier_option(
            self.market.prices(spot, volatility, brownian),
            self.strike,
            self.barrier,
            kind=self.kind,
            put=self.put,
            discount=self.market.discounts,
            **(rebate if self.rebate_at_hit else {}),
        )

    @property
    def _levels(self) -> np.ndarray:
        return np.broadcast_to(self.barrier, self.market.dates)

    def today(self, grid: Grid) -> np.ndarray:
        discounts, sign = self.market.discounts, -1 if self.put else 1
        plain = out = discounts[-1] * np.maximum(sign * (grid.s - self.strike), 0)
        for level, discount in zip(self._levels[::-1], discounts[::-1], strict=True):
            clear = grid.above(level) if self.kind.startswith("down") else 1 - grid.above(level)
            out = grid.earlier(clear * out + (1 - clear) * self.rebate_at_hit * discount)
            plain = grid.earlier(plain)
        return out if self.kind.endswith("out") else plain - out

    def by_survival(self, spot: Array, volatility: Array, z: Array) -> Array:
        """The price with each step drawn given survival, and the last step in closed form.

        It is smooth in the spot and the volatility, so plain `jax.grad` gives its Greeks.
        """
        market, side = self.market, -1 if self.kind.startswith("down") else 1
        drift, deviation = market.step(volatility)
        levels, discounts = np.log(self._levels), market.discounts

        def date(state: tuple, inputs: tuple) -> tuple[tuple, None]:
            (x, alive, paid), (z, level, discount) = state, inputs
            survives, move = given_survival(side * (level - x - drift) / deviation, z)
            paid += alive * (1 - survives) * self.rebate_at_hit * discount
            return (x + drift + side * deviation * move, alive * survives, paid), None

        ones = jnp.ones(len(z))
        inputs = (z.T[:-1], levels[:-1], discounts[:-1])
        (x, alive, paid), _ = lax.scan(date, (jnp.log(spot) * ones, ones, 0 * ones), inputs)

        # The option pays for log S between `low` and `high`.
        low, high = (-np.inf, levels[-1]) if side > 0 else (levels[-1], np.inf)
        strike = np.log(self.strike)
        low, high = (low, min(high, strike)) if self.put else (max(low, strike), high)
        (cash, asset), (less_cash, less_asset) = (
            _below(level, x + drift, deviation) for level in (max(high, low), low)
        )
        option = (asset - less_asset - self.strike * (cash - less_cash)) * (-1 if self.put else 1)
        rebate = self.rebate_at_hit * ndtr(side * (x + drift - levels[-1]) / deviation)
        out = jnp.mean(paid + alive * discounts[-1] * (option + rebate))
        terms = (self.strike, market.rate, volatility, market.maturity)
        plain = finance.vanilla_price(spot, *terms, put=self.put)
        return out if self.kind.endswith("out") else plain - out


@dataclass(frozen=True)
class Note(Exotic):
    """An autocallable on one asset. The terms are those of `finance.autocallable`."""

    coupon: float
    call_level: float | tuple[float, ...]
    protection: float
    coupon_level: float | None = None
    memory: bool = True
    call_every: int = 1  # If above 1, the knock-in is watched on every date.
    final_coupon: float = 0.0

    @property
    def _calls(self) -> slice:
        return slice(self.call_every - 1, None, self.call_every)

    @property
    def _levels(self) -> np.ndarray:
        return np.broadcast_to(self.call_level, self.market.dates // self.call_every)

    def payoff(self, spot: Array, volatility: Array, brownian: Array) -> Array:
        performance = self.market.prices(spot, volatility, brownian)[..., None] / SPOT
        return finance.autocallable(
            performance[..., self._calls, :],
            coupon=self.coupon,
            call_level=self.call_level,
            protection=self.protection,
            discount=self.market.discounts[self._calls],
            coupon_level=self.coupon_level,
            memory=self.memory,
            watched=performance if self.call_every > 1 else None,
            final_coupon=self.final_coupon,
        )

    def today(self, grid: Grid) -> np.ndarray:
        """The state is whether the note has knocked in, and how many coupons it has missed."""
        calls, discounts = len(self._levels), self.market.discounts
        counts = range(calls + 1) if self.memory and self.coupon_level else range(1)
        ends = (np.full_like(grid.s, 1 + self.final_coupon), np.minimum(grid.s / SPOT, 1))
        value = discounts[-1] * np.array([[end for _ in counts] for end in ends])
        for date in reversed(range(self.market.dates)):
            if self.call_every > 1 or date == self.market.dates - 1:
                safe = grid.above(SPOT * self.protection)
                value[0] = safe * value[0] + (1 - safe) * value[1]
            if (date + 1) % self.call_every == 0:
                value = self._before_call(grid, value, date // self.call_every, discounts[date])
            value = np.apply_along_axis(grid.earlier, -1, value)
        return value[0, 0]

    def _before_call(self, grid: Grid, after: np.ndarray, call: int, discount: float) -> np.ndarray:
        level, counts = self._levels[call], np.arange(after.shape[1])
        called = grid.above(SPOT * level)
        pays = grid.above(SPOT * min(level, self.coupon_level or np.inf))
        owed = 1 + counts[:, None] + (call if self.memory and not self.coupon_level else 0)
        missed = after[:, np.minimum(counts + 1, counts[-1])]
        going_on = (pays - called) * after[:, :1] + (1 - pays) * missed
        return discount * (called + pays * self.coupon * owed) + going_on

    def by_survival(self, spot: Array, volatility: Array, z: Array) -> Array:
        """As for `Barrier`. It is derived for the plain note only, and is NaN for the others."""
        if self.call_every > 1 or self.coupon_level or not self.memory:
            return jnp.nan * spot**2 * volatility
        drift, deviation = self.market.step(volatility)
        levels, discounts = np.log(self._levels), self.market.discounts
        redemptions = discounts * (1 + self.coupon * np.arange(1, len(levels) + 1))

        def date(state: tuple, inputs: tuple) -> tuple[tuple, None]:
            (x, alive, paid), (z, level, redemption) = state, inputs
            survives, move = given_survival((level - x - drift) / deviation, z)
            paid += alive * (1 - survives) * redemption
            return (x + drift + deviation * move, alive * survives, paid), None

        ones = jnp.ones(len(z))
        inputs = (z.T[:-1], levels[:-1], redemptions[:-1])
        (x, alive, paid), _ = lax.scan(date, (jnp.log(spot / SPOT) * ones, ones, 0 * ones), inputs)
        survives, _ = _below(levels[-1], x + drift, deviation)
        loses, asset = _below(min(np.log(self.protection), levels[-1]), x + drift, deviation)
        last = (1 - survives) * redemptions[-1] + discounts[-1] * (survives - loses + asset)
        return jnp.mean(paid + alive * last)


def ndtr(x: Array) -> Array:
    """The normal distribution function, in the form that is quickest to differentiate."""
    return erfc(-x * 0.5**0.5) / 2


def given_survival(room: Array, z: Array) -> tuple[Array, Array]:
    """The chance that a normal stays below `room`, and one drawn given that it does."""
    survives = ndtr(room)
    return survives, 2**0.5 * erfinv(jnp.clip(2 * survives * ndtr(z) - 1, 1e-6 - 1, 1 - 1e-6))


def _below(level: float, mean: Array, deviation: Array) -> tuple[Array | float, Array | float]:
    """E[1{x < level}] and E[exp(x)·1{x < level}] for a normal x."""
    forward = jnp.exp(mean + deviation**2 / 2)
    if np.isinf(level):
        return (1.0, forward) if level > 0 else (0.0, 0.0)
    room = (level - mean) / deviation
    return ndtr(room), forward * ndtr(room - deviation)


def _ramp(first: float, last: float, dates: int) -> tuple[float, ...]:
    return tuple(np.linspace(first, last, dates).tolist())


REFERENCE = {
    "up-out-25": Barrier(Market(0.1, 0.2, 0.5, 25), "up-and-out", 120),
    "up-out-125": Barrier(Market(0.1, 0.2, 0.5, 125), "up-and-out", 120),
    "down-out-25": Barrier(Market(0.1, 0.2, 0.5, 25), "down-and-out", 95),
    "down-in-put-52": Barrier(Market(0.03, 0.25, 1, 52), "down-and-in", 80, put=True),
    "autocallable": Note(Market(0.03, 0.25, 3, 6), 0.04, 1.0, 0.6),
    "autocallable-24": Note(Market(0.03, 0.2, 2, 24), 0.008, 1.03, 0.7),
}

OTHERS = {
    "up-in-12": Barrier(Market(0.02, 0.3, 1, 12), "up-and-in", 130, strike=105),
    "up-out-put-52": Barrier(Market(0.03, 0.25, 1, 52), "up-and-out", 108, put=True),
    "down-out-put-52": Barrier(Market(0.03, 0.25, 1, 52), "down-and-out", 75, put=True),
    "near-barrier-50": Barrier(Market(0.1, 0.2, 0.5, 50), "down-and-out", 99),
    "down-out-252": Barrier(Market(0.05, 0.25, 1, 252), "down-and-out", 90),
    "strike-at-barrier": Barrier(Market(0.03, 0.25, 1, 52), "down-and-out", 92, strike=92),
    "rising-barrier": Barrier(Market(0.05, 0.2, 1, 24), "up-and-out", _ramp(110, 135, 24)),
    "rebate-at-hit": Barrier(Market(0.1, 0.2, 0.5, 25), "up-and-out", 115, rebate_at_hit=3),
    "step-down": Note(Market(0.02, 0.3, 3, 12), 0.02, _ramp(1, 0.7, 12), 0.7),
    "phoenix": Note(Market(0.03, 0.25, 3, 12), 0.02, 1.0, 0.6, coupon_level=0.75),
    "snowball": Note(Market(0.02, 0.2, 1, 252), 0.015, 1.03, 0.8, call_every=21, final_coupon=0.18),
}
