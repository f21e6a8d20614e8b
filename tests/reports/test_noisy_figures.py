"""Figures that bumps give far more precisely are taken from bumps, or else come with a warning."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import stochad_jax as sj

pytestmark = pytest.mark.filterwarnings("error")

KEY = random.key(0)


def chaotic(params, key, scale=1.0):
    """Noise on each step makes the mean smooth in the rate, and leaves each path chaotic."""

    def step(x, u):
        return params["rate"] * x * (1 - x) * (1 - 0.02 * u), None

    last = lax.scan(step, jnp.full(4000, 0.3), random.uniform(key, (40, 4000)))[0]
    return scale * (last.mean() + params["fee"] * last.var())


MAP = {"rate": 3.9, "fee": 1.0}


def slope_of_the_map():
    def bumped(key):
        up, down = (chaotic(MAP | {"rate": 3.9 + h}, key) for h in (0.004, -0.004))
        return (up - down) / 0.008

    found = jax.jit(lambda keys: lax.map(bumped, keys))(random.split(random.key(1), 1500))
    return found.mean(), found.std() / len(found) ** 0.5


def test_a_chaotic_map_gets_its_figure_from_bumps_and_says_so():
    report, (exact, error) = sj.greeks(chaotic, MAP, KEY), slope_of_the_map()
    assert abs(report.gradient["rate"] - exact) < 4 * np.hypot(report.gradient_error["rate"], error)
    assert report.gradient_error["rate"] < 0.2
    assert json.loads(json.dumps(report.to_dict()))["from_bumps"] == ["d/d rate"]
    assert "bumps give d/d rate far more precisely" in str(report)
    assert report.by_batch.gradient["rate"].mean() == pytest.approx(report.gradient["rate"])


def test_without_the_audit_it_gets_a_warning_that_names_the_loop():
    with pytest.warns(sj.DerivativeWarning, match=r"d/d rate has heavy tails.*test_noisy.*chaotic"):
        report = sj.greeks(chaotic, MAP, KEY, audit=False)
    assert report.gradient_error["rate"] > 100 and report.to_dict()["from_bumps"] == []
    assert "heavy tails" in str(report)


@pytest.mark.slow
def test_a_book_and_its_total_keep_the_figures_from_bumps():
    report = sj.greeks(chaotic, MAP, KEY, trades=np.array([1.0, 2.0]))
    total = report.total()
    assert report.to_dict()["from_bumps"] == ["[0]: d/d rate", "[1]: d/d rate"]
    assert total.to_dict()["from_bumps"] == ["d/d rate"]
    assert total.gradient["rate"] == pytest.approx(report.gradient["rate"].sum())
    assert total.gradient_error["rate"] == pytest.approx(report.gradient_error["rate"].sum(), 0.3)


def plain_heston(params, key):
    def step(state, z):
        x, v = state
        deviation = jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1) / 64), 0)
        shock = -0.7 * z[0] + 0.51**0.5 * z[1]
        v += 2 * (0.04 - jnp.maximum(v, 0)) / 64 + params[1] * deviation * shock
        return (x + deviation * z[0] - deviation**2 / 2, v), None

    start = jnp.zeros(5000), jnp.full(5000, params[0])
    (x, _), _ = lax.scan(step, start, random.normal(key, (64, 2, 5000)))
    return jnp.mean(jax.nn.relu(jnp.expm1(x)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:greeks misses the jump")
def test_a_plain_heston_pricer_gets_its_vegas_from_bumps_or_a_warning_that_names_the_root():
    at = jnp.array([0.04, 0.8])
    report = sj.greeks(plain_heston, at, KEY)
    assert len(report.to_dict()["from_bumps"]) == 2
    assert np.all(np.abs(report.gradient - [0.391, -0.0202]) < 4 * report.gradient_error)
    assert np.all(report.gradient_error < [0.01, 0.001])
    with pytest.warns(sj.DerivativeWarning, match="heavy tails. The likely cause is the root at"):
        sj.greeks(plain_heston, at, KEY, audit=False)


@pytest.mark.slow
def test_a_disagreement_still_fails_the_audit_and_changes_no_figure():
    def price(params, key):
        z = random.normal(key, (4000,)) + params["fee"]
        return chaotic(params, key) + jnp.mean(jnp.arctan(1 / z))

    with pytest.warns(sj.DerivativeWarning, match="audit of greeks failed: d/d fee"):
        data = sj.greeks(price, MAP, KEY).to_dict()
    assert data["audit"]["verdict"] == "failed" and data["from_bumps"] == []


@pytest.mark.slow
@pytest.mark.parametrize("law", [None, "normal"])
def test_a_sound_figure_keeps_its_own_estimate_and_gets_no_warning(law):
    mean = sj.expectation(lambda p, z: (z + p[0] > 0) + jnp.exp(p[1] * z), law=law)

    def price(params, key):
        return mean(params, random.normal(key, (4000,)))

    for key in random.split(KEY, 8):
        audited, plain = (sj.greeks(price, jnp.ones(2), key, audit=flag) for flag in (True, False))
        assert audited.rows == plain.rows
