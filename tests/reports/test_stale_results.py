"""A compiled program is reused when nothing has changed, and never when something has."""

import dataclasses
import functools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import QuantLib
from numpy.testing import assert_allclose

import stochad_jax as sj
from stochad_jax import finance
from stochad_jax._reports.snapshots import snapshot

KEY = jax.random.key(0)
NOTIONAL = 1.0


class Trade:
    def __init__(self):
        self.notional = 1.0

    def __call__(self, spot, key):
        return self.notional * spot + jax.random.normal(key)

    def price(self, spot, key):
        return self(spot, key)

    def double(self):
        self.notional = 2.0


def paying(notional):
    return lambda spot, key: notional() * spot + jax.random.normal(key)


# Each gives a price whose delta is 1, its `args`, and what changes that delta to 2.
def an_object_in_args():
    trade = Trade()
    return lambda spot, key, trade: trade(spot, key), (trade,), trade.double


def a_callable_object():
    trade = Trade()
    return trade, (), trade.double


def a_method():
    trade = Trade()
    return trade.price, (), trade.double


def an_object_in_a_closure():
    trade = Trade()
    return paying(lambda: trade.notional), (), trade.double


def a_partial_function():
    trade = Trade()
    return functools.partial(Trade.price, trade), (), trade.double


def a_payoff_under_expectation():
    trade = Trade()
    mean = sj.expectation(lambda spot, z: trade.notional * spot + z)
    return lambda spot, key: mean(spot, jax.random.normal(key, (8,))), (), trade.double


def a_numpy_array():
    notionals = np.full(4, 0.25)

    def price(spot, key):
        return jnp.sum(notionals * spot) + jax.random.normal(key)

    return price, (), lambda: notionals.fill(0.5)


def a_data_frame():
    terms = pandas.DataFrame({"notional": [1.0]})
    return paying(lambda: terms.notional.sum()), (), lambda: terms.replace(1.0, 2.0, inplace=True)


def a_global_variable():
    globals().update(NOTIONAL=1.0)
    return paying(lambda: NOTIONAL), (), lambda: globals().update(NOTIONAL=2.0)


def a_variable_of_a_module():
    terms = types.ModuleType("terms")
    terms.notional = 1.0
    return paying(lambda: terms.notional), (), lambda: setattr(terms, "notional", 2.0)


def an_attribute_of_a_base_class():
    class Base:
        notional = 1.0

    terms = type("Terms", (Base,), {})()
    return paying(lambda: terms.notional), (), lambda: setattr(Base, "notional", 2.0)


def a_static_field():
    class Terms(eqx.Module):
        trade: Trade = eqx.field(static=True)

    terms = Terms(Trade())
    return lambda spot, key, terms: terms.trade(spot, key), (terms,), terms.trade.double


def an_object_that_hides_its_state():
    quote = QuantLib.SimpleQuote(1.0)
    return paying(quote.value), (), lambda: quote.setValue(2.0)


@pytest.mark.parametrize(
    "case",
    [
        *(an_object_in_args, a_callable_object, a_method, an_object_in_a_closure),
        *(a_partial_function, a_payoff_under_expectation, a_numpy_array, a_data_frame),
        *(a_global_variable, a_variable_of_a_module, an_attribute_of_a_base_class),
        *(a_static_field, an_object_that_hides_its_state),
    ],
)
def test_a_report_sees_a_change_in_place(case):
    price, args, change = case()
    assert sj.greeks(price, 1.0, KEY, args=args, batches=2).gradient == pytest.approx(1)
    change()
    assert sj.greeks(price, 1.0, KEY, args=args, batches=2).gradient == pytest.approx(2)


def test_check_sees_a_change_in_place():
    trade = Trade()
    assert sj.check(trade, 1.0, KEY).rows[0].gradient == pytest.approx(1)
    trade.double()
    assert sj.check(trade, 1.0, KEY).rows[0].gradient == pytest.approx(2)


def test_what_prices_are_usually_made_of_needs_no_new_trace():
    @dataclasses.dataclass
    class Terms:
        dates: np.ndarray
        weights: jax.Array

        @property
        def last(self):
            return self.dates[-1]

        @functools.cached_property
        def first(self):
            return self.dates[0]

    class Model(eqx.Module):
        volatility: float

        def __call__(self, z):
            return jnp.exp(self.volatility * z)

    terms, model = Terms(np.arange(3.0), jnp.ones(3)), Model(0.2)
    parts = [
        *(terms, model, KEY, jax.devices(), pandas.DataFrame({"strike": [1.0], "name": ["a"]})),
        *(jnp, jnp.maximum, jnp.where, jnp.float32, jax.nn.relu, np.exp, finance, sj.Adaptive()),
        *(sj.expectation(lambda t, z: model(z) > terms.last), jax.jit(model), jax.vmap(model)),
        jax.tree.structure((model, {"spot": 1.0})),
    ]
    for part in parts:
        assert snapshot(part) == snapshot(part), part


@pytest.mark.slow
def test_a_payoff_draws_with_the_generator_that_is_set_now():
    def payoff(t, key):
        return t * jax.random.normal(key, (3,)).sum()

    keys, means = jax.random.split(KEY, 100), []
    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            means.append(jax.vmap(payoff, (None, 0))(1.0, keys).mean())
            found = jax.value_and_grad(sj.expectation(payoff))(1.0, keys)
        assert_allclose(found, [means[-1]] * 2, rtol=1e-4)
    assert abs(means[0] - means[1]) > 0.01
