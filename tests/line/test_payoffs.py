"""The line on hard payoffs and on models as people write them, against independent values."""

from functools import partial

import desk_notes
import equinox as eqx
import hard_payoffs
import jax
import jax.numpy as jnp
import line_payoffs
import numpy as np
import pytest
import random_payoffs
import spellings
from jax import lax, random
from scipy import stats

import stochad_jax as sj
from tests.support import NORMAL_DENSITY, assert_unbiased, normals, over_seeds, rmse, with_law

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = ("default time", "one boundary at two speeds")


def slopes(case, law, seeds):
    gradient = jax.jit(jax.grad(sj.expectation(case.payoff, law=law)))
    return np.array([gradient(case.at, case.noise(random.key(k))) for k in range(seeds)], float)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in hard_payoffs.CASES],
)
def test_edges_poles_rare_events_and_traps(name):
    case = hard_payoffs.CASES[name]
    found = slopes(case, case.law, 4 if case.error < 0.02 else 16)
    assert rmse(found, case.exact) < case.error * abs(case.exact)
    error = np.hypot(found.std(ddof=1) / len(found) ** 0.5, 5e-4 * case.exact)
    assert abs(found.mean() - case.exact) < 4 * error


@pytest.mark.slow
def test_the_windows_fail_that_test_on_a_rare_event():
    case = hard_payoffs.CASES["tail"]
    assert rmse(slopes(case, None, 4), case.exact) > 50 * case.error * case.exact


# For each, the largest deviation of delta and vega on 10,000 paths, as shares of their size. The
# best bump has at least 1.5 times as much.
MODELS = {
    "up-out-25": (0.05, 0.015),
    "autocallable": (0.03, 0.015),
    "autocallable-24": (0.032, 0.02),
    "Heston barrier": (0.03, 0.04),
    "range accrual": (1e-4, 1e-4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_delta_and_vega_of_a_contract(name, payoff=None):
    case = (line_payoffs.CONTRACTS | line_payoffs.OTHERS)[name]
    seeds = {"range accrual": 3, "autocallable-24": 96}.get(name, 24)
    exact = np.array(case.exact()[:2])
    found = over_seeds(
        partial(with_law(payoff or case.payoff), case.params), 10_000, *case.shape, seeds=seeds
    )
    assert_unbiased(found, exact, np.abs(exact) * (5e-3 if "Heston" in name else 5e-4))
    assert np.all(rmse(found, exact) < np.abs(exact) * MODELS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["up-out-25", "autocallable-24"])
def test_the_search_for_roots_is_as_good_as_their_closed_form(name):
    # No reading of the code can tell that this leaves the normals as they are.
    payoff = line_payoffs.CONTRACTS[name].payoff
    test_delta_and_vega_of_a_contract(name, lambda p, z: payoff(p, z + 1e-30 * z**3))


@pytest.mark.slow
@pytest.mark.parametrize("name", desk_notes.NOTES)
def test_the_deltas_and_vegas_of_a_desks_note(name):
    note = desk_notes.NOTES[name]
    found = over_seeds(partial(with_law(note.payoff), jnp.array(note.params)), 8192, *note.shape)
    precision = 0.3 if "calibrated" in name else 0.06  # That note's derivatives come from bumps.
    assert_unbiased(found, np.array(note.exact), np.array(note.error), precision=precision)


@pytest.mark.slow
def test_the_gamma_of_a_barrier():
    case = line_payoffs.CONTRACTS["up-out-25"]

    def delta(z, spot):
        return with_law(case.payoff)(jnp.array([spot, case.volatility]), z)[0]

    found = over_seeds(lambda z: jax.grad(partial(delta, z))(100.0), 10_000, 25, seeds=16)
    assert_unbiased(found, case.exact()[2], precision=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "spelling"),
    [
        ("knock-out", "scan with `cond`"),
        ("double", "`all`"),
        ("worst-of", "`all`, in each asset's units"),
        ("snowball", "a scan of days in a scan of months"),
    ],
)
def test_a_spelling_agrees_with_bumps_and_is_more_precise(contract, spelling):
    payoff = spellings.CONTRACTS[contract][spelling]

    def both(z):
        up, down = (jax.vmap(partial(payoff, 100.0 + h))(z).mean() for h in (0.5, -0.5))
        return jnp.stack([with_law(payoff)(100.0, z), up - down])

    ours, bumps = over_seeds(both, *spellings.normals(contract, 20_000, 12).shape).T
    assert_unbiased(ours, bumps.mean(), bumps.std() / len(bumps) ** 0.5)
    assert 2 * ours.std() < bumps.std()


@pytest.mark.slow
def test_first_to_default_among_names_with_mixed_laws():
    hazards = jnp.linspace(0.001, 0.004, 8)

    def any_default(hazards, noise):
        return jnp.any(noise["e"] / hazards[:6] < 1) | jnp.any(noise["u"] < hazards[6:])

    def exact(hazards):
        return 1 - jnp.exp(-hazards[:6].sum()) * jnp.prod(1 - hazards[6:])

    keys, law = random.split(random.key(0)), {"e": "exponential", "u": "uniform"}
    noise = {"e": random.exponential(keys[0], (8000, 6)), "u": random.uniform(keys[1], (8000, 2))}
    found = jax.jit(jax.grad(sj.expectation(any_default, law=law)))(hazards, noise)
    np.testing.assert_allclose(found, jax.grad(exact)(hazards), rtol=0.01)


@pytest.mark.slow
def test_sites_on_the_line_and_in_the_turn_add_up():
    def payoff(t, z):
        return (z[0] + t > 3.5) * 500 + jnp.argmax(jnp.stack([z[1], z[2] + t]))

    found = over_seeds(partial(with_law(payoff), 0.0), 20_000, 3)
    assert_unbiased(found, 500 * stats.norm.pdf(3.5) + NORMAL_DENSITY / 2**0.5, precision=0.02)


@pytest.mark.slow
def test_a_trigger_with_many_roots_is_left_to_the_turn():
    def waves(t, z):
        return (jnp.sin(4 * z + t) > 0) * z

    # The jumps lie at multiples of π/4, and alternate in their direction.
    k = np.arange(-20, 21)
    exact = np.sum((-1.0) ** k * stats.norm.pdf((k * np.pi - 1) / 4) * (k * np.pi - 1) / 16)
    found = over_seeds(partial(with_law(waves), 1.0), 50_000)
    assert abs(found.mean() - exact) < 4 * found.std() / len(found) ** 0.5 < 0.02


@pytest.mark.slow
def test_a_fixed_comparison_that_flips_with_a_moving_one():
    def payoff(t, z):
        return lax.cond(z[0] > 0, lambda: 1.0, lambda: 3.0) * (z[0] + z[1] + t > 0)

    found = over_seeds(partial(with_law(payoff), 0.0), 20_000, 2)
    assert_unbiased(found, 2 * NORMAL_DENSITY / 2**0.5, 1e-6, precision=0.01)


def test_the_gradient_is_linear_in_the_payoff_and_the_same_on_every_call():
    mean = sj.expectation(lambda t, z: (z[0] + t > z[1]) * (t + z[0] ** 2), law="normal")
    gradient, z = jax.jit(jax.grad(lambda t, z, size: size * mean(t, z))), normals(2000, 2)
    assert gradient(0.3, z, 1.0) == gradient(0.3, z, 1.0)
    for size in (-1e-6, 7.0, 1e9):
        assert gradient(0.3, z, size) / size == pytest.approx(
            float(gradient(0.3, z, 1.0)), rel=1e-4
        )
    assert gradient(0.3, z, 0.0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 6])
def test_a_random_payoff_is_right_and_more_precise_than_without_a_law(seed):
    found = random_payoffs.trial(seed, law="normal")
    assert found.gap < random_payoffs.LIMIT, random_payoffs.source(seed)
    assert found.noise_beside(random_payoffs.trial(seed).deviation) < 1
    assert found.noise_beside(found.ratio_deviation) < 2


@pytest.mark.slow
def test_fewer_paths_than_sites_add_noise_and_no_bias():
    days_above = with_law(lambda t, z: jnp.sum(jnp.cumsum(z) + t > 0))
    found = over_seeds(partial(days_above, 0.0), 3, 12, seeds=400)
    assert_unbiased(found, NORMAL_DENSITY * np.sum(np.arange(1, 13) ** -0.5), precision=0.15)


@pytest.mark.slow
def test_assertions_and_logging_see_the_real_paths_only():
    seen, z = [], normals(20)

    def logged(x):
        jax.debug.callback(seen.append, x)
        return eqx.error_if(x, x > 5, "Too high.")

    gradient = jax.jit(with_law(lambda t, z: logged(z + t) > 6))
    assert gradient(0.0, z) == pytest.approx(stats.norm.pdf(6), rel=1e-3)
    with_rule = jax.custom_jvp(logged)
    with_rule.defjvp(lambda x, change: (with_rule(*x), change[0]))
    assert jax.jit(with_law(lambda t, z: with_rule(z + t) > 6))(0.0, z) == 0
    jax.effects_barrier()
    assert 0 < max(seen) <= z.max()
    with pytest.raises(Exception, match="Too high"):
        gradient(4.0, z).block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10_000, 10_001])
def test_a_random_payoff_with_the_lines_traps_is_right_and_precise_in_each_parameter(seed):
    found = random_payoffs.trial(seed, law="normal")
    assert found.gap < random_payoffs.LIMIT, random_payoffs.source(seed)
    assert found.worst_noise < 1
