"""The mean of a payoff that draws its own numbers. Its derivatives take those as noise."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.derivatives.attached import as_fixed, tangents_of
from stochad_jax._expectation.derivatives.curvature import is_moved
from stochad_jax._expectation.derivatives.gradient import Noise
from stochad_jax._expectation.derivatives.mean import Mean
from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.keys import SHARED_KEY, Keys
from stochad_jax._expectation.draws.lifting import is_fixed_draw, with_draws_lifted
from stochad_jax._expectation.draws.marks import Mark, Marks
from stochad_jax._expectation.noise.laws import Laws
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._expectation.program.loops.rolling import with_scans
from stochad_jax._expectation.program.reading import authors
from stochad_jax._operators.rule import Rule

# Keys that come from several inputs are compared on about this many paths.
CHECKED_PATHS = 32


def may_read(jaxpr: jaxprs.Jaxpr) -> bool:
    """Whether a payoff has draws whose law may be read. Those of an 'rbg' key join the paths."""
    equations = list(jaxprs.with_inner(jaxprs.opened(jaxpr)[0].eqns))
    dtypes = {str(v.aval.dtype) for one in equations for v in one.invars if samplers.is_key(v)}
    return samplers.has_law(jaxpr) and not any("rbg" in dtype for dtype in dtypes)


class Draws:
    """One path's jaxpr, parted into its draws and a `payoff` that takes them as inputs.

    Its first inputs are the same on all paths. `varies` flags all inputs, and `laws` is for the
    others. `known` is as `Keys` takes it. Unless it `reads`, only Poisson counts gain from it.
    """

    def __init__(
        self,
        jaxpr: jaxprs.Jaxpr,
        varies: Flags,
        laws: Laws,
        known: Sequence[Any],
        reads: bool = True,
    ) -> None:
        inputs, self._count = jaxprs.opened(jaxpr)[0].invars, len(varies) - len(laws)
        given = [Mark.MOVING if flag else Mark.NONE for flag in varies]
        for k, leaf in enumerate(inputs[self._count :], self._count):
            given[k] |= Mark.OWN | (Mark.SAMPLE if jaxprs.is_float(leaf) else Mark.NONE)
        self._jaxpr = jaxpr = with_draws_lifted(with_scans(jaxpr), given)
        inner, marks = jaxprs.opened(jaxpr)[0], Marks(jaxpr, given)
        fixed = [
            one
            for one in slices.needed(jaxpr, inner.outvars)[0]
            if is_fixed_draw(one) and not samplers.is_sobol(one)
            if Mark.RANDOM not in marks.together(one.invars)
            if Mark.VARIES not in marks.together(one.outvars)
        ]
        self._held = [one.outvars[0] for one in fixed if samplers.called(one) == "held"]
        own = [one for one in fixed if Mark.OWN in marks[one.invars[0]]]
        self.keys = Keys(jaxpr, inner.outvars, [x for x in own if samplers.law_of(x)], known)
        self.notes = [SHARED_KEY.format(authors.source_line_of(one)) for one in self.keys.clashing]

        clashing = {one.outvars[0] for one in self.keys.clashing}
        by_result = {one.outvars[0]: samplers.law_of(one) for one in own}
        drawn = {v: law if reads and v not in clashing else None for v, law in by_result.items()}
        touched = slices.needed(jaxpr, inner.outvars, {*drawn, *self._held})[1]
        leaves = dict(zip(inner.invars[self._count :], laws, strict=True))
        leaves = {
            v: law
            for v, law in (leaves | drawn).items()
            if v in touched or v in self.keys.twins.values()
        }
        self._leaves = [v for v in leaves if v not in self.keys.twins]
        self._new = [v for v in self._leaves if v in drawn]
        self.laws: Laws = tuple(leaves[v] for v in self._leaves)
        self.given_laws: Laws = tuple(None if v in drawn else leaves[v] for v in self._leaves)
        self.is_of_use = self.laws != self.given_laws or any(
            samplers.called(x) == "count_normal" for x in own
        )
        # A rate that is not differentiated stays with its draw, which has no derivative at all.
        counts = [x.invars[1] for x in own if samplers.is_poisson(x)]
        rates = slices.needed(jaxpr, counts, self._held)[1]
        self._are_fixed = [
            v in rates and jaxprs.is_float(v) and not x
            for v, x in zip(inner.invars, varies, strict=True)
        ]

        def payoff(*arrays: Array) -> list[Array]:
            values = slices.values_of(jaxpr, [*arrays[: self._count], *[None] * len(laws)])
            values |= zip([*self._held, *self._leaves], arrays[self._count :], strict=True)
            values |= {twin: values[first] for twin, first in self.keys.twins.items()}
            return slices.computed(jaxpr, inner.outvars, values)

        arguments = [*inner.invars[: self._count], *self._held, *self._leaves]
        self.payoff, self._constants = jaxprs.with_constants_as_inputs(
            jaxprs.trace(payoff, arguments)
        )
        self.drawn, self.are_apart = jax.jit(self._drawn), jax.jit(self._are_apart)

    def placed(self, inputs: Sequence[Any], drawn: Sequence[Any]) -> list[Any]:
        """The inputs of the `payoff`, from the old ones and from what `drawn` has given."""
        by_variable = dict(zip(jaxprs.opened(self._jaxpr)[0].invars, inputs, strict=True))
        by_variable |= zip([*self._held, *self._new], drawn, strict=True)
        rest = [by_variable[v] for v in (*self._held, *self._leaves)]
        return [*self._constants, *inputs[: self._count], *rest]

    def with_fixed_rates(self, inputs: list[Array]) -> list[Array]:
        return [as_fixed(x) if flag else x for x, flag in zip(inputs, self._are_fixed, strict=True)]

    def _drawn(self, inputs: list[Array]) -> list[Array]:
        """The rates that are held, and the draws of all paths."""
        shared = inputs[: self._count]

        def one_path(noise: list[Array]) -> tuple:
            values = slices.values_of(self._jaxpr, [*shared, *noise])
            return tuple(slices.computed(self._jaxpr, x, values) for x in (self._held, self._new))

        held, leaves = jax.vmap(one_path, out_axes=(None, 0))(inputs[self._count :])
        return [*held, *leaves]

    def _are_apart(self, inputs: list[Array]) -> Array:
        inputs = lax.stop_gradient(inputs)
        some = [x[:: max(len(x) // CHECKED_PATHS, 1)] for x in inputs[self._count :]]
        return jax.vmap(lambda x: self.keys.are_apart([*inputs[: self._count], *x]))(some).all()


def known_numbers(inputs: Sequence[Any]) -> list[Any]:
    """Copies of those inputs that hold known flags or whole numbers, and otherwise None."""
    kinds = (getattr(x.dtype, "kind", "") if jaxprs.is_known(x) else "" for x in inputs)
    return [
        np.array(x) if kind in ("b", "i") else None for x, kind in zip(inputs, kinds, strict=True)
    ]


class DrawingMean(Mean):
    """A `Mean` whose jaxpr `may_read`. `known` is for its shared inputs."""

    def __init__(
        self,
        rule: Rule,
        jaxpr: jaxprs.Jaxpr,
        known: list[Any],
        continuous_calls: frozenset[Hashable],
        noise: Noise,
        reads: bool,
    ) -> None:
        super().__init__(rule, jaxpr, len(known), continuous_calls, noise)
        self._known, self._reads = [*known, *[None] * len(noise.laws)], reads

    def _tangents(
        self, inputs: list[Array], directions: list[Any], means: list[Array]
    ) -> list[Array]:
        varies, laws = [is_moved(x) for x in directions], self._noise.laws
        make = functools.partial(Draws, self.jaxpr, varies, laws, self._known, self._reads)
        numbers = tuple(x if x is None else x.tobytes() for x in self._known)
        with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
            draws = self._fingerprint.remembered(
                varies, ("draws", laws, numbers, self._reads), make
            )
        if not draws.is_of_use:
            return super()._tangents(inputs, directions, means)

        def with_laws(laws: Laws, inputs: list[Array]) -> list[Array]:
            noise = Noise(laws, len(inputs[-1]) if any(laws) else 0)
            shared = len(inputs) - len(laws)
            return Mean(self.rule, draws.payoff, shared, self._continuous_calls, noise)(inputs)

        def mean(inputs: list[Array]) -> list[Array]:
            lawful, lawless = (
                functools.partial(with_laws, x) for x in (draws.laws, draws.given_laws)
            )
            inputs = draws.with_fixed_rates(inputs)
            own = draws.placed(inputs, draws.drawn(lax.stop_gradient(inputs)))
            if draws.keys.is_sure or draws.laws == draws.given_laws:
                return lawful(own)
            return lax.cond(draws.are_apart(inputs), lambda: lawful(own), lambda: lawless(own))

        return tangents_of(mean, inputs, directions)
