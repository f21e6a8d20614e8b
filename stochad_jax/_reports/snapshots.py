"""Telling whether anything that a price can read has been changed in place.

A *snapshot* is a digest of all that can be reached from some objects: their attributes and entries,
and the variables that their functions use. `pickle` does the walking, and nothing is unpickled.
The classes and global variables of installed packages are taken never to change.
"""

import dataclasses
import dis
import functools
import hashlib
import os
import pickle
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import jax

_THIS_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_INSTALLED = (_THIS_PACKAGE, sysconfig.get_path("stdlib") + os.sep)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
# These cannot change. A jitted function can, but then JAX itself goes on with its first trace.
_UNCHANGING = (jax.Array, jax.Device, jax.core.Tracer, CodeType, type(jax.jit(lambda: None)))


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """Equal to another only if nothing has changed between the two."""

    digest: object
    # The objects that the digest knows by their address, which must not be reused while it lives.
    held: list[Any] = dataclasses.field(compare=False, repr=False)


def snapshot(*things: Any) -> Snapshot:
    """The state of some objects. If a part of it is hidden, it equals no other snapshot.

    It does not keep those objects themselves alive.
    """
    digest = hashlib.sha256()
    walker = _Walker(SimpleNamespace(write=digest.update))
    try:
        walker.dump(things)
    except Exception:  # An object may refuse with any error, as one that wraps C++ code does.
        return Snapshot(object(), [])
    given = set(map(id, things))
    return Snapshot(digest.digest(), [thing for thing in walker.held if id(thing) not in given])


class _Walker(pickle.Pickler):
    """A pickler that also looks inside functions, classes and modules."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=5)
        self.held: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        # `list` stands in for every constructor. Contents go in as state, which may hold a cycle.
        if thing is list:
            return NotImplemented
        if isinstance(thing, FunctionType):
            return list, (), _read_by(thing)
        if isinstance(thing, property):
            return list, (), [thing.fget]
        if isinstance(thing, functools.cached_property):
            return list, (), [thing.func]
        if isinstance(thing, staticmethod | classmethod):
            return list, (), [thing.__func__]
        if isinstance(thing, jax.tree_util.PyTreeDef):
            return list, (), [thing.node_data(), thing.children()]
        if isinstance(thing, (type, ModuleType, *_UNCHANGING)):
            self.held.append(thing)
            return list, (id(thing),), _members(thing)
        return NotImplemented


def _read_by(function: FunctionType) -> list[Any]:
    """All that a function can read besides its arguments."""
    found: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_installed(function.__globals__.get("__name__")):
        return found
    names = _global_names(function.__code__)
    return [*found, vars(function), [function.__globals__.get(name) for name in names]]


def _global_names(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _members(thing: Any) -> list[Any]:
    """What a class or a module of the user's holds, without Python's own bookkeeping."""
    if isinstance(thing, ModuleType) and not _is_installed(thing.__name__):
        bases: tuple[type, ...] = ()
    elif isinstance(thing, type) and not _is_installed(thing.__module__):
        bases = thing.__bases__
    else:
        return []
    members = [
        (name, value)
        for name, value in vars(thing).items()
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
    ]
    return [bases, members]


def _is_installed(module: Any) -> bool:
    """Whether the module of this name belongs to Python, to this package or to an installed one."""
    if module == "__main__":
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_in_packages = not _PACKAGE_FOLDERS.isdisjoint(file.split(os.sep))
    return module in sys.builtin_module_names or file.startswith(_INSTALLED) or is_in_packages
