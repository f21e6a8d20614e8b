"""Which branches of `lax.platform_dependent` a payoff takes on each platform."""

from collections.abc import Iterator

import jax

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.jaxprs import Equation, Jaxpr
from stochad_jax._expectation.program.reading import authors, primitives

PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


def default_platform() -> str:
    """The name by which `lax.platform_dependent` knows the default backend."""
    if (backend := jax.default_backend()) != "gpu":
        return backend
    return "rocm" if "rocm" in str(jax.devices()[0]).lower() else "cuda"


def branch_on(platform: str, equation: Equation) -> int | None:
    """The branch that a platform takes, or None if it has none."""
    by_branch = enumerate(equation.params["branches_platforms"])
    return next((k for k, names in by_branch if not names or platform in names), None)


def alike(jaxpr: Jaxpr) -> list[list[str]]:
    """The platforms, in groups that run the same code. The default platform comes first."""
    choices, groups = list(_users_choices(jaxpr)), dict[tuple, list[str]]()
    for platform in dict.fromkeys([default_platform(), *PLATFORMS]):
        taken = tuple(branch_on(platform, equation) for equation in choices)
        if not groups or None not in taken:
            groups.setdefault(taken, []).append(platform)
    return list(groups.values())


def _users_choices(jaxpr: Jaxpr) -> Iterator[Equation]:
    """JAX's own choices are left out, because all their branches compute the same."""
    for equation in jaxprs.opened(jaxpr)[0].eqns:
        is_choice = equation.params.get("branches_platforms")
        if is_choice and not all(map(authors.is_written_by_jax, equation.params["branches"])):
            yield equation
        is_wrapped = jaxprs.operation(equation)[0] in primitives.CUSTOM_CALLS
        for inner in [jaxprs.body(equation)] if is_wrapped else jaxprs.held_jaxprs(equation):
            yield from _users_choices(inner)
