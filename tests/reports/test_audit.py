"""`greeks` holds its derivatives against real bumps, and is quiet where they are right."""

import json
import re

import audit
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

import stochad_jax as sj
from tests.support import NORMAL_DENSITY

pytestmark = pytest.mark.filterwarnings("error")

KEY, PATHS = jax.random.key(0), 5000
slow = pytest.mark.slow


def price_of(payoff, *shape, paths=PATHS):
    """The mean of `payoff(params, z)`, for normals with the paths along their first axis."""
    return lambda params, key: jnp.mean(payoff(params, jax.random.normal(key, (paths, *shape))), 0)


def verdict(report):
    return report.to_dict()["audit"]["verdict"]


def overstated(function, factor=1.1):
    """`function`, with a derivative that is too large by a factor."""
    wrong = jax.custom_jvp(function)
    wrong.defjvp(lambda x, dx: (function(*x), factor * jax.jvp(function, x, dx)[1]))
    return wrong


def one_wrong(k):
    def payoff(p, z):
        used = jnp.where(jnp.arange(len(p)) == k, overstated(lambda x: x)(p), p)
        return jnp.sum(jnp.exp(0.2 * z) * used[None] ** 2, axis=1)

    return payoff


# Each with its price, its parameters, and the figure that the warning must name.
WRONG = {
    "a cubed indicator": (price_of(lambda t, z: sj.indicator(z + t) ** 3), 0.0, "d/d params"),
    "a jump with no comparison": (price_of(lambda t, z: (z + t) / abs(z + t)), 0.0, "d/d params"),
    "a wrong rule": (price_of(lambda t, z: overstated(jnp.exp)(z + t)), 0.0, "d/d params"),
    "the last of 20": (
        price_of(lambda p, z: jnp.arctan(1 / (z + p[19])) + jnp.sum(jnp.sin(p[:19])) * z**2),
        np.zeros(20),
        r"d/d \[19\]",
    ),
    "10% in one of 20": (price_of(one_wrong(7), 20, paths=500), np.ones(20), r"d/d \[7\]"),
    "10% in a group": (price_of(one_wrong(31), 60, paths=500), np.ones(60), r"d/d \[31\]"),
    "one trade of a book": (
        lambda t, key: {
            name: price_of(lambda t, z, f=f: f(z + t))(t, key)
            for name, f in [("right", jnp.exp), ("wrong", overstated(jnp.exp))]
        },
        0.0,
        "wrong: d/d params",
    ),
}


@pytest.mark.parametrize("name", [pytest.param(k, marks=[slow] * ("cubed" in k)) for k in WRONG])
def test_a_wrong_gradient_warns_and_is_named(name):
    price, params, figure = WRONG[name]
    pattern = rf"failed: {figure} is -?\d.*but bumps.* give -?\d.* ± .*cause.*sj.check"
    with pytest.warns(sj.DerivativeWarning, match=pattern) as caught:
        report = sj.greeks(price, params, KEY)
    assert [warning.filename for warning in caught] == [__file__]
    assert "also disagree" not in str(caught[0].message)
    assert verdict(report) == "failed"
    assert "audit FAILED" in str(report)


@slow
def test_a_wrong_hessian_warns():
    @jax.custom_jvp
    def wrong_twice(x):
        return jnp.exp(x)

    wrong_twice.defjvp(lambda x, dx: (jnp.exp(*x), overstated(jnp.exp, 1.2)(*x) * dx[0]))
    price = price_of(lambda p, z: wrong_twice(p["a"] + 0.3 * z) + p["a"] * p["b"] ** 2)
    params = {"a": 0.5, "b": 2.0}
    assert verdict(sj.greeks(price, params, KEY)) == "passed"
    with pytest.warns(sj.DerivativeWarning, match="d²/d a² is"):
        sj.greeks(price, params, KEY, second_order=True)


def down_and_out(spot, z):
    return jnp.all(spot * jnp.exp(jnp.cumsum(0.0126 * z)) > 99)


def under_expectation(payoff, *shape):
    return lambda params, key: sj.expectation(payoff)(
        params, jax.random.normal(key, (PATHS, *shape))
    )


def checked_root(v, z):
    return jnp.sqrt(eqx.error_if(v, v < 0.99, "Too small.")) * z**2


RIGHT = {
    "almost no noise": (price_of(lambda t, z: 10 + jnp.sin(40 * t) + 1e-3 * z), 1.0),
    "a parameter that does not count": (price_of(lambda p, z: p[0] * z**2), np.ones(2)),
    "a correlation of 0.995": (price_of(lambda r, z: jnp.sqrt(1 - r * r) * z**2), 0.995),
    "the end of a range": (price_of(lambda v, z: (1 + v + v**2.5) * z**2), 0.0),
    "a kink of the price itself": (price_of(lambda t, z: jnp.where(t < 1, t, 3 * t - 2) * z**2), 1),
    "an assertion": (price_of(checked_root), 1.0),
    "a tiny parameter": (price_of(lambda t, z: sj.indicator(z + t)), 1e-7),
    "a spot 1% from a barrier": (under_expectation(down_and_out, 50), 100.0),
    "equal levels": (under_expectation(lambda t, z: (z + t > 0) & (z + 2 * t > 0)), 0.0),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[slow] * (n > 5)) for n, k in enumerate(RIGHT)]
)
def test_a_right_gradient_passes(name):
    report = sj.greeks(*RIGHT[name], KEY)
    assert verdict(report) == "passed"
    # No bump of a tiny parameter takes a path across the jump.
    assert ("is inconclusive" if "tiny" in name else "audit passed") in str(report)


@slow
def test_the_audit_changes_no_figure_and_says_what_it_could_have_seen():
    price = price_of(lambda p, z: p["notional"] * sj.indicator(z + p["t"]))
    params = {"notional": 2.0, "t": 0.0}
    audited, plain = (sj.greeks(price, params, KEY, audit=flag) for flag in (True, False))
    assert audited.rows == plain.rows
    assert verdict(plain) == "off"
    audit = json.loads(json.dumps(audited.to_dict(), allow_nan=False))["audit"]
    assert (
        audited.gradient_error["t"] < audit["gradient_resolution"]["t"] < 0.3 * 2 * NORMAL_DENSITY
    )
    assert audit["hessian_resolution"] is None


@pytest.mark.parametrize(
    ("payoff", "reason"),
    [
        (lambda t, z: jnp.exp(t + z) * lax.stop_gradient(1 + t), "stop_gradient at .*test_audit"),
        (lambda t, z: sj.indicator(z + t, estimator=sj.DiscreteDelta(4.0)), "estimator"),
    ],
)
def test_a_gap_that_may_be_meant_is_a_note(payoff, reason):
    report = sj.greeks(price_of(payoff), 0.0, KEY)
    assert verdict(report) == "differs on purpose"
    assert re.search(f"bumps on the same paths.*{reason}", str(report))


def test_a_price_that_cannot_be_bumped_still_gets_its_report():
    price = price_of(lambda p, z: z**2 * p[0] * jnp.where(p[1] == 1, p[1], jnp.nan))
    report = sj.greeks(price, np.ones(2), KEY)
    assert verdict(report) == "incomplete"
    assert "could not test d/d [1]," in str(report)
    assert report.to_dict()["audit"]["gradient_resolution"][1] is None


def test_the_audit_repeats_no_side_effect():
    def price(t, key):
        io_callback(lambda: calls.append(1), None)
        return t * jax.random.normal(key) ** 2

    calls = []
    sj.greeks(price, 1.0, KEY, audit=False)
    unaudited, calls = len(calls), []
    assert verdict(sj.greeks(price, 1.0, KEY)) == "could not run"
    assert len(calls) == unaudited


@pytest.mark.slow
def test_an_error_of_twice_the_resolution_is_caught_on_a_barrier():
    case = audit.contracts(jax.random.normal, jax.random.normal, 0)["down-out-25"]

    def price(params, key):
        return case.price(audit.overstated(params, jnp.array([0.1, 0])), key)

    with pytest.warns(sj.DerivativeWarning, match="audit of greeks failed"):
        sj.greeks(price, case.params, KEY)
