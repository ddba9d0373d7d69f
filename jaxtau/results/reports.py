"""Reports: a few lines and tables, as text for a terminal or as HTML for a notebook."""

import html
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtau.names import brief
from jaxtau.results.sample_moments import Z_95

_MOST_ROWS = 40  # About a screen.


class ReportTable(NamedTuple):
    """Rows of text and numbers under a header. A cell that does not apply is "", and not NaN.

    Attributes:
        optional: how many of the last columns are left out if they hold only zeros and blanks.
        prose: how many of the first columns a terminal aligns to the left.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    optional: int = 0
    prose: int = 1

    def cells(self, most: int = _MOST_ROWS) -> list[list[str]]:
        """The header and the first rows, as text."""

        def text(value: float) -> str:
            return f"{value:,}" if isinstance(value, int) else f"{value:.6g}"

        def says_something(k: int) -> bool:
            return any(row[k] not in (0, "0", "") for row in self.rows)

        needed = len(self.header) - self.optional
        shown = [k for k in range(len(self.header)) if k < needed or says_something(k)]
        rows = [
            [row[k] if isinstance(row[k], str) else text(row[k]) for k in shown]
            for row in (self.header, *self.rows[:most])
        ]
        if (more := len(self.rows) - most) > 0:
            rows.append([f"... and {more:,} more", *[""] * (len(shown) - 1)])
        return rows


Report = list[str | ReportTable]


def if_any(value: float) -> float | str:
    """The cell for a number whose NaN means that there is none."""
    return "" if np.isnan(value) else value


def as_text(parts: Report, most: int = _MOST_ROWS, between: str = "\n") -> str:
    """Lines, and tables of at `most` so many rows, with their numbers to the right."""

    def aligned(table: ReportTable) -> str:
        cells = table.cells(most)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = [str.ljust if k < table.prose else str.rjust for k in range(len(widths))]
        lines = ("  ".join(map(operator.call, sides, row, widths)) for row in cells)
        return "\n".join(line.rstrip() for line in lines)

    return between.join(p if isinstance(p, str) else aligned(p) for p in parts if p)


def as_html(parts: Report) -> str:
    """Paragraphs and tables. A name stays text, even to a notebook's mathematics."""

    def tagged(tag: str, text: str) -> str:
        return f"<{tag}>{html.escape(text)}</{tag}>"

    def table(cells: list[list[str]]) -> str:
        tags = itertools.chain(["th"], itertools.repeat("td"))
        rows = (
            "".join(tagged(tag, cell) for cell in row)
            for row, tag in zip(cells, tags, strict=False)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    body = "".join(tagged("p", p) if isinstance(p, str) else table(p.cells()) for p in parts if p)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def heading(result: Any, work: str) -> str:
    """The first line about a result that has a method and a seed."""
    return f"{result.network.name or 'Model'}: {work} by {brief(result.method)}, seed {result.seed}"


def convergence_note(result: Any) -> str:
    """A line for a result that did not converge."""
    return "" if result.converged else "It did not converge."


def sample_report(
    result: Any, paths: int, steps: int, moments: dict[str, Any], stopped: float
) -> Report:
    """The report on some paths, from each name's mean and variance at the last time."""
    title = heading(result, f"{paths:,} path{'s' * (paths > 1)}, {steps:,} steps")
    at = f"t = {result.times[-1]:g}"
    if paths == 1:
        body = ReportTable([at, "value"], [(name, mean) for name, (mean, _) in moments.items()])
    else:
        rows = [
            (name, mean, f"{Z_95 * np.sqrt(variance / paths):.3g}", np.sqrt(variance))
            for name, (mean, variance) in moments.items()
        ]
        body = ReportTable([at, "mean", "± (95%)", "std"], rows, optional=2)
    return [title, body, f"{stopped:.2%} of the paths met {result.stop}" if result.stop else ""]


def final_values_report(result: Any) -> Report:
    """The report on an answer without sampling: each mean at the last time, and any spread."""
    if np.ndim(result.times) > 1:  # From vmap.
        return [repr(result)]
    std = getattr(result, "std", {})
    states = [n for n in result.names if n not in result.network.structure.assigned_parameters]
    rows = [(n, result[n][-1], *([std[n][-1]] if std else [])) for n in states]
    header = [f"t = {result.times[-1]:g}", "mean", *["std"] * bool(std)]
    return [repr(result).strip("<>"), ReportTable(header, rows, optional=len(header) - 2)]


def listed_names(result: Any) -> str:
    """A result's names for its `repr`, with each family as one."""
    grouped = result.network.scope.families.grouped(result.names)
    return f"{', '.join(str(own.family) if own else name for name, own in grouped.items()):.200}"
