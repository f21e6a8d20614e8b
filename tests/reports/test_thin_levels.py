"""Where few paths lie near a level, a report covers the truth, or says that it may not."""

import warnings

import jax
import jax.numpy as jnp
import pytest
import random_edges
from hard_payoffs import RARE, Case
from scipy import stats

import stochad_jax as sj

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]

KEY = jax.random.key(0)
CURES = "too few paths.*law.*more paths in each batch.*importance sampling"


def price_of(case, law=None):
    mean = sj.expectation(case.payoff, law=law)
    return lambda at, key: mean(at, case.noise(key))


@pytest.mark.parametrize("name", ["default time", "small chance", "narrow band"])
def test_twenty_paths_beyond_a_level_are_enough(name):
    report = sj.greeks(price_of(RARE[name]), RARE[name].at, KEY, batches=64)
    assert abs(report.gradient - RARE[name].exact) < 4 * report.gradient_error
    assert 4 * report.gradient_error < 0.33 * RARE[name].exact


THIN = {
    "tail": RARE["tail"],
    "far touch": RARE["far touch"],
    "a tiny chance beside a common one": Case(
        lambda p, u: 1.0 * (u[0] < p) + (u[1] < 0.5 + p), 1e-7, 2, shape=(2,), law="uniform"
    ),
    "a tiny chance that is tested twice": Case(
        lambda p, u: 1.0 * ((u[0] < p) & (2 * u[0] < 2 * p)) + (u[1] < 0.5 + p),
        1e-7,
        2,
        shape=(2,),
        law="uniform",
    ),
    "a rare large loss beside a common one": Case(
        lambda t, z: 1e4 * (z[0] + t > 4.1) + (z[1] + t > 0), 0.0, 1.29, shape=(2,)
    ),
}


@pytest.mark.parametrize("name", THIN)
def test_a_thin_level_is_named_with_its_cures(name):
    case = THIN[name]
    with pytest.warns(sj.DerivativeWarning, match=CURES) as caught:
        report = sj.greeks(price_of(case), case.at, KEY, batches=64, audit=False)
    assert caught[0].filename == case.payoff.__code__.co_filename
    assert "too few paths" in str(report)


def test_a_law_is_a_cure():
    case = RARE["tail"]
    report = sj.greeks(price_of(case, "normal"), case.at, KEY)
    assert report.gradient == pytest.approx(case.exact, rel=0.002)


def test_a_thin_level_that_cannot_matter_gets_no_warning():
    case = Case(lambda t, z: 1.0 * (z[0] + t > 4.1) + (z[1] + t > 0), 0.0, 0.39903, shape=(2,))
    report = sj.greeks(price_of(case), case.at, KEY)
    assert abs(report.gradient - case.exact) < 4 * report.gradient_error


def test_a_level_at_the_end_of_a_range_gets_no_warning_if_it_has_no_jump():
    def payoff(p, u):
        return 1.0 * (u[1] < p) + ((u[0] < 1e-7 * p) & (u[0] > 0.5))

    case = Case(payoff, 0.5, 1, shape=(2,), law="uniform")
    report = sj.greeks(price_of(case), case.at, KEY)
    assert abs(report.gradient - case.exact) < 4 * report.gradient_error


def test_the_thin_trades_of_a_book_of_indicators_are_named():
    def price(scale, key, trade):
        u = jax.random.uniform(key, (20_000,))
        return jax.vmap(lambda u: sj.indicator(scale * trade - u, axis_name="i"), axis_name="i")(
            u
        ).mean()

    with pytest.warns(sj.DerivativeWarning, match=r"indicator for the trades \[1\]\.") as caught:
        sj.greeks(price, 1.0, KEY, trades=[0.3, 5e-5, 0.01], batches=8, audit=False)
    assert caught[0].filename == __file__


def test_check_knows_that_a_short_bump_may_flip_no_path():
    case = Case(lambda h, e: jnp.log(e) < jnp.log(h), 0.001, 0.999, law="exponential")
    (row,) = (found := sj.check(price_of(case), case.at, KEY)).rows
    assert found.ok and abs(row.difference - case.exact) < 4 * row.error


def test_the_audit_of_a_rare_event_owns_up_to_its_resolution():
    exact = stats.norm.pdf((jnp.log(2.3) + 0.02) / 0.2) / 20
    case = Case(lambda s, z: s * jnp.exp(0.2 * z - 0.02) > 230, 100.0, exact)
    with pytest.warns(sj.DerivativeWarning, match=CURES):
        report = sj.greeks(price_of(case), case.at, KEY)
    audit = report.to_dict()["audit"]
    assert audit["verdict"] == "passed" and "audit is inconclusive" in str(report)
    assert audit["gradient_resolution"] > abs(report.gradient - exact)


@pytest.mark.parametrize("seed", [1000, 1017])
def test_a_random_payoff_with_a_hard_part_is_covered_or_warned_of(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        found = random_edges.trial(seed)
    assert found.report < random_edges.REPORT_LIMIT or found.warning, random_edges.source(seed)
