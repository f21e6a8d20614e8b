"""Telling whether draws are independent, by comparing the data of their keys.

Different variables prove nothing: fold_in(k, i) can equal split(k, n)[i]. But if all keys come from
one, then any value of that one shows every clash. So the keys are worked out once while tracing,
from made-up inputs. Only if they come from several inputs are they compared again on each call.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._expectation.draws import samplers
from stochad_jax._expectation.program import slices
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.program.slices import Loop

SHARED_KEY = (
    "The draw at {} shares its key with another, so its law is not known. Split the key, and use "
    "each part once."
)


class _Uses(NamedTuple):
    """Lists of the data of keys, which lies along the last axis."""

    drawn: list[Array]  # Numbers are made from these.
    hidden: list[Array]  # These go into code that may make further keys from them.
    parents: list[Array]  # Further keys are made from these.


class Keys:
    """The keys of some `draws`, beside all others that the `wanted` values of a jaxpr need.

    `known` holds the numbers of those inputs that are the same on every call, and otherwise None.
    """

    def __init__(
        self, jaxpr: Jaxpr, wanted: Sequence[Any], draws: list[Equation], known: Sequence[Any]
    ) -> None:
        self._jaxpr, self._draws = jaxpr, list(draws)
        self._equations = slices.needed(jaxpr, wanted)[0]
        self.twins: dict[Any, Any] = {}  # From a draw's result to an earlier one that equals it.
        self.clashing: list[Equation] = []
        self.is_sure = True
        uses = [one for one in self._equations if samplers.holds_draw(one)]
        if draws and (len(uses) > 1 or draws[0].invars[0].aval.size > 1):
            self._probe(known)

    def _probe(self, known: Sequence[Any]) -> None:
        inputs = jaxprs.opened(self._jaxpr)[0].invars
        program = jaxprs.trace(lambda *x: self._uses(x), inputs)
        equations, touched = slices.needed(program, (inner := jaxprs.opened(program)[0]).outvars)
        given = [v for v, x in zip(inner.invars, known, strict=True) if v in touched and x is None]
        written = (v for v in (*inner.constvars, *inner.invars) if v in touched and v not in given)
        count = sum(map(_roots, given))
        count += any(map(_is_written_seed, equations)) or any(map(_is_key_data, written))
        self.is_sure = count <= 1

        def made_up() -> tuple[list[Array], _Uses]:
            pairs = enumerate(zip(inputs, known, strict=True))
            return self._uses([_made_up(v.aval, k) if x is None else x for k, (v, x) in pairs])

        with jax.core.eval_context():
            own, others = jax.device_get(jax.jit(made_up)())
        first: dict[tuple, Any] = {}
        for draw, data in zip(self._draws, own, strict=True):
            (result,) = draw.outvars
            alike = samplers.called(draw), samplers.law_of(draw), result.aval, data.tobytes()
            if self.is_sure and first.setdefault(alike, result) is not result:
                self.twins[result] = first[alike]
        flags, is_tangled = self._clashes(own, others, np)
        self.clashing = [draw for draw, flag in zip(self._draws, flags, strict=True) if flag]
        counts = [draw for draw in self._draws if samplers.called(draw) == "count_normal"]
        if is_tangled and counts:
            raise NotImplementedError(
                f"The Poisson rate at {authors.source_line_of(counts[0])} cannot be "
                "differentiated, because a key is both drawn from and split. Use each key only "
                "once."
            )

    def are_apart(self, inputs: Sequence[Any]) -> Array:
        """Whether these inputs give no clash but those that were foreseen."""
        flags = self._clashes(*self._uses(inputs), jnp)[0]
        foreseen = [any(draw is other for other in self.clashing) for draw in self._draws]
        return jnp.all(jnp.stack(flags) <= np.array(foreseen))

    def _uses(self, inputs: Sequence[Any]) -> tuple[list[Array], _Uses]:
        values, uses = slices.values_of(self._jaxpr, inputs), _Uses([], [], [])
        own = {draw.outvars[0]: _Uses([], uses.hidden, []) for draw in self._draws}
        for equation in self._equations:
            _run(equation, values, own.get(equation.outvars[0], uses))
        return [one.drawn[0] for one in own.values()], uses

    def _clashes(self, own: list[Any], others: _Uses, xp: Any) -> tuple[list[Any], Any]:
        """By draw, whether a key of its is used twice, and whether a hidden key is also split."""

        def rows(parts: Sequence[Any]) -> Any:
            return xp.concatenate(
                [x.reshape(-1, 2) for x in parts] or [np.zeros((0, 2), np.uint32)]
            )

        def are_repeated(data: Any) -> Any:
            order = xp.lexsort((data[:, 0], data[:, 1]))
            is_same = xp.all(data[order][1:] == data[order][:-1], axis=1)
            return (xp.pad(is_same, (0, 1)) | xp.pad(is_same, (1, 0)))[xp.argsort(order)]

        results = [draw.outvars[0] for draw in self._draws]
        kept = {v: x for v, x in zip(results, own, strict=True) if v not in self.twins}
        ends = np.cumsum([x.size // 2 for x in kept.values()])
        repeats = xp.split(
            are_repeated(rows([*kept.values(), *others.drawn, *others.hidden])), ends
        )
        is_tangled = False
        if others.hidden and others.parents:
            hidden, parents = (rows(x) for x in others[1:])
            is_tangled = xp.any(
                xp.isin(hidden[:, 0], parents[:, 0]) & xp.isin(hidden[:, 1], parents[:, 1])
            )
        by_result = {v: xp.any(x) | is_tangled for v, x in zip(kept, repeats, strict=False)}
        return [by_result[self.twins.get(v, v)] for v in results], is_tangled


def _run(equation: Equation, values: slices.Values, uses: _Uses) -> None:
    """Evaluate an equation, and note the keys that it uses."""
    name, inputs = equation.primitive.name, jaxprs.read(equation.invars, values)
    has_keys = any(
        inner.primitive.name.startswith("random_") for inner in jaxprs.with_inner([equation])
    )
    found = None
    if name in ("random_split", "random_fold_in"):
        uses.parents.append(_data(inputs[0]))
    elif samplers.called(equation) == "count_normal":
        tagged = functools.partial(jax.random.fold_in, data=np.uint32(samplers.COUNT_TAG))
        uses.drawn.append(_data(samplers.for_each_key(tagged, inputs[0])))
        uses.hidden.append(_data(inputs[0]))
    elif name == "random_bits" or samplers.law_of(equation):
        uses.drawn.append(_data(inputs[0]))
    elif name == "scan" and has_keys:
        found = _run_loop(Loop(equation), inputs, uses)
    elif name in primitives.CALLS and has_keys and not samplers.is_draw(equation):
        found = _run_body(jaxprs.body(equation), inputs, uses)
    elif samplers.holds_draw(equation):
        pairs = zip(equation.invars, inputs, strict=True)
        uses.hidden.extend(_data(x) for v, x in pairs if _roots(v) and _is_key_data(v))
    found = jaxprs.bind(equation, inputs) if found is None else found
    values.update(zip(equation.outvars, found, strict=True))


def _run_body(body: Jaxpr, inputs: Sequence[Any], uses: _Uses) -> list[Any]:
    values, outputs = slices.values_of(body, inputs), jaxprs.opened(body)[0].outvars
    for equation in slices.needed(body, outputs)[0]:
        _run(equation, values, uses)
    return jaxprs.read(outputs, values)


def _run_loop(loop: Loop, inputs: Sequence[Any], uses: _Uses) -> list[Any]:
    def turn(carries: list[Any], rows: list[Any]) -> tuple[list[Any], tuple]:
        own = _Uses([], [], [])
        found = _run_body(loop.body, [*inputs[: loop.carries.start], *carries, *rows], own)
        return found[: loop.carried], (found[loop.carried :], own)

    finals, (stacked, own) = loop.rerun(
        turn, [*inputs[loop.carries]], [*inputs[loop.carries.stop :]]
    )
    for kept, more in zip(uses, own, strict=True):
        kept.extend(more)
    return [*finals, *stacked]


def _is_key_data(variable: Any) -> bool:
    return samplers.is_key(variable) or (
        samplers.may_be_key(variable) and variable.aval.shape[-1:] == (2,)
    )


def _data(keys: Array) -> Array:
    is_typed = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(keys) if is_typed else jnp.asarray(keys))[..., :2]


def _roots(variable: Any) -> int:
    """How many keys or seeds an input may hold."""
    is_old_key = _is_key_data(variable) and not samplers.is_key(variable)
    return variable.aval.size // (2 if is_old_key else 1)


def _is_written_seed(equation: Equation) -> bool:
    return equation.primitive.name == "random_seed" and not slices.variables(equation.invars)


def _made_up(like: Any, salt: int) -> Array:
    """An array of this type. Whole numbers and keys all differ."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        keys = jnp.zeros(like.shape, like.dtype)
        data = _made_up(jax.random.key_data(keys), salt)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(keys))
    if not jnp.issubdtype(like.dtype, jnp.integer):
        return jnp.ones(like.shape, like.dtype)
    numbers = np.random.default_rng(salt).integers(np.iinfo(like.dtype).max // 2, size=like.shape)
    return jnp.asarray(numbers, like.dtype)
