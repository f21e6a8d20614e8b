"""`greeks` takes a plain pricer apart, `check` does not, and `explain` shows how it is done."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from desk_pricers import DESKS
from jax import random
from scipy import stats

import stochad_jax as sj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEY = random.key(0)


def finals(spot, key):
    return spot * jnp.exp(0.2 * random.normal(key, (2000,)))


def digital(spot, key, strike=1.0):
    return jnp.mean(finals(spot, key) > strike)


def delta(strike):
    return stats.norm.pdf(np.log(strike) / 0.2) / 0.2


def test_greeks_gets_the_delta_of_a_plain_pricer_and_check_names_the_decorator():
    report = sj.greeks(digital, 1.0, KEY)
    assert report.gradient == pytest.approx(delta(1), rel=1e-3)
    assert report.to_dict()["audit"]["verdict"] == "passed"
    failed = sj.check(digital, 1.0, KEY)
    assert not failed.ok
    assert "sj.differentiable" in str(failed)


@pytest.mark.slow
def test_a_decorated_pricer_passes_both():
    decorated = sj.differentiable(digital)
    assert sj.check(decorated, 1.0, KEY).ok
    assert sj.greeks(jax.jit(decorated), 1.0, KEY).gradient == pytest.approx(delta(1), rel=1e-3)


@pytest.mark.slow
def test_a_book_of_plain_pricers():
    strikes = np.linspace(0.7, 1.4, 30)
    report = sj.greeks(digital, 1.0, KEY, trades=strikes)
    np.testing.assert_allclose(report.gradient, delta(strikes), rtol=1e-3)


@pytest.mark.slow
def test_the_gamma_of_a_plain_call():
    def call(spot, key):
        return jnp.mean(jnp.maximum(finals(spot, key) - 1, 0))

    report = sj.greeks(call, 1.0, KEY, second_order=True)
    assert abs(report.hessian - delta(1)) < 4 * report.hessian_error < 0.25


@pytest.mark.slow
def test_a_plain_comparison_beside_an_operator():
    def price(spot, key):
        return jnp.mean(sj.indicator(1.2 - (s := finals(spot, key))) * (s > 1))

    assert sj.greeks(price, 1.0, KEY).gradient == pytest.approx(delta(1) - delta(1.2), rel=1e-3)


def test_a_jump_that_cannot_be_measured_still_gets_a_report_and_its_warning():
    def price(spot, key):
        return jnp.mean(jnp.arctan2(finals(spot, key) - 1, -1.0))

    with pytest.warns(sj.DerivativeWarning, match="misses the jump.*atan2"):
        assert np.isfinite(sj.greeks(price, 1.0, KEY, batches=2, audit=False).gradient)


@pytest.mark.slow
def test_a_false_law_of_a_decorated_pricer_is_named():
    @sj.differentiable(law={"z": "normal"})
    def of_noise(spot, z):
        return jnp.mean(spot + z > 1)

    with pytest.warns(sj.DerivativeWarning, match="wrong variance"):
        sj.greeks(lambda x, key: of_noise(x, 0.9 * random.normal(key, (2000,))), 1.0, KEY)


def test_explain_takes_a_pricer():
    (row,) = sj.explain(digital, 1.0, random.PRNGKey(0), args=(1.1,)).rows
    assert (row.line.rsplit(":")[0], row.comparisons, row.method) == (__file__, 1, "line")
    given = sj.differentiable(lambda x, z: jnp.mean(x + z > 0))
    (row,) = sj.explain(given, 0.0, random.normal(KEY, (2000,))).rows
    assert row.method == "windows"
    assert "law=" in row.advice
    (note,) = sj.explain(lambda x, key: jnp.median(finals(x, key)), 1.0, KEY).notes
    assert "sj.quantile" in note


@pytest.mark.parametrize("name", DESKS)
@pytest.mark.slow
def test_a_desks_pricer_agrees_with_its_bumps(name):
    found = sj.check(sj.differentiable(DESKS[name].price), DESKS[name].market, KEY, batches=12)
    assert found.ok, found
