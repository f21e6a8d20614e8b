"""Root-mean-square errors of the default estimator, beside the paper's and other methods.

Run: python benchmarks/accuracy.py [section ...]
"""

import functools
import sys
from collections.abc import Callable, Iterator

import bumps
import contracts
import jax
import jax.numpy as jnp
import numpy as np
import triggers
from contracts import Contract, Step
from jax import Array
from peers import softjax_step
from scipy import stats
from timing import print_setting, print_table

import stochad_jax as sj

PATHS = 200_000
STEPS: dict[str, Step] = {
    "Adaptive": sj.indicator,
    "Regression": lambda x: sj.indicator(x, estimator=sj.Regression()),
}
if (soft := softjax_step()) is not None:
    STEPS["SoftJAX"] = soft
DELTA, GAMMA, CALL_GAMMA = 0.736063, -0.371594, 0.772866


def rmse(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors), axis=0))


def over_seeds(function: Callable[[Array], object], seeds: int) -> np.ndarray:
    jitted = jax.jit(function)
    return np.array([jitted(jax.random.key(seed)) for seed in range(seeds)], float)


def digital(spot: Array, z: Array, step: Step = sj.indicator) -> Array:
    return jnp.exp(-0.05) * step(spot * jnp.exp(-0.075 + 0.5 * z) - 1.05)


def digital_delta(z: Array, step: Step = sj.indicator, weight: Array | float = 1.0) -> Array:
    return jax.grad(lambda spot: jnp.mean(weight * digital(spot, z, step)))(1.0)


def the_digital() -> None:
    def gamma(z: Array, step: Step) -> Array:
        return jax.hessian(lambda spot: digital(spot, z, step).mean())(1.0)

    def ratio(z: Array, centred: bool) -> Array:
        paid = digital(1.0, z)
        return jnp.mean((paid - centred * paid.mean()) * z / 0.5)

    steps = {**STEPS, "DiscreteDelta": lambda x: sj.indicator(x, estimator=sj.DiscreteDelta())}
    if "SoftJAX" in STEPS:
        steps |= {f"SoftJAX, softness {s}": softjax_step(softness=s) for s in (0.03, 0.01, 0.003)}
    methods = {
        f"delta, {name}": (functools.partial(digital_delta, step=step), DELTA)
        for name, step in steps.items()
    }
    methods |= {
        "delta, likelihood ratio": (lambda z: ratio(z, False), DELTA),
        "delta, centred likelihood ratio": (lambda z: ratio(z, True), DELTA),
        "gamma, Adaptive": (lambda z: gamma(z, STEPS["Adaptive"]), GAMMA),
        "gamma, Regression": (lambda z: gamma(z, STEPS["Regression"]), GAMMA),
        "gamma of the call, `relu`": (lambda z: gamma(z, sj.relu), CALL_GAMMA),
    }

    def rows() -> Iterator[list[str]]:
        for name, (method, exact) in methods.items():
            errors = over_seeds(lambda k, f=method: f(jax.random.normal(k, (PATHS,))), 1000) - exact
            yield [name, f"{errors.mean():+.4f}", f"{rmse(errors):.4f}"]

    print_table(["the paper's digital, 1,000 seeds", "bias", "RMSE"], rows())


def the_triggers() -> None:
    @jax.jit
    def slopes(x: Array) -> list[Array]:
        return [jax.grad(lambda t, f=step: f(x + t).mean())(0.0) for step in STEPS.values()]

    def rows(cases: dict[str, triggers.Trigger]) -> Iterator[list[str]]:
        gains = []
        for name, case in cases.items():
            found = np.array([slopes(case.draw(seed, PATHS)) for seed in range(200)], float)
            error = rmse(found / case.density - 1)
            gains.append(error[1] / error[0])
            yield [name, *(f"{e:.2%}" for e in error), f"{gains[-1]:.1f}"]
        yield ["**median**", *[""] * len(STEPS), f"**{np.median(gains):.1f}**"]

    print_table(["reference trigger, 200 seeds", *STEPS, "gain"], rows(triggers.REFERENCE))
    print_table(["other trigger, 200 seeds", *STEPS, "gain"], rows(triggers.OTHERS))


def the_contracts() -> None:
    def deltas(case: Contract, key: Array) -> list[Array]:
        z = jax.random.normal(key, (case.draws, PATHS))
        found = [
            jax.grad(lambda t, f=step: case.payoff(t, z, f).mean())(case.theta)
            for step in STEPS.values()
        ]
        paid = case.payoff(case.theta, z, sj.indicator)
        return [*found, jnp.mean((paid - paid.mean()) * case.score(z)) if case.score else jnp.nan]

    def rows(cases: dict[str, Contract]) -> Iterator[list[str]]:
        gains = []
        for name, case in cases.items():
            seeds = 200 if case.draws < 10 else 100 if case.draws < 100 else 40
            errors = over_seeds(functools.partial(deltas, case), seeds) - case.delta
            error = rmse(errors)
            gains.append(error[1] / error[0])
            cells = ["" if np.isnan(e) else f"{e:.2g}" for e in error]
            bias = errors[:, 0].mean() / errors[:, 0].std(ddof=1)
            yield [
                name,
                str(seeds),
                f"{case.delta:.4f}",
                *cells,
                f"{gains[-1]:.1f}",
                f"{bias:+.2f}",
            ]
        yield ["**median**", *[""] * (len(STEPS) + 3), f"**{np.median(gains):.1f}**", ""]

    columns = ["seeds", "delta", *STEPS, "centred LR", "gain", "bias / deviation"]
    print_table(["reference contract", *columns], rows(contracts.REFERENCE))
    print_table(["other contract", *columns], rows(contracts.OTHERS))


def the_sample_size() -> None:
    names = ["paper", "student-3", "near-edge"]
    slope = jax.jit(jax.grad(lambda t, x: sj.indicator(x + t).mean()))

    def rows() -> Iterator[list[str]]:
        for paths, seeds in [
            (2_000, 200),
            (20_000, 200),
            (PATHS, 100),
            (2_000_000, 40),
            (20_000_000, 12),
        ]:
            cases = [triggers.REFERENCE[name] for name in names]
            errors = [
                [slope(0.0, c.draw(s, paths)) / c.density - 1 for c in cases] for s in range(seeds)
            ]
            yield [f"{paths:,}", str(seeds), *(f"{e:.3%}" for e in rmse(np.array(errors, float)))]

    print_table(["paths", "seeds", *names], rows())


def the_sampling() -> None:
    def sobol(seed: int) -> np.ndarray:
        return stats.norm.ppf(stats.qmc.Sobol(1, seed=seed).random(2**18)[:, 0] + 2.0**-31)

    def normals(seed: int, paths: int) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal(paths)

    samplers = {
        "antithetic": lambda s: (np.concatenate([z := normals(s, PATHS // 2), -z]), 1.0),
        "Sobol, 262,144 points": lambda s: (sobol(s), 1.0),
        "importance weights, drift 1": lambda s: (z := normals(s, PATHS) + 1, np.exp(0.5 - z)),
    }
    delta = jax.jit(lambda z, weight: digital_delta(z, weight=weight))

    def rows() -> Iterator[list[str]]:
        for name, sampler in samplers.items():
            errors = np.array([delta(*sampler(seed)) for seed in range(1000)], float) - DELTA
            yield [name, f"{errors.mean():+.5f}", f"{rmse(errors):.5f}"]

    print_table(["the digital's delta, 1,000 seeds", "bias", "RMSE"], rows())


SECTIONS = {
    "bumps": bumps.the_contracts,
    "digital": the_digital,
    "triggers": the_triggers,
    "contracts": the_contracts,
    "paths": the_sample_size,
    "sampling": the_sampling,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()!r}. Choose from: {', '.join(SECTIONS)}.")
    print_setting()
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
