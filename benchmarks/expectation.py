"""The accuracy of `expectation`, and its cost beside the plain, wrong `value_and_grad`.

Run: python benchmarks/expectation.py
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from plain_payoffs import DELTAS, prices
from timing import print_setting, print_table, race

import stochad_jax as sj


def normals(paths: int, dates: int, seed: int = 0) -> Array:
    return jax.random.normal(jax.random.key(seed), (paths, dates))


def plain(payoff: Callable) -> Callable:
    def mean(params: object, z: Array) -> Array:
        with sj.options(estimator=sj.Constant(0.0)):  # An `indicator` then has no derivative.
            return jax.vmap(payoff, (None, 0))(params, z).mean()

    return mean


def costs(means: list[Callable], params: object, z: Array) -> tuple[list[float], list[float]]:
    """Each mean's jitted value_and_grad: milliseconds, and megabytes of working memory."""
    programs = [jax.jit(jax.value_and_grad(mean)).lower(params, z).compile() for mean in means]
    times = race(*(lambda p=program: p(params, z) for program in programs), seconds=3)
    return [1e3 * t for t in times], [
        p.memory_analysis().temp_size_in_bytes / 1e6 for p in programs
    ]


def knock_out(spot: Array, z: Array) -> Array:
    s = prices(spot, z)
    return jnp.where(jnp.all(s < 1.3), jnp.maximum(s[-1] - 1, 0), 0)


def knock_out_by_indicator(spot: Array, z: Array) -> Array:
    s = jax.vmap(prices, (None, 0), 1)(spot, z)
    alive, _ = lax.scan(lambda alive, s: (alive * sj.indicator(1.3 - s), None), jnp.ones(len(z)), s)
    return jnp.mean(alive * jnp.maximum(s[-1] - 1, 0))


def with_25_parameters(params: tuple[Array, Array, Array], z: Array) -> Array:
    spot, steps, barriers = params
    s = spot * jnp.exp(jnp.cumsum(steps * z))
    return jnp.where(jnp.all(s < barriers), jnp.maximum(s[-1] - 1, 0), 0)


def by_payoff() -> Iterator[list[str]]:
    def timing(payoff: Callable, params: object) -> list[str]:
        (wrong, right), _ = costs(
            [plain(payoff), sj.expectation(payoff)], params, normals(200_000, 12)
        )
        return [f"{wrong:.0f} ms", f"{right:.0f} ms", f"{right / wrong:.1f}×"]

    for payoff, exact in DELTAS.items():
        delta = jax.jit(jax.grad(sj.expectation(payoff)))
        errors = np.array([delta(1.0, normals(200_000, 12, seed)) for seed in range(60)]) - exact
        accuracy = [f"{exact}", f"{errors.mean():+.4f}", f"{errors.std(ddof=1):.4f}"]
        yield [payoff.__name__.replace("_", " "), *accuracy, *timing(payoff, 1.0)]
    many = (1.0, jnp.full(12, 0.06), jnp.full(12, 1.3))
    yield ["knock-out, 25 parameters", "", "", "", *timing(with_25_parameters, many)]


def by_size() -> Iterator[list[str]]:
    means = [plain(knock_out), knock_out_by_indicator, sj.expectation(knock_out)]
    for paths, dates in [
        (800_000, 12),
        (200_000, 12),
        (50_000, 12),
        (50_000, 52),
        (50_000, 126),
        (50_000, 252),
    ]:
        cells = zip(*costs(means, 1.0, normals(paths, dates)), strict=True)
        yield [f"{paths:,}", str(dates), *(f"{ms:,.0f} ms, {mb:,.0f} MB" for ms, mb in cells)]


if __name__ == "__main__":
    print_setting()
    header = ["200,000 paths × 12 dates, 60 seeds", "delta", "bias", "deviation"]
    print_table([*header, "plain", "`expectation`", "ratio"], by_payoff())
    print_table(["knock-out: paths", "dates", "plain", "`indicator`", "`expectation`"], by_size())
