"""What every method of measuring jumps offers, and the one driver that differentiates them.

A method differentiates nothing in the parameters. It gives a number whose derivative is its part of
the gradient: Σ weight × trigger over the crossings that it has found, with the weights held fixed.
The first method of a payoff also adds the paths' payments, for the pathwise derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from stochad_jax._expectation.program import paths
from stochad_jax._expectation.program.graph.nodes import Flags, Run
from stochad_jax._expectation.subsets import merged, split


class Job(NamedTuple):
    """One derivative that is wanted. The first `shared` inputs are the same on all paths."""

    inputs: list[Array]
    shared: int
    varies: Flags
    output_weights: list[Array]  # For each output, how much it counts on each path.
    factor: Array  # The windows are multiplied by this.
    directions: list[Any] | None = (
        None  # If given, only the gradient's product with these is wanted.
    )
    groups: int = 0  # If given, the gradient of each shared input is split among groups of paths.
    # If given, the inputs at which a method makes its choices. The gradients of one second
    # derivative all have the same, so that they differ smoothly.
    anchor: list[Array] | None = None

    @property
    def run(self) -> Run:
        """The run that the driver can differentiate."""
        return Run("differentiate", is_forward=self.directions is not None)

    @property
    def over_paths(self) -> Callable:
        """`paths.over_paths`, for the inputs that the driver moves."""
        by_group = functools.partial(paths.over_groups, self.groups, self.varies[: self.shared])
        return by_group if self.groups else paths.over_paths


class Plan(NamedTuple):
    """All that a method works out before anything is differentiated."""

    passes: Any  # Arrays that have one row for each pass of the derivative, or None for one pass.
    fixed: Any  # What all the passes share.
    is_served: Any  # By group of sites, whether its jumps are in the weighted sum.
    is_wrong: Any = False  # The paths show that no derivative can be given.
    diagnostics: Any = None  # The reasons for those two fields, which `explain` prints.
    is_ragged: Any = False  # It is wrong, but only as a boundary is too ragged for this method.
    needed: Any = None  # If given, only this many of the first passes count.


class Method(Protocol):
    def plan(self, job: Job, is_wanted: Array | None) -> Plan:
        """The plan for the jumps of the wanted groups, or with None for the whole derivative."""

    def weighted_sum(self, job: Job, plan: Plan, row: Any, moved: list[Array]) -> tuple[Array, Any]:
        """The number for one pass, as a function of the inputs, and whether it is wrong."""


def derivative(methods: Sequence[Method], job: Job) -> tuple[Any, Array]:
    """The gradient by input, or its product with the job's directions. NaN if it cannot be right.

    Each method gets the sites that those before it have left, and runs only if there are any.
    The second result says whether the NaN comes only from a ragged boundary.
    """
    moving = split(job.inputs, job.varies)[0]
    if job.groups:
        copies = functools.partial(lax.broadcast, sizes=[job.groups])
        moving[: job.shared] = jax.tree.map(copies, moving[: job.shared])

    def part(method: Method, is_wanted: Array | None) -> tuple[Any, Array, Array]:
        plan = method.plan(job, is_wanted)

        def one_pass(row: Any) -> tuple[Any, Array]:
            def total(moving: list[Any]) -> tuple[Array, Array]:
                number, is_wrong = method.weighted_sum(job, plan, row, merged(moving, job.inputs))
                return number, jnp.asarray(is_wrong)

            if job.directions is None:
                return jax.grad(total, has_aux=True)(moving)
            return jax.jvp(total, (moving,), (job.directions,), has_aux=True)[1:]

        if all(len(x) == 1 for x in jax.tree.leaves(plan.passes)):
            found, is_wrong = one_pass(jax.tree.map(lambda x: x[0], plan.passes))
        else:
            found, is_wrong = _summed(one_pass, plan.passes, plan.needed)
        is_left = ~jnp.asarray(plan.is_served) & (True if is_wanted is None else is_wanted)
        return found, jnp.stack([is_wrong | plan.is_wrong, plan.is_ragged]), is_left

    found, faults, is_left = part(methods[0], None)
    for method in methods[1:]:
        nothing = *jax.tree.map(jnp.zeros_like, (found, faults)), is_left
        more, new_faults, is_left = lax.cond(
            is_left.any(), functools.partial(part, method, is_left), lambda x=nothing: x
        )
        found, faults = jax.tree.map(jnp.add, found, more), faults | new_faults
    is_wrong, is_ragged = faults[0] | is_left.any(), faults[1]
    found = jax.tree.map(lambda x: jnp.where(is_wrong | is_ragged, jnp.nan, x), found)
    return found, is_ragged & ~is_wrong


def _summed(function: Callable[[Any], Any], rows: Any, count: Any) -> Any:
    """The sum of a function over the first rows of some arrays. By default it is over all."""
    function = jax.jit(function)  # So that it is traced once, for its shapes and for the loop.

    def added(k: Any, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, function(jax.tree.map(lambda x: x[k], rows)))

    shapes = function.eval_shape(jax.tree.map(lambda x: x[0], rows))
    count = len(jax.tree.leaves(rows)[0]) if count is None else count
    return lax.fori_loop(0, count, added, jax.tree.map(jnp.zeros_like, shapes))
