"""Laws that are unknown, mismatched or false, and true ones that must never be taken for false."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

import stochad_jax as sj
from stochad_jax._expectation.noise import false_laws, laws
from tests.support import NORMAL_DENSITY, normals

Z = normals(20_000, 4)


def above(t, z):
    return z.sum() / 2 + t > 0


gradient = jax.jit(jax.grad(sj.expectation(above, law="normal")))


@pytest.mark.parametrize("law", ["gaussian", 3, ("normal", "poisson"), random.normal])
def test_an_unknown_law_raises_at_once_and_names_the_choices(law):
    with pytest.raises(ValueError, match="'normal', 'uniform' or 'exponential'"):
        sj.expectation(above, law=law)


@pytest.mark.parametrize(
    ("law", "noise"),
    [
        (("normal", "uniform"), Z),
        ({"z": "normal"}, {"z": Z, "u": Z}),
        ("normal", random.split(random.key(0), 9)),
        ("uniform", jnp.arange(9)),
    ],
)
def test_a_law_that_does_not_match_the_noise_raises(law, noise):
    with pytest.raises(ValueError, match="'normal', 'uniform' or 'exponential'"):
        sj.expectation(lambda t, _: t, law=law)(0.0, noise)


FALSE = {
    "scaled": 0.9 * Z,
    "shifted": Z + 0.1,
    "one entry shifted": Z.at[:, 2].add(0.1),
    "correlated": Z @ np.linalg.cholesky(0.2 + 0.8 * np.eye(4)).T,
    "uniform with the same variance": 12**0.5 * (jax.scipy.special.ndtr(Z) - 0.5),
    "only two values": jnp.sign(Z),
    "repeated and scaled": jnp.repeat(0.7 * Z[:2000], 10, axis=0),
    "with a NaN": Z.at[5, 1].set(jnp.nan),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_law_gives_nan(name):
    assert gradient(0.0, Z) == pytest.approx(NORMAL_DENSITY, rel=1e-4)
    assert np.isnan(gradient(0.0, FALSE[name]))


def test_paths_may_depend_on_each_other():
    half = Z[:10_000]
    for z in (jnp.concatenate([half, -half]), Z[jnp.argsort(Z[:, 0])], (Z - Z.mean()) / Z.std()):
        assert gradient(0.0, z) == pytest.approx(NORMAL_DENSITY, rel=1e-4)


@pytest.mark.parametrize(
    "copy", [partial(jnp.repeat, repeats=50, axis=0), partial(jnp.tile, reps=(50, 1))]
)
def test_paths_may_be_repeated(copy):
    for seed in range(20):
        z = copy(normals(400, 4, seed=seed))
        assert gradient(0.0, z) == pytest.approx(NORMAL_DENSITY, rel=1e-4)


def is_refuted(laws_by_leaf, *noise):
    z = laws.side_by_side(laws.in_normals(laws_by_leaf, noise)).T
    return jnp.stack(
        false_laws.are_surprising(false_laws.evidence_of(laws_by_leaf, noise, z))
    ).any()


@pytest.mark.parametrize("correlation", [-0.7, 0.05])
def test_matching_entries_of_two_leaves_must_not_be_correlated(correlation):
    test = jax.jit(partial(is_refuted, ("normal", "normal")))
    for seed in range(5):
        one, other = normals(2, 1000, 250, seed=seed)
        assert test(one, correlation * one + (1 - correlation**2) ** 0.5 * other)
        assert not test(one, other)


@pytest.mark.slow
@pytest.mark.parametrize("name", laws.NAMES)
def test_a_true_law_holds_on_many_millions_of_paths(name):
    test = jax.jit(lambda key: is_refuted((name,), getattr(random, name)(key, (20_000_000, 2))))
    assert not any(test(key) for key in random.split(random.key(0), 2))


@pytest.mark.slow
@pytest.mark.parametrize("passed_as", [jnp.bfloat16, jnp.float32])
def test_draws_of_16_bits_are_told_to_be_drawn_in_float32(passed_as):
    def price(t, key):
        z = random.normal(key, (20_000, 4), jnp.bfloat16).astype(passed_as)
        return sj.expectation(lambda t, z: above(t, z.astype(jnp.float32)), law="normal")(t, z)

    with pytest.warns(sj.DerivativeWarning, match="16 bits.*Draw them in float32"):
        assert np.isnan(sj.greeks(price, 0.0, random.key(0)).gradient)


@pytest.mark.parametrize("shape", [(2, 1), (30, 3), (300, 40), (50, 20, 3)])
def test_a_true_law_is_never_refuted(shape):
    def in_pairs(key):
        z = random.normal(key, shape)
        return is_refuted(("normal",), jnp.concatenate([z, -z]))

    assert not jax.jit(jax.vmap(in_pairs))(random.split(random.key(0), 300)).any()


@pytest.mark.parametrize("name", ["uniform", "exponential"])
def test_draws_come_back_from_the_normals_that_stand_for_them(name):
    draws = getattr(random, name)(random.key(0), (10_000,))
    again = jax.jit(lambda x: laws.from_normal(name, laws.to_normal(name, x)))(draws)
    np.testing.assert_allclose(again, draws, rtol=1e-4)


@pytest.mark.slow
def test_a_leaf_without_a_law_must_not_follow_one_with():
    mean = sj.expectation(lambda t, x: x[0] + t > x[1], law=("normal", None))
    found = jax.jit(jax.grad(mean))
    assert found(0.0, (Z[:, 0], Z[:, 1])) == pytest.approx(NORMAL_DENSITY / 2**0.5, rel=0.01)
    assert np.isnan(found(0.0, (Z[:, 0], Z[:, 1] + 0.5 * Z[:, 0])))


@pytest.mark.slow
def test_noise_that_is_differentiated_goes_to_the_windows():
    def slope(law):
        return jax.grad(lambda t: sj.expectation(above, law=law)(0.0, 2 * Z + t))(0.0)

    assert slope("normal") == pytest.approx(float(slope(None)), rel=1e-4)
    assert slope("normal") == pytest.approx(NORMAL_DENSITY, rel=0.1)


@pytest.mark.slow
def test_keys_may_stand_beside_a_leaf_with_a_law():
    def payoff(t, noise):
        return noise["z"] + t > random.normal(noise["key"])

    noise = {"z": Z[:, 0], "key": random.split(random.key(0), len(Z))}
    mean = sj.expectation(payoff, law={"z": "normal", "key": None})
    assert jax.grad(mean)(0.0, noise) == pytest.approx(NORMAL_DENSITY / 2**0.5, rel=0.01)
