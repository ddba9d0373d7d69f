"""What running a job gives the command to show and to save."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxtau.formats.display import View, view
from jaxtau.formats.plain import record
from jaxtau.formats.results import write_dataset


class Product(NamedTuple):
    """Functions for a report, for its JSON form, and for the axes of a figure."""

    view: Callable[[], View]
    record: Callable[[], Any]
    plot: Callable[[], Any]


def product_of(result: Any, output: Path | None) -> Product:
    """That of one result, after writing it."""
    if output:
        write_dataset(result.to_xarray(), output)
    return Product(lambda: view(result), lambda: record(result), result.plot)
