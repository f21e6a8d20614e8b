"""The derivatives of decorated pricers, against closed forms and a recursion on the density."""

import dataclasses
import gc
import math
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_pricers
import whole_spellings
from jax import lax, random
from scipy import stats

import stochad_jax as sj
from tests.pricers.support import parts_of
from tests.support import NORMAL_DENSITY, assert_unbiased, normals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEY, PATHS = random.key(0), 2000
DELTA = NORMAL_DENSITY / 0.2


def over_keys(function, *args, count=16):
    jitted = jax.jit(function)
    return np.array([jitted(*args, key) for key in random.split(KEY, count)], float)


def plain_digital(spot, key, volatility=0.2):
    return jnp.mean(spot * jnp.exp(volatility * random.normal(key, (PATHS,))) > 1)


digital = sj.differentiable(plain_digital)


def exact(spot, volatility=0.2):
    return jax.scipy.stats.norm.cdf(jnp.log(spot) / volatility)


def test_the_delta_has_the_jump_and_the_value_is_the_pricers_own():
    assert jax.grad(plain_digital)(1.0, KEY) == 0
    for run in (lambda f: f, jax.jit):
        value, delta = run(jax.value_and_grad(digital))(1.0, KEY)
        assert run(digital)(1.0, KEY) == run(plain_digital)(1.0, KEY) == pytest.approx(float(value))
        assert delta == pytest.approx(DELTA, rel=1e-4)
    assert digital.__name__ == "plain_digital"


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.hessian])
def test_other_derivatives(transform):
    found = jax.jit(transform(lambda x: digital(x[0], KEY, volatility=x[1])))(jnp.array([1.1, 0.2]))
    np.testing.assert_allclose(
        found, transform(lambda x: exact(*x))(jnp.array([1.1, 0.2])), rtol=0.01
    )


@pytest.mark.slow
def test_vmap_on_either_side_of_grad():
    spots, keys = jnp.array([0.8, 1.0, 1.3]), random.split(KEY, 3)
    right = jax.vmap(jax.grad(exact))(spots)
    np.testing.assert_allclose(jax.vmap(jax.grad(digital))(spots, keys), right, rtol=1e-3)
    found = jax.jit(jax.grad(lambda x: jax.vmap(digital, (0, None))(x, KEY).sum()))(spots)
    np.testing.assert_allclose(found, right, rtol=1e-3)


@pytest.mark.slow
def test_a_second_derivative_in_another_parameter_than_the_first():
    def price(spot, level):
        z = random.normal(KEY, (PATHS,))
        return plain_digital(spot, KEY) * jnp.mean(z > level)

    found = jax.jit(jax.grad(jax.grad(sj.differentiable(price)), 1))(1.0, 0.0)
    assert found == pytest.approx(-DELTA * NORMAL_DENSITY, rel=1e-3)


def test_any_signature_and_any_results():
    @dataclasses.dataclass
    class Trade:
        strike: float

        @sj.differentiable(law={"z": "normal"})
        def price(self, market, *, z, years=1.0, kind="call"):
            final = market["spot"] * jnp.exp(0.2 * math.sqrt(years) * z[: int(PATHS * years)])
            pays = final > self.strike if kind == "call" else final < self.strike
            return pays.mean(), {"kind": kind, "count": pays.sum(), "by path": final * pays}

    z = np.array(normals(PATHS))
    delta, rest = jax.grad(Trade(1.0).price, has_aux=True)({"spot": 1.0}, z=z, kind="put")
    assert delta["spot"] == pytest.approx(-DELTA, rel=1e-4)
    assert (rest["kind"], rest["count"]) == ("put", np.sum(z < 0))
    with pytest.raises(NotImplementedError, match="not a mean over paths"):
        jax.grad(lambda x: Trade(1.0).price({"spot": x}, z=z)[1]["by path"][0])(1.0)


def test_a_parameter_that_is_closed_over_and_a_decorated_pricer_within_another():
    found = jax.grad(lambda spot: sj.differentiable(lambda: 2 * digital(spot, KEY))())(1.0)
    assert found == pytest.approx(2 * DELTA, rel=1e-4)


def test_an_estimator_with_no_law_means_the_windows():
    windowed = sj.differentiable(plain_digital, estimator=sj.DiscreteDelta(0.2))
    assert [row.method for row in sj.explain(windowed, 1.0, KEY).rows] == ["windows"]
    assert_unbiased(over_keys(jax.grad(windowed), 1.0), DELTA, 0.02 * DELTA, precision=0.15)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"price": 3}, TypeError, "must be a function"),
        ({"law": "gaussian"}, ValueError, "law must be"),
        ({"law": ("normal", None)}, ValueError, "a dict"),
        ({"law": {"noise": "normal"}}, ValueError, "no argument 'noise'"),
        ({"estimator": "adaptive"}, TypeError, "estimator"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        sj.differentiable(**{"price": plain_digital} | arguments)


@pytest.mark.slow
def test_a_false_law_gives_nan():
    price = sj.differentiable(lambda x, z: jnp.mean(x + z > 0), law="normal")
    assert jax.jit(jax.grad(price))(0.0, normals(PATHS)) == pytest.approx(NORMAL_DENSITY, rel=1e-4)
    assert np.isnan(jax.jit(jax.grad(price))(0.0, 0.5 * normals(PATHS)))


@pytest.mark.parametrize("name", whole_spellings.spellings())
@pytest.mark.slow
def test_a_spelling_gets_the_precision_of_the_line(name):
    price = sj.differentiable(whole_spellings.spellings(4000)[name])
    found = over_keys(jax.grad(lambda x, key: jax.tree.leaves(price(x, key))[0]), 0.2)
    # The windows have a deviation of over 3% on so few paths.
    assert_unbiased(
        found, whole_spellings.VEGA, 0.002, precision=0.02 if "matching" in name else 0.01
    )


@pytest.mark.slow
def test_a_standard_error_has_its_own_derivative():
    def error(spot, key):
        return jnp.std(spot * jnp.exp(0.2 * random.normal(key, (PATHS,))) > 1.2) / PATHS**0.5

    right = jax.grad(lambda x: jnp.sqrt(exact(x / 1.2) * (1 - exact(x / 1.2)) / PATHS))(1.0)
    assert_unbiased(over_keys(jax.grad(sj.differentiable(error)), 1.0), right, precision=0.1)


@pytest.mark.slow
def test_a_poisson_rate():
    def price(rate, key):
        one, other = random.split(key)
        return jnp.mean(
            random.normal(one, (PATHS,)) - 0.8 * random.poisson(other, rate, (PATHS,)) > -1
        )

    assert_unbiased(
        over_keys(jax.grad(sj.differentiable(price)), 0.7), -0.2617, 1e-4, precision=0.01
    )
    assert sj.differentiable(price)(0.7, KEY) == price(0.7, KEY)


@pytest.mark.slow
def test_a_poisson_rate_on_each_step_and_its_second_derivative():
    def price(rate, key):
        def step(total, key):
            return total + random.poisson(key, rate / 3, (PATHS,)), None

        return jnp.mean(lax.scan(step, jnp.zeros(PATHS, int), random.split(key, 3))[0] > 4)

    found = over_keys(jax.value_and_grad(jax.grad(sj.differentiable(price))), 6.0)
    chances = stats.poisson(6.0).pmf([3, 4])
    assert_unbiased(found, np.array([chances[1], chances[0] - chances[1]]), 1e-4, precision=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_poisson_rate_that_differs_from_date_to_date():
    seasons = np.linspace(0.005, 0.015, 100, dtype=np.float32)

    def price(rate, key):
        return jnp.mean(random.poisson(key, rate * seasons, (2000, 100)).sum(axis=1) > 1)

    found = over_keys(jax.grad(sj.differentiable(price)), 1.0)
    assert_unbiased(found, stats.poisson.pmf(1, 1.0), 1e-4, precision=0.1)


def test_a_rate_that_the_first_derivative_held_fixed_is_not_moved_by_the_second():
    def price(level, rate):
        return jnp.mean(
            random.normal(KEY, (PATHS,)) + random.poisson(random.key(1), rate, (PATHS,)) > level
        )

    with pytest.raises(NotImplementedError, match=r"jax\.hessian in both"):
        jax.make_jaxpr(jax.grad(jax.grad(sj.differentiable(price)), 1))(1.0, 0.5)


@pytest.mark.slow
def test_draws_that_share_a_key_are_not_taken_to_be_independent():
    def price(level, one, other):
        return jnp.mean(random.normal(one, (PATHS,)) + random.normal(other, (PATHS,)) > level)

    slope = jax.jit(jax.grad(sj.differentiable(price)))
    assert slope(1.0, KEY, random.key(1)) == pytest.approx(-stats.norm(0, 2**0.5).pdf(1), rel=1e-3)
    assert_unbiased(over_keys(lambda key: slope(1.0, key, key)), -0.1760, 1e-3, precision=0.1)
    once = sj.differentiable(lambda level, key: price(level, key, key))
    assert jax.jit(jax.grad(once))(1.0, KEY) == pytest.approx(-0.1760, abs=1e-4)


@pytest.mark.slow
def test_a_solver_with_a_brownian_tree_goes_to_the_windows():
    def price(spot, key):
        def final(key):
            tree = diffrax.VirtualBrownianTree(0, 1, 0.1, (), key)
            term = diffrax.ControlTerm(lambda t, x, _: jnp.array(0.2), tree)
            return diffrax.diffeqsolve(
                term, diffrax.Euler(), 0, 1, 0.25, jnp.log(spot), max_steps=4
            ).ys[0]

        return jnp.mean(jax.vmap(final)(random.split(key, PATHS)) > 0)

    assert [row.method for row in sj.explain(price, 1.0, KEY).rows] == ["windows"]
    assert_unbiased(over_keys(jax.grad(sj.differentiable(price)), 1.0), DELTA, 0.01, precision=0.1)


@pytest.mark.slow
def test_a_derivative_rule_of_the_pricers_own_is_kept():
    doubled = jax.custom_jvp(lambda x: x)
    doubled.defjvps(lambda tangent, _, x: 2 * tangent)
    tripled = jax.custom_vjp(lambda x: x)
    tripled.defvjp(lambda x: (x, None), lambda _, cotangent: (3 * cotangent,))

    def price(t, key):
        x = t + random.normal(key, (PATHS,))
        return jnp.mean(doubled(x) + tripled(x) + (x > 0))

    assert jax.jit(jax.grad(sj.differentiable(price)))(0.0, KEY) == pytest.approx(
        5 + NORMAL_DENSITY, rel=1e-3
    )


def test_a_library_function_with_a_rule_keeps_its_derivative():
    def price(t):
        return jax.scipy.special.log_ndtr(t + random.normal(KEY, (PATHS,))).mean()

    found = jax.jit(jax.grad(sj.differentiable(price)))(0.5)
    assert found == pytest.approx(float(jax.jit(jax.grad(price))(0.5)), rel=1e-4)


def test_a_print_runs_once_and_an_array_that_changes_is_read_again():
    seen, levels = [], np.ones(1, np.float32)

    @sj.differentiable
    def price(spot):
        jax.debug.callback(seen.append, spot)
        return plain_digital(spot / levels[0], KEY) * jnp.sum(levels)

    assert jax.grad(price)(1.0) == pytest.approx(DELTA, rel=1e-4)
    jax.effects_barrier()
    assert len(seen) == 1
    levels[0] = 2
    assert jax.grad(price)(2.0) == pytest.approx(DELTA, rel=1e-4)


def test_nothing_leaks_and_given_noise_is_not_kept():
    z = normals(PATHS)
    kept, price = weakref.ref(z), sj.differentiable(lambda x, z: jnp.mean(x + z > 0), law="normal")
    with jax.checking_leaks():
        jax.make_jaxpr(jax.grad(price))(0.0, z)
    jax.make_jaxpr(jax.grad(lambda x, z=z: price(x, z)))(0.0)
    del z
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize("seed", range(12))
def test_a_random_pricer_is_the_mean_of_its_payoffs(seed):
    case = random_pricers.case_of(seed)
    parts, right = parts_of(case.price, case.params, case.z, law="normal"), case.by_paths()
    assert parts.value == pytest.approx(float(right), rel=1e-3, abs=1e-5), case.text
    assert case.price(case.params, case.z) == pytest.approx(float(right), rel=1e-3, abs=1e-5)
    assert parts.laws == [{"normal"}], case.text


@pytest.mark.parametrize("seed", range(12, 18))
@pytest.mark.slow
def test_a_random_pricer_has_the_derivatives_of_its_payoff(seed):
    assert random_pricers.gap(random_pricers.case_of(seed)) < random_pricers.LIMIT
