"""Books as desks keep them: text that the price branches on, totals, and wide tables."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pyarrow
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stochad_jax as sj

pytestmark = pytest.mark.filterwarnings("error")

KEY = jax.random.key(0)
TRADES = pandas.DataFrame(
    {
        "kind": ["long", "short", "cash", "long"],
        "desk": ["rates", "credit", "rates", "equity"],
        "units": [1.0, 2.0, 3.0, 4.0],
        "remark": [None, "new", None, "old"],
    },
    index=["a", "b", "c", "d"],
)
SLOPES = [1, -2, 0, 4]


def linear(spot, key, trade):
    if trade["kind"] == "cash":
        return trade["units"]
    sign = {"long": 1, "short": -1}[trade["kind"]]
    return sign * trade["units"] * (spot + 0.1 * jax.random.normal(key))


def report_on(price=linear, trades=TRADES, params=1.0, **options):
    return sj.greeks(price, params, KEY, trades=trades, **{"batches": 4, "audit": False} | options)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.astype({"kind": "category", "remark": "category"}),
        lambda x: x.to_dict("list"),
        lambda x: pyarrow.Table.from_pandas(x, preserve_index=False),
    ],
)
def test_each_trade_runs_the_branch_of_its_text(form):
    assert_allclose(report_on(trades=form(TRADES)).gradient, SLOPES)


@pytest.mark.parametrize(
    "is_rates",
    [
        lambda x: x in {"rates"},
        lambda x: x.startswith("r"),
        lambda x: x in "rates and bonds",
        lambda x: f"{x}" == "rates",
        lambda x: bool(re.match("r", x)),
    ],
)
def test_text_is_a_string_however_it_is_used(is_rates):
    def price(spot, key, trade):
        return spot * is_rates(trade.desk) + jax.random.normal(key)

    assert_allclose(report_on(price).gradient, [1, 0, 1, 0])


def test_only_the_text_that_is_used_causes_new_traces():
    def price(*given):
        traces.append(1)
        return linear(*given)

    traces, trades = [], TRADES.drop(columns="remark")
    report_on(price, trades)
    before = len(traces)
    longer = pandas.concat([trades[::-1]] * 100).assign(desk=list(map(str, range(400))))
    assert_allclose(report_on(price, longer).gradient, SLOPES[::-1] * 100)
    assert len(traces) == before


def test_text_that_differs_for_thousands_of_trades_is_refused_at_once():
    def price(spot, key, name):
        traces.append(1)
        return spot * len(name)

    traces = []
    with pytest.raises(ValueError, match="into 5,000 kinds"):
        report_on(price, [f"trade {k}" for k in range(5000)])
    assert len(traces) == 1


@pytest.mark.parametrize(
    "use", [len, lambda x: x is None, lambda x: isinstance(x, str) or x is None]
)
def test_blank_text_is_refused_where_it_is_used(use):
    with pytest.raises(ValueError, match=r"\['remark'\], which is blank for a, c"):
        report_on(lambda spot, key, trade: spot * use(trade.remark))


def test_blanks_are_harmless_in_the_kinds_that_do_not_read_them():
    def price(spot, key, trade):
        paid = trade.level * len(trade.remark) if trade.desk != "rates" else 1.0
        return spot * paid + jax.random.normal(key)

    report = report_on(price, TRADES.assign(level=[np.nan, 2, np.nan, 5]))
    assert_allclose(report.gradient, [1, 6, 1, 15])


def test_all_kinds_must_return_the_same_figures():
    def price(spot, key, trade):
        return {trade.kind: spot + jax.random.normal(key)}

    with pytest.raises(TypeError, match="long for a, and short for b"):
        report_on(price)


@pytest.mark.slow
def test_the_audit_and_check_name_the_trade_of_a_wrong_kind():
    def price(t, key, trade):
        x = t + jax.random.normal(key, (2000,))
        return jnp.mean(x + x / jnp.abs(x)) if trade.kind == "short" else jnp.mean(x)

    with pytest.warns(sj.DerivativeWarning, match="failed: b: d/d params is 1") as caught:
        report = sj.greeks(price, 0.0, KEY, trades=TRADES)
    assert caught[0].filename == __file__
    assert report.to_dict()["audit"]["verdict"] == "failed" and "FAILED" in str(report.total())
    rows = sj.check(price, 0.0, KEY, trades=TRADES).rows
    assert [(row.name[0], row.verdict == "agrees") for row in rows] == [
        (label, label != "b") for label in "abcd"
    ]


def test_totals_add_the_trades_batch_by_batch():
    report = report_on(second_order=True)
    whole, by_desk = report.total(), report.total(by=TRADES.desk)
    sums = report.by_batch.value.sum(axis=1)
    assert (whole.value, whole.gradient, whole.hessian) == pytest.approx((sums.mean(), 3, 0))
    assert whole.value_error == pytest.approx(sums.std(ddof=1) / 2)
    assert whole.value_error < 0.7 * np.linalg.norm(report.value_error)  # The short trade hedges.
    assert by_desk.to_dict()["trades"] == ["rates", "credit", "equity"]
    assert_allclose(by_desk.gradient, [1, -2, 4])
    assert_allclose(by_desk.total().value_error, whole.value_error)
    assert_allclose(report.total(by=TRADES.desk[::-1]).gradient, [1, -2, 4])
    assert_allclose(report.total(by=TRADES[["kind", "desk"]]).gradient, SLOPES)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ([1, 2, 3], "3 labels for 4 trades"),
        ("desk", "must be a column"),
        (TRADES.remark, "blank for a, c"),
        (TRADES.desk.reset_index(drop=True), "index of by differs"),
    ],
)
def test_a_bad_grouping_gets_its_cure(by, message):
    with pytest.raises((TypeError, ValueError), match=message):
        report_on().total(by=by)


def test_a_report_with_no_book_has_no_total():
    with pytest.raises(ValueError, match="trades="):
        sj.greeks(lambda x, key: x + jax.random.normal(key), 1.0, KEY, batches=2).total()


@pytest.mark.slow
def test_the_errors_of_totals_hold_where_those_of_independent_trades_do_not():
    def digital(t, key, level):
        return sj.expectation(lambda t, z: t + z > level)(t, jax.random.normal(key, (2000,)))

    levels, gaps = np.linspace(0.5, 0.7, 30), []
    for key in jax.random.split(KEY, 30):
        report = sj.greeks(digital, 0.0, key, trades=levels, batches=16, audit=False)
        total = report.total()
        errors = total.gradient_error, np.linalg.norm(report.gradient_error)
        gaps.append((total.gradient - stats.norm.pdf(levels).sum()) / np.array(errors))
    ours, as_if_independent = np.sqrt(np.mean(np.square(gaps), axis=0))
    assert 0.5 < ours < 1.5 < 3 < as_if_independent


@pytest.mark.parametrize("nodes", [np.ones(40), {f"node {k}": 1.0 for k in range(40)}])
def test_many_nodes_do_not_push_other_parameters_off_the_table(nodes):
    def price(market, key):
        return sum(map(jnp.sum, jax.tree.leaves(market))) + jax.random.normal(key)

    market = {"local": {"nodes": nodes, "rate": 0.1}, "spots": np.ones(3), "yield": 0.0}
    table = str(report_on(price, None, market))
    assert all(f"d/d {name}" in table for name in ("local.nodes", "local.rate", "spots", "yield"))
    assert len(table.splitlines()) <= 24
