"""`greeks`, `check` and `diagnose`."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stochad_jax as sj
from benchmarks import exotics
from stochad_jax._reports import widths
from tests.support import DELTA, GAMMA, digital, final_price, normals

KEY = jax.random.key(0)
Z = normals(100_000)


def polynomial(params, key):
    noise = 1 + 0.01 * jax.random.normal(key)
    return noise * (params["a"] ** 2 * params["b"][0][0, 1] + params["b"][0].sum() ** 2)


@pytest.mark.slow
def test_greeks_is_the_mean_and_standard_error_of_the_batches_in_jaxs_layout():
    params = {"a": 3.0, "b": [jnp.array([[1.0, 2.0, 0.5]])]}
    report = sj.greeks(polynomial, params | {"a": 3}, KEY, batches=5, second_order=True)
    for name, function in [
        ("value", polynomial),
        ("gradient", jax.grad(polynomial)),
        ("hessian", jax.hessian(polynomial)),
    ]:
        found = jax.vmap(function, (None, 0))(params, jax.random.split(KEY, 5))
        means = jax.tree.map(lambda x: x.mean(axis=0), found)
        errors = jax.tree.map(lambda x: x.std(axis=0, ddof=1) / 5**0.5, found)
        chex.assert_trees_all_equal_shapes(jax.tree.map(np.asarray, getattr(report, name)), means)
        chex.assert_trees_all_close(getattr(report, name), means, rtol=1e-5)
        chex.assert_trees_all_close(getattr(report, f"{name}_error"), errors, rtol=1e-3)
    assert "d²/d a d b.0[0, 1]" in str(report)
    assert report._repr_html_().count("<tr>") == 1 + 1 + 4 + 10


def digital_price(spot, key):
    return digital(spot, jax.random.normal(key, (10_000,)))


def test_greeks_of_the_digital():
    report = sj.greeks(digital_price, 1.0, KEY, second_order=True)
    assert abs(report.gradient - DELTA) < 4 * report.gradient_error < 0.02
    assert abs(report.hessian - GAMMA) < 4 * report.hessian_error < 0.3


@pytest.mark.slow
def test_intervals_cover_beside_an_edge_where_those_of_a_call_spread_would_not():
    def price(t, key, estimator=None):
        u = jax.random.uniform(key, (2000,))
        return sj.indicator(u + t - 0.05, estimator=estimator).mean()

    keys = jax.random.split(KEY, 60)
    reports = [sj.greeks(price, 0.0, key) for key in keys]
    covered = np.mean([abs(r.gradient - 1) < 1.96 * r.gradient_error for r in reports])
    least = 0.94 - 3 * (0.94 * 0.06 / 60) ** 0.5
    assert covered > least
    alone = jax.jit(jax.grad(lambda t, key: price(t, key, sj.DiscreteDelta(0.5))))
    naive = np.array([[alone(0.0, k) for k in jax.random.split(key, 32)] for key in keys])
    assert np.mean(np.abs(naive.mean(1) - 1) < 1.96 * naive.std(1) / 32**0.5) < least


@pytest.mark.slow
def test_a_barriers_errors_are_below_those_of_a_bump_on_the_same_paths():
    case = exotics.REFERENCE["up-out-25"]

    def price(market, key):
        return case.price(*market, case.market.brownian(jax.random.normal(key, (10_000, 25))))

    market = jnp.array([100.0, 0.2])
    report = sj.greeks(price, market, KEY, second_order=True)
    moved = market[None] + jnp.array([[0, 0], [1, 0], [-1, 0], [0, 0.01], [0, -0.01]])
    keys = jax.random.split(KEY, 32)
    base, up, down, more, less = jax.lax.map(lambda at: jax.vmap(price, (None, 0))(at, keys), moved)
    bumped = np.std([(up - down) / 2, (more - less) / 0.02, up - 2 * base + down], 1) / 32**0.5
    errors = np.array([*report.gradient_error, report.hessian_error[0, 0]])
    exact = [case.exact[greek] for greek in ("delta", "vega", "gamma")]
    assert np.all(np.abs([*report.gradient, report.hessian[0, 0]] - np.array(exact)) < 4 * errors)
    assert np.all(errors * [1, 1, 3] < bumped)


def test_the_widths_narrow_for_a_figure_that_shows_bias_and_not_for_one_that_does_not():
    # Runs of 32 batches, by width. Noise grows as the windows narrow, and part of it is shared.
    steps = np.random.default_rng(0).standard_normal((32, 4, 2000))
    noise = 32**0.5 * np.cumsum(steps * np.array([1, 0.6, 1.3, 2.4])[:, None], axis=1)

    def chosen(bias):
        found = widths.choose(noise + np.array(bias)[:, None], order=1, is_sobol=False)
        return np.mean(np.abs(found.mean) < 1.96 * found.error), np.median(found.error)

    coverage, error = chosen([0, 0, 0, 0])
    assert coverage > 0.93
    assert error < 1.3
    for bias in ([3, 0.8, 0, 0], [20, 5, 0.3, 0], [12, 2, 1.3, 0], [40, 30, 15, 0]):
        assert chosen(bias)[0] > 0.9
        assert np.mean(np.abs(noise[:, 0].mean(axis=0) + bias[0]) < 1.96) < 0.5


def test_greeks_traces_once_and_reports_progress():
    @dataclasses.dataclass
    class Unhashable:
        traces: int = 0

        def __call__(self, x, key):
            self.traces += 1
            return x * jax.random.normal(key)

    def progress(rounds):
        seen.append(len(rounds))
        return rounds

    price, seen = Unhashable(), []
    sj.greeks(price, 1.0, KEY, devices=jax.devices()[:1])
    sj.greeks(price, 2.0, jax.random.key(1), devices=jax.devices()[:1], progress=progress)
    assert (price.traces, seen) == (1, [32])


def test_greeks_takes_an_old_style_key():
    old, new = (
        sj.greeks(polynomial, {"a": 1.0, "b": [jnp.ones((1, 2))]}, k)
        for k in (jax.random.PRNGKey(0), KEY)
    )
    assert old.value == new.value


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"batches": 1}, ValueError, "batches"),
        ({"key": 0}, TypeError, r"jax\.random\.key\(0\)"),
        ({"params": {"level": 1j}}, TypeError, "level is complex"),
        ({"params": {"put": True}}, ValueError, "no numbers"),
        ({"price": lambda x, key: x * jax.random.normal(key, (5000,))}, TypeError, "the mean over"),
        ({"price": lambda x, key: sj.sobol_normal(key, (1024,))}, TypeError, "the mean over"),
        ({"price": lambda x, key: "x"}, TypeError, "real numbers"),
        ({"price": lambda x, key: None}, TypeError, "no numbers"),
        ({"args": Z}, TypeError, r"args=\(strikes,\)"),
        ({"progress": True}, TypeError, "tqdm"),
    ],
)
def test_greeks_names_the_cure_for_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        sj.greeks(**{"price": digital_price, "params": 1.0, "key": KEY} | arguments)


def test_greeks_warns_of_an_unused_key_and_of_nan():
    with pytest.warns(UserWarning, match="same value"):
        sj.greeks(lambda x, key: x**2, 1.0, KEY)
    with pytest.warns(UserWarning, match="NaN"):
        sj.greeks(lambda x, key: jnp.log(x + jax.random.normal(key)), 1.0, KEY)


def checked(step, paths=20_000, spot=1.0, strike=1.05):
    def price(params, key):
        final = final_price(params["spot"], jax.random.normal(key, (paths,)))
        return params["notional"] * step(final, strike).mean()

    return sj.check(price, {"notional": 2.0, "spot": spot, "unused": 0.0}, KEY)


@pytest.mark.parametrize(
    ("step", "units"),
    [
        (lambda s, k: sj.indicator(s - k), 1.0),
        (lambda s, k: jnp.maximum(s - k, 0), 1e-6),
        (jnp.hypot, 1e4),
    ],
)
def test_check_accepts_right_gradients(step, units):
    result = checked(step, spot=units, strike=1.05 * units)
    assert result.ok
    assert result.conclusive
    assert [row.name for row in result.rows] == ["notional", "spot", "unused"]


@pytest.mark.slow
def test_check_accepts_a_jump_on_a_scale_far_below_the_parameter():
    def price(spot, key):
        return sj.indicator(spot + jax.random.normal(key, (20_000,)) - 200).mean()

    result = sj.check(price, 200.0, KEY)
    assert result.ok
    assert result.conclusive


def test_check_finds_a_forgotten_comparison():
    result = checked(lambda s, k: s * (s > k))
    assert [row.verdict for row in result.rows] == ["agrees", "disagrees", "agrees"]
    assert not result.ok
    assert "plain comparison" in str(result)
    assert "test_tools.py" in str(result)


def test_check_finds_a_payoff_that_is_not_linear():
    result = checked(lambda s, k: sj.indicator(s - k) ** 3)
    assert not result.ok
    assert "not linear" in str(result)


def test_check_says_when_it_cannot_tell():
    def price(t, key):
        z = jax.random.normal(key, (2, 1000))
        return jnp.mean(sj.indicator(z[0] + t, estimator=sj.DiscreteDelta()) * (1 + 100 * z[1]))

    result = sj.check(price, 0.0, KEY)
    assert result.ok
    assert not result.conclusive
    assert "too large to tell" in str(result)


@pytest.mark.parametrize("estimator", [sj.Adaptive(), sj.Regression(), sj.DiscreteDelta(0.1)])
@pytest.mark.slow
def test_diagnose_reports_what_the_estimator_uses(estimator):
    found = sj.diagnose(Z - 1, estimator=estimator)
    weights = sj.dirac(Z - 1, estimator=estimator)
    assert_allclose(found.density, weights.mean(), rtol=1e-5)
    assert found.projection_paths == pytest.approx(np.count_nonzero(weights), abs=2)
    assert found.density_paths == np.sum(np.abs(Z - 1) <= found.density_window)
    assert found.warnings == ()
    assert "No warnings" in str(found)


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (Z - 3.8, ["Too few paths"]),
        (Z + 50, ["Too few paths"]),
        (Z.at[:5000].set(0), ["point mass"]),
        (Z.at[:5000].set(0.01), ["point mass", "Too few paths"]),
        (jnp.abs(Z), ["edge of the support", "Too few paths"]),
        (jnp.maximum(Z, 0), ["point mass", "edge of the support"]),
        (Z.at[0].set(jnp.nan), ["NaN"]),
        (Z.at[0].set(jnp.inf), ["infinite"]),
        (Z.at[:70_000].set(-40), []),
        (Z - 2, []),
        (jnp.round(Z * 100) / 100, []),
    ],
)
def test_diagnose_warns(x, words):
    warnings = sj.diagnose(x).warnings
    assert len(warnings) == len(words), warnings
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


def test_diagnose_warns_when_fixed_widths_do_not_suit_the_trigger():
    (warning,) = sj.diagnose(jnp.exp(1.5 * Z) - 1, estimator=sj.Regression()).warnings
    assert "too wide" in warning


def test_diagnose_takes_one_concrete_trigger():
    with pytest.raises(ValueError, match=r"x\[:, 0\]"):
        sj.diagnose(Z.reshape(-1, 4))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(sj.diagnose)(Z)
