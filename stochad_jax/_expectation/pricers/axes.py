"""For each operation, where the paths lie in its inputs, given where they lie in a result."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation
from stochad_jax._expectation.program.graph.nodes import Origin
from stochad_jax._expectation.program.graph.sites import COMPARISONS
from stochad_jax._expectation.program.reading import primitives

# One path may own this many blocks of an axis, as a pair of antithetic paths owns two.
MOST_BLOCKS = 8


class Along(NamedTuple):
    """Paths that run along an axis. It holds some `blocks`, each of which has all paths in order.

    A path owns the same number of neighbouring entries in each block. `copies` is for the two
    halves of antithetic pairs, as in `mirrors.py`.
    """

    axis: int
    paths: int
    blocks: int = 1
    copies: int = 0


Why = Literal["joined", "in order", "unknown"]


class LostError(Exception):
    """An operation joins the paths, or runs through them in order, or has no rule here.

    If its axis were `cut` into this many blocks, it might be possible to follow a part.
    """

    def __init__(self, why: Why, cut: int = 0) -> None:
        self.why, self.cut = why, cut
        # Of the operation that lost the paths.
        self.name, self.source_line = "", Origin().source_line


Sources = list[Along | None]  # By input.

_ENTRY_BY_ENTRY = {
    *(*primitives.ELEMENTWISE, *primitives.LOGIC, *COMPARISONS, "convert_element_type", "stored"),
    *("atan2", "ceil", "floor", "is_finite", "reduce_precision", "rem", "round", "sign", "name"),
    *("stop_gradient", "shift_left", "shift_right_arithmetic", "shift_right_logical", "clz"),
    *(
        "population_count",
        "bitcast_convert_type",
        "random_wrap",
        "random_unwrap",
        "eq_to",
        "le_to",
        "lt_to",
    ),
}
# These only say where an array is kept.
PLACEMENTS = {"device_put", "sharding_constraint", "reshard"}
# The leading axes of all their inputs and results are batches. This many last axes are not.
_BATCHED = {
    **dict.fromkeys(("cholesky", "triangular_solve", "lu", "qr", "svd", "eigh", "geqrf"), 2),
    "top_k": 1,
}


def sources(equation: Equation, result: int, along: Along) -> Sources:
    name = jaxprs.operation(equation)[0]
    if name in _ENTRY_BY_ENTRY or name in PLACEMENTS:
        return _aligned(equation, result, along)
    if name.startswith("random_"):
        return with_keys(equation, result, along)
    if name.startswith(("reduce_window", "cum")):
        rule = _windows if name.startswith("reduce") else _running
    elif name.startswith(("reduce_", "argm")):
        rule = _reduction
    else:
        rule = _RULES.get(name.split("-")[0], _batched if name in _BATCHED else _unknown)
    return rule(equation, result, along)


def _unknown(equation: Equation, result: int, along: Along) -> Sources:
    raise LostError("unknown")


def _require(holds: Any, why: Why = "joined") -> None:
    if not holds:
        raise LostError(why)


def _shape(equation: Equation, k: int = 0) -> tuple[int, ...]:
    return equation.invars[k].aval.shape


def _first(equation: Equation, along: Along, axis: int) -> Sources:
    """For an operation whose other inputs are the same on all paths."""
    return [along._replace(axis=axis), *[None] * (len(equation.invars) - 1)]


def _aligned(equation: Equation, result: int, along: Along) -> Sources:
    """An input that lacks the axis, or has one entry along it, is the same on all paths."""
    length = equation.outvars[result].aval.shape[along.axis]
    shapes = (v.aval.shape for v in equation.invars)
    found = [along if x[along.axis : along.axis + 1] == (length,) else None for x in shapes]
    _require(any(found), "unknown")
    return found


def with_keys(equation: Equation, result: int, along: Along) -> Sources:
    """The rule for a sampler. It is followed only if each path has its own key."""
    _require(along.axis < len(_shape(equation)), "unknown")
    found = _aligned(equation, result, along)
    _require(found[0], "unknown")
    return found


def _off(name: str, why: Why = "joined") -> Callable[..., Sources]:
    """The rule for an operation that works along the axes in one of its parameters."""

    def rule(equation: Equation, result: int, along: Along) -> Sources:
        axes = equation.params[name]
        _require(along.axis not in (axes if isinstance(axes, tuple) else [axes]), why)
        return _aligned(equation, result, along)

    return rule


_running = _off("axis", "in order")


def _batched(equation: Equation, result: int, along: Along) -> Sources:
    _require(along.axis < len(_shape(equation)) - _BATCHED[equation.primitive.name])
    return _aligned(equation, result, along)


def _fft(equation: Equation, result: int, along: Along) -> Sources:
    _require(along.axis < len(_shape(equation)) - len(equation.params["fft_lengths"]), "in order")
    return [along]


def _windows(equation: Equation, result: int, along: Along) -> Sources:
    _require(equation.params["window_dimensions"][along.axis] == 1, "in order")
    return _aligned(equation, result, along)


def _convolution(equation: Equation, result: int, along: Along) -> Sources:
    numbers = equation.params["dimension_numbers"]
    _require(
        along.axis == numbers.out_spec[0] and equation.params["batch_group_count"] == 1, "in order"
    )
    return _first(equation, along, numbers.lhs_spec[0])


def _without(ndim: int, axes: Any) -> list[int]:
    return [axis for axis in range(ndim) if axis not in axes]


def _reduction(equation: Equation, result: int, along: Along) -> Sources:
    gone = equation.params.get("axes", equation.params.get("dimensions"))
    return _first(equation, along, _without(len(_shape(equation)), gone)[along.axis])


def _unstack(equation: Equation, result: int, along: Along) -> Sources:
    return _first(equation, along, along.axis + (along.axis >= equation.params["axis"]))


def _stack(equation: Equation, result: int, along: Along) -> Sources:
    _require(along.axis != (new := equation.params["axis"]))
    return [along._replace(axis=along.axis - (along.axis > new))] * len(equation.invars)


def _broadcast(equation: Equation, result: int, along: Along) -> Sources:
    kept = list(equation.params["broadcast_dimensions"])
    if along.axis not in kept or _shape(equation)[kept.index(along.axis)] == 1:
        return [None]
    return _first(equation, along, kept.index(along.axis))


def _iota(equation: Equation, result: int, along: Along) -> Sources:
    _require(along.axis != equation.params["dimension"])
    return []


def _transpose(equation: Equation, result: int, along: Along) -> Sources:
    return _first(equation, along, equation.params["permutation"][along.axis])


def _reshape(equation: Equation, result: int, along: Along) -> Sources:
    _require(equation.params["dimensions"] is None, "unknown")
    blocks = math.prod(equation.outvars[0].aval.shape[: along.axis]) * along.blocks
    for axis, length in enumerate(_shape(equation)):
        if blocks < length:
            _require(length % blocks == 0)
            if length // blocks % along.paths:
                raise LostError(
                    "joined", length // blocks * (along.paths % (length // blocks) == 0)
                )
            return [along._replace(axis=axis, blocks=blocks)]
        _require(blocks % length == 0)
        blocks //= length
    raise LostError("joined")


def _in_part(equation: Equation, result: int, along: Along, start: int, whole: int) -> Along:
    """For an array whose axis is `whole` long, and holds that of a result from `start` on."""
    block = equation.outvars[result].aval.shape[along.axis] // along.blocks
    blocks = whole // block
    _require(start % block == whole % block == 0 and blocks <= max(MOST_BLOCKS, along.blocks))
    return along._replace(blocks=blocks)


def _slice(equation: Equation, result: int, along: Along) -> Sources:
    strides, start = equation.params["strides"], equation.params["start_indices"][along.axis]
    _require(not strides or strides[along.axis] == 1)
    return [_in_part(equation, result, along, start, _shape(equation)[along.axis])]


def _split(equation: Equation, result: int, along: Along) -> Sources:
    if along.axis != equation.params["axis"]:
        return [along]
    sizes = equation.params["sizes"]
    _require(len(set(sizes)) == 1)
    return [_in_part(equation, result, along, 0, sum(sizes))]


def _concatenate(equation: Equation, result: int, along: Along) -> Sources:
    if along.axis != equation.params["dimension"]:
        return [along] * len(equation.invars)
    lengths = [v.aval.shape[along.axis] for v in equation.invars]
    block = sum(lengths) // along.blocks
    if any(length % block for length in lengths):
        cut = block // math.gcd(block, *lengths)
        raise LostError("joined", cut * (along.paths % cut == 0 and cut <= MOST_BLOCKS))
    return [along._replace(blocks=length // block) for length in lengths]


def _whole_axis(equation: Equation, result: int, along: Along) -> Sources:
    """For an operation that cuts, pads or writes along other axes than that of the paths."""
    count = 2 if equation.primitive.name == "dynamic_update_slice" else 1
    length = equation.outvars[0].aval.shape[along.axis]
    _require(all(_shape(equation, k)[along.axis] == length for k in range(count)))
    if equation.primitive.name == "pad":
        _require(not any(equation.params["padding_config"][along.axis]))
    return [*[along] * count, *[None] * (len(equation.invars) - count)]


def _product(equation: Equation, result: int, along: Along) -> Sources:
    summed, batched = equation.params["dimension_numbers"]
    axes: list[Any] = list(zip(*batched, strict=True))
    axes += [(k, None) for k in _without(len(_shape(equation)), {*summed[0], *batched[0]})]
    axes += [(None, k) for k in _without(len(_shape(equation, 1)), {*summed[1], *batched[1]})]
    return [None if axis is None else along._replace(axis=axis) for axis in axes[along.axis]]


def _gather(equation: Equation, result: int, along: Along) -> Sources:
    offsets, collapsed, _, batches, index_batches = equation.params["dimension_numbers"]
    if along.axis in offsets:
        axis = _without(len(_shape(equation)), {*collapsed, *batches})[offsets.index(along.axis)]
        _require(equation.params["slice_sizes"][axis] == _shape(equation)[axis])
        return _first(equation, along, axis)
    own = _without(equation.outvars[0].aval.ndim, offsets).index(along.axis)
    table = along._replace(axis=batches[index_batches.index(own)]) if own in index_batches else None
    return [table, along._replace(axis=own)]


def _scatter(equation: Equation, result: int, along: Along) -> Sources:
    windows, inserted, _, batches, index_batches = equation.params["dimension_numbers"]
    if along.axis in batches:
        own = index_batches[batches.index(along.axis)]
        axis = _without(len(_shape(equation, 2)), windows)[own]
        return [along, along._replace(axis=own), along._replace(axis=axis)]
    _require(along.axis not in inserted)
    axis = windows[_without(len(_shape(equation)), {*inserted, *batches}).index(along.axis)]
    _require(_shape(equation, 2)[axis] == _shape(equation)[along.axis])
    return [along, None, along._replace(axis=axis)]


def _search(equation: Equation, result: int, along: Along) -> Sources:
    batches = jaxprs.operation(equation)[1]["batch_dims"]
    _require(len(_shape(equation)) == batches + 1, "unknown")
    return [along if along.axis < batches else None, along]


def _tile(equation: Equation, result: int, along: Along) -> Sources:
    if _shape(equation)[along.axis] == 1:
        return [None]
    _require(equation.params["reps"][along.axis] == 1)
    return [along]


def _solution(equation: Equation, result: int, along: Along) -> Sources:
    """Each column of the right side is solved for on its own."""
    if equation.params["left_side"] and along.axis == len(_shape(equation)) - 1:
        return [None, along]
    return _batched(equation, result, along)


def _barrier(equation: Equation, result: int, along: Along) -> Sources:
    _require(len(equation.invars) == 1, "unknown")
    return [along]


_RULES: dict[str, Callable[[Equation, int, Along], Sources]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "conv_general_dilated": _convolution,
    "dot_general": _product,
    **dict.fromkeys(("dynamic_slice", "dynamic_update_slice", "pad"), _whole_axis),
    "fft": _fft,
    "gather": _gather,
    "iota": _iota,
    "optimization_barrier": _barrier,
    "reshape": _reshape,
    "rev": _off("dimensions"),
    "scatter": _scatter,
    "SearchSorted": _search,
    "slice": _slice,
    "sort": _off("dimension"),
    "split": _split,
    "squeeze": _reduction,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "triangular_solve": _solution,
    "unstack": _unstack,
}
