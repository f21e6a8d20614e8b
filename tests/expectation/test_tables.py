"""`jnp.interp` under `expectation`: how many comparisons it keeps, and that its steps count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochad_jax as sj
from stochad_jax._expectation.derivatives.jacobian import Jacobian
from tests.support import NORMAL_DENSITY, assert_unbiased, normals, standard_errors

DATES = 3
DISTINCT, REPEATED = np.array([-1.0, 0.0, 0.5, 1.0]), np.array([-1.0, 0.0, 0.0, 1.0])
VALUES = jnp.array([1.0, 1.0, 2.0, 2.0])


def walk(knots_of):
    def payoff(params, z):
        def step(x, z):
            return x + z * jnp.interp(x, knots_of(params), VALUES), None

        return lax.scan(step, params["start"], z)[0]

    return payoff


@jax.jit
def looked_up(x, knots):
    return jnp.interp(x, knots, VALUES)


def basket(knots_of, axis=0):
    """Each date has a table of its own."""

    def payoff(params, z):
        tables = [jnp.stack([x] * DATES, axis) for x in (knots_of(params), VALUES)]
        return jax.vmap(jnp.interp, (0, axis, axis))(z + params["start"], *tables).sum()

    return payoff


@pytest.mark.parametrize(
    ("payoff", "sites"),
    [
        (walk(lambda params: DISTINCT), 0),
        (walk(lambda params: jnp.log(jnp.linspace(1, 2, 4))), 0),
        (walk(lambda params: REPEATED), DATES),
        (walk(lambda params: jnp.maximum(DISTINCT, 0)), DATES),
        (walk(lambda params: params["knots"]), DATES),
        (lambda params, z: looked_up(z[0] + params["start"], DISTINCT), 0),
        (lambda p, z: jax.vmap(looked_up, (0, None))(z + p["start"], REPEATED).sum(), DATES),
        (lambda p, z: sum(looked_up(z[0] + p["start"], k) for k in (REPEATED, DISTINCT)), 2),
        (basket(lambda params: DISTINCT), 0),
        (basket(lambda params: DISTINCT, axis=1), 0),
    ],
)
def test_a_look_up_keeps_one_site_unless_its_knots_are_known_to_differ(payoff, sites, monkeypatch):
    found = []

    def count(jacobian, inputs, *_):
        gradient = jacobian.variants.usual
        found.append(len(gradient.stages.decisions.sites))
        return [x if varies else None for x, varies in zip(inputs, gradient.varies, strict=True)]

    monkeypatch.setattr(Jacobian, "gradient", count)
    params = {"start": 0.0, "knots": DISTINCT}
    jax.eval_shape(jax.grad(sj.expectation(payoff)), params, normals(1000, DATES))
    assert found == [sites]


@pytest.mark.slow
def test_knots_that_come_to_repeat_are_not_served_by_the_program_for_distinct_ones():
    table = DISTINCT.copy()
    gradient = jax.grad(sj.expectation(lambda t, z: jnp.interp(z + t, table, VALUES)))

    def slopes(knots):
        table[:] = knots
        return np.array([gradient(0.0, normals(20_000, seed=seed)) for seed in range(24)], float)

    ramp = slopes(DISTINCT)
    assert_unbiased(ramp, 2 * 0.191462)  # The slope of 2, times the chance of 0 < z < 0.5.
    assert_unbiased(slopes(REPEATED), NORMAL_DENSITY)
    assert standard_errors(ramp, NORMAL_DENSITY) > 4


@pytest.mark.slow
def test_a_barrier_under_local_volatility_with_known_and_with_traced_knots():
    def knock_out(spot, z, knots):
        def date(x, z):
            x += 0.2 * z * jnp.interp(x, knots, VALUES)
            return x, x

        final, path = lax.scan(date, spot, z)
        return jnp.all(path < 1) * jnp.maximum(final, 0)

    @jax.jit
    def deltas(z, traced):
        known = jax.grad(sj.expectation(lambda s, z: knock_out(s, z, DISTINCT)))(-0.2, z)
        unknown = jax.grad(sj.expectation(lambda s, z: knock_out(s, z, traced)))(-0.2, z)
        paid = jax.vmap(knock_out, (None, 0, None))
        plain = jax.grad(lambda spot: paid(spot, z, traced).mean())(-0.2)
        # The volatility is flat around the spot, so only the first step's mean moves with it.
        by_path = paid(-0.2, z, traced)
        return known, unknown, plain, jnp.mean((by_path - by_path.mean()) * z[:, 0] / 0.2)

    samples = (normals(50_000, 12, seed=seed) for seed in range(32))
    known, unknown, plain, ratio = np.array([deltas(z, DISTINCT) for z in samples], float).T
    for ours in (known, unknown):
        assert_unbiased(ours, ratio.mean(), ratio.std() / len(ratio) ** 0.5, precision=0.1)
    assert standard_errors(plain, ratio.mean(), ratio.std() / len(ratio) ** 0.5) > 10


@pytest.mark.parametrize("spelling", [walk, basket, lambda knots_of: basket(knots_of, axis=1)])
def test_knots_from_the_parameters_need_sites_only_if_they_repeat(spelling):
    payoff, z = spelling(lambda params: params["knots"]), normals(1000, DATES)
    for knots, is_measured in [(DISTINCT, False), (REPEATED, True)]:
        rows = sj.explain(payoff, {"start": 0.0, "knots": knots}, z).rows
        assert any(row.method == "windows" for row in rows) == is_measured
        assert any("jnp.interp" in row.advice for row in rows) == is_measured


@pytest.mark.slow
def test_one_program_serves_mapped_tables_with_and_without_repeated_knots():
    gradient = jax.jit(jax.grad(sj.expectation(basket(lambda params: params["knots"]))))
    for knots, right in [(DISTINCT, 2 * 0.191462), (REPEATED, NORMAL_DENSITY)]:
        params = {"start": 0.0, "knots": knots}
        found = [gradient(params, normals(20_000, DATES, seed=k))["start"] for k in range(24)]
        assert_unbiased(np.array(found, float), DATES * right)
