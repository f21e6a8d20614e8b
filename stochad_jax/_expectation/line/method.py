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
from stochad_jax._expectation.line.pilot import are_usable, run_pilot
from stochad_jax._expectation.line.sites import Sites, add_bystanders, may_be_singular, roles_in
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph
from stochad_jax._expectation.staircase.chance import salt_from, uniforms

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
        self._is_singular = may_be_singular(graph, known, roles)
        # Then no number can show that the windows are needed, and they are never compiled.
        self.is_enough = all(role.is_proved for role in roles) and not self._is_singular
        if self._is_singular:
            roles = add_bystanders(graph, known, roles)
        # A node drops the derivative of an input that does not vary, and the noise's is needed.
        for value in filter(jaxprs.is_float, known):
            value.traits = value.traits._replace(varies=True)
        self.sites = Sites(graph, roles)
        self._payoff = Movable(graph, shared, Layout(laws, graph.inputs[shared:]), known)

    def gradients(
        self, inputs: list[Array], shares: list[Array], moving: list[Any], over_paths: Callable
    ) -> tuple[list[Any], list[Any], Outcome]:
        """The pathwise part and the jumps, in the `moving` inputs, which `over_paths` can map."""
        sites, shared, noise = self.sites, inputs[: self._shared], inputs[self._shared :]
        normals = in_normals(self._laws, noise)
        others = [None if name else leaf for name, leaf in zip(self._laws, noise, strict=True)]
        paths = Path(side_by_side(normals), others)
        task = Task(
            self._payoff, sites, self._is_singular, shared, paths, shares, moving, over_paths
        )

        luck = salt_from(paths.normals)
        pilot = run_pilot(self._payoff, sites, shared, paths, luck)
        accepted = are_usable(pilot, sites, pilot.directions)
        by_site = sites.by_site(accepted)
        coin = uniforms(paths.normals[:, 0], luck + 5) < 0.5
        measure = functools.partial(Task.measure, is_served=by_site, sizes=pilot.sizes, coin=coin)
        make_moves = schedule.for_each_site if sites.are_few else schedule.for_some_sites
        jumps = make_moves(task, pilot, accepted, measure, luck)

        evenly = jnp.full_like(jumps.direction, len(jumps.direction) ** -0.5)
        direction = jnp.where(jnp.any(jumps.direction != 0), jumps.direction, evenly)
        unknown = false_laws.unknown_floats(self._laws, noise)
        moments = false_laws.moments_of(normals, unknown, direction)
        is_false = false_laws.are_surprising(moments, len(paths.normals))
        outcome = Outcome(by_site[np.flatnonzero(~sites.is_bystander)], jumps.doubts, is_false)
        found = jax.tree.map(lambda x: jnp.where(jumps.doubts.any(), 0, x), jumps.gradient)
        return task.pathwise(direction), found, outcome
