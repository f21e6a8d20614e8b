"""Delta and 50 bucketed local-volatility vegas of a barrier, beside central bumps of each.

Run: python benchmarks/local_volatility.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from timing import print_setting, print_table, race

from stochad_jax import finance

PATHS, PERIODS, STEPS_IN_PERIOD, RATE, MATURITY = 50_000, 10, 5, 0.03, 1.0
DATES = PERIODS * STEPS_IN_PERIOD
# The volatility is constant over each period, and linear in log S between five knots. None lies
# at the spot, where it would give the price a kink, and so no delta.
KNOTS = np.log(103) + 0.1 * np.arange(-2, 3)
SURFACE = np.tile([0.26, 0.23, 0.2, 0.18, 0.17], (PERIODS, 1))
# The spot and then the buckets, and a bump of one point for each.
MARKET = np.append(100.0, SURFACE)
POINT = np.append(1.0, np.full(SURFACE.size, 0.01))


def price(market: Array, z: Array) -> Array:
    """An up-and-out call, by Euler steps in log S on normals of shape (dates, paths)."""
    period = MATURITY / DATES

    def step(x: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        volatilities, z = date
        inside = jnp.clip(x, KNOTS[0], KNOTS[-1])
        shares = (jnp.maximum(1 - 10 * jnp.abs(inside - knot), 0) for knot in KNOTS.tolist())
        volatility = sum(v * share for v, share in zip(volatilities, shares, strict=True))
        x += (RATE - volatility**2 / 2) * period + volatility * period**0.5 * z
        return x, x

    by_date = jnp.repeat(market[1:].reshape(SURFACE.shape), STEPS_IN_PERIOD, axis=0)
    start = jnp.full(z.shape[1], jnp.log(market[0]))
    _, logs = lax.scan(jax.checkpoint(step, prevent_cse=False), start, (by_date, z))
    option = finance.barrier_option(jnp.exp(logs).T, 100, 125, kind="up-and-out")
    return np.exp(-RATE * MATURITY).item() * option.mean()


def by_bumps(market: Array, z: Array) -> Array:
    def difference(move: Array) -> Array:
        return price(market + move, z) - price(market - move, z)

    return lax.map(difference, jnp.diag(POINT)) / (2 * POINT)


def main(seeds: int = 40) -> None:
    methods = [jax.jit(jax.grad(price)), jax.jit(by_bumps)]
    market = jnp.asarray(MARKET)

    def normals(seed: int) -> Array:
        return jax.random.normal(jax.random.key(seed), (DATES, PATHS))

    z = normals(0)
    ours, theirs = race(*(lambda f=method: f(market, z) for method in methods), seconds=10)
    found = np.array([[f(market, normals(seed)) for f in methods] for seed in range(seeds)], float)
    our_deviation, their_deviation = found.std(axis=0, ddof=1)
    gain, gaps = their_deviation / our_deviation, found[:, 0] - found[:, 1]
    z_scores = gaps.mean(axis=0) / gaps.std(axis=0, ddof=1) * seeds**0.5

    print_setting()
    print_table(
        [f"{PATHS:,} paths × {DATES} dates, {seeds} seeds", ""],
        [
            ["`jax.grad`", f"{1e3 * ours:.0f} ms"],
            ["102 bumped prices", f"{1e3 * theirs:,.0f} ms ({theirs / ours:.0f}×)"],
            ["their deviation over ours: delta", f"{gain[0]:.1f}"],
            ["the same for the median vega", f"{np.median(gain[1:]):.1f}"],
            ["the same for our worst vega", f"{gain[1:].min():.2f}"],
            ["largest of the 51 mean gaps, in standard errors", f"{np.abs(z_scores).max():.1f}"],
        ],
    )


if __name__ == "__main__":
    main()
