"""Series and tables as inputs: no blank is priced, and no label is lost, without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pyarrow
import pytest
from numpy.testing import assert_allclose

import stochad_jax as sj

pytestmark = pytest.mark.filterwarnings("error")

KEY, CURVE = jax.random.key(0), pandas.Series([10.0, 20.0, 50.0, 100.0], index=[1, 2, 5, 10])


def report_on(function, params=1.0, **arguments):
    """The report on a price that is this function, plus a little noise."""

    def price(params, key, *others):
        return function(params, *others) + 1e-3 * jax.random.normal(key)

    return sj.greeks(price, params, KEY, batches=2, audit=False, **arguments)


def test_a_nan_parameter_is_named():
    def above(params):
        return jnp.where(params["levels"][1] > 0, 1.0, 0.0)

    with pytest.warns(sj.DerivativeWarning, match=r"levels\[1\] is NaN"):
        report = report_on(above, {"levels": np.array([1, np.nan]), "unused": np.nan})
    assert "levels[1] is NaN" in str(report) and "unused is" not in str(report)


@pytest.mark.slow
def test_a_blank_strike_is_named_with_its_trade_and_a_blank_that_is_not_read_is_not():
    def price(spot, key, trade):
        mean = sj.expectation(lambda both, z: both[0] + z > both[1]["strike"])
        return mean((spot, trade), jax.random.normal(key, (1000,)))

    trades = pandas.DataFrame({"strike": [1.0, None], "cap": [None, 2.0]}, index=["one", "two"])
    with pytest.warns(sj.DerivativeWarning, match=r"\['strike'\] is blank for two\. ") as caught:
        sj.greeks(price, 1.0, KEY, trades=trades, batches=2, audit=False)
    assert len(caught) == 1 and "cap" not in str(caught[0].message)


BLANKS = {
    "masked": {"units": np.ma.array([1.0, 2.0], mask=[False, True])},
    "pyarrow": pyarrow.table({"units": [1, None]}),
}


@pytest.mark.parametrize("kind", BLANKS)
def test_other_kinds_of_blank_are_named(kind):
    with pytest.warns(sj.DerivativeWarning, match=r"\['units'\] is blank for \[1\]"):
        report_on(lambda x, trade: x * (trade["units"] > 0), trades=BLANKS[kind])


def test_a_blank_flag_is_refused_with_its_trade():
    trades = pandas.DataFrame({"units": [1, 2], "is_call": pandas.array([True, None], "boolean")})
    with pytest.raises(TypeError, match=r"\['is_call'\] is blank for 1"):
        report_on(lambda x, trade: x * trade.is_call, trades=trades)


def test_a_series_in_args_is_read_by_its_labels_or_else_warned_of():
    assert report_on(lambda x, curve: x * curve[2], args=(CURVE,)).gradient == 20
    assert report_on(lambda x, curve: x * curve[2], args=(2 * CURVE,)).gradient == 40
    with pytest.warns(sj.DerivativeWarning, match="labels 1, 2, 5.*to_numpy"):
        assert report_on(lambda x, curve: x * jnp.sum(curve), args=(CURVE,)).gradient == 180
    by_position = CURVE.reset_index(drop=True)
    assert report_on(lambda x, y: x * (y[2] + jnp.sum(y)), args=(by_position,)).gradient == 230


def test_a_table_of_numbers_in_args_is_read_by_column_or_as_an_array():
    table = pandas.DataFrame({"rate": [1.0, 2.0], "spread": [3.0, 4.0]})
    assert report_on(lambda x, table: x * table["spread"].sum(), args=(table,)).gradient == 7
    assert report_on(lambda x, table: x * table[1, 0], args=(table,)).gradient == 2
    with pytest.warns(sj.DerivativeWarning, match=r"args\[0\] has blanks"):
        report_on(lambda x, table: x * table["spread"].sum(), args=(table.replace(4, np.nan),))


def test_a_series_as_params_keeps_its_labels():
    market = pandas.Series({"spot": 3.0, "volatility": 0.5})
    report = report_on(lambda market: market["spot"] * market.volatility, market)
    assert report.to_dict()["gradient"] == {"spot": 0.5, "volatility": 3}
    assert report.gradient["spot"] == 0.5 and "d/d volatility" in str(report)
    assert_allclose(report_on(lambda x: x[0] * x[1], market).gradient, [0.5, 3])
    assert report_on(lambda curve: 3 * curve[2], CURVE).gradient[2] == 3


def test_a_pyarrow_table_is_a_book_and_a_ragged_column_counts_only_if_it_is_read():
    trades = pyarrow.table({"units": [2.0, 3.0], "dates": [[1.0], [1.0, 2.0]], "id": ["a", "b"]})
    for book in (trades, trades.to_pandas()):
        assert_allclose(report_on(lambda x, trade: x * trade.units, trades=book).gradient, [2, 3])
    with pytest.raises(ValueError, match="Pad them"):
        report_on(lambda x, trade: x * trade.dates[0], trades=trades)
