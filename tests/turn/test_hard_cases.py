"""Collateral, drawdowns, 0 / 0 and the like, with a law and without, against independent values."""

import feedback_payoffs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import stochad_jax as sj
from tests.support import assert_unbiased, normals, standard_errors

pytestmark = pytest.mark.filterwarnings("ignore:axis=0 leaves 20 paths")

# The seeds, and the largest deviation as a share of the derivative, with a law and without.
LIMITS = {
    "collateral": ((200, 1.2), (400, 3.0)),
    "mine": ((32, 1.3), (32, 0.6)),
    "below the peak": ((16, 0.01), (12, 0.03)),
    "0 / 0": ((24, 0.1), (64, 0.9)),
    "t copula": ((8, 0.15), (16, 0.4)),
    "default beside collateral": ((12, 0.3), (64, 8.0)),
    "paths in blocks": ((6, 0.001), (12, 0.08)),
    "a hazard of 0": ((4, 0.001), (12, 0.08)),
}


@pytest.mark.slow
@pytest.mark.parametrize("has_law", [True, False])
@pytest.mark.parametrize("name", feedback_payoffs.CASES)
def test_a_derivative_that_a_plain_method_gets_wrong(name, has_law):
    case, (seeds, most) = feedback_payoffs.CASES[name], LIMITS[name][not has_law]
    mean = sj.expectation(case.payoff, law=case.law if has_law else None)
    gradient = jax.jit(lambda key: jax.grad(mean)(jnp.array(case.params), case.noise(key))[0])
    found = np.array([gradient(random.key(seed)) for seed in range(seeds)], float)
    assert standard_errors(found, case.exact, case.exact_error) < 4, found.mean()
    assert found.std() < most * case.exact


@pytest.mark.slow
def test_blocks_that_draw_from_their_own_keys():
    mean = sj.expectation(lambda s, key: feedback_payoffs.digitals(s, random.normal(key, (1000,))))
    gradient, keys = jax.jit(jax.grad(mean)), random.split(random.key(0), (12, 20))
    assert_unbiased(np.array([gradient(jnp.array([100.0]), x)[0] for x in keys]), 0.019947, 1e-4)


def near_the_top(spot, z):
    s = spot * jnp.exp(0.1 * jnp.cumsum(z))
    low, high = lax.cummin(s), lax.cummax(s)
    return jnp.sum(((s - low) / (high - low + 1e-9) >= 0.8) & (s > 100))


def in_a_scan(spot, z):
    def date(state, z):
        s = state[0] * jnp.exp(0.1 * z)
        return (s, peak := jnp.maximum(state[1], s)), (peak - s > 0) & (s > 100)

    return lax.scan(date, (spot, 0.0), z)[1].sum()


@pytest.mark.parametrize("payoff", [near_the_top, pytest.param(in_a_scan, marks=pytest.mark.slow)])
def test_the_value_is_the_plain_mean_under_every_transform(payoff):
    z, mean = normals(10_000, 4), sj.expectation(payoff)
    plain = jax.vmap(payoff, (None, 0))(100.0, z).mean()
    values = [
        jax.jit(mean)(100.0, z),
        jax.jit(jax.value_and_grad(mean))(100.0, z)[0],
        jax.jit(jax.vmap(mean, (0, None)))(jnp.array([100.0, 90.0]), z)[0],
    ]
    np.testing.assert_allclose(values, plain, rtol=3e-4)


def test_one_path_is_refused_with_a_cure_that_applies():
    with pytest.raises(ValueError, match=r"holds only one. Put the paths along its first axis"):
        jax.grad(sj.expectation(lambda t, z: jnp.mean(z + t > 0)))(0.0, normals(1, 5000))


@pytest.mark.parametrize("law", [None, "normal"])
def test_a_gradient_leaks_no_tracer(law):
    mean = sj.expectation(lambda t, z: z + t > 0, law=law)
    with jax.checking_leaks():
        assert jax.jit(jax.grad(mean))(0.0, normals(20_000)) == pytest.approx(0.399, rel=0.05)


BESIDE_NO_LAW = {
    "a maximum": (lambda z, u, on: jnp.maximum(z, u), -0.86749),
    "a switch": (lambda z, u, on: on * z + u, -0.69146),
    "a step": (lambda z, u, on: u + (z > 0), -0.5),
    "a sum": (lambda z, u, on: z + u, -0.38292),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BESIDE_NO_LAW)
def test_a_trigger_that_moves_only_with_lawless_noise_on_some_paths_gets_the_windows(name):
    function, exact = BESIDE_NO_LAW[name]

    def payoff(t, noise):
        return function(*noise) > t

    def noise(key):
        a, b, c = random.split(key, 3)
        shape = (20_000,)
        return random.normal(a, shape), random.uniform(b, shape), random.bernoulli(c, 0.5, shape)

    law, keys = ("normal", None, None), random.split(random.key(0), 16)
    gradient = jax.jit(lambda key: jax.grad(sj.expectation(payoff, law=law))(0.5, noise(key)))
    assert_unbiased(np.array([gradient(key) for key in keys]), exact, 1e-4)
    row = sj.explain(payoff, 0.5, noise(keys[0]), law=law).rows[-1]
    assert row.method == ("line" if name == "a sum" else "windows")
