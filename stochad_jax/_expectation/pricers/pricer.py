"""A traced pricer, whose value is its own and whose tangents come from its decomposition."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from stochad_jax._expectation.derivatives.attached import Attached, tangents_of
from stochad_jax._expectation.derivatives.curvature import is_moved
from stochad_jax._expectation.derivatives.either_mode import LinearMap
from stochad_jax._expectation.derivatives.fingerprints import Fingerprint
from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.draws.marks import Mark
from stochad_jax._expectation.draws.mean import known_numbers
from stochad_jax._expectation.noise.laws import Laws, law_scope
from stochad_jax._expectation.pricers.decomposition import Decomposition
from stochad_jax._expectation.pricers.given import with_noise
from stochad_jax._expectation.pricers.means import Averager, Call
from stochad_jax._expectation.pricers.preparing import without_calls
from stochad_jax._expectation.pricers.refusals import check_whole
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags
from stochad_jax._expectation.subsets import merged, split
from stochad_jax._expectation.transform import mean_of
from stochad_jax._operators.rule import Rule


@dataclasses.dataclass(frozen=True)
class _Average:
    """An `Averager` that JAX can recognise on a later call."""

    rule: Rule

    def __call__(self, call: Call) -> list[Array]:
        return mean_of(self.rule, call.known, call.payoff, call.params, call.noise)


class Pricer(Attached):
    """A pricer's jaxpr, as a function of those of its `inputs` that are traced.

    `laws` is by input. `usual_law` is that of all other noise that the pricer does not draw.
    """

    def __init__(
        self,
        rule: Rule,
        jaxpr: jaxprs.Jaxpr,
        inputs: Sequence[Any],
        laws: Laws,
        usual_law: str | None,
        reads_draws: bool,
    ) -> None:
        self.rule, self.jaxpr, self._laws, self._usual_law = rule, jaxpr, laws, usual_law
        self._fixed = split(inputs, list(map(jaxprs.is_known, inputs)))[0]
        self.average, self._fingerprint = _Average(rule), Fingerprint(jaxpr)
        self._reads, variables = reads_draws, jaxprs.opened(jaxpr)[0].invars
        self.may_vary = [
            x is None and jaxprs.is_float(v) for x, v in zip(self._fixed, variables, strict=True)
        ]
        self._decompositions: dict[tuple, tuple[Decomposition, list[Any]]] = {}

    def results(self, inputs: Sequence[Any]) -> list[Array]:
        """The pricer's results, from all the inputs."""
        is_read = self._reads and samplers.has_law(self.jaxpr)
        with self.rule.scope(), law_scope(self._usual_law or any(self._laws), is_read):
            return self([x for x in inputs if not jaxprs.is_known(x)])

    def _whole(self, traced: Sequence[Any]) -> list[Any]:
        given = iter(traced)
        return [next(given) if x is None else x for x in self._fixed]

    def _value(self, inputs: list[Array]) -> list[Array]:
        return jaxprs.evaluate(self._fingerprint.first_copy(), self._whole(inputs))

    def _decomposed(self, varies: Flags) -> tuple[Decomposition, list[Any]]:
        """The decomposition for a derivative in the flagged inputs, and its own first inputs."""
        if tuple(varies) not in self._decompositions:
            known = known_numbers(self._fixed)
            numbers = tuple(x if x is None else x.tobytes() for x in known)
            key = "plan", tuple(self.may_vary), numbers, self._laws, self._usual_law, self._reads
            make = functools.partial(self._new_decomposition, varies, known)
            with jax.numpy_dtype_promotion("standard"):  # The user's code has been traced already.
                self._decompositions[tuple(varies)] = self._fingerprint.remembered(
                    varies, key, make
                )
        return self._decompositions[tuple(varies)]

    def _new_decomposition(
        self, varies: Flags, known: list[Any]
    ) -> tuple[Decomposition, list[Any]]:
        def with_numbers(*inputs: Any) -> list[Any]:
            return jaxprs.evaluate(self.jaxpr, merged(known, inputs))

        jaxpr = self.jaxpr
        if any(x is not None for x in known):
            jaxpr = jaxprs.trace(with_numbers, jaxprs.opened(jaxpr)[0].invars)
        jaxpr, constants = jaxprs.with_constants_as_inputs(without_calls(jaxpr))
        given = [Mark.NONE] * len(constants)
        for is_moved_now, may_vary in zip(varies, self.may_vary, strict=True):
            given.append(Mark.MOVING if is_moved_now else Mark.MAY_VARY if may_vary else Mark.NONE)
        named = [*[None] * len(constants), *self._laws]
        given, laws = with_noise(jaxpr, given, named, self._usual_law)
        return Decomposition(jaxpr, given, laws, [*constants, *known], self._reads), constants

    def refusals(self, varies: Flags) -> list[str]:
        """For each output, why it has no derivative in the flagged inputs, or ""."""
        check_whole(self.jaxpr)
        return self._decomposed(varies)[0].refusals

    def run(
        self, varies: Flags, inputs: Sequence[Any], average: Averager, is_tour: bool = False
    ) -> list[Any]:
        """The outputs by the decomposition, from all the inputs."""
        decomposition, constants = self._decomposed(varies)
        with jax.numpy_dtype_promotion("standard"):
            return decomposition.run(average, [*constants, *inputs], is_tour)

    def _tangents(
        self, inputs: list[Array], directions: list[Any], results: list[Array]
    ) -> list[Array]:
        moves = iter(map(is_moved, directions))
        varies = [x is None and next(moves) for x in self._fixed]
        refusals = self.refusals(varies)
        are_floats = [jnp.issubdtype(y.dtype, jnp.inexact) for y in results]
        if any(refusals) and all(
            refusal or not flag for refusal, flag in zip(refusals, are_floats, strict=True)
        ):
            _refuse(next(filter(None, refusals)))
        found = tangents_of(
            lambda x: self.run(varies, self._whole(x), self.average), inputs, directions
        )
        moved = [x for x in directions if is_moved(x)]
        for k, refusal in enumerate(refusals):
            if refusal:  # That raises only if this output's derivative is asked for.
                rule = functools.partial(_refuse, refusal)
                (found[k],) = LinearMap(
                    rule, rule, rule, (jax.typeof(results[k]).to_tangent_aval(),)
                )([], moved)
        return found


def _refuse(reason: str, *_: Any) -> NoReturn:
    raise NotImplementedError(reason)
