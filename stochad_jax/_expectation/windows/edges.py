"""A rough figure for the jumps at levels that next to no path lies beyond.

Windows miss those. At the end of a range the density is about even, so the nearest paths on the
near side show it. A report asks for this figure to learn whether such a level matters.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.graph.nodes import Flags, Run
from stochad_jax._expectation.program.graph.stages import Stages
from stochad_jax._expectation.program.paths import by_site, over_paths, payment
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._expectation.windows.shifts import Shift, ShiftCoefficients
from stochad_jax._expectation.windows.sites import is_level

# A level counts if fewer distinct values than this lie beyond it.
FEW_BEYOND = 8
# A level lies at the end of a range, and not in a tail, if the nearest paths are evenly spread up
# to it. Of this many, a quarter must lie within the first share of their range, and one within the
# second.
NEAREST_PATHS, EVEN_QUARTER, EVEN_FIRST = 128, 0.38, 1 / 16


def jumps_at_edges(
    stages: Stages, count: int, inputs: list[Array], varies: Flags, output_weights: list[Array]
) -> list[Any]:
    """The part of the gradient from those jumps. The first `count` inputs are not random."""
    moving, graph = split(inputs, varies)[0], stages.decisions
    nothing = jax.tree.map(jnp.zeros_like, moving)
    if not graph.sites or len(inputs[-1]) < NEAREST_PATHS:
        return nothing

    def run(purpose: Any, inputs: list[Array], rows: Any) -> tuple[Array, list[Array]]:
        def one_path(shared: list[Array], noise: list[Array]) -> tuple[tuple, list, list]:
            (_, triggers), handed = stages.run(shared, noise, Run(purpose))
            return (), triggers, handed

        _, triggers, handed = over_paths(
            one_path, inputs[:count], [x[rows] for x in inputs[count:]]
        )
        return by_site(triggers), handed

    def payment_with(gaps: Array, handed: list[Array]) -> Array:
        coefficients = graph.by_node(ShiftCoefficients(gaps, *[jnp.zeros_like(gaps)] * 4))
        replay = Run("replay", coefficients, Shift(*jnp.zeros(3, gaps.dtype)))
        return payment(output_weights, graph.run([*inputs[:count], *handed], replay)[0])

    triggers, handed = run("watch", inputs, slice(None))
    is_thin = np.array(list(map(is_level, graph.sites))) & _are_at_ends(triggers)
    closeness, nearest = lax.top_k(-jnp.abs(triggers), NEAREST_PATHS)
    reach = -closeness[:, -1]
    is_thin &= jnp.isfinite(reach) & (reach > 0)

    def of_site(site: Array) -> list[Any]:
        rows = nearest[site]
        near, own = triggers[:, rows], [x[rows] for x in handed]
        # Another site may have the same boundary, so it is flipped both alone and with the others.
        alone = jnp.broadcast_to((jnp.arange(len(near)) == site)[:, None], near.shape)
        together = is_thin[:, None] & (jnp.abs(near) <= reach[:, None])
        gaps = jnp.where(jnp.stack([jnp.zeros_like(alone), alone, together]), -2 * near[None], 0)
        real, *flipped = lax.map(lambda x: jax.vmap(payment_with, (1, 0))(x, own), gaps)
        first, second = (real - one for one in flipped)
        jumps = jnp.where(jnp.abs(first) > jnp.abs(second), first, second) * jnp.sign(near[site])

        def weighted(moving: list[Any]) -> Array:
            return jnp.sum(
                jumps / reach[site] * run("differentiate", merged(moving, inputs), rows)[0][site]
            )

        return jax.grad(weighted)(moving)

    def add(site: Array, total: list[Any]) -> list[Any]:
        found = lax.cond(is_thin[site], functools.partial(of_site, site), lambda: nothing)
        return jax.tree.map(jnp.add, total, found)

    return lax.fori_loop(0, len(triggers), add, nothing)


def _are_at_ends(triggers: Array) -> Array:
    """By site, whether it has few distinct values beyond it, and seems to lie at an end."""
    ordered = jnp.sort(triggers, axis=1)
    is_new = jnp.isfinite(ordered) & (ordered != jnp.roll(ordered, 1, axis=1))
    beyond = jnp.minimum(*(jnp.sum(is_new & side, axis=1) for side in (ordered > 0, ordered < 0)))
    nearest = -lax.top_k(jnp.where(is_new, -jnp.abs(ordered), -jnp.inf), NEAREST_PATHS)[0]
    return (beyond < FEW_BEYOND) & are_even(nearest.T)


def are_even(nearest: Any) -> Any:
    """Whether the nearest paths are evenly spread. Their distances rise along the first axis."""
    first, quarter, last = (nearest[k] for k in (0, NEAREST_PATHS // 4 - 1, NEAREST_PATHS - 1))
    return (first < EVEN_FIRST * last) & (quarter < EVEN_QUARTER * last)
