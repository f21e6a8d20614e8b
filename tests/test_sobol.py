"""`sobol_normal`: SciPy's points, scrambled and bridged without changing their law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import stochad_jax as sj
from benchmarks import exotics
from stochad_jax._sobol.bridge import Bridge
from stochad_jax._sobol.points import normal_of, reversed_bits, reversed_tables
from tests.support import DELTA, GAMMA, digital, standard_errors

KEY = jax.random.key(0)


def scramblings(shape, count, **options):
    draw = jax.vmap(lambda key: sj.sobol_normal(key, shape, **options))
    return np.asarray(draw(jax.random.split(KEY, count)), float)


@pytest.mark.parametrize(("paths", "dimensions"), [(1, 3), (2, 1), (1024, 1260), (8, 21201)])
def test_the_unscrambled_points_are_scipys(paths, dimensions):
    high, low = reversed_tables(np.arange(dimensions), paths)
    ours = reversed_bits(high[:, :, None] ^ low[:, None]).reshape(dimensions, -1)
    theirs = qmc.Sobol(dimensions, scramble=False).random(paths)
    np.testing.assert_array_equal(np.asarray(ours).T / 2.0**32, theirs)


def test_scrambling_keeps_one_point_in_every_cell_and_random_numbers_do_not():
    def is_even(z):
        # Every cell of a 16 × 16 grid over the first two numbers, and of 256 along each number.
        u = special.ndtr(np.asarray(z, float))
        cells = [*(256 * u.T).astype(int), (16 * u[:, :2]).astype(int) @ [16, 1]]
        return all(len(set(one)) == 256 for one in cells)

    assert all(map(is_even, scramblings((256, 40), 5)))
    assert not is_even(jax.random.normal(KEY, (256, 40)))


@pytest.mark.parametrize("bridge", [False, True])
def test_each_path_is_a_set_of_independent_normals(bridge):
    z = scramblings((8, 3, 2), 4000, bridge=bridge).reshape(4000, 8, 6)
    assert min(stats.kstest(column, "norm").pvalue for column in z.reshape(4000, -1).T) > 1e-4
    products = np.einsum("spi,spj->spij", z, z)
    assert standard_errors(products, np.eye(6)[None]).max() < 4.5


def test_it_is_never_infinite():
    ends = jnp.array([0, 1, 2**31 - 1, 2**31, 2**32 - 1], jnp.uint32)
    found = normal_of(ends)
    assert np.isfinite(found).all()
    assert found[0] == -found[-1] < -5
    with jax.enable_x64():
        assert -7 < normal_of(ends)[0] < -6
        assert sj.sobol_normal(KEY, (4, 2), bridge=True).dtype == jnp.float64


@pytest.mark.parametrize("dates", [1, 2, 5, 32, 33, 100, 252])
def test_the_bridge_is_a_rotation_that_settles_the_end_and_then_the_middle(dates):
    plan = Bridge.over(dates)
    steps = np.asarray(plan.steps(jnp.eye(dates)[plan.order]), float)  # By (date, normal).
    np.testing.assert_allclose(steps @ steps.T, np.eye(dates), atol=1e-5)
    path = steps.cumsum(axis=0)
    np.testing.assert_allclose(path[-1], np.sqrt(dates) * np.eye(dates)[0], atol=1e-4)
    np.testing.assert_allclose(path[(dates - 1) // 2, 2:], 0, atol=1e-4)


def test_a_year_of_five_assets_under_jit_with_each_assets_end_on_its_own_dimension():
    def draw(key, bridge):
        return sj.sobol_normal(key, (64, 252, 5), bridge=bridge)

    bridged = jax.jit(draw, static_argnums=1)(jax.random.PRNGKey(0), True)
    assert bridged.shape == (64, 252, 5)
    np.testing.assert_allclose(bridged, draw(KEY, True), atol=1e-5)
    ends = special.ndtr(np.asarray(bridged.sum(axis=1), float) / 252**0.5)
    assert all(len(set((64 * one).astype(int))) == 64 for one in ends.T)


def test_another_number_of_paths_warns_and_takes_the_first_points():
    with pytest.warns(UserWarning, match="512 or 1,024"):
        z = sj.sobol_normal(KEY, (1000, 3))
    np.testing.assert_allclose(z, sj.sobol_normal(KEY, (1024, 3))[:1000], atol=1e-6)
    assert sj.sobol_normal(KEY, 16).shape == (16,)


@pytest.mark.parametrize(
    ("shape", "bridge", "message"),
    [
        ((4, 21202), False, "at most 21,201"),
        ((2**31,), False, "more batches"),
        ((), False, "paths"),
        ((8, 0), False, "at least 1"),
        ((8.0,), False, "whole numbers"),
        ((8,), True, "dates"),
    ],
)
def test_a_bad_shape_is_refused(shape, bridge, message):
    with pytest.raises(ValueError, match=message):
        sj.sobol_normal(KEY, shape, bridge=bridge)


def test_it_halves_the_error_of_a_barriers_price():
    case, keys = exotics.REFERENCE["up-out-25"], jax.random.split(KEY, 64)

    def prices(draw):
        def price(key):
            return case.price(100.0, 0.2, case.market.brownian(draw(key, (4096, 25))))

        return np.asarray(jax.lax.map(price, keys), float)

    even = prices(lambda key, shape: sj.sobol_normal(key, shape, bridge=True))
    assert standard_errors(even, case.exact["value"]) < 4
    assert even.std() < prices(jax.random.normal).std() / 2


@pytest.mark.slow
def test_greeks_on_sobol_points_are_tight_and_still_cover():
    def price(spot, key):
        return digital(spot, sj.sobol_normal(key, (2**14,)))

    reports = [sj.greeks(price, 1.0, key, second_order=True) for key in jax.random.split(KEY, 30)]
    assert max(report.gradient_error for report in reports) < 0.0002
    least = 0.9 - 3 * (0.9 * 0.1 / 30) ** 0.5
    assert np.mean([abs(r.gradient - DELTA) < 1.96 * r.gradient_error for r in reports]) > least
    assert np.mean([abs(r.hessian - GAMMA) < 1.96 * r.hessian_error for r in reports]) > least
