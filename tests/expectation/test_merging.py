"""The usual spellings of a barrier become one comparison. Others are left to the walk."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochad_jax as sj
from benchmarks import spellings
from stochad_jax._expectation.program.barriers.merger import merge_barriers
from stochad_jax._expectation.program.events.finder import find_sites
from stochad_jax._expectation.program.graph.nodes import Run, Traits
from stochad_jax._expectation.program.graph.splitting import in_stages
from stochad_jax._expectation.program.reading.reader import read
from stochad_jax._operators.options import changed_settings
from tests.support import assert_unbiased, gradients, normals, rmse

DATES = 12


def rewritten(payoff, at, z):
    """How many jumps are left after merging, and what the rewritten payoff gives on each path."""
    with changed_settings(one_path=True):
        jaxpr = jax.make_jaxpr(payoff)(at, z[0])
        expected = jax.jit(jax.vmap(payoff, (None, 0)))(at, z)
    graph = read(jaxpr, [Traits(varies=True), Traits(noisy=True)])
    find_sites(graph, [True])
    merge_barriers(graph)
    assert find_sites(graph, [True]) == []
    stages = in_stages(graph, 1, lambda node: False)
    found = jax.jit(jax.vmap(lambda z: stages.run([at], [z], Run("differentiate"))[0][0][0]))(z)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
    return sum(site.moves for site in stages.decisions.sites)


@pytest.mark.parametrize(
    ("contract", "name"),
    [(contract, name) for contract, ways in spellings.CONTRACTS.items() for name in [*ways][1:]],
)
def test_each_spelling_has_one_trigger_for_each_barrier(contract, name):
    z = spellings.normals(contract, 300, 24)
    others = {"double": 1, "snowball": spellings.MONTHS}.get(contract, 0)
    assert rewritten(spellings.CONTRACTS[contract][name], 100.0, z) == 1 + others


def scanned(start, update, x, **options):
    return lax.scan(lambda flag, x: (update(flag, x), None), start, x, **options)[0]


def looped(start, update, x):
    for k in range(len(x)):
        start = update(start, x[k])
    return start


UPDATES = {
    "and": (True, lambda alive, x: alive & (x < 1)),
    "where of flags": (True, lambda alive, x: jnp.where(alive, x < 1, False)),
    "cond on the flag": (True, lambda alive, x: lax.cond(alive, lambda: x < 1, lambda: alive)),
    "newly hit": (True, lambda alive, x: alive & ~(alive & (x >= 1))),
    "subtraction": (1.0, lambda alive, x: alive - alive * (x >= 1)),
    "minimum": (1.0, lambda alive, x: jnp.minimum(alive, x < 1)),
    "inclusion and exclusion": (0.0, lambda hit, x: hit + (1 - hit) * (x >= 1)),
    "indicator": (1.0, lambda alive, x: alive * sj.indicator(1 - x)),
    "sj.where": (1.0, lambda alive, x: sj.where(1 - x, alive, 0.0)),
    "a half-open range": (True, lambda alive, x: alive & (x >= -1) & (x < 1)),
    "a rebate": (5.0, lambda paid, x: jnp.where(x >= 1, 2.0, paid)),
}


@pytest.mark.parametrize("loop", [scanned, looped])
@pytest.mark.parametrize("name", UPDATES)
@pytest.mark.slow
def test_a_flag_in_a_loop(name, loop):
    def payoff(t, z):
        return 1.0 * loop(*UPDATES[name], t + 0.3 * jnp.cumsum(z))

    left = DATES if name in ("newly hit", "subtraction", "inclusion and exclusion") else 1
    assert rewritten(payoff, 0.0, normals(300, DATES)) == (2 if "range" in name else left)


def running(x):
    return lax.scan(lambda alive, x: (alive & (x < 1),) * 2, True, x)[1]


def with_a_watch_list(x):
    def date(hit, inputs):
        return hit | (inputs[1] & (inputs[0] > 1)), None

    return lax.scan(date, False, (x, jnp.arange(DATES) % 3 > 0))[0]


WATCHED = np.arange(DATES) % 3 > 0


def on_watched_dates(x):
    def date(alive, inputs):
        return lax.cond(inputs[1], lambda: alive & (inputs[0] < 1), lambda: alive), None

    return lax.scan(date, True, (x, WATCHED))[0]


def hit_and_paid(x):
    def date(state, x):
        alive, paid = state
        return (alive & (x < 1), paid + (alive & (x >= 1)) * x), None

    return lax.scan(date, (True, 0.0), x)[0][1]


def knocked_in_while_alive(x):
    def month(state, x):
        alive, is_in, paid = state
        is_in = jnp.maximum(is_in, alive * jnp.any(x < -1))
        called = alive * (x[-1] > 0.5)
        return (alive * (1 - called), is_in, paid + called * x[0]), None

    _, is_in, paid = lax.scan(month, (1.0, 0.0, 0.0), x.reshape(2, -1))[0]
    return paid - is_in


# For each function of a path, the jumps that should be left.
FUNCTIONS = {
    "the largest flag": (lambda x: jnp.max(1.0 * (x > 1)), 1),
    "count_nonzero": (lambda x: jnp.count_nonzero(x > 1) > 0, 1),
    "a share of dates": (lambda x: jnp.mean(x > 1) > 0, 1),
    "a count below 1": (lambda x: jnp.sum(1.0 * (x > 1)) < 1, 1),
    "a capped count": (lambda x: jnp.minimum(jnp.sum(x > 1), 1), 1),
    "the end of a cumulative product": (lambda x: jnp.cumprod(1.0 * (x < 1))[-1], 1),
    "a product of wheres": (lambda x: jnp.cumprod(jnp.where(x < 1, 1.0, 0.0))[-1], 1),
    "a product up to some date": (lambda x: jnp.cumprod(x < 1)[jnp.int32(8)], 1),
    "a product from some date": (lambda x: lax.cumprod(1.0 * (x < 1), reverse=True)[3], 1),
    "a running count": (lambda x: jnp.cumsum(x > 1)[-1] == 0, 1),
    "a running hit": (lambda x: lax.cummax(1.0 * (x > 1))[-1], 1),
    "a product by asset": (lambda x: jnp.cumprod(x.reshape(-1, 2) < 1, 0)[-1] @ x[:2], 2),
    "a product on each date": (lambda x: jnp.cumprod(1.0 * (x < 1)) @ x, DATES),
    "the end of a running flag": (lambda x: running(x)[-1], DATES),
    "flags from a scan": (lambda x: lax.map(lambda x: x < 1, x).all(), DATES),
    "flags into a scan": (lambda x: scanned(True, jnp.logical_and, x < 1, reverse=True), DATES),
    "flags taken apart": (lambda x: looped(True, jnp.logical_and, x < 1), 1),
    "flags stacked": (lambda x: jnp.stack([x[k] < 1 + k / 9 for k in range(DATES)]).all(), DATES),
    "fori_loop": (lambda x: lax.fori_loop(0, DATES, lambda k, hit: hit | (x[k] > 1), False), 1),
    "a value in a scan": (lambda x: scanned(x[0], lambda v, x: v * (x < 1), x), DATES),
    "a value in a loop": (lambda x: looped(x[0], lambda v, x: jnp.where(x < 1, v, 0), x), DATES),
    "a start that is a flag": (lambda x: scanned(x[0] > -9, lambda a, x: a & (x < 1), x), 2),
    "some dates only": (with_a_watch_list, 1),
    "a mask": (lambda x: jnp.any((x > 1) & (jnp.arange(DATES) > 3)), 1),
    "a mask by or": (lambda x: jnp.all((x < 1) | ~WATCHED), 1),
    "a mask by where": (lambda x: jnp.where(WATCHED, x < 1, True).all(), 1),
    "a mask by product": (lambda x: jnp.sum(1.0 * (x > 1) * WATCHED) == 0, 1),
    "a mask in a cond": (on_watched_dates, 1),
    "a mask of nothing": (lambda x: jnp.any((x > 1) & (jnp.arange(DATES) < 0)), 1),
    "a level for each mask": (lambda x: jnp.where(WATCHED, x < 1, x > -1).all(), 2),
    "a mask that fails": (lambda x: jnp.all((x < 1) & WATCHED), DATES),
    "a masked accrual": (lambda x: jnp.sum((x > 1) & WATCHED) ** 2, DATES),
    "levels at infinity": (lambda x: jnp.any(x > jnp.array([jnp.inf, 1.0] * 6)), 1),
    "a NaN on some dates": (lambda x: jnp.any(jnp.log(x) > 0), 1),
    "a strike by comparison": (lambda x: jnp.where(jnp.all(x < 1) & (x[-1] > 0), x[-1], 0), 1),
    "a flag used twice": (lambda x: jnp.all(x < 1) * x[0] + 2 * ~jnp.all(x < 1), 1),
    "a barrier for each asset": (lambda x: jnp.all(x.reshape(-1, 2) < 1, axis=0) @ x[:2], 2),
    "two levels by distance": (lambda x: jnp.all((1 - x > 0) & (x + 1 > 0)), 2),
    "two levels, hit": (lambda x: jnp.any((x > 1) | (x < -1)), 2),
    "two levels, stacked": (lambda x: jnp.any(jnp.stack([x > 1, x < -1])), 2 * DATES),
    "one level, in two spellings": (lambda x: jnp.all((1 - x[:6] > 0) & (x[6:] < 1)), 1),
    "a knock-in while alive": (knocked_in_while_alive, 4),
    "one boundary in three units": (lambda x: (x[0] > 0) & (2 * x[0] > 0) & (x[0] ** 3 > -x[0]), 3),
    "an accrual": (lambda x: jnp.mean(x > 1) ** 2, DATES),
    "two hits": (lambda x: jnp.sum(x > 1) >= 2, DATES),
    "exactly one hit": (lambda x: jnp.sum(x > 1) == 1, DATES),
    "a Parisian": (lambda x: jnp.any((x > 1)[2:] & (x > 1)[1:-1] & (x > 1)[:-2]), DATES),
    "the date of the hit": (lambda x: (x > 1).any() * (1 + jnp.argmax(x > 1)), DATES),
    "the time alive": (lambda x: running(x).sum(), DATES),
    "a payment at the hit": (hit_and_paid, 2 * DATES),
    "parity": (lambda x: scanned(False, lambda odd, x: odd ^ (x > 1), x), DATES),
    "a count that overflows": (lambda x: jnp.sum(x > 1, dtype=jnp.uint8) == 0, DATES),
    "masses on both sides": (
        lambda x: jnp.all((jnp.clip(x, -1, 1) <= 1) & (jnp.clip(x, -1, 1) > -1)),
        2,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_what_is_merged_and_what_is_not(name):
    function, jumps = FUNCTIONS[name]

    def payoff(t, z):
        return 1.0 * function(t + 0.3 * jnp.cumsum(z))

    assert rewritten(payoff, 0.0, normals(300, DATES)) == jumps


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_merging_never_changes_what_random_logic_gives(seed):
    draw = random.Random(seed)
    forms = [
        *(lambda a, b, c: a * b, lambda a, b, c: a * b * c, lambda a, b, c: jnp.maximum(a, b)),
        *(lambda a, b, c: 1 - a, lambda a, b, c: 1.0 * (a + b + c > 0), lambda a, b, c: abs(a - b)),
        lambda a, b, c: jnp.where(a > 0.5, b, c),
    ]
    steps = [(draw.choice(forms), draw.choices(range(5 + k), k=3)) for k in range(4)]
    kept = draw.choices(range(5, 9), k=2)

    def date(flags, x):
        made = [*flags, 1.0 * (x[0] < 0.5), 1.0 * (x[1] >= 0), 1.0 * (x[2] > 1)]
        for form, picks in steps:
            made.append(form(*(made[k] for k in picks)))
        return (flags[0] * made[kept[0]], jnp.maximum(flags[1], made[kept[1]])), None

    def payoff(t, z):
        first, second = lax.scan(date, (1.0, 0.0), jnp.round(2 * z) / 2 + t if seed % 2 else z + t)[
            0
        ]
        return first + 2 * second

    rewritten(payoff, 0.0, normals(300, 6, 3))


def test_a_path_that_starts_on_its_barrier():
    def payoff(t, z, compare):
        return 1.0 * jnp.all(compare(jnp.concatenate([t[None], t + jnp.cumsum(z)]), t))

    for compare in (jnp.less, jnp.less_equal):
        rewritten(lambda t, z, c=compare: payoff(t, z, c), jnp.zeros(()), normals(300, 6))


@pytest.mark.slow
def test_a_barrier_is_as_precise_as_its_maximum_whether_it_is_merged_or_not():
    def unmerged(s):
        return jnp.sum(s >= spellings.UPPER) ** 2 == 0

    ways = [spellings.KNOCK_OUT[name] for name in ("`S.max() < B`", "scan with `cond`")]
    found = [
        gradients(payoff, 125, at=100.0, paths=20_000, seeds=20)
        for payoff in (*ways, spellings.on_all_dates(unmerged))
    ]
    by_maximum, merged, date_by_date = (rmse(one, 0.022323) for one in found)
    assert_unbiased(found[1], 0.022323, precision=0.4)
    assert_unbiased(found[2], 0.022323, precision=0.4)
    assert max(merged, date_by_date) < 1.3 * by_maximum


@pytest.mark.slow
@pytest.mark.parametrize("contract", ["double", "worst-of", "snowball"])
def test_spellings_agree_and_are_as_precise(contract):
    first, *_, last = spellings.CONTRACTS[contract].values()
    shape = spellings.normals(contract, 1, 126 if contract == "double" else 24).shape[1:]
    expert, found = (gradients(way, *shape, at=100.0, paths=20_000) for way in (first, last))
    assert abs(np.mean(found - expert)) < 4 * expert.std() / len(expert) ** 0.5
    assert found.std() < 1.3 * expert.std()


@pytest.mark.slow
def test_memory_is_linear_in_dates():
    def memory(dates):
        gradient = jax.jit(
            jax.grad(
                sj.expectation(
                    spellings.KNOCK_OUT["scan with `&`"], estimator=sj.DiscreteDelta(0.3)
                )
            )
        )
        z = jax.ShapeDtypeStruct((10_000, dates), jnp.float32)
        return gradient.lower(100.0, z).compile().memory_analysis().temp_size_in_bytes

    assert memory(2520) < 11 * memory(252)
