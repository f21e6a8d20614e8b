"""The turn on feedback, rankings, roundings, ties and guards, against independent values."""

from functools import partial

import busy_payoffs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_feedback
import random_payoffs
from jax import lax, random
from scipy import stats

import stochad_jax as sj
from stochad_jax._expectation.derivatives import fingerprints
from stochad_jax._expectation.turn import search
from tests.expectation.test_walk import DIRECTION, RANKINGS
from tests.support import (
    NORMAL_DENSITY,
    assert_unbiased,
    normals,
    over_seeds,
    standard_errors,
    with_law,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = partial(pytest.param, marks=pytest.mark.slow)


def methods(payoff, params, z):
    return {row.method for row in sj.explain(payoff, params, z, law="normal").rows}


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("spike count", "normal"),
        *(slow(x, "normal") for x in ("margin", "himalaya", "rebalancing", "target redemption")),
        slow("queue", "exponential"),
    ],
)
def test_a_payoff_with_feedback_against_bumps(name, law):
    case = (busy_payoffs.REFERENCE | busy_payoffs.OTHERS)[name]
    params, _, exact, error = case.columns
    gradient = jax.jit(jax.grad(sj.expectation(case.payoff, law=law)))
    found = np.array([gradient(params, case.noise(random.key(k), 10_000)) for k in range(24)])
    assert np.all(standard_errors(found, exact, error) < 4), (found.mean(axis=0), exact)
    assert_unbiased(found[:, 0], exact[0], error[0], precision=0.07)


def against_the_likelihood_ratio(function, entries=4):
    """A function of z + t·DIRECTION is differentiated in t. Plain `jax.grad` must fail."""

    def payoff(t, z):
        return 1.0 * function(z + t * DIRECTION[:entries])

    def all_three(z):
        paid, slopes = jax.vmap(jax.value_and_grad(payoff), (None, 0))(0.0, z)
        ratio = jnp.mean((paid - paid.mean()) * (z @ DIRECTION[:entries]))
        return with_law(payoff)(0.0, z), ratio, jnp.nanmean(slopes)

    ours, ratio, plain = over_seeds(all_three, 20_000, entries).T
    assert standard_errors(ours - ratio, 0) < 4, (ours.mean(), ratio.mean())
    assert abs(np.mean(plain - ratio)) > 8 * np.std(ours - ratio) / len(ours) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", RANKINGS)
def test_a_ranking_or_a_remainder(name):
    against_the_likelihood_ratio(RANKINGS[name])


def resetting(x):
    """Sixteen dates with feedback, which no line serves."""
    moves = jnp.tile(x, 4) * jnp.linspace(0.5, 1, 16)
    return lax.scan(lambda v, x: (jnp.where(v + x > 1, 0, v + x),) * 2, 0.0, moves)[1]


AFTER_FEEDBACK = {
    "a guarded root": lambda v: jnp.where(v[-1] > 0.3, 1 + jnp.sqrt(v[-1] - 0.3), 0),
    "a guarded pole": lambda v: jnp.where(v[-1] > 0.3, jnp.minimum(1 / (v[-1] - 0.3), 5), 0),
    "a level on a cap": lambda v: jnp.sum(jnp.minimum(v, 0.5) >= 0.5),
    "a guard against NaN": lambda v: jnp.nan_to_num(2 + jnp.sqrt(v[-1] - 0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AFTER_FEEDBACK)
def test_guards_and_caps(name):
    against_the_likelihood_ratio(lambda x: AFTER_FEEDBACK[name](resetting(x)))


def beyond(x):
    """x > 0, in a spelling that only the turn serves."""
    return jnp.clip(jnp.floor(x) + 1, 0, 1)


# Each has the slope given, in multiples of the normal density at 0.
TIES = {
    "two speeds": (lambda t, z: beyond(z + t) + 3 * beyond(z + 2 * t), 7),
    "cancelling": (lambda t, z: 50 * beyond(z + t) - 49 * beyond(2 * z + 2 * t), 1),
    "a product": (lambda t, z: beyond(z + t) * beyond(jnp.expm1(z + t)), 1),
    "with the line": (lambda t, z: beyond(z + t) + 3 * (z + 2 * t > 0), 7),
    "times the line": (lambda t, z: beyond(z + t) * (z + t > 0), 1),
    "reached just as the line's site flips": (
        lambda t, z: (z + t > 0) + 3 * beyond(jnp.where(z + t > 0, -0.5, z + t)),
        1,
    ),
    "with a fixed level": (lambda t, z: beyond(z + t) + 3 * (z > 0), 1),
}


@pytest.mark.parametrize("name", [x if x == "two speeds" else slow(x) for x in TIES])
def test_sites_with_one_boundary_each_get_their_own_jump(name):
    payoff, slope = TIES[name]
    found = over_seeds(partial(with_law(payoff), 0.0), 20_000)
    assert_unbiased(found, slope * NORMAL_DENSITY, precision=0.06)


@pytest.mark.slow
def test_a_narrow_ring_shortens_the_cells_and_long_cells_would_miss_it(monkeypatch):
    def ring(width, z):
        return (z[0] ** 2 + z[1] ** 2 - 1) ** 2 + 1 < 1 + width**2

    def gap():
        found = over_seeds(partial(with_law(ring), 0.05), 20_000, 2)
        return standard_errors(found, stats.chi2.pdf([0.95, 1.05], 2).sum())

    assert gap() < 4
    monkeypatch.setattr(search, "FEW_RETURNS", np.inf)
    monkeypatch.setattr(fingerprints, "_kept", type(fingerprints._kept)())
    assert gap() > 4


@pytest.mark.slow
def test_forward_mode_and_a_vmap_give_the_gradient_and_second_derivatives_are_right():
    mean, z = sj.expectation(lambda p, z: p[1] * beyond(z + p[0]), law="normal"), normals(50_000)
    at = jnp.array([0.5, 2.0])
    wanted = jax.jit(jax.grad(mean))(at, z)
    ladder = jax.jit(jax.vmap(jax.grad(mean), (0, None)))(jnp.stack([at, 2 * at]), z)
    forwards = jax.jit(jax.jacfwd(lambda p: jnp.array([1, 2]) * mean(p, z)))(at)
    np.testing.assert_allclose([ladder[0], forwards[0], forwards[1] / 2], [wanted] * 3, rtol=1e-3)
    found = over_seeds(lambda z: jax.hessian(mean)(at, z)[0], 50_000, seeds=12)
    assert_unbiased(found, stats.norm.pdf(0.5) * np.array([-1, 1]), 1e-3, precision=0.15)


@pytest.mark.slow
def test_a_false_law_and_an_infinite_jump_give_nan():
    z = normals(20_000)
    assert np.isnan(jax.jit(with_law(lambda t, z: beyond(z + t)))(0.0, 0.9 * z))
    explained = sj.explain(lambda t, z: beyond(z + t), 0.0, 0.9 * z, law="normal")
    assert "wrong variance" in explained.notes[0]
    assert np.isnan(jax.jit(with_law(lambda t, z: jnp.where(z + t > 0, jnp.log(z + t), 0)))(0.0, z))


@pytest.mark.slow
def test_a_rare_event_keeps_the_line_beside_feedback_and_no_window_is_compiled():
    def payoff(t, z):
        rare = z[0] + t > 4
        return 1e4 * rare + resetting(z[1:] + t)[-1]

    z = normals(4000, 5)
    assert methods(payoff, 0.0, z) == {"line", "turn"}
    with sj.options(estimator=sj.DiscreteDelta(9.0)):
        other = jax.jit(with_law(payoff))(0.0, z)
    assert other == pytest.approx(float(jax.jit(with_law(payoff))(0.0, z)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 1005, 1009])
def test_a_random_payoff_with_feedback(seed):
    (found,) = random_feedback.trials(seed, settings=1)
    assert found.gaps.max() < random_feedback.LIMIT, random_feedback.source(seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(4, id="a tie beside a root"),
        pytest.param(24, id="a sum of capped returns at its level"),
        pytest.param(5000, id="a trigger that is 0 but for rounding, with feedback"),
        pytest.param(5271, id="a tie that only a held site shows"),
        pytest.param(5291, id="a ranking of equal entries"),
    ],
)
def test_a_random_payoff_that_needs_the_line_and_the_turn(seed):
    assert random_payoffs.trial(seed, law="normal").gap < random_payoffs.LIMIT


@pytest.mark.slow
def test_a_trigger_that_is_0_but_for_rounding_hides_no_other_jump():
    def payoff(t, z):
        x = z + t
        nothing = (0.3 * x[0] + x[1]) - x[1] - 0.3 * x[0]
        return 2 * beyond(x[0]) + 1e-3 * beyond(jnp.where(x[0] > -1, nothing, -1.0))

    found = over_seeds(partial(with_law(payoff), 0.0), 20_000, 2)
    assert_unbiased(found, 2 * NORMAL_DENSITY, 1e-3)
