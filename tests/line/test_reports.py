"""`greeks`, its audit, `check` and `explain` on prices that have a law."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import stochad_jax as sj
from tests.support import normals

KEY = random.key(0)


def step(t, z):
    return z + t > 1


def price_of(payoff, scale=1.0, paths=2000):
    mean = sj.expectation(payoff, law="normal")
    return lambda t, key: mean(t, scale * random.normal(key, (paths,)))


def verdict(report):
    return report.to_dict()["audit"]["verdict"]


@pytest.mark.slow
def test_an_exact_figure_has_an_error_that_covers_its_rounding():
    report = sj.greeks(price_of(step), 0.5, KEY, second_order=True)
    assert abs(report.gradient - stats.norm.pdf(0.5)) < 2 * report.gradient_error < 1e-4
    assert abs(report.hessian - 0.5 * stats.norm.pdf(0.5)) < 2 * report.hessian_error < 1e-3
    assert verdict(report) == "passed"


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.9, 0.97])
def test_greeks_and_check_blame_a_false_law_that_one_batch_is_too_small_to_show(scale):
    price = price_of(step, scale)
    with pytest.warns(sj.DerivativeWarning, match="law .* is false: the draws have the wrong var"):
        report = sj.greeks(price, 0.5, KEY)
    assert np.isnan(report.gradient) and np.isfinite(report.value)
    found = sj.check(price, 0.5, KEY)
    assert not found.ok and "law given to expectation is false" in found.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("t", [-2.5, -3.0, -3.5, -6.0])
def test_bumps_that_flip_few_paths_or_none_are_no_disagreement(t):
    price = price_of(step)
    for key in random.split(KEY, 5):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", "Every batch gave the same value")
            report = sj.greeks(price, t, key)
        assert report.gradient == pytest.approx(stats.norm.pdf(1 - t), rel=1e-3)
        assert verdict(report) != "failed"
        assert sj.check(price, t, key).ok


@pytest.mark.slow
def test_the_audit_and_check_still_see_a_missed_jump():
    price = price_of(lambda t, z: step(t, z) + 0.3 * (z - t) / jnp.abs(z - t), paths=20_000)
    with pytest.warns(sj.DerivativeWarning, match="audit"):
        assert verdict(sj.greeks(price, 0.5, KEY)) == "failed"
    assert not sj.check(price, 0.5, KEY).ok
    right = sj.check(price_of(step, paths=20_000), 0.5, KEY)
    assert right.ok and right.conclusive


@pytest.mark.slow
def test_a_book_on_sobol_points_with_a_bridge():
    def price(t, key, level):
        z = sj.sobol_normal(key, (2048, 8))
        return sj.expectation(lambda t, z: z.sum() / 8**0.5 + t > level, law="normal")(t, z)

    levels = np.array([0.0, 1.0, 2.0])
    report = sj.greeks(price, 0.2, KEY, trades=levels, batches=8)
    np.testing.assert_allclose(report.gradient, stats.norm.pdf(levels - 0.2), rtol=1e-3)
    assert verdict(report) == "passed"


def mixed(spot, z):
    s = spot * jnp.exp(0.05 * jnp.cumsum(z))
    alive = jnp.all(s < 120)
    option = jnp.where(s[-1] > 100, s[-1] - 100, 0)
    best = jnp.argmax(s[:3])
    return alive * option + best


def summary(explanation):
    return [(r.comparisons, r.merged, r.feedback, r.method) for r in explanation.rows]


def test_explain_lists_each_line_that_compares_and_asks_for_a_law():
    found = sj.explain(mixed, 100.0, normals(500, 12))
    assert summary(found) == [
        (12, True, False, "windows"),
        (1, False, False, "not needed"),
        (2, False, False, "windows"),
    ]
    first = mixed.__code__.co_firstlineno
    assert [row.line for row in found.rows] == [f"{__file__}:{first + k}" for k in (2, 3, 4)]
    assert "law=" in found.rows[0].advice and "law=" in found.rows[2].advice
    assert all(row.line in str(found) and row.advice in str(found) for row in found.rows)
    assert "<table>" in found._repr_html_()


@pytest.mark.slow
def test_explain_shows_which_sites_the_line_takes_and_a_false_law():
    z = normals(4000, 12)
    found = sj.explain(mixed, 100.0, z, law="normal")
    assert [row.method for row in found.rows] == ["line", "not needed", "turn"]
    assert "ranking" in found.rows[2].advice and not found.notes
    assert "wrong variance" in sj.explain(mixed, 100.0, 0.8 * z, law="normal").notes[0]


def test_explain_counts_the_turns_of_a_scan_and_names_feedback():
    def resets(level, z):
        return lax.scan(lambda x, z: (jnp.where(x + z > level, 0.0, x + z), x), 0.0, z)[1].sum()

    (row,) = sj.explain(resets, 1.0, normals(500, 20), law="normal").rows
    assert (row.comparisons, row.feedback, row.method) == (20, True, "turn")
    assert "earlier outcome" in row.advice


def test_explain_tells_of_a_jump_that_cannot_be_measured_and_of_bad_arguments():
    def walks(level, z):
        return lax.while_loop(lambda x: x < level, lambda x: x + jnp.exp(z), 0.0)

    assert "while" in str(sj.explain(walks, 1.0, normals(100)))
    assert not sj.explain(lambda t, z: jnp.exp(t * z), 1.0, normals(100)).rows
    with pytest.raises(TypeError, match=r"Write 100\.0"):
        sj.explain(step, 100, normals(100))
    with pytest.raises(ValueError, match="'uniform'"):
        sj.explain(step, 1.0, normals(100), law="gauss")
