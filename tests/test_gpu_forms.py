"""The code that a GPU gets: what its lowering holds, and that it gives a CPU's results."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochad_jax as sj
from stochad_jax._expectation import survey
from stochad_jax._expectation.derivatives import fingerprints
from tests.support import normals


def prices(spot, z):
    return spot * jnp.exp(0.2 * jnp.cumsum(z) / len(z) ** 0.5)


def digital(spot, z):
    return prices(spot, z)[-1] > 105


def barrier(spot, z):
    return jnp.all(prices(spot, z) < 120) * jnp.maximum(prices(spot, z)[-1] - 100, 0)


def accrual(spot, z):
    return jnp.mean((prices(spot, z) > 90) & (prices(spot, z) < 110))


def first_hit(spot, z):
    is_hit = lax.cummax(prices(spot, z)) > 110
    return jnp.where(is_hit.any(), 1 + jnp.argmax(is_hit) / len(z), 0)


def accrual_by_indicators(spot, z):
    return sj.indicator(jax.vmap(prices, (None, 0))(spot, z) - 95, axis=0).mean()


def inventory(level, z):
    def day(stock, z):
        return (jnp.where(stock < level, 150.0, stock) - 10 * jnp.exp(0.3 * z),) * 2

    return lax.scan(day, 150.0, z)[1].mean()


def best_date(spot, z):
    return jnp.argmax(prices(spot, z) + z) / len(z)


def square_root_process(start, z):
    def step(v, z):
        return v + 0.01 * (100 - v) + 3 * jnp.sqrt(jnp.maximum(v, 0)) * z, None

    return lax.scan(step, start, z)[0] > 100


def knock_out_pricer(spot, z):
    """It draws on each date, from a key that it splits."""

    def step(state, _):
        key, own = jax.random.split(state[2])
        price = state[0] * jnp.exp(0.02 * jax.random.normal(own, state[0].shape))
        return (price, state[1] & (price < 120), key), None

    start = jnp.full(len(z), spot), jnp.ones(len(z), bool), jax.random.key(z[0, 0].astype(int))
    price, is_alive, _ = lax.scan(step, start, length=z.shape[1])[0]
    return jnp.mean(is_alive * price)


def jumping_pricer(spot, z):
    counts = jax.random.poisson(jax.random.key(z[0, 0].astype(int)), spot / 10_000, z.shape)
    return jnp.mean(spot * jnp.exp(jnp.sum(0.02 * z - 0.1 * counts, axis=1)) > 90)


def plain_pricer(spot, z):
    return jax.vmap(barrier, (None, 0))(spot, z).mean()


def lowered(function, dates, platform):
    z = jax.ShapeDtypeStruct((4096, dates), jnp.float32)
    return (
        jax.jit(jax.grad(function)).trace(100.0, z).lower(lowering_platforms=(platform,)).as_text()
    )


def launches(text):
    """The loops by their numbers of turns, with 0 where that varies, and two other counts."""
    tests = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", text, re.S)
    limits = (re.search(r"constant dense<(\d+)> : tensor<i", test) for test in tests)
    turns = sorted(int(limit[1]) if limit else 0 for limit in limits)
    # JAX 0.10 writes the choice of a platform as a conditional on a constant, which XLA removes.
    choices = len(re.findall(r"^ *\}, \{$", text, re.M)) - text.count('"stablehlo.case"(%c')
    return turns, choices, text.count('"stablehlo.scatter"')


# The most loops, conditionals and scatters.
MOST = {
    (digital, None): (6, 2, 1),
    (digital, "normal"): (2, 1, 4),
    (barrier, None): (6, 2, 1),
    (barrier, "normal"): (4, 1, 4),
    (accrual, None): (4, 4, 2),
    (accrual, "normal"): (11, 6, 6),
    (first_hit, None): (4, 4, 10),
    (first_hit, "normal"): (17, 11, 17),
}


@pytest.mark.slow
@pytest.mark.parametrize(("payoff", "law"), MOST)
def test_no_loop_grows_with_the_dates(payoff, law):
    mean = sj.expectation(payoff, law=law)
    texts = [lowered(mean, dates, "cuda") for dates in (100, 252)]
    (turns, *others), longer = map(launches, texts)
    assert_products_are_precise(texts[0])
    assert (turns, *others) == longer
    assert np.all(np.array([len(turns), *others]) <= MOST[payoff, law]), f"{turns} {others}"


# Each with its most loops and conditionals, and the most of those loops that run over the dates.
# Such a loop is a copy of one in the user's own code. JAX 0.10 has the most.
OTHER_METHODS = {
    "the turn, with feedback": (sj.expectation(inventory, law="normal"), (21, 6, 10)),
    "the turn, with a ranking": (sj.expectation(best_date, law="normal"), (10, 3, 0)),
    "bumps": (sj.expectation(square_root_process, law="normal"), (35, 6, 17)),
    "a pricer": (sj.differentiable(plain_pricer, law="normal"), (4, 1, 0)),
    "a pricer that draws in a loop": (sj.differentiable(knock_out_pricer), (23, 4, 13)),
    "a Poisson rate": (sj.differentiable(jumping_pricer, law="normal"), (33, 15, 0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_METHODS)
def test_the_number_of_loops_does_not_grow_with_the_dates(name):
    mean, most = OTHER_METHODS[name]
    texts = [lowered(mean, dates, "cuda") for dates in (100, 252)]
    (turns, *others), longer = map(launches, texts)
    assert (sorted(252 if count == 100 else count for count in turns), *others) == longer
    found = len(turns), others[0], turns.count(100)
    assert np.all(np.array(found) <= most), found
    assert_products_are_precise(texts[0])


def assert_products_are_precise(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [product for product in products if "HIGHEST" not in product] == []


def test_a_product_at_the_default_precision_would_be_seen():
    with pytest.raises(AssertionError):
        assert_products_are_precise(lowered(lambda spot, z: jnp.sum((spot * z) @ z.T), 4, "cuda"))


def test_an_array_of_indicators_takes_turns_on_a_cpu_only():
    on_gpu, on_cpu = (
        [launches(lowered(accrual_by_indicators, dates, platform)) for dates in (100, 252)]
        for platform in ("cuda", "cpu")
    )
    assert on_gpu[0] == on_gpu[1]
    assert on_cpu[0] != on_cpu[1]


def test_a_ranking_is_stored_behind_a_barrier():
    mean = sj.expectation(lambda spot, z: jnp.argmax(prices(spot, z) + z))
    assert "optimization_barrier" in lowered(mean, 4, "cuda")


def lookback(spot, z):
    s = jnp.where(jnp.arange(len(z)) == 1, -jnp.inf, prices(spot, z))
    return jnp.sum(lax.cummax(s) * z) + jnp.sum(lax.cummin(-s, reverse=True) * z**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "shape"),
    [
        (jax.grad(sj.expectation(barrier, law="normal")), (2000, 140)),
        (jax.grad(sj.expectation(accrual)), (2000, 40)),
        (jax.grad(sj.expectation(first_hit, law="normal")), (2000, 40)),
        (jax.grad(sj.expectation(lookback)), (500, 12)),
        (jax.jacfwd(sj.expectation(lambda *x: jnp.array([1, 2]) * lookback(*x))), (500, 12)),
        (jax.grad(accrual_by_indicators), (20_000, 6)),
        (jax.grad(accrual_by_indicators), (300_000, 1)),
    ],
)
def test_the_forms_of_a_gpu_give_the_same_on_a_cpu(derivative, shape, monkeypatch):
    z, taken = normals(*shape), []
    wanted = jax.jit(derivative)(100.0, z)

    def as_on_a_gpu(*arguments, default, cpu):
        taken.append(default)
        return default(*arguments)

    jax.clear_caches()
    monkeypatch.setattr(fingerprints, "_kept", collections.OrderedDict())
    monkeypatch.setattr(lax, "platform_dependent", as_on_a_gpu)
    found = jax.jit(derivative)(100.0, z)
    jax.clear_caches()
    assert taken
    np.testing.assert_allclose(found, wanted, rtol=5e-3)


FACTOR = np.float32([[1, 0], [0.6, 0.8]])


@pytest.mark.parametrize(
    ("mixed", "is_noted"),
    [
        (lambda z: FACTOR @ z, True),
        (lambda z: jnp.matmul(FACTOR, z, precision="highest"), False),
        (lambda z: FACTOR[1] @ z, False),
    ],
)
def test_a_report_notes_a_product_that_a_gpu_would_round(mixed, is_noted):
    def price(t, key):
        mean = sj.expectation(lambda t, z: jnp.sum((t + mixed(z)) ** 2))
        return mean(t, jax.random.normal(key, (100, 2)))

    printed = str(sj.greeks(price, 1.0, jax.random.key(0), batches=2, audit=False))
    assert ("TF32" in printed and f"{__file__}:" in printed) == is_noted


def test_a_product_that_asks_for_tf32_by_name_is_noted_too():
    def price(t, key):
        return jnp.sum(t * jnp.dot(FACTOR, jax.random.normal(key, (2, 100))))

    with jax.default_matmul_precision("TF32_TF32_F32"):
        jaxpr = jax.make_jaxpr(price)(1.0, jax.random.key(0))
    assert survey.survey(jaxpr, [True]).products
