"""The largest step for a difference of gradients, from how fast the triggers and payoffs move."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.differentiating.gradient import Gradient, worth
from stochad_jax._expectation.graph.nodes import Run
from stochad_jax._expectation.measuring.units import find_units
from stochad_jax._operators.delta import widened

# The step moves a typical trigger by this share of its mean distance from its mean.
REACH = 0.7
# That is judged on this many paths, by a trial step which is this share of the last estimate.
PILOT_PATHS, TRIAL_SHARE, TRIALS = 2048, 1 / 16, 4
# The first estimate is this share of the parameters' size, or of 1 if that is larger. It stands if
# nothing moves. A trial changes it by this factor at most.
FIRST_GUESS, LARGEST_CHANGE = 0.125, 1000.0


def first_step(
    gradient: Gradient, inputs: list[Array], shares: list[Array], direction: list[Array | None]
) -> Array:
    """The step along a direction whose largest entry is 1. It is None for fixed inputs."""
    count, stages = gradient.shared, gradient.stages
    inputs, direction = (
        [*arrays[:count], *jax.tree.map(lambda x: x[:PILOT_PATHS], arrays[count:])]
        for arrays in (inputs, direction)
    )
    units = find_units(stages, inputs[:count], inputs[count:])

    def recorded(noise: list[Array]) -> tuple[Array, ...]:
        reports = stages.run(inputs[:count], noise, Run("record", (), units))[0][1]
        return (jnp.concatenate(reports),) if reports else ()

    triggers = jax.vmap(recorded)(inputs[count:])

    def watched(step: Array) -> Array:
        """By path, the worth and the triggers after a step, with the outcomes kept."""
        at = moved(inputs, direction, step)

        def one_path(noise: list[Array], triggers: tuple[Array, ...]) -> Array:
            outputs, reports = stages.run(at[:count], noise, Run("drift", triggers, units))[0]
            found = [worth(shares, outputs)[None], *(report[:, 0] for report in reports)]
            return jnp.concatenate(found)

        return jax.vmap(one_path)(at[count:], triggers)

    def trial(_: Array, step: Array) -> Array:
        here, there = lax.map(watched, jnp.stack([0 * step, TRIAL_SHARE * step]))
        scatter = _mean(jnp.abs(here - _mean(here)[None]))
        # Entries count by how fast they move, so that those which do not move have no say.
        rates = jnp.nan_to_num(_mean(jnp.abs(there - here)) / scatter, nan=0, posinf=0)
        change = REACH * TRIAL_SHARE * rates.sum() / jnp.sum(rates**2)
        change = jnp.clip(jnp.nan_to_num(change, nan=1), 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        return step * change.astype(step.dtype)

    pairs = zip(inputs, direction, strict=True)
    size = jnp.stack([jnp.max(jnp.abs(x * v), initial=1) for x, v in pairs if v is not None]).max()
    return lax.fori_loop(0, TRIALS, trial, FIRST_GUESS * widened(size))


def moved(inputs: list[Array], direction: list[Array | None], step: Array) -> list[Array]:
    """The inputs after a step along a direction."""
    pairs = zip(inputs, direction, strict=True)
    return [x if v is None else (x + step * v).astype(x.dtype) for x, v in pairs]


def _mean(by_path: Array) -> Array:
    return jnp.nanmean(jnp.where(jnp.isfinite(by_path), by_path, jnp.nan), axis=0)
