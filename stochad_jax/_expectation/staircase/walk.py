"""The *walk*: finding one step of each path's staircase, by halving an interval.

Each half is chosen at random, mostly in proportion to the change of the payment within it. The
height of the step that is found is divided by the chance of finding it. So on average it stands for
all the steps of its path.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from stochad_jax._lean import together

# A walk halves its interval at most this many times, which leaves a millionth of it.
HALVINGS = 20
# Steps may cancel within a half. So each half in which any outcome changes is credited with a share
# of the typical change. That share rises from the first number by up to the last, as more
# cancelling is seen between the halves. It starts from the second number once any is seen, or if
# the search is *thorough*. That finds the steps of a small derivative which come in pairs with
# those of a large one.
LEAST_CREDIT, THOROUGH_CREDIT, MOST_CREDIT = 0.004, 0.15, 1.0
# The typical change and the cancelling are judged on about this many paths. Less cancelling than
# the second number is put down to rounding.
PILOT_PATHS, LEAST_CANCELLING = 8192, 1e-5
# A walk opens with this many replays at places that are the same on all paths: its ends and 0.
OPENING = 3

# From a place for each path to its payment, and a number that changes if any of its outcomes does.
# The second argument is the other end of a step that is being measured, or else the same place.
Replay = Callable[[Array, Array], Sequence[Array]]


class Steps(NamedTuple):
    """One step for each path."""

    low: Array  # The step lies between these two places.
    high: Array
    size: Array  # Its height over its chance. 0 if the path has no step.
    chance: Array

    @property
    def place(self) -> Array:
        return (self.low + self.high) * 0.5


class Opening(NamedTuple):
    """What the first replays of a walk gave, by (replay, path). The next walk may use them too."""

    reach: Array  # How far the walk reached, or −1 before any has been made.
    payments: Array
    checksums: Array

    @classmethod
    def empty(cls, like: Array) -> "Opening":
        # All later replays are written to one more row, which is never read.
        payments = jnp.stack([jnp.zeros_like(like)] * (OPENING + 1))
        return cls(jnp.full((), -1, like.dtype), payments, payments.astype(jnp.int32))


class _End(NamedTuple):
    """One end of each path's interval."""

    place: Array
    payment: Array
    checksums: Array


class _Search(NamedTuple):
    low: _End
    high: _End
    chance: Array
    uniform: Array
    opening: Opening


def walk(
    replay: Replay,
    earlier: Opening,
    reach: Array,
    finest: Array,
    disfavour: Callable[[Array], Array],
    uniform: Array,
    depends_on_ends: bool,
    is_thorough: bool = False,
) -> tuple[Steps, Opening]:
    """Search the places within `reach` of 0, until the interval is no longer than `finest`.

    The chance of each half is divided by the `disfavour` of its middle. If the height of a step
    `depends_on_ends`, which a replay is not told during the search, it is measured once more.
    """

    def replayed(k: Array, place: Array, opening: Opening) -> tuple[Array, Array, Opening]:
        def anew() -> tuple[Array, Array]:
            payment, checksums = replay(place, place)
            return payment.astype(uniform.dtype), checksums

        row = jnp.minimum(k, OPENING)
        is_known = jnp.where(k < 2, earlier.reach == reach, (k == 2) & (earlier.reach >= 0))
        payment, checksums = lax.cond(
            is_known, lambda: (earlier.payments[row], earlier.checksums[row]), anew
        )
        store = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        return (
            payment,
            checksums,
            Opening(reach, store(opening.payments, payment), store(opening.checksums, checksums)),
        )

    def next_replay(k: Array, search: _Search) -> _Search:
        # The first two replays are those of the ends, so that the payoff is compiled only once.
        low, high = search.low.place, search.high.place
        place = jnp.where(k < 2, jnp.where(k == 0, low, high), (low + high) * 0.5)
        payment, checksums, opening = replayed(k, place, search.opening)
        middle = _End(place, payment, checksums)
        halves = (search.low, middle), (middle, search.high)
        changes = [b.payment - a.payment for a, b in halves]
        favours = [
            (a.checksums != b.checksums) / disfavour((a.place + b.place) * 0.5) for a, b in halves
        ]
        lower = jnp.where(k < 2, k, chance_of_lower(changes, favours, is_thorough))
        goes_lower, taken, uniform = one_half(lower, search.uniform)
        return _Search(
            jax.tree.map(lambda a, b: jnp.where(goes_lower, a, b), search.low, middle),
            jax.tree.map(lambda a, b: jnp.where(goes_lower, a, b), middle, search.high),
            search.chance * taken,
            uniform,
            opening,
        )

    def unless_done(k: Array, search: _Search) -> _Search:
        # After k replays an interval is 2·reach / 2^(k − 2) long.
        is_open = 8 * reach > finest * jnp.left_shift(1, k).astype(finest.dtype)
        return lax.cond(is_open, next_replay, lambda _, search: search, k, search)

    zeros = jnp.zeros_like(uniform)
    low, high = (_End(zeros + side * reach, zeros, zeros.astype(jnp.int32)) for side in (-1, 1))
    start = _Search(low, high, jnp.ones_like(uniform), uniform, earlier)
    low, high, chance, _, opening = lax.fori_loop(0, HALVINGS + 2, unless_done, start)
    height = high.payment - low.payment
    if depends_on_ends:
        height = change_between(replay, jnp.stack([low.place, high.place]), height.dtype)
    size = jnp.where(low.checksums != high.checksums, height / chance, 0)
    return Steps(low.place, high.place, size, chance), opening


def one_half(lower: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """Whether the lower half is taken, the chance of the one that is, and a fresh uniform."""
    goes_lower = uniform < lower
    taken = jnp.where(goes_lower, lower, 1 - lower)
    return (
        goes_lower,
        taken,
        jnp.minimum((uniform - jnp.where(goes_lower, 0, lower)) / taken, 1 - 2.0**-23),
    )


def chance_of_lower(changes: Sequence[Array], favours: Sequence[Array], is_thorough: bool) -> Array:
    """From the change of the payment in each half, and a factor that is 0 if it holds no step."""
    # The payment of a replay may be NaN, and then says nothing.
    lower, upper = (jnp.nan_to_num(change, posinf=0, neginf=0) for change in changes)
    pilot = [change[:: max(len(change) // PILOT_PATHS, 1)] for change in (lower, upper)]
    apart, net, changed = together(
        jnp.abs(pilot[0]) + jnp.abs(pilot[1]),
        jnp.abs(pilot[0] + pilot[1]),
        jnp.abs(jnp.sign(pilot[0])) + jnp.abs(jnp.sign(pilot[1])),
    )
    cancelling = jnp.where(apart > net, 1 - net / apart, 0)
    share = jnp.where(is_thorough | (cancelling > LEAST_CANCELLING), THOROUGH_CREDIT, LEAST_CREDIT)
    share += MOST_CREDIT * jnp.sqrt(cancelling)
    credit = jnp.where(apart > 0, share * apart / changed, jnp.finfo(lower.dtype).tiny ** 0.5)
    merits = [
        (jnp.abs(x) + credit) * favour for x, favour in zip((lower, upper), favours, strict=True)
    ]
    return jnp.where(merits[0] > 0, merits[0] / (merits[0] + merits[1]), 0)


def change_between(replay: Replay, ends: Array, dtype: DTypeLike) -> Array:
    """The payment at the second of two places, less that at the first. `ends` is by (end, path)."""

    def keep(kept: tuple[Array, Array], places: Sequence[Array]) -> tuple[tuple, None]:
        return (kept[1], replay(*places)[0].astype(dtype)), None

    # In a loop, the payoff is compiled only once. Within it, a subtraction could be fused with the
    # last product of a payment, and would leave a rounding error that is then taken for a step.
    zeros = jnp.zeros_like(ends[0], dtype)
    first, second = lax.scan(keep, (zeros, zeros), (ends, ends[::-1]))[0]
    return second - first
