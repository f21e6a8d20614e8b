"""Sampling the steps of a payoff with many sites by a few walks, and weighing them."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._estimators.adaptive.estimator import Adaptive
from stochad_jax._expectation.graph.shifts import BEND, notch_at, shift_at
from stochad_jax._expectation.walking.chance import uniforms
from stochad_jax._expectation.walking.replays import Replay
from stochad_jax._expectation.walking.walk import WIDEST, Steps, walk
from stochad_jax._expectation.walking.windows import Window, choose_window
from stochad_jax._lean import together
from stochad_jax._operators.delta import delta
from stochad_jax._operators.rule import Rule

# The first walk searches widely, and its steps set the window. Up to this many in all are made.
import os

WALKS = int(os.environ.get("K", 3))
# The others are made if the random choice of steps causes more than this share of the variance.
# They search the window alone, in favour of this share of it, where most of the weight lies.
WORTH_REPEATING, FOCUS = 0.2, float(os.environ.get("F", 0.5))
# The gradient is NaN if the steps whose replays gave NaN hold more than this share of the weight.
MOST_MISSING = 0.02


class Sampled(NamedTuple):
    """The steps by (walk, path). Their weights include their sizes."""

    notch: Array
    weight: Array
    one_sided_weight: Array  # For the steps of sites that have a point mass.
    is_made: Array  # By walk.


def sample_steps(rule: Rule, factor: Array, replay: Replay, like: Array) -> Sampled:
    """Walk along every path, and narrow the window by `factor`. `like` is any array by path."""
    is_default = rule.settings.estimator == Adaptive()
    widest_factor = max(rule.settings.rungs(len(like)))

    def one_walk(plan: tuple[Window, Array], k: Array) -> tuple[tuple[Window, Array], tuple]:
        window, is_needed = plan
        is_wide = (k == 0) | (not is_default)
        reach = jnp.ceil(notch_at(widest_factor * window.width)).astype(jnp.int32)
        reach = jnp.where(is_wide, WIDEST, jnp.minimum(reach, WIDEST))
        focus = jnp.where(is_wide, BEND, FOCUS * widest_factor * window.width)

        def search() -> tuple[tuple[Window, Array], Steps]:
            # The later walks of a path share a random number, and so keep apart from each other.
            uniform = jnp.where(
                k == 0, uniforms(like, 1), (uniforms(like, 2) + k / (WALKS - 1)) % 1
            )
            steps = walk(replay, reach, focus, uniform)
            found = choose_window(steps) if is_default else window
            first = (found, _is_worth_repeating(steps, found))
            return jax.tree.map(lambda a, b: jnp.where(k == 0, a, b), first, plan), steps

        nothing = Steps(jnp.zeros_like(like, jnp.int32), jnp.zeros_like(like), jnp.ones_like(like))
        plan, steps = lax.cond(is_needed, search, lambda: (plan, nothing))
        return plan, (steps, is_needed)

    plan = (Window(*[jnp.asarray(BEND, like.dtype)] * 3), jnp.array(True))
    (window, _), (steps, is_made) = lax.scan(one_walk, plan, jnp.arange(WALKS, dtype=like.dtype))
    shifts, is_step = shift_at(steps.notch.astype(like.dtype) - 0.5), steps.size != 0
    known = jnp.where(jnp.isfinite(steps.size), steps.size, 0)
    if is_default:
        window = Window(*(length * factor.astype(like.dtype) for length in window))
        kernels = [window.weights(shifts), window.one_sided_weights(shifts)]
    else:
        plain = dataclasses.replace(rule, settings=rule.settings.without_ladder())
        weigh = functools.partial(_by_estimator, plain)
        kernels = [lax.map(weigh, (jnp.where(is_step, -shifts, jnp.inf), known))] * 2

    # Each walk gives a whole estimate. It counts by how many of its steps lie within the window.
    weights = jnp.where(is_step, jnp.abs(kernels[0]), 0)
    missing = jnp.where(jnp.isfinite(steps.size), 0, weights)
    counts, lost = together(weights, missing)
    shares = jnp.where(counts.sum() > 0, counts / counts.sum(), 0)
    shares = jnp.where(lost.sum() > MOST_MISSING * counts.sum(), jnp.nan, shares)[:, None]
    weighted = (jnp.where(is_step, kernel * known * shares, 0) for kernel in kernels)
    return Sampled(steps.notch, *weighted, is_made)


def _is_worth_repeating(steps: Steps, window: Window) -> Array:
    shifts = shift_at(steps.notch.astype(steps.size.dtype) - 0.5)
    terms = jnp.abs(window.weights(shifts) * jnp.nan_to_num(steps.size, posinf=0, neginf=0))
    squares = (terms / terms.max()) ** 2
    whole, by_choice = together(squares, squares * (1 - steps.chance))
    return by_choice > WORTH_REPEATING * whole


def _by_estimator(rule: Rule, sample: tuple[Array, Array]) -> Array:
    """The weights for one walk. To the estimator its steps are one trigger and its jump."""
    return delta(rule, *sample)
