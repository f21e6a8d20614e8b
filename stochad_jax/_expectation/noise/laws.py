"""The laws that noise may have, and writing all such noise as one vector of standard normals."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from stochad_jax._expectation.program.graph.nodes import Graph, Node, Origin, Result, Run, Value
from stochad_jax._expectation.program.reading.reader import written_out

NAMES = ("normal", "uniform", "exponential")
CHOICES = (
    "law must be 'normal', 'uniform' or 'exponential', or a pytree like noise of those and None"
)

# The names of the scopes around a mean that has a law, and one whose law the user has named.
WITH_LAW, WITH_NAMED_LAW = "with_law", "with_law_named"

# For each leaf of the noise, the name of its law, or None if that is unknown.
Laws = tuple[str | None, ...]


def law_scope(is_named: Any, is_read: Any) -> AbstractContextManager[None]:
    """The scope by which a report learns whether a mean has a law, and from where."""
    if not (is_named or is_read):
        return nullcontext()
    return jax.named_scope(WITH_NAMED_LAW if is_named else WITH_LAW)


def check_names(law: Any) -> None:
    """Raise unless each leaf of `law` names a law."""
    for name in jax.tree.leaves(law):
        if not (isinstance(name, str) and name in NAMES):
            raise ValueError(f"{CHOICES}; got {name!r}.")


def by_leaf(law: Any, noise: Any) -> Laws:
    """The law of each leaf of the noise. One name may stand for a whole branch of it."""
    structure: Any
    names, structure = jax.tree.flatten(law, is_leaf=lambda x: x is None)
    try:
        branches = structure.flatten_up_to(noise)
    except (TypeError, ValueError):
        raise ValueError(
            f"{CHOICES}; got {law!r} for noise of the structure {jax.tree.structure(noise)}."
        ) from None
    pairs = [
        (name, x) for name, own in zip(names, branches, strict=True) for x in jax.tree.leaves(own)
    ]
    for name, leaf in pairs:
        if name and not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise ValueError(
                f"{CHOICES}; got {name!r} for a leaf of the type {leaf.dtype}. Only real numbers "
                "can have a law. Draw them outside the payoff, or give None for that leaf."
            )
    return tuple(name if leaf.size else None for name, leaf in pairs)


def to_normal(name: str, draws: Array) -> Array:
    """Draws of a law as standard normals that rise with them. NaN if they are out of its range."""
    if name == "normal":
        return draws
    # A generator gives the very end of the range about as often as any other float.
    least = float(jnp.finfo(draws.dtype).eps) / 4
    if name == "uniform":
        below, above = draws, 1 - draws
    else:
        below, above = -jnp.expm1(-draws), jnp.exp(-draws)
    tail = jnp.minimum(below, above)
    return jnp.sign(above - below) * ndtri(jnp.where(tail == 0, least, tail))


def from_normal(name: str, z: Array) -> Array:
    """Undo `to_normal`, without reaching either end of the range."""
    tail = lax.erfc(jnp.where(z > 0, z, -z) * 0.5**0.5) / 2
    tail = jnp.where(tail > 0, tail, jnp.finfo(z.dtype).tiny)
    if name == "uniform":
        return jnp.where(z > 0, jnp.minimum(1 - tail, 1 - jnp.finfo(z.dtype).epsneg), tail)
    return jnp.where(z > 0, -jnp.log(tail), -jnp.log1p(-tail))


@dataclasses.dataclass(eq=False)
class FromNormal(Node):
    """Uniform or exponential draws, from the normals that stand for them."""

    law: str = "uniform"

    @property
    def name(self) -> str:
        return "from normal"

    def run(self, inputs: Sequence[Any], run: Run) -> Result:
        return [from_normal(self.law, inputs[0])], []


def take_normals(graph: Graph, laws: Laws) -> None:
    """Make a graph take normals for each of its last inputs that has a law."""
    for k, name in enumerate(laws, len(graph.inputs) - len(laws)):
        if name in ("uniform", "exponential"):
            draws = graph.inputs[k]
            graph.inputs[k] = normals = Value(draws.aval, draws.traits)
            (like,), _ = written_out(lax.erf, [normals], Origin())
            graph.nodes.insert(0, FromNormal(like.equation, Origin(), [normals], [draws], law=name))


class NormalsLayout:
    """Where each leaf with a law lies in a path's vector of normals."""

    def __init__(self, laws: Laws, leaves: Sequence[Value]) -> None:
        self.laws, self._avals = laws, [leaf.aval for leaf in leaves]
        sizes = [
            math.prod(x.shape) if name else 0 for name, x in zip(laws, self._avals, strict=True)
        ]
        self._ends = np.cumsum([0, *sizes]).tolist()
        self.leaf_of_entry = np.repeat(np.arange(len(laws)), sizes)
        self.shapes = [aval.shape for aval in itertools.compress(self._avals, laws)]
        self.size = self._ends[-1]
        dtypes = itertools.compress((aval.dtype for aval in self._avals), laws)
        self.dtype = jnp.result_type(jnp.float32, *dtypes)

    def others(self, noise: Sequence[Array]) -> list[Any]:
        """The leaves that have no law, with None in place of the rest."""
        return [None if name else leaf for name, leaf in zip(self.laws, noise, strict=True)]

    def draws(self, z: Array) -> Array:
        """By (entry, path), the draws for which some normals stand."""
        return self._by_leaf(lambda name, z: z if name == "normal" else from_normal(name, z), z)

    def draws_per_normal(self, draws: Array, z: Array) -> Array:
        """The slopes of those draws in their normals."""

        def slope(name: str, draws: Array, z: Array) -> Array:
            if name == "normal":
                return jnp.ones_like(z)
            return jnp.exp((name == "exponential") * draws - z * z / 2) / math.sqrt(2 * math.pi)

        return self._by_leaf(slope, draws, z)

    def _by_leaf(self, function: Callable[..., Array], *arrays: Array) -> Array:
        leaves = zip(self.laws, self._ends, self._ends[1:], strict=False)
        return jnp.concatenate(
            [function(name, *(x[a:b] for x in arrays)) for name, a, b in leaves if name]
        )

    def leaves(self, z: Array, others: Sequence[Any]) -> list[Any]:
        """One path's noise, from its entries that have a law and a list of the other leaves."""
        return [
            z[start:end].reshape(aval.shape).astype(aval.dtype) if name else other
            for name, aval, start, end, other in zip(
                self.laws, self._avals, self._ends, self._ends[1:], others, strict=False
            )
        ]


def in_normals(laws: Laws, noise: Sequence[Array]) -> list[Array]:
    """The leaves that have a law, as normals of at least 32 bits and of one dtype."""
    known = [(name, leaf) for name, leaf in zip(laws, noise, strict=True) if name]
    dtype = jnp.result_type(jnp.float32, *(leaf for _, leaf in known))
    widened = (x.astype(jnp.promote_types(x.dtype, jnp.float32)) for _, x in known)
    return [to_normal(name, x).astype(dtype) for (name, _), x in zip(known, widened, strict=True)]


def side_by_side(leaves: Sequence[Array]) -> Array:
    """By (path, entry), all the entries of some leaves."""
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
