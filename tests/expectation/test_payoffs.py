"""`expectation`, against likelihood ratios and known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import stochad_jax as sj
from benchmarks import plain_payoffs
from stochad_jax import finance
from tests.support import NORMAL_DENSITY, assert_unbiased, normals, over_seeds, standard_errors

Z = normals(20_000, 3)
# A fixed rule compiles quickly, and makes forms with the same jumps agree to rounding.
BOX = sj.DiscreteDelta(0.1)


def plain_mean(payoff):
    return lambda params, z: jax.vmap(payoff, (None, 0))(params, z).mean(axis=0)


@pytest.mark.parametrize(
    "payoff",
    [
        pytest.param(payoff, id=payoff.__name__, marks=pytest.mark.slow if k else ())
        for k, payoff in enumerate(plain_payoffs.DELTAS)
    ],
)
def test_reference_payoffs(payoff):
    def found(z):
        return [jax.value_and_grad(mean(payoff))(1.0, z) for mean in (sj.expectation, plain_mean)]

    ours, plain = over_seeds(found, 100_000, 12).transpose(1, 0, 2)
    exact = plain_payoffs.DELTAS[payoff]
    assert_allclose(ours[:, 0], plain[:, 0], rtol=1e-6)
    assert_unbiased(ours[:, 1], exact, 2e-4 * max(exact, 1))
    assert standard_errors(plain[:, 1], exact) > 50


@jax.custom_jvp
def jumps_inside(x):
    return jnp.where(x > 0, x + 1, 0.0)


jumps_inside.defjvp(lambda x, t: (jumps_inside(*x), (x[0] > 0) * t[0]))


def knock_out_loop(x):
    def step(k, state):
        level, alive = state
        level += jnp.where(alive, x[k], 0)
        return level, alive & (level <= 1)

    return lax.fori_loop(0, 3, step, (0.0, True))[0]


def reversed_scan(x):
    def step(count, value):
        count += value >= 0.2 * count
        return count, count * value

    return lax.scan(step, 0, x, reverse=True)[1][0]


KNOTS = jnp.array([-1.0, 0.0, 0.0, 0.7])
# Functions of x = z + t·(1, ½, −¼), whose mean has the likelihood-ratio derivative.
PAYOFFS = {
    "logic": lambda x: 2.0 * ((x[0] >= 0) & ~(x[1] <= -1) ^ jnp.any(x < -0.5)),
    "a cube": lambda x: (1.0 * (x[0] > 0)) ** 3,
    "five copies": lambda x: jnp.prod(1.0 * (jnp.full(5, x[0]) > 0)),
    "a count as an index": lambda x: jnp.array([0.0, 1.0, 5.0, 9.0])[jnp.sum(x > 0)],
    "whole numbers that decide again": lambda x: (
        (jnp.floor(x[0]) >= 0)
        + jnp.array([0.0, 1.0, 5.0])[jnp.ceil(2 * jax.nn.sigmoid(x[1])).astype(int)]
    ),
    "nested cond": lambda x: lax.cond(
        x[0] > 0, lambda: jnp.where(x[0] > 0, 2 + x[1], 9.0), lambda: 1.0 * (x[1] < 0)
    ),
    "switch": lambda x: lax.switch(
        (x[0] + 1).astype(int), [jnp.cos, jnp.exp, lambda y: 4 + y], x[1]
    ),
    "fori_loop": knock_out_loop,
    "reversed scan": jax.checkpoint(jax.jit(reversed_scan)),
    "custom rule": lambda x: jumps_inside(x[0]),
    "sign and heaviside": lambda x: jnp.sign(x[0]) * jnp.heaviside(x[1], 0.5),
    "floor, ceil and round": lambda x: (
        jnp.floor(x[0]) + jnp.ceil(x[1]) ** 3 * jnp.round(x[2] / 2) ** 2
    ),
    "argmax and argmin": lambda x: jnp.argmax(x) ** 2 - 2.0 * jnp.argmin(x),
    "searchsorted": lambda x: (
        1.0 * jnp.searchsorted(KNOTS, x[0]) * jnp.searchsorted(KNOTS, x[1], "right")
    ),
    "a clipped trigger": lambda x: jnp.sign(jnp.maximum(x[0], 0)) + (jnp.maximum(x[1], 0) != 0),
    "a root that starts at 1": lambda x: jnp.where(x[0] > 0, 1 + x[0] ** 1.5, 0.0),
    "continuous": lambda x: jnp.where(x[0] > 0, x[0], 0) + norm.cdf(x[1]) + jnp.sort(x)[1],
    "interp": lambda x: jnp.interp(x[0], jnp.array([-1.0, 0.0, 1.0]), jnp.array([0.0, 2.0, 3.0])),
    "interp with a repeated knot": lambda x: (
        jnp.interp(x[0], KNOTS, jnp.array([0, 1, 3, 2.0])) ** 2
    ),
    "interp with steps at its ends": lambda x: jnp.prod(
        jnp.interp(x[:2], jnp.array([-0.5, -0.5, 0.5, 0.5, 0.5]), jnp.array([1, 2, 1, 9, 4.0]))
    ),
    "interp with knots that move": lambda x: jnp.interp(x[0], KNOTS - x[1], jnp.arange(4.0)),
    "interp behind a guard": lambda x: jnp.where(
        x[0] > -0.5, jnp.interp(x[0], KNOTS, jnp.arange(4.0)), 0
    ),
    "interp under vmap": lambda x: jax.vmap(lambda y: jnp.interp(y, KNOTS, jnp.arange(4.0)))(
        x[:2]
    ).prod(),
    "interp with a value beyond": lambda x: jnp.interp(x[0], KNOTS, KNOTS, right=4.0),
    "the slope of interp": lambda x: jax.grad(jnp.interp)(
        x[0], jnp.array([0, 3.0]), jnp.array([0, 3.0])
    ),
}


@pytest.mark.parametrize("name", PAYOFFS)
@pytest.mark.slow
def test_against_the_likelihood_ratio(name):
    direction = jnp.array([1.0, 0.5, -0.25])

    def payoff(t, z):
        return PAYOFFS[name](z + t * direction)

    def both(z):
        paid = jax.vmap(payoff, (None, 0))(0.0, z)
        ratio = jnp.mean((paid - paid.mean()) * jnp.sum(z * direction[None], axis=1))
        return jax.grad(sj.expectation(payoff))(0.0, z), ratio

    ours, ratio = over_seeds(both, 50_000, 3).T
    assert_unbiased(ours, ratio.mean(), ratio.std() / len(ratio) ** 0.5)


def test_a_root_in_an_untaken_branch_stays_finite():
    def payoff(t, z):
        return jnp.where(z + t > 0, t + jnp.sqrt(z + t), t)

    assert np.isnan(jax.grad(plain_mean(payoff))(0.0, Z[:, 0]))
    found = over_seeds(lambda z: jax.grad(sj.expectation(payoff))(0.0, z), 100_000)
    # 1 + E[1{z > 0} / (2√z)]. A root's own jump only fades like the root of the window.
    assert_unbiased(found, 1 + 0.430020, exact_error=0.001)


@pytest.mark.parametrize("floor", [sj.relu, lambda v: jnp.where(v > 0, v, 0)])
@pytest.mark.slow
def test_truncated_heston_steps(floor):
    def payoff(start, z):
        def step(state, z):
            total, v = state
            shock = jnp.sqrt(floor(v) / 4)
            return (total + shock * z[0], v + (0.04 - floor(v)) / 4 + 0.3 * shock * z[1]), None

        return lax.scan(step, (0.0, start), z)[0][0] ** 2

    def both(z):
        bumped = finance.central_difference(lambda v: plain_mean(payoff)(v, z), 0.04, 0.002)
        return jax.grad(sj.expectation(payoff))(0.04, z), bumped

    ours, bumped = over_seeds(both, 50_000, 4, 2).T
    assert_unbiased(ours, bumped.mean(), bumped.std() / len(bumped) ** 0.5)


def test_a_nan_that_reaches_the_payoff_reaches_the_gradient():
    mean = sj.expectation(lambda t, z: jnp.sqrt(z[0] + t), estimator=BOX)
    assert np.isnan(jax.grad(mean)(0.0, Z))


@pytest.mark.parametrize("estimator", [BOX, sj.Adaptive()])
@pytest.mark.slow
def test_operators_and_payoffs_count_each_jump_once(estimator):
    def linear(spot, z):
        prices = spot * jnp.exp(0.2 * jnp.cumsum(z, axis=-1))
        option = finance.barrier_option(prices, 0.9, 1.3, kind="up-and-out")
        return option + jax.jit(sj.where)(z[..., 0] + spot, 2.0, 1.0)

    with sj.options(estimator=estimator):
        expected = jax.grad(lambda spot: linear(spot, Z).mean())(1.0)
        assert_allclose(jax.jit(jax.grad(sj.expectation(linear)))(1.0, Z), expected, rtol=2e-3)


@pytest.mark.slow
def test_custom_rules_still_apply_and_a_surrogate_is_not_doubled():
    @jax.custom_vjp
    def doubled_slope(x):
        return x

    @jax.custom_jvp
    def straight_through(x):
        return jnp.round(x)

    @jax.custom_jvp
    def flat_step(x):
        return 1.0 * (x > 0)

    doubled_slope.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
    straight_through.defjvp(lambda x, t: (straight_through(*x), t[0]))
    flat_step.defjvp(lambda x, t: (flat_step(*x), 0.0 * t[0]))

    def gradient(function):
        return jax.grad(sj.expectation(lambda t, z: function(z[0] + t), estimator=BOX))(0.0, Z)

    assert gradient(doubled_slope) == pytest.approx(2)
    assert gradient(straight_through) == pytest.approx(1)
    assert gradient(lambda x: x + lax.stop_gradient(jnp.round(x) - x)) == pytest.approx(1)
    assert gradient(flat_step) == pytest.approx(
        sj.dirac(Z[:, 0], estimator=BOX).mean().item(), rel=1e-4
    )


@pytest.mark.slow
def test_pytrees_vector_outputs_closures_and_transforms():
    noise = {
        "z": Z[:, 0],
        "size": jnp.arange(len(Z)) % 3,
        "key": jax.random.split(jax.random.key(0), len(Z)),
    }
    strikes = jnp.array([-0.5, 0.5])

    def prices(shift, scale):
        def payoff(params, path):
            assert params["dates"] == 2
            lucky = jax.random.uniform(path["key"]) < 2
            above = scale * path["z"] + params["shift"] > strikes
            return {"digitals": path["size"] * above * lucky, "other": 0.0}

        return sj.expectation(payoff, estimator=BOX)({"shift": shift, "dates": 2}, noise)[
            "digitals"
        ]

    def by_indicator(shift, scale):
        x = (scale * Z[:, :1] + shift) - strikes[None]
        return jnp.mean(noise["size"][:, None] * sj.indicator(x, axis=0, estimator=BOX), axis=0)

    shifts = jnp.array([0.0, 0.3])
    expected = jax.vmap(jax.jacrev(by_indicator, (0, 1)), (0, None))(shifts, 1.0)
    assert_allclose(
        jax.jit(jax.vmap(jax.jacrev(prices, (0, 1)), (0, None)))(shifts, 1.0), expected, rtol=1e-3
    )
    inside = jax.grad(lambda s: jax.vmap(jax.jit(prices), (0, None))(s, 1.0)[:, 0].sum())(shifts)
    assert_allclose(inside, expected[0][:, 0], rtol=1e-3)
    with sj.options(forward_mode=True):
        assert_allclose(jax.jacfwd(prices)(0.0, 1.0), expected[0][0], rtol=1e-3)


@pytest.mark.slow
def test_noise_that_depends_on_the_parameters():
    mean = sj.expectation(lambda _, x: x > 0, estimator=BOX)
    found = jax.grad(lambda t: mean(None, Z[:, 0] + t))(0.0)
    assert_allclose(found, sj.dirac(Z[:, 0], estimator=BOX).mean(), rtol=1e-4)


def test_comparisons_free_of_the_parameters_cost_nothing():
    def payoff(params, z):
        return params[0] * (z[0] > params[1]) * jnp.floor(z[1]) * (z[2] % 1)

    text = str(jax.make_jaxpr(jax.grad(lambda a: sj.expectation(payoff)((a, 0.0), Z)))(1.0))
    assert "scatter" not in text
    assert "scan" not in text


def halving(x):
    return lax.while_loop(lambda state: state[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x[0], 0))[1]


@pytest.mark.parametrize(
    ("function", "operation"),
    [
        (halving, "while"),
        (lambda x: jnp.lexsort((x, -x))[0], "sort"),
        (lambda x: jnp.copysign(1.0, x[0]), "bitcast_convert_type"),
    ],
)
def test_what_cannot_be_measured_raises_with_the_users_line(function, operation):
    mean = sj.expectation(lambda t, z: 1.0 * function(z + t))
    assert np.isfinite(mean(0.0, Z))
    line = function.__code__.co_firstlineno + (function is halving)
    with pytest.raises(NotImplementedError, match=rf"`{operation}` at .*test_payoffs.py:{line},"):
        jax.grad(mean)(0.0, Z)


def test_misuse_is_named():
    mean = sj.expectation(lambda t, z: sj.dirac(z[0] + t))
    with pytest.raises(ValueError, match="first axis"):
        mean(0.0, jax.random.key(0))
    with pytest.raises(ValueError, match="first axis"):
        mean(0.0, (Z, Z[:5]))
    with pytest.raises(NotImplementedError, match="whole sample"):
        mean(0.0, Z)
    with pytest.warns(UserWarning, match="longer axis"):
        jax.eval_shape(jax.grad(sj.expectation(lambda t, z: z[0] > t)), 0.0, Z.T)
    with pytest.raises(NotImplementedError, match="nested"):
        sj.expectation(mean)(0.0, Z[None])


@pytest.mark.slow
def test_inside_greeks_and_check():
    def price(t, key):
        cube = sj.expectation(lambda t, z: sj.indicator(z + t) ** 3)
        return cube(t, jax.random.normal(key, (10_000,)))

    report = sj.greeks(price, 0.0, jax.random.key(0))
    assert abs(report.gradient - NORMAL_DENSITY) < 4 * report.gradient_error < 0.01
    result = sj.check(price, 0.0, jax.random.key(0))
    assert result.ok
    assert result.conclusive
