"""A few lines about a network or a result, as text for a terminal or as HTML for a notebook."""

import functools
import html
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtau.deterministic.master.distribution import Distribution
from jaxtau.deterministic.solution import Moments, Solution
from jaxtau.estimators.estimate import Estimate
from jaxtau.gradients.sensitivity import Sensitivity
from jaxtau.inference.fit import Fit
from jaxtau.inference.observations import Observations
from jaxtau.model.network import Network
from jaxtau.model.reaction import describe
from jaxtau.results.sample_moments import SampleMoments
from jaxtau.simulation.run import Run
from jaxtau.simulation.summarize import Summary
from jaxtau.simulation.trajectory import Trajectory

_MOST_ROWS = 40


class ReportTable(NamedTuple):
    """Rows of text and numbers under a header."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def cells(self) -> list[list[str]]:
        """The header and the first rows, as text."""

        def text(value: Any) -> str:
            return (
                f"{value:,}" if isinstance(value, int) else "" if value != value else f"{value:.6g}"
            )

        rows = [
            [v if isinstance(v, str) else text(v) for v in row] for row in self.rows[:_MOST_ROWS]
        ]
        if (more := len(self.rows) - _MOST_ROWS) > 0:
            rows.append([f"... and {more:,} more", *[""] * (len(self.header) - 1)])
        return [list(self.header), *rows]


Report = list[str | ReportTable]


def as_text(parts: Report) -> str:
    """Lines, and tables with the first column to the left and the others to the right."""

    def aligned(cells: list[list[str]]) -> str:
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = (
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells
        )
        return "\n".join(line.rstrip() for line in lines)

    return "\n".join(p if isinstance(p, str) else aligned(p.cells()) for p in parts if p)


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


def _heading(result: Any, work: str) -> str:
    return f"{result.network.name or 'Model'}: {work} by {result.method}, seed {result.seed}"


def _unconverged(result: Any) -> str:
    return "" if result.converged else "It did not converge."


def statistics(
    result: Any, paths: int, steps: int, moments: dict[str, Any], stopped: float
) -> Report:
    """The view of some paths, from each name's mean and variance at the last time."""
    heading = _heading(result, f"{paths:,} path{'s' * (paths > 1)}, {steps:,} steps")
    at = f"t = {result.times[-1]:g}"
    if paths == 1:
        body = ReportTable([at, "value"], [(name, mean) for name, (mean, _) in moments.items()])
    else:
        rows = [
            (name, mean, f"{1.96 * np.sqrt(variance / paths):.3g}", np.sqrt(variance))
            for name, (mean, variance) in moments.items()
        ]
        body = ReportTable([at, "mean", "± (95%)", "std"], rows)
    return [heading, body, f"{stopped:.2%} of the paths met {result.stop}" if result.stop else ""]


@functools.singledispatch
def view(result: Any) -> Report:
    """What to show of anything."""
    return [repr(result)]


@view.register
def _(network: Network) -> Report:
    laws = [
        (r.equation, "propensity" if r.rate is None else "rate", describe(r.law))
        for r in network.reactions
    ]
    values = [
        (n, f"array {np.shape(v)}" if np.ndim(v) else v) for n, v in network.parameters.items()
    ]
    events = [
        (describe(e.trigger), ", ".join(f"{n} = {describe(v)}" for n, v in e.assignments.items()))
        for e in network.events
    ]
    tables = [
        ReportTable(["reaction", "kind", "law"], laws),
        ReportTable(["species", "initial count"], list(network.species.items())),
        ReportTable(["parameter", "value"], values),
        ReportTable(
            ["observable", "value"], [(n, describe(v)) for n, v in network.observables.items()]
        ),
        ReportTable(["event", "sets"], events),
    ]
    return [repr(network).strip("<>"), *(table for table in tables if table.rows)]


@view.register
def _(data: Observations) -> Report:
    rows = [(str(p), t, *v) for p, t, v in zip(data.paths, data.times, data.values, strict=True)]
    return [repr(data).strip("<>"), ReportTable(["path", "time", *data.names], rows)]


@view.register
def _(run: Run) -> Report:
    paths, failed = len(run.status), np.count_nonzero(run.status)
    if np.ndim(run.status) > 1:  # From vmap.
        return [repr(run)]
    if failed:
        note = f"{failed:,} failed, so no means are given. See their status."
        return [_heading(run, f"{paths:,} paths"), note]
    last = {name: SampleMoments.of(np.asarray(run[name][:, -1])) for name in run.names}
    moments = {name: (m.mean, m.variance) for name, m in last.items()}
    return statistics(run, paths, int(run.steps.sum()), moments, np.isfinite(run.stop_time).mean())


@view.register
def _(summary: Summary) -> Report:
    moments = {name: (summary.mean[name][-1], summary.variance[name][-1]) for name in summary.names}
    return statistics(summary, summary.paths, summary.steps, moments, summary.stopped[-1])


@view.register
def _(path: Trajectory) -> Report:
    heading = _heading(path, f"{np.count_nonzero(path.reactions >= 0):,} jumps")
    return [
        heading,
        ReportTable([f"t = {path.end:g}", "value"], [(n, path[n][-1]) for n in path.names]),
    ]


@view.register(Solution)
@view.register(Moments)
@view.register(Distribution)
def _(result: Any) -> Report:
    if np.ndim(result.times) > 1:  # From vmap.
        return [repr(result)]
    std = getattr(result, "std", {})
    rows = [(n, result[n][-1], *([std[n][-1]] if std else [])) for n in result.network.scope.states]
    return [
        repr(result).strip("<>"),
        ReportTable([f"t = {result.times[-1]:g}", "mean", "std"][: len(rows[0])], rows),
    ]


def _columns(result: Any) -> list[tuple[str, float]]:
    return list(itertools.product(result.quantities, result.times))


@view.register
def _(found: Estimate) -> Report:
    from jaxtau.formats.estimate_datasets import by_column

    fields = ("value", "error", "statistical_error", "discretisation_error", "exit_error")
    values, *errors = (by_column(found, getattr(found, field)).ravel() for field in fields)
    rows = [
        (*column, f"{value:.7g}", *(f"{error:.3g}" for error in own))
        for column, value, *own in zip(_columns(found), values, *errors, strict=True)
    ]
    header = [
        "quantity",
        "time",
        "value",
        f"± ({100 * found.confidence:g}%)",
        "sampling",
        "steps",
        "exits",
    ]
    levels = [
        (v.label, v.step, v.paths, *(by_column(found, s).ravel()[-1] for s in v[3:6]), v.work)
        for v in found.levels
    ]
    which = "level" if len(rows) == 1 else "level (of the last row)"
    return [
        _heading(found, f"{found.work:,} steps"), found.reason, ReportTable(header, rows),
        ReportTable([which, "step", "paths", "mean", "variance", "kurtosis", "work"], levels),
        _unconverged(found),
    ]  # fmt: skip


@view.register
def _(found: Sensitivity) -> Report:
    dataset = found.to_xarray()
    labels = itertools.product(dataset["parameter"].values.tolist(), _columns(found))
    numbers = zip(dataset["value"].values.ravel(), dataset["error"].values.ravel(), strict=True)
    rows = [
        (p, *column, v, f"{e:.3g}") for (p, column), (v, e) in zip(labels, numbers, strict=True)
    ]
    header = ["parameter", "quantity", "time", "derivative", f"± ({100 * found.confidence:g}%)"]
    return [
        _heading(found, f"{found.paths:,} samples"),
        ReportTable(header, rows),
        _unconverged(found),
    ]


@view.register
def _(fit: Fit) -> Report:
    rows = [
        (
            name,
            value,
            "not identified" if name in fit.unidentified else f"{fit.standard_errors[name]:.3g}",
        )
        for name, value in fit.parameters.items()
    ]
    error = f" ± {fit.log_likelihood_error:.2g}" if fit.log_likelihood_error else ""
    return [
        _heading(fit, f"{len(fit.data.times):,} rows fitted"), fit.reason,
        ReportTable(["parameter", "estimate", "standard error"], rows),
        f"Log-likelihood {fit.log_likelihood:.3f}{error}", _unconverged(fit),
    ]  # fmt: skip
