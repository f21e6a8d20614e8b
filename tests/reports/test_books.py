"""`greeks` on many trades, with data beside the parameters, and the forms of its report."""

import json

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import stochad_jax as sj
from stochad_jax import finance
from stochad_jax._operators.options import in_book
from stochad_jax._reports import derivatives
from tests.support import final_price

KEY = jax.random.key(0)
STRIKES = np.array([0.8, 1.05, 1.4], np.float32)


def smooth_book(params, key):
    noise = 1 + 0.01 * jax.random.normal(key)
    return {"one": noise * params["a"] ** 2, "more": [noise * params["a"] * params["b"] ** 3]}


def test_a_pytree_of_prices_nests_as_in_jax():
    params = {"a": 3.0, "b": jnp.array([[1.0, 2.0]])}
    report = sj.greeks(smooth_book, params, KEY, batches=4, second_order=True)
    for name, transform in [
        ("value", lambda f: f),
        ("gradient", jax.jacrev),
        ("hessian", jax.hessian),
    ]:
        found = jax.vmap(transform(smooth_book), (None, 0))(params, jax.random.split(KEY, 4))
        chex.assert_trees_all_equal_shapes(getattr(report.by_batch, name), found)
        chex.assert_trees_all_close(getattr(report.by_batch, name), found, rtol=1e-5)
        means = jax.tree.map(lambda x: x.mean(axis=0), found)
        errors = jax.tree.map(lambda x: x.std(axis=0, ddof=1) / 2, found)
        chex.assert_trees_all_close(getattr(report, name), means, rtol=1e-5)
        chex.assert_trees_all_close(getattr(report, f"{name}_error"), errors, rtol=1e-3)

    frame = pandas.DataFrame(report.rows).pivot(index="output", columns="name", values="estimate")
    assert frame.shape == (3, 1 + 3 + 6)
    assert (
        frame.loc["more.0[0, 1]", "d²/d a d b[0, 1]"]
        == report.hessian["more"][0]["a"]["b"][0, 1, 0, 1]
    )
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["gradient_error"]["one"]["b"] == report.gradient_error["one"]["b"].tolist()
    assert (data["value"]["one"], data["batches"]) == (report.value["one"], 4)
    assert len(str(report).splitlines()) <= 24
    assert "11 more rows" in str(report)


def digitals(spot, key, strikes):
    final = final_price(spot, jax.random.normal(key, (10_000,)))
    return jnp.exp(-0.05) * sj.indicator(final[:, None] - strikes[None], axis=0).mean(axis=0)


def mapped_digitals(spot, key, strikes):
    return jax.vmap(lambda strike: digitals(spot, key, strike[None])[0])(strikes)


def plain_digitals(spot, key, strikes):
    paid = sj.expectation(lambda spot, z: jnp.exp(-0.05) * (final_price(spot, z) > strikes))
    return paid(spot, jax.random.normal(key, (10_000,)))


def exact(order, spot=1.0, strikes=STRIKES):
    function = finance.cash_digital_price
    for _ in range(order):
        function = jax.grad(function)
    return jax.vmap(lambda strike: function(spot, strike, 0.05, 0.5, 1.0))(strikes)


@pytest.mark.slow
@pytest.mark.parametrize("book", [mapped_digitals, plain_digitals])
def test_each_trade_gets_its_own_greeks(book):
    report = sj.greeks(book, 1.0, KEY, args=(STRIKES,), second_order=True)
    assert np.all(np.abs(report.gradient - exact(1)) < 4 * report.gradient_error)
    assert np.all(np.abs(report.hessian - exact(2)) < 4 * report.hessian_error)
    assert np.all(report.gradient_error < 0.005)
    assert np.all(report.hessian_error < 0.1)


@pytest.mark.slow
def test_new_data_needs_no_new_trace_and_gives_new_greeks():
    def book(spot, key, strikes, scale):
        traces.append(spot)
        return scale * digitals(spot, key, strikes)

    traces = []
    for spot, strikes, scale in [(1.0, STRIKES, 1.0), (1.2, pandas.Series(STRIKES + 0.1), 2.0)]:
        report = sj.greeks(book, spot, KEY, args=(strikes, scale))
        gaps = report.gradient - scale * exact(1, spot, np.asarray(strikes))
        assert np.all(np.abs(gaps) < 4 * report.gradient_error)
        assert np.all(report.gradient_error < 0.005)
        assert_allclose(report.by_batch.gradient.mean(axis=0), report.gradient)
    assert len(traces) == 1


@pytest.mark.slow
def test_a_trade_with_a_notional_of_zero_keeps_its_cross_derivative():
    def book(params, key):
        paid = digitals(params["spot"], key, np.float32([1.05, 1.1]))
        return params["notional"] * paid + jax.random.normal(key)

    with sj.options(estimator=sj.Regression()):
        report = sj.greeks(book, {"notional": 0.0, "spot": 1.0}, KEY, second_order=True)
    cross, error = (x["notional"]["spot"] for x in (report.hessian, report.hessian_error))
    assert np.all(np.abs(cross - exact(1, 1.0, np.array([1.05, 1.1]))) < 4 * error)
    assert np.all(error < 0.01)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_square_of_the_trades():
    def memory(jacobian, trades):
        strikes = jnp.linspace(0.5, 2, trades)

        def measure(at, key):
            with sj.options(estimator=sj.DiscreteDelta()), in_book(True):
                return jacobian(lambda at: digitals(at[0], key, strikes), at)

        compiled = jax.jit(measure).lower(jnp.ones(1), KEY).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    one_array = 4 * 10_000 * 100
    assert memory(derivatives.in_reverse, 100) < 10 * one_array
    assert memory(lambda price, at: jax.jacrev(price)(at), 100) > 50 * one_array


class Model(eqx.Module):
    level: jax.Array
    count: int
    curve: object
    kind: str
    is_long: bool
    mask: jax.Array


def model_price(model, key, paths, options):
    z = jax.random.normal(key, (paths,))
    sign = {"call": 1, "put": -1}[model.kind] * (1 if model.is_long else -1) * len(options)
    return sign * model.count * jnp.sum(model.curve(model.level) * model.mask) + 0.01 * z.mean()


def test_leaves_that_are_not_numbers_are_held_fixed():
    model = Model(jnp.array([1.0, 2.0]), 3, jnp.square, "put", False, jnp.array([True, False]))
    options = {"a"}
    report = sj.greeks(model_price, model, KEY, args=(10, options), second_order=True)
    assert_allclose(report.gradient.level, [6, 0])
    assert (report.gradient.count, report.hessian.count.level[0]) == (1, 2)
    assert report.gradient.curve is report.gradient.kind is report.hessian.level.mask is None
    assert report.to_dict()["gradient"] == {"level": [6, 0], "count": 1} | dict.fromkeys(
        ["curve", "kind", "is_long", "mask"]
    )
    options.add("b")  # It cannot be hashed, and the change must not be missed.
    changed = eqx.tree_at(lambda m: m.kind, model, "call")
    assert sj.greeks(model_price, changed, KEY, args=(10, options)).gradient.count == -2


@pytest.mark.parametrize("use", [lambda n: jnp.ones(n), lambda n: jnp.arange(9.0)[:n], range])
def test_a_whole_number_that_sets_a_shape_is_named(use):
    def price(params, key):
        return params["spot"] * sum(use(params["steps"])) + jax.random.normal(key)

    with pytest.raises(TypeError, match=r"float for steps, .* args"):
        sj.greeks(price, {"spot": 100, "steps": 4}, KEY)


def test_another_error_is_not_blamed_on_a_whole_number():
    with pytest.raises(KeyError):
        sj.greeks(lambda params, key: params["strike"], {"spot": 100}, KEY)


def test_a_backward_rule_that_cannot_be_mapped_still_works():
    @jax.custom_vjp
    def outside(x):
        return x

    outside.defvjp(
        lambda x: (x, None), lambda _, g: (jax.pure_callback(np.asarray, jax.typeof(g), g),)
    )

    def price(t, key):
        return sj.indicator(outside(t + jax.random.normal(key, (90,))), axis=0).mean()

    report = sj.greeks(price, 0.0, KEY, batches=64)
    assert abs(report.gradient - 0.3989) < 4 * report.gradient_error < 0.15


def test_check_takes_a_book_with_data_and_prints_its_faults_first():
    def book(spot, key, strikes):
        final = final_price(spot, jax.random.normal(key, (2000,)))
        calls = jnp.maximum(final[:, None] - strikes[None], 0).mean(axis=0)
        return {"calls": calls, "digital": jnp.mean(final > 1)}

    result = sj.check(book, 1.0, KEY, args=(np.linspace(0.5, 1.5, 30),))
    assert [row.name for row in result.rows if row.verdict != "agrees"] == ["digital: params"]
    assert "digital: params" in str(result)
    assert len(str(result).splitlines()) <= 24
