"""Values, argument checks, path axes and options."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stochad_jax as sj
from tests.support import NORMAL_DENSITY, assert_unbiased, normals, over_seeds, slope

BOX = sj.DiscreteDelta(0.2)


def test_values_are_exact():
    x = jnp.array([-jnp.inf, -1e-30, -0.0, 0.0, 1e-30, jnp.inf, jnp.nan])
    assert_array_equal(sj.indicator(x), [0, 0, 0, 0, 1, 1, np.nan])
    assert_array_equal(sj.where(x, 3, -jnp.inf), [-np.inf] * 4 + [3, 3, np.nan])
    assert_array_equal(sj.indicator(np.array([-1, 0, 2])), [0.0, 0.0, 1.0])
    assert sj.indicator(x.astype(jnp.bfloat16)).dtype == jnp.bfloat16


def test_indicator_is_a_custom_vjp_that_keeps_only_its_trigger():
    x = normals(2000)
    assert "custom_vjp" in str(jax.make_jaxpr(sj.indicator)(x))
    (residual,) = jax.tree.leaves(jax.vjp(sj.indicator, x)[1])
    assert_array_equal(residual, x)


@pytest.mark.parametrize("estimator", [sj.Adaptive(), sj.Regression(projection_terms=3), BOX])
def test_gradient_lowers_for_cuda_with_no_sort_callback_or_low_precision_product(estimator):
    gradient = jax.jit(lambda x: slope(x, x, estimator=estimator))
    text = jax.export.export(gradient, platforms=["cuda"])(normals(5000)).mlir_module()
    assert "stablehlo.sort" not in text
    assert "stablehlo.custom_call" not in text  # Host callbacks are custom calls.
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_where_differentiates_the_trigger_and_both_branches():
    def gradient(z):
        return jnp.array(
            jax.grad(lambda t, a, b: sj.where(z + t, a + z, b).mean(), (0, 1, 2))(0.0, 3.0, 1.0)
        )

    assert_unbiased(over_seeds(gradient, 20_000), np.array([2 * NORMAL_DENSITY, 0.5, 0.5]))


def test_where_ignores_a_branch_that_is_not_finite_far_from_the_jump():
    z = normals(20_000)
    branch = jnp.where(z < -3, jnp.nan, 1.0)
    found = jax.grad(lambda t: sj.where(z + t, branch, 0.0, estimator=BOX).mean())(0.0)
    assert_allclose(found, slope(z, estimator=BOX), rtol=1e-5)


def test_dirac_estimates_the_density_times_a_conditional_mean():
    found = over_seeds(lambda z: jnp.mean(sj.dirac(z - 1) * z**2 * 2), 20_000)
    assert_unbiased(found, 2 * 0.241971)


@pytest.mark.parametrize("operator", [sj.indicator, sj.dirac, sj.diagnose])
def test_a_boolean_is_refused(operator):
    with pytest.raises(TypeError, match=rf"{operator.__name__}\(S - K\)"):
        operator(normals(2000) > 0)


@pytest.mark.parametrize(
    "gradient",
    [
        lambda: slope(normals(2000, 2)),
        lambda: slope(normals(999)),
        lambda: slope(1.0),
        lambda: jax.vmap(slope)(normals(2000)),
        lambda: jax.grad(lambda x: jax.vmap(sj.indicator)(x).mean())(normals(2000, 12)),
        lambda: slope(normals(2000, 1), axis=1),
        lambda: slope(normals(2000), axis=1),
    ],
)
def test_an_unclear_path_axis_raises_at_trace_time_with_both_cures(gradient):
    with pytest.raises(ValueError, match=r"(?s)axis=0.*axis_name="):
        jax.eval_shape(gradient)


def test_a_value_needs_no_path_axis():
    assert sj.indicator(normals(3, 4)).shape == (3, 4)


def test_misused_axes_are_named():
    with pytest.raises(ValueError, match="names no enclosing vmap"):
        slope(normals(2000), axis_name="paths")
    with pytest.raises(ValueError, match="pass both"):
        jax.vmap(lambda x: slope(x, axis_name="d"), axis_name="d")(normals(4, 500))
    with pytest.raises(TypeError, match="as axis_name"):
        sj.indicator(normals(2000), axis="paths")
    with pytest.warns(UserWarning, match="longer axis"):
        jax.eval_shape(lambda x: slope(x, axis=1), normals(2000, 12))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sj.Adaptive(width=-1), "width"),
        (lambda: sj.Regression(width=float("nan")), "width"),
        (lambda: sj.Regression(density_width=0), "density_width"),
        (lambda: sj.Regression(fit="cdf"), "fit"),
        (lambda: sj.Regression(density_terms=0), "density_terms"),
        (lambda: sj.Regression(projection_terms=1.5), "projection_terms"),
        (lambda: sj.DiscreteDelta("wide"), "width"),
        (lambda: sj.Constant(float("inf")), "value"),
    ],
)
def test_a_bad_setting_is_named(make, name):
    with pytest.raises(ValueError, match=f"^{name} "):
        make()


def test_a_bad_estimator_is_refused():
    @dataclasses.dataclass
    class Mutable:
        def weight(self, sample, adjoint):
            return 1.0

    with pytest.raises(TypeError, match=r"write Regression\(\.\.\.\)"):
        sj.options(estimator=sj.Regression)
    with pytest.raises(TypeError, match="weight"):
        sj.indicator(1.0, estimator="adaptive")
    with pytest.raises(TypeError, match="frozen=True"):
        sj.indicator(1.0, estimator=Mutable())
    Mutable.__hash__ = object.__hash__
    with pytest.raises(ValueError, match="one value for each path"):
        slope(normals(2000), estimator=Mutable())


@pytest.mark.slow
def test_an_argument_beats_options_which_nest_and_retrace():
    z = normals(2000)
    jitted = jax.jit(slope)
    with sj.options(estimator=sj.Constant(2)):
        assert jitted(z) == pytest.approx(2)
        assert slope(z, estimator=sj.Constant(3)) == pytest.approx(3)
        with sj.options(estimator=sj.Constant(4)), sj.options(forward_mode=True):
            assert jitted(z) == pytest.approx(4)
        assert jitted(z) == pytest.approx(2)
    assert jitted(z) == pytest.approx(float(slope(z, estimator=sj.Adaptive())), rel=1e-4)


def test_options_hold_for_a_backward_pass_that_runs_later():
    with sj.options(estimator=sj.Constant(2)):
        _, pull_back = jax.vjp(sj.indicator, jnp.ones(3))
    assert_array_equal(pull_back(jnp.ones(3))[0], [2, 2, 2])
