"""Testing a gradient against central differences on common random numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stochad_jax._expectation.survey import Survey, survey
from stochad_jax._reports.batches import Parameters, Price, mean_and_error, run_batches
from stochad_jax._reports.table import Table, Tabular, to_precision

# Each parameter is bumped by these shares of its size, or of 1 if it is 0. The right bump is not
# known in advance: a large one is biased, and a small one is noisy.
BUMP_RATIO = 3.0
BUMPS = 0.27 * BUMP_RATIO ** -np.arange(8)
# A gap counts beyond this many standard errors: once in 2,500 by chance, with 32 batches.
LIMIT = 4.0
# Gaps below this share of the gradient are put down to rounding.
ROUNDING = 2e-3
# A row is confirmed only if an error of this share of the gradient would have shown.
RESOLUTION = 0.3

_NOT_LINEAR = (
    "The likely cause is a payoff that is not linear in an indicator, such as indicator(x)**3, a "
    "maximum of it, or two indicators of one trigger multiplied. sj.expectation has no such limit. "
    "Otherwise look at the triggers with sj.diagnose."
)
_BEYOND_COMPARISONS = (
    "a custom derivative rule or a lax.stop_gradient that changes the derivative, or a jump with "
    "no comparison, such as x / abs(x) or arctan(1 / x). It may also be a kink or a jump of the "
    "price itself, as when two levels are equal or a barrier lies at the spot."
)
_NOT_FINITE = (
    "The gradient is not finite. Look for a NaN trigger with sj.diagnose, or a NaN in the untaken "
    "branch of a where."
)
_NOT_FINITE_IN_EXPECTATION = (
    "The gradient is not finite. expectation gives NaN if the payoff is NaN on some path, if "
    "flipping a comparison nearly always leaves a function's domain, or if a path comes out "
    "differently when it is run again."
)


class CheckRow(NamedTuple):
    """The verdict on one number in the parameters."""

    name: str
    gradient: float
    difference: float  # The central difference.
    error: float  # The standard error of the gap between the two, with the difference's own bias.
    verdict: Literal["agrees", "disagrees", "cannot tell"]


@dataclasses.dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The result of `check`. It prints as a table.

    Attributes:
        rows: For each parameter: `name`, `gradient`, the central `difference`, the standard
            `error` of their gap, and a `verdict` of "agrees", "disagrees" or "cannot tell".
        notes: The likely cause of any disagreement, and what to do about noise.
        ok: No row disagrees.
        conclusive: No row was too noisy to tell.
    """

    rows: tuple[CheckRow, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return all(row.verdict != "disagrees" for row in self.rows)

    @property
    def conclusive(self) -> bool:
        return all(row.verdict != "cannot tell" for row in self.rows)

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> Table:
        rows = [
            (
                row.name,
                to_precision(row.gradient, row.error),
                to_precision(row.difference, row.error),
                f"{(row.gradient - row.difference) / row.error:+.1f}" if row.error else "0",
                row.verdict,
            )
            for row in self.rows
        ]
        passed = "passed" if self.conclusive else "inconclusive"
        header = (
            "parameter",
            "gradient",
            "central difference",
            "gap in standard errors",
            "verdict",
        )
        return Table(f"Gradient check: {passed if self.ok else 'FAILED'}", header, rows, self.notes)


def check(price: Price, params: Any, key: Array, *, batches: int = 32) -> Check:
    """Compare the gradient of `price` with central differences, parameter by parameter.

    Both use the same random numbers. Each parameter is bumped by eight sizes, and the most precise
    one that shows no bias is used, so a batch costs 16 prices for each parameter. The arguments are
    those of `greeks`. In a test, assert `.ok`, and `.conclusive` too if no Greek is near 0.

    Example:
        >>> def price(spot, key):
        ...     return jnp.mean(spot * jnp.exp(0.2 * jax.random.normal(key, (20_000,))) > 1)
        >>> sj.check(price, 1.0, jax.random.key(0)).ok
        False
    """
    parameters = Parameters(params)
    values, gradients, differences, bumps = run_batches(_measure, price, parameters, key, batches)
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(parameters.tree))
    rounding = epsilon * np.abs(values).mean() / bumps[0]
    # Fewer batches give a rougher standard error. This widens the limit about as Student's t does.
    limit = LIMIT * max(1.0, np.exp(6.5 / (batches - 1) - 6.5 / 31))
    rows = tuple(
        _judge(name, gradients[:, k], differences[:, k], rounding[k], limit)
        for k, name in enumerate(parameters.names)
    )

    notes = []
    if not all(np.isfinite(row.gradient) for row in rows):
        within = survey(price, parameters.tree, key).uses_expectation
        notes.append(_NOT_FINITE_IN_EXPECTATION if within else _NOT_FINITE)
    elif any(row.verdict == "disagrees" for row in rows):
        notes.append(_likely_cause(survey(price, parameters.tree, key)))
    if unsure := [row.name for row in rows if row.verdict == "cannot tell"]:
        notes.append(
            f"The noise is too large to tell for {', '.join(unsure)}: an error of "
            f"{RESOLUTION:.0%} could go unseen. Use more paths or batches. A derivative near 0 "
            "always looks like this."
        )
    return Check(rows, tuple(notes))


def _likely_cause(found: Survey) -> str:
    """Why a finite gradient disagrees with the differences."""
    places = ", ".join(found.unseen_jumps[:3])
    if places and found.uses_expectation:
        return (
            "The likely cause is a comparison or rounding outside the payoff, whose jump jax.grad "
            f"misses: {places}. Move it into the function whose mean is taken."
        )
    if places:
        return (
            "The likely cause is a plain comparison or rounding, whose jump jax.grad misses: "
            f"{places}. Write sj.indicator(S - K) for S > K, or use sj.expectation."
        )
    if found.doubts:
        return f"The likely cause is that {found.doubts[0]}"
    if found.uses_operators and not found.uses_expectation:
        return _NOT_LINEAR
    return f"No comparison is missed. The likely cause is {_BEYOND_COMPARISONS}"


def _measure(price: Callable[[Array], Array], at: Array) -> tuple[Array, ...]:
    """The value, the gradient, and by (parameter, bump) the central differences and the bumps."""
    bumps = jnp.where(at == 0, 1, jnp.abs(at))[:, None] * jnp.asarray(BUMPS, at.dtype)[None]
    moved = at[:, None, None] + jnp.stack([bumps, -bumps], axis=-1)
    index = jnp.repeat(jnp.arange(at.size), 2 * len(BUMPS))
    prices = lax.map(lambda one: price(at.at[one[0]].set(one[1])), (index, moved.ravel()))
    prices = prices.reshape(moved.shape)
    differences = (prices[..., 0] - prices[..., 1]) / (moved[..., 0] - moved[..., 1])
    return *jax.value_and_grad(price)(at), differences, bumps


def _judge(
    name: str, gradients: np.ndarray, differences: np.ndarray, rounding: np.ndarray, limit: float
) -> CheckRow:
    """Judge one parameter from its gradient by batch, and its differences by (batch, bump)."""
    gradient = float(gradients.mean())
    means, noise = mean_and_error(differences)
    noise = np.hypot(noise, rounding)
    errors = np.hypot(mean_and_error(differences - gradients[:, None])[1], rounding)

    best, error = len(BUMPS) - 1, np.inf
    for k in range(1, len(BUMPS)):
        # Across a jump, noise grows like 1/√bump, even if a small bump happened to move no path.
        expected = np.maximum(noise[k:], noise[k] * BUMP_RATIO ** (np.arange(len(BUMPS) - k) / 2))
        if np.any(np.abs(means[k:] - means[k]) > limit * expected + ROUNDING * abs(means[k])):
            continue
        # Bias falls like bump², so the next larger bump shows it eightfold. Allow for twice that.
        bias = abs(means[k - 1] - means[k]) / 4
        total = np.sqrt(max(errors[k], errors[k - 1]) ** 2 + bias**2)
        if total < error:
            best, error = k, total
    difference = float(means[best])
    error = float(np.hypot(error, ROUNDING * gradient / LIMIT))

    verdict: Literal["agrees", "disagrees", "cannot tell"] = "cannot tell"
    if not np.isfinite(gradient) or abs(gradient - difference) > limit * error:
        verdict = "disagrees"
    elif limit * error <= RESOLUTION * abs(gradient):
        verdict = "agrees"
    elif not gradients.any() and not differences.any() and rounding.any():
        verdict = "agrees"  # The price is not 0, and does not depend on this parameter.
    return CheckRow(name, gradient, difference, error, verdict)
