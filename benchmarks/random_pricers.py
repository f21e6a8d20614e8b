"""Random payoffs of one path, spelt as whole pricers in random ways, against `expectation`.

Run: python benchmarks/random_pricers.py [first seed] [count]

The payoffs are those of `random_feedback.py`, and a few with no feedback. Many cases have as many
dates as paths, so that no size shows which axis is which.
"""

import random
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import random_feedback
from jax import Array, lax

import stochad_jax as sj

BATCHES, LIMIT = 16, 5.0
SIZES = ((400, 400), (64, 64), (1000, 8), (600, 12))

# Each works on the last axis of x, which holds one path's states.
EVENTS = (
    "jnp.all(x < a + 1, -1) * jnp.maximum(x[..., -1] + b, 0)",
    "jnp.mean(x > a, -1) * (x.min(-1) > -b - 1)",
    "jnp.take_along_axis(x, jnp.argmax(x > a, -1)[..., None], -1)[..., 0]",
    "jnp.where(x[..., ::4].sum(-1) > a, x[..., 2], -b)",
    "jnp.floor(x[..., -1] / a) + (jnp.sort(x[..., :3])[..., 1] > b)",
)
# From f, which takes the noise of one path, to the payoffs of all. z is by (path, date, factor).
MAPS = (
    "jax.vmap(f)(z)",
    "jax.vmap(f, 1)(jnp.swapaxes(z, 0, 1))",
    "jax.jit(jax.vmap(f, 2))(jnp.moveaxis(z, 0, 2))",
    "lax.map(f, z)",
    "lax.map(f, z, batch_size=8)",
    "jax.vmap(jax.vmap(f))(z.reshape(4, -1, *z.shape[1:]))",
    "jax.vmap(jax.vmap(f), 1, 1)(z.reshape(-1, 2, *z.shape[1:]))",
)
MEANS = (
    "y.mean()",
    "y.sum() / y.size",
    "y.mean(0).mean()",
    "jnp.average(y.ravel())",
    "jnp.dot(y.ravel(), jnp.ones(y.size)) / y.size",
    "(y.mean(), y.std())[0]",
    "jnp.sum(y / y.size, keepdims=True).reshape(())",
)


class Case(NamedTuple):
    payoff: Callable[[Array, Array], Array]
    price: Callable[[Array, Array], Array]
    params: Array
    z: Array
    text: str

    def by_paths(self) -> Array:
        return jax.vmap(self.payoff, (None, 0))(self.params, self.z).mean()


def case_of(seed: int) -> Case:
    draw, names = random.Random(seed), {"jax": jax, "jnp": jnp, "lax": lax}
    (paths, dates), event = draw.choice(SIZES), draw.choice([*EVENTS, "", ""])
    mapping, mean = draw.choice([*MAPS, *["f(z)"] * 5 * bool(event)]), draw.choice(MEANS)

    def payoff(params: Array, z: Array) -> Array:
        if not event:
            return random_feedback.payoff_of(seed)(params, z, jnp.ones(4))
        x = jnp.cumsum(params[0] / dates + params[1] * z.sum(-1) / dates**0.5, -1)
        return eval(event, names | {"x": x, "a": params[2], "b": params[3]})

    def price(params: Array, z: Array) -> Array:
        y = eval(mapping, names | {"z": z, "f": lambda z: payoff(params, z)})
        return eval(mean, {"jnp": jnp, "y": y})

    z = jax.random.normal(jax.random.key(seed), (paths, dates, 2))
    text = f"{event or random_feedback.source(seed)}; {mapping}; {mean}; {z.shape}"
    return Case(payoff, price, jnp.array([0.05, 0.5, 0.7, 0.5]), z, text)


def gap(case: Case) -> float:
    """The largest between the two gradients on the same noise, in standard errors."""
    means = sj.differentiable(case.price, law="normal"), sj.expectation(case.payoff, law="normal")
    slopes, keys = (
        [jax.jit(jax.grad(x)) for x in means],
        jax.random.split(jax.random.key(0), BATCHES),
    )
    samples = (jax.random.normal(key, case.z.shape) for key in keys)
    ours, theirs = np.array([[f(case.params, z) for f in slopes] for z in samples]).swapaxes(0, 1)
    errors = np.std(ours - theirs, axis=0, ddof=1) / BATCHES**0.5 + 1e-4 * (1 + abs(theirs).mean(0))
    return float(np.nan_to_num(np.abs(np.mean(ours - theirs, axis=0)) / errors, nan=np.inf).max())


def main(first: int = 0, count: int = 40) -> None:
    gaps = []
    for seed in range(first, first + count):
        gaps.append(gap(case := case_of(seed)))
        print(f"seed {seed}: {gaps[-1]:.1f}", case.text * (gaps[-1] > LIMIT), flush=True)
        jax.clear_caches()
    print(f"{np.sum(np.array(gaps) > LIMIT)} of {count} are beyond {LIMIT:.0f} standard errors.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
