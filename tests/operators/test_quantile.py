"""`quantile`: value at risk and expected shortfall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import stats

import stochad_jax as sj
from tests.support import assert_unbiased, normals, over_seeds

Z = normals(2, 20_000)
LEVELS = jnp.array([0.1, 0.9])


def loss(w, z=Z):
    return w * z[0] + z[1]


@pytest.mark.parametrize("q", [0, 0.3, 1.0, [0.1, 0.975]])
@pytest.mark.parametrize(("shape", "axis"), [((7,), None), ((1, 50), None), ((2, 50, 3), 1)])
def test_the_value_is_jaxs(q, shape, axis):
    x = normals(*shape)
    expected = jnp.quantile(x, jnp.asarray(q, float), axis)
    assert_allclose(sj.quantile(x, q, axis=axis), expected, rtol=1e-6, strict=True)


@pytest.mark.slow
def test_value_at_risk_and_expected_shortfall():
    def gradients(quantile):
        def both(w, z):
            at_risk = quantile(loss(w, z), 0.975)
            return at_risk, jnp.mean(loss(w, z) * sj.indicator(loss(w, z) - at_risk)) / 0.025

        return over_seeds(lambda z: jax.jacrev(both)(1.0, z), 2, 100_000)

    found = gradients(sj.quantile)
    assert_unbiased(found, np.array([1.3859, 1.6531]), precision=0.02)
    assert np.all(gradients(jnp.quantile).std(axis=0) > 20 * found.std(axis=0))


@pytest.mark.slow
def test_a_skewed_loss_and_the_level_itself():
    def at_risk(p, z):
        return sj.quantile(jnp.exp(loss(p[0], z) / 2), p[1])

    found = over_seeds(lambda z: jax.jacfwd(at_risk)(jnp.array([1.0, 0.9]), z), 2, 100_000)
    point = stats.norm.ppf(0.9)
    exact = np.exp(point / 2**0.5) * np.array([point / 8**0.5, 0.5**0.5 / stats.norm.pdf(point)])
    assert_unbiased(found, exact, precision=0.02)


@pytest.mark.slow
def test_on_a_point_mass_or_at_the_end_it_moves_with_the_paths_there():
    @jax.jit
    def gradient(cap, q):
        return jax.grad(lambda w, cap: sj.quantile(jnp.minimum(loss(w), cap), q), (0, 1))(1.0, cap)

    assert_allclose(gradient(1.0, 0.9), [0, 1], atol=1e-4)
    assert_allclose(gradient(99.0, 1.0), [Z[0, jnp.argmax(loss(1.0))], 0], rtol=1e-5)
    assert_allclose(gradient(1.0, 0.5), [0, 0], atol=0.05)


def plain(w):
    return sj.quantile(loss(w), LEVELS)


WAYS = {
    "jit": jax.jit(plain),
    "scan": lambda w: lax.map(plain, jnp.full(1, w))[0],
    "one level at a time": lambda w: jax.vmap(lambda q: sj.quantile(loss(w), q))(LEVELS),
    "columns": lambda w: sj.quantile(jnp.stack([Z[0], loss(w)], 1), LEVELS, axis=0)[:, 1],
    "named vmap": lambda w: jax.vmap(
        lambda x: sj.quantile(x, LEVELS, axis=0, axis_name="p"), axis_name="p"
    )(loss(w).reshape(4, -1))[0],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_one_sample_gives_one_gradient_and_no_second_derivative(way):
    with sj.options(estimator=sj.Regression(0.3)):
        assert_allclose(WAYS[way](1.0), plain(1.0), rtol=1e-5)
        assert_allclose(jax.jacrev(WAYS[way])(1.0), jax.jacfwd(plain)(1.0), rtol=1e-3)
        for outer in (jax.jacfwd, jax.jacrev):
            with pytest.raises(NotImplementedError, match="first derivative only"):
                jax.eval_shape(outer(jax.jacrev(WAYS[way])), 1.0)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_shortfalls_of_several_books_are_the_same_under_jit(derivative):
    def shortfalls(weights, z):
        losses = weights[:, :1] * z[:1] + weights[:, 1:] * z[1:]
        beyond = losses - sj.quantile(losses, 0.9, axis=1)[:, None]
        return jnp.mean(losses * sj.indicator(beyond, axis=1), axis=1)

    jacobian, weights = derivative(shortfalls), jnp.array([[1.0, 1.0], [2.0, 1.0], [1.0, 3.0]])
    with sj.options(estimator=sj.Regression(0.2), forward_mode=True):
        assert_allclose(jax.jit(jacobian)(weights, Z), jacobian(weights, Z), rtol=0.01)


@pytest.mark.slow
def test_a_nan_spoils_the_value_and_the_gradient():
    found = jax.value_and_grad(lambda w: sj.quantile(loss(w).at[0].set(jnp.nan), 0.5))(1.0)
    assert np.isnan(found).all()


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"0\.99 for 99%"):
        sj.quantile(Z[0], 99)
    with pytest.raises(ValueError, match="axis=0"):
        sj.quantile(Z, 0.5)
    with pytest.raises(ValueError, match="axis=0"):
        jax.grad(lambda w: sj.quantile(w * Z[0, :50], 0.5))(1.0)
    with pytest.raises(NotImplementedError, match="whole sample"):
        sj.expectation(lambda w, z: sj.quantile(w * z, 0.5))(1.0, Z.T)
