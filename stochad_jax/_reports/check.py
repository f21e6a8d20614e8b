"""Testing derivatives against central differences on common random numbers."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from stochad_jax._arguments import check_count
from stochad_jax._expectation.survey import Survey
from stochad_jax._reports import derivatives, trouble
from stochad_jax._reports.batches import run_batches
from stochad_jax._reports.blanks import blanks_read
from stochad_jax._reports.causes import likely_cause
from stochad_jax._reports.differences import (
    LIMIT,
    RESOLUTION,
    CheckRow,
    bumps_at,
    central_differences,
    judge,
)
from stochad_jax._reports.inputs import Inputs, Price
from stochad_jax._reports.inspector import inspector
from stochad_jax._reports.kinds import by_kind, check_same_outputs, in_order
from stochad_jax._reports.labelled import inputs_for
from stochad_jax._reports.laws import false_law
from stochad_jax._reports.layout import Outputs, figures, label
from stochad_jax._reports.table import Table, Tabular, listed, to_precision
from stochad_jax._reports.tracing import Facts, Flat
from stochad_jax._warnings import warn


@dataclasses.dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The result of `check`. It prints as a table.

    Attributes:
        rows: For each derivative: its `name`, its value as `gradient`, the central `difference`,
            the standard `error` of their gap, and a `verdict` of "agrees", "disagrees" or "cannot
            tell". A table that is too long to print keeps those that disagree.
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
        title = f"Gradient check: {passed if self.ok else 'FAILED'}"
        ranks = [("disagrees", "cannot tell", "agrees").index(r.verdict) for r in self.rows]
        return Table(title, header, rows, self.notes).shortened(ranks, ".rows has them all.")


def check(
    price: Price,
    params: Any,
    key: Array,
    *,
    args: tuple = (),
    trades: Any = None,
    second_order: bool = False,
    batches: int = 32,
) -> Check:
    """Compare the gradient of `price` with central differences, parameter by parameter.

    Both use the same random numbers. Each parameter is bumped by eight sizes, and the most precise
    one that shows no bias is used, so a batch costs 16 prices for each parameter. With
    `second_order` the Hessian is also compared with differences of the gradient, which costs 16
    gradients for each parameter. The arguments are those of `greeks`. In a test, assert `.ok`, and
    `.conclusive` too if no Greek is near 0.

    Example:
        >>> def price(spot, key):
        ...     return jnp.mean(spot * jnp.exp(0.2 * jax.random.normal(key, (20_000,))) > 1)
        >>> sj.check(price, 1.0, jax.random.key(0)).ok
        False
    """
    check_count("batches", batches, 2)
    kinds = by_kind(inputs_for(price, params, args, trades, key), key)
    measure = _second_order if second_order else _first_order
    measured = [run_batches(measure, kind, key, batches) for kind in kinds]
    check_same_outputs(kinds, [facts.outputs for _, facts in measured])
    parts = [_judged(kind, *one, key) for kind, one in zip(kinds, measured, strict=True)]
    rows: list[CheckRow] = []
    for order in (1, 2):
        of_kinds = [np.fromiter(by_order[order], object) for by_order, _ in parts]
        rows += in_order(kinds, of_kinds, 0).tolist()
    return Check(tuple(rows), tuple(dict.fromkeys(note for _, notes in parts for note in notes)))


def _judged(
    inputs: Inputs, found: Sequence[np.ndarray], facts: Facts, key: Array
) -> tuple[dict[int, list[CheckRow]], list[str]]:
    """The rows of one kind of trade by order, and the notes on them."""
    batches = len(found[0])
    bumps, differences, *by_order = (by_width[:, 0] for by_width in found)
    with inspector(inputs, facts, key, batches, None) as inspect:
        if complaint := false_law(inspect, facts, batches):
            by_order[1:] = [np.full_like(x, np.nan) for x in by_order[1:]]
    # Fewer batches give a rougher standard error. This widens the limit about as Student's t does.
    limit = LIMIT * max(1.0, np.exp(6.5 / (batches - 1) - 6.5 / 31))

    rows: dict[int, list[CheckRow]] = {1: [], 2: []}
    for k, output in enumerate(Outputs(facts.outputs, inputs.labels).names()):
        for name, index in [*figures(inputs.names, len(by_order) - 1)][1:]:
            order, (*first, bumped) = len(index), index
            size = np.abs(np.moveaxis(by_order[order - 1][:, k], 0, -1)[index[:-1]]).mean()
            rows[order].append(
                judge(
                    label(output, name if first else inputs.names[bumped]),
                    np.moveaxis(by_order[order][:, k], 0, -1)[index],
                    differences[:, k, first[0] + 1 if first else 0, bumped],
                    inputs.epsilon * size / bumps[0, bumped],
                    limit,
                    1,
                    facts.survey.has_law or not np.ptp(by_order[0][:, k]),
                )
            )
    if complaint:
        return rows, [complaint]
    if not np.isfinite(by_order[0]).all():
        return rows, [trouble.why_not_finite(by_order, facts.survey, inputs, key)]
    if blanks := blanks_read(inputs, facts.survey):
        warn(f"{blanks} {trouble.BLANK_CURE}")
    return rows, [
        *filter(None, [blanks]),
        *_causes(rows, facts.survey),
        *_doubts(rows[1] + rows[2]),
    ]


def _first_order(price: Flat, at: Array, _: Facts) -> tuple[Array, ...]:
    """The bumps, the differences by (output, 1, parameter, bump), the values and the gradients."""
    differences = central_differences(lambda at: price(at)[:, None], at)
    return bumps_at(at), differences, *derivatives.in_reverse(price, at)


def _second_order(price: Flat, at: Array, facts: Facts) -> tuple[Array, ...]:
    """`_first_order`, with the gradients' differences after the price's, and the Hessians last."""
    differences = central_differences(
        lambda at: jnp.column_stack(derivatives.in_reverse(price, at)), at
    )
    return bumps_at(at), differences, *derivatives.second_order(price, at, facts)


def _causes(rows: dict[int, list[CheckRow]], found: Survey) -> list[str]:
    """Why the lowest order that has a fault disagrees with the differences."""
    for order, own in rows.items():
        if not all(np.isfinite(row.gradient) for row in own):
            return [trouble.why_no_derivative(found, order)]
        if any(row.verdict == "disagrees" for row in own):
            return [likely_cause(found, order, "check")]
    return []


def _doubts(rows: Sequence[CheckRow]) -> Iterator[str]:
    """Why some rows could not be judged."""
    unsure = [row for row in rows if row.verdict == "cannot tell"]
    if names := [row.name for row in unsure if not np.isfinite(row.difference)]:
        yield (
            f"A bumped price is NaN or infinite for {listed(names)}, even at the smallest bump. "
            "The parameter lies at the end of its range, as a variance of 0, a correlation of 1 or "
            "a date of 0 does. Move it a little inside, or pass it in args."
        )
    if names := [row.name for row in unsure if np.isfinite(row.difference)]:
        yield (
            f"The noise is too large to tell for {listed(names)}: an error of {RESOLUTION:.0%} "
            "could go unseen. Use more paths or batches. A derivative near 0 always looks like "
            "this."
        )
