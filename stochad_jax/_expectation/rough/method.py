"""Choosing the parameters that are bumped, and joining their derivatives with the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.methods import Job
from stochad_jax._expectation.program.events.finder import is_staircase
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nested import CustomCall
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.rough.bumps import bumped
from stochad_jax._expectation.rough.square_roots import SquareRoots, fed_back_square_roots
from stochad_jax._expectation.subsets import split

# Each bumped parameter costs four prices or more. With more than this many, none is bumped.
MOST_BUMPED = 256

Derivative = Callable[[Job], Any]


def can_be_bumped(graph: Graph) -> bool:
    """Whether bumps would give the derivative that its code asks for, and do no harm."""
    return not any(map(jaxprs.is_complex, graph.inputs)) and not any(
        authors.is_users_stop(node)
        or node.name in primitives.STATEFUL | {"io_callback"}
        or (isinstance(node, CustomCall) and not node.origin.package and is_staircase(node))
        for node in graph.everything()
    )


class Bumps:
    """The method of bumps, for graphs that `can_be_bumped`. Their first inputs are `shared`."""

    def __init__(self, read: Callable[[], Graph], shared: int) -> None:
        self._graph = read()
        self.square_roots = (
            SquareRoots(read(), shared) if any(fed_back_square_roots(self._graph)) else None
        )

    def if_ragged(self, job: Job, found: Any, is_ragged: Array) -> Any:
        """What a method has found, or else bumps in all parameters, if they are few enough."""
        if (flags := _all_entries(job)) is None:
            return found

        def by_bumps() -> Any:
            return jax.tree.map(lambda x, y: x.astype(y.dtype), self._joined(job, flags), found)

        return lax.cond(is_ragged, by_bumps, lambda: found)

    def if_rough(self, job: Job, usual: Derivative, lawless: Derivative | None) -> Any:
        """`usual`, with bumps in the parameters that reach the roots, if those are rough.

        If `usual` rests on a law, `lawless` does not. All parameters are then bumped if they are
        few enough, and otherwise `lawless` serves those that do not reach the roots.
        """
        if self.square_roots is None:
            return usual(job)
        inputs = job.anchor or job.inputs
        is_rough = self.square_roots.are_rough(inputs)
        if lawless and (everything := _all_entries(job)):
            return lax.cond(is_rough, lambda: self._joined(job, everything), lambda: usual(job))

        def others(job: Job) -> Any:
            if not lawless:
                return usual(job)
            return lax.cond(is_rough, lambda: lawless(job), lambda: usual(job))

        if not (any(job.varies[: job.shared]) and self.square_roots.vary):
            return others(job)
        flags = self.square_roots.reached_by(inputs, job.varies)
        is_rough_and_few = is_rough & (sum(x.sum() for x in jax.tree.leaves(flags)) <= MOST_BUMPED)
        return self._joined(job, jax.tree.map(lambda x: x & is_rough_and_few, flags), others)

    def _joined(self, job: Job, flags: list[Any], others: Derivative | None = None) -> Any:
        """The flagged entries are bumped. Without `others`, those are all that vary."""
        count, by_bumps = job.shared, bumped(self._graph, job, flags)
        if job.directions is None:
            found = others(job) if others else [*by_bumps, *[None] * (len(job.inputs) - count)]
            return [*jax.tree.map(_chosen, flags, by_bumps, found[:count]), *found[count:]]
        terms = jax.tree.leaves(jax.tree.map(jnp.multiply, by_bumps, job.directions[:count]))
        total = jnp.asarray(
            sum(x.sum() for x in terms), jnp.result_type(jnp.float32, *job.output_weights)
        )
        if others is None:
            return total
        rest = jax.tree.map(lambda flag, x: jnp.where(flag, 0, x), flags, job.directions[:count])
        return total + others(job._replace(directions=[*rest, *job.directions[count:]]))


def _all_entries(job: Job) -> list[Any] | None:
    """Flags for all that varies, or None if that is too much, or includes the noise."""
    moving = split(job.inputs, job.varies)[0][: job.shared]
    size = sum(x.size for x in jax.tree.leaves(moving))
    if not 0 < size <= MOST_BUMPED or any(job.varies[job.shared :]):
        return None
    return jax.tree.map(lambda x: jnp.full(x.shape, True), moving)


def _chosen(flag: Array, by_bumps: Array, other: Array) -> Array:
    return jnp.where(jnp.broadcast_to(flag, other.shape), by_bumps, other)
