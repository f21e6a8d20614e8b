"""The method of the line: preparing a graph, and the gradient of the sites that it can serve."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line import false_laws, schedule
from stochad_jax._expectation.line.dependence import dependences
from stochad_jax._expectation.line.laws import Laws, Layout, in_normals, side_by_side, take_normals
from stochad_jax._expectation.line.measuring import Task
from stochad_jax._expectation.line.paths import Movable, Path
from stochad_jax._expectation.line.pilot import are_usable, or_evenly, run_pilot
from stochad_jax._expectation.line.sites import (
    Role,
    Sites,
    add_bystanders,
    after_other_noise,
    may_be_singular,
    roles_in,
)
from stochad_jax._expectation.line.straight.method import Straight
from stochad_jax._expectation.line.straight.payoff import Payoff
from stochad_jax._expectation.line.straight.rewriting import straightened
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.program.paths import derivative_of
from stochad_jax._expectation.staircase.chance import salt_from, uniforms
from stochad_jax._expectation.subsets import merged

# Each site of a straight payoff is measured on every path, in a time that grows with the square of
# their number. With more than this it is better to search for the roots of a few on each path.
MOST_STRAIGHT = 32

REFUSED = (
    "No line crosses its boundary just once, and steeply enough. Write a band as two comparisons, "
    "and a test of many single draws as any(u < p)."
)


class Outcome(NamedTuple):
    """What the paths have shown."""

    is_accepted: Array  # By site, whether the pilot has found a direction for it.
    doubts: Array  # A flag for each field of `Doubts`. Any of them leaves all sites to the windows.
    is_false: false_laws.Moments  # Flags for the ways in which the law is false.

    @property
    def is_served(self) -> Array:
        return self.is_accepted & ~self.doubts.any()


class Line:
    """The pathwise derivative of a graph, and the jumps of those sites that the line can serve.

    It takes over the graph, whose first `shared` inputs are the same on all paths. The others have
    these laws. `roles` says for each group of sites what the graph shows about it.
    """

    def __init__(self, graph: Graph, shared: int, laws: Laws, paths: int) -> None:
        self._shared, self._laws = shared, laws
        take_normals(graph, laws)
        known = dependences(graph, laws, True)
        self.roles = roles = roles_in(graph, known, laws, paths)
        self.has_sites = any(not role.obstacle for role in roles)
        if not self.has_sites:
            return
        self._is_singular, straight = may_be_singular(graph, known, roles), None
        is_simple = not (self._is_singular or any(role.obstacle for role in roles))
        layout = Layout(laws, graph.inputs[shared:])
        if is_simple and len(graph.sites) <= MOST_STRAIGHT:
            straight = straightened(graph, shared, known, after_other_noise(graph, laws))
        if straight:
            self.roles = roles = [Role("", is_proved=True)] * len(roles)
        # Then no number can show that the windows are needed, and they are never compiled.
        self.is_enough = all(role.is_proved for role in roles) and not self._is_singular
        if self._is_singular:
            roles = add_bystanders(graph, known, roles)
        self.sites = Sites(graph, roles)
        self._payoff = (
            Payoff(straight, shared, layout) if straight else Movable(graph, shared, layout, known)
        )

    @property
    def runs_forwards(self) -> bool:
        """Whether it has a forward mode. A payoff that is not straight has little to share."""
        return not self.has_sites or isinstance(self._payoff, Payoff)

    def derivative(
        self,
        inputs: list[Array],
        shares: list[Array],
        moving: list[Any],
        over_paths: Callable,
        directions: list[Any] | None = None,
    ) -> tuple[Any, Outcome]:
        """The gradient in the `moving` inputs, or its product with some `directions`.

        It lacks the jumps of the sites that the outcome does not show as served. `over_paths` maps
        a function over the moving inputs.
        """
        count, noise = self._shared, inputs[self._shared :]
        normals = in_normals(self._laws, noise)
        others = [None if name else leaf for name, leaf in zip(self._laws, noise, strict=True)]
        given = self.sites, inputs[:count], Path(side_by_side(normals), others), shares
        if isinstance(self._payoff, Payoff):
            straight, is_accepted = (
                Straight(self._payoff, *given),
                jnp.ones(len(self.sites.group), bool),
            )

            def total(moving: list[Any]) -> tuple[Array, tuple[Array, Array]]:
                moved = merged(moving, [*inputs[:count], *others])
                return straight.total(
                    moved[:count], moved[count:], over_paths, directions is not None
                )

            found, (doubts, direction) = derivative_of(total, moving, directions)
        else:
            task = Task(self._payoff, *given, self._is_singular, moving, over_paths)
            found, is_accepted, doubts, direction = _by_search(task)
        unknown = false_laws.unknown_floats(self._laws, noise)
        moments = false_laws.moments_of(normals, unknown, direction)
        return found, Outcome(
            is_accepted, doubts, false_laws.are_surprising(moments, len(noise[0]))
        )


def _by_search(task: Task) -> tuple[list[Any], Array, Array, Array]:
    """The gradient, the first two fields of the `Outcome`, and the main direction."""
    sites, paths = task.sites, task.paths
    luck = salt_from(paths.normals)
    pilot = run_pilot(task.payoff, sites, task.shared, paths, luck)
    accepted = are_usable(pilot, sites, pilot.directions)
    by_site = sites.by_site(accepted)
    coin = uniforms(paths.normals[:, 0], luck + 5) < 0.5
    measure = functools.partial(Task.measure, is_served=by_site, sizes=pilot.sizes, coin=coin)
    make_moves = schedule.for_each_site if sites.are_few else schedule.for_some_sites
    jumps = make_moves(task, pilot, accepted, measure, luck)
    direction = or_evenly(jumps.direction)
    found = jax.tree.map(
        lambda x, pathwise: jnp.where(jumps.doubts.any(), 0, x) + pathwise,
        jumps.gradient,
        task.pathwise(direction),
    )
    return found, by_site[np.flatnonzero(~sites.is_bystander)], jumps.doubts, direction
