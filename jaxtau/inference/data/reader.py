"""Tables of observations."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from jaxtau.cells import (
    HEADER_ROWS,
    CellTable,
    Numbers,
    dates_of,
    days_since,
    file_tables,
    frame_table,
    is_comment,
    is_empty,
    on_sheet,
    require_no_overflow,
    serial_date,
    serial_days,
)
from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.files import as_path, naming
from jaxtau.inference.data.headings import Header, Headings
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.periods import incidence_in, warn_of_empty_cells, warn_of_gaps
from jaxtau.inference.data.slips import warn_of_labels, warn_of_new_cycle
from jaxtau.model.indexed.families import Families
from jaxtau.model.indexed.labels import named_axes
from jaxtau.model.network import Network, require_network

Rows: TypeAlias = list[tuple[int, list[Any]]]
_CALENDAR = ("day", "week", "month", "year")  # Numbered periods, which stand for dates.
_STATIONARY = ("inf", "infinity", "stationary")  # In place of a time.


def _table(tables: Iterable[CellTable], headings: Headings) -> tuple[Header, CellTable, int]:
    """The header, the table below it, and its width, from the reading that has most columns."""
    found, first = [], ""
    for table in tables:
        filled = [(n, cells) for n, cells in table.rows if not all(map(is_empty, cells))]
        first = first or ", ".join(str(cell) for _, cells in filled[:1] for cell in cells)
        headers = ((k, headings.header(row[1])) for k, row in enumerate(filled[:HEADER_ROWS]))
        # A title can look like a header, so the fullest row wins, and the earliest of those.
        own = [(len(h.names) + len(h.conditions), -len(h.unknown), -k, h) for k, h in headers if h]
        if own:
            *score, k, header = max(own, key=lambda entry: entry[:3])
            heading = filled[-k][1]
            rows = [row for row in filled[1 - k :] if row[1] != heading]
            found.append((score, table.place, header, table._replace(rows=rows), len(heading)))
    if not found:
        raise InputError(
            f"No row names both a time column (time, t or date) and one of "
            f"{', '.join(headings.listed):.200}. The first row is: {first:.200}. Rename the "
            "columns, as with columns={'heading': 'time'}."
        )
    if len(sheets := [entry[1] for entry in found if entry[1]]) > 1:
        raise InputError(f"The sheets {', '.join(sheets)} all hold data. Choose one with sheet=.")
    return max(found, key=lambda entry: entry[0])[2:]


def _elements(header: Header, rows: Rows, families: Families) -> dict[str, list[str]]:
    """For each measured column, the name that each row gives a value of."""
    found, used = {}, set()
    for name in header.names:
        if not (target := families.select(name)) or not target.shape:
            found[name] = [name] * len(rows)
            continue
        places = []
        for heading, axis in named_axes(target.axes).items():
            if heading not in header.labels:
                raise InputError(
                    f"{name!r} has the dimension {heading}. Add a column {heading!r} of its "
                    f"labels, or head each column with one, as in {target.elements[0]}."
                )
            used.add(heading)
            places.append(
                [axis.place(cells[header.labels[heading]], f"row {n}") for n, cells in rows]
            )
        found[name] = (
            np.array(target.elements, object).reshape(target.shape)[tuple(places)].tolist()
        )
    if unused := header.labels.keys() - used:
        raise InputError(
            f"No measured name has the dimension {min(unused)}, whose labels are in a column. Add "
            "up its rows, or measure a name that has it."
        )
    return found


def _times(header: Header, rows: Rows, semicolons: bool) -> tuple[np.ndarray, str, Numbers]:
    """Each row's time, the date of time 0 if there is one, and the reader of the numbers."""
    lines, clock = [n for n, _ in rows], [cells[header.time] for _, cells in rows]
    dates = dates_of(clock, lines)
    measured = [
        cells[i] for i in (*header.names.values(), *header.conditions.values()) for _, cells in rows
    ]
    number = Numbers(measured + ([] if dates else clock), semicolons)
    if dates:
        origin = min(dates)
        return np.array([days_since(origin, date) for date in dates]), origin.isoformat(), number
    times = np.array(
        [
            math.inf
            if header.clock != "date" and str(cell).strip().casefold() in _STATIONARY
            else number(cell, f"The time in row {n}")
            for cell, n in zip(clock, lines, strict=True)
        ]
    )
    if header.clock != "date" or not np.any(times > 0):
        return times, "", number
    return serial_days(times), serial_date(np.nanmin(times)).isoformat(), number


def _merged(
    header: Header, rows: Rows, keys: list[tuple[str, float]], values: np.ndarray, network: Network
) -> Observations:
    """One row for each path and time, which in a long table several rows share."""
    elements = _elements(header, rows, network.scope.families)
    present = set(itertools.chain(*elements.values()))
    names = tuple(name for name in network.scope.states if name in present)
    order = sorted(set(keys), key=lambda key: (len(key[0]), *key))
    places, columns = ({key: i for i, key in enumerate(own)} for own in (order, names))
    table, listed = (
        np.full((len(order), len(names)), np.nan),
        np.zeros((len(order), len(names)), bool),
    )
    lines, seen = np.zeros(len(order), int), dict[Any, int]()
    for k, ((n, _), key) in enumerate(zip(rows, keys, strict=True)):
        own, i = tuple(each[k] for each in elements.values()), places[key]
        if (first := seen.setdefault((key, own), n)) != n:
            raise InputError(
                f"Rows {first} and {n} have the same time{' and labels' * bool(header.labels)}. "
                "Remove one, or add a path column if they are from different runs. If "
                "every row is a cell of its own, pass snapshots=True."
            )
        lines[i] = lines[i] or n
        for name, value in zip(own, values[k].tolist(), strict=True):
            if abs(table[i, j := columns[name]] - value) > 0:
                raise InputError(f"Row {n} gives {name!r} a second value for its time. Remove one.")
            table[i, j], listed[i, j] = table[i, j] if math.isnan(value) else value, True
    if (skipped := np.argwhere(~listed & [bool(incidence_in(network, [n])) for n in names])).size:
        warn(
            f"There is no row for {names[skipped[0, 1]]} at the time of row "
            f"{lines[skipped[0, 0]]}. That period is taken as not reported, and not as a count of "
            "zero. Add a row with 0, or with an empty cell to say so."
        )
    paths, times = map(np.array, zip(*order, strict=True))
    return Observations(names, times, table, paths, lines, _families=network.scope.families or None)


def _conditions(
    header: Header, rows: Rows, labels: list[str], data: Observations, number: Numbers
) -> dict[str, np.ndarray]:
    """Each path's value in the columns of conditions. `labels` are those of the rows."""
    found = {}
    for name, i in header.conditions.items():
        each: dict[str, set[float]] = {label: set() for label in data.labels}
        for (n, cells), label in zip(rows, labels, strict=True):
            if not is_empty(cells[i]):
                each[label].add(number(cells[i], f"{name!r} in row {n}"))
        if varied := [label for label, values in each.items() if len(values) > 1]:
            warn(
                f"The column of {name!r} changes along path {varied[0]}, so it is no condition, "
                "and is left out. Make that parameter a Table, or drop the column with columns=."
            )
        elif any(each.values()):
            for label in (label for label, values in each.items() if not values):
                raise InputError(f"Path {label} has no value of {name!r}. Fill it in.")
            found[name] = np.array([values.pop() for values in each.values()])
    return found


def _observations(
    header: Header, table: CellTable, width: int, network: Network, snapshots: bool
) -> Observations:
    rows = [(n, list(cells)) for n, cells in table.rows if not is_comment(cells[0])]
    require_no_overflow(rows, width)
    rows = [(n, [*cells, *[None] * (width - len(cells))]) for n, cells in rows]
    times, origin, number = _times(header, rows, table.semicolons)
    values = np.array(
        [
            [number(cells[i], f"{name!r} in row {n}") for n, cells in rows]
            for name, i in header.names.items()
        ]
    ).T
    seen = ~np.isnan(values).all(1)
    if not seen.any():
        raise InputError("There are no observations below the header. Add some rows.")
    if counts := incidence_in(network, network.scope.families.expanded(header.names)):
        seen |= ~np.isnan(times)  # An empty row still closes its period.
    rows, keys = list(itertools.compress(rows, seen)), []
    for (n, cells), time in zip(rows, times[seen].tolist(), strict=True):
        label = "0" if header.path is None else cells[header.path]
        if snapshots or (time == math.inf and header.path is None):
            if header.labels:
                raise InputError(
                    "In a long table, one cell has several rows. Add a path column to say which."
                )
            label = n
        if math.isnan(time) or is_empty(label):
            raise InputError(
                f"Row {n} has no {'time' if math.isnan(time) else 'path'}. Fill it in."
            )
        keys.append((str(label).strip().removesuffix(".0"), time))
    if not origin:
        series = [
            (key[0], *(str(cells[i]) for i in header.labels.values()))
            for key, (_, cells) in zip(keys, rows, strict=True)
        ]
        warn_of_new_cycle(series, times[seen].tolist(), [n for n, _ in rows], header.clock)
    data = dataclasses.replace(_merged(header, rows, keys, values[seen], network), origin=origin)
    conditions = _conditions(header, rows, [label for label, _ in keys], data, number)
    data = dataclasses.replace(data, conditions=conditions)
    if header.path is not None and not snapshots:
        warn_of_labels(data)
    warn_of_empty_cells(network, data)
    if counts and (origin or (unit := header.clock.removesuffix("s")) in _CALENDAR):
        warn_of_gaps(data, "days" if origin else f"{unit}s")
    return data


def read_observations(
    source: object,
    network: Network,
    *,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    snapshots: bool = False,
) -> Observations:
    """A table with a time column, a column for each observed name, and perhaps a path column.

    An empty cell means not observed. Dates become days since the earliest. An element has a column
    such as `I[child]`; or the table is long, with a column `I` and its labels in a column `age`.

    An incidence covers the time since the row before, even if that row's cell is empty.

    The time `inf` stands for the stationary law. A column that is named for a parameter, or is
    headed `initial X`, gives each path its own known value of that.

    Args:
        source: the path of a CSV, TSV or xlsx file, a pandas DataFrame, or an xarray Dataset.
        network: the model whose species and observables the headings name, in any letter case.
        columns: other headings, each mapped to such a name, "time", "path", or None to drop it.
        sheet: which sheet of a workbook, if several hold data.
        snapshots: whether every row is a path of its own, as when each cell is measured once.
    """
    renames = {heading: name or None for heading, name in dict(columns or {}).items()}
    headings = Headings(require_network(network), renames)
    is_file = isinstance(source, str | PathLike)
    if not is_file and not hasattr(source, "to_dataframe") and not hasattr(source, "columns"):
        raise InputError(
            f"Observations come from a file, a DataFrame or a Dataset, not {source!r:.80}."
        )
    with naming(source) if is_file else contextlib.nullcontext():
        tables = file_tables(as_path(source)) if is_file else [frame_table(source)]
        header, table, width = _table(on_sheet(tables, sheet), headings)
        if header.unknown:
            hint = str(unknown_name("column", header.unknown[0], headings.listed))
            warn(
                f"{hint} Left out: {', '.join(header.unknown):.200}. To say so, or to rename, use "
                "columns=."
            )
        return _observations(header, table, width, network, snapshots)


def as_observations(data: object, network: Network) -> Observations:
    """The argument `data=` of a verb."""
    return data if isinstance(data, Observations) else read_observations(data, network)
