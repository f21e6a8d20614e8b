"""Who wrote an operation: the user, or a library function that is known to be continuous.

It is the place of the operation itself that counts, and not that of the loop or rule around it.
A comparison in a vector field is the user's, however deep inside a solver it runs. A function
with a kink is trusted only as it stands, because a derivative that the payoff takes of it jumps.
"""

import functools
import importlib.util
import itertools
import os
import re
import sysconfig
from collections.abc import Callable

import jax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.graph.nodes import Node, Origin

_JAX = os.path.dirname(jax.__file__) + os.sep
_PACKAGE = __file__.rsplit("_expectation", 1)[0]
_STANDARD = sysconfig.get_path("stdlib")
_LIBRARIES = ("diffrax", "equinox", "optimistix", "lineax", "jaxtyping")
# The files between a call of a function in `jax.lax` and its equation.
_BINDING = re.compile(r"jax/_src/(lax/lax|core|tree_util|source_info_util|interpreters/\w+)\.py")
# The files between the tracing of a jitted function and the equations that it leaves if inlined.
_INLINING = re.compile(
    r"jax/_src/(pjit|core|(api|linear|source_info|traceback)_util|interpreters/\w+)\.py"
)


def _all_but(*names: str) -> Callable[[str], bool]:
    return lambda function: function.lstrip("_") not in names


def _only(*names: str) -> Callable[[str], bool]:
    return lambda function: function.lstrip("_") in names


_SOLVING = ("solve", "inv", "det", "tensorsolve", "tensorinv", "matrix_power", "lstsq", "pinv")
# By the start of a file's path: which of its functions are continuous, whatever they compare. For
# a solver that holds to within its tolerance.
CONTINUOUS_CODE: dict[str, Callable[[str], bool]] = {
    "jax/_src/scipy/special.py": _all_but("gammasgn"),
    "jax/_src/third_party/scipy/special.py": _all_but(),
    "jax/_src/third_party/scipy/betaln.py": _all_but(),
    "jax/_src/nn/functions.py": _all_but("one_hot"),
    "jax/_src/lax/other.py": _all_but(),
    "jax/_src/ops/special.py": _all_but(),
    "jax/_src/numpy/linalg.py": _only(*_SOLVING, "cond"),
    "jax/_src/scipy/linalg.py": _only(*_SOLVING, "expm", "sqrtm", "polar"),
    "jax/_src/scipy/sparse/linalg.py": _all_but(),
    "jax/experimental/ode.py": _all_but(),
    "equinox/internal/": _all_but(),
    "equinox/_errors.py": _all_but(),
    "equinox/_unvmap.py": _all_but(),
    "diffrax/": _all_but(),
    "optimistix/": _all_but(),
    "lineax/": _all_but(),
}
# Code that this library puts in the place of the user's bears the user's line. A scope of this name
# says that it is continuous.
CONTINUOUS_SCOPE = "stochad_jax_continuous"
_INTERPOLATIONS = "diffrax/_global_interpolation.py"
# The files among those whose comparisons make kinks.
KINKED_CODE = ("jax/_src/nn/functions.py", _INTERPOLATIONS)
# The functions among those that act for the user. They compare a value that the user has chosen, or
# call the user's code. Under `jit(inline=True)` that code leaves no frame, and seems to be theirs.
ACTING_FOR_USER: dict[str, Callable[[str], bool]] = {
    "diffrax/_event.py": _all_but(),
    "diffrax/_term.py": _all_but(),
    "optimistix/_misc.py": _only("NoneAux", "OutAsArray"),
}


def origin_of(equation: Equation, outer: Origin) -> Origin:
    """The origin of an equation, given that of the call or loop that holds it."""
    if outer.called == CONTINUOUS_SCOPE or CONTINUOUS_SCOPE in jaxprs.scopes(equation):
        return outer._replace(vouched_for=True, called=CONTINUOUS_SCOPE)
    vouched_for: bool | None = None
    called, package, in_sampler = "", None, False
    frames = jaxprs.frames(equation)
    in_derivative = outer.in_derivative or jaxprs.comes_from_derivative(equation)
    in_derivative |= any(_is_written_derivative(file, function) for file, function, _ in frames)
    for file, function, source_line in frames:
        path = _library_path(file)
        if path is None:
            place = f"{file}:{source_line}"
            return Origin(
                place, bool(vouched_for), called, package or "", in_sampler, in_derivative
            )
        if vouched_for is None:
            vouched_for = _vouches(path, function, in_derivative)
        if package is None and path.startswith("jax/"):
            called = function if path.startswith(("jax/_src/numpy/", "jax/_src/nn/")) else called
            in_sampler |= path.startswith("jax/_src/random")
        elif package is None and not path.endswith("/durable.py"):  # That only wraps a call.
            package = path.split("/")[1] if path.startswith("stochad_jax/") else ""
    if vouched_for is None and _has_lost_its_author(frames):
        vouched_for = False
    is_outer_call = package is None  # No code but JAX's lies between here and the outer origin.
    return Origin(
        outer.source_line,
        outer.vouched_for if vouched_for is None else vouched_for,
        (outer.called or called) if is_outer_call else called,
        outer.package if package is None else package,
        in_sampler or (is_outer_call and outer.in_sampler),
        in_derivative,
    )


def source_line_of(equation: Equation) -> str:
    """The user's line that led to an equation."""
    return origin_of(equation, Origin()).source_line


def is_written_by_jax(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr was traced from one of JAX's own functions."""
    return jaxprs.file_of(jaxpr).startswith(_JAX)


def is_written_by_library(equation: Equation) -> bool:
    """Whether a library function that is trusted to be continuous wrote an equation."""
    return origin_of(equation, Origin()).vouched_for


def user_source_lines(equation: Equation) -> list[int]:
    """The numbers of the user's lines that led to an equation, from the outermost."""
    return [
        source_line
        for file, _, source_line in jaxprs.frames(equation)[::-1]
        if not _library_path(file)
    ]


def is_users_stop(node: Node) -> bool:
    """Whether a node stops a derivative, because the user called `lax.stop_gradient` directly."""
    if node.name != "stop_gradient" or not node.inputs[0].traits.varies:
        return False
    paths = (_library_path(file) for file, _, _ in jaxprs.frames(node.equation))
    return all(map(_BINDING.match, itertools.takewhile(bool, paths)))  # type: ignore[arg-type]


def is_assertion(equation: Equation) -> bool:
    """Whether `equinox.error_if` wrote an equation. Its `cond` changes nothing in branch 0."""
    paths = (_library_path(file) for file, _, _ in jaxprs.frames(equation))
    authors = (p for p in paths if not p or not p.startswith(("jax/", "equinox/_ad.py")))
    return next(authors, "") == "equinox/_errors.py"


def is_in_interpolation(equation: Equation) -> bool:
    """Whether an equation is part of a look-up in one of diffrax's interpolations."""
    paths = (_library_path(file) for file, _, _ in jaxprs.frames(equation))
    return _INTERPOLATIONS in paths


@functools.cache
def _vouches(path: str, function: str, in_derivative: bool) -> bool | None:
    """Whether a library function is continuous, or None if its caller has to say."""

    def is_in(table: dict[str, Callable[[str], bool]]) -> bool:
        outermost = function.split(".")[0]
        return any(path.startswith(start) and has(outermost) for start, has in table.items())

    tests_event = path.startswith("diffrax/") and "_outer_cond_fn" in function
    if tests_event or is_in(ACTING_FOR_USER) or (in_derivative and path in KINKED_CODE):
        return False
    return True if is_in(CONTINUOUS_CODE) else None


def _has_lost_its_author(frames: list[tuple[str, str, int]]) -> bool:
    """Whether an inlined function was traced on its own, so that anyone may have written it."""
    paths = [_library_path(file) or "" for file, _, _ in frames]
    return "jax/_src/pjit.py" in paths and all(map(_INLINING.match, paths))


@functools.cache
def _is_written_derivative(file: str, function: str) -> bool:
    """Whether a function is a library's own formula for the slope of something with kinks."""
    return _library_path(file) in KINKED_CODE and function.split(".")[-1] == "derivative"


@functools.cache
def _library_path(file: str) -> str | None:
    """A library's file, from the name of its package on. None for a file of the user's."""
    for root in (_JAX, _PACKAGE, *filter(None, map(_root_of, _LIBRARIES))):
        if file.startswith(root):
            return os.path.relpath(file, os.path.dirname(root[:-1])).replace(os.sep, "/")
    is_standard = file.startswith((_STANDARD, "<frozen")) and "-packages" not in file
    return "python/" if is_standard else None


@functools.cache
def _root_of(library: str) -> str | None:
    """Where a library is installed, found without importing it."""
    spec = importlib.util.find_spec(library)
    return os.path.dirname(spec.origin) + os.sep if spec and spec.origin else None
