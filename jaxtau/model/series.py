"""One column of a file against its times, for a `Table`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtau.cells import (
    HEADER_ROWS,
    TIME_HEADINGS,
    CellTable,
    Numbers,
    days_of,
    file_tables,
    heading_of,
    is_comment,
    is_empty,
    is_number,
    on_sheet,
    require_no_overflow,
    serial_days,
    without_unit,
)
from jaxtau.errors import InputError, unknown_name
from jaxtau.files import as_path, naming
from jaxtau.names import normalised


class _Header(NamedTuple):
    """A row that names a time and something else: its cells, and the rows below it."""

    headings: list[str]
    clocks: list[int]
    table: CellTable


def _named(headings: Sequence[str], name: str) -> list[int]:
    """The columns with a heading: exactly, or else but for case, marks and a unit."""
    exact = [i for i, text in enumerate(headings) if text == name]
    forms = ({normalised(text), normalised(without_unit(text))} for text in headings)
    return exact or [i for i, form in enumerate(forms) if headings[i] and normalised(name) in form]


def _header(table: CellTable, column: str | None, time: str | None) -> _Header | None:
    """The last such row above the data, since a title can look like one."""
    filled = [row for row in table.rows if not all(map(is_empty, row[1]))]
    found = None
    for k, (_, cells) in enumerate(filled[:HEADER_ROWS]):
        headings = list(map(heading_of, cells))
        usual = [i for i, h in enumerate(headings) if normalised(without_unit(h)) in TIME_HEADINGS]
        own = _named(headings, column) if column else []
        clocks = [i for i in (_named(headings, time) if time else usual) if i not in own]
        if clocks and sum(map(bool, headings)) > 1:
            rows = [row for row in filled[k + 1 :] if row[1] != cells and not is_comment(row[1][0])]
            if not (found and is_comment(cells[0])):
                found = _Header(headings, clocks, table._replace(rows=rows))
        elif found and not is_comment(cells[0]) and sum(map(is_number, cells)):
            break
    return found


def _chosen(tables: list[CellTable], column: str | None, time: str | None) -> _Header:
    headers = [header for table in tables if (header := _header(table, column, time))]
    if not headers:
        rows = (cells for t in tables for _, cells in t.rows if not all(map(is_empty, cells)))
        wanted = repr(time) if time else "time, t, day or date"
        raise InputError(
            f"No row names both a time column ({wanted}) and another. The first row is: "
            f"{', '.join(map(str, next(rows, []))):.200}. Add headings, or name the "
            "times with time=."
        )
    headers = [h for h in headers if column and _named(h.headings, column)] or headers
    if len(sheets := [h.table.place for h in headers if h.table.place]) > 1:
        raise InputError(f"The sheets {', '.join(sheets)} all hold data. Choose one with sheet=.")
    return headers[0]  # Of a text's readings, the one by the likeliest delimiter.


def _columns(header: _Header, column: str | None) -> tuple[int, int]:
    """Which columns hold the times and the values."""
    headings, clocks = header.headings, header.clocks
    others = {i: text for i, text in enumerate(headings) if text and i not in clocks}
    own = list(others) if column is None else [i for i in _named(headings, column) if i in others]
    if column is not None and not own:
        raise unknown_name("column", column, others.values())
    for found, kind, argument in ((clocks, "times", "time"), (own, "values", "column")):
        if len(found) != 1:
            names = ", ".join(repr(headings[i]) for i in found or clocks)
            raise InputError(
                f"The {kind} could be any of the columns {names:.200}. Choose one with "
                f"{argument}=, and give it a heading of its own."
            )
    return clocks[0], own[0]


def _series(header: _Header, column: str | None, origin: object) -> tuple[np.ndarray, np.ndarray]:
    clock, own = _columns(header, column)
    require_no_overflow(header.table.rows, len(header.headings))
    rows: list[tuple[int, Any, Any]] = [
        (n, *(cells[i] if i < len(cells) else None for i in (clock, own)))  # type: ignore[misc]
        for n, cells in header.table.rows
    ]
    rows = [row for row in rows if not (is_empty(row[1]) and is_empty(row[2]))]
    name = repr(header.headings[own])
    if sum(not is_empty(cell) for *_, cell in rows) < 2:
        raise InputError(f"The column {name} has fewer than two values. Add some rows.")
    lines, moments, cells = map(list, zip(*rows, strict=True))
    for n, moment in zip(lines, moments, strict=True):
        if is_empty(moment):
            raise InputError(f"Row {n} has no time. Fill it in.")
    days = days_of(moments, lines, origin)
    number = Numbers([*cells, *([] if days else moments)], header.table.semicolons, False)
    values = np.array([number(c, f"{name} in row {n}") for c, n in zip(cells, lines, strict=True)])
    times = np.array(
        days or [number(m, f"The time in row {n}") for m, n in zip(moments, lines, strict=True)]
    )
    if not days and normalised(without_unit(header.headings[clock])) == "date":
        times = serial_days(times, origin)
    elif not days and origin is not None:
        raise InputError("origin= is for dates, and these times are numbers. Leave it out.")
    # A column may begin later than its neighbours, or end sooner.
    filled = np.flatnonzero(~np.isnan(values))
    for k in range(filled[0] + 1, filled[-1] + 1):
        if math.isnan(values[k]):
            raise InputError(
                f"The column {name} has a gap in row {lines[k]}. Fill it in, or delete the row to "
                "bridge it."
            )
        if times[k] <= times[k - 1]:
            raise InputError(
                f"The times must increase, but {moments[k]} in row {lines[k]} comes after "
                f"{moments[k - 1]}. Sort the rows, and keep one for each time."
            )
    return times[filled], values[filled]


def read_series(
    path: object, column: str | None, time: str | None, sheet: str | None, origin: object
) -> tuple[np.ndarray, np.ndarray]:
    """The times and the values. The arguments are those of `Table.read`."""
    for argument, text in (("column", column), ("time", time), ("sheet", sheet)):
        if not isinstance(text, str | None):
            raise InputError(f"{argument}= must be a name in quotes, not {text!r:.80}.")
    file = as_path(path)
    with naming(file):
        header = _chosen(on_sheet(file_tables(file), sheet), column, time)
        return _series(header, column, origin)
