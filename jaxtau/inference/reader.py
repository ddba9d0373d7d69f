"""Tables of observations."""

import contextlib
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from jaxtau.cells import (
    HEADER_ROWS,
    TIME_HEADINGS,
    CellTable,
    Numbers,
    days_of,
    file_tables,
    frame_table,
    heading_of,
    is_comment,
    is_empty,
    require_no_overflow,
    serial_days,
    without_unit,
)
from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.files import as_path, naming
from jaxtau.inference.observations import Observations
from jaxtau.model.network import Network, require_network
from jaxtau.names import normalised

_PATHS = ("path", "replicate", "rep", "run", "trajectory", "series", "id")
_OUR_OWN = ("status", "stoptime", "exactsteps", "leaps", "exits", "formatversion")  # From Run.save.


class _Header(NamedTuple):
    """The index of each column that is read, and the headings of the others."""

    time: int
    path: int | None
    names: dict[str, int]
    unknown: list[str]
    dated: bool


def _only(found: dict[int, str], kind: str) -> int | None:
    """The time or the path column. Among several, only one that has that very name is sure."""
    sure = list(found) if len(found) < 2 else [i for i, name in found.items() if name == kind]
    if found and len(sure) != 1:
        first, second, *_ = found
        raise InputError(
            f"Columns {first + 1} and {second + 1} could both be the {kind}. Leave one out, as "
            "with columns={'heading': None}."
        )
    return sure[0] if sure else None


def _header(cells: Iterable[Any], network: Network, renames: Mapping[str, Any]) -> _Header | None:
    """What a row's cells name, if they name a time and a species."""
    known, observed, times, paths, unknown = network.scope.states, {}, {}, {}, []
    for i, cell in enumerate(cells):
        text = heading_of(cell)
        text = renames.get(text, text) or ""
        bare = without_unit(text)
        alike = [name for name in known if normalised(name) in (normalised(text), normalised(bare))]
        exact = [name for name in (text, bare) if name in known]
        if exact or (alike and bare != "t"):
            observed[i] = exact[:1] or alike
        elif normalised(bare) in TIME_HEADINGS:
            times[i] = normalised(bare)
        elif normalised(bare) in _PATHS:
            paths[i] = normalised(bare)
        elif text and normalised(text) not in _OUR_OWN:
            unknown.append(text)
    if not observed or (time := _only(times, "time")) is None:
        return None
    columns: dict[str, int] = {}
    for i, names in observed.items():
        if len(names) > 1:
            raise InputError(f"Column {i + 1} could be {' or '.join(names)}. Match its case.")
        if columns.setdefault(names[0], i) != i:
            raise InputError(f"Two columns are {names[0]!r}. Remove or rename one.")
    return _Header(time, _only(paths, "path"), columns, unknown, times[time] == "date")


def _table(
    tables: Iterable[CellTable], network: Network, renames: Mapping[str, Any]
) -> tuple[_Header, CellTable, int]:
    """The header, the table below it, and its width, from the reading that has most columns."""
    found, first = [], ""
    for table in tables:
        filled = [(n, cells) for n, cells in table.rows if not all(map(is_empty, cells))]
        first = first or ", ".join(str(cell) for _, cells in filled[:1] for cell in cells)
        headers = (
            (k, _header(row[1], network, renames)) for k, row in enumerate(filled[:HEADER_ROWS])
        )
        # A title can look like a header, so the fullest row wins, and the earliest of those.
        if own := [(len(h.names), -len(h.unknown), -k, h) for k, h in headers if h]:
            *score, k, header = max(own, key=lambda entry: entry[:3])
            heading = filled[-k][1]
            rows = [row for row in filled[1 - k :] if row[1] != heading]
            found.append((score, table.place, header, table._replace(rows=rows), len(heading)))
    if not found:
        raise InputError(
            f"No row names both a time column (time, t or date) and one of "
            f"{', '.join(network.scope.states):.200}. The first row is: {first:.200}. Rename the "
            "columns, as with columns={'heading': 'time'}."
        )
    if len(sheets := [entry[1] for entry in found if entry[1]]) > 1:
        raise InputError(f"The sheets {', '.join(sheets)} all hold data. Choose one with sheet=.")
    return max(found, key=lambda entry: entry[0])[2:]


def _observations(header: _Header, table: CellTable, width: int, network: Network) -> Observations:
    rows = [(n, cells) for n, cells in table.rows if not is_comment(cells[0])]
    require_no_overflow(rows, width)

    def column(i: int) -> list[Any]:
        return [cells[i] if i < len(cells) else None for _, cells in rows]

    names = tuple(name for name in network.scope.states if name in header.names)
    lines, clock = [n for n, _ in rows], column(header.time)
    measured = {name: column(header.names[name]) for name in names}
    days = days_of(clock, lines)
    number = Numbers(
        [cell for own in (*measured.values(), [] if days else clock) for cell in own],
        table.semicolons,
    )

    def numbers(own: list[Any], what: str) -> list[float]:
        return [number(cell, f"{what} in row {n}") for cell, n in zip(own, lines, strict=True)]

    times = np.array(days or numbers(clock, "The time"))
    if header.dated and not days:
        times = serial_days(times)
    values = np.array([numbers(measured[name], repr(name)) for name in names]).T
    labels = ["0"] * len(rows) if header.path is None else column(header.path)
    seen = ~np.isnan(values).all(1)
    for n, time, label in zip(
        np.compress(seen, lines),
        times[seen],
        np.compress(seen, np.array(labels, object)),
        strict=True,
    ):
        if np.isnan(time) or is_empty(label):
            raise InputError(f"Row {n} has no {'time' if np.isnan(time) else 'path'}. Fill it in.")
    if not seen.any():
        raise InputError("There are no observations below the header. Add some rows.")
    paths = np.array([str(label).strip().removesuffix(".0") for label in labels])
    order = np.flatnonzero(seen)[
        np.lexsort((times[seen], paths[seen], np.char.str_len(paths[seen])))
    ]
    data = Observations(names, times[order], values[order], paths[order], np.array(lines)[order])
    if (twice := np.flatnonzero((np.diff(data.times) == 0) & ~data.opens_path[1:])).size:
        raise InputError(
            f"Rows {data.rows[twice[0]]} and {data.rows[twice[0] + 1]} have the same time. Remove "
            "one, or add a path column if they are from different runs."
        )
    return data


def read_observations(
    source: object,
    network: Network,
    *,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
) -> Observations:
    """A table with a time column, a column for each observed name, and perhaps a path column.

    An empty cell means not observed. Dates become days since the earliest.

    Args:
        source: the path of a CSV, TSV or xlsx file, a pandas DataFrame, or an xarray Dataset.
        network: the model whose species and observables the headings name, in any letter case.
        columns: other headings, each mapped to such a name, "time", "path", or None to drop it.
        sheet: which sheet of a workbook, if several hold data.
    """
    require_network(network)
    renames = {heading: name or None for heading, name in dict(columns or {}).items()}
    for name in filter(None, renames.values()):
        if name not in (known := ["time", "path", *network.scope.states]):
            raise unknown_name("name", name, known, "columns=")
    is_file = isinstance(source, str | PathLike)
    if not is_file and not hasattr(source, "to_dataframe") and not hasattr(source, "columns"):
        raise InputError(
            f"Observations come from a file, a DataFrame or a Dataset, not {source!r:.80}."
        )
    with naming(source) if is_file else contextlib.nullcontext():
        tables = list(file_tables(as_path(source))) if is_file else [frame_table(source)]
        if sheet is not None and sheet not in (places := [table.place for table in tables]):
            raise unknown_name("sheet", sheet, filter(None, places))
        header, table, width = _table(
            [g for g in tables if sheet in (None, g.place)], network, renames
        )
        if header.unknown:
            hint = str(unknown_name("column", header.unknown[0], network.scope.states))
            warn(
                f"{hint} Left out: {', '.join(header.unknown):.200}. To say so, or to rename, use "
                "columns=."
            )
        return _observations(header, table, width, network)
