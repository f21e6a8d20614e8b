"""The result of `greeks`: figures nested like their pytrees, and the same as rows."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from stochad_jax._reports.figures import Figures
from stochad_jax._reports.groups import groups_of
from stochad_jax._reports.layout import Layout, Outputs, as_plain_data, figures, label
from stochad_jax._reports.table import Table, Tabular, listed, to_precision
from stochad_jax._reports.verdict import Audit


class GreeksRow(NamedTuple):
    """One figure of a report."""

    output: str
    name: str
    estimate: float
    error: float


class ByBatch(NamedTuple):
    """A report's figures, each with the batches along a new first axis."""

    value: Any
    gradient: Any
    hessian: Any


class _Audited(NamedTuple):
    """The audit of a report, as a sentence and as plain data."""

    summary: str
    data: dict[str, Any]


class _Source(NamedTuple):
    """What a report is made from."""

    found: Figures
    outputs: Outputs
    params: Layout
    notes: Sequence[str]
    audit: Audit


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Greeks(Tabular):
    """The result of `greeks`, in NumPy float64. It prints as a table that fits on a screen.

    With `trades`, every figure has the trades along a new first axis, which in `by_batch` comes
    after the batches.

    Attributes:
        value: The mean price, shaped like the result of `price`. `value_error` is its standard
            error.
        gradient: Nested like the result of `jax.jacrev`, as is `gradient_error`. A leaf of `params`
            that is held fixed gets None.
        hessian: Nested like the result of `jax.hessian`, as is `hessian_error`. Both are None
            unless `second_order` was set.
        batches: The number of batches behind each figure.
        rows: One named tuple for each figure, ready for `pandas.DataFrame`. Its `output` names the
            trade, and is empty if `price` returns one number. Its `name` is "value", or such as
            "d/d spot" or "d²/d spot²". Then come the `estimate` and its standard `error`.
        by_batch: Its `value`, `gradient` and `hessian` have the batches along a new first axis, and
            their means are the figures above. `total` adds up trades. For the error of any other
            sum, add batch by batch, and divide the standard deviation of the sums by √batches.
    """

    value: Any
    value_error: Any
    gradient: Any
    gradient_error: Any
    hessian: Any
    hessian_error: Any
    batches: int
    rows: tuple[GreeksRow, ...]
    by_batch: ByBatch
    _notes: tuple[str, ...]
    _audit: _Audited | None = None
    _labels: tuple[str, ...] | None = None
    _source: _Source | None = None
    _bumped: tuple[str, ...] = ()

    def total(self, by: Any = None) -> "Greeks":
        """The report on a whole book, or on each group of its trades.

        The figures are plain sums. Their errors allow for the paths that the trades share, and for
        small biases that add up. The audit and the warnings are those of the trades.

        `by` has a label for each trade, as `trades["desk"]` does. The groups then take the place of
        the trades, in the order of their first trade. A Series is matched by its index.
        """
        if self._source is None or self._labels is None:
            raise ValueError(
                "total adds up the trades of a book, and this report has none. Pass them to greeks "
                "as trades=, or let price return the sum."
            )
        found, outputs, params, notes, audit = self._source
        groups = groups_of([0] * len(self._labels) if by is None else by, self._labels)
        outputs = Outputs(outputs.layout, None if by is None else tuple(map(str, groups)))
        summed = found.summed(list(groups.values()))
        return report_of(summed, outputs, params, notes, audit._replace(resolution=()))

    def to_dict(self) -> dict[str, Any]:
        """The figures, their errors, `batches` and `audit`, for `json.dumps`. NaN becomes None.

        `from_bumps` names the rows that were taken from bumps. The report on a book also has the
        labels of its `trades`.
        """
        names = (f"{name}{suffix}" for name in ByBatch._fields for suffix in ("", "_error"))
        data = {name: as_plain_data(getattr(self, name)) for name in names}
        data |= {"batches": self.batches, "audit": self._audit and copy.deepcopy(self._audit.data)}
        data["from_bumps"] = list(self._bumped)
        return data if self._labels is None else data | {"trades": list(self._labels)}

    def _table(self) -> Table:
        rows = [
            (label(output, name), to_precision(estimate, error), to_precision(error, error))
            for output, name, estimate, error in self.rows
        ]
        title = f"Greeks from {self.batches:,} batches"
        title += f". {self._audit.summary}" if self._audit else ""
        table = Table(title, ("", "estimate", "standard error"), rows, self._notes)
        return table.shortened(self._ranks(), "pandas.DataFrame(report.rows) has them all.")

    def _ranks(self) -> Sequence[Any]:
        """By row, how late it gets a place in the table. Each parameter's first entry is early."""
        if self._source is None:
            return range(len(self.rows))
        params, order = self._source.params, len(self._source.found.by_order) - 1
        places = params.places()
        own = [
            (len(index) > 1 or any(places[k][0] for k in index), sum(sum(places[k]) for k in index))
            for _, index in figures(params.names(), order)
        ]
        return [(output, *rank) for output in range(len(self.rows) // len(own)) for rank in own]


def report_of(
    found: Figures,
    outputs: Outputs,
    params: Layout,
    notes: Sequence[str],
    audit: Audit,
) -> Greeks:
    by_order = found.by_order
    nest = [functools.partial(outputs.nested, layouts=[params] * k) for k in range(3)]
    fields: dict[str, Any] = {"hessian": None, "hessian_error": None}
    by_batch: dict[str, Any] = {"hessian": None}
    for order, (name, own) in enumerate(zip(ByBatch._fields, by_order, strict=False)):
        fields |= {name: nest[order](own.mean), f"{name}_error": nest[order](own.error)}
        by_batch[name] = nest[order](own.by_batch, axis=1)
    for name in ("value", "value_error"):
        fields[name] = jax.tree.map(lambda x: x if x.ndim else float(x), fields[name])
    rows = tuple(
        GreeksRow(output, name, *(float(x[k][index]) for x in by_order[len(index)][:2]))
        for k, output in enumerate(outputs.names())
        for name, index in figures(params.names("params"), len(by_order) - 1)
    )
    bumped = tuple(
        label(output, name)
        for k, output in enumerate(outputs.names())
        for name, index in figures(params.names("params"), len(by_order) - 1)
        if by_order[len(index)].is_bumped[k][index]
    )
    note = f"Note: bumps give {listed(bumped)} far more precisely, and so have been used for that."
    batches = len(by_order[0].by_batch)
    data: dict[str, Any] = {"verdict": audit.verdict, "notes": list(audit.notes)}
    data |= {"gradient_resolution": None, "hessian_resolution": None}
    for order, table in enumerate(audit.resolution, 1):
        data[f"{ByBatch._fields[order]}_resolution"] = as_plain_data(nest[order](table))
    return Greeks(
        **fields,
        batches=batches,
        rows=rows,
        by_batch=ByBatch(**by_batch),
        _notes=(*notes, *audit.notes, *[note] * bool(bumped)),
        _bumped=bumped,
        _audit=_Audited(audit.summary(), data),
        _labels=outputs.labels,
        _source=_Source(found, outputs, params, notes, audit),
    )
