"""The `differentiable` transform itself."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._expectation.noise import laws
from stochad_jax._expectation.pricers.pricer import Pricer
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.subsets import split
from stochad_jax._expectation.transform import reads_draws
from stochad_jax._operators.options import changed_settings, checked_estimator, current_settings
from stochad_jax._operators.rule import Rule

_LAW_CHOICES = (
    "law must be 'normal', 'uniform' or 'exponential', or a dict that gives one of those for each "
    "argument of the pricer that holds noise"
)


class Choices(NamedTuple):
    """The arguments of `differentiable`. A function that it returns keeps them as `_choices`."""

    price: Callable[..., Any]
    law: Any = None
    estimator: Estimator | None = None


def differentiable(
    price: Callable[..., Any] | None = None,
    *,
    law: Any = None,
    estimator: Estimator | None = None,
) -> Any:
    """Give a Monte-Carlo pricer first and second derivatives that include its jumps.

    The pricer stays as it is: plain JAX code of any signature that simulates all its paths and
    averages them. Its value does not change. When it is differentiated, the axis that holds the
    paths is followed from each mean back to the random numbers, and each mean becomes a call of
    `expectation`. The law of whatever it draws from `jax.random` is read from its code. `jit`,
    `vmap`, `grad`, `jacfwd` and `hessian` all work on the result.

    A derivative raises NotImplementedError, with your line and a cure, if the pricer cannot be
    taken apart. That is so if it takes no mean, or if a sort or a regression over its paths depends
    on the parameters.

    Args:
        price: The pricer. It may return any pytree, such as a price and its standard error. Without
            it, the result is a decorator.
        law: That of the arrays of noise which the pricer is given or closes over: "normal",
            "uniform" or "exponential", or a dict of those by the names of its arguments. It makes
            the promise that is described under `expectation`.
        estimator: It serves the jumps that no law reaches. With an estimator and no `law`, no law
            is read either.

    Example:
        >>> @sj.differentiable
        ... def digital(spot, key):
        ...     final = spot * jnp.exp(0.2 * jax.random.normal(key, (10_000,)))
        ...     return jnp.mean(final > 1)
        >>> print(f"{jax.grad(digital)(1.0, jax.random.key(0)):.3f}")
        1.995
    """
    if price is None:
        return functools.partial(differentiable, law=law, estimator=estimator)
    choices = choices_of(price, law, estimator)

    @functools.wraps(price, updated=())
    def with_jumps(*args: Any, **kwargs: Any) -> Any:
        if current_settings(None).one_path:  # The mean around this call finds its comparisons too.
            return price(*args, **kwargs)
        if not _is_traced((args, kwargs)) and not _is_traced(value := price(*args, **kwargs)):
            return value
        pricer, inputs, with_results = traced(choices, args, kwargs)
        return with_results(pricer.results(inputs))

    with_jumps._choices = choices  # type: ignore[attr-defined]
    return with_jumps


def is_decorated(price: Any) -> bool:
    return isinstance(getattr(price, "_choices", None), Choices)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def choices_of(price: Callable[..., Any], law: Any, estimator: Estimator | None = None) -> Choices:
    """These, once they are checked. Where they are None, a pricer that is decorated has its own."""
    if not callable(price):
        raise TypeError(f"price must be a function that returns a mean over paths; got {price!r}.")
    if is_decorated(price):
        own = price._choices  # type: ignore[attr-defined]
        law, estimator = law or own.law, estimator or own.estimator
    if not (law is None or isinstance(law, str | Mapping)):
        raise ValueError(f"{_LAW_CHOICES}; got {law!r}.")
    laws.check_names(law)
    if isinstance(law, Mapping) and (unknown := law.keys() - inspect.signature(price).parameters):
        raise ValueError(f"{_LAW_CHOICES}; but it has no argument {min(unknown)!r}.")
    return Choices(price, law, None if estimator is None else checked_estimator(estimator))


def traced(
    choices: Choices, args: tuple, kwargs: dict[str, Any]
) -> tuple[Pricer, list[Any], Callable[[list[Any]], Any]]:
    """The pricer for one call, its inputs, and a function that puts its results into their pytree.

    Arguments that are not traced stay as they are, so that Python may compute with them.
    """
    price, law, estimator = choices
    named, call, found = dict[str, Any](), lambda _: price(*args, **kwargs), list[Any]()
    if isinstance(law, Mapping):
        bound = inspect.signature(price).bind(*args, **kwargs)
        bound.apply_defaults()
        named = {name: jax.tree.map(jnp.asarray, bound.arguments[name]) for name in law}

        def call(noise: dict[str, Any]) -> Any:
            bound.arguments.update(noise)
            return price(*bound.args, **bound.kwargs)

    def traced_results(noise: dict[str, Any]) -> list[Any]:
        """Results that are no arrays, such as text, are kept apart."""
        leaves, structure = jax.tree.flatten(call(noise))
        arrays, others = split(leaves, [isinstance(leaf, jax.Array) for leaf in leaves])
        found.extend((structure, others))
        return [x for x in arrays if x is not None]

    rule = Rule.of(estimator, 0, None)
    with changed_settings(one_path=True):
        jaxpr, closed_over = jaxprs.with_constants_as_inputs(jax.make_jaxpr(traced_results)(named))
    structure, others = found

    def with_results(results: list[Any]) -> Any:
        given = iter(results)
        return jax.tree.unflatten(structure, [next(given) if x is None else x for x in others])

    inputs = [*closed_over, *jax.tree.leaves(named)]
    by_input = (None,) * len(closed_over) + (laws.by_leaf(dict(law), named) if named else ())
    usual = law if isinstance(law, str) else None
    return (
        Pricer(rule, jaxpr, inputs, by_input, usual, reads_draws(rule, estimator, law)),
        inputs,
        with_results,
    )
