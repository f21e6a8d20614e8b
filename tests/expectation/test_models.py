"""`expectation` on models as people write them: Heston three ways, and diffrax's solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from jax import lax
from jax.scipy.special import ndtr
from scipy import stats

import stochad_jax as sj
from benchmarks import random_payoffs
from tests.support import (
    NORMAL_DENSITY,
    assert_unbiased,
    gradients,
    normals,
    over_seeds,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# The first variance and the volatility of variance are differentiated. The rest is fixed.
KAPPA, THETA, RHO = 1.0, 0.04, -0.7


def quantlib_gradient(start, xi):
    """Of the chance that S ends above its start, after a year, by differences of call prices."""
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))

    def call(strike, start, xi):
        model = ql.HestonModel(ql.HestonProcess(flat, flat, spot, start, KAPPA, THETA, xi, RHO))
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + 365)
        )
        option.setPricingEngine(ql.AnalyticHestonEngine(model, 1e-12, 100_000))
        return option.NPV()

    def digital(*params):
        return (call(0.999, *params) - call(1.001, *params)) / 0.002

    at = np.array([start, xi])
    return np.array([digital(*(at + h)) - digital(*(at - h)) for h in 1e-3 * np.eye(2)]) / 2e-3


def floored(v):
    return jnp.where(v > 0, v, 0)


def euler(params, z, floor=floored):
    period = 1 / len(z)

    def step(state, z):
        x, v = state
        shock = jnp.sqrt(floor(v) * period)
        x += -floor(v) * period / 2 + shock * (RHO * z[0] + (1 - RHO**2) ** 0.5 * z[1])
        return (x, v + KAPPA * (THETA - floor(v)) * period + params[1] * shock * z[0]), None

    return lax.scan(step, (0.0, params[0]), z)[0][0] > 0


def quadratic_exponential(params, z):
    """Andersen's scheme, with both branches computed on every path."""
    xi, period = params[1], 1 / len(z)
    decay = np.exp(-KAPPA * period).item()

    def step(state, z):
        x, v = state
        mean = THETA + (v - THETA) * decay
        psi = xi**2 * (1 - decay) / KAPPA * (v * decay + THETA * (1 - decay) / 2) / mean**2
        b2 = 2 / psi - 1 + jnp.sqrt(2 / psi) * jnp.sqrt(2 / psi - 1)
        quadratic = mean / (1 + b2) * (jnp.sqrt(b2) + z[0]) ** 2
        p = (psi - 1) / (psi + 1)
        tail = jnp.log((1 - p) / ndtr(-z[0])) * mean / (1 - p)
        new = jnp.where(psi <= 1.5, quadratic, jnp.where(ndtr(z[0]) <= p, 0, tail))
        integral = (v + new) / 2 * period
        x += RHO / xi * (new - v - KAPPA * (THETA * period - integral)) - integral / 2
        return (x + jnp.sqrt((1 - RHO**2) * integral) * z[1], new), None

    return lax.scan(step, (0.0, params[0]), z)[0][0] > 0


def through_diffrax(params, key, floor=floored, steps=32):
    def drift(t, y, args):
        return jnp.stack([-floor(y[1]) / 2, KAPPA * (THETA - floor(y[1]))])

    def diffusion(t, y, args):
        return jnp.sqrt(floor(y[1]) + 1e-8) * jnp.array(
            [[RHO, (1 - RHO**2) ** 0.5], [params[1], 0]]
        )

    brownian = diffrax.VirtualBrownianTree(0, 1, 1 / steps, (2,), key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, brownian))
    start = jnp.stack([0.0, params[0]])
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / steps, start).ys[-1, 0] > 0


def with_keys(payoff, at, paths, seeds):
    gradient = jax.jit(jax.grad(sj.expectation(payoff)))
    keys = (jax.random.split(jax.random.key(seed), paths) for seed in range(seeds))
    return np.array([gradient(at, one) for one in keys], float)


@pytest.mark.slow
def test_heston_by_euler_is_the_same_however_the_floor_is_written():
    at = jnp.array([0.04, 0.6])
    by_where = gradients(euler, 12, 2, at=at, seeds=100)[:, 1]
    by_maximum = gradients(lambda p, z: euler(p, z, jax.nn.relu), 12, 2, at=at, seeds=10)[:, 1]
    assert_unbiased(by_where, 0.131, 0.002, precision=0.6)
    np.testing.assert_allclose(by_where[:10], by_maximum, atol=0.02)


@pytest.mark.slow
def test_heston_by_qe_with_unguarded_branches():
    found = gradients(quadratic_exponential, 8, 2, at=jnp.array([0.04, 0.6]), seeds=40)
    assert_unbiased(found[:, 0], -0.69, 0.02, precision=0.3)


@pytest.mark.parametrize("scheme", ["Euler", "QE", "diffrax"])
@pytest.mark.slow
def test_heston_against_quantlib(scheme):
    at = jnp.array([0.04, 0.2 if scheme != "QE" else 0.6])
    if scheme == "diffrax":
        found = with_keys(through_diffrax, at, 10_000, 24)
    else:
        payoff, steps = (euler, 64) if scheme == "Euler" else (quadratic_exponential, 8)
        found = gradients(payoff, steps, 2, at=at, paths=25_000)
    exact = quantlib_gradient(*at.tolist())
    # The error allowed for the exact value is that of taking finitely many steps.
    assert_unbiased(found, exact, 0.01 * np.abs(exact), precision=0.4)


def solved(start, slope, solver=diffrax.Tsit5, **options):
    term = diffrax.ODETerm(lambda t, y, args: slope + 0 * y)
    return diffrax.diffeqsolve(term, solver(), 0, 1, 0.25, start, **options)


ADAPTIVE = {"stepsize_controller": diffrax.PIDController(1e-4, 1e-6)}


@pytest.mark.parametrize(
    "options",
    [{}, ADAPTIVE, ADAPTIVE | {"solver": diffrax.Kvaerno3}],
    ids=["default", "adaptive", "implicit"],
)
@pytest.mark.slow
def test_a_digital_on_an_ode(options):
    found = gradients(lambda t, z: solved(t, z, **options).ys[-1] > 0, paths=5000)
    assert_unbiased(found, NORMAL_DENSITY)


@pytest.mark.slow
def test_a_barrier_on_an_sde():
    dates = jnp.arange(1, 5) / 4

    def payoff(start, key):
        brownian = diffrax.VirtualBrownianTree(0, 1, 1 / 8, (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: 0.1),
            diffrax.ControlTerm(lambda t, y, args: 1.0, brownian),
        )
        save = diffrax.SaveAt(ts=dates)
        return jnp.all(
            diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.25, start, saveat=save).ys < 1
        )

    def ratio(z):
        alive = jnp.all(0.1 * dates[None] + jnp.cumsum(z, axis=1) / 2 < 1, axis=1)
        return jnp.mean((alive - alive.mean()) * 2 * z[:, 0])

    exact = over_seeds(ratio, 500_000, 4)
    assert_unbiased(with_keys(payoff, 0.0, 10_000, 24), exact.mean(), exact.std() / 24**0.5)


@pytest.mark.parametrize("condition", [lambda t, y, *_, **__: y > 1, lambda t, y, *_, **__: y - 1])
@pytest.mark.slow
def test_a_diffrax_event_warns(condition):
    mean = sj.expectation(lambda t, z: solved(t, z, event=diffrax.Event(condition)).event_mask)
    with pytest.warns(UserWarning, match=r"test_models.py:\d+.*Save the path"):
        jax.eval_shape(jax.grad(mean), 0.0, normals(1000))


@pytest.mark.slow
def test_the_cure_for_an_event_works():
    def payoff(t, z):
        return jnp.any(solved(t, z, saveat=diffrax.SaveAt(ts=jnp.arange(1, 5) / 4)).ys > 1)

    assert_unbiased(gradients(payoff, paths=10_000), stats.norm.pdf(1))


# The later seeds have ties in other units, or on some paths only.
@pytest.mark.parametrize(
    "seed", [0, 1, 2, 31, 38, 39, 187, 230, 89, 151, 262, 280, 320, 1113, 5029, 5291]
)
@pytest.mark.slow
def test_a_random_payoff_against_the_likelihood_ratio(seed):
    assert random_payoffs.trial(seed).gap < random_payoffs.LIMIT, random_payoffs.source(seed)


def known_limit(seed, limit):
    return pytest.param(
        seed, marks=pytest.mark.xfail(reason=limit, raises=AssertionError, strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [known_limit(5008, "a trigger whose density is 0 at the boundary")]
    + [known_limit(k, "a slight kink in the window") for k in (5106, 5123, 5160, 5271)],
)
def test_a_random_payoff_that_shows_a_limit_of_the_windows(seed):
    assert random_payoffs.trial(seed).gap < 4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_random_payoffs_hessian_against_the_likelihood_ratio(seed):
    found = random_payoffs.trial(seed, order=2)
    assert found.gap < random_payoffs.LIMIT, random_payoffs.source(seed)


@pytest.mark.slow
def test_plain_autodiff_fails_on_random_payoffs():
    def plain(payoff):
        return lambda params, z: jax.vmap(payoff, (None, 0))(params, z).mean()

    for seed, order in [(0, 1), (1, 1), (0, 2)]:
        assert random_payoffs.trial(seed, plain, order).gap > random_payoffs.LIMIT
