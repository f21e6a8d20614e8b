"""Far parts of a boundary, noise with no law that turns one, and other traps for the line."""

from functools import partial

import awkward_payoffs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import stochad_jax as sj
from tests.support import assert_unbiased, has_search, normals, over_seeds, rmse, with_law

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.slow]


@pytest.mark.parametrize("name", awkward_payoffs.CASES)
def test_a_payoff_that_invites_a_shortcut(name):
    case = awkward_payoffs.CASES[name]
    mean = sj.expectation(case.payoff, law=case.law)
    gradient = jax.jit(lambda key: jax.grad(mean)(case.at, case.noise(key)))
    found = np.array(
        [gradient(random.key(k)) for k in range(6 if case.error < 0.002 else 16)], float
    )
    assert_unbiased(found, case.exact, case.exact_error * case.exact, precision=0.1)
    assert rmse(found, case.exact) < case.error * abs(case.exact)


def test_the_second_derivative_of_a_small_hazard():
    chance = sj.expectation(lambda h, u: u < -jnp.expm1(-h), law="uniform")
    found = jax.jit(jax.hessian(chance))
    for key in random.split(random.key(0), 4):
        assert found(1e-4, random.uniform(key, (10_000,))) == pytest.approx(-1, rel=0.1)


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_rare_regime_at_the_end_of_the_sample_turns_a_barrier(is_curved):
    def payoff(t, noise):
        z, regime = noise
        walk = jnp.cumsum(z[regime] + 1e-30 * z[regime] ** 3 if is_curved else z[regime])
        return jnp.all(walk + t < 3) * (1 + 999 * regime)

    def no_touch(t, z):
        return jnp.all(jnp.cumsum(z) + t < 3)

    def gradient(z):
        regimes = (jnp.arange(len(z)) >= len(z) - 40).astype(int)
        return jax.grad(sj.expectation(payoff, law=("normal", None)))(0.0, (z, regimes))

    exact = over_seeds(partial(with_law(no_touch), 0.0), 10_000, 6).mean() * (1 + 999 / 1000)
    assert_unbiased(over_seeds(gradient, 40_000, 2, 6, seeds=48), exact, precision=0.5)


def test_a_far_asset_under_a_local_volatility_has_its_delta():
    def prices(spots, z):
        def date(x, draws):
            return (x + 0.1 * (1 - 0.2 * jnp.tanh(x - jnp.log(100))) * draws,) * 2

        return jnp.exp(lax.scan(date, jnp.log(spots), z)[1])

    def alone(spot, z):
        return prices(spot, z).min() > 90

    spots, z = jnp.array([100.0, 165.0]), normals(100_000, 4)
    chance = sj.expectation(alone, law="normal")
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chance), (0, None)))(spots, z)
    found = over_seeds(partial(with_law(alone), spots), 10_000, 4, 2)
    assert slopes[1] < 1e-2 * slopes[0]
    assert_unbiased(found, slopes * values[::-1], 5e-3 * slopes, precision=0.15)


def test_the_second_default_in_a_copula():
    def second(p, z):
        return jnp.sum(jax.scipy.special.ndtr(0.3 * z[0] + 0.91**0.5 * z[1:]) < p) >= 2

    def chance(p):
        x, weights = np.polynomial.hermite_e.hermegauss(80)
        given = stats.norm.cdf((stats.norm.ppf(p) - 0.3 * x) / 0.91**0.5)
        return stats.binom.sf(1, 30, given) @ weights / weights.sum()

    found = over_seeds(partial(with_law(second), 0.004), 10_000, 31)
    assert_unbiased(found, (chance(0.00401) - chance(0.00399)) / 2e-5, precision=0.03)


def target_note(rate, z):
    """Coupons accrue until they reach a target, and the note is then redeemed."""
    libor = rate * jnp.exp(jnp.cumsum(0.1 * z - 0.005))
    discounts = jnp.cumprod(1 / (1 + 0.25 * libor))
    coupons = 0.25 * jnp.maximum(0.1 - 2 * libor, 0)
    is_alive = jnp.append(0.0, jnp.cumsum(coupons)[:-1]) < 0.06
    ends = is_alive & ((jnp.cumsum(coupons) >= 0.06) | (jnp.arange(len(z)) == len(z) - 1))
    return discounts @ (is_alive * coupons + ends)


def test_a_note_that_accrues_up_to_a_target_stays_on_the_line():
    rows = sj.explain(target_note, 0.035, normals(4000, 20), law="normal").rows
    assert {row.method for row in rows} == {"line"}

    def both(z):
        up, down = (jax.vmap(partial(target_note, 0.035 + h))(z).mean() for h in (2e-4, -2e-4))
        return jnp.stack([with_law(target_note)(0.035, z), (up - down) / 4e-4])

    ours, bumps = over_seeds(both, 10_000, 20, seeds=48).T
    assert_unbiased(ours, bumps.mean(), bumps.std() / len(bumps) ** 0.5)
    assert ours.std() < bumps.std()


def test_a_basket_that_fills_an_array_is_as_flat_as_by_a_running_sum():
    def knock_out(prices):
        return jnp.all(prices < 130) * jnp.maximum(prices[-1].mean() - 100, 0)

    def filled(spot, z):
        def date(t, s):
            return s.at[t + 1].set(s[t] * jnp.exp(0.03 * z[t]))

        return knock_out(lax.fori_loop(0, len(z), date, jnp.full((len(z) + 1, 3), spot)))

    def summed(spot, z):
        return knock_out(spot * jnp.exp(0.03 * jnp.cumsum(z, axis=0)))

    ours, theirs = (over_seeds(partial(with_law(x), 100.0), 4000, 20, 3) for x in (filled, summed))
    assert_unbiased(ours, theirs.mean(), theirs.std() / len(theirs) ** 0.5, precision=0.1)
    assert ours.std() < 1.5 * theirs.std()
    assert not has_search(with_law(filled), 100.0, normals(100, 20, 3))


WATCHING_TODAY = {
    "as a date": lambda spot, s: jnp.append(spot, s).max() < 120,
    "as a flag": lambda spot, s: (spot < 120) & jnp.all(s < 120),
}


@pytest.mark.parametrize("spelling", WATCHING_TODAY)
def test_gamma_beside_a_barrier_that_also_watches_todays_spot(spelling):
    def gammas(is_alive):
        def payoff(spot, z):
            s = spot * jnp.exp(jnp.cumsum(0.0016 + 0.0283 * z))
            return is_alive(spot, s) * jnp.maximum(s[-1] - 100, 0)

        gamma = jax.hessian(sj.expectation(payoff, law="normal"))
        spots = jnp.array([119.9, 119.995])
        return over_seeds(lambda z: jax.vmap(gamma, (0, None))(spots, z), 10_000, 25, seeds=16)

    found, plain = gammas(WATCHING_TODAY[spelling]), gammas(lambda _, s: jnp.all(s < 120))
    assert_unbiased(found, plain.mean(0), plain.std(0) / 4, precision=0.2)
    assert np.all(found.std(0) < 2 * plain.std(0))


def test_a_ladder_of_spots_is_smooth():
    def knock_out(spot, z):
        s = spot * jnp.exp(jnp.cumsum(0.0016 + 0.0283 * z))
        return jnp.all(s < 120) * jnp.maximum(s[-1] - 100, 0)

    ladder = partial(jax.vmap(with_law(knock_out), (0, None)), jnp.linspace(99, 101, 11))
    deltas = over_seeds(ladder, 10_000, 25, seeds=12)
    # With independent noise at each spot, these differences would be 2.4 times that noise.
    assert np.diff(deltas, 2).std(0).mean() < 0.8 * deltas.std(0).mean()
