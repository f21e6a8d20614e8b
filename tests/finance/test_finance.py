"""Paths, closed forms, baselines and payoffs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import stochad_jax as sj
from stochad_jax import finance
from tests.support import DELTA, assert_unbiased, digital, normals, over_seeds

MARKET = {"rate": 0.05, "volatility": 0.5, "maturity": 1.0}
PRODUCTS = {
    "cash": (
        finance.cash_digital,
        finance.cash_digital_price,
        lambda *a: ql.CashOrNothingPayoff(*a, 1),
    ),
    "asset": (finance.asset_digital, finance.asset_digital_price, ql.AssetOrNothingPayoff),
    "vanilla": (finance.vanilla, finance.vanilla_price, ql.PlainVanillaPayoff),
}


@pytest.mark.parametrize("put", [False, True])
@pytest.mark.parametrize("product", PRODUCTS)
def test_closed_forms_match_quantlib(product, put):
    _, closed_form, their_payoff = PRODUCTS[product]
    cases = np.random.default_rng(0).uniform(
        [50, 50, -0.02, 0.1, 0.2, 0], [150, 150, 0.1, 0.8, 5, 0.06], (8, 6)
    )

    def price(spot, case):
        return closed_form(spot, *case[1:5], dividend=case[5], put=put)

    ours = jax.jit(lambda c: [f(c[0], c) for f in (price, jax.grad(price), jax.hessian(price))])
    for case in cases:
        spot, strike, rate, volatility, maturity, dividend = case
        theirs = ql.BlackCalculator(
            their_payoff(ql.Option.Put if put else ql.Option.Call, strike),
            spot * np.exp((rate - dividend) * maturity),
            volatility * maturity**0.5,
            np.exp(-rate * maturity),
        )
        expected = [theirs.value(), theirs.delta(spot), theirs.gamma(spot)]
        assert_allclose(ours(case), expected, rtol=5e-4, atol=1e-7)


@pytest.mark.parametrize(("volatility", "maturity"), [(0.0, 2.0), (0.3, 0.0), (0.0, 0.0)])
@pytest.mark.slow
def test_a_certain_outcome_has_defined_results(volatility, maturity):
    discount, z = np.exp(-0.05 * maturity), normals(10)
    market = (2.0, 1.0, 0.05, volatility, maturity)
    assert finance.cash_digital_price(*market) == pytest.approx(discount)
    assert finance.cash_digital_price(*market, put=True) == 0
    value, gradient = jax.value_and_grad(finance.vanilla_price, range(5))(*market)
    assert value == pytest.approx(2 - discount)
    assert np.isfinite(gradient).all()
    model = {"spot": 2.0, "rate": 0.05, "volatility": volatility}
    assert_allclose(
        finance.black_scholes_paths(z, times=maturity, **model), 2 / discount, rtol=1e-6
    )
    delta = finance.likelihood_ratio_delta(
        lambda s: finance.vanilla(s, 1), z, maturity=maturity, **model
    )
    assert delta == pytest.approx(1)


@pytest.mark.slow
def test_paths_have_the_right_means_and_covariances():
    times, volatility = np.array([0.25, 1.0]), np.array([0.2, 0.4])
    correlation = np.array([[1, -0.6], [-0.6, 1]])
    paths = functools.partial(
        finance.black_scholes_paths,
        spot=[1.0, 2.0],
        rate=0.05,
        volatility=volatility,
        times=times,
        dividend=[0.0, 0.03],
        correlation=correlation,
    )
    means = over_seeds(lambda z: paths(z).mean(axis=0), 20_000, 2, 2)
    assert_unbiased(means, [1, 2] * np.exp(np.outer(times, [0.05, 0.02])), precision=0.005)
    covariances = over_seeds(lambda z: jnp.cov(jnp.log(paths(z)).reshape(-1, 4).T), 20_000, 2, 2)
    by_asset = correlation * np.outer(volatility, volatility)
    assert_unbiased(covariances, np.kron(np.minimum.outer(times, times), by_asset))
    z = normals(3, 2, 2)
    assert_allclose(paths(z[1]), paths(z)[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1.0, 0.5]}, "times must rise"),
        ({"times": [1.0, 2.0, 3.0]}, "normals must have the shape"),
        ({"volatility": -0.1}, "volatility must be 0 or more"),
        ({"correlation": 1.2}, "positive definite"),
        ({"correlation": np.eye(3)}, r"shape \(2, 2\)"),
    ],
)
def test_bad_market_data_is_named(change, message):
    market = {"spot": [1.0, 1.0], "rate": 0.0, "volatility": 0.2, "times": [0.5, 1.0]}
    with pytest.raises(ValueError, match=message):
        finance.black_scholes_paths(normals(10, 2, 2), **(market | change))


@pytest.mark.parametrize("shape", [(3,), (3, 1)])
@pytest.mark.slow
def test_bucketed_vegas_and_rhos_match_the_closed_form(shape):
    times = jnp.array([0.25, 1.0, 1.5])
    curves = {"rate": [0.01, 0.03, 0.05], "volatility": [0.4, 0.2, 0.3], "dividend": [0.1, 0, 0.02]}
    curves = {name: jnp.array(curve) for name, curve in curves.items()}

    def price(curves, z):
        shaped = {name: curve.reshape(shape) for name, curve in curves.items()}
        prices = finance.black_scholes_paths(z, spot=1.0, times=times, **shaped)
        return finance.vanilla(prices[:, -1], 1.0).mean()

    def exact(curves):
        shares = jnp.diff(times, prepend=0) / 1.5
        rate, dividend = shares @ curves["rate"], shares @ curves["dividend"]
        volatility = jnp.sqrt(shares @ curves["volatility"] ** 2)
        discounted = finance.vanilla_price(1.0, 1.0, rate, volatility, 1.5, dividend=dividend)
        return jnp.exp(1.5 * rate) * discounted

    found = over_seeds(lambda z: jnp.stack([*jax.grad(price)(curves, z).values()]), 50_000, 3)
    assert_unbiased(found, np.stack([*jax.grad(exact)(curves).values()]))


@pytest.mark.slow
def test_a_vector_means_assets_wherever_it_can_and_a_table_means_periods():
    z, market = normals(5, 2, 2), {"spot": 1.0, "rate": 0.03, "times": [0.5, 1.0]}

    def paths(z, volatility, **more):
        return finance.black_scholes_paths(z, volatility=volatility, **market | more)

    by_asset = paths(z, [0.1, 0.4])
    assert_allclose(by_asset[..., 1], paths(z[..., 1], 0.4), rtol=1e-6)
    assert_allclose(paths(z[0], [0.1, 0.4]), by_asset[0], rtol=1e-6)
    assert_allclose(paths(z, [[0.1, 0.4], [0.1, 0.4]]), by_asset, rtol=1e-6)
    by_period = paths(z, [[0.1], [0.4]])
    assert_allclose(by_period[..., 1], paths(z[..., 1], [0.1, 0.4]), rtol=1e-6)
    assert_allclose(by_period[0, :, 1], paths(z[0, :, 1], [0.1, 0.4]), rtol=1e-6)
    assert_allclose(by_period[:, 0], paths(z[:, 0], 0.1, spot=[1, 1], times=0.5), rtol=1e-6)
    with pytest.raises(ValueError, match=r"\(dates, 1\)"):
        paths(normals(5, 2, 3), [0.1, 0.4], correlation=0.5)


@pytest.mark.slow
def test_a_period_of_length_zero_with_a_volatility_of_its_own_gives_a_theta_of_nan():
    def price(shift):
        times = jnp.array([0.0, 1.0]) + shift
        market = {"spot": 1.0, "rate": 0.0, "volatility": [0.5, 0.2], "times": times}
        return jnp.mean(finance.black_scholes_paths(normals(10, 2), **market)[:, 1] ** 2)

    assert jnp.isnan(jax.grad(price)(0.0))


def test_baselines():
    def deltas(z):
        ratio = functools.partial(
            finance.likelihood_ratio_delta, lambda s: 1.0 * (s > 1.05), z, spot=1.0, **MARKET
        )
        return (
            ratio(),
            ratio(centred=True),
            finance.central_difference(lambda s: digital(s, z), 1.0, 0.02),
        )

    found = over_seeds(deltas, 50_000, seeds=60)
    assert_unbiased(found, DELTA, precision=0.02)
    assert found[:, 1].std() < 0.75 * found[:, 0].std()


@pytest.mark.parametrize(("product", "put"), [("cash", True), ("asset", False), ("vanilla", True)])
def test_european_payoffs_match_their_closed_forms(product, put):
    payoff, closed_form, _ = PRODUCTS[product]

    def price(spot, z):
        final = finance.black_scholes_paths(z, spot=spot, rate=0.05, volatility=0.5, times=1.0)
        return jnp.exp(-0.05) * payoff(final, 1.05, put=put).mean()

    exact = jax.value_and_grad(closed_form)(1.0, 1.05, **MARKET, put=put)
    assert_unbiased(
        over_seeds(lambda z: jax.value_and_grad(price)(1.0, z), 50_000), np.array(exact)
    )


def barrier_price(spot, z, barrier, **terms):
    times = jnp.arange(1, 26) / 50
    prices = finance.black_scholes_paths(z, spot=spot, rate=0.1, volatility=0.2, times=times)
    return finance.barrier_option(
        prices, 100, barrier, discount=jnp.exp(-0.1 * times), **terms
    ).mean()


@pytest.mark.parametrize(
    ("kind", "barrier", "exact"),
    [("down-and-out", 95, (6.63158, 0.92911)), ("up-and-out", 120, (2.86303, 0.03895))],
)
@pytest.mark.slow
def test_knock_outs_match_quadrature_and_knock_ins_match_parity(kind, barrier, exact):
    def both(z):
        found = jax.value_and_grad(barrier_price)
        return [found(100.0, z, barrier, kind=k) for k in (kind, kind.replace("out", "in"))]

    found = over_seeds(both, 50_000, 25)
    vanilla = np.array(jax.value_and_grad(finance.vanilla_price)(100.0, 100.0, 0.1, 0.2, 0.5))
    assert_unbiased(found[:, 0], np.array(exact), precision=0.25)
    assert_unbiased(found[:, 1], vanilla - exact)


def test_when_the_rebate_is_paid():
    prices = jnp.array([[100.0, 90.0, 120.0], [100.0, 101.0, 110.0]])
    pays = functools.partial(
        finance.barrier_option, prices, 100, 90, rebate=2.0, discount=jnp.array([0.9, 0.8, 0.5])
    )
    assert_allclose(pays(kind="down-and-out"), [1, 5])
    assert_allclose(pays(kind="down-and-out", rebate_paid="at hit"), [1.6, 5])
    assert_allclose(pays(kind="down-and-in"), [10, 1])
    assert_allclose(pays(kind="down-and-in", put=True), [0, 1])
    with pytest.raises(ValueError, match="rebate_paid"):
        pays(kind="down-and-in", rebate_paid="at hit")
    with pytest.raises(ValueError, match="kind"):
        pays(kind="out")
    with pytest.raises(ValueError, match="each of the 3 dates"):
        pays(kind="down-and-out", discount=jnp.ones(2))


@pytest.mark.slow
def test_a_range_accrual_is_a_strip_of_digitals():
    times = jnp.array([0.25, 0.5, 1.0])

    def price(spot, z):
        prices = finance.black_scholes_paths(z, spot=spot, rate=0.0, volatility=0.3, times=times)
        return finance.range_accrual(prices, 0.95, 1.4).mean()

    def exact(spot):
        above = functools.partial(
            finance.cash_digital_price, spot, rate=0.0, volatility=0.3, maturity=times
        )
        return jnp.mean(above(0.95) - above(1.4))

    found = over_seeds(lambda z: jax.value_and_grad(price)(1.0, z), 50_000, 3)
    assert_unbiased(found, np.array(jax.value_and_grad(exact)(1.0)))


def note_price(spot, z):
    times = jnp.arange(1, 7) / 2
    prices = finance.black_scholes_paths(z, spot=spot, rate=0.03, volatility=0.25, times=times)
    return finance.autocallable(prices, coupon=0.04, discount=jnp.exp(-0.03 * times))


def test_autocallable_on_one_asset_matches_quadrature():
    price = jax.value_and_grad(lambda spot, z: note_price(spot[None], z).mean())
    found = over_seeds(lambda z: price(jnp.ones(()), z), 50_000, 6, 1)
    assert_unbiased(found, np.array([0.97211, 0.33975]), precision=0.02)


@pytest.mark.slow
def test_worst_of_autocallable_matches_the_likelihood_ratio_to_second_order():
    spot, deviation = jnp.array([1.0, 0.95]), 0.25 * 0.5**0.5

    def gaps(z):
        paid, score = note_price(spot, z), z[:, 0] / (deviation * spot[None])
        paid -= paid.mean()
        price = jax.grad(lambda spot: note_price(spot, z).mean())
        ours = jax.jvp(price, (spot,), (jnp.array([0.0, 1.0]),))
        ratio = [jnp.mean(paid * score[:, 0]), jnp.mean(paid * score[:, 0] * score[:, 1])]
        return [ours[0][0], ours[1][0]], ratio

    ours, ratio = over_seeds(gaps, 200_000, 6, 2).transpose(1, 0, 2)
    assert_unbiased(ours, ratio.mean(axis=0), ratio.std(axis=0) / len(ratio) ** 0.5, precision=0.3)


@pytest.mark.slow
def test_payoffs_serve_one_path_under_a_named_vmap():
    z = normals(2000, 25)
    with sj.options(estimator=sj.DiscreteDelta(0.3)):
        whole = jax.grad(barrier_price)(100.0, z, 95, kind="down-and-out")
        one = functools.partial(barrier_price, barrier=95, kind="down-and-out", axis_name="p")
        mapped = jax.grad(lambda s: jax.vmap(one, (None, 0), axis_name="p")(s, z).mean())(100.0)
    assert_allclose(mapped, whole, rtol=1e-3)


def call_on(times, z, date=-1, strike=100):
    prices = finance.black_scholes_paths(z, spot=100.0, rate=0.03, volatility=0.2, times=times)
    return jnp.exp(-0.03 * times[-1]) * finance.vanilla(prices[:, date], strike).mean()


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_a_period_of_length_zero_gives_a_right_theta_or_nan(derivative):
    grids = [
        lambda t: jnp.array([0.0, 0.5, 1.0]) + t,
        lambda t: jnp.array([0.0, 0.5, 1.0]) * (1 + t),
        lambda t: jnp.array([0.5, 0.5 + t, 1 + t]),
    ]

    def thetas(z):
        return [derivative(lambda t, grid=grid: call_on(grid(t), z))(0.0) for grid in grids]

    assert_unbiased(over_seeds(thetas, 20_000, 3), 5.380, precision=0.02)
    z = normals(2000, 3)
    assert np.isnan(derivative(lambda t: call_on(grids[0](t), z, date=0, strike=95))(0.0))
    assert np.isnan(derivative(lambda t: call_on(grids[2](t), z, date=1))(0.0))
