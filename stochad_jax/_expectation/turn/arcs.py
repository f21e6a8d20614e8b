"""The *arc* along which each path turns. It is cut into *cells*, and each of those is a *chord*.

Within a cell the draws go straight from one end to the other, so that a replay needs no costly
function of them. All arrays are by (entry, path).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.noise.laws import NormalsLayout
from stochad_jax._expectation.staircase.chance import bits, mixed_bits
from stochad_jax._lean import once
from stochad_jax._sobol.points import normal_of


class Arc(NamedTuple):
    layout: NormalsLayout
    normals: Array  # The real paths' own.
    towards: Array  # The normals that the paths would reach at a right angle.

    @classmethod
    def of(cls, layout: NormalsLayout, normals: Array, seed: Array) -> "Arc":
        entries, paths = normals.shape
        digits = mixed_bits(bits(entries, seed + 1)[:, None] + bits(paths, seed + 2)[None])
        return cls(layout, normals, normal_of(digits).astype(normals.dtype))

    def normals_at(self, cells: Array, length: Array) -> Array:
        """After this many cells, which may differ by path. Each cell has this angle.

        A chord lies inside its arc. Its ends are moved out, to keep the variance at 1 on average.
        """
        angle, scale = jnp.atleast_1d(cells * length)[None], 1 + length**2 / 12
        cosine, sine = (once(scale * function(angle)) for function in (jnp.cos, jnp.sin))
        return self.normals * cosine + self.towards * sine

    def chord(self, cell: Array, length: Array) -> "Chord":
        """The chord of one cell for each path."""
        start, end = (self.layout.draws(self.normals_at(cell + k, length)) for k in (0, 1))
        return Chord(start, end - start)


class Chord(NamedTuple):
    """A *place* on it runs from 0 to 1."""

    start: Array
    change: Array

    def at(self, place: Array) -> Array:
        return self.start + place[None] * self.change
