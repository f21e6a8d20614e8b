"""Python loops become scans, and so do loops that fill an array. Each computes what it did."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochad_jax as sj
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.loops.rolling import with_scans
from tests.support import assert_unbiased, normals, over_seeds

MIXING = np.float32([[1, 0.5], [0, 0.87]])


def coupons(spot, z):
    price, paid = spot, 0.0
    for date in range(len(z)):
        price *= jnp.exp(0.05 * z[date, 0])
        paid += jnp.where(price > 95, 0.99**date, 0)
    return paid


def listed(join):
    def payoff(spot, z):
        path = [spot * jnp.ones(2)]
        for draws in z:
            path.append(path[-1] * jnp.exp(0.05 * draws @ MIXING))
        return jnp.mean(join(path) > 95) + path[3][0] * path[-1][1]

    return payoff


def monthly_calls(spot, z):
    price, alive, paid = spot, True, 0.0
    for date in range(len(z)):
        price = price + jax.nn.softplus(z[date, 0]) - 0.8 + z[len(z) - 1 - date, 1]
        if date % 6 == 5:
            paid += alive * (price > 101 + 0.1 * date) * date
            alive &= price <= 101 + 0.1 * date
    return paid


def looking_back(spot, z):
    path = [spot, spot]
    for date in range(len(z)):
        path.append(0.5 * path[-1] + 0.5 * path[-2] + z[date, 0])
    return path[-1]


def swapping(spot, z):
    a, b = spot, 2 * spot
    for date in range(len(z)):
        a, b = jnp.sin(b) + z[date, 0], jnp.cos(a) * date
    return a - b


def in_a_scan(spot, z):
    return lax.scan(lambda x, z: (x + coupons(x, z), x), spot, z.reshape(2, -1, 2))[1].sum()


def filled(spot, z):
    def date(t, s):
        return s.at[t + 1].set(s[t] * jnp.exp(0.05 * z[t] @ MIXING))

    return lax.fori_loop(0, len(z), date, jnp.full((len(z) + 1, 2), spot))


def filled_by_columns(spot, z):
    def date(s, t):
        return s.at[:, t].set(s[:, t - 1] + s[0, t - 1] * z[t] / 50), None

    return lax.scan(date, jnp.full((2, len(z) + 3), spot), jnp.arange(1, len(z)))[0]


def filled_from_afar(spot, z):
    def date(t, s):
        return s.at[t].set(s[t - 2] + s[0] * z[t, 0] / 50)

    return lax.fori_loop(2, len(z), date, jnp.full(len(z), spot))


# Each with whether its size stays the same as the dates grow.
LOOPS = {
    "coupons": (coupons, True),
    "under jit": (jax.jit(coupons), True),
    "stacked": (listed(jnp.stack), True),
    "stacked by columns": (listed(lambda x: jnp.stack(x, 1)), True),
    "as an array": (listed(jnp.array), False),
    "monthly calls": (monthly_calls, True),
    "looking back": (looking_back, False),
    "swapping": (swapping, True),
    "in a scan": (in_a_scan, True),
    "filled": (filled, True),
    "filled by columns": (filled_by_columns, True),
    "filled from afar": (filled_from_afar, True),
}


def rolled(function, dates):
    return with_scans(jax.make_jaxpr(function)(100.0, jnp.zeros((dates, 2))))


def operations(jaxpr):
    return [one.primitive.name for one in jaxprs.with_inner(jaxprs.opened(jaxpr)[0].eqns)]


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_computes_the_same_and_does_not_grow_with_its_dates(name):
    (function, is_rolled), z = LOOPS[name], normals(60, 2)
    jaxpr = rolled(function, len(z))
    found = jaxprs.evaluate(jaxpr, [jnp.float32(100), z])[0]
    np.testing.assert_allclose(found, function(100.0, z), rtol=1e-4)
    assert not is_rolled or len(operations(rolled(function, 120))) == len(operations(jaxpr))


@pytest.mark.parametrize("function", [filled, filled_by_columns])
def test_a_filled_array_is_not_carried(function):
    assert "scatter" not in operations(rolled(function, 20))
    assert "scatter" in operations(rolled(filled_from_afar, 20))


def test_a_rule_of_the_users_is_not_taken_for_that_of_another_date():
    def weighted(x, z):
        for date in range(len(z)):
            same = jax.custom_jvp(lambda x: x * 1)
            same.defjvps(lambda change, *_, date=date: change * (1 + date / 10))
            x = same(x) + z[date]
        return x

    found = jax.grad(sj.expectation(weighted))(1.0, normals(100, 12))
    assert found == pytest.approx(np.prod(1 + np.arange(12) / 10), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("law", [None, "normal"])
def test_coupons_in_a_python_loop_have_their_closed_form(law):
    def exact(spot):
        dates = np.arange(1, 41)
        return jax.scipy.special.ndtr(jnp.log(spot / 95) / (0.05 * dates**0.5)) @ 0.99 ** (
            dates - 1
        )

    gradient = jax.grad(sj.expectation(coupons, law=law))
    found = over_seeds(lambda z: gradient(100.0, z), 10_000, 40, 1)
    assert_unbiased(found, jax.grad(exact)(100.0), 1e-4)


def test_explain_names_the_lines_of_a_rolled_loop():
    (row,) = sj.explain(coupons, 100.0, normals(100, 40, 1)).rows
    assert (row.line, row.comparisons) == (f"{__file__}:{coupons.__code__.co_firstlineno + 4}", 40)
