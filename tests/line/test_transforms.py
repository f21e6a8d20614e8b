"""A mean with a law under JAX's transforms, and in the libraries that build on them."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from scipy import stats

import stochad_jax as sj
from tests.support import DELTA, GAMMA, final_price, normals

Z = normals(2000)
STRIKES = np.array([0.8, 1.05, 1.4], np.float32)


def digital(spot, z):
    return jnp.exp(-0.05) * (final_price(spot, z) > 1.05)


def digitals(params, z):
    return final_price(params[0], z, params[1]) > STRIKES


def exact_digitals(params):
    spot, volatility = params
    return jax.scipy.special.ndtr((jnp.log(spot / STRIKES) + 0.05) / volatility - volatility / 2)


mean = sj.expectation(digital, law="normal")


def test_the_value_is_the_plain_mean():
    assert mean(1.0, Z) == pytest.approx(float(digital(1.0, Z).mean()))


def in_a_scan(spot, z):
    return lax.scan(lambda total, z: (total + mean(spot, z) / 2, None), 0.0, z.reshape(2, -1))[0]


@pytest.mark.parametrize(
    "derivative",
    [
        pytest.param(jax.grad(mean), id="without jit"),
        pytest.param(jax.jit(jax.jacfwd(mean)), id="jacfwd"),
        *(
            pytest.param(derivative, id=name, marks=pytest.mark.slow)
            for name, derivative in {
                "jacfwd without jit": jax.jacfwd(mean),
                "grad of jit": jax.grad(jax.jit(mean)),
                "checkpoint": jax.jit(jax.grad(jax.checkpoint(mean))),
                "scan": jax.jit(jax.grad(in_a_scan)),
                "scan, forwards": jax.jit(jax.jacfwd(in_a_scan)),
                "linearize": lambda s, z: jax.linearize(lambda s: mean(s, z), s)[1](1.0),
                "closure": jax.grad(
                    lambda s, z: sj.expectation(lambda _, z: digital(s, z), law="normal")(None, z)
                ),
                "cond": jax.grad(lambda s, z: lax.cond(s > 0, mean, lambda s, z: s, s, z)),
            }.items()
        ),
    ],
)
def test_a_digital_is_exact_on_few_paths(derivative):
    assert derivative(1.0, Z) == pytest.approx(DELTA, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_any_order_of_modes(outer, inner):
    assert jax.jit(outer(inner(mean)))(1.0, Z) == pytest.approx(GAMMA, rel=2e-3)


@pytest.mark.slow
def test_a_function_of_the_mean_has_its_second_derivative():
    found = jax.jit(jax.hessian(lambda spot: spot * mean(spot, Z)))(1.0)
    assert found == pytest.approx(2 * DELTA + GAMMA, rel=2e-3)


@pytest.mark.slow
def test_vmap_inside_and_outside_the_gradient():
    spots, samples = jnp.array([0.9, 1.0, 1.3]), normals(3, 2000)
    exact = np.exp(-0.05) * stats.norm.pdf((np.log(spots / 1.05) - 0.075) / 0.5) / (0.5 * spots)
    outside = jax.vmap(jax.grad(mean), (0, None))(spots, Z)
    inside = jax.grad(lambda spots: jax.vmap(mean)(spots, samples).sum())(spots)
    np.testing.assert_allclose([outside, inside], [exact, exact], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_jacobian_of_several_outputs(jacobian):
    params = jnp.array([1.0, 0.3])
    found = jax.jit(jacobian(sj.expectation(digitals, law="normal")))(params, Z)
    np.testing.assert_allclose(found, jax.jacfwd(exact_digitals)(params), rtol=1e-3)


@pytest.mark.slow
def test_levenberg_marquardt_needs_no_option():
    z, true = normals(20_000), jnp.array([1.1, 0.35])
    prices = sj.expectation(digitals, law="normal")
    solver = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-3)
    fit = optimistix.least_squares(
        lambda params, _: prices(params, z) - exact_digitals(true), solver, jnp.array([0.9, 0.5])
    )
    np.testing.assert_allclose(fit.value, true, atol=0.01)


@pytest.mark.slow
def test_export_for_a_cpu_and_a_gpu():
    def barrier(spot, z):
        s = spot * jnp.exp(0.05 * jnp.cumsum(z))
        return jnp.all(s < 1.2) * s[-1] + jnp.mean(s > 1)

    gradient, z = jax.jit(jax.grad(sj.expectation(barrier, law="normal"))), normals(2000, 12)
    exported = jax.export.export(gradient, platforms=["cpu", "cuda"])(1.0, z)
    assert exported.call(1.0, z) == pytest.approx(float(gradient(1.0, z)), rel=1e-3)


@pytest.mark.slow
def test_float64_and_strict_promotion():
    with jax.enable_x64():
        found = jax.grad(mean)(1.0, Z.astype(float))
        assert found.dtype == np.float64
        assert found == pytest.approx(DELTA, rel=2e-6)
        assert jax.grad(mean)(1.0, Z) == pytest.approx(DELTA, rel=1e-4)
    with jax.numpy_dtype_promotion("strict"):
        step = sj.expectation(lambda t, z: jnp.where(z + t > 0, 1.0, 0.0), law="normal")
        assert jax.grad(step)(0.0, Z) == pytest.approx(stats.norm.pdf(0), rel=1e-4)


@pytest.mark.slow
def test_many_sites_in_float64():
    def first_hit(t, z):
        hit = t + jnp.cumsum(z) > 2
        return jnp.where(hit.any(), 1 + 0.1 * jnp.argmax(hit), 0)

    gradient, z = jax.jit(jax.grad(sj.expectation(first_hit, law="normal"))), normals(8000, 12)
    single = float(gradient(0.0, z))
    with jax.enable_x64():
        assert gradient(0.0, z.astype(float)) == pytest.approx(single, rel=0.1)
