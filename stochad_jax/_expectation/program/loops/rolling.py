"""Evaluating a jaxpr again, with a scan in place of each loop that needs one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.loops.repeats import Repeat, identity, repeats_in
from stochad_jax._expectation.program.loops.rows import Rows, by_turn, rows_in, update_of
from stochad_jax._expectation.program.reading import authors
from stochad_jax._expectation.program.reading.knots import KnownNumbers

Values = dict[Any, Any]  # By variable.
Action = Callable[[Values], None]  # It adds the results of one equation, or of a repeat.


class _Row(NamedTuple):
    """One row of an array. It is cut out only on demand, so that rows can be joined again."""

    array: Array
    number: int
    shape: tuple[int, ...]


def with_scans(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr that computes the same. It is the given one if no loop needs rewriting."""
    actions = _actions(jaxpr)
    if actions is None:
        return jaxpr
    return jaxprs.trace(lambda *x: _run(jaxpr, actions, x), jaxprs.opened(jaxpr)[0].invars)


def _actions(closed: Jaxpr) -> list[Action] | None:
    if authors.is_written_by_jax(closed):
        return None
    equations = jaxprs.opened(closed)[0].eqns
    actions = _actions_for(equations, jaxprs.opened(closed)[0].outvars, KnownNumbers(closed, ()))
    return None if all(isinstance(action, _Plain) for action in actions) else actions


def _actions_for(
    equations: Sequence[Equation], outputs: Sequence[Any], known: KnownNumbers
) -> list[Action]:
    actions, done = list[Action](), 0
    for repeat in repeats_in(equations):
        actions += [_action(one, known) for one in equations[done : repeat.start]]
        later = [*outputs, *(v for one in equations[repeat.end :] for v in one.invars)]
        actions.append(functools.partial(_as_scan, repeat, set(map(identity, later))))
        done = repeat.end
    return actions + [_action(one, known) for one in equations[done:]]


def _action(equation: Equation, known: KnownNumbers) -> Action:
    name = equation.primitive.name
    if name == "scan" and not equation.effects and not authors.is_written_by_library(equation):
        rows, actions = rows_in(equation, known), _actions(jaxprs.body(equation))
        if actions or any(rows):
            return functools.partial(_rescanned, equation, rows, None if any(rows) else actions)
    if name == "jit" and (actions := _actions(jaxprs.body(equation))):

        def inlined(values: Values) -> None:
            found = _run(jaxprs.body(equation), actions, _read(equation.invars, values))
            values.update(zip(equation.outvars, found, strict=True))

        return inlined
    return _Plain(equation)


@dataclasses.dataclass(frozen=True)
class _Plain:
    """The action for an equation as it stands. Rows that it only passes on or joins stay uncut."""

    equation: Equation

    def __call__(self, values: Values) -> None:
        name, params = self.equation.primitive.name, self.equation.params
        given = jaxprs.read(self.equation.invars, values)
        shapes = [
            variable.aval.shape
            for variable in self.equation.outvars
            if hasattr(variable.aval, "shape")
        ]
        has_rows = any(isinstance(x, _Row) for x in given)
        found: list[Any]
        if name == "unstack" and params["axis"] == 0:
            (array,) = _read(self.equation.invars, values)
            found = [_Row(array, k, shape) for k, shape in enumerate(shapes)]
        elif has_rows and name == "broadcast_in_dim" and shapes == [(1, *given[0].shape)]:
            found = [given[0]._replace(shape=shapes[0])]
        elif has_rows and name == "stack":
            found = [jnp.moveaxis(_stacked(given), 0, params["axis"])]
        elif (
            has_rows
            and name == "concatenate"
            and all(v.aval.shape[0] == 1 for v in self.equation.invars)
            and params["dimension"] == 0
        ):
            found = [_stacked(given).reshape(shapes[0])]
        else:
            found = jaxprs.bind(self.equation, _read(self.equation.invars, values))
        values.update(zip(self.equation.outvars, found, strict=True))


def _run(closed: Jaxpr, actions: list[Action], inputs: Sequence[Any]) -> list[Any]:
    jaxpr, consts = jaxprs.opened(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    for action in actions:
        action(values)
    return _read(jaxpr.outvars, values)


def _read(variables: Sequence[Any], values: Values) -> list[Any]:
    def cut(x: Any) -> Any:
        return lax.index_in_dim(x.array, x.number).reshape(x.shape) if isinstance(x, _Row) else x

    return [cut(x) for x in jaxprs.read(variables, values)]


def _stacked(parts: Sequence[Any]) -> Array:
    """Arrays, numbers and rows along a new first axis. Neighbouring rows stay one piece."""

    def run(pair: tuple[int, Any]) -> Hashable:
        k, part = pair
        return (id(part.array), part.number - k) if isinstance(part, _Row) else None

    pieces = []
    for key, pairs in itertools.groupby(enumerate(parts), run):
        own = [part for _, part in pairs]
        if key:
            rows = lax.slice_in_dim(own[0].array, own[0].number, own[-1].number + 1)
            pieces.append(rows.reshape(len(own), *own[0].shape))
        else:
            pieces.append(jnp.stack(own))
    return jnp.concatenate(pieces)


def _as_scan(repeat: Repeat, used_later: set[Hashable], values: Values) -> None:
    """The action for a repeat. Its first block serves as the body."""
    blocks, body = repeat.blocks, repeat.blocks[0]
    starts, scanned, cuts = dict[tuple, Any](), dict[Hashable, Any](), dict[int, Array]()
    for position, operands in enumerate(repeat.operands):
        if (places := repeat.slice_starts(position)) is not None:
            (array,) = _read(body[position].invars, values)
            cuts[position] = by_turn(array, places, body[position].outvars[0].aval.shape)
        for kind, variables, source in operands:
            if kind == "carried":
                starts[source, identity(variables[0])] = _read(variables[:1], values)[0]
            elif kind == "scanned" and (key := tuple(map(identity, variables))) not in scanned:
                given, dtype = jaxprs.read(variables, values), variables[0].aval.dtype
                are_written = all(jaxprs.literal(v) is not None for v in variables)
                scanned[key] = np.array(given, dtype) if are_written else _stacked(given)
    # The results that are used after the loop, by equation and output, with the turns that are.
    results = {
        (position, k): turns
        for position, equation in enumerate(body)
        for k in range(len(equation.outvars))
        if (turns := [t for t, x in enumerate(blocks) if x[position].outvars[k] in used_later])
    }
    lasts = {source: k for k, (source, _) in enumerate(starts)}
    stacked = [x for x, turns in results.items() if x not in lasts or turns != [len(blocks) - 1]]

    def turn(carries: list[Any], rows: tuple) -> tuple[list[Any], list[Any]]:
        given = dict(zip([*starts, *scanned], [*carries, *rows[0]], strict=True))
        made: list[list[Any]] = []

        def read(kind: str, variables: tuple, source: Any) -> Any:
            if kind == "own":
                return made[source[0]][source[1]]
            if kind == "constant":
                return _read(variables[:1], values)[0]
            return given[
                (source, identity(variables[0])) if source else tuple(map(identity, variables))
            ]

        for position, (equation, operands) in enumerate(zip(body, repeat.operands, strict=True)):
            is_cut = position in cuts
            made.append(
                [rows[1][position]]
                if is_cut
                else jaxprs.bind(equation, [read(*x) for x in operands])
            )
        return [made[a][b] for (a, b), _ in starts], [made[a][b] for a, b in stacked]

    with jaxprs.written_like(body[0]):
        finals, rows = lax.scan(turn, [*starts.values()], ([*scanned.values()], cuts), len(blocks))
    by_source = dict(zip(stacked, rows, strict=True))
    for source, turns in results.items():
        for t in turns:
            variable = blocks[t][source[0]].outvars[source[1]]
            is_final = source in lasts and t == len(blocks) - 1 and source not in by_source
            values[variable] = (
                finals[lasts[source]]
                if is_final
                else _Row(by_source[source], t, variable.aval.shape)
            )


def _rescanned(scan: Equation, rows: Rows, actions: list[Action] | None, values: Values) -> None:
    """The action for a scan.

    It carries one row of each array that it fills, and stacks the rows.
    """
    closed, (first, count) = jaxprs.body(scan), jaxprs.scan_layout(scan)
    body, inputs, length = (
        jaxprs.opened(closed)[0],
        _read(scan.invars, values),
        scan.params["length"],
    )
    starts, constants = (
        inputs[first : first + count],
        dict(zip(body.invars[:first], inputs, strict=False)),
    )
    cuts = [
        by_turn(constants[cut.invars[0]], x, cut.params["slice_sizes"])
        for cut, x in rows.read.values()
    ]
    for one in rows.filled:
        starts[one.carry] = lax.index_in_dim(starts[one.carry], max(one.first_row - 1, 0), one.axis)

    def turn(carries: list[Any], scanned: tuple) -> tuple[list[Any], tuple]:
        given = dict(zip(rows.read, scanned[1], strict=True))
        writes = {one.write.outvars[0]: one for one in rows.filled}

        # A cut of a filled array needs no change, because its start is clamped to the one row.
        def action(equation: Equation, values: Values) -> None:
            result = equation.outvars[0] if equation.outvars else None
            if result in given:
                values[result] = given[result]
            elif result in writes:
                (update,) = _read([update_of(equation)], values)
                values[result] = jnp.reshape(update, carries[writes[result].carry].shape)
            else:
                _Plain(equation)(values)

        own = actions or [functools.partial(action, equation) for equation in body.eqns]
        outputs = _run(closed, own, [*inputs[:first], *carries, *scanned[0]])
        return outputs[:count], (
            outputs[count:],
            [outputs[x.carry].squeeze(x.axis) for x in rows.filled],
        )

    with jaxprs.written_like(scan):
        finals, (stacked, written) = lax.scan(
            turn,
            starts,
            (inputs[first + count :], cuts),
            length,
            scan.params["reverse"],
            scan.params["unroll"],
        )
    for (carry, _, axis, row), new in zip(rows.filled, written, strict=True):
        before, _, after = jnp.split(inputs[first + carry], [row, row + length], axis)
        finals[carry] = jnp.concatenate([before, jnp.moveaxis(new, 0, axis), after], axis)
    values.update(zip(scan.outvars, [*finals, *stacked], strict=True))
