"""Recognising a payoff that has been compiled before.

A payoff is traced on every call, so values that it closes over are always read afresh. Arrays
become inputs. All else is in the jaxpr, whose *fingerprint* is equal only if it computes the same.
"""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Flags, Origin
from stochad_jax._expectation.program.reading import authors, primitives
from stochad_jax._expectation.subsets import merged, split

# This many programs are kept, and the one that has gone unused longest is dropped first.
KEPT = 64

Kept = TypeVar("Kept")
_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()  # The garbage collector may call `forget` at any time.


def remembered(key: Hashable, make: Callable[[], Kept]) -> Kept:
    """What `make` gave for an equal key before, or else what it gives now."""
    with _lock:
        found = _kept.get(key)
    found = make() if found is None else found
    with _lock:
        _kept.pop(key, None)
        _kept[key] = found
        if len(_kept) > KEPT:
            _kept.popitem(last=False)
    return found


def forget(key: Hashable) -> None:
    with _lock:
        _kept.pop(key, None)


class Fingerprint:
    """The fingerprint of a jaxpr, and of the lines that its operations were written on."""

    def __init__(self, jaxpr: jaxprs.Jaxpr, *, with_lines: bool = True) -> None:
        self._jaxpr, self._with_lines = jaxpr, with_lines
        self._has_rules = False
        self.is_known = True  # Otherwise it holds something that cannot be compared.
        self.key = self._of_jaxpr(jaxpr, Origin())

    def first_copy(self) -> jaxprs.Jaxpr:
        """An equal jaxpr that has run before. Outside jit, JAX knows a loop by its identity."""
        return remembered(self.key, lambda: self._jaxpr) if self.is_known else self._jaxpr

    def remembered(self, varies: Flags, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What `make` gave before for an equal jaxpr, derivative and key, or else gives now."""
        rules = self.of_rules(varies)
        whole = self.key, rules.key, tuple(varies), key
        return remembered(whole, make) if self.is_known and rules.is_known else make()

    def of_rules(self, varies: Flags) -> "Fingerprint":
        """The derivative's fingerprint, if custom rules make it more than the jaxpr shows."""
        if not self._has_rules:
            return self

        def pulled_back(*inputs: Any) -> Any:
            def floats(moving: list[Any]) -> list[Any]:
                outputs = jaxprs.evaluate(self._jaxpr, merged(moving, inputs))
                return [y for y in outputs if jnp.issubdtype(y.dtype, jnp.inexact)]

            outputs, pull_back = jax.vjp(floats, split(inputs, varies)[0])
            return pull_back(outputs)

        try:
            derivative = jaxprs.trace(pulled_back, jaxprs.opened(self._jaxpr)[0].invars)
        except Exception:  # JAX may refuse what `expectation` can do, or can explain better.
            self.is_known = False
            return self
        return Fingerprint(derivative, with_lines=False)

    def _of_jaxpr(self, closed: jaxprs.Jaxpr, outer: Origin) -> Hashable:
        jaxpr, consts = jaxprs.opened(closed)
        numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def of_variable(variable: Any) -> Hashable:
            value = jaxprs.literal(variable)
            return numbers[variable] if value is None else (variable.aval, self._of(value, outer))

        parts: list[Hashable] = [tuple(v.aval for v in numbers), self._of(consts, outer)]
        for equation in jaxpr.eqns:
            origin = authors.origin_of(equation, outer) if self._with_lines else outer
            name, params = jaxprs.operation(equation)
            if name in primitives.CUSTOM_CALLS:  # Its rule is a new function each time.
                self._has_rules, params = True, {"body": jaxprs.body(equation)}
            inputs = tuple(map(of_variable, equation.invars))
            # The context holds those of JAX's settings that change what an equation computes.
            settings = (equation.ctx, self._of(list(params.items()), origin))
            parts.append((name, origin, inputs, settings))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        return *parts, tuple(map(of_variable, jaxpr.outvars))

    def _of(self, thing: Any, origin: Origin) -> Hashable:
        if jaxprs.is_jaxpr(thing):
            return self._of_jaxpr(thing, origin)
        if isinstance(thing, list | tuple):
            return type(thing), *(self._of(entry, origin) for entry in thing)
        try:
            if isinstance(thing, int | float | np.generic) or hasattr(thing, "__array__"):
                array = np.asarray(thing)
                return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
            hash(thing)
        except TypeError:  # It is a tracer, a key, or something that cannot be hashed.
            self.is_known = False
            return None
        return thing
