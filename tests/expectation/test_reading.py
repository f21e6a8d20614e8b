"""`expectation` finds the user's comparisons wherever they sit, and assumes nothing of the rest."""

import re
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import special
from numpy.testing import assert_allclose

import stochad_jax as sj
from tests.support import ROOT, normals

pytestmark = pytest.mark.filterwarnings("error")

Z = normals(5000)
BOX = sj.DiscreteDelta(0.2)


def gradient(function):
    return jax.jit(jax.grad(sj.expectation(lambda t, z: 1.0 * function(z + t), estimator=BOX)))


@jax.custom_gradient
def with_custom_gradient(x):
    return jnp.where(x > 0, x + 1, 0), lambda g: g * (x > 0)


@jax.custom_vjp
def flat_step(x):
    return 1.0 * (x > 0)


flat_step.defvjp(lambda x: (flat_step(x), x), lambda x, g: (g * jnp.zeros_like(x),))


def root(f, solve=lambda f, y: y - f(y)):
    return lax.custom_root(f, 0.0, solve, lambda g, y: y / g(1.0))


# Each jumps by 1 at x = 0, and has this slope above it.
MEASURED = {
    "custom_gradient": (with_custom_gradient, 1),
    "a rule of zeros": (flat_step, 0),
    "a custom rule on a function of JAX's": (
        lambda x: jax.custom_gradient(lambda x: (jnp.heaviside(x, 0), jnp.zeros_like))(x),
        0,
    ),
    "custom_root": (lambda x: root(lambda y: y - jnp.where(x > 0, 1 + x, 0)), 1),
    "a platform switch": (
        lambda x: lax.platform_dependent(x, tpu=lambda x: 1.0 * (x > 0), default=flat_step),
        0,
    ),
    "an empty scan": (lambda x: lax.scan(lambda c, _: (c > 0.5, None), x > 0, length=0)[0], 0),
    "custom_vmap": (jax.custom_batching.sequential_vmap(lambda x: 1.0 * (x > 0)), 0),
    "after a special function": (lambda x: special.ndtr(x) * 2.5066283 > 1.25331414, None),
}


@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.slow
def test_a_hidden_comparison_is_measured(name):
    function, slope = MEASURED[name]
    expected = sj.dirac(Z, estimator=BOX).mean() + (slope or 0) * np.mean(Z > 0)
    assert_allclose(gradient(function)(0.0, Z), expected, rtol=0.15 if slope is None else 0.01)


@jax.jit
def smallest_and_order(x):
    return jnp.sort(x)[0], jnp.argsort(x)


def in_a_scan_with_an_unused_order(x):
    return lax.scan(lambda c, y: (c + y.min(), jnp.argsort(y)), 0.0, jnp.stack([x, -x])[None])[0]


def through_a_reference(x):
    reference = jax.new_ref(0 * x)
    reference[...] = x
    return reference[...]


def matrix(x):
    return jnp.array([[2.0, x], [x * x / 9, 7.0]])


CONTINUOUS = {
    "an unused argsort": lambda x: smallest_and_order(jnp.stack([x, -x]))[0],
    "an unused argsort in a scan": in_a_scan_with_an_unused_order,
    "constant keys": lambda x: lax.sort_key_val(jnp.array([2.0, 1.0]), jnp.stack([x, x * x]))[1][0],
    "gamma": lambda x: special.gamma(2 + jnp.tanh(x)),
    "special functions": lambda x: special.logsumexp(jnp.stack([x, -x])) + special.log_ndtr(x),
    "activations": lambda x: jax.nn.softplus(x) + jax.nn.elu(x) + jax.nn.gelu(x),
    "linear algebra": lambda x: (
        jnp.linalg.solve(matrix(x), jnp.ones(2))[0] + jnp.linalg.det(matrix(x))
    ),
    "complex numbers": lambda x: jnp.abs(jnp.fft.fft(jnp.stack([x, 1 + 2 * x, 2.0]))[1]),
    "a complex power": lambda x: jnp.exp(1j * x).imag * jnp.sqrt(1 + 1j * x).real,
    "odeint": lambda x: odeint(lambda y, t: jnp.where(x > 0, x, 0) - y, 1.0, jnp.arange(2.0))[-1],
    "a reference": lambda x: through_a_reference(x) ** 3,
    "low precision": lambda x: jnp.sin(x.astype(jnp.bfloat16)).astype(jnp.float32),
    "a guard against NaN that never comes": lambda x: jnp.nan_to_num(jnp.sqrt(1 + x * x) + x),
}


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.slow
def test_continuous_code_gets_its_pathwise_derivative_without_a_word(name):
    function, z = CONTINUOUS[name], Z[:1000]
    expected = jax.jit(jax.vmap(jax.grad(function)))(z).mean()
    found = gradient(function)(0.0, z)
    jax.effects_barrier()
    assert_allclose(found, expected, rtol=0.02 if name == "low precision" else 1e-3, atol=1e-4)


def test_the_modulus_of_a_fourier_coefficient():
    def payoff(t, z):
        return jnp.abs(jnp.fft.fft(jnp.stack([z + t, 1 + 2 * t, 2.0]))[1])

    z = normals(400_000)
    assert jax.grad(sj.expectation(payoff))(0.0, z) == pytest.approx(-0.955, abs=4 * 0.5 / 632)


@pytest.mark.slow
def test_a_complex_payoff():
    mean = sj.expectation(lambda t, z: jnp.where(z + t > 0, 1 + 2j, 0), estimator=BOX)
    found = jax.jacrev(lambda t: jnp.stack([mean(t, Z).real, mean(t, Z).imag]))(0.0)
    assert_allclose(found / sj.dirac(Z, estimator=BOX).mean(), [1, 2], rtol=1e-4)


mystery = Primitive("mystery")
mystery.def_abstract_eval(lambda x: x)
mlir.register_lowering(mystery, mlir.lower_fun(lambda x: x, multiple_results=False))
ad.defjvp(mystery, lambda tangent, x: tangent)
batching.defvectorized(mystery)


@jax.custom_jvp
def on_the_host(x):
    return jax.pure_callback(np.abs, x, x, vmap_method="expand_dims")


on_the_host.defjvp(lambda x, t: (on_the_host(*x), t[0]))


def newton(f, y):
    return lax.while_loop(lambda y: jnp.abs(f(y)) > 1e-4, lambda y: y - f(y), y)


def counted(x):
    return io_callback(lambda above: above, jnp.array(True), x > 0)


# The line that each message must name is that of the first function.
WARNED = {
    "odeint": lambda x: odeint(lambda y, t: 1.0 * (x > 0), 0.0, jnp.arange(2.0))[-1],
    "a solver's own loop": (newton, lambda x: root(lambda y: y - x, newton)),
    "a linear solve": lambda x: jax.scipy.sparse.linalg.cg(lambda y: y * (1 + (x > 0)), 1.0)[0],
    "an unknown primitive": lambda x: mystery.bind(x),
    "a callback": (on_the_host.fun, on_the_host),
    "eigenvectors": lambda x: jnp.linalg.eigh(matrix(x))[1][0, 0],
}
REFUSED = {
    "low precision": lambda x: jnp.exp(0.2 * x).astype(jnp.bfloat16) > 1,
    "low precision, cast back": lambda x: 2 * x.astype(jnp.float16).astype(jnp.float32) > 1,
    "reduce_precision": lambda x: lax.reduce_precision(x, 8, 7) > 1,
    "a reference": (through_a_reference, lambda x: through_a_reference(x) > 0),
    "an angle": lambda x: jnp.arctan2(x, -1.0),
    "atan2pi": lambda x: lax.atan2pi(x, -1.0),
    "a Poisson count": lambda x: jax.random.poisson(jax.random.key(0), jnp.exp(x)),
    "an io_callback": (counted, counted),
}


def function_and_place(case):
    written, function = case if isinstance(case, tuple) else (case, case)
    lines = {line for *_, line in written.__code__.co_lines() if line}
    return function, rf"test_reading.py:({'|'.join(map(str, lines))})\b"


@pytest.mark.parametrize("name", WARNED)
def test_what_may_be_harmless_warns_with_the_users_line(name):
    function, place = function_and_place(WARNED[name])
    with pytest.warns(UserWarning, match=place):
        gradient(function)(0.0, Z[:1000])
        jax.effects_barrier()


# Only the numbers show these. Each comes with some words of its message.
NOT_A_NUMBER = {
    "test for NaN": lambda x: jnp.nan_to_num(jnp.sqrt(jnp.stack([x, x + 1])).sum()),
    "on whose boundary": lambda x: jnp.where(x > 0, jnp.log(x), 0),
}


@pytest.mark.parametrize("words", NOT_A_NUMBER)
@pytest.mark.slow
def test_a_jump_that_only_the_numbers_show_gives_nan_and_greeks_names_the_line(words):
    function, place = function_and_place(NOT_A_NUMBER[words])
    compiled = gradient(function).lower(0.0, Z).compile()
    assert not re.search(r'target="\w*callback', compiled.as_text())
    assert np.isnan(compiled(0.0, Z))
    assert np.isfinite(compiled(9.0, Z))

    def price(t, key):
        mean = sj.expectation(lambda t, z: function(z + t), estimator=BOX)
        return mean(t, jax.random.normal(key, (1000,)))

    with pytest.warns(sj.DerivativeWarning, match=place) as caught:
        sj.greeks(price, 0.0, jax.random.key(0), batches=4)
    assert words in str(caught[0].message)


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_measured_is_refused_with_the_users_line(name):
    if name == "atan2pi" and not hasattr(lax, name):
        pytest.skip("This JAX has no atan2pi.")
    function, place = function_and_place(REFUSED[name])
    with pytest.raises(NotImplementedError, match=place):
        gradient(function)(0.0, Z)


@pytest.mark.slow
def test_the_cure_for_a_test_of_convergence_works():
    def quiet(f, y):
        return lax.while_loop(
            lambda y: lax.stop_gradient(jnp.abs(f(y))) > 1e-4, lambda y: y - f(y), y
        )

    found = gradient(lambda x: root(lambda y: y - x, quiet) > 0)
    assert_allclose(found(0.0, Z), sj.dirac(Z, estimator=BOX).mean(), rtol=0.01)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_keys_whose_draws_depend_on_the_other_paths_are_refused(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 2000)
    with pytest.raises(NotImplementedError, match=r"test_reading.py:\d+.*default keys"):
        jax.grad(sj.expectation(lambda t, key: jax.random.normal(key) + t > 0))(0.0, keys)
    smooth = sj.expectation(lambda t, key: (jax.random.normal(key) + t) ** 2)
    assert jax.grad(smooth)(1.0, keys) == pytest.approx(2, abs=4 * 2 / 2000**0.5)


def test_a_sample_inside_the_payoff_warns():
    with pytest.warns(UserWarning, match="same on every path"):
        jax.grad(sj.expectation(lambda t, z: z * jnp.mean(Z + t > 0)))(0.0, Z[:10])


WALK = """
import gc, importlib
import jax
from jax.extend.core import Primitive
from stochad_jax._expectation.program.reading.primitives import is_listed

for name in "ad_checkpoint custom_batching debug export ffi image nn numpy random scipy.linalg \
    scipy.signal scipy.special scipy.stats extend.core.primitives experimental.checkify".split():
    importlib.import_module("jax." + name)
from jax.experimental import hijax

def below(kind):
    return [deeper for child in kind.__subclasses__() for deeper in [child, *below(child)]]

names = {thing.name for thing in gc.get_objects() if isinstance(thing, Primitive)}
names |= {kind.__name__ for kind in below(getattr(hijax, "HiPrim", None) or hijax.VJPHiPrimitive)}
print(len(names), *sorted(name for name in names if not is_listed(name)))
"""


def test_every_primitive_of_jax_has_a_verdict():
    # In a process of its own, so that other libraries' primitives are not among them.
    result = subprocess.run([sys.executable, "-c", WALK], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    count, *without_verdict = result.stdout.split()
    assert int(count) > 250
    assert without_verdict == [], "Add them to stochad_jax/_expectation/program/reading/verdicts.py"


def checked(payoff, after=lambda t, mean: mean):
    def price(t, key):
        return after(t, sj.expectation(payoff, estimator=BOX)(t, jax.random.normal(key, (5000,))))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sj.check(price, 0.0, jax.random.key(0))


@pytest.mark.slow
def test_check_names_the_real_cause_under_expectation():
    result = checked(lambda t, z: jnp.arctan(1 / (z + t)) + (z + t > 1))
    assert not result.ok
    assert "no comparison" in str(result)
    assert "does not know the cause" in " ".join(result.notes)
    assert "use sj.expectation" not in str(result)
    assert "not linear" not in str(result)

    result = checked(lambda t, z: z + t > 0, lambda t, mean: mean + jnp.mean(Z + t > 0))
    assert "outside the payoff" in str(result)
    assert "test_reading.py" in str(result)

    result = checked(lambda t, z: odeint(lambda y, _: 1.0 * (z + t > 0), 0.0, jnp.arange(2.0))[-1])
    assert "inside a solver" in str(result)
