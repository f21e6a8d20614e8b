"""Forward mode gives what reverse mode gives, with the work of all outputs or trades shared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import stats

import stochad_jax as sj
from benchmarks import busy_payoffs, desk, random_payoffs, spellings
from stochad_jax._expectation import survey
from stochad_jax._expectation.derivatives.either_mode import DIRECTION_AXIS
from stochad_jax._expectation.derivatives.gradient import graph_of
from stochad_jax._expectation.program.entries import one_entry
from stochad_jax._expectation.program.graph.nodes import Origin, Run
from stochad_jax._expectation.program.reading.reader import Context
from tests.support import assert_unbiased, normals, over_seeds, standard_errors

KEY, LEVELS = jax.random.key(0), np.float32([-0.5, 0.2, 1.0])


def walk(params, z):
    return params[0] + params[1] * jnp.cumsum(z) / 2


OUTPUTS = {
    "a grid": lambda x: x[:, None] > LEVELS[None],
    "a transposed grid": lambda x: (x[:, None] > LEVELS[None]).T[::-1, 1:],
    "barriers": lambda x: (x[:, None] < LEVELS[None]).all(axis=0) * jnp.maximum(x[-1] + 2, 0),
    "a list": lambda x: jnp.stack([x[0] > 0, x[1] ** 2, jnp.where(x[2] < 1, x[3], 0.0), x[3] > 1]),
    "legs": lambda x: {"first": x[:2] > 0.3, "others": [x.max() > 1, jnp.abs(x[3])]},
    "a guarded root": lambda x: jnp.where(x > 0, 1 + jnp.sqrt(x) ** 3, 0),
    "running flags": lambda x: lax.scan(lambda alive, x: (alive & (x < 1),) * 2, True, x)[1],
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_graph_of_one_entry_gives_that_entry(name):
    def payoff(params, z):
        return OUTPUTS[name](walk(params, z))

    params, z = jnp.array([0.1, 1.0]), normals(50, 4)
    jaxpr = jax.make_jaxpr(payoff)(params, z[0])
    asked = [True] * len(jaxpr.out_avals)
    graph = one_entry(graph_of(jaxpr, 1, [True, False], asked, Context(Origin())))

    def both(z):
        whole = jnp.concatenate([1.0 * jnp.ravel(x) for x in jax.tree.leaves(payoff(params, z))])
        entry = jax.vmap(lambda k: graph.run([k, params, z], Run("watch"))[0][0])
        return entry(jnp.arange(len(whole))), whole

    assert_allclose(*jax.jit(jax.vmap(both))(z), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTPUTS)
def test_a_jacobian_agrees_with_the_likelihood_ratio(name):
    def payoff(params, z):
        outputs = jax.tree.leaves(OUTPUTS[name](walk(params, z)))
        return jnp.concatenate([1.0 * jnp.ravel(x) for x in outputs])

    def gaps(z):
        at = jnp.array([0.1, 1.0])
        paid = jax.vmap(payoff, (None, 0))(at, z)
        scores = jnp.stack([2 * z[:, 0], jnp.sum(z**2 - 1, axis=1)], axis=1)
        ratio = (paid - paid.mean(axis=0, keepdims=True)).T @ scores / len(z)
        plain = jax.jacfwd(lambda at: jax.vmap(payoff, (None, 0))(at, z).mean(axis=0))(at)
        return jnp.stack([jax.jacfwd(sj.expectation(payoff))(at, z), plain]) - ratio[None]

    ours, plain = standard_errors(over_seeds(gaps, 10_000, 4), 0)
    assert ours.max() < 4.5 < 15 < plain.max()


@pytest.mark.slow
@pytest.mark.parametrize("law", [None, "normal"])
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_a_surface_of_digitals_has_its_closed_form(transform, law):
    def exact(volatilities):
        variances = jnp.cumsum(volatilities**2 / 4)[:, None]
        distances = jnp.log(100 / desk.STRIKES)[None] - variances / 2
        return jax.scipy.special.ndtr(distances / variances**0.5)

    at, jacobian = jnp.linspace(0.2, 0.3, 4), transform(sj.expectation(desk.surface, law=law))
    found, right = over_seeds(lambda z: jacobian(at, z), 20_000, 4), jax.jacfwd(exact)(at)
    errors = found.std(axis=0, ddof=1) / len(found) ** 0.5
    assert np.all(np.abs(found.mean(axis=0) - right) < 4.5 * errors + 1e-4)
    assert errors.max() < 0.02 * np.abs(right).max()


def both_modes(payoff, params, noise):
    """The gradient by the forward pass of a book, and by reverse mode."""

    def price(params):
        return sj.expectation(payoff)(params, noise)

    along = jax.vmap(lambda x: jax.jvp(price, (params,), (x,))[1], axis_name=DIRECTION_AXIS)
    return jax.jit(lambda: (along(jnp.eye(len(params))), jax.grad(price)(params)))()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counted barrier", "inventory", "himalaya", "range accrual"])
def test_the_modes_agree_on_many_comparisons(name):
    case = busy_payoffs.REFERENCE[name]
    forward, reverse = both_modes(case.payoff, jnp.asarray(case.columns[0]), case.noise(KEY, 2000))
    assert_allclose(forward, reverse, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["`all`", "scan with `cond`", "Python loop"])
def test_the_modes_agree_on_merged_barriers(name):
    def payoff(params, z):
        return spellings.KNOCK_OUT[name](params[0], params[1] * z)

    assert_allclose(*both_modes(payoff, jnp.array([100.0, 1.0]), normals(5000, 12)), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_modes_agree_on_random_payoffs(seed):
    function = random_payoffs.compiled(random_payoffs.source(seed)[0])

    def payoff(params, z):
        return function((1 + params[1]) * z + params[0] * random_payoffs.DIRECTION)

    assert_allclose(*both_modes(payoff, jnp.zeros(2), normals(5000, 3)), rtol=0.01, atol=1e-3)


def digital(t, key, level):
    return sj.expectation(lambda t, z: t.sum() + z > level)(t, jax.random.normal(key, (2000,)))


def by_operator(t, key, level):
    return sj.indicator(t.sum() + jax.random.normal(key, (2000,)) - level).mean()


def own_simulation(t, key, level):
    mean = sj.expectation(lambda t, z: jnp.sum(level * t * z) > 0.1)
    return mean(t, jax.random.normal(key, (2000, len(t))))


def spread(t, key, level):
    mean = sj.expectation(lambda t, z: t.sum() + z > level + jnp.array([0, 0.1]))
    return jnp.diff(mean(t, jax.random.normal(key, (2000,))))[0]


@pytest.mark.parametrize(
    ("price", "parameters", "is_forward"),
    [(digital, 2, True), (by_operator, 2, False), (own_simulation, 40, False), (spread, 2, False)],
)
def test_a_book_runs_forwards_only_where_that_pays(price, parameters, is_forward):
    jaxpr = jax.make_jaxpr(lambda t, level, key: price(t, key, level))(
        np.ones(parameters), 1.0, KEY
    )
    assert survey.survey(jaxpr, [True, False], [False, True]).runs_forwards == is_forward


@pytest.mark.slow
@pytest.mark.parametrize("name", ["barriers with two legs", "mixed"])
def test_a_book_gets_the_figures_of_reverse_mode(name, monkeypatch):
    book = desk.BOOKS[name]._replace(shape=(1000, *desk.BOOKS[name].shape[1:]))

    def rows():
        options = {"trades": book.trades(6), "batches": 4, "audit": False}
        return np.array(
            [r[2:] for r in sj.greeks(book.price(None), book.market, KEY, **options).rows]
        )

    forward = rows()
    monkeypatch.setattr(survey, "is_cheaper_forwards", lambda *_: False)
    reverse = rows()
    assert np.all(np.abs(forward - reverse) <= 0.1 * reverse[:, 1:])


def test_a_slope_that_is_infinite_in_one_parameter_spoils_no_other():
    def price(params, key, units):
        return units * (jnp.sqrt(params[0]) + params[1]) + jax.random.normal(key)

    with pytest.warns(sj.DerivativeWarning, match="derivative is not finite"):
        report = sj.greeks(price, np.zeros(2), KEY, trades=[3.0], batches=2, audit=False)
    assert report.gradient[0, 1] == 3


@pytest.mark.slow
def test_a_jacobian_inside_a_scan_and_under_a_vmap():
    mean = sj.expectation(lambda t, z: t + z > LEVELS)

    def slopes(z):
        in_scan = jax.jacfwd(lambda t: lax.map(lambda z: mean(t, z), z).mean(axis=0))(0.0)
        return jnp.stack([in_scan, *jax.vmap(jax.jacfwd(mean))(jnp.zeros(2), z)])

    assert_unbiased(over_seeds(slopes, 2, 20_000), stats.norm.pdf(LEVELS)[None])


@pytest.mark.slow
def test_a_payoff_that_prints_does_so_once_for_each_path_and_has_both_modes():
    def payoff(t, z):
        jax.debug.callback(lambda z: calls.append(z), z)
        return (t + z) ** 3

    calls, z = [], normals(200)
    mean = sj.expectation(payoff)
    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(derivative(mean)(0.0, z), 3 * np.mean(z**2), rtol=1e-4)
    jax.effects_barrier()
    assert len(calls) == 2 * len(z)
    assert_allclose(jax.hessian(mean)(1.0, z), 6 * np.mean(1 + z), rtol=0.01)


def test_a_book_whose_mean_is_complex_gets_its_greeks():
    def price(t, key, frequency):
        mean = sj.expectation(lambda t, z: jnp.exp(1j * frequency * (t + z)))
        return mean(t, jax.random.normal(key, (2000,))).imag

    report = sj.greeks(price, 0.0, KEY, trades=[1.0], batches=8, audit=False)
    assert abs(report.gradient - np.exp(-0.5)) < 4 * report.gradient_error < 0.05
