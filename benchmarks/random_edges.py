"""Random payoffs with small chances, edges, poles and heavy tails, by `greeks` and by `jax.grad`.

Run: python benchmarks/random_edges.py [first seed] [count] [plain]

These extend the payoffs of random_payoffs.py. Beside x, a payoff reads 40 uniforms u and 40
exponentials e. It has one hard part, whose chance or width w is between 1e-4 and 0.05, and which is
scaled up so that it counts. The parameters are t and s as before, and r, which multiplies w by
exp(r). The reference comes from 2.56 million other paths: by the likelihood ratio in t and s, and
by a central bump in r. With "plain", `greeks` is left out, so that earlier releases can be run.
"""

import random
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from random_payoffs import BATCHES, CONDITIONS, DIRECTION, NUMBERS, PATHS, Part, compiled, scores

import stochad_jax as sj

CHANCES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 0.05)
REFERENCE_BATCHES, BUMP = 128, 0.1
# Beyond these numbers of standard errors a report is wrong, and so is a plain gradient.
REPORT_LIMIT, PLAIN_LIMIT = 4.0, 5.0

# Events whose chance is about w. The letters in braces are as in random_payoffs.py.
RARE = (
    *("(u[0] < w)", "(u[0] > 1 - w * jnp.exp(0.3 * jnp.tanh({a})))", "(e[0] / w < 1)"),
    *("(e[0] / (w * jnp.exp(0.3 * jnp.tanh({a}))) < 1)", "(e[0] ** 0.5 < w**0.5)"),
    *("(jnp.sum(u < w) / 40)", "(jnp.sum(e / (w * jnp.linspace(0.2, 1.8, 40)) < 1) / 40)"),
    *("jnp.any(u[:8] < w * jnp.exp(0.5 * x[0]) / 8)", "(jnp.sum(e < w**0.5 / 28) >= 2)"),
    *("(jax.scipy.special.ndtr(x[1]) < w)", "(x[2] < jax.scipy.special.ndtri(w))"),
    # Heavy tails.
    *("(jnp.exp(0.3 * x[0]) / (1 - u[0]) > 1 / w)", "(x[0] / e[0] ** 0.5 > 0.5 / w**0.5)"),
    "(jnp.exp(0.3 * x[1]) / (1 - u[0]) ** 2 < jnp.exp(0.3 * x[1]) * (1 + 2 * w))",
    # Narrow bands.
    *("(jnp.abs({a} - 0.3) < w)", "(({a} > 0.3) & ({a} < 0.3 + 2 * w))"),
    *("((u[0] > 0.3) & (u[0] < 0.3 + w))", "(jnp.sum((u > 0.5 - w) & (u < 0.5 + w)) / 80)"),
    # Levels beside caps.
    "((jnp.maximum({a}, {k}) < {k} + 2 * w) - 1.0 * ({a} < {k}))",
    "((jnp.minimum(x[0], 0.5) > 0.5 - 2 * w) - 1.0 * (x[0] > 0.5))",
)
# Parts that need no scaling.
COMMON = (
    *("(jnp.maximum({a}, {k}) > {k} + w)", "(jnp.minimum({a}, {k}) < {k} - w)"),
    "jnp.mean(jnp.minimum(x[0] + u, 1.0) > 1 - w)",
    "jnp.where({a} > {k}, jnp.minimum(1 / ({a} - {k}), 5), 0)",
    *("jnp.where({a} > 0, jnp.clip({b} / {a}, -5, 5), 0)", "(({a} > 0) & (e[0] / {a} < 3))"),
    *("(jnp.where({a} > 0, jnp.exp(x[1]) / {a}, 0) > 3)", "jnp.nan_to_num(1 + jnp.sqrt({a}))"),
    "jnp.any(u[:8] < jnp.exp(-8 * (x[0] + jnp.linspace(1, 2, 8)) ** 2))",
)


def source(seed: int) -> str:
    """Assignments, and last the payoff's value."""
    draw = random.Random(seed)
    part, chance = Part(draw, NUMBERS, CONDITIONS), draw.choice(CHANCES)
    form = draw.choice(RARE + COMMON)
    hard, scale = part.filled(form, 2), chance ** -draw.choice([0.5, 1]) if form in RARE else 1
    ending = draw.choice(["{0}", "{0} * (2 + jnp.tanh({1}))", "{0} + {1}", "{0} + {2}"])
    paid = ending.format(f"{scale:.4g} * {hard}", part.term(True, 1), part.term(False, 1))
    return "\n".join([f"w = {chance} * jnp.exp(r)", *part.lines, f"value = 1.0 * {paid}"])


def noise(key: Array) -> tuple[Array, Array, Array]:
    for_z, for_u, for_e = jax.random.split(key, 3)
    u, e = jax.random.uniform(for_u, (PATHS, 40)), jax.random.exponential(for_e, (PATHS, 40))
    return jax.random.normal(for_z, (PATHS, 3)), u, e


def payoff_of(seed: int) -> Callable[[Array, tuple], Array]:
    function = compiled(source(seed))

    def payoff(params: Array, noise: tuple) -> Array:
        (t, s, r), (z, u, e) = params, noise
        return function((1 + s) * z + t * DIRECTION, u=u, e=e, r=r)

    return payoff


def mean_and_error(by_batch: Array) -> tuple[np.ndarray, np.ndarray]:
    found = np.asarray(by_batch, float)
    return found.mean(axis=0), found.std(axis=0, ddof=1) / len(found) ** 0.5


def reference(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The three derivatives, and their standard errors."""
    payoff, points = payoff_of(seed), np.outer([0, BUMP, -BUMP], [0, 0, 1]).astype(np.float32)

    def one_batch(key: Array) -> Array:
        drawn = noise(key)
        here, up, down = lax.map(lambda at: jax.vmap(payoff, (None, 0))(at, drawn), points)
        ratio = scores(drawn[0], 1, 1) @ (here - here.mean()) / (PATHS - 1)
        return jnp.append(ratio, jnp.mean(up - down) / (2 * np.sinh(BUMP)))

    run = jax.jit(one_batch)
    return mean_and_error(
        [run(k) for k in jax.random.split(jax.random.key(~seed), REFERENCE_BATCHES)]
    )


class Trial(NamedTuple):
    """The largest gaps from the reference, in standard errors. NaN counts as infinite."""

    plain: float
    report: float
    warning: str  # The first that `greeks` gave.


def trial(seed: int, with_report: bool = True) -> Trial:
    mean, (right, error) = sj.expectation(payoff_of(seed)), reference(seed)
    key, at = jax.random.key(seed), jnp.zeros(3)

    def price(params: Array, key: Array) -> Array:
        return mean(params, noise(key))

    def gap(found: np.ndarray, own_error: np.ndarray) -> float:
        gaps = np.abs(found - right) / np.sqrt(error**2 + own_error**2 + 1e-10)
        return np.nan_to_num(gaps, nan=np.inf).max().item()

    gradient = jax.jit(jax.grad(price))
    plain = gap(*mean_and_error([gradient(at, k) for k in jax.random.split(key, BATCHES)]))
    if not with_report:
        return Trial(plain, 0, "")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.DerivativeWarning)
        report = sj.greeks(price, at, key, batches=BATCHES)
    warning = str(caught[0].message) if caught else ""
    return Trial(plain, gap(report.gradient, report.gradient_error), warning)


def main(first: int = 0, count: int = 300, plain: str = "") -> None:
    trials = []
    for seed in range(first, first + count):
        trials.append(found := trial(seed, not plain))
        print(
            f"seed {seed}: plain {found.plain:.1f}, report {found.report:.1f} {found.warning[:90]}"
        )
        if found.report > REPORT_LIMIT and not found.warning:
            print(source(seed))
        sys.stdout.flush()
        jax.clear_caches()
    wrong = [one for one in trials if one.plain > PLAIN_LIMIT]
    print(f"{len(wrong)} of {count} plain gradients are wrong.")
    if not plain:
        wrong = [one for one in trials if one.report > REPORT_LIMIT]
        print(
            f"{len(wrong)} reports are wrong, {sum(not x.warning for x in wrong)} with no warning."
        )
        print(f"{sum(bool(one.warning) for one in trials)} reports warn.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
