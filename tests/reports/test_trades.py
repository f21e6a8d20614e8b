"""`greeks` and `check` on a book that is passed as `trades`."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stochad_jax as sj
from stochad_jax._expectation.program.sharing import for_each
from stochad_jax._reports.book import CHUNK

pytestmark = pytest.mark.filterwarnings("error")

KEY, MARKET = jax.random.key(0), {"spot": 100.0, "volatility": 0.2}
FRAME = pandas.DataFrame(
    {"strike": [90.0, 100.0, 110.0], "units": [1, 2, 3], "desk": ["rates", "credit", "rates"]},
    index=["first", "second", "third"],
)


def final(market, z):
    return market["spot"] * jnp.exp(market["volatility"] * z)


def by_indicator(market, key, trade):
    return sj.indicator(final(market, jax.random.normal(key, (4000,))) - trade["strike"]).mean()


def by_expectation(market, key, trade):
    mean = sj.expectation(lambda market, z: final(market, z) > trade["strike"])
    return mean(market, jax.random.normal(key, (4000,)))


def forward(market, key, trade, fee=0.0):
    prices = final(market, jax.random.normal(key, (100,)))
    return trade["units"] * (prices.mean() - trade["strike"]) - fee


@pytest.mark.slow
@pytest.mark.parametrize("price", [by_indicator, by_expectation])
def test_each_digital_has_its_closed_form(price):
    strikes = np.linspace(80, 125, CHUNK + 3)
    report = sj.greeks(price, MARKET, KEY, trades={"strike": strikes}, batches=16)
    d = np.log(100 / strikes) / 0.2
    exact = {"spot": stats.norm.pdf(d) / 20, "volatility": -stats.norm.pdf(d) * d / 0.2}
    for name in MARKET:
        gaps = (report.gradient[name] - exact[name]) / report.gradient_error[name]
        assert np.abs(gaps).max() < 5
    assert np.abs((report.gradient["spot"][::-1] - exact["spot"]) / exact["spot"]).max() > 0.02
    assert report.to_dict()["audit"]["verdict"] == "passed"

    total, error = report.total().gradient["spot"], report.total().gradient_error["spot"]
    assert abs(total - exact["spot"].sum()) < 4 * error < 0.02 * total


@pytest.mark.slow
@pytest.mark.parametrize("price", [by_indicator, by_expectation])
def test_a_trade_gets_the_figures_that_it_gets_alone(price):
    options = {"batches": 4, "second_order": True, "audit": False}
    book = sj.greeks(price, MARKET, KEY, trades={"strike": [90.0, 115.0]}, **options)
    alone = sj.greeks(price, MARKET, KEY, args=({"strike": 115.0},), **options)
    ours, theirs = (
        np.array([row[2:] for row in book.rows[6:]]),
        np.array([r[2:] for r in alone.rows]),
    )
    assert np.all(np.abs(ours - theirs) < 0.05 * theirs[:, 1:])


def test_a_frame_labels_the_rows_and_may_hold_text_that_is_not_used():
    report = sj.greeks(forward, MARKET, KEY, trades=FRAME, args=(0.5,), batches=4)
    keys = jax.random.split(KEY, 4)
    for k, trade in enumerate(FRAME.to_dict("records")):
        values = [forward(MARKET, key, trade, 0.5) for key in keys]
        assert_allclose(report.by_batch.value[:, k], values, atol=1e-3)
    rows = pandas.DataFrame(report.rows).pivot(index="output", columns="name", values="estimate")
    assert_allclose(rows.loc[FRAME.index, "d/d spot"], report.gradient["spot"])
    assert "second: d/d spot" in str(report)
    assert json.loads(json.dumps(report.to_dict()))["trades"] == list(FRAME.index)


def test_outputs_and_terms_keep_their_shapes_behind_the_trades():
    def legs(p, key, trade):
        dates, is_long = trade
        noise = 1 + 0.01 * jax.random.normal(key)
        return {"legs": noise * p**2 * dates, "sign": jnp.where(is_long, p, -p).sum()}

    trades = (np.arange(6.0).reshape(3, 2), [True, False, True])
    report = sj.greeks(legs, np.array([1.0, 2.0]), KEY, trades=trades, second_order=True, batches=4)
    assert report.by_batch.hessian["legs"].shape == (4, 3, 2, 2, 2)
    assert_allclose(report.hessian["legs"][:, 1, 1, 1], [2, 6, 10], rtol=0.03)
    assert_allclose(report.gradient["sign"], [[1, 1], [-1, -1], [1, 1]])
    assert [row.output for row in report.rows[::6]][2:5] == [
        "[0].sign",
        "[1].legs[0]",
        "[1].legs[1]",
    ]


def test_books_of_any_length_share_one_compilation_and_progress_counts_their_chunks():
    traces, rounds = [], []

    def price(spot, key, strike):
        traces.append(1)
        return spot * strike * jax.random.uniform(key)

    def progress(steps):
        rounds.append(len(steps))
        return steps

    for count in (1, 3 * CHUNK):
        strikes = 1.0 + np.arange(count)
        report = sj.greeks(price, 1.0, KEY, trades=strikes, batches=4, progress=progress)
        assert_allclose(report.gradient / strikes, report.gradient[0], rtol=1e-5)
    assert (len(traces), rounds) == (1, [4, 12])


def test_the_simulation_is_shared_between_trades():
    def gradient(key, terms):
        return jax.grad(by_expectation)(MARKET, key, {"strike": terms[0]})

    def chunk(key, strikes):
        return for_each(lambda terms: gradient(key, terms), 3, [strikes], 3)

    with sj.options(estimator=sj.DiscreteDelta()):
        *before, loop = jax.make_jaxpr(chunk)(KEY, jnp.ones(3)).eqns
    assert "random_bits" in str([equation.params for equation in before])
    assert not re.search(r"random_bits|\bexp\b", str(loop.params))


def test_a_trade_that_gives_nan_is_named_and_spoils_no_other():
    broken = FRAME.assign(strike=[90.0, np.nan, 110.0])
    with pytest.warns(sj.DerivativeWarning, match="not finite are second\\."):
        report = sj.greeks(forward, MARKET, KEY, trades=broken, batches=4)
    whole = sj.greeks(forward, MARKET, KEY, trades=FRAME, batches=4)
    assert np.isnan(report.value[1])
    assert_allclose(report.value[::2], whole.value[::2])
    assert_allclose(report.gradient["spot"][::2], whole.gradient["spot"][::2])
    assert "second" in sj.check(forward, MARKET, KEY, trades=broken, batches=4).notes[0]


def test_the_audit_and_check_name_the_one_trade_that_is_wrong():
    def price(t, key, trade):
        x = t + jax.random.normal(key, (2000,))
        return jnp.mean(x + trade.hidden_jump * x / jnp.abs(x))

    trades = pandas.DataFrame({"hidden_jump": np.arange(70) == 66}, index=100 + np.arange(70))
    with pytest.warns(sj.DerivativeWarning, match="failed: 166: d/d params is 1") as caught:
        sj.greeks(price, 0.0, KEY, trades=trades)
    assert "also disagree" not in str(caught[0].message)
    rows = sj.check(price, 0.0, KEY, trades=trades.tail(6)).rows
    assert [row.name for row in rows if row.verdict != "agrees"] == ["166: params"]


def test_a_whole_number_beyond_32_bits_is_kept():
    trades = {"units": np.array([5_000_000_000]), "strike": [0.0]}
    report = sj.greeks(forward, MARKET, KEY, trades=trades, batches=4)
    assert report.gradient["spot"] == pytest.approx([5.1e9], rel=0.05)


ONE = {"units": [1.0]}


@pytest.mark.parametrize(
    ("trades", "error", "message"),
    [
        ({"strike": [1.0, 2.0], **ONE}, ValueError, r"trades\['strike'\] has 2, .* has 1"),
        ({"strike": ["100"], **ONE}, TypeError, r"trades\['strike'\] holds '100'"),
        ({"strike": [None], **ONE}, TypeError, "not a plain number"),
        (FRAME.assign(units=pandas.Timestamp("2030-01-01")), TypeError, "a date into years"),
        ({"strike": 1.0, **ONE}, ValueError, "share in args"),
        ([{"strike": 1.0, "units": 1.0}], ValueError, "list of records"),
        ({"strike": [[1.0], [1.0, 2.0]]}, ValueError, "Pad them"),
        ({"strike": FRAME.strike, "units": FRAME.units[::-1]}, ValueError, "different indices"),
        (FRAME[["strike", "strike"]], ValueError, "distinct names"),
        (FRAME[:0], ValueError, "empty"),
        ({}, ValueError, "empty"),
        ({"strike": []}, ValueError, "empty"),
    ],
)
def test_a_bad_book_gets_its_cure(trades, error, message):
    with pytest.raises(error, match=message):
        sj.greeks(forward, MARKET, KEY, trades=trades)


@pytest.mark.parametrize("use", [jnp.exp, lambda x: x + 1])
def test_text_is_never_taken_for_a_number(use):
    with pytest.raises(TypeError, match=r"trades\['desk'\]"):
        sj.greeks(lambda p, key, trade: p * use(trade.desk), 1.0, KEY, trades=FRAME)
