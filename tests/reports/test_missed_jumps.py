"""`greeks` and `check` name what a derivative misses, and stay quiet on code that is right."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochad_jax as sj
from stochad_jax import finance

KEY = jax.random.key(0)
KNOTS = jnp.linspace(0.5, 2, 7)
CHEAP = sj.Regression()


def messages(payoff, second_order=False):
    """The warnings for the mean of `payoff(spot, prices, key)`, with prices by (path, date).

    A running sum over the paths keeps the price from being taken apart.
    """

    def price(spot, key):
        s = spot * jnp.exp(0.1 * jnp.cumsum(jax.random.normal(key, (1000, 3)), axis=1))
        return jnp.mean(payoff(spot, s, jax.random.fold_in(key, 1))) + 1e-6 * s.cumsum(0).mean()

    with warnings.catch_warnings(record=True) as caught, sj.options(estimator=CHEAP):
        warnings.simplefilter("always")
        sj.greeks(price, 1.0, KEY, batches=2, second_order=second_order)
    return [one for one in caught if issubclass(one.category, UserWarning)]


def is_at(caught, function):
    lines, first = inspect.getsourcelines(function)
    return caught.filename == __file__ and first <= caught.lineno < first + len(lines)


def knocked_out(spot, s, key):
    return lax.scan(lambda alive, s: (alive & (s < 1.2), None), s[:, 0] > -jnp.inf, s.T)[0]


JUMPS = {
    "a comparison": lambda spot, s, key: s[:, -1] > 1,
    "where": lambda spot, s, key: jnp.where(s > 1, s, 0),
    "a level": lambda spot, s, key: jax.random.normal(key, (1000,)) > spot,
    "a scan": knocked_out,
    "floor": lambda spot, s, key: jnp.floor(10 * s),
    "sign": lambda spot, s, key: jnp.sign(s - 1),
    "argmax": lambda spot, s, key: jnp.argmax(s.at[:, 0].set(1), axis=1),
    "a look-up": lambda spot, s, key: KNOTS[jnp.searchsorted(KNOTS, s)],
    "cond": lambda spot, s, key: jax.vmap(lambda x: lax.cond(x > 1, jnp.sin, jnp.cos, x))(s[:, 0]),
    "path by path": lambda spot, s, key: lax.map(lambda path: path[0] > 1, s),
    "bernoulli": lambda spot, s, key: jax.random.bernoulli(key, spot / 2, (1000,)),
    "a count of indicators": lambda spot, s, key: sj.indicator(s - 1, axis=0).sum(axis=1) == 0,
    "beside an indicator": lambda spot, s, key: sj.indicator(s[:, 0] - 1) * (s[:, 1] > 1),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_missed_jump_warns_at_its_line(name):
    (caught,) = messages(JUMPS[name])
    assert caught.category is sj.DerivativeWarning
    assert is_at(caught, JUMPS[name])
    assert f"misses the jump at {__file__}:{caught.lineno}" in str(caught.message)


def test_a_poisson_draw_gets_its_cure():
    def jumps(rate, s, key):
        return rate * jax.random.poisson(key, rate, (1000,))

    (caught,) = messages(jumps)
    assert is_at(caught, jumps)
    assert "distribution function" in str(caught.message)


def test_the_warning_comes_on_every_call_and_in_the_table_and_can_be_made_an_error():
    def price(spot, key):
        return jnp.mean(jnp.sort(spot + jax.random.normal(key, (1000,))) > 1)

    with pytest.warns(sj.DerivativeWarning, match="`sort`.*joins the paths"):
        assert "miss the jump" in str(sj.greeks(price, 1.0, KEY))
    with warnings.catch_warnings(), pytest.raises(sj.DerivativeWarning):
        warnings.simplefilter("error", sj.DerivativeWarning)
        sj.greeks(price, 2.0, KEY)


KINKS = {
    "maximum": lambda spot, s, key: jnp.maximum(s - 1, 0),
    "where": lambda spot, s, key: jnp.where(s > 1, s - 1, 0),
    "abs": lambda spot, s, key: jnp.abs(s - 1),
    "clip": lambda spot, s, key: jnp.clip(s, 0.9, 1.1),
    "relu": lambda spot, s, key: jax.nn.relu(s - 1),
    "a worst-of": lambda spot, s, key: sj.relu(1 - s.min(axis=1)),
    "sort": lambda spot, s, key: jnp.sort(s, axis=1)[:, 1],
    "interpolation": lambda spot, s, key: jnp.interp(s, KNOTS, KNOTS**2),
}


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.slow
def test_a_plain_kink_warns_at_second_order_only(name):
    assert messages(KINKS[name]) == []
    (caught,) = messages(KINKS[name], second_order=True)
    assert is_at(caught, KINKS[name])
    assert "kink" in str(caught.message)


def implied(spot, s, key):
    mean = s.mean()
    return jnp.maximum(jnp.where(mean > 0.1, mean, 5), 0.2)


RIGHT = {
    "the operators": lambda spot, s, key: sj.indicator(1.2 - sj.max(s, 1)) * sj.relu(s[:, 2] - 1),
    "a contract": lambda spot, s, key: finance.autocallable(s[..., None], coupon=0.1),
    "expectation": lambda spot, s, key: sj.expectation(
        lambda spot, z: jnp.where(z > spot, jnp.abs(z), 0), estimator=sj.DiscreteDelta(0.3)
    )(spot, jax.random.normal(key, (1000,))),
    "noise alone": lambda spot, s, key: s * (jax.random.normal(key, s.shape) > 0.5),
    "parameters alone": lambda spot, s, key: s * jnp.where(spot > 0, jnp.maximum(spot, 0.5), 2),
    "a curve in time": lambda spot, s, key: s * jnp.interp(1.1, KNOTS, spot * KNOTS),
    "a fixed Poisson draw": lambda spot, s, key: s * jax.random.poisson(key, 2.0, s.shape),
    "smooth functions": lambda spot, s, key: (
        jax.nn.softplus(s) + jax.scipy.stats.norm.cdf(s) + jax.nn.softmax(s) + jnp.hypot(s, 1)
    ),
    "a draw that moves": lambda spot, s, key: jax.random.uniform(key, s.shape, minval=spot - 1),
    "a stopped comparison": lambda spot, s, key: s * lax.stop_gradient(s > 1),
    "an unused comparison": lambda spot, s, key: (s, s > 1)[0],
    "a guard against 0 / 0": lambda spot, s, key: jnp.sin(s) / jnp.where(s == 0, 1, s),
    "a test of an average": implied,
    "Sobol points": lambda spot, s, key: spot * sj.sobol_normal(key, (1024, 3), bridge=True),
}


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.slow
def test_right_code_gets_no_warning(name):
    assert [str(one.message) for one in messages(RIGHT[name], second_order=True)] == []


@pytest.mark.parametrize("shape", [(50, 252), (10, 2000)])
def test_a_jump_is_reported_in_a_batch_with_more_dates_than_paths(shape):
    def price(spot, key):
        final = spot * jnp.exp(0.01 * jax.random.normal(key, shape).sum(axis=1))
        return jnp.cumsum(final * (final > 1))[-1]

    with pytest.warns(sj.DerivativeWarning, match="misses the jump"):
        sj.greeks(price, 1.0, KEY, batches=2)


def worst_of_put(lowest):
    def price(spots, key):
        s = spots[None] * jnp.exp(0.2 * jax.random.normal(key, (10_000, 2)))
        return sj.relu(1 - lowest(s, 1)).mean()

    return price


@pytest.mark.slow
def test_check_tests_the_hessian():
    assert sj.check(worst_of_put(jnp.min), jnp.ones(2), KEY).ok
    wrong = sj.check(worst_of_put(jnp.min), jnp.ones(2), KEY, second_order=True)
    assert [row.verdict for row in wrong.rows] == ["agrees"] * 2 + ["disagrees"] * 3
    assert "plain kink" in str(wrong)
    assert __file__ in str(wrong)
    for row, exact in zip(wrong.rows[2:], [1.63, -0.633, 1.63], strict=True):
        assert abs(row.difference - exact) < 4 * row.error
    right = sj.check(worst_of_put(sj.min), jnp.ones(2), KEY, second_order=True)
    assert right.ok
    assert right.conclusive


def basket(params, key):
    z = jax.random.normal(key, (1000, 2, 3))
    return finance.black_scholes_paths(z, spot=1.0, rate=0.0, volatility=0.2, **params).mean()


@pytest.mark.parametrize(
    ("params", "cause", "guess"),
    [
        ({"correlation": -0.9, "times": np.array([1.0, 2.0])}, "must be symm", "positive definite"),
        ({"correlation": 0.5, "times": np.array([-0.1, 1.0])}, "must rise from 0", "in the past"),
    ],
)
@pytest.mark.slow
def test_an_input_out_of_range_is_named_as_the_cause_of_nan(params, cause, guess):
    with pytest.warns(sj.DerivativeWarning, match=cause):
        report = sj.greeks(basket, params, KEY)
    assert report.to_dict()["value"] is None
    with pytest.warns(sj.DerivativeWarning, match=guess):
        sj.greeks(jax.jit(basket), params, KEY)
    assert cause in str(sj.check(basket, params, KEY, batches=2))


def test_check_says_when_a_bump_leaves_the_range():
    def price(variance, key):
        return jnp.mean((variance**1.5 + variance) * jnp.exp(jax.random.normal(key, (1000,))))

    result = sj.check(price, 0.0, KEY)
    assert not result.conclusive
    assert "end of its range" in str(result)
    assert "more paths" not in str(result)
