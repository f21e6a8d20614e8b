"""The paper's digital on a billion paths, in the memory of one batch.

Run: python benchmarks/billion.py
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
from jax import Array
from timing import print_setting
from tqdm import tqdm

import stochad_jax as sj


def price(params: dict[str, Array], key: Array) -> Array:
    final = params["spot"] * jnp.exp(-0.075 + 0.5 * jax.random.normal(key, (1_000_000,)))
    return jnp.exp(-0.05) * sj.indicator(final - 1.05).mean()


if __name__ == "__main__":
    print_setting()
    start = time.perf_counter()
    print(
        sj.greeks(price, {"spot": 1.0}, jax.random.key(0), batches=1000, audit=False, progress=tqdm)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(f"Exact delta 0.736063. {time.perf_counter() - start:.0f} s, peak memory {peak:.0f} MB.")
