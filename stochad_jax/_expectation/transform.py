"""The `expectation` transform itself."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from stochad_jax._estimators.protocol import Estimator
from stochad_jax._expectation.arguments import check_payoff, checked_noise, of_arrays, on_one_path
from stochad_jax._expectation.derivatives.gradient import Noise
from stochad_jax._expectation.derivatives.mean import Mean
from stochad_jax._expectation.devices import (
    as_local,
    as_varying,
    can_stay_sharded,
    sharded_by_compiler,
    varying_axes,
)
from stochad_jax._expectation.draws.mean import DrawingMean, known_numbers, may_read
from stochad_jax._expectation.noise import laws
from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.reading.knots import continuous_calls
from stochad_jax._expectation.program.single_copies import with_single_copies
from stochad_jax._operators.options import checked_estimator
from stochad_jax._operators.rule import Rule
from stochad_jax._sample.axes import gathered


def expectation(
    payoff: Callable[[Any, Any], Any], *, estimator: Estimator | None = None, law: Any = None
) -> Callable[[Any, Any], Any]:
    """Turn a payoff in plain `jax.numpy` into its mean over paths, with right derivatives.

    Give it the law of the noise if you can. Each path is then moved onto the boundaries of the
    payoff's comparisons, where their true jumps are measured. That is the most precise way, and it
    also reaches rare events. The law of what the payoff draws from a key is read from its code, and
    that of other noise is given as `law`. For a pricer that simulates all its paths at once,
    `differentiable` does the same.

    Without a law, the jumps are read from the paths that happen to lie near a boundary. `explain`
    shows how each comparison is measured. Either way the payoff need not be linear in anything, the
    time is linear in its length, and `jax.jacfwd` works as `jax.grad` does. It may use `indicator`,
    `where`, the payoffs in `finance`, and diffrax's solvers.

    Second derivatives hold the jumps and the kinks. They are differences of the gradient, and cost
    five or more gradients for each parameter. A third derivative raises.

    A jump that cannot be measured raises, or warns if it may be harmless. A jump that involves no
    comparison, such as that of x / abs(x), goes unseen. Where two equal levels give the price a
    kink, the result lies between the derivatives from the left and from the right.

    Args:
        payoff: `payoff(params, noise)` for one path. It returns a number, an array or a pytree.
        estimator: By default that of `options`, or else `Adaptive()`. It serves the jumps that
            no law reaches. With an estimator and no `law`, no law is read from keys either.
        law: "normal", "uniform" or "exponential", or a pytree like `noise` of those and None. It
            promises that within a path, the entries of those leaves are independent standard draws.
            Paths may depend on each other. If the paths refute it, the derivatives are NaN.

    Returns:
        `mean(params, noise)`, where each leaf of `noise` has the paths along its first axis. Its
        value is exactly the mean of the payoff.

    Example:
        >>> def payoff(spot, z):
        ...     return jnp.where(spot * jnp.exp(0.2 * z) > 1, 1.0, 0.0)
        >>> z = jax.random.normal(jax.random.key(0), (10_000,))
        >>> print(f"{jax.grad(sj.expectation(payoff, law='normal'))(1.0, z):.3f}")
        1.995
    """
    check_payoff(payoff, law)
    if estimator is not None:
        checked_estimator(estimator)

    def mean(params: Any, noise: Any) -> Any:
        rule = Rule.of(estimator, 0, None)
        if rule.settings.one_path:
            raise NotImplementedError(
                "expectation cannot be nested. Take a plain mean in the inner payoff: the outer "
                "expectation finds its comparisons too. To explain, pass the payoff itself."
            )
        noise = checked_noise(noise)
        known = Known(laws.by_leaf(law, noise), reads_draws(rule, estimator, law))
        return mean_of(rule, known, *of_arrays(payoff, params), noise)

    return mean


class Known(NamedTuple):
    """What is known of the noise."""

    by_leaf: laws.Laws
    are_read: bool  # Whether those of the payoff's own draws may be read.


def reads_draws(rule: Rule, estimator: Estimator | None, law: Any) -> bool:
    """Whoever chooses an estimator and names no law asks for the windows."""
    return bool(jax.tree.leaves(law)) or (estimator is None and rule.is_default)


def mean_of(
    rule: Rule, given: Known, payoff: Callable[[Any, Any], Any], arrays: list[Any], noise: Any
) -> Any:
    axes = varying_axes((arrays, noise))
    arrays, noise = jax.tree.map(lambda x: as_local(x, axes), (arrays, noise))
    jaxpr, shapes = on_one_path(payoff, arrays, noise)
    # What the payoff closes over may be differentiated too, so it is passed like a parameter.
    flat, closed_over = jaxprs.with_constants_as_inputs(jaxpr)
    if not axes and can_stay_sharded(noise, closed_over):
        return sharded_by_compiler(functools.partial(mean_of, rule, given, payoff), arrays, noise)
    if axes and varying_axes(closed_over):
        raise NotImplementedError(
            "The payoff closes over an array that differs between the devices of a shard_map. "
            "Pass that array in params or in noise."
        )
    shared = [*(as_local(x, axes) for x in closed_over), *jax.tree.leaves(arrays)]
    known = Noise(given.by_leaf, len(jax.tree.leaves(noise)[0]) if any(given.by_leaf) else 0)
    flat, calls = with_single_copies(flat, len(shared)), continuous_calls(jaxpr)
    if draws := may_read(flat):
        of_inputs: Mean = DrawingMean(
            rule, flat, known_numbers(shared), calls, known, given.are_read
        )
    else:
        of_inputs = Mean(rule, flat, len(shared), calls, known)
    # A shard_map that is not compiled cannot run the derivative rule by itself.
    run = jax.jit(lambda inputs: of_inputs(inputs)) if axes else of_inputs
    with rule.scope(), laws.law_scope(any(given.by_leaf), draws and given.are_read):
        means = run([*shared, *map(gathered, jax.tree.leaves(noise))])
    return jax.tree.unflatten(jax.tree.structure(shapes), [as_varying(x, axes) for x in means])
