"""One sample gives one gradient, under every transform and layout."""

import functools
import json
import math
import re
import socket

import chex
import jax
import jax.numpy as jnp
import pytest
from jax import lax
from numpy.testing import assert_allclose

import stochad_jax as sj
from tests.support import final_price, last_line, normals, start_on_cpus

PATHS = 8000
Z = normals(PATHS)
ESTIMATORS = [sj.Regression(0.2, projection_terms=2), sj.Adaptive()]


def payoff(spot, z=Z, strike=1.05, **arguments):
    final = final_price(spot, z)
    return (1 + jnp.sin(9 * z)) * sj.indicator(final - strike, **arguments)


def named(spot, z):
    return payoff(spot, z, axis_name="paths")


def price(spot, strike=1.05):
    return payoff(spot, strike=strike).mean()


@functools.cache
def reference(estimator):
    with sj.options(estimator=estimator):
        return jax.grad(price)(1.0)


def gradient(function):
    return lambda: jax.grad(function)(1.0)


STRIKES = jnp.array([0.9, 1.05])
WAYS = {
    "jit outside": jax.jit(gradient(price)),
    "jit inside": gradient(jax.jit(price)),
    "scan": gradient(lambda s: lax.scan(lambda c, _: (c + price(s), None), 0.0, length=2)[0] / 2),
    "cond": gradient(lambda s: lax.cond(s > 0, price, jnp.sin, s)),
    "checkpoint": gradient(jax.checkpoint(price)),
    "vmap of grad": lambda: jax.vmap(jax.grad(price), (None, 0))(1.0, STRIKES)[1],
    "jacobian of vmap": lambda: jax.jacrev(jax.vmap(price, (None, 0)))(1.0, STRIKES)[1],
    "grad of named vmap": gradient(
        lambda s: jax.vmap(named, (None, 0), axis_name="paths")(s, Z).mean()
    ),
    "named vmap of grad": lambda: jax.vmap(jax.grad(named), (None, 0), axis_name="paths")(
        1.0, Z
    ).mean(),
    "named vmap and axis": gradient(
        lambda s: jax.vmap(lambda z: payoff(s, z, axis=0, axis_name="p"), axis_name="p")(
            Z.reshape(4, -1)
        ).mean()
    ),
    "one long axis": gradient(lambda s: payoff(s, Z[None, :, None]).mean()),
    "first axis": gradient(lambda s: payoff(s, Z[:, None], STRIKES[None], axis=0)[:, 1].mean()),
    "last axis of many": gradient(
        lambda s: payoff(s, Z[None, None], jnp.full((3, 7, 1), 1.05), axis=-1).mean()
    ),
}


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_one_sample_gives_one_gradient(way, estimator):
    with sj.options(estimator=estimator):
        assert_allclose(WAYS[way](), reference(estimator), rtol=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_either_precision_with_strict_dtypes(estimator, dtype):
    expected = reference(estimator)
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        z = Z.astype(dtype)
        found = jax.grad(lambda s: payoff(s, z, estimator=estimator).mean())(jnp.ones((), dtype))
    chex.assert_type(found, jnp.dtype(dtype))
    assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
def test_a_vmap_over_paths_does_not_bin_each_path_alone(estimator):
    def price(spot, z):
        return jax.vmap(named, (None, 0), axis_name="paths")(spot, z).mean()

    with sj.options(estimator=estimator):
        text = jax.jit(jax.grad(price)).lower(1.0, jnp.zeros(123_457)).as_text()
    shapes = re.findall(r"tensor<((?:\d+x)+)", text)
    assert max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes) < 10 * 123_457


@pytest.mark.slow
def test_four_devices():
    found = json.loads(last_line(start_on_cpus("on_devices", 4)))
    assert len(found) == 24
    for name, (sharded, alone) in found.items():
        assert_allclose(sharded, alone, rtol=1e-4, err_msg=name)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start_on_cpus("on_devices", 2, port, rank) for rank in range(2)]
    try:
        first, second = (json.loads(last_line(process)) for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert first == second
    assert set(first) == {
        *("greeks", "book", "sharded walk", "shard_map, Adaptive", "shard_map, expectation")
    }
    for name, (sharded, alone) in first.items():
        assert_allclose(sharded, alone, rtol=1e-4, err_msg=name)
