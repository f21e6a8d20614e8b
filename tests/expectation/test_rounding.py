"""Rounding to a fine tick costs no precision, and any other rounding is measured as a jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import stochad_jax as sj
from tests.support import assert_unbiased, gradients, normals, standard_errors

pytestmark = pytest.mark.filterwarnings("error")


def final(spot, z):
    return spot * jnp.exp(0.2 * z - 0.02)


def closes(spot, z):
    return spot * jnp.exp(jnp.cumsum(0.04 * z - 0.0008))


def cents(x):
    return jnp.round(x, 2)


def delta_above(level):
    """Of a digital on the final price, at a spot of 100."""
    return stats.norm.pdf((np.log(level / 100) + 0.02) / 0.2) / 20


def test_a_digital_on_a_price_in_cents():
    found = gradients(lambda spot, z: cents(final(spot, z)) >= 100, at=100.0)
    assert_unbiased(found, delta_above(99.995), precision=0.005)
    assert found.std() < 0.0001  # A 1% bump has 0.0005.


def rounded_state(rounded, spot, z):
    def date(state, z):
        price = rounded(state[0] * jnp.exp(0.04 * z - 0.0008))
        return (price, state[1] & (price > 85)), None

    (price, is_alive), _ = lax.scan(date, (spot, True), z)
    return is_alive * jnp.maximum(price - 100, 0)


def floored_barrier(rounded, spot, z):
    return jnp.all(rounded(closes(spot, z)) < 120)


# Each with its rounding, and its normals for each path.
TERM_SHEETS = {
    "a barrier": (floored_barrier, lambda x: jnp.floor(100 * x) / 100, 25),
    "an average": (lambda r, s, z: r(closes(s, z)).mean() >= 100, cents, 12),
    "a rounded state": (rounded_state, cents, 25),
    "the worst performance": (
        lambda r, s, z: r(final(s, z) / 100).min() >= 0.8,
        lambda x: jnp.round(x, 4),
        3,
    ),
    "an amount that is mostly 0": (
        lambda r, s, z: r(jnp.maximum(final(s, z[0]) - 130, 0)),
        lambda x: 0.05 * jnp.ceil(x / 0.05),
        1,
    ),
    "index points": (lambda r, s, z: r(45 * final(s, z[0])) > 5000, jnp.round, 1),
    "beside a count": (
        lambda r, s, z: (r(final(s, z[0])) >= 100) * jnp.floor(final(s, z[1]) / 30),
        cents,
        2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TERM_SHEETS)
def test_a_fine_tick_is_as_precise_as_no_rounding(name):
    payoff, rounding, draws = TERM_SHEETS[name]
    found = gradients(lambda s, z: payoff(rounding, s, z), draws, at=100.0, paths=20_000, seeds=16)
    unrounded = gradients(
        lambda s, z: payoff(lambda x: x, s, z), draws, at=100.0, paths=20_000, seeds=16
    )
    assert found.std() < 1.2 * unrounded.std()

    @jax.jit
    def bump(z):
        up, down = (jax.vmap(lambda z, s=s: payoff(rounding, s, z))(z) for s in (100.5, 99.5))
        return up.mean() - down.mean()

    bumps = np.array([bump(normals(50_000, draws, seed=100 + seed)) for seed in range(16)])
    assert_unbiased(found, bumps.mean(), bumps.std() / 4)


def two_clusters(t, z):
    """Its deviation is 500 ticks, but each cluster lies within a few."""
    return jnp.floor(1000 * (z[1] > 0) + 0.2 * z[0] + t)


# Each with its derivative at t = 0, and that without its rounding.
NOT_FINE = {
    "a tick of half a deviation": (
        lambda t, z: 10 * jnp.round(final(100 + t, z[0]) / 10) > 130,
        delta_above(135),
        delta_above(130),
    ),
    "two clusters": (two_clusters, stats.norm.pdf(0) / 0.2, 1),
    "what is rounded off": (
        lambda t, z: 100 * z[1] + t * ((x := 500 * (z[0] + t)) - jnp.floor(x)),
        0.5,
        0,
    ),
    "two roundings of nearly one value": (
        lambda t, z: jnp.floor(500 * z[0] + 0.3 + t) > jnp.floor(500 * z[0]),
        1,
        0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOT_FINE)
def test_a_rounding_whose_ticks_matter_is_measured(name):
    payoff, exact, without_rounding = NOT_FINE[name]
    found = gradients(payoff, 2, seeds=16)
    assert_unbiased(found, exact, precision=0.1)
    assert standard_errors(found, without_rounding) > 10


@pytest.mark.slow
def test_a_report_on_a_rounded_price_has_delta_and_gamma():
    def price(spot, key):
        mean = sj.expectation(lambda spot, z: cents(final(spot, z)) >= 120)
        return mean(spot, jax.random.normal(key, (8192,)))

    report = sj.greeks(price, 100.0, jax.random.key(0), second_order=True)
    d = (np.log(119.995 / 100) + 0.02) / 0.2
    delta = delta_above(119.995)
    gamma = delta * (d / 0.2 - 1) / 100
    assert abs(report.gradient - delta) < 4 * report.gradient_error < 0.04 * delta
    assert abs(report.hessian - gamma) < 4 * report.hessian_error < 0.2 * gamma
