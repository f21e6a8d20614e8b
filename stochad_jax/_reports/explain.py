"""Showing which method measures each comparison of a payoff, and why."""

import dataclasses
from collections.abc import Callable
from typing import Any

from stochad_jax._expectation.accounts import Account, of_payoff
from stochad_jax._expectation.pricers.accounts import is_one_key, of_pricer
from stochad_jax._expectation.pricers.transform import choices_of, is_decorated
from stochad_jax._reports.table import Table, Tabular


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    """The result of `explain`. It prints as a table.

    Attributes:
        rows: For each `line` of the payoff that compares: how many `comparisons` it makes on a
            path, whether they are `merged` into one barrier, whether they have `feedback` from an
            earlier outcome, their `method`, and any `advice`. The method is "line", "turn",
            "windows", "bumps", "not needed" or "not measured". A line whose comparisons differ has
            several rows.
        notes: What concerns the whole payoff, such as a false law.
    """

    rows: tuple[Account, ...]
    notes: tuple[str, ...]

    def _table(self) -> Table:
        advice = dict.fromkeys(row.advice for row in self.rows if row.advice)
        marks = {text: f"[{k}]" for k, text in enumerate(advice, 1)}
        rows = [
            (
                row.line,
                f"{row.comparisons:,}",
                *("yes" if flag else "no" for flag in (row.merged, row.feedback)),
                row.method,
                marks.get(row.advice, ""),
            )
            for row in self.rows
        ]
        return Table(
            "How the jumps are measured" if rows else "The payoff makes no comparison of floats.",
            ("source line", "comparisons", "merged", "feedback", "method", "advice"),
            rows,
            [*self.notes, *(f"{mark} {text}" for text, mark in marks.items())],
        )


def explain(
    payoff: Callable[..., Any], params: Any, noise: Any, *, law: Any = None, args: tuple = ()
) -> Explanation:
    """Show how the jumps of each line of a payoff or a pricer are measured, and what would help.

    For a payoff of one path, the arguments are those of `expectation` and of the mean that it
    returns. A whole pricer is called as `payoff(params, noise, *args)`, or without `noise` if that
    is None. Unless `noise` is a single key, pass the pricer as `differentiable` returns it.

    The table is for the gradient in all floats among `params`. With a law, the choice of a method
    also rests on the numbers, so this compiles and runs most of one gradient. Call it outside
    `jit`.

    Example:
        >>> def payoff(spot, z):
        ...     return jnp.all(spot * jnp.exp(0.05 * jnp.cumsum(z)) < 120)
        >>> z = jax.random.normal(jax.random.key(0), (2_000, 12))
        >>> (row,) = sj.explain(payoff, 100.0, z, law="normal").rows
        >>> print(row.comparisons, row.merged, row.method)
        12 True line
    """
    if is_decorated(payoff) or is_one_key(noise) or noise is None or args:
        rest = args if noise is None else (noise, *args)
        rows, notes = of_pricer(choices_of(payoff, law), params, *rest)
    else:
        rows, notes = of_payoff(payoff, params, noise, law)
    return Explanation(tuple(rows), tuple(notes))
