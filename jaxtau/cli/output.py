"""What running a job gives the command to show and to save."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxtau.results.records import record
from jaxtau.results.reports import Report
from jaxtau.results.result import Result
from jaxtau.results.storage import write_dataset


class JobOutput(NamedTuple):
    """Functions for a report, for its JSON form, and for the axes of a figure."""

    report: Callable[[], Report]
    record: Callable[[], Any]
    plot: Callable[[], Any]


def output_of(result: Result, output: Path | None) -> JobOutput:
    """That of one result, after writing it."""
    if output:
        write_dataset(result.to_xarray(), output)
    return JobOutput(result._report, lambda: record(result), result.plot)
