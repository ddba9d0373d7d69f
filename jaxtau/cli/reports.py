"""What the command line prints about a result."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtau.engine.moments import SampleMoments
from jaxtau.engine.run import Run
from jaxtau.engine.summarize import Summary
from jaxtau.engine.trajectory import Trajectory

_MOST_ROWS = 40


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Aligned columns, the first to the left and the others to the right."""
    cells = [list(header)]
    cells += [[v if isinstance(v, str) else f"{v:.6g}" for v in row] for row in rows[:_MOST_ROWS]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    if len(rows) > _MOST_ROWS:
        lines.append(f"... and {len(rows) - _MOST_ROWS} more. Save the result to see them all.")
    return "\n".join(lines)


def _heading(result: Any, work: str) -> str:
    return f"{result.network.name or 'Model'}: {work} by {result.method}, seed {result.seed}"


def _statistics(
    result: Any, paths: int, steps: int, moments: dict[str, Any], stopped: float
) -> str:
    heading = _heading(result, f"{paths:,} path{'s' * (paths > 1)}, {steps:,} steps")
    at = f"t = {result.times[-1]:g}"
    if paths == 1:
        body = table([at, "value"], [(name, mean) for name, (mean, _) in moments.items()])
    else:
        rows = [
            (name, mean, f"{1.96 * np.sqrt(variance / paths):.3g}", np.sqrt(variance))
            for name, (mean, variance) in moments.items()
        ]
        body = table([at, "mean", "± (95%)", "std"], rows)
    ending = f"\n{stopped:.2%} of the paths met {result.stop}" if result.stop else ""
    return f"{heading}\n{body}{ending}"


@functools.singledispatch
def report(result: Any) -> str:
    """A few lines about any result."""
    return repr(result)


@report.register
def _(run: Run) -> str:
    paths, failed = len(run.status), np.count_nonzero(run.status)
    if failed:
        work = f"{paths:,} paths"
        return f"{_heading(run, work)}\n{failed:,} failed, so no means are given. See their status."
    last = {name: SampleMoments.of(run[name][:, -1]) for name in run.names}
    moments = {name: (m.mean, m.variance) for name, m in last.items()}
    return _statistics(run, paths, run.steps.sum(), moments, np.isfinite(run.stop_time).mean())


@report.register
def _(summary: Summary) -> str:
    moments = {name: (summary.mean[name][-1], summary.variance[name][-1]) for name in summary.names}
    return _statistics(summary, summary.paths, summary.steps, moments, summary.stopped[-1])


@report.register
def _(path: Trajectory) -> str:
    rows = [(name, path[name][-1]) for name in path.names]
    heading = _heading(path, f"{np.count_nonzero(path.reactions >= 0):,} jumps")
    return f"{heading}\n{table([f't = {path.end:g}', 'value'], rows)}"
