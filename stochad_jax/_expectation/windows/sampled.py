"""Sampling the steps of a payoff with many sites by a few walks, and weighing them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._estimators.adaptive.estimator import Adaptive
from stochad_jax._expectation.staircase.chance import uniforms
from stochad_jax._expectation.staircase.walk import Opening, Replay, Steps, walk
from stochad_jax._expectation.windows.kernels import PATHS, Window, choose_window, widest_window
from stochad_jax._expectation.windows.shifts import BEND, WIDEST, grid_point_at, shift_at
from stochad_jax._lean import together
from stochad_jax._operators.delta import delta
from stochad_jax._operators.rule import Rule

# The first walk searches widely, and its steps set the window. Up to this many in all are made.
WALKS, WALKS_WITH_FEEDBACK = 6, 3
# Without feedback, they stop once the random choice of steps adds no more than this share to the
# variance. No step counts there for more than this many typical ones. If a rare large step could
# ask for more walks, those would dilute it, and such steps would count too little on average.
ADDED_VARIANCE, LARGEST_STEP = 0.5, 6.0
# The later walks search the window alone, in favour of this share of it, where most weight lies.
FOCUS = 0.5
# The gradient is NaN if the steps whose replays gave NaN hold more than this share of the weight.
MOST_MISSING = 0.02
# If a second site flips in the interval in which a walk ends, the step is lost. So the walk goes on
# until the chance of that is below this, times the share of the noise that is left.
MOST_DOUBLE_FLIPS = 0.015


class _FirstWalk(NamedTuple):
    """What the first walk has shown."""

    window: Window
    walks: Array  # How many are wanted. It need not be whole.


_State = tuple[_FirstWalk, Opening]


class Sampled(NamedTuple):
    """The steps by (walk, path). Their weights include their sizes."""

    low: Array
    high: Array
    weight: Array
    one_sided_weight: Array  # For steps whose density has a kink at 0.
    is_made: Array  # By walk.


def noise_left(rule: Rule, paths: int) -> float:
    """The noise of all batches together, as a share of that of the usual number of paths."""
    return min(PATHS / (paths * rule.settings.batches), 1) ** 0.5


def finest_interval(flip_density: Array, noise: float, subdivisions: int) -> Array:
    """The length to which a walk narrows its interval, in spacings of the grid."""
    return jnp.clip(MOST_DOUBLE_FLIPS * noise / flip_density.sum(), 1 / subdivisions, 1)


def around(focus: Array) -> Callable[[Array], Array]:
    """The disfavour with which a walk keeps mostly to the shifts within `focus` of 0."""
    return lambda grid_point: 1 + (shift_at(grid_point) * (1 / focus)) ** 2


def sample_steps(
    rule: Rule,
    factor: Array,
    replay: Replay,
    finest: Array,
    like: Array,
    has_feedback: bool,
    has_pins: bool,
) -> Sampled:
    """Walk along every path, and narrow the window by `factor`. `like` is any array by path."""
    is_default = rule.settings.estimator == Adaptive()
    walks = WALKS_WITH_FEEDBACK if has_feedback else WALKS
    top = widest_window(len(like), has_feedback) if is_default else float(shift_at(WIDEST))
    widest_factor = max(rule.settings.factors(len(like)))

    def one_walk(state: _State, k: Array) -> tuple[_State, tuple[Steps, Array]]:
        first_walk, earlier = state

        def search() -> tuple[_State, Steps]:
            reach = jnp.where(
                (k == 0) | (not is_default), top, widest_factor * first_walk.window.width
            )
            grid_points = jnp.minimum(jnp.ceil(grid_point_at(reach)), WIDEST)
            # The later walks of a path share a random number, and so keep apart from each other.
            later = (uniforms(like, 2) + k / (walks - 1)) % 1
            uniform = jnp.where(k == 0, uniforms(like, 1), later)
            # Any other estimator fits the density of the steps, which a focus or a credit bends.
            focus = FOCUS * reach if is_default else jnp.full_like(reach, jnp.inf)
            given = replay, earlier, grid_points, finest, around(focus), uniform, has_pins
            steps, opening = walk(*given, is_thorough=is_default and has_feedback)
            window = choose_window(steps, has_feedback) if is_default else first_walk.window
            first = _FirstWalk(
                window, first_walk.walks if has_feedback else _wanted_walks(steps, window)
            )
            return (
                jax.tree.map(lambda a, b: jnp.where(k == 0, a, b), first, first_walk),
                opening,
            ), steps

        zeros = jnp.zeros_like(like)
        nothing = Steps(zeros, zeros, zeros, zeros + 1)
        is_made = k < first_walk.walks
        next_state, steps = lax.cond(is_made, search, lambda: (state, nothing))
        return next_state, (steps, is_made)

    first_walk = _FirstWalk(
        Window(*[jnp.asarray(BEND, like.dtype)] * 3), jnp.asarray(walks, like.dtype)
    )
    start, numbers = (first_walk, Opening.empty(like)), jnp.arange(walks, dtype=like.dtype)
    ((window, _), _), (steps, is_made) = lax.scan(one_walk, start, numbers)
    shifts, is_step = shift_at(steps.place), steps.size != 0
    known = jnp.where(jnp.isfinite(steps.size), steps.size, 0)
    if is_default:
        window = Window(*(length * factor.astype(like.dtype) for length in window))
        kernels = [window.weights(shifts), window.one_sided_weights(shifts)]
    else:
        plain = dataclasses.replace(rule, settings=rule.settings.with_one_width())
        weigh = functools.partial(_by_estimator, plain)
        kernels = [lax.map(weigh, (jnp.where(is_step, -shifts, jnp.inf), known))] * 2

    # Each walk gives a whole estimate. It counts by how many of its steps lie within the window.
    weights = jnp.where(is_step, jnp.abs(kernels[0]), 0)
    missing = jnp.where(jnp.isfinite(steps.size), 0, weights)
    counts, lost = together(weights, missing)
    shares = jnp.where(counts.sum() > 0, counts / counts.sum(), 0)
    shares = jnp.where(lost.sum() > MOST_MISSING * counts.sum(), jnp.nan, shares)[:, None]
    weight, one_sided = (jnp.where(is_step, kernel * known * shares, 0) for kernel in kernels)
    return Sampled(steps.low, steps.high, weight, one_sided, is_made)


def _wanted_walks(steps: Steps, window: Window) -> Array:
    shifts = shift_at(steps.place)
    terms = jnp.abs(window.weights(shifts) * jnp.nan_to_num(steps.size, posinf=0, neginf=0))
    squares = jnp.minimum(terms / jnp.mean(terms, where=terms > 0), LARGEST_STEP) ** 2
    by_paths, by_choice = together(squares * steps.chance, squares * (1 - steps.chance))
    return by_choice / (ADDED_VARIANCE * by_paths)


def _by_estimator(rule: Rule, sample: tuple[Array, Array]) -> Array:
    """The weights for one walk. To the estimator its steps are one trigger and its jump."""
    return delta(rule, *sample)
