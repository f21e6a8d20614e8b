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


RATES = [0.01, 0.02, 0.05, 0.10]
CODED = pyarrow.array(["call", None, "put"]).dictionary_encode()


def test_a_null_in_a_dictionary_column_is_a_blank():
    book = pyarrow.table({"kind": CODED, "units": [1.0, 2.0, 3.0]})
    with pytest.raises(ValueError, match=r"\['kind'\], which is blank for \[1\]"):
        report_on(lambda x, trade: x * (trade.kind == "put"), trades=book)
    report = report_on(lambda x, trade: x * trade.units, trades=book)
    with pytest.raises(ValueError, match=r"by is blank for \[1\]"):
        report.total(by=book["kind"])
    coded = pyarrow.table({"units": pyarrow.array([1.0, None, 3.0]).dictionary_encode()})
    with pytest.warns(sj.DerivativeWarning, match=r"\['units'\] is blank for \[1\]"):
        report_on(lambda x, trade: x * (trade.units > 0), trades=coded)


def test_loc_gives_the_row_of_a_frame():
    frame = pandas.DataFrame([[1.0, 2.0], [3.0, 4.0]], index=["A", "B"], columns=["A", "B"])
    for read in (lambda p: p.loc["A"]["B"] ** 2, lambda p: p.loc["A", "B"] ** 2):
        found = report_on(read, frame).to_dict()["gradient"]
        assert found == {"A": {"A": 0, "B": 0}, "B": {"A": 4, "B": 0}}


def test_a_column_is_read_by_the_labels_of_its_index():
    report = report_on(lambda p: p["rate"][2] ** 2, pandas.DataFrame({"rate": RATES}, CURVE.index))
    assert report.gradient["rate"][2] == pytest.approx(0.04) and report.gradient["rate"][5] == 0


@pytest.mark.parametrize("index", [pandas.CategoricalIndex([1, 2, 5, 10]), ["1m", 2, 5, 10]])
def test_a_label_that_is_a_number_is_never_taken_for_a_position(index):
    report = report_on(lambda p: p[2] ** 2, pandas.Series(RATES, index))
    assert report.gradient[2] == pytest.approx(0.04)


@pytest.mark.parametrize("rates", [RATES, [0.02] * 4])
@pytest.mark.parametrize(
    ("index", "read"),
    [
        ([1, 2, 5, 5], lambda p: p[2]),
        (pandas.MultiIndex.from_tuples([(1, 0), (2, 0), (5, 0), (5, 1)]), lambda p: p[2].sum()),
        ([1, 2, 5, 10], lambda p: (2 * p)[2]),
    ],
)
def test_what_only_pandas_can_follow_is_refused(index, read, rates):
    with pytest.raises(TypeError, match=r"only pandas itself can follow.*to_dict"):
        report_on(read, pandas.Series(rates, index))


def test_two_series_are_matched_by_their_labels_or_refused():
    one = pandas.Series([1.0, 2.0, 4.0], index=["A", "B", "C"])
    other = pandas.Series([30.0, 10.0, 20.0], index=["C", "A", "B"])
    assert report_on(lambda x, a, b: x * (a * b).sum(), args=(one, other)).gradient == 170
    with pytest.raises(TypeError, match="matching two by their labels"):
        report_on(lambda p: (p[0] * p[1]).sum(), (one, other))
    with pytest.raises(TypeError, match=r"different orders.*reindex"):
        report_on(lambda p, b: jnp.dot(p, b), one, args=(other,))
    matched = report_on(lambda p, b: jnp.dot(p, b), one, args=(other.reindex(one.index),))
    assert_allclose(matched.gradient, [10, 20, 30])


def test_a_frame_with_nullable_types_or_with_text_is_differentiated():
    frame = pandas.DataFrame({"rate": RATES, "years": [1, 2, 5, 10]})
    for own in (frame.convert_dtypes(), frame.assign(name=list("abcd"))):
        found = report_on(lambda p: (p["rate"] * p["years"]).sum(), own).gradient
        assert_allclose(found["rate"], [1, 2, 5, 10])


def test_a_timedelta_is_refused_and_a_date_is_a_label():
    term = np.timedelta64(3, "D")
    for given in ({"params": {"x": 1.0, "term": term}}, {"args": (term,)}):
        with pytest.raises(TypeError, match=r"timedelta64.*into years"):
            report_on(lambda *_: 1.0, **given)
    report = report_on(lambda x, units: x * units, trades=np.array([1.0, 2.0, 4.0]))
    dates = np.array(["2030-01-01", "2031-01-01", "2030-01-01"], "datetime64[ns]")
    for by in (dates, pandas.Series(dates), pyarrow.array(dates)):
        total = report.total(by=by)
        assert [x[:10] for x in total.to_dict()["trades"]] == ["2030-01-01", "2031-01-01"]
        assert_allclose(total.gradient, [5, 2])
