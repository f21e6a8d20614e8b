"""A risk report: the value and its derivatives, each with a standard error."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stochad_jax._arguments import check_count
from stochad_jax._reports import derivatives, widths
from stochad_jax._reports.batches import Progress, run_batches
from stochad_jax._reports.figures import Figures
from stochad_jax._reports.inputs import Inputs, Price
from stochad_jax._reports.inspector import inspector
from stochad_jax._reports.kinds import by_kind, check_same_outputs
from stochad_jax._reports.labelled import inputs_for
from stochad_jax._reports.laws import false_law
from stochad_jax._reports.layout import Outputs
from stochad_jax._reports.report import Greeks, report_of
from stochad_jax._reports.tails import warn_of_heavy_tails
from stochad_jax._reports.thin_levels import warn_of_thin_levels
from stochad_jax._reports.tracing import Facts
from stochad_jax._reports.trouble import (
    notes_on_precision,
    warn_of_constants,
    warn_of_misses,
    warn_of_numbers,
)
from stochad_jax._reports.verdict import Audit, run_audit


def greeks(
    price: Price,
    params: Any,
    key: Array,
    *,
    args: tuple = (),
    trades: Any = None,
    batches: int = 32,
    second_order: bool = False,
    audit: bool = True,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The value, gradient and optionally Hessian of a Monte-Carlo price, with standard errors.

    `price` runs once for each batch, on that batch's own key, and the errors come from the scatter
    between batches. With `Adaptive()`, each figure gets the widest windows that show no bias in all
    the batches together, and its error includes any bias that still shows. Other estimators keep
    their widths and their bias. Memory is that of one batch for each device, however many trades
    there are. The same function is compiled only once, unless something that it reads has changed.

    A plain pricer whose derivatives would miss a jump, or at second order a kink, is taken apart as
    `differentiable` does it. If that cannot be done, a `DerivativeWarning` gives the line of the
    jump and the reason. There is also one for a level that too few paths lie near, and for a NaN or
    a blank among the inputs. A `law` that the noise of all batches refutes gives a warning, and
    derivatives of NaN.

    Args:
        price: `price(params, key, *args)` draws its paths from `key`, and returns their mean
            payoff. It may return any pytree of such means, such as one for each leg.
        params: Any pytree. Its numbers are differentiated, whole ones too. Its other leaves, such
            as strings, flags and functions, are held fixed. A pandas Series may be read by label.
        key: The same key gives the same result on any number of devices. On a GPU that holds up
            to rounding, because it adds floats in an order that changes from run to run.
        args: Data that is not differentiated. New floats, and new arrays of the same shape, need no
            new compilation. Python's whole numbers and all else are compiled in, and can set a
            shape. So is a Series or a DataFrame that `price` reads by label.
        trades: A book, as a pandas or pyarrow table, or a pytree of columns with a row per trade.
            The call is then `price(params, key, trade, *args)` for one trade at a time, on the same
            paths, and `trade` holds that trade's entries. Time is linear in the number of trades,
            and a book of another length needs no new compilation. Text arrives as a Python string,
            and each text that `price` uses is compiled apart.
        batches: With 32, estimate ± 2 standard errors is about a 95% interval.
        second_order: Also compute the Hessian.
        audit: Hold the derivatives against real bumps on the same paths, and warn if they disagree.
            The report says how large an error that could have seen. Where bumps are at least
            three times as precise as a derivative, they take its place, and the report says so.
        devices: Where batches run. By default on all devices of all processes. If `price` shards
            its own paths, pass a single device.
        progress: Wraps the loop over batches and trades to show progress, as `tqdm.auto.tqdm` does.

    Example:
        >>> def price(params, key):
        ...     z = jax.random.normal(key, (20_000,))
        ...     return sj.indicator(params["spot"] * jnp.exp(0.2 * z) - 1).mean()
        >>> report = sj.greeks(price, {"spot": 1.0}, jax.random.key(0))
        >>> print(f"{report.gradient['spot']:.1f}", report.gradient_error["spot"] < 0.01)
        2.0 True
    """
    check_count("batches", batches, 2)
    inputs, width_factors = (
        inputs_for(price, params, args, trades, key),
        widths.width_factors(batches),
    )
    inputs.pricer = dataclasses.replace(inputs.pricer, mended_order=1 + bool(second_order))
    run = functools.partial(
        run_batches,
        key=key,
        batches=batches,
        width_factors=width_factors,
        devices=devices,
        progress=progress,
    )
    kinds = by_kind(inputs, key)
    measured = [_measured(run, kind, second_order) for kind in kinds]
    check_same_outputs(kinds, [facts.outputs for _, facts in measured])
    parts = [_judged(kind, *one, key, devices) for kind, one in zip(kinds, measured, strict=True)]
    notes = [note for part in parts for note in part.notes]
    if all(part.is_sound for part in parts):
        figures = Figures.joined(kinds, [part.figures for part in parts])
        by_batch = [one.by_batch for one in figures.by_order]
        notes += warn_of_constants(by_batch, figures.uses_sobol, figures.has_law)
    audits, best = [], []
    for kind, part, (_, facts) in zip(kinds, parts, measured, strict=True):
        own, improved = Audit("off"), None
        if audit:
            own, improved = run_audit(part.figures, kind, facts, key, devices, len(kinds))
        if improved is None and own.verdict != "failed":
            notes += warn_of_heavy_tails(part.figures.by_order, kind, facts)
        audits.append(own)
        best.append(improved or part.figures)
    figures, notes = Figures.joined(kinds, best), list(dict.fromkeys(notes))
    audited = Audit.joined(kinds, audits, figures.by_order)
    outputs = Outputs(measured[0][1].outputs, inputs.labels)
    return report_of(figures, outputs, inputs.layout, notes, audited)


def _measured(run: Callable, inputs: Inputs, second_order: bool) -> tuple[Sequence, Facts]:
    """The figures of one kind of trade by order, each by (batch, width, output, ...)."""
    if second_order:
        return run(derivatives.second_order, inputs)
    # Forward mode may fail where reverse mode does not. It also meets the outputs that the price
    # ignores, and a slope that is not finite spoils the parameters that do not move it.
    with contextlib.suppress(NotImplementedError, TypeError):
        (values, gradients), facts = run(derivatives.first_order, inputs)
        is_spoilt = np.isfinite(values)[..., None] & ~np.isfinite(gradients)
        if not (facts.survey.runs_forwards and is_spoilt.any()):
            return (values, gradients), facts
    return run(derivatives.in_reverse, inputs)


class _Part(NamedTuple):
    """The share of a report that comes from one kind of trade."""

    figures: Figures
    notes: list[str]
    is_sound: bool  # Its inputs have no blanks, and its figures are finite.


def _judged(
    inputs: Inputs, found: Sequence[np.ndarray], facts: Facts, key: Array, devices: Sequence | None
) -> _Part:
    survey, batches = facts.survey, len(found[0])
    notes = warn_of_misses(survey, len(found) > 2, facts.refusal) + notes_on_precision(survey)
    with inspector(inputs, facts, key, batches, devices) as inspect:
        if complaint := false_law(inspect, facts, batches):
            found = (found[0], *(np.full_like(x, np.nan) for x in found[1:]))
        notes += warn_of_thin_levels(inspect, found[1], inputs, facts)
    figures = Figures.chosen(found, survey.uses_sobol, survey.has_law)
    by_batch = [one.by_batch for one in figures.by_order]
    faults = warn_of_numbers(by_batch, survey, inputs, key, complaint)
    is_finite = all(np.isfinite(part).all() for part in by_batch)
    return _Part(figures, notes + faults, is_finite and not faults)
