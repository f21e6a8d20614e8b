"""The call of `expectation` that stands for the sums of one cut."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.keys import SHARED_KEY, Keys
from stochad_jax._expectation.draws.marks import Mark
from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.pricers import shrinking
from stochad_jax._expectation.pricers.cuts import Cut, Program
from stochad_jax._expectation.pricers.labels import Label, shrunk_shape
from stochad_jax._expectation.pricers.mirrors import NEGATED
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.reading import authors
from stochad_jax._expectation.transform import Known

# A draw keeps its law beside a common value that comes from it, if that has no more entries than
# this many paths have. The moments by which draws are matched are such values.
MOST_COMMON_PATHS = 4


class Call(NamedTuple):
    """The arguments of one mean."""

    payoff: Callable[[list[Any], list[Array]], list[Array]]
    params: list[Any]
    noise: list[Array]
    known: Known
    varies: list[bool]  # For the params, and then the noise.
    notes: list[str]


Averager = Callable[[Call], list[Array]]


class Means:
    """`laws` holds those of the program's inputs. With `reads`, those of its draws are read."""

    def __init__(self, cut: Cut, laws: dict[Any, str], reads: bool, known: Sequence[Any]) -> None:
        self.cut, program = cut, cut.program
        self.results = [total.result for total in cut.totals]
        sources = _lawful_sources(cut)
        draws = [
            program.made_by[v] for v in dict.fromkeys(sources.values()) if v in program.made_by
        ]
        draws = [one for one in draws if reads and samplers.law_of(one)]
        self._keys = keys = Keys(program.jaxpr, [v for v, _ in cut.leaves], draws, known)

        # A draw that equals an earlier one is that one, if both are leaves in the same way.
        by_leaf = dict(cut.leaves)
        self._twins = {
            v: w for v, w in keys.twins.items() if by_leaf.get(v, 0) == by_leaf.get(w, 1)
        }
        others = {v for pair in keys.twins.items() if pair[0] not in self._twins for v in pair}
        clashing = [x for x in draws if x in keys.clashing or x.outvars[0] in others]
        self.notes = [SHARED_KEY.format(authors.source_line_of(one)) for one in clashing]
        read = {one.outvars[0]: samplers.law_of(one) for one in draws if one not in clashing}
        self._leaves = [leaf for leaf in cut.leaves if leaf[0] not in self._twins]
        self._laws, self._given_laws = (
            tuple(_law(program, known_laws, sources.get(leaf), *leaf) for leaf in self._leaves)
            for known_laws in (laws | read, laws)
        )
        # Keys that have also made some other leaf cannot be compared with all their kin.
        own_keys = {v for v, _ in cut.leaves if samplers.may_be_key(v)}
        rest = [v for v, _ in cut.leaves if v not in own_keys]
        self._reads = reads and own_keys.isdisjoint(slices.needed(program.jaxpr, rest)[1])

    def __call__(self, values: slices.Values, inputs: Sequence[Any], average: Averager) -> None:
        """Add the sums to the `values`, which follow from the program's `inputs`."""
        cut, jaxpr = self.cut, self.cut.program.jaxpr
        shared = dict(zip(cut.shared, slices.computed(jaxpr, cut.shared, values), strict=True))
        # What is known while tracing stays so for the reading, as the knots of a table do.
        marks = cut.program.marks
        passed = [
            v for v, x in shared.items() if Mark.MAY_VARY in marks[v] or not jaxprs.is_known(x)
        ]
        whole = slices.computed(jaxpr, [v for v, _ in self._leaves], values)
        noise = [_by_path(x, label) for x, (_, label) in zip(whole, self._leaves, strict=True)]

        def payoff(params: list[Any], own: list[Array]) -> list[Array]:
            known = {
                (v, cut.common): x
                for v, x in (shared | dict(zip(passed, params, strict=True))).items()
            }
            for (variable, label), x in zip(self._leaves, own, strict=True):
                known[variable, label] = x.reshape(shrunk_shape(variable.aval.shape, label))
            known |= {(v, x): known[self._twins[v], x] for v, x in cut.leaves if v in self._twins}
            shrinking.run(cut.steps, known)
            return [known[v, cut.common] for v in self.results]

        def with_laws(laws: Laws) -> list[Array]:
            varies = [Mark.VARIES in marks[v] for v in (*passed, *(v for v, _ in self._leaves))]
            params, known = [shared[v] for v in passed], Known(laws, self._reads)
            return average(Call(payoff, params, noise, known, varies, self.notes))

        lawful, lawless = (functools.partial(with_laws, x) for x in (self._laws, self._given_laws))
        are_apart = self._keys.is_sure or self._keys.are_apart(lax.stop_gradient(inputs))
        if jaxprs.is_known(are_apart):
            means = lawful() if are_apart else lawless()
        else:
            means = lax.cond(are_apart, lawful, lawless)
        for variable, mean in zip(self.results, means, strict=True):
            values[variable] = (float(cut.paths) * mean).astype(variable.aval.dtype)


def _lawful_sources(cut: Cut) -> dict[tuple[Any, Label], Any]:
    """By leaf, the draw or input that it picks its entries from, if nothing else reads that."""
    program, uses = cut.program, collections.Counter[Any]()
    sources = {leaf: program.source(leaf[0]) for leaf in cut.leaves}
    for variable, _ in cut.leaves:
        uses.update(slices.needed(program.jaxpr, [variable])[1])
    for variable in (v for v in cut.shared if Mark.SINGLE in program.marks[v]):
        touched = slices.needed(program.jaxpr, [variable])[1]
        size = variable.aval.size * cut.paths
        uses.update(v for v in touched if size > MOST_COMMON_PATHS * v.aval.size)
    return {leaf: v for leaf, v in sources.items() if v is not None and uses[v] == 1}


def _law(
    program: Program, laws: dict[Any, Any], source: Any, leaf: Any, label: Label
) -> str | None:
    law = laws.get(source)
    if any(along and along.copies == NEGATED for along in label) and law != "normal":
        return None
    if (draw := program.made_by.get(source)) and samplers.is_sobol(draw):
        # The points of one set are not independent, so a path may have only one of them.
        axis = draw.invars[0].aval.ndim
        return law if leaf is source and shrunk_shape(leaf.aval.shape, label)[axis] == 1 else None
    return law


def _by_path(x: Array, label: Label) -> Array:
    """An array with the paths along a new first axis, and without any other axis of one entry."""
    shape, places = list[int](), dict[int, int]()
    for axis, length in enumerate(x.shape):
        done = 1
        own = [(k, along) for k, along in enumerate(label) if along and along.axis == axis]
        for k, along in sorted(own, key=lambda pair: pair[1].blocks):
            places[k], shape = len(shape) + 1, [*shape, along.blocks // done, along.paths]
            done = along.blocks * along.paths
        shape.append(length // done)
    x = jnp.moveaxis(x.reshape(shape), [places[k] for k in sorted(places)], range(len(places)))
    for k, halves in enumerate(label):
        if halves and halves.copies:
            x = jnp.stack([x, -x if halves.copies == NEGATED else x], k)
    return x.reshape(-1, *(length for length in x.shape[len(label) :] if length > 1))
