"""Plain gradients of random payoffs with feedback and four parameters, with a law and without.

Run: python benchmarks/random_feedback.py [first seed] [count]

A payoff runs a state over a few dates. On each it applies one to three random rules, such as a
reset, a transfer or a switch, whose outcomes change the later triggers. Its parameters are the
drift, the volatility and two levels. Compiling takes most of the time, so each drawn program is
tried at five random settings of its constants and parameters, and counts as five payoffs.
The reference is from central bumps of two sizes, extrapolated, on 1.3 million other paths. A price
may have a kink within those bumps. So wherever a gap is large, the reference is taken again, from
bumps that are eight times as short on eight times as many paths, and once more if that moves it.
"""

import random
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import stochad_jax as sj

PATHS, BATCHES, REFERENCE_BATCHES, SETTINGS = 10_000, 32, 128, 5
# A gap counts beyond this many standard errors.
LIMIT = 5.0
BUMPS = np.float32([0.02, 0.02, 0.04, 0.04])

# The state is x, which the noise moves, an account y, a flag and a sum that is paid. The levels are
# a and b, and c holds four constants.
RULES = (
    "paid += c[0] * (x > a); x = jnp.where(x > a, -c[1], x)",
    "wanted = jnp.maximum(x - a, 0); y = jnp.where(jnp.abs(wanted - y) > b / 2, wanted, y)",
    "on = jnp.where(on, x > -b, x > a); paid += on * (x - c[2] / 2) / 4",
    "order = (x < -b) * (c[1] - x); x += order; paid -= c[3] * (order > 0) + 0.1 * order",
    "on &= y < 2 * a; y += on * jnp.maximum(x, 0); paid += on * x * (1 + (x < -b)) / 2",
    "x = jnp.where(jnp.abs(x) > a + b, c[0] * x / 2, x); paid += 0.1 * x * x",
    "y = jnp.where(x < -b / 2, y + 0.5, 0.0); x += c[2] * (y > 0.75)",
    "x += jnp.array([-0.3, 0.1, 0.4])[jnp.argmax(jnp.stack([x - a, z[1] / 2, -b - x]))]",
    "lots = jnp.floor(x / (a + 0.5)); paid -= c[3] * jnp.abs(lots - y) / 5; y = lots; x -= y / 10",
    "x += jnp.where(x > b, 0.3 * c[0] + 0.5 * jnp.sqrt(x - b), 0) * jnp.where(z[1] > 0, -1, 0.3)",
    "y = jnp.maximum(y, x); stops = y - x > a + 0.3; paid += stops * x; y = jnp.where(stops, x, y)",
    "x = jnp.where(on, x, y); on &= x < a + 1; y = x; paid += 0.2 * on * (x > -b)",
    "x += 0.4 * c[1] * (z[1] < jnp.tanh(x) - a) - 0.3 * (jnp.minimum(x, b) >= b)",
)
ENDINGS = (
    *("paid + x", "1.0 * (x - y > 0.5) + paid / 10", "jnp.maximum(paid + x, 0)"),
    *("jnp.tanh(paid) + on * (x > 0)", "10 * (x > 0.3) + 0.1 * paid"),
)


def source(seed: int) -> tuple[list[str], str, int]:
    """The rules, the ending, and the number of dates."""
    draw = random.Random(seed)
    return draw.sample(RULES, draw.randint(1, 3)), draw.choice(ENDINGS), draw.randint(6, 16)


def payoff_of(seed: int) -> Callable[[Array, Array, Array], Array]:
    """It takes the parameters, one path's noise, and the constants."""
    rules, ending, _ = source(seed)

    def payoff(params: Array, z: Array, c: Array) -> Array:
        names = {"jnp": jnp, "a": params[2], "b": params[3], "c": c}

        def date(state: dict[str, Array], z: Array) -> tuple[dict[str, Array], None]:
            own = names | state | {"z": z, "x": 0.9 * state["x"] + params[0] + params[1] * z[0]}
            exec("\n".join(rules), own)
            return {name: own[name] for name in state}, None

        start = {"x": 0.0, "y": 0.0, "on": True, "paid": 0.0}
        return eval(ending, names | lax.scan(date, start, z)[0])

    return payoff


class Trial(NamedTuple):
    """By (method, parameter), where the first method has the law."""

    gaps: np.ndarray  # In standard errors. Infinite for NaN.
    biases: np.ndarray  # In deviations of one gradient.


def trials(seed: int, settings: int = SETTINGS) -> list[Trial]:
    payoff, shape = payoff_of(seed), (PATHS, source(seed)[2], 2)

    @jax.jit
    def bumped(params: Array, c: Array, bumps: Array, key: Array) -> Array:
        z, paths = jax.random.normal(key, shape), jax.vmap(payoff, (None, 0, None))
        moves = jnp.concatenate([size * jnp.diag(bumps) for size in (1, -1, 2, -2)])
        prices = lax.map(lambda move: paths(params + move, z, c).mean(), moves)
        return jnp.array([8.0, -8, -1, 1]) @ prices.reshape(4, -1) / (12 * bumps)

    def gradient(law: str | None, params: Array, c: Array, key: Array) -> Array:
        mean = sj.expectation(lambda params, z: payoff(params, z, c), law=law)
        return jax.grad(mean)(params, jax.random.normal(key, shape))

    compiled, draw, found = jax.jit(gradient, static_argnums=0), np.random.default_rng(seed), []
    for k in range(settings):
        params = np.float32(draw.uniform([-0.05, 0.35, 0.4, 0.3], [0.1, 0.6, 1.2, 0.9]))
        c = np.float32(draw.uniform(0.3, 1.5, 4))
        one, other = jax.random.split(jax.random.key(seed * SETTINGS + k))
        keys = jax.random.split(one, BATCHES)
        ours = np.array([[compiled(law, params, c, x) for law in ("normal", None)] for x in keys])
        before = np.full((1, 4), np.inf)
        for shorter in (1, 8, 64):
            keys = jax.random.split(other, shorter * REFERENCE_BATCHES)
            right = np.array([bumped(params, c, BUMPS / shorter, key) for key in keys], float)
            gaps, noise = ours.mean(axis=0) - right.mean(axis=0), ours.std(axis=0, ddof=1) + 1e-5
            errors = np.sqrt(noise**2 / BATCHES + right.var(axis=0) / len(right))
            trial = Trial(np.nan_to_num(np.abs(gaps) / errors, nan=np.inf), gaps / noise)
            moved = np.abs(right.mean(axis=0) - before.mean(axis=0))
            if trial.gaps.max() < LIMIT or np.all(moved < LIMIT * errors):
                break
            before = right
        found.append(trial)
    return found


def main(first: int = 0, count: int = 60) -> None:
    gaps = []
    for seed in range(first, first + count):
        found = trials(seed)
        gaps += [one.gaps.max(axis=1) for one in found]
        print(f"seed {seed}:", *np.array(gaps[-SETTINGS:]).T.round(1), flush=True)
        for one in found:
            if one.gaps.max() > LIMIT:
                print(source(seed), "\nbias / deviation:", *one.biases.round(2), flush=True)
        jax.clear_caches()
    for name, own in zip(("With a law", "Without one"), np.array(gaps).T, strict=True):
        print(f"{name}, {np.sum(own > LIMIT)} of {len(own)} are beyond {LIMIT:.0f} errors.")
        print(f"  The median gap is {np.median(own):.2f}, and the largest {own.max():.1f}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
