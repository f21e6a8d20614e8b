"""The largest step for a difference of gradients, from how fast the triggers and payoffs move."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.derivatives.gradient import Gradient
from stochad_jax._expectation.program.graph.nodes import Run
from stochad_jax._expectation.program.paths import payment
from stochad_jax._expectation.windows.shifts import Flips
from stochad_jax._operators.delta import widened

# The step moves a typical trigger by this share of its mean distance from its mean.
REACH = 0.7
# The speed of the triggers is judged on this many paths, with a trial step that is this share of
# the current estimate of the step. The estimate is improved this many times.
PILOT_PATHS, TRIAL_SHARE, TRIALS = 2048, 1 / 16, 4
# The first estimate is this share of the parameters' size, or of 1 if that is larger. It stands if
# nothing moves. A trial changes it by this factor at most.
FIRST_GUESS, LARGEST_CHANGE = 0.125, 1000.0
# If some triggers move, the payoff may move this many times as far as they do, because much of its
# movement is smooth.
PAYOFF_REACH = 8.0
# What scatters by less than this share of its size is the same on all paths, as a price today is.
LEAST_SCATTER = 1e-4
# What moves this many times as far forwards as backwards has jumped, as it does when a test of
# today's spot flips. Its speed is then judged backwards.
JUMP_RATIO = 3.0


def first_step(
    gradient: Gradient,
    inputs: list[Array],
    output_weights: list[Array],
    direction: list[Array | None],
) -> Array:
    """The step along a direction whose largest entry is 1. It is None for fixed inputs."""
    count, stages = gradient.shared, gradient.stages
    inputs, direction = (
        [*arrays[:count], *jax.tree.map(lambda x: x[:PILOT_PATHS], arrays[count:])]
        for arrays in (inputs, direction)
    )

    def real_outcomes(noise: list[Array]) -> list[Flips]:
        """Flips that keep every outcome as it is."""
        reports = stages.run(inputs[:count], noise, Run("differentiate"))[0][1]
        return [
            Flips(-(x > 0).astype(jnp.int8), *[jnp.zeros_like(x, jnp.int8)] * 2) for x in reports
        ]

    outcomes = jax.vmap(real_outcomes)(inputs[count:])

    def watched(step: Array) -> Array:
        """By path, the payment and the triggers after a step, with the outcomes kept."""
        at = moved(inputs, direction, step)

        def one_path(noise: list[Array], outcomes: list[Flips]) -> Array:
            outputs, reports = stages.run(
                at[:count], noise, Run("differentiate", outcomes, [np.int8(0)] * 2)
            )[0]
            return jnp.concatenate(
                [payment(output_weights, outputs)[None], *map(jnp.ravel, reports)]
            )

        return jax.vmap(one_path)(at[count:], outcomes)

    def trial(_: Array, step: Array) -> Array:
        steps = TRIAL_SHARE * jnp.stack([0 * step, step, -step])
        here, there, behind = lax.map(watched, steps)
        scatter = _finite_mean(jnp.abs(here - _finite_mean(here)[None]))
        is_random = scatter > LEAST_SCATTER * _finite_mean(jnp.abs(here))
        ahead, back = (_finite_mean(jnp.abs(x - here)) for x in (there, behind))
        moves = jnp.where((ahead > JUMP_RATIO * back) & (back > 0), back, ahead)
        rates = jnp.nan_to_num(jnp.where(is_random, moves / scatter, 0))
        # Average the triggers' rates with the rates themselves as weights, so that triggers which
        # do not move are ignored.
        of_payoff, of_triggers = rates[0], jnp.sum(rates[1:] ** 2) / rates[1:].sum()
        rate = jnp.where(
            of_triggers > 0, jnp.maximum(of_triggers, of_payoff / PAYOFF_REACH), of_payoff
        )
        change = jnp.clip(REACH * TRIAL_SHARE / rate, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        left_its_range = jnp.any(jnp.isnan(there[:, 0]) & ~jnp.isnan(here[:, 0]))
        change = jnp.where(left_its_range, TRIAL_SHARE, jnp.where(rate > 0, change, 1))
        return step * change.astype(step.dtype)

    guess = FIRST_GUESS * jnp.maximum(size_along(inputs, direction), 1)
    return lax.fori_loop(0, TRIALS, trial, guess)


def _finite_mean(by_path: Array) -> Array:
    """The mean along axis 0 of the entries that are finite."""
    return jnp.nanmean(jnp.where(jnp.isfinite(by_path), by_path, jnp.nan), axis=0)


def size_along(inputs: list[Array], direction: list[Array | None]) -> Array:
    """The size of the inputs that a direction moves."""
    pairs = zip(inputs, direction, strict=True)
    sizes = [jnp.abs(x * v) for x, v in pairs if v is not None]
    return jnp.stack([widened(jnp.max(x, initial=0, where=jnp.isfinite(x))) for x in sizes]).max()


def moved(inputs: list[Array], direction: list[Array | None], step: Array) -> list[Array]:
    """The inputs after a step along a direction."""
    pairs = zip(inputs, direction, strict=True)
    return [x if v is None else (x + step * v).astype(x.dtype) for x, v in pairs]
