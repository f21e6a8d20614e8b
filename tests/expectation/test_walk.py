"""`expectation` on many comparisons, feedback, rankings and remainders, whose steps are sampled."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import stats

import stochad_jax as sj
from benchmarks import busy_payoffs
from stochad_jax._expectation import accounts
from stochad_jax._expectation.derivatives import fingerprints
from stochad_jax._expectation.program.graph.checksums import checksum_weights, mixed
from stochad_jax._expectation.staircase import chance, walk
from stochad_jax._expectation.transform import Known
from stochad_jax._expectation.windows import attribution, kernels, sampled, shifts, units
from stochad_jax._expectation.windows.sites import FEW_SITES, ShiftedSite
from tests.support import (
    NORMAL_DENSITY,
    assert_unbiased,
    gradients,
    normals,
    over_seeds,
    standard_errors,
)

pytestmark = pytest.mark.filterwarnings("error")

CASES = busy_payoffs.REFERENCE | busy_payoffs.OTHERS
# One without feedback and one with. Rankings have a quick test of their own.
QUICK = ("counted barrier", "inventory")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_a_busy_payoff(name):
    case = CASES[name]
    params, _, exact, error = case.columns
    paths = 4000 if name in QUICK else 10_000

    @jax.jit
    def both(key):
        noise = case.noise(key, paths)
        return [jax.grad(mean)(params, noise) for mean in (sj.expectation(case.payoff), case.price)]

    ours, plain = np.array([both(jax.random.key(seed)) for seed in range(16)], float).swapaxes(0, 1)
    # Four standard errors, and two more for a bias of half a deviation.
    assert np.all(standard_errors(ours, exact, error) < 6), (ours.mean(axis=0), exact)
    # The test is sharp enough to see what plain JAX misses. A Himalaya's jumps nearly cancel.
    missed = np.abs(plain.mean(axis=0) - exact) / np.hypot(ours.std(axis=0) / 4, error)
    assert name == "himalaya" or not np.all(missed < 6)


DIRECTION, WEIGHTS = jnp.array([1.0, 0.5, -0.25, 0.0]), jnp.array([3.0, -1.0, 0.5, 2.0])
# Functions of x = z + t·DIRECTION.
RANKINGS = {
    "argsort": lambda x: WEIGHTS[jnp.argsort(x)[1]] + WEIGHTS[jnp.argsort(-x)[0]],
    "top_k": lambda x: WEIGHTS[lax.top_k(x, 2)[1]].prod(),
    "sorted by keys": lambda x: lax.sort_key_val(x, WEIGHTS * x)[1][0],
    "a shared win": lambda x: WEIGHTS @ (x == x.max()) / jnp.sum(x == x.max()),
    "all but the least": lambda x: jnp.prod(jnp.where(x != x.min(), WEIGHTS, 1)),
    "the second": lambda x: (WEIGHTS @ (x == jnp.sort(x)[2])) ** 2,
    "the two largest": lambda x: (WEIGHTS @ (x >= jnp.sort(x)[2])) ** 2,
    "a win at a cap": lambda x: (WEIGHTS @ (jnp.minimum(x, 0.5) == jnp.minimum(x, 0.5).max())) ** 2,
    "a place at a floor": lambda x: WEIGHTS[jnp.argsort(jnp.maximum(x, 0))[1]],
    "the larger of two": lambda x: (x[0] == jnp.maximum(x[0], x[1])) * (2 + x[2]),
    "rows": lambda x: WEIGHTS[jnp.argmax(x.reshape(2, 2), axis=0)].prod(),
    "a remainder": lambda x: (x[0] % 3) ** 2 + jnp.fmod(x[1], 1.5),
    "a whole quotient": lambda x: (x[0] // 0.7) * (1 + x[1] // -2),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "argsort" else pytest.mark.slow) for name in RANKINGS],
)
def test_a_ranking_or_a_remainder_against_the_likelihood_ratio(name):
    def payoff(t, z):
        return 1.0 * RANKINGS[name](z + t * DIRECTION)

    def all_three(z):
        def paid(t):
            return jax.vmap(payoff, (None, 0))(t, z)

        ratio = jnp.mean((paid(0.0) - paid(0.0).mean()) * (z @ DIRECTION))
        return (
            jax.grad(sj.expectation(payoff))(0.0, z),
            ratio,
            jax.grad(lambda t: paid(t).mean())(0.0),
        )

    ours, ratio, plain = over_seeds(all_three, 20_000, 4).T
    assert standard_errors(ours - ratio, 0) < 4, (ours.mean(), ratio.mean())
    assert abs(np.mean(plain - ratio)) > 8 * np.std(ours - ratio) / len(ours) ** 0.5


@pytest.mark.slow
def test_equality_with_the_larger_of_two_is_a_plain_comparison():
    def by(test):
        return gradients(lambda t, z: test(z[0] + t, jnp.floor(8 * z[1] + t) / 8), 2, seeds=2)

    plain = by(jnp.greater_equal)
    assert_allclose(by(lambda a, b: a == jnp.maximum(b, a)), plain, rtol=1e-3)
    assert_allclose(by(lambda a, b: b != jnp.minimum(a, b)), -plain, rtol=0.1)


@pytest.mark.slow
def test_a_root_with_a_jump_at_its_guard_that_is_compared_again():
    def payoff(t, z):
        v = z[0] + t
        return jnp.where(v > 0, 1 + jnp.sqrt(v), 0) + 0.5 * z[1] > 0.5

    z = np.linspace(-8, 8, 400_001)
    chance_above = stats.norm.cdf(2 * np.where(z > 0, 1 + np.sqrt(np.abs(z)), 0) - 1)
    exact = np.trapezoid(chance_above * z * stats.norm.pdf(z), z)
    assert_unbiased(gradients(payoff, 2), exact, 0.005 * exact)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_winner_by_equality_is_one_event(shared):
    def payoff(spot, z):
        x = jnp.array([spot, 100.0]) * jnp.exp(0.2 * z)
        win = x == x.max()
        return win[0] / win.sum() if shared else win[0]

    assert_unbiased(gradients(payoff, 2, at=100.0), NORMAL_DENSITY / (20 * 2**0.5), precision=0.02)


# So many that their steps are sampled.
LEVELS = np.linspace(-1, 1, FEW_SITES + 2, dtype=np.float32)
HEIGHTS = (2 * np.arange(len(LEVELS)) + 1) / 8


def staircase(t, z):
    return jnp.sum(z + t > LEVELS) ** 2 / 8


STAIRCASE_SLOPE = np.sum(HEIGHTS * stats.norm.pdf(LEVELS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [sj.DiscreteDelta(0.2), sj.Regression(), sj.Adaptive(width=0.5)], ids=repr
)
def test_every_estimator_weighs_sampled_steps(estimator):
    with sj.options(estimator=estimator):
        # A fixed width has a bias of its own.
        assert_unbiased(
            gradients(staircase, paths=20_000), STAIRCASE_SLOPE, 0.005 * STAIRCASE_SLOPE
        )


@pytest.mark.slow
@pytest.mark.parametrize("others", [0, len(LEVELS)])
def test_each_of_many_equal_levels_gets_its_own_jump(others):
    sizes = jnp.array([1.0, 3, -2, 1, 2, 4, -1, 2, 1, 3])

    def payoff(params, z):
        return sizes @ (z[0] > params[0]) + jnp.sum(z[1] > params[1] + LEVELS[:others]) / 10

    gradient = jax.grad(sj.expectation(payoff))
    found = over_seeds(lambda z: gradient((jnp.zeros(10), 0.0), z)[0], 50_000, 2)
    assert_unbiased(found, -NORMAL_DENSITY * np.array(sizes), precision=0.1)


def accrual(level, z):
    return jnp.mean(jnp.cumsum(z) / len(z) ** 0.5 > level)


def resets(level, z):
    def step(v, z):
        return jnp.where(v + z > level, 0, (v + z) / 2), v + z > level

    return lax.scan(step, 0.0, z)[1].mean()


@pytest.mark.slow
@pytest.mark.parametrize("crowd", [accrual, resets])
def test_a_step_keeps_its_own_speed_although_many_other_sites_flip_beside_it(crowd, monkeypatch):
    def payoff(t, z):
        return (z[0] + t[0] > 0) + 0.1 * crowd(t[1], z[1:])

    def gaps():
        found = gradients(payoff, 1001, at=jnp.zeros(2), paths=4000)
        return standard_errors(found[:, 0], NORMAL_DENSITY)

    assert gaps() < 4
    if crowd is accrual:  # A walk fails if it ends at a whole grid point, and keeps crowded steps.
        monkeypatch.setattr(attribution, "_has_second_flip", lambda *_: False)
        monkeypatch.setattr(sampled, "MOST_DOUBLE_FLIPS", np.inf)
        monkeypatch.setattr(fingerprints, "_kept", collections.OrderedDict())
        assert gaps() > 4


@pytest.mark.slow
def test_steps_that_cancel_are_found():
    def payoff(t, z):
        return 1.0 * (jnp.sum(z * (1 + t) > LEVELS) // 3 == 8)

    ends = LEVELS[[23, 26]]
    exact = np.sum(np.array([1, -1]) * ends * stats.norm.pdf(ends))
    assert_unbiased(gradients(payoff), exact, precision=0.3)


@pytest.mark.slow
def test_a_jump_is_found_although_it_also_flips_a_comparison_in_a_loop():
    def payoff(t, z):
        is_high = z[0] + t > 0

        def turn(state, z):
            return state + 0.01 * (z + t > state), None

        # The last comparison always holds, so only the first has a jump.
        return is_high * (lax.scan(turn, 2.0 * is_high - 1, z[1:])[0] + t > -3)

    assert_unbiased(gradients(payoff, 3), NORMAL_DENSITY)


def test_nested_checksums_tell_all_outcomes_apart():
    outcomes = (np.arange(2**12)[None] >> np.arange(12)[:, None]) & 1
    checksums = list(jnp.asarray(outcomes * checksum_weights(()), jnp.int32))
    nested = mixed([*checksums[:3], mixed(checksums[3:9]), *checksums[9:]])
    assert len(np.unique(nested)) == 2**12


@pytest.mark.slow
def test_sorted_paths_and_a_second_call_change_nothing_but_the_noise():
    gradient = jax.jit(jax.grad(sj.expectation(staircase)))
    found = np.array([gradient(0.0, jnp.sort(normals(20_000, seed=k))) for k in range(24)], float)
    assert_unbiased(found, STAIRCASE_SLOPE)
    assert_allclose(gradient(0.0, jnp.sort(normals(20_000, seed=0))), found[0], rtol=1e-6)


@pytest.mark.slow
def test_greeks_and_second_derivatives_of_sampled_steps():
    def price(t, key):
        return sj.expectation(staircase)(t, jax.random.normal(key, (10_000,)))

    report = sj.greeks(price, 0.0, jax.random.key(0), second_order=True)
    curvature = np.sum(HEIGHTS * LEVELS * stats.norm.pdf(LEVELS))
    assert (
        abs(report.gradient - STAIRCASE_SLOPE) < 4 * report.gradient_error < 0.02 * STAIRCASE_SLOPE
    )
    assert abs(report.hessian - curvature) < 4 * report.hessian_error < 0.5 * curvature


@pytest.mark.parametrize("name", ["range accrual", "spike count"])
def test_the_program_has_loops_of_fixed_length_and_does_not_grow_with_the_steps(name):
    def program(steps):
        gradient = jax.grad(sj.expectation(CASES[name].payoff))
        z = jax.ShapeDtypeStruct((5000, steps), jnp.float32)
        return str(jax.make_jaxpr(gradient)(CASES[name].columns[0], z))

    short, long = program(252), program(2520)
    assert "while" not in short
    assert "callback" not in short
    assert long.count(" = ") == short.count(" = ")


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_finds_each_step_in_proportion_to_its_height(seed):
    draw = np.random.default_rng(seed)
    grid_points, heights = draw.choice(400, 6, replace=False) - 199, draw.normal(size=6)

    def replay(grid_point, pinned):
        passed = grid_point[:, None] >= grid_points[None]
        return passed @ jnp.asarray(heights, jnp.float32), passed.sum(axis=1, dtype=jnp.int32)

    uniform = chance.uniforms(jnp.zeros(50_000), seed)
    first = functools.partial(walk.walk, replay, walk.Opening.empty(uniform))
    steps, _ = jax.jit(lambda u: first(*jnp.array([200.0, 1]), sampled.around(0.2), u, False))(
        uniform
    )
    reached = np.floor(steps.high)
    found = np.where(reached[:, None] == grid_points, np.array(steps.size)[:, None], 0)
    assert np.all(standard_errors(found, heights) < 4)
    assert np.isin(reached, grid_points).all()


@pytest.mark.parametrize(("reach", "spared"), [(200, 3), (100, 1)])
def test_a_walk_makes_no_replay_that_the_last_one_opened_with_and_finds_the_same(reach, spared):
    draw, replays = np.random.default_rng(0), []
    grid_points, heights = draw.integers(-200, 200, (500, 6)), draw.integers(1, 9, (500, 6))

    def replay(grid_point, pinned):
        jax.debug.callback(lambda: replays.append(1))
        passed = grid_point[:, None] >= grid_points
        return jnp.sum(passed * heights, axis=1), passed.sum(axis=1, dtype=jnp.int32)

    @jax.jit
    def search(earlier, reach, uniform):
        return walk.walk(
            replay, earlier, reach, jnp.array(1.0), sampled.around(0.2), uniform, False
        )

    def counted(earlier, reach, stream):
        replays.clear()
        found = search(earlier, jnp.float32(reach), chance.uniforms(jnp.zeros(500), stream))
        jax.effects_barrier()
        return *found, len(replays)

    empty = walk.Opening.empty(jnp.zeros(500))
    alone, _, all_replays = counted(empty, reach, 1)
    after, _, fewer = counted(counted(empty, 200, 0)[1], reach, 1)
    assert_allclose(after, alone, rtol=1e-5)
    assert fewer == all_replays - spared


@pytest.mark.parametrize("width", [0.01, 0.2, 0.9])
def test_the_kernels_add_up_to_1_and_keep_their_bias_within_bounds(width):
    window = kernels.Window(*jnp.array([width, kernels.PLAIN, kernels.PLAIN_ONE_SIDED]))
    shift = np.linspace(-width, width, 20_001)
    two_sided, one_sided = window.weights(shift), window.one_sided_weights(shift)
    assert_allclose([np.trapezoid(k, shift) for k in (two_sided, one_sided)], 1, rtol=1e-3)
    assert np.trapezoid(two_sided * shift**2, shift) <= 1.01 * kernels.PLAIN**2 / 5
    assert np.trapezoid(one_sided * abs(shift), shift) <= 1.01 * kernels.PLAIN_ONE_SIDED / 3


@pytest.mark.parametrize("seed", range(5))
def test_different_comparisons_never_share_an_offset(seed):
    counts = np.random.default_rng(seed).integers(1, 10 ** (1 + seed % 3), 5)
    sites = [site for k, n in enumerate(counts) for site in [ShiftedSite("", boundary=k)] * n]
    by_comparison = [set(x) for x in np.split(units.offsets(sites), np.cumsum(counts)[:-1])]
    assert sum(map(len, by_comparison)) == len(set.union(*by_comparison)) <= units.OFFSETS
    assert all(len(x) >= min(n, 6) for x, n in zip(by_comparison, counts, strict=True))


@pytest.mark.parametrize("has_feedback", [False, True])
def test_sites_with_one_boundary_flip_at_different_grid_points(has_feedback):
    reach = kernels.widest_window(kernels.PATHS, has_feedback) * kernels.SAFETY
    flips_at = jnp.linspace(-reach, reach, 1001)[None]
    tried = shifts.Shift.at(jnp.arange(-shifts.WIDEST, shifts.WIDEST), jnp.ones(()))

    def least_gap(offsets):
        offsets = jnp.asarray(offsets)[:, None]
        if has_feedback:
            added = tried.size[None] + offsets * tried.spacing[None]
            grid_points = np.array([np.searchsorted(row, flips_at[0]) for row in added])
        else:
            grid_points = np.floor(shifts.grid_point_with_offset(flips_at, offsets))
        return np.abs(np.diff(grid_points, axis=0)).min()

    assert least_gap(units.offsets([ShiftedSite("")] * units.OFFSETS)) >= 1
    assert least_gap(np.arange(units.OFFSETS) - units.OFFSETS // 2) == 0


def test_grid_points_and_shifts_undo_each_other():
    grid_points = np.arange(-shifts.WIDEST, shifts.WIDEST + 1, dtype=np.float32)
    assert_allclose(shifts.grid_point_at(shifts.shift_at(grid_points)), grid_points, atol=1e-3)


@pytest.mark.parametrize("width", [0.02, 0.03])
def test_offsets_of_both_signs_hardly_change_the_steps_in_a_narrow_window(width):
    ends, grid = shifts.grid_point_at(jnp.array([-width, width])), jnp.linspace(-0.2, 0.2, 2001)

    def excess(grid_point_of):
        """The share by which a window holds too many steps, in the mean over both signs."""
        held = [
            np.diff(np.interp(ends, grid_point_of(grid, offset), grid)) for offset in (-10.0, 10.0)
        ]
        return abs(np.mean(held) / (2 * width) - 1)

    by_subtraction = excess(lambda shift, offset: shifts.grid_point_at(shift) - offset)
    assert excess(shifts.grid_point_with_offset) < by_subtraction / 3


@pytest.mark.slow
def test_a_python_loop_over_many_dates_has_few_groups_of_sites_and_its_closed_form():
    def coupons(t, z):
        x, paid = t, 0.0
        for date in range(len(z)):
            x += 0.2 * z[date]
            paid += jnp.where(x > 0.01 * date, 1.0 + date % 2, 0)
        return paid

    dates, z = np.arange(40), normals(100, 40)
    # The first date reads other values than the later ones do, and so stays outside their scan.
    assert (
        len(
            accounts._gradient(coupons, 0.0, z, Known((None,), True), [True, False])[0].graph.groups
        )
        == 2
    )
    deviations = 0.2 * np.sqrt(1 + dates)
    exact = np.sum((1 + dates % 2) * stats.norm.pdf(0.01 * dates, scale=deviations))
    assert_unbiased(gradients(coupons, 40, paths=20_000), exact, precision=0.02)


def test_a_flip_that_leaves_the_worth_as_it_is_has_no_height():
    """A rounding error there would count as a step, and so narrow the window."""
    counts = jnp.arange(1.0, 1001.0)

    @jax.jit
    def heights(share, ends):
        def replay(place, _):
            return share * jnp.where(place > 2, 0, counts), jnp.int32(0)

        return walk.change_between(replay, ends, counts.dtype)

    assert not heights(1e-4, jnp.stack([-jnp.ones(1000), jnp.ones(1000)])).any()
