"""Library code is trusted only where it is continuous, and how a payoff is written is no matter."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import stochad_jax as sj
from stochad_jax._expectation.survey import survey
from tests.support import NORMAL_DENSITY, assert_unbiased, gradients, normals

pytestmark = pytest.mark.filterwarnings("error")

BOX = sj.DiscreteDelta(0.2)
KNOTS, RAMP = np.float32([-9, 0, 9]), np.float32([0, 0, 9])


@jax.jit
def interp(x, knots, values):
    return jnp.interp(jnp.floor(x), knots, values)


def ramp():
    return diffrax.LinearInterpolation(jnp.asarray(KNOTS), jnp.asarray(RAMP))


# Each with the derivative of its mean, at x = z + t.
JUMPING = {
    "the slope of relu": (jax.grad(jax.nn.relu), NORMAL_DENSITY),
    "the slope of a jitted leaky_relu": (
        lambda x: jax.jvp(jax.jit(jax.nn.leaky_relu), (x,), (1.0,))[1],
        0.99 * NORMAL_DENSITY,
    ),
    "the derivative of a diffrax path": (lambda x: ramp().derivative(x), NORMAL_DENSITY),
    "the gradient of a diffrax path": (jax.grad(lambda x: ramp().evaluate(x)), NORMAL_DENSITY),
    "a count by norm": (lambda x: jnp.linalg.norm(jnp.maximum(x, 0)[None], 0), NORMAL_DENSITY),
    "the user's own interp": (lambda x: interp(x, KNOTS, KNOTS), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_in_code_that_looks_continuous_is_measured(name):
    function, exact = JUMPING[name]
    found = gradients(lambda t, z: function(z + t), paths=10_000)
    assert_unbiased(found, exact, precision=0.1)


def missed_jumps(function):
    def price(t, key):
        return jax.vmap(function)(t + jax.random.normal(key, (1000,))).mean()

    found = survey(jax.make_jaxpr(price)(0.0, jax.random.key(0)), [True])
    assert not found.failure
    return found.jumps


def test_only_a_derivative_inside_the_price_ends_the_trust_in_a_kink():
    assert missed_jumps(jax.grad(jax.nn.relu))
    assert missed_jumps(jax.grad(jax.nn.leaky_relu))
    assert not missed_jumps(jax.grad(jax.nn.softplus))
    assert not missed_jumps(jax.nn.leaky_relu)

    def from_inside_a_gradient(t):
        assert not missed_jumps(jax.nn.elu)
        return t

    assert jax.grad(from_inside_a_gradient)(0.0) == 1


def inlined(function):
    return jax.jit(function, inline=True)


# Under jit(inline=True), the user's comparison leaves no frame of its own.
SOLVERS = {
    "diffrax": lambda x: diffrax.diffeqsolve(
        diffrax.ODETerm(inlined(lambda t, y, x: jnp.where(x > 0, 1.0, 0.0))),
        *(diffrax.Euler(), 0, 1, 0.5, 0.0, x),
    ).ys[-1],
    "odeint": lambda x: odeint(inlined(lambda y, t, x: 1.0 * (x > 0)), 0.0, KNOTS[1:], x)[-1],
    "optimistix": lambda x: (
        optimistix.root_find(
            inlined(lambda y, x: y - (x > 0)), optimistix.Newton(1e-4, 1e-4), 0.0, x
        ).value
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_an_inlined_function_in_a_solver_is_still_the_users(name):
    mean = sj.expectation(lambda t, z: SOLVERS[name](z + t), estimator=BOX)
    with pytest.warns(sj.DerivativeWarning, match=r"test_trust.py:\d+.*inside a solver"):
        jax.eval_shape(jax.grad(mean), 0.0, normals(100))


@jax.custom_jvp
def own_root(v):
    return jnp.sqrt(v)


own_root.defjvp(lambda v, dv: (own_root(*v), dv[0] / (2 * own_root(*v))))


def factor(v):
    return jnp.linalg.cholesky(v * jnp.eye(2))


def decayed(v):
    term = diffrax.ODETerm(lambda t, y, args: -y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, v).ys[-1]


BRANCHES = {
    "cholesky": lambda v: factor(v)[0, 0],
    "a product of matrices": lambda v: (factor(v) @ factor(v).T).sum(),
    "a singular system": lambda v: jnp.linalg.solve(
        jnp.maximum(v, 0) * jnp.eye(2), v * v + RAMP[:2]
    )[0],
    "a rule of the user's": own_root,
    "a scan": lambda v: lax.scan(lambda c, _: (c + factor(c)[0, 0], None), v, length=2)[0],
    "a logarithm of a determinant": lambda v: jnp.linalg.slogdet(factor(v))[1],
    "a solver": decayed,
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "cholesky")) for k in BRANCHES]
)
def test_an_untaken_branch_leaves_the_gradient_of_plain_jax(name):
    def payoff(t, z):
        return lax.cond(z > 0, BRANCHES[name], lambda v: 0 * v, z * t)

    z = normals(500)
    plain = jax.jit(jax.grad(lambda t: jax.vmap(payoff, (None, 0))(t, z).mean()))(1.0)
    assert plain > 0.05
    assert_allclose(jax.jit(jax.grad(sj.expectation(payoff)))(1.0, z), plain, rtol=1e-4)


@pytest.mark.slow
def test_a_branch_that_is_nan_beyond_its_boundary_keeps_its_jump():
    def payoff(t, z):
        return lax.cond(z + t > 0, lambda v: 1 + factor(v)[0, 0] ** 2, lambda v: 0 * v, z + t)

    assert_unbiased(gradients(payoff, paths=10_000), NORMAL_DENSITY + 0.5)


@pytest.mark.slow
def test_the_layout_of_the_source_changes_nothing():
    tests = ["(S[0] > 1)", "(2 * S[0] > 2)", *(f"(S[{k}] > 0.6)" for k in range(1, 6))]

    def deltas(between):
        all_hold = eval(f"lambda S: ({between.join(tests)})")
        return gradients(lambda s, z: all_hold(s * jnp.exp(0.2 * z)), 6, at=1.0, paths=10_000)

    on_one_line = deltas(" & ")
    assert_allclose(on_one_line, deltas("\n& "), rtol=1e-4)
    # With c = Φ(d) and d = -log(0.6) / 0.2, the delta is (φ(0)·c⁵ + 2.5·φ(d)·c⁴) / 0.2.
    assert_unbiased(on_one_line, 2.129244, precision=0.02)


@pytest.mark.slow
def test_a_knock_out_in_float64_with_strict_dtypes():
    def knock_out(spot, z):
        prices = spot * jnp.exp(jnp.cumsum(0.06 * z))
        return jnp.where(jnp.all(prices < 1.2), jnp.maximum(prices[-1] - 1, 0), 0.0)

    delta, z = jax.jit(jax.grad(sj.expectation(knock_out, estimator=BOX))), normals(5000, 10)
    in_float32 = float(delta(1.0, z))
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        found = delta(1.0, z.astype(jnp.float64))
    assert found.dtype == jnp.float64
    assert float(found) == pytest.approx(in_float32, rel=0.02)
