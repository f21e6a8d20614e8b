"""Levels beside edges, masses and poles, and guards against NaN, by plain `jax.grad` and no law."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_payoffs import EDGES, OBSTACLES, RARE, Case
from jax import random
from scipy import stats

import stochad_jax as sj
from stochad_jax._expectation.windows import site_statistics
from tests.support import NORMAL_DENSITY, assert_unbiased, normals, over_seeds, standard_errors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FEW = {name: RARE[name] for name in ("default time", "small chance", "narrow band")}
CASES = EDGES | OBSTACLES | FEW


def slopes(case, mean, seeds=None):
    """Enough seeds to show a bias of 15% on the noisiest case, and fewer where paths are long."""
    gradient = jax.jit(lambda key: jax.grad(mean)(case.at, case.noise(key)))
    seeds = seeds or {0: 200, 2: 200, 26: 100}.get(sum(case.shape), 12)
    return np.array([gradient(random.key(seed)) for seed in range(seeds)], float)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "default time" else pytest.mark.slow) for x in CASES]
)
def test_a_level_beside_an_obstacle_or_a_pole(name):
    case = CASES[name]
    found = slopes(case, sj.expectation(case.payoff))
    assert_unbiased(found, case.exact, 0.002 * abs(case.exact), precision=0.2)


@pytest.mark.slow
def test_units_that_ignore_the_clearance_are_wrong(monkeypatch):
    monkeypatch.setattr(site_statistics, "largest_units", lambda triggers, sites, size, *_: size)
    case = EDGES["defaults of 100 names"]
    found = slopes(case, sj.expectation(lambda h, u: case.payoff(h, u) + 0.0), 4)
    assert standard_errors(found, case.exact) > 8


def step(x):
    return sj.indicator(x, axis=0)


def no_touch(spot, noise):
    z, u = noise
    variance = 0.25**2 * 0.5 / 26
    x = jnp.log(spot / 95) + jnp.pad(jnp.cumsum(variance**0.5 * z, axis=1), ((0, 0), (1, 0)))
    return step(jnp.min(u - jnp.exp(-2 * x[:, :-1] * x[:, 1:] / variance), axis=1))


BY_INDICATOR = {
    "defaults of 100 names": lambda h, u: step(1 + jnp.log1p(-u) / h).sum(axis=1),
    "daily events": lambda rate, u: step(rate / 252 - u).sum(axis=1),
    "level beside a floor": lambda s, z: step(jnp.maximum(s * jnp.exp(0.2 * z) - 100, 0) - 0.05),
    "bridge draws": no_touch,
    "default time": lambda h, e: step(1 - e / h),
    "narrow band": lambda w, z: step(1 + z + w) * step(w - 1 - z),
    "density that falls to 0": lambda h, e: step(1 - jnp.sqrt(e) / h),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_INDICATOR)
def test_indicator_beside_an_obstacle(name):
    case = CASES[name]._replace(at=0.003) if name == "narrow band" else CASES[name]
    found = slopes(case, lambda at, noise: BY_INDICATOR[name](at, noise).mean())
    assert_unbiased(found, case.exact, 0.002 * abs(case.exact), precision=0.2)


@pytest.mark.slow
def test_the_plain_kernel_has_a_slope_too():
    """P(√e < h) is about h², so its second derivative is about 2."""
    case = Case(lambda h, e: step(h - jnp.sqrt(e)).mean(), 0.05, 1.975, law="exponential")
    assert_unbiased(slopes(case, jax.grad(case.payoff), 400), case.exact, precision=0.2)


def test_the_plain_kernel_does_not_depend_on_units_or_on_the_order_of_paths():
    u = random.uniform(random.key(0), (20_000,))
    slope = jax.jit(jax.grad(lambda p, unit, u: step(unit * (p - u)).mean()))
    found = [slope(0.001, 1.0, u), slope(0.001, 3e7, u), slope(0.001, 1e-9, u[::-1])]
    np.testing.assert_allclose(found, found[0], rtol=1e-3)


def entropy(x):
    x = jnp.maximum(x, 0)
    return jnp.nan_to_num(x * jnp.log(x))


def root(x):
    return 1 + jnp.sqrt(x)


def by_quadrature(function, low, high=np.inf):
    """The derivative of the mean of a function of x = z + 1, which is 0 outside these ends."""
    return stats.norm.expect(lambda x: (x - 1) * function(x), loc=1, lb=low, ub=high)


SHIFTED_ENTROPY = by_quadrature(lambda x: 1 + (1 + x) * np.log1p(x), -1)
ROOT_OF_LOG = stats.norm.expect(lambda z: z * (1 + np.sqrt(np.log(1 + z))), lb=0)
# Each with the derivative of its mean at x = z + 1, by quadrature.
NAN_GUARDS = {
    "nan_to_num of a root": (lambda x: jnp.nan_to_num(jnp.sqrt(x)), 0.5040),
    "nan_to_num of x log x": (entropy, 0.811),
    "isfinite": (lambda x: jnp.where(jnp.isfinite(root(x)), root(x), 0), 0.7460),
    "isnan": (lambda x: jnp.where(jnp.isnan(root(x)), 0, root(x)), 0.7460),
    "a root of a safe logarithm": (
        lambda x: jnp.nan_to_num(root(jnp.log(jnp.where(x > 0.5, x, 0.25)))),
        ROOT_OF_LOG,
    ),
    "log1p of a root": (
        lambda x: jnp.nan_to_num(jnp.log1p(jnp.sqrt(x))),
        by_quadrature(lambda x: np.log1p(np.sqrt(x)), 0),
    ),
    # In the next three, the pole of the logarithm lies at a level that is not 0.
    "log1p": (lambda x: jnp.nan_to_num(1 + (1 + x) * jnp.log1p(x)), SHIFTED_ENTROPY),
    "a comparison before log1p": (
        lambda x: jnp.where(x > -1, 1 + (1 + x) * jnp.log1p(x), 0),
        SHIFTED_ENTROPY,
    ),
    "a logarithm of a parabola": (
        lambda x: jnp.nan_to_num(1 + (y := 1 - x * x / 2) * jnp.log(y)),
        by_quadrature(lambda x: 1 + (y := 1 - x * x / 2) * np.log(y), -(2**0.5), 2**0.5),
    ),
    "fmax": (lambda x: jnp.fmax(root(x), 0), 0.7460),
    "a root of a sign": (lambda x: jnp.nan_to_num(root(jnp.sign(x))), 2 * stats.norm.pdf(1)),
    "fmax of a root of a choice": (
        lambda x: jnp.fmax(root(jnp.where(x > 0, 1.0, -1.0)), 0),
        2 * stats.norm.pdf(1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "law"),
    [*((name, None) for name in NAN_GUARDS), ("isfinite", "normal"), ("log1p", "normal")],
)
def test_a_guard_against_nan_is_a_jump_at_the_end_of_a_domain(name, law):
    function, exact = NAN_GUARDS[name]
    gradient = jax.grad(sj.expectation(lambda t, z: function(z + t), law=law))
    found = over_seeds(lambda z: gradient(1.0, z), 80_000)
    assert_unbiased(found, exact, 0.001, precision=0.02)


@pytest.mark.slow
def test_a_test_for_an_infinite_placeholder_is_no_guard():
    def payoff(t, z):
        times = jnp.where(z + t > 0, jnp.log(9 + z + t), jnp.inf)
        return jnp.isfinite(times.min())

    gradient = jax.grad(sj.expectation(payoff))
    assert_unbiased(over_seeds(lambda z: gradient(0.0, z), 20_000, 2), NORMAL_DENSITY)


@pytest.mark.slow
def test_a_guard_after_a_sum_gives_nan_only_if_real_paths_need_it():
    def payoff(params, z):
        t, otherwise = params
        return jnp.nan_to_num(root(jnp.where(z + t > 0, 0 * t, otherwise)).sum())

    gradient = jax.jit(jax.grad(sj.expectation(payoff)))
    assert np.isnan(gradient((0.0, -1.0), normals(1000, 2))[0])
    found = over_seeds(lambda z: gradient((0.0, 1.0), z)[0], 20_000, 2)
    assert_unbiased(found, -2 * NORMAL_DENSITY)


@pytest.mark.slow
def test_the_line_does_not_land_on_the_infinite_slope_of_a_root():
    def payoff(params, z):
        x = params[1] * (z + params[0])
        return (z + params[0] > 0) + jnp.sqrt(jnp.maximum(x, 0))

    gradient = jax.jit(jax.grad(sj.expectation(payoff, law="normal")))
    found = over_seeds(lambda z: gradient(jnp.ones(2), z)[0], 1_000_000, seeds=8)
    assert_unbiased(found, NAN_GUARDS["isfinite"][1], 0.001, precision=0.02)
    # Here the argument is 0 on all paths, and the derivative really is infinite.
    assert not np.isfinite(gradient(jnp.array([1.0, 0.0]), normals(1_000_000))[1])


@pytest.mark.slow
def test_a_guard_that_hides_an_infinite_jump_gives_nan():
    def payoff(t, z):
        return jnp.where(jnp.isfinite(r := jnp.log(z + t) ** 2), r, 0)

    assert np.isnan(jax.grad(sj.expectation(payoff))(1.0, normals(1000)))


@pytest.mark.slow
def test_a_step_at_a_repeated_knot_of_a_diffrax_interpolation():
    knots, values = jnp.array([-9.0, 0, 0, 9]), jnp.array([0.0, 0, 1, 1])
    path = diffrax.LinearInterpolation(knots, values)
    gradient = jax.grad(sj.expectation(lambda t, z: path.evaluate(z + t)))
    assert_unbiased(over_seeds(lambda z: gradient(0.0, z), 20_000), NORMAL_DENSITY)


def test_a_payoff_of_none_and_a_single_old_key_are_refused():
    with pytest.raises(TypeError, match="payoff returned None"):
        sj.expectation(lambda t, z: None)(0.0, normals(10))
    mean = sj.expectation(lambda t, key: random.normal(key) + t > 0)
    with pytest.raises(ValueError, match=r"single PRNGKey.*split"):
        mean(0.0, random.PRNGKey(0))
    found = mean(1.0, random.split(random.PRNGKey(0), 4000))
    assert found == pytest.approx(stats.norm.cdf(1), abs=4 * 0.37 / 4000**0.5)
