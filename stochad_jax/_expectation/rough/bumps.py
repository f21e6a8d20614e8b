"""The derivative in single parameters, from central bumps whose size is chosen from the sample.

With D(h) for the difference at the bump h, the estimate is (4·D(h/2) − D(h)) / 3. That is
Richardson's, whose bias falls like h⁴.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from stochad_jax._expectation.methods import Job
from stochad_jax._expectation.program.graph.nodes import Graph, Run
from stochad_jax._expectation.program.paths import payment
from stochad_jax._expectation.program.staging import on_paths
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._lean import one_copy

# The first bump is this share of the parameter, or of 1 if the parameter is smaller than the second
# number. It is halved at most this many times.
FIRST_BUMP, TINY, MOST_HALVINGS = 0.2, 1e-3, 16
# A bump is small enough once it changes the paths by less than this share of their scatter, and
# D(h) differs from D(h/2) by less than this many standard errors, plus this share of its size.
LARGEST_CHANGE, LARGEST_GAP, EXACT_SHARE = 1.0, 2.5, 0.01
# The fourth difference of the prices must also be below this many standard errors, plus that share.
LARGEST_BEND = 2.0
# No bump is small enough at a kink of the price, as where a rate starts at its strike. There D(h)
# is the mean of the two slopes, which is also JAX's choice. A kink shows as a fourth difference
# that stays the same, up to its noise and this share, over the first number of halvings. Unless
# noise then hides it, the search goes on to the second, since the kink may lie just to one side.
KINK_SHARE, KINK_HALVINGS, MOST_KINK_HALVINGS = 0.25, 3, 7


class _Search(NamedTuple):
    # How many bumped prices have been computed. Bumps go up and down in turn. It is −1 if even the
    # real payments are still to come.
    prices: Array
    real: Array
    changes: Array  # By (price, path), those of the payment in the last four.
    # By path, the estimate at the bump since which the fourth difference has stayed at `bend`, over
    # so many `halvings`. The bend is NaN if that bump fails another test.
    estimate: Array
    bend: Array
    halvings: Array
    is_done: Array


def bumped(graph: Graph, job: Job, flags: list[Any]) -> list[Any]:
    """The gradient in the flagged entries of the shared inputs, and 0 in all others.

    It is NaN where the price has a step. If the job has groups, they lie along a new first axis.
    """
    shared, varies = job.inputs[: job.shared], job.varies[: job.shared]
    at, unravel = ravel_pytree(split(shared, varies)[0])
    anchor = ravel_pytree(split((job.anchor or job.inputs)[: job.shared], varies)[0])[0]
    noise = [jnp.moveaxis(x, 0, -1) for x in job.inputs[job.shared :]]
    paths, groups, is_flagged = len(job.inputs[-1]), max(job.groups, 1), ravel_pytree(flags)[0]

    @jax.jit  # So that it is traced once, for its shape and for the loop.
    def payments(at: Array) -> Array:
        inputs = merged(unravel(at), shared)
        return on_paths(
            lambda x: payment(job.output_weights, graph.run([*inputs, *x], Run("replay"))[0]), noise
        )

    def one_entry(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        entry, (table, real) = jnp.nonzero(is_flagged, size=at.size)[0][k], state
        size = jnp.abs(anchor[entry])
        first = FIRST_BUMP * jnp.where(size < TINY, 1, size)
        by_path, real = _slopes(lambda h: payments(at.at[entry].add(h)), real, k > 0, first)
        by_group = jnp.pad(by_path, (0, -paths % groups)).reshape(groups, -1).sum(axis=1)
        return table.at[:, entry].set(by_group.astype(at.dtype)), real

    start = jnp.zeros((groups, at.size), at.dtype), jnp.zeros_like(payments.eval_shape(at))
    table, _ = lax.fori_loop(0, is_flagged.sum(), one_entry, start)
    return jax.vmap(unravel)(table) if job.groups else unravel(table[0])


def _slopes(
    payments_at: Callable[[Array], Array], real: Array, is_known: Array, first: Array
) -> tuple[Array, Array]:
    """By path, the estimate and the payments with no bump, which are `real` if that `is_known`.

    Those come from the same loop as the bumped ones. Code that is compiled apart rounds in another
    way, and the price would then seem to bend in a parameter that does not move it.
    """

    def bump(prices: Array) -> Array:
        return first * jnp.exp2(-(prices // 2).astype(first.dtype))

    def allowed(errors: float, by_path: Array, slope: Array) -> Array:
        return errors * by_path.std() / len(by_path) ** 0.5 + EXACT_SHARE * abs(slope.mean())

    def judged(search: _Search) -> _Search:
        changes, half = search.changes, bump(search.prices - 1).astype(real.dtype)
        up, down, half_up, half_down = changes
        wide, narrow = (up - down) / (4 * half), (half_up - half_down) / (2 * half)
        scatter = _scatter(search.real)
        agree = (_scatter(changes[:2]).max() <= LARGEST_CHANGE * scatter) | (scatter == 0)
        agree &= abs(jnp.mean(wide - narrow)) <= allowed(LARGEST_GAP, narrow, narrow)
        # Two bumps across a kink or a step of the price may agree by chance. This then shows it.
        fourth = jnp.sum(changes[:2] - 4 * changes[2:], axis=0) / (6 * half)
        bend, noise = fourth.mean(), allowed(LARGEST_BEND, fourth, narrow)
        is_small = agree & (abs(bend) <= noise)
        stays = agree & (abs(bend - search.bend) <= noise + KINK_SHARE * abs(search.bend))
        halvings = jnp.where(stays, search.halvings + 1, 0)
        keeps = stays & (~is_small | (halvings >= KINK_HALVINGS))
        return search._replace(
            estimate=jnp.where(keeps, search.estimate, (4 * narrow - wide) / 3),
            bend=jnp.where(stays, search.bend, jnp.where(agree, bend, jnp.nan)),
            halvings=halvings,
            is_done=is_small | (halvings == MOST_KINK_HALVINGS),
        )

    def one_more(search: _Search) -> _Search:
        count = search.prices
        # Stored, or the compiler would fuse its last product with the subtraction below.
        paid = one_copy(payments_at(jnp.where(count < 0, 0, 1 - 2 * (count % 2)) * bump(count)))
        real = jnp.where(count < 0, paid, search.real)
        changes = jnp.concatenate([search.changes[1:], (paid - real)[None]])
        search = search._replace(prices=count + 1, real=real, changes=changes)
        has_two_pairs = (count >= 3) & (count % 2 == 1)
        return jax.tree.map(partial(jnp.where, has_two_pairs), judged(search), search)

    def goes_on(search: _Search) -> Array:
        return ~search.is_done & (search.prices < 2 * MOST_HALVINGS)

    zeros, prices = jnp.zeros_like(real), is_known.astype(jnp.int32) - 1
    unknown = jnp.array(jnp.nan, real.dtype), jnp.int32(0), jnp.array(False)
    start = _Search(prices, real, jnp.stack([zeros] * 4), zeros, *unknown)
    search = lax.while_loop(goes_on, one_more, start)
    return jnp.where(search.is_done, search.estimate, jnp.nan), search.real


def _scatter(by_path: Array) -> Array:
    return jnp.mean(jnp.abs(by_path - by_path.mean(axis=-1, keepdims=True)), axis=-1)
