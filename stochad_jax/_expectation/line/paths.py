"""Running a payoff at any place on the lines through its paths."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.line.affine import is_curved, keep_plain
from stochad_jax._expectation.line.dependence import Known, dependences
from stochad_jax._expectation.line.laws import Layout
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Graph, Result, Run
from stochad_jax._expectation.program.graph.sites import COMPARISONS
from stochad_jax._expectation.program.graph.splitting import in_stages
from stochad_jax._expectation.program.paths import by_site, worth
from stochad_jax._expectation.program.staging import staged


class Forced(NamedTuple):
    """A `Control`: by site, 1 or −1 to take its trigger for positive or not, and 0 to leave it."""

    side: Array

    @property
    def reports_tags(self) -> bool:
        return False

    def decide(self, node: Any, operands: Sequence[Any], trigger: Array, run: Run) -> Result:
        (outcome,) = jaxprs.bind(node.equation, operands)
        forced = (self.side > 0) == COMPARISONS[node.name][1]
        return [jnp.where(self.side == 0, outcome, forced), None], []

    def tilt(self, run: Run) -> tuple[Array, Array, list[Array]]:
        return jnp.zeros_like(self.side[:, :1], jnp.float32), jnp.array(False), []


class Path(NamedTuple):
    """One path's noise, or with a first axis that of all paths."""

    normals: Array
    others: list[Any]  # By leaf, with None for those that have a law.


class Track(NamedTuple):
    """What a path hands to the rest of the payoff, at each place on its line."""

    values: list[Any]  # At the path's own place.
    slopes: list[Any]  # None for the values that are the same all along the line.
    own_place: Array

    def at(self, place: Array) -> list[Any]:
        distance = place - self.own_place
        return [
            x if slope is None else x + distance.astype(x.dtype) * slope
            for x, slope in zip(self.values, self.slopes, strict=True)
        ]


class Movable:
    """A payoff in two stages. The first is affine in the noise, and so runs once for each line."""

    def __init__(self, graph: Graph, shared: int, layout: Layout, known: Known) -> None:
        # A node drops the derivative of an input that does not vary, and the noise's is needed.
        for value in filter(jaxprs.is_float, known):
            value.traits = value.traits._replace(varies=True)
        self.layout = layout
        self._first, self.rest = in_stages(graph, shared, lambda node: is_curved(node, known))
        moving = dependences(self._first, layout.laws, True)
        self._moves = [value in moving for value in self._first.outputs]
        keep_plain(self._first, moving)

    def handed(self, shared: list[Array], path: Path) -> list[Any]:
        """What the first stage hands on."""
        return self._first.run([*shared, *self.layout.leaves(*path)], Run("record"))[0]

    def track(self, shared: list[Array], path: Path, direction: Array) -> Track:
        """The line through one path."""

        def handed(normals: Array) -> tuple[list[Any], list[Any]]:
            values = self.handed(shared, path._replace(normals=normals))
            return [
                x if flag else None for x, flag in zip(values, self._moves, strict=True)
            ], values

        _, slopes, values = jax.jvp(handed, (path.normals,), (direction,), has_aux=True)
        return Track(values, slopes, jnp.dot(path.normals, direction, precision="highest"))

    def record(self, shared: list[Array], handed: list[Any]) -> tuple[list[Any], Array]:
        """The outputs and the triggers by site, with their derivatives."""
        outputs, triggers = self.rest.run([*shared, *handed], Run("record"))
        return outputs, joined(triggers)


class Lines:
    """The lines through all paths. Places are by path, and arrays by site have the paths last.

    `directions` is one unit vector for all paths, or one for each.
    """

    def __init__(
        self,
        payoff: Movable,
        shared: list[Array],
        shares: list[Array],
        paths: Path,
        directions: Array,
    ) -> None:
        is_common = directions.ndim == 1
        track = functools.partial(payoff.track, shared)
        self._tracks = jax.vmap(track, (0, None if is_common else 0), -1)(paths, directions)
        self.own_places = self._tracks.own_place

        rest = payoff.rest

        def watched(track: Track, place: Array) -> list[Array]:
            return rest.run([*shared, *track.at(place)], Run("watch"))[1]

        def replayed(track: Track, place: Array, sides: list[Forced]) -> list[Array]:
            return [worth(shares, rest.run([*shared, *track.at(place)], Run("replay", sides))[0])]

        sides = jnp.zeros((len(rest.sites), len(self.own_places)), jnp.int8)
        self._rest, self._watched = rest, self._staged(watched, self.own_places)
        self._replayed = self._staged(replayed, self.own_places, rest.by_node(Forced(sides)))

    def triggers(self, places: Array) -> Array:
        """By (site, path), the triggers at some places."""
        return by_site(self._watched(places))

    def worths(self, places: Array, sides: Array) -> Array:
        """The worths at some places, with the sites forced to some sides as in `Forced`."""
        return self._replayed(places, self._rest.by_node(Forced(sides)))[0]

    def _staged(
        self, function: Callable[..., list[Array]], *like: Any
    ) -> Callable[..., list[Array]]:
        fixed, structure = jax.tree.leaves(self._tracks), jax.tree.structure((self._tracks, *like))
        run = staged(
            lambda *arrays: function(*jax.tree.unflatten(structure, arrays)),
            fixed,
            jax.tree.leaves(like),
        )
        return lambda *last: run(*jax.tree.leaves(last))


def joined(triggers: list[Array]) -> Array:
    """One path's triggers by site."""
    return jnp.concatenate([x.ravel() for x in triggers])
