"""Results that print as a table, in a terminal and in Jupyter."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

# A table with more rows than this loses some, so that it fits on a screen of 24 lines.
MOST_ROWS = 19
# A note names at most this many rows or lines.
MOST_NAMED = 5


class Table(NamedTuple):
    """Rows of text, with a label in the first column, between a title and some notes."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def shortened(self, ranks: Sequence[Any], where: str) -> "Table":
        """The rows of the lowest ranks, in their order. `where` says where to find all of them."""
        if len(self.rows) <= MOST_ROWS:
            return self
        kept = sorted(sorted(range(len(self.rows)), key=ranks.__getitem__)[:MOST_ROWS])
        note = f"{len(self.rows) - MOST_ROWS:,} more rows are not shown. {where}"
        return self._replace(rows=[self.rows[k] for k in kept], notes=[note, *self.notes])

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for label, *cells in lines
        ]
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            label, *rest = map(html.escape, cells)
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><{tag} style="text-align:left">{label}</{tag}>{others}</tr>'

        body = "".join(row("td", cells) for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<p><b>{html.escape(self.title)}</b></p><table><thead>{row('th', self.header)}</thead>"
            f"<tbody>{body}</tbody></table>{notes}"
        )


class Tabular:
    """Gives a class its printed forms from `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def listed(names: Sequence[str]) -> str:
    others = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + others


def to_precision(value: float, error: float) -> str:
    """`value`, down to the second significant digit of `error`."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(max(error, abs(value) * 1e-7)))
    return f"{value:.{max(decimals, 0)}f}" if -6 < decimals < 10 else f"{value:.4g}"
