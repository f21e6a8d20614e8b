"""The law of what a payoff draws from its key is read from its code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import stochad_jax as sj
from stochad_jax._expectation.draws import keys
from stochad_jax._expectation.draws.mean import Draws
from tests.support import assert_unbiased

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEYS = random.split(random.key(0), 2000)


def slopes(payoff, at, count=16):
    slope = jax.jit(jax.grad(sj.expectation(payoff)))
    return np.array([slope(at, random.split(random.key(k), 2000)) for k in range(count)], float)


def draws_of(function, key=KEYS[0]):
    jaxpr = jax.make_jaxpr(lambda t, key: t + function(key))(0.0, key)
    return Draws(jaxpr, [True, False], (None,), [None, None])


def in_a_scan(key):
    def step(state, _):
        key, own = random.split(state[1])
        return (0.5 * state[0] + random.normal(own), key), None

    return lax.scan(step, (0.0, key), None, 4)[0][0]


def in_two_scans(key):
    return lax.fori_loop(0, 3, lambda k, x: x + in_a_scan(random.fold_in(key, k)), 0.0)


CHANCES = (0.2, 0.3, 0.5)
SAMPLERS = {
    "normal": (random.normal, ["normal"]),
    "uniform": (lambda k: random.uniform(k, minval=-1.0, maxval=3.0), ["uniform"]),
    "exponential": (random.exponential, ["exponential"]),
    "bernoulli": (lambda k: random.bernoulli(k, 0.3), ["uniform"]),
    "choice": (lambda k: random.choice(k, 3, p=jnp.stack(CHANCES)), ["uniform"]),
    "categorical": (lambda k: random.categorical(k, jnp.stack(CHANCES)), ["uniform"]),
    "gumbel": (random.gumbel, ["uniform"]),
    "laplace": (random.laplace, ["uniform"]),
    "geometric": (lambda k: random.geometric(k, 0.3), ["uniform"]),
    "lognormal": (random.lognormal, ["normal"]),
    "truncated normal": (lambda k: random.truncated_normal(k, -1, 2), ["uniform"]),
    "several normals": (
        lambda k: random.multivariate_normal(k, jnp.ones(2), jnp.eye(2) + 1),
        ["normal"],
    ),
    "t": (lambda k: random.t(k, 5.0), [None, "normal"]),
    "a vmap": (lambda k: jax.vmap(random.uniform)(random.split(k, 3)), ["uniform"]),
    "a jit": (jax.jit(in_a_scan), ["normal"]),
    "two scans": (in_two_scans, ["normal"]),
    "a Python loop": (
        lambda k: sum(random.normal(random.fold_in(k, t)) for t in range(3)),
        ["normal"] * 3,
    ),
    "a key that a loop keeps": (
        lambda k: lax.fori_loop(0, 3, lambda _, x: x + random.normal(k), 0.0),
        ["normal"],
    ),
    "gamma": (lambda k: random.gamma(k, 2.0), [None]),
    "16 bits": (lambda k: random.normal(k, (), jnp.bfloat16), [None]),
}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("make_key", [random.key, random.PRNGKey])
def test_a_sampler_has_its_law_and_gives_the_same_numbers(name, make_key):
    (sampler, laws), some = SAMPLERS[name], random.split(make_key(1), 5)
    draws = draws_of(sampler, some[0])
    assert list(draws.laws) == laws
    assert draws.keys.is_sure
    inputs = draws.placed([0.0, some], draws.drawn([0.0, some]))
    axes = [None] * (len(inputs) - len(laws)) + [0] * len(laws)
    (found,) = jax.vmap(jax.extend.core.jaxpr_as_fun(draws.payoff), axes)(*inputs)
    np.testing.assert_allclose(np.float32(found), np.float32(jax.vmap(sampler)(some)), atol=1e-5)


def folded_and_split(key):
    return random.normal(random.fold_in(key, 1), (2,))[0] + random.normal(random.split(key)[1])


SHARED = {
    "a prefix": lambda k: random.normal(k, (3,))[0] + random.normal(k, (5,))[0],
    "two samplers": lambda k: random.normal(k) + random.uniform(k),
    "fold_in and split": folded_and_split,
    "half the dates": lambda k: lax.fori_loop(
        0, 4, lambda t, x: x + random.normal(random.fold_in(k, t // 2)), 0.0
    ),
    "a sampler that splits it": lambda k: random.gamma(k, 2.0) + random.normal(random.split(k)[1]),
    "a branch": lambda k: (
        random.normal(k) + lax.cond(k.ndim == 0, random.uniform, random.normal, k)
    ),
}


@pytest.mark.parametrize("name", SHARED)
def test_draws_that_share_a_key_have_no_law(name):
    draws = draws_of(SHARED[name])
    assert not any(draws.laws)
    assert f"{__file__}:" in draws.notes[0]


@pytest.mark.slow
def test_a_shared_key_gives_the_right_derivative_and_independence_would_not(monkeypatch):
    def payoff(t, key):
        return folded_and_split(key) > t

    assert_unbiased(slopes(payoff, 1.0), -0.1760, 1e-3, precision=0.1)
    assert "shares its key" in sj.explain(payoff, 1.0, KEYS).notes[0]
    monkeypatch.setattr(keys.Keys, "_probe", lambda *_: None)
    assert np.isnan(jax.grad(sj.expectation(lambda t, key: 2 * payoff(t, key)))(1.0, KEYS))


def test_the_keys_of_a_long_python_loop_need_no_test_on_each_call():
    draws = draws_of(lambda key: sum(random.normal(random.fold_in(key, t)) for t in range(20)))
    assert draws.keys.is_sure
    assert set(draws.laws) == {"normal"}


def test_a_key_that_all_paths_share_is_no_noise():
    def payoff(t, z):
        return z + random.normal(random.key(3)) > t

    assert [row.method for row in sj.explain(payoff, 0.0, jnp.linspace(-3, 3, 1000)).rows] == [
        "windows"
    ]


@pytest.mark.slow
def test_two_keys_for_each_path_are_compared_on_each_call():
    mean = sj.expectation(lambda t, pair: random.normal(pair[0]) + random.normal(pair[1]) > t)
    slope, others = jax.jit(jax.grad(mean)), random.split(random.key(1), 2000)
    assert slope(1.0, (KEYS, others)) == pytest.approx(-stats.norm(0, 2**0.5).pdf(1), rel=1e-3)
    assert slope(1.0, (KEYS, KEYS)) == pytest.approx(-0.1760, abs=0.025)


def test_a_draw_on_each_step_gets_the_line():
    deviation = np.sqrt(np.sum(0.25 ** np.arange(4)))
    mean = sj.expectation(lambda t, key: in_a_scan(key) > t)
    value, slope = jax.jit(jax.value_and_grad(mean))(3.0, KEYS)
    assert slope == pytest.approx(-stats.norm(0, deviation).pdf(3), rel=1e-3)
    assert value == jnp.mean(jax.vmap(in_a_scan)(KEYS) > 3)


@pytest.mark.parametrize("rate", [0.0, 0.001, 0.7, 40.0])
@pytest.mark.slow
def test_a_poisson_rate(rate):
    level = int(rate)
    found = slopes(lambda rate, key: random.poisson(key, rate) > level, rate)
    assert_unbiased(found, stats.poisson.pmf(level, rate), 1e-4, precision=0.1)


@pytest.mark.slow
def test_a_poisson_rate_that_is_random():
    def payoff(rate, key):
        one, other = random.split(key)
        return random.poisson(one, rate * random.uniform(other, minval=0.5, maxval=1.5)) ** 2

    assert_unbiased(slopes(payoff, 2.0), 1 + 2 * 2.0 * (1 + 1 / 12))
    assert_unbiased(slopes(payoff, 15.0), 1 + 2 * 15.0 * (1 + 1 / 12))


def test_a_poisson_key_that_is_also_split_raises():
    mean = sj.expectation(
        lambda x, key: random.poisson(key, x) + random.normal(random.split(key)[1])
    )
    with pytest.raises(NotImplementedError, match="both drawn from and split"):
        jax.grad(mean)(1.0, KEYS)


@pytest.mark.slow
def test_a_poisson_rate_with_an_estimator_gets_the_windows():
    mean = sj.expectation(lambda x, key: random.poisson(key, x) > 0, estimator=sj.Adaptive())
    slope = jax.jit(jax.grad(mean))
    found = np.array([slope(0.7, random.split(key, 4000)) for key in KEYS[:16]])
    assert_unbiased(found, np.exp(-0.7), 0.003, precision=0.1)
    assert found.std() > 1e-3
