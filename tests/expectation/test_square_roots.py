"""Square-root processes that reach 0, whose pathwise derivatives have next to no variance."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_feedback
import square_roots
from jax import lax, random

import stochad_jax as sj
from tests.support import assert_unbiased, normals, over_seeds, standard_errors

CALL = square_roots.CASES["call, Euler"]
AT = jnp.array([0.04, 0.8])


def test_the_vegas_of_a_call_under_a_calibrated_heston_model():
    found = over_seeds(lambda z: CALL.gradient(AT, z), 5000, 64, 2, seeds=48)
    assert_unbiased(found, np.array([0.391, -0.0202]), np.array([1e-3, 2e-4]), precision=0.13)


@pytest.mark.slow
def test_the_pathwise_derivative_fails_that_test():
    mean = sj.expectation(lambda p, z: CALL.payoff(p, z) + 0 * lax.stop_gradient(p[0]))
    assert over_seeds(lambda z: jax.grad(mean)(AT, z), 5000, 64, 2)[:, 0].std() > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", square_roots.CASES)
def test_noise_and_bias_beside_a_bump_at_any_volatility_of_the_variance(name):
    case = square_roots.CASES[name]
    both = jax.jit(lambda at, z: jnp.stack([case.gradient(at, z), case.bumped(at, z)]))
    for xi in (0.3, 0.6, 1.2):
        keys = random.split(random.key(0), 24)
        found = np.array([both(AT.at[1].set(xi), case.draws(key)) for key in keys])
        ours, bumps, gaps = found[:, 0], found[:, 1], found[:, 0] - found[:, 1]
        assert np.all(ours.std(axis=0) < 3 * bumps.std(axis=0))
        assert np.all(standard_errors(gaps, 0, 0.03 * ours.std(axis=0)) < 4)


def on_a_spot(params, z):
    return jnp.maximum(params["spot"] * square_roots.by_euler(params["model"], z) - 1, 0)


@pytest.mark.slow
def test_other_parameters_keep_their_derivatives_in_every_mode():
    params, z, mean = {"spot": 1.0, "model": AT}, normals(5000, 32, 2), sj.expectation(on_a_spot)
    found = jax.jit(jax.grad(mean))(params, z)
    plain = jax.grad(lambda s: jax.vmap(on_a_spot, (None, 0))(params | {"spot": s}, z).mean())(1.0)
    assert found["spot"] == pytest.approx(float(plain), rel=1e-4)
    twice = sj.expectation(lambda p, z: jnp.array([1, 2]) * on_a_spot(p, z))
    forwards = jax.jit(jax.jacfwd(twice))(params, z)
    np.testing.assert_allclose(forwards["model"], np.outer([1, 2], found["model"]), rtol=0.05)
    np.testing.assert_allclose(forwards["spot"], np.array([1, 2]) * found["spot"], rtol=1e-4)
    hessian = jax.jit(jax.hessian(mean))(params, z)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(hessian))
    assert hessian["spot"]["spot"] == pytest.approx(2.5, rel=0.15)


@pytest.mark.slow
def test_explain_names_the_root_once_the_paths_reach_it():
    case, z = square_roots.CASES["digital, Euler, with a law"], normals(4000, 32, 2)
    calm, rough = (sj.explain(case.payoff, AT.at[1].set(x), z, law="normal") for x in (0.2, 0.8))
    assert (calm.rows[0].method, calm.notes) == ("line", ())
    assert rough.rows[0].method == "bumps" and "square_roots.py" in rough.notes[0]


@pytest.mark.slow
def test_a_bumped_parameter_that_moves_nothing_gets_exactly_0():
    # With a law all parameters are bumped. This payoff does not read the third.
    payoff, constants = random_feedback.payoff_of(3), jnp.ones(4)
    mean = sj.expectation(lambda params, z: payoff(params, z, constants), law="normal")
    found = jax.jit(jax.grad(mean))(jnp.array([0.06, 0.38, 0.7, 0.8]), normals(10_000, 8, 2))
    assert found[2] == 0 and np.isfinite(found).all()


@pytest.mark.slow
def test_a_kink_at_the_parameters_value_gets_the_mean_slope_and_a_step_gets_nan():
    def payoff(params, z, weights):
        at_strike = params[0] - 0.04
        extras = jnp.stack([jnp.maximum(at_strike, 0), at_strike >= 0])
        return CALL.payoff(params, z) + weights @ extras

    @jax.jit
    def gradient(weights, z):
        return jax.grad(sj.expectation(lambda params, z: payoff(params, z, weights)))(AT, z)[0]

    for kink in (0.05, 0.5, 5.0):
        found = over_seeds(partial(gradient, jnp.array([kink, 0])), 5000, 64, 2, seeds=32)
        assert_unbiased(found, 0.391 + kink / 2, 1e-3, precision=0.1)
    assert np.isnan(gradient(jnp.array([0, 0.01]), normals(5000, 64, 2)))
