"""Second derivatives, kinks and forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import stochad_jax as sj
from stochad_jax import finance
from tests.support import (
    GAMMA,
    NORMAL_DENSITY,
    assert_unbiased,
    digital,
    final_price,
    normals,
    over_seeds,
    rmse,
    standard_errors,
)

Z = normals(20_000)
PAPER = sj.Regression()


def test_gamma_vanna_and_volga_of_a_digital():
    def price(p, z):
        return jnp.exp(-0.05) * sj.indicator(final_price(p[0], z, p[1]) - 1.05).mean()

    at = jnp.array([1.0, 0.5])
    exact = jax.hessian(lambda p: finance.cash_digital_price(p[0], 1.05, 0.05, p[1], 1.0))(at)
    found = over_seeds(lambda z: jax.hessian(price)(at, z), 200_000, seeds=60)
    assert_unbiased(found, np.array(exact), precision=np.array([[0.02, 0.02], [0.02, 0.2]]))
    assert rmse(found[:, 0, 0], GAMMA) < 0.012


def test_gamma_by_the_papers_regression():
    found = over_seeds(lambda z: jax.hessian(digital)(1.0, z, estimator=PAPER), 200_000, seeds=60)
    assert_unbiased(found, GAMMA, precision=0.1)


def test_gamma_of_a_call_where_plain_jax_gives_zero():
    def gamma(maximum):
        def price(spot, z):
            return jnp.exp(-0.05) * maximum(final_price(spot, z) - 1.05, 0.0).mean()

        return over_seeds(lambda z: jax.hessian(price)(1.0, z), 200_000, seeds=40)

    found = gamma(sj.maximum)
    assert_unbiased(found, 0.772866)
    assert rmse(found, 0.772866) < 0.0025
    assert standard_errors(gamma(jnp.maximum), 0.772866) > 100


@pytest.mark.slow
def test_gamma_of_a_narrow_corridor_whose_windows_could_overlap():
    def price(spot, z):
        final = final_price(spot, z)
        return jnp.exp(-0.05) * jnp.mean(sj.indicator(final - 1) * sj.indicator(1.04 - final))

    gamma = jax.hessian(finance.cash_digital_price)
    exact = gamma(1.0, 1.0, 0.05, 0.5, 1.0) - gamma(1.0, 1.04, 0.05, 0.5, 1.0)
    found = over_seeds(lambda z: jax.hessian(price)(1.0, z), 200_000)
    assert_unbiased(found, float(exact), precision=0.3)


@pytest.mark.slow
def test_cross_derivative_of_two_indicators_in_a_scan():
    def price(t, z):
        x = jnp.stack([z[0], 0.6 * z[0] + 0.8 * z[1]]) + t[:, None]
        return lax.scan(lambda alive, x: (alive * sj.indicator(x), None), jnp.ones_like(z[0]), x)[
            0
        ].mean()

    found = over_seeds(lambda z: jax.hessian(price)(jnp.zeros(2), z), 2, 200_000)
    joint = NORMAL_DENSITY**2 / 0.8
    assert_unbiased(found, joint * np.array([[-0.6, 1], [1, -0.6]]), precision=0.15)


def test_second_derivative_of_where_in_a_scan():
    def price(t, z):
        return lax.map(lambda z: sj.where(z + t, 1 + t, t**2, estimator=PAPER), z[None]).mean()

    # (1 + t)·Φ(t) + t²·Φ(−t)
    assert_unbiased(
        over_seeds(lambda z: jax.hessian(price)(0.0, z), 200_000), 2 * NORMAL_DENSITY + 1
    )


def in_scan(price):
    # The spot is scanned over. JAX would move a body that only uses constants out of the loop.
    return lambda spot: lax.map(price, jnp.full(1, spot))[0]


def twice_forward(price):
    return lambda s: in_forward_mode(jax.jacfwd(jax.jacfwd(price)), s)


def in_forward_mode(function, *arguments):
    with sj.options(forward_mode=True):
        return function(*arguments)


@pytest.mark.parametrize("operator", [sj.indicator, sj.relu])
@pytest.mark.parametrize(
    "second", [jax.hessian, lambda f: jax.grad(jax.grad(f)), twice_forward], ids=["fr", "rr", "ff"]
)
@pytest.mark.parametrize("wrap", [in_scan, jax.checkpoint, jax.jit, "named vmap"])
@pytest.mark.slow
def test_second_derivatives_agree_and_fourth_raise_under_transforms(operator, second, wrap):
    def price(spot):
        return operator(final_price(spot, Z) - 1.05, estimator=PAPER).mean()

    def named(spot):
        def one(z):
            return operator(final_price(spot, z) - 1.05, estimator=PAPER, axis_name="paths")

        return jax.vmap(one, axis_name="paths")(Z).mean()

    wrapped = named if wrap == "named vmap" else wrap(price)
    assert_allclose(second(wrapped)(1.0), jax.hessian(price)(1.0), rtol=2e-3)
    with pytest.raises(NotImplementedError, match="up to the second"):
        jax.eval_shape(second(second(wrapped)), 1.0)


@pytest.mark.slow
def test_mixed_derivative_in_a_scan_whose_trigger_depends_on_the_outer_variable_only():
    def price(size, t):
        def both(z):
            plain = sj.expectation(lambda t, z: jnp.where(z + t > 0, 1.0, 0.0), estimator=PAPER)
            return size * (sj.indicator(z + t, estimator=PAPER).mean() + plain(t, z))

        return lax.map(both, Z[None])[0]

    found = jax.grad(jax.grad(price), argnums=1)(1.0, 0.0)
    assert_allclose(found, 2 * sj.dirac(Z, estimator=PAPER).mean(), rtol=1e-4)


@pytest.mark.slow
def test_adaptive_second_derivative_under_a_named_vmap():
    def named(spot):
        return jax.vmap(lambda z: digital(spot, z, axis_name="paths"), axis_name="paths")(Z).mean()

    found = jax.jit(jax.grad(jax.grad(named)))(1.0)
    assert_allclose(found, jax.jit(jax.hessian(digital))(1.0, Z), rtol=1e-3)


@pytest.mark.parametrize("estimator", [sj.Adaptive(), PAPER, sj.DiscreteDelta(), sj.Constant(1)])
def test_what_is_not_estimated_raises(estimator):
    derivative = jax.grad(jax.grad(lambda spot: digital(spot, Z, estimator=estimator)))
    if hasattr(estimator, "slope"):
        derivative = jax.grad(derivative)
    with pytest.raises(NotImplementedError):
        jax.eval_shape(derivative, 1.0)


@pytest.mark.parametrize(
    ("ours", "plain", "kink"),
    [
        (lambda x, **k: sj.maximum(x, 0.0, **k), lambda x: jnp.maximum(x, 0.0), 1),
        (lambda x, **k: sj.minimum(0, x, **k), lambda x: jnp.minimum(0, x), -1),
        (sj.relu, jax.nn.relu, 1),
        (sj.abs, jnp.abs, 2),
    ],
)
@pytest.mark.slow
def test_kinks(ours, plain, kink):
    x = jnp.array([-jnp.inf, -2.0, 0.0, 3.0, jnp.inf])
    for found, expected in zip(
        *(jax.vmap(jax.value_and_grad(f))(x) for f in (ours, plain)), strict=True
    ):
        assert_array_equal(found, expected)
    curvature = jax.hessian(lambda t: ours(Z + t, estimator=PAPER).mean())(0.0)
    assert_allclose(curvature, kink * sj.dirac(Z, estimator=PAPER).mean(), rtol=1e-4)
    with pytest.raises(ValueError, match="axis_name"):
        jax.hessian(ours)(1.0)


@pytest.mark.parametrize("estimator", [sj.Adaptive(width=0.2), PAPER, sj.DiscreteDelta()])
@pytest.mark.slow
def test_forward_mode_matches_reverse_on_unchanged_jitted_code(estimator):
    price = jax.jit(lambda spot: digital(spot, Z, estimator=estimator))
    reverse = jax.grad(price)(1.0)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jvp(price, (1.0,), (1.0,))
    assert_allclose(in_forward_mode(jax.jacfwd(price), 1.0), reverse, rtol=1e-4)
    with pytest.raises(TypeError, match=r"options\(forward_mode=True\)"):
        jax.jacfwd(digital)(1.0, Z, estimator=estimator)


@pytest.mark.slow
def test_default_forward_mode_with_a_random_jump():
    def price(t, z):
        return jnp.mean(sj.indicator(z[0] + t) * jnp.exp(z[0] + z[1] / 2))

    found = over_seeds(lambda z: in_forward_mode(jax.jacfwd(price), 0.0, z), 2, 100_000)
    assert_unbiased(found, NORMAL_DENSITY * np.exp(1 / 8))
