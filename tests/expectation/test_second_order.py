"""Second derivatives through `expectation`, and compiling only once outside jit."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochad_jax as sj
from benchmarks import second_order
from tests.support import GAMMA, NORMAL_DENSITY, assert_unbiased, final_price, normals, rmse

Z = normals(50_000)
BOX = sj.DiscreteDelta(0.3)  # It compiles quickly.
DENSITY_AT_1 = 0.241971


def call(t, z):
    return jnp.maximum(z + t, 0)


def over_seeds(derivative, at, *shape, paths=50_000, seeds=24):
    jitted = jax.jit(derivative)
    return np.array([jitted(at, normals(paths, *shape, seed=seed)) for seed in range(seeds)], float)


@pytest.mark.slow
@pytest.mark.parametrize("name", second_order.SIMPLE)
def test_accuracy_at_200_000_paths(name):
    case = second_order.SIMPLE[name]
    limit = {"call": 0.005, "worst-of digital, cross": 0.2}.get(name, 0.014)
    gradient = jax.grad(sj.expectation(case.payoff))

    def entry(spots, z):
        return jax.jvp(lambda s: gradient(s, z), (spots,), (jnp.array([1.0, 0.0]),))[1][case.row]

    found = over_seeds(entry, jnp.ones(2), 2, paths=200_000, seeds=32)
    assert_unbiased(found, case.exact)
    assert rmse(found, case.exact) < limit


KINKS = {
    "abs": (lambda t, z: jnp.abs(z + t), 2 * NORMAL_DENSITY),
    "clip": (lambda t, z: jnp.clip(z + t, 0, 1), NORMAL_DENSITY - DENSITY_AT_1),
    "where": (lambda t, z: jnp.where(z + t > 0, z + t, 0), NORMAL_DENSITY),
    "sj.relu": (lambda t, z: sj.relu(z + t), NORMAL_DENSITY),
    "units of a million": (lambda t, z: 1e6 * jnp.maximum(z + 1e-3 * t, 0), NORMAL_DENSITY),
}


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.slow
def test_a_kink(name):
    payoff, exact = KINKS[name]
    assert_unbiased(over_seeds(jax.hessian(sj.expectation(payoff)), 0.0), exact)
    if name != "sj.relu":
        assert jax.hessian(lambda t: payoff(t, Z).mean())(0.0) == 0


@pytest.mark.slow
def test_a_smooth_payoff_gets_the_pathwise_hessian():
    def payoff(p, z):
        return jnp.exp(p["a"] * z) * jnp.sin(p["b"][0] + p["b"][1] * z)

    at = {"a": 0.3, "b": jnp.array([1.0, 0.5])}
    found = jax.jit(jax.hessian(sj.expectation(payoff)))(at, Z)
    pathwise = jax.hessian(lambda p: payoff(p, Z).mean())(at)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=0.003), found, pathwise)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["up-out-25", "near-upper-12", "autocallable"])
def test_gamma_vanna_and_volga_are_ahead_of_bumps(name):
    case, paths = second_order.CONTRACTS[name], 50_000
    hessian = jax.jit(jax.hessian(sj.expectation(second_order.plain(case))))
    at = jnp.array([100.0, case.market.volatility])
    found = np.array([hessian(at, second_order.brownian(case, seed, paths)) for seed in range(16)])
    found, exact = found.reshape(-1, 4), second_order.exact(case)[[0, 1, 1, 2]]
    assert np.all(np.abs(found.mean(axis=0) - exact) < 4 * found.std(axis=0, ddof=1) / 4)
    assert np.all(rmse(found, exact) < second_order.bump_rmse(case, paths)[[0, 1, 1, 2]])


@pytest.mark.parametrize("jit", [jax.jit, lambda f: f], ids=["jit", "no jit"])
@pytest.mark.parametrize(
    "second",
    [jax.hessian, lambda f: jax.jacrev(jax.jacrev(f)), lambda f: jax.jacrev(jax.jacfwd(f))],
    ids=["hessian", "reverse twice", "reverse over forward"],
)
@pytest.mark.slow
def test_every_order_of_transforms_with_a_discount_outside(second, jit):
    """The price is e^(−r)·E[max(z + t, 0)], and its Hessian in (t, r) has a closed form."""

    def price(p):
        return jnp.exp(-p[1]) * sj.expectation(call)(p[0], Z)

    with sj.options(forward_mode=second is not jax.hessian):
        found = jit(second(price))(jnp.zeros(2))
    exact = [[NORMAL_DENSITY, -0.5], [-0.5, NORMAL_DENSITY]]
    np.testing.assert_allclose(found, exact, atol=0.02)


def test_a_cross_derivative_by_grad_of_grad():
    mean = sj.expectation(lambda p, z: p[1] * (z + p[0] > 0), estimator=BOX)
    found = jax.jit(jax.grad(jax.grad(lambda t, size: mean((t, size), Z), 1), 0))(0.0, 3.0)
    assert found == pytest.approx(NORMAL_DENSITY, abs=0.02)


@pytest.mark.slow
def test_parameters_that_reach_the_payoff_through_its_noise():
    def price(spot):
        return sj.expectation(lambda _, s: jnp.maximum(s - 1, 0))(None, spot * jnp.exp(0.2 * Z))

    for second in (jax.hessian, lambda f: jax.grad(jax.grad(f))):
        assert jax.jit(second(price))(1.0) == pytest.approx(NORMAL_DENSITY / 0.2, rel=0.05)


@pytest.mark.slow
def test_several_outputs_under_vmap_with_paths_that_do_not_fill_the_groups():
    mean = sj.expectation(lambda t, z: jnp.maximum(z + t - jnp.arange(2.0), 0))
    found = jax.jit(jax.vmap(jax.hessian(mean), (0, None)))(jnp.arange(2.0), Z[:49_999])
    exact = [[NORMAL_DENSITY, DENSITY_AT_1], [DENSITY_AT_1, NORMAL_DENSITY]]
    np.testing.assert_allclose(found, exact, atol=0.025)


@pytest.mark.slow
def test_inside_greeks():
    def price(spot, key):
        mean = sj.expectation(lambda spot, z: final_price(spot, z) > 1.05)
        return jnp.exp(-0.05) * mean(spot, jax.random.normal(key, (50_000,)))

    report = sj.greeks(price, 1.0, jax.random.key(0), second_order=True)
    assert abs(report.hessian - GAMMA) < 4 * report.hessian_error < abs(GAMMA) / 4


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_a_third_derivative_raises(outer):
    with pytest.raises(NotImplementedError, match="first and second"):
        outer(jax.hessian(lambda t: sj.expectation(call)(t, Z)))(0.0)


def test_a_kink_of_the_price_itself_gives_nan_and_says_why():
    mean = sj.expectation(lambda t, z: jnp.abs(t) + 0.1 * t * z)
    assert np.isnan(jax.jit(jax.hessian(mean))(0.0, Z))

    def price(t, key):
        return mean(t, jax.random.normal(key, (1000,)))

    with pytest.warns(UserWarning, match="second derivative of NaN.*may have a kink"):
        sj.greeks(price, 0.0, jax.random.key(0), second_order=True, batches=2, audit=False)


def test_steps_stay_inside_a_parameters_range():
    mean = sj.expectation(lambda variance, z: (3 * z + jnp.sqrt(variance)) ** 2)
    found = jax.jit(jax.hessian(mean))(0.01, Z + 1)
    assert found == pytest.approx(-1500 * (1 + Z.mean().item()), rel=0.01)


@pytest.mark.slow
def test_a_date_at_time_0_does_not_shrink_the_step():
    def accrual(spot, z):
        return jnp.sum(spot * jnp.exp(jnp.array([0, 0.2]) * z) > 0.7)

    found = jax.jit(jax.hessian(sj.expectation(accrual, estimator=BOX)))(1.1, Z)
    distance = np.log(1.1 / 0.7) / 0.2
    exact = -NORMAL_DENSITY * np.exp(-(distance**2) / 2) * (distance + 0.2) / (0.2 * 1.1) ** 2
    assert found == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
def test_a_stopped_value_warns_at_second_order_only():
    mean = sj.expectation(lambda t, z: t * lax.stop_gradient(t + z) + jax.nn.softplus(t + z))
    jax.grad(mean)(0.0, Z)
    with pytest.warns(UserWarning, match=r"stop_gradient holds at .*second_order.py:\d+"):
        jax.eval_shape(jax.hessian(mean), 0.0, Z)
    quiet = sj.expectation(lambda t, z: jax.nn.logsumexp(jnp.stack([t, z])) + jnp.floor(t + z))
    jax.eval_shape(jax.hessian(quiet), 0.0, Z)


@contextlib.contextmanager
def compilations():
    found = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            found.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.parametrize("derivative", [jax.grad, jax.hessian])
@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="JAX compiles the scan again")
def test_a_second_call_outside_jit_does_not_compile(derivative):
    def payoff(t, z):
        total = lax.scan(lambda total, move: (total + move, None), t, z)[0]
        return (total > 0) + jax.nn.relu(total)

    z = normals(2000, 3)
    with compilations() as first:
        derivative(sj.expectation(payoff, estimator=BOX))(0.0, z)
    with compilations() as second:
        derivative(sj.expectation(payoff, estimator=BOX))(0.5, z)
    assert first
    assert not second


def test_values_that_a_payoff_closes_over_are_read_on_every_call():
    terms = {"number": 1.0, "array": jnp.ones(2), "numpy": np.ones(2), "slope": 1.0}

    @jax.custom_jvp
    def with_rule(x):
        return x

    with_rule.defjvps(lambda tangent, *_: terms["slope"] * tangent)

    def payoff(t, z):
        return terms["number"] * jnp.sum(terms["array"] * terms["numpy"]) * with_rule(t) + z

    gradient = jax.grad(sj.expectation(payoff))
    assert gradient(0.0, Z) == pytest.approx(2, rel=1e-3)
    terms["array"] = 3 * terms["array"]
    terms["numpy"][:] = 5
    with compilations() as found:
        assert gradient(0.0, Z) == pytest.approx(30, rel=1e-3)
    assert not found
    terms["number"] = 7.0
    assert gradient(0.0, Z) == pytest.approx(210, rel=1e-3)
    terms["slope"] = -1.0
    assert gradient(0.0, Z) == pytest.approx(-210, rel=1e-3)


def test_a_warning_comes_on_every_call():
    mean = sj.expectation(lambda t, z: jnp.linalg.eigh(jnp.diag(z + t))[1].sum())
    for _ in range(2):
        with pytest.warns(UserWarning, match="eigh"):
            jax.eval_shape(jax.grad(mean), 0.0, normals(100, 2))
