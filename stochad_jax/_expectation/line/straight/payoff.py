"""A straight payoff in two stages. The first is affine in the noise, and hands on the margins."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.line.affine import is_curved, keep_plain
from stochad_jax._expectation.line.dependence import dependences
from stochad_jax._expectation.line.laws import Layout
from stochad_jax._expectation.line.paths import Track, joined
from stochad_jax._expectation.line.straight.narrowing import narrow
from stochad_jax._expectation.line.straight.rewriting import Straightened
from stochad_jax._expectation.program.graph.nodes import Graph, Node, Result, Run
from stochad_jax._expectation.program.graph.splitting import in_stages, pruned
from stochad_jax._expectation.program.paths import worth
from stochad_jax._expectation.subsets import merged, split

# The first stage is turned into a matrix if a path has at most this many normals, or no more than
# the stage has operations, as in a Python loop. A product with that takes less code.
FEW_ENTRIES = 128


class Given(NamedTuple):
    """A `Control` that sets each site's outcome, so that no margin is read."""

    outcome: Array

    @property
    def reports_tags(self) -> bool:
        return False

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        return [self.outcome, None], []

    def tilt(self, run: Run) -> tuple[Array, Array, list[Array]]:
        raise NotImplementedError("A straight payoff has no ranking.")


class Sample(NamedTuple):
    """One path, or many. It has been through the first stage, where the noise *changes* values.

    A change is a value less what it would be if all normals were 0.
    """

    others: list[Any]  # By leaf, the noise that has no law.
    handed: list[Any]  # For the second stage: the changes, and the values that have none.
    changes: Any  # Those of the margins.


class Linear(NamedTuple):
    """The first stage for one path, whose last value holds the margins."""

    origins: list[Any]  # What it hands on if all normals are 0.
    changes: Callable[[Array], list[Any]]  # Those that some normals make, or None where none can.

    def sample(self, others: list[Any], normals: Array) -> Sample:
        changes = self.changes(normals)
        return Sample(others, merged(changes, self.origins)[:-1], changes[-1])

    def track(self, path: Sample, slopes: list[Any], own_place: Array) -> Track:
        """What the second stage is handed along a line, apart from the margins."""
        parts = zip(path.handed, self.origins, slopes, strict=False)
        values = [x if slope is None else origin + x for x, origin, slope in parts]
        return Track(values, slopes[:-1], own_place)


class Payoff:
    """All methods are for one path, and take first the inputs that all paths share."""

    def __init__(self, straight: Straightened, shared: int, layout: Layout) -> None:
        graph, margins, for_margins = straight.gathered
        graph = pruned(graph)
        narrow(graph, dependences(graph, layout.laws, True))
        known = dependences(graph, layout.laws, True)

        def is_late(node: Node) -> bool:
            return margins in node.inputs or is_curved(node, known)

        first, rest = in_stages(graph, shared, is_late)
        handed = [*(value for value in first.outputs if value is not margins), margins]
        self._first = Graph(first.inputs, [*dict.fromkeys(for_margins + first.nodes)], handed)
        self.rest = Graph(rest.inputs[:shared] + handed, rest.nodes, rest.outputs)
        moving = dependences(self._first, layout.laws, True)
        self._moves, self._layout = [value in moving for value in handed], layout
        self._origin = np.zeros(layout.size, layout.dtype)
        is_short = layout.size <= max(FEW_ENTRIES, len(self._first.nodes))
        self._is_tabulated = is_short and all(layout.laws)
        keep_plain(self._first, moving, not self._is_tabulated)
        self.has_barrier, self.members = straight.has_barrier, margins.aval

    def margins(self, shared: list[Array], others: list[Any], normals: Array) -> Array:
        """The margins, as computed from the prices themselves."""
        return self._first.run([*shared, *self._layout.leaves(normals, others)], Run("watch"))[0][
            -1
        ]

    def linear(self, shared: list[Array], others: list[Any], run: Run) -> Linear:
        def handed(normals: Array) -> tuple[list[Any], list[Any]]:
            inputs = [*shared, *self._layout.leaves(normals, others)]
            values = self._first.run(inputs, run)[0]
            return split(values, self._moves)[0], values

        _, changes, origins = jax.linearize(handed, self._origin, has_aux=True)
        if not self._is_tabulated:
            return Linear(origins, changes)
        tables = jax.vmap(changes)(np.eye(len(self._origin), dtype=self._origin.dtype))
        return Linear(origins, lambda z: jax.tree.map(functools.partial(_times, z), tables))

    def worth(
        self, shared: list[Array], shares: list[Array], handed: list[Any], outcomes: Array, run: Run
    ) -> Array:
        """That of a path with these outcomes, by site."""
        unread = np.zeros(self.members.shape, self.members.dtype)
        given = run._replace(by_node=self.rest.by_node(Given(outcomes)))
        return worth(shares, self.rest.run([*shared, *handed, unread], given)[0])

    def least(self, shared: list[Array], handed: list[Any], by_member: Array) -> Array:
        """By site, the least of some numbers over its members."""
        inputs = [*shared, *handed, by_member.astype(self.members.dtype)]
        return joined(self.rest.run(inputs, Run("watch"))[1])


def _times(normals: Array, table: Array) -> Array:
    return jnp.tensordot(normals, table, 1, precision="highest").astype(table.dtype)
