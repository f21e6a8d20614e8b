"""The value that a payoff gives to finished paths changes nothing, however few paths are left."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochad_jax as sj
from tests.support import assert_unbiased

pytestmark = pytest.mark.filterwarnings("error")

PATHS, ALIVE = 20_000, 0.005
# A live path waits for an exponential time with the rate 1, and pays if that is less than 1.
SLOPE = ALIVE / np.e
PLACEHOLDERS = {
    "close": lambda z: np.full_like(z, 10),
    "a hundred": lambda z: np.full_like(z, 100),
    "huge": lambda z: np.full_like(z, 1e30),
    "the largest float": lambda z: np.full_like(z, np.finfo(np.float32).max),
    "one on each side": lambda z: np.where(z > 0, 100, -1e30).astype(np.float32),
    "times a random number": lambda z: 1e6 * np.exp(0.2 * z),
}


def waiting_time(rate, noise):
    uniform, exponential, placeholder = noise
    return jnp.where(uniform < ALIVE, exponential / rate, placeholder)


def draws(placeholder, seed, *shape):
    random, shape = np.random.default_rng(seed), (PATHS, *shape)
    uniform, exponential, z = (
        draw(shape, dtype=np.float32)
        for draw in (random.random, random.standard_exponential, random.standard_normal)
    )
    return uniform, exponential, placeholder(z)


def by_indicator(rate, noise):
    return sj.indicator(1 - waiting_time(rate, noise)).mean()


SLOPES = {
    "indicator": jax.jit(jax.grad(by_indicator)),
    "expectation": jax.jit(jax.grad(sj.expectation(lambda r, n: waiting_time(r, n) < 1))),
}


@pytest.mark.parametrize("name", PLACEHOLDERS)
@pytest.mark.parametrize("method", SLOPES)
def test_a_hundred_live_paths_give_their_own_slope(method, name):
    found, without = (
        np.array([SLOPES[method](1.0, draws(placeholder, seed)) for seed in range(40)])
        for placeholder in (PLACEHOLDERS[name], lambda z: np.full_like(z, np.inf))
    )
    assert_unbiased(found, SLOPE, precision=0.15)
    assert np.std(found - without) < np.std(without)


@jax.jit
def slope_over_dates(unit, noise):
    def early_dates(rate, noise):
        return jnp.sum(unit * waiting_time(rate, noise) < unit * np.linspace(0.999, 1.001, 40))

    return jax.grad(sj.expectation(early_dates))(1.0, noise)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["huge", "one on each side", "times a random number"])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_sampled_jumps_find_the_scale_of_the_live_paths(name, unit):
    found = [slope_over_dates(unit, draws(PLACEHOLDERS[name], seed, 40)) for seed in range(12)]
    assert_unbiased(np.array(found), 40 * SLOPE, precision=0.15)
