"""The payoffs that a pricer is taken apart into give its own value, on the right paths and laws."""

import inspect

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import whole_spellings
from jax import lax, random
from jax.scipy.special import ndtri

import stochad_jax as sj
from tests.pricers.support import parts_of

N, DATES, KEY = 200, 10, random.key(0)
KNOTS, GIVEN = jnp.linspace(0.5, 2, 7), random.normal(KEY, (N, DATES))
SQUARES = [random.normal(key, (40, 40)) for key in random.split(KEY)]
LONG = random.normal(KEY, (1500,))
MIXING = np.linalg.cholesky(0.5 + 0.5 * np.eye(DATES)).astype(np.float32)


def draws(key, paths=N):
    return random.normal(key, (paths, DATES))


def prices(x, z):
    return x * jnp.exp(0.1 * jnp.cumsum(z, axis=-1))


def paid(x, z):
    s = prices(x, z)
    return jnp.all(s < 1.4, axis=-1) * s[..., -1]


def at_the_hit(x, key):
    s = prices(x, draws(key))
    return s[jnp.arange(N), jnp.argmax(s > 1.1, axis=1)].mean()


def flagged_at_the_hit(x, key):
    s = prices(x, draws(key))
    flags = jnp.zeros((N, DATES)).at[np.arange(N), jnp.argmax(s > 1.1, axis=1)].set(1)
    return (flags * s).sum(axis=1).mean()


def by_dates(x, key, result):
    def date(state, _):
        s, alive, total, key = state
        key, own = random.split(key)
        s = s * jnp.exp(jnp.interp(s, KNOTS, 0.1 / KNOTS) * random.normal(own, (N,)))
        alive &= s < 1.3
        return (s, alive, total + jnp.mean(alive * s), key), (alive.mean(), s.std())

    return result(*lax.scan(date, (jnp.full(N, x), jnp.ones(N, bool), 0.0, key), None, DATES))


def in_batches(x, key):
    def batch(_, state):
        key, own = random.split(state[0])
        return key, state[1] + paid(x, draws(own)).sum()

    return lax.fori_loop(0, 5, batch, (key, 0.0))[1] / (5 * N)


def with_error_of_batches(x, key):
    means = jax.vmap(lambda k: paid(x, draws(k)).mean())(random.split(key, 4))
    return means.mean(), means.std()


def mirrored_steps(x, key):
    steps = jnp.sqrt(x / 100) * draws(key) @ MIXING.T
    return jnp.mean(jnp.cumsum(jnp.vstack([steps, -steps]), axis=1).max(axis=1) < 0.3)


def in_two_halves(x, key, join):
    z = draws(key)
    return join(lambda z: paid(x, z), z)


def counted_by_date(x, key):
    def date(state, z):
        return (s := state[0] + z, state[1] + jnp.sum(s > 1)), None

    return lax.scan(date, (jnp.full(N, x), 0), draws(key).T)[0][1] / N


def joined_prices(x, key):
    z = draws(key)
    halves = jnp.exp(jnp.cumsum(0.01 + x * z, 1)), jnp.exp(jnp.cumsum(0.01 - x * z, 1))
    return jnp.mean(jnp.concatenate(halves).max(axis=1) < 3)


def nested(x, key):
    outer, inner = random.normal(key, (50, 1)), random.normal(random.fold_in(key, 1), (50, 300))
    return jnp.mean(jnp.mean(x + outer + inner > 1, axis=1) > 0.5)


@jax.custom_vjp
def soft(x):
    return jnp.log1p(jnp.exp(x))


soft.defvjp(lambda x: (soft(x), x), lambda x, cotangent: (cotangent * jax.nn.sigmoid(x),))

NORMAL, KEYS, ALSO_FIXED = {"normal"}, {"key"}, {"normal", None}
# Each with the paths and the laws of its first mean.
PRICERS = {
    "a count": (lambda x, k: (N - jnp.sum(prices(x, draws(k))[:, 0] > 1)) / N, N, NORMAL),
    "all entries": (lambda x, k: jnp.mean(prices(x, draws(k)) > 1), N, NORMAL),
    "dates last": (lambda x, k: jnp.mean(prices(x, draws(k)) > 1, 0) @ MIXING[-1], N, NORMAL),
    "more dates than paths": (
        lambda x, k: jnp.mean(x + random.normal(k, (40, 90)).cumsum(1) > 1),
        40,
        NORMAL,
    ),
    "a basket": (lambda x, k: jnp.mean((x * jnp.exp(draws(k) @ MIXING.T)).sum(1) > 9), N, NORMAL),
    "einsum": (lambda x, k: paid(x, jnp.einsum("ij,pj->pi", MIXING, draws(k))).mean(), N, NORMAL),
    "weights": (lambda x, k: np.linspace(0, 0.01, N) @ paid(x, draws(k)), N, ALSO_FIXED),
    "flat draws": (
        lambda x, k: paid(x, random.normal(k, (N * DATES,)).reshape(N, -1)).mean(),
        N,
        NORMAL,
    ),
    "two factors": (
        lambda x, k: paid(x, jnp.add(*random.normal(k, (2, N, DATES)))).mean(),
        N,
        NORMAL,
    ),
    "two halves of a draw": (
        lambda x, k: paid(x, jnp.add(*jnp.split(draws(k), 2))).mean(),
        N // 2,
        NORMAL,
    ),
    "a few of the draws": (lambda x, k: paid(x, draws(k)[:70]).mean(), 70, NORMAL),
    "flattened batches": (
        lambda x, k: paid(x, random.normal(k, (5, 40, DATES))).ravel().mean(),
        N,
        NORMAL,
    ),
    "the price at a hit": (at_the_hit, N, NORMAL),
    "a flag at a hit": (flagged_at_the_hit, N, NORMAL),
    "take_along_axis": (
        lambda x, k: jnp.take_along_axis(
            s := prices(x, draws(k)), jnp.argmax(s > 1, 1)[:, None], 1
        ).mean(),
        N,
        NORMAL,
    ),
    "a sort within a path": (
        lambda x, k: jnp.mean(jnp.sort(prices(x, draws(k)))[:, 2] > 1),
        N,
        NORMAL,
    ),
    "a look-up": (
        lambda x, k: KNOTS[jnp.searchsorted(KNOTS, prices(x, draws(k)))].mean(),
        N,
        NORMAL,
    ),
    "rules of their own": (
        lambda x, k: jnp.mean(jax.nn.relu(soft(s := prices(x, draws(k))) - 1.3) * (s > 1)),
        N,
        NORMAL,
    ),
    "an operator": (
        lambda x, k: sj.indicator(1.4 - sj.max(prices(x, draws(k)), 1), axis=0).mean(),
        N,
        NORMAL,
    ),
    "a checkpoint": (lambda x, k: jax.checkpoint(paid)(x, draws(k)).mean(), N, NORMAL),
    "a sum in a loop": (lambda x, k: by_dates(x, k, lambda last, _: last[2]), N, NORMAL),
    "moments by date": (lambda x, k: by_dates(x, k, lambda _, rows: rows), N, NORMAL),
    "strikes by vmap": (
        lambda x, k: jax.vmap(lambda y: paid(x * y, draws(k)).mean())(KNOTS),
        N,
        NORMAL,
    ),
    "strikes by map": (
        lambda x, k: (lambda s: lax.map(lambda y: jnp.mean(s > y), KNOTS))(
            prices(x, draws(k))[:, -1]
        ),
        N,
        NORMAL,
    ),
    "batches in a loop": (in_batches, N, NORMAL),
    "given batches": (
        lambda x, k: lax.map(lambda z: paid(x, z).mean(), random.normal(k, (3, N, DATES))).mean(),
        N,
        NORMAL,
    ),
    "the error of batches": (with_error_of_batches, None, NORMAL),
    "map in chunks": (
        lambda x, k: lax.map(
            lambda k: paid(x, random.normal(k, (DATES,))), random.split(k, N), batch_size=50
        ).mean(),
        N,
        KEYS,
    ),
    "a choice of pricers": (
        lambda x, k: lax.cond(x > 0, lambda: paid(x, draws(k)).mean(), lambda: x),
        N,
        NORMAL,
    ),
    "a choice of payoffs": (
        lambda x, k: lax.cond(x > 0, paid, lambda x, z: z[:, 0], x, draws(k)).mean(),
        N,
        NORMAL,
    ),
    "a key for each number": (
        lambda x, k: jax.vmap(lambda i: paid(x, random.normal(random.fold_in(k, i), (DATES,))))(
            jnp.arange(N)
        ).mean(),
        N,
        KEYS,
    ),
    "mirrored steps": (mirrored_steps, 2 * N, NORMAL),
    "joined payoffs": (
        lambda x, k: in_two_halves(x, k, lambda f, z: jnp.concatenate([f(z), f(-z)]).mean()),
        N,
        NORMAL,
    ),
    "a mean of pairs": (
        lambda x, k: in_two_halves(x, k, lambda f, z: jnp.mean(f(z) + f(-z)) / 2),
        N,
        NORMAL,
    ),
    "one key for both of a pair": (
        lambda x, k: jnp.mean(paid(x, draws(k)) + paid(x, -draws(k))),
        N,
        NORMAL,
    ),
    "mirrored uniforms": (
        lambda x, k: jnp.mean(jnp.concatenate([u := random.uniform(k, (N,)), 1 - u]) < x / 2),
        N,
        {"uniform"},
    ),
    "strata": (
        lambda x, k: jnp.mean(ndtri((jnp.arange(N) + random.uniform(k, (N,))) / N) < x),
        N,
        {"uniform", None},
    ),
    "Sobol points": (
        lambda x, k: paid(x, sj.sobol_normal(k, (256, DATES), bridge=True)).mean(),
        256,
        NORMAL,
    ),
    "shuffled draws": (
        lambda x, k: paid(x, random.permutation(random.split(k)[0], GIVEN)).mean(),
        N,
        {None},
    ),
    "sorted draws": (lambda x, k: paid(x, jnp.sort(draws(k), axis=0)).mean(), N, {None}),
    "a draw and its reverse": (lambda x, k: paid(x, (z := draws(k)) + z[::-1]).mean(), N, {None}),
    "a shape that moves": (lambda x, k: jnp.mean(random.gamma(k, x, (N,)) > 1), N, {None}),
    "one key for two draws": (
        lambda x, k: jnp.mean(random.normal(k, (N,)) + draws(k)[:, 1] > x),
        N,
        {None},
    ),
    "a martingale correction": (
        lambda x, k: jnp.mean((s := prices(x, draws(k))) / s.mean(0)[None] * x > 1.1),
        N,
        NORMAL,
    ),
    "a nested mean": (nested, 50, NORMAL),
    "given noise beside draws": (
        lambda x, k: jnp.mean(x + LONG > 1) + paid(x, draws(k)).mean(),
        len(LONG),
        {None},
    ),
    "a long table": (
        lambda x, k: paid(
            jnp.interp(LONG, KNOTS, x * KNOTS)[random.randint(k, (N, 1), 0, 9)], GIVEN
        ).mean(),
        N,
        {None, "key"},
    ),
    "a floor on a ladder": (
        lambda x, k: jnp.where(
            (y := (paid(x, draws(k))[:, None] > MIXING[-1][None]).mean(0)) > 0.1, y, 0
        ),
        N,
        NORMAL,
    ),
    "a tile": (lambda x, k: paid(jnp.tile(x, (N, 1)), draws(k)).mean(), N, NORMAL),
    "a mean given an event": (
        lambda x, k: (y := paid(x, draws(k))).sum() / jnp.maximum(jnp.sum(y > 0), 1),
        N,
        NORMAL,
    ),
    "a count that a loop carries": (counted_by_date, N, NORMAL),
    "counts by batch": (
        lambda x, k: lax.map(lambda k: jnp.sum(x + draws(k)[:, 0] > 1), random.split(k)).sum() / N,
        N,
        NORMAL,
    ),
    "stacked pairs": (
        lambda x, k: in_two_halves(x, k, lambda f, z: f(jnp.stack([z, -z])).mean()),
        2 * N,
        NORMAL,
    ),
    "joined prices": (joined_prices, 2 * N, NORMAL),
    "unlike halves": (
        lambda x, k: jnp.mean(jnp.concatenate([x + (z := draws(k)), x - z * z]) > 1),
        N * DATES,
        NORMAL,
    ),
    "reshaped pairs": (
        lambda x, k: in_two_halves(
            x, k, lambda f, z: f(jnp.vstack([z, -z])).reshape(2, N).mean(0).mean()
        ),
        2 * N,
        NORMAL,
    ),
    "chunks and a rest": (
        lambda x, k: lax.map(lambda z: paid(x, z), draws(k), batch_size=60).mean(),
        None,
        ALSO_FIXED,
    ),
    "an assertion": (
        lambda x, k: paid(x, equinox.error_if(x * draws(k), x < 0, "")).mean(),
        N,
        NORMAL,
    ),
    "a few paths": (lambda x, k: paid(x, draws(k, 6)).mean(), 6, NORMAL),
    "closed-over noise": (lambda x, k: paid(x, GIVEN).mean(), N, {None}),
}


@pytest.mark.parametrize("name", PRICERS)
def test_a_pricer_is_the_mean_of_its_payoffs(name):
    price, paths, laws = PRICERS[name]
    parts = parts_of(price, 1.0, KEY)
    for ours, own in zip(
        *map(jax.tree.leaves, (parts.value, jax.jit(price)(1.0, KEY))), strict=True
    ):
        np.testing.assert_allclose(ours, own, rtol=2e-4)
    assert parts.paths[0] == (paths or parts.paths[0])
    assert parts.laws[0] == laws


@pytest.mark.parametrize("name", whole_spellings.spellings())
@pytest.mark.slow
def test_a_spelling_with_as_many_dates_as_paths(name):
    price = whole_spellings.spellings(400, 400)[name]
    parts = parts_of(price, 0.2, KEY)
    # Not under jit, where JAX takes minutes to compile a Python loop of 400 turns.
    np.testing.assert_allclose(parts.value, price(0.2, KEY), rtol=2e-4)
    assert set(parts.paths) == {100 if name == "`lax.map` over batches" else 400}


def test_a_law_names_noise_that_is_given_or_closed_over():
    def price(x, z, u):
        return jnp.mean(paid(x, z) * (u < x / 2))

    u = random.uniform(KEY, (N,))
    assert parts_of(lambda x: paid(x, GIVEN).mean(), 1.0, law="normal").laws == [NORMAL]
    assert parts_of(price, 1.0, np.array(GIVEN), u, law={"z": "normal"}).laws == [ALSO_FIXED]
    both = {"z": "normal", "u": "uniform"}
    assert parts_of(price, 1.0, GIVEN, u, law=both).laws == [{"normal", "uniform"}]


def exercised(x, key, fit):
    s = prices(x, draws(key))
    now, later = jnp.maximum(1 - s[:, 4], 0), jnp.maximum(1 - s[:, -1], 0)
    terms = jnp.stack([s[:, 4] ** k for k in range(3)], axis=1)
    return jnp.mean(jnp.where(now > terms @ fit(terms, later), now, later))


def by_least_squares(x, key):
    return exercised(x, key, lambda a, b: jnp.linalg.lstsq(a, b)[0])


def by_normal_equations(x, key):
    return exercised(x, key, lambda a, b: jnp.linalg.solve(a.T @ a, a.T @ b))


def by_particles(x, key):
    return lax.scan(lambda s, z: (s + z + jnp.mean(s > 1), None), jnp.full(N, x), draws(key).T)[
        0
    ].mean()


def until_a_hit(x, key):
    def one_path(z):
        return lax.while_loop(lambda t: (t < DATES) & (x + z[t] < 2), lambda t: t + 1, 0)

    return jax.vmap(one_path)(draws(key)).mean()


REFUSED = {
    "least squares": (by_least_squares, "joins the paths.*sj.indicator"),
    "normal equations": (by_normal_equations, "regression.*stop_gradient"),
    "a mean that moves the paths": (by_particles, "joins the paths"),
    "a shortfall": (lambda x, k: jnp.sort(paid(x, draws(k)))[:50].mean(), "`sort`.*sj.quantile"),
    "a quantile": (lambda x, k: jnp.quantile(prices(x, draws(k))[:, 0], 0.1), "sj.quantile"),
    "beyond a quantile": (
        lambda x, k: jnp.mean((s := prices(x, draws(k))[:, 0]) > jnp.median(s) * 1.1),
        "sj.quantile",
    ),
    "a sort and all entries": (
        lambda x, k: jnp.mean(jnp.sort(prices(x, draws(k)), 0)[:90] > 1),
        "joins the paths",
    ),
    "no mean": (lambda x, k: paid(x, draws(k)), "not a mean over paths"),
    "a sum over dates": (
        lambda x, k: jnp.sum(prices(x, draws(k)) > 1.0, axis=1) / 2,
        "cannot be followed|not a mean",
    ),
    "a count for each path": (
        lambda x, k: jnp.sum(x + random.normal(k, (2000, 50)) > 1, 1) / 2,
        "not a mean|which axis",
    ),
    "a few long paths": (
        lambda x, k: 1.0 * (x + random.normal(k, (20, 300)).sum(1) > 1),
        "not a mean",
    ),
    "their steps moved": (
        lambda x, k: 1.0 * ((x + random.normal(k, (20, 300))).sum(1) > 1),
        "not a mean",
    ),
    "one path": (lambda x, k: jnp.where(x + random.normal(k) > 1, 1.0, 0.0), "sj.expectation"),
    "a formula": (lambda x, k: jnp.exp(x), "not a mean over paths"),
    "the best path": (lambda x, k: paid(x, draws(k)).max(), "not a mean over paths"),
    "a while loop": (until_a_hit, "`while`.*lax.scan"),
    "a running sum over paths": (lambda x, k: jnp.cumsum(paid(x, draws(k))).mean(), "`cumsum`"),
    "resampled payoffs": (
        lambda x, k: paid(x, draws(k))[random.randint(k, (N,), 0, N)].mean(),
        "joins the paths|cannot be followed",
    ),
    "two square arrays": (lambda x, k: jnp.mean(x + jnp.dot(*SQUARES) > 1), "which axis"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_taken_apart_raises_with_its_line_and_a_cure(name):
    price, message = REFUSED[name]
    with pytest.raises(NotImplementedError, match=message) as caught:
        jax.grad(lambda x: sj.differentiable(price)(x, KEY).sum())(1.0)
    assert f"{inspect.getsourcefile(paid)}:" in str(caught.value)


def test_an_explicit_mesh_is_refused():
    mesh = jax.make_mesh(
        (1,), ("paths",), (jax.sharding.AxisType.Explicit,), devices=jax.devices()[:1]
    )
    with jax.set_mesh(mesh), pytest.raises(NotImplementedError, match="automatic axes"):
        parts_of(lambda x, z: paid(x, z).mean(), 1.0, jax.device_put(GIVEN, jax.P("paths")))


def test_a_regression_that_is_held_fixed_is_no_obstacle():
    def price(x, key):
        return exercised(x, key, lambda a, b: lax.stop_gradient(jnp.linalg.lstsq(a, b)[0]))

    parts = parts_of(price, 1.0, KEY)
    assert parts.value == pytest.approx(float(price(1.0, KEY)), rel=1e-3)
    assert parts.laws == [NORMAL]
