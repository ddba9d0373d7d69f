"""An array from a table of cells, whose labels may be in any order.

A table is bare numbers, a matrix with labels along its edges, or a long list of labels and values.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxtau.cells import (
    CellTable,
    Numbers,
    file_tables,
    heading_of,
    is_comment,
    is_empty,
    is_number,
    on_sheet,
    require_no_overflow,
    without_unit,
)
from jaxtau.errors import InputError
from jaxtau.files import naming
from jaxtau.model.indexed.labels import Axis, named_axes
from jaxtau.names import normalised

Rows: TypeAlias = list[tuple[int, list[Any]]]
_ENDS = (("from", "to"), ("source", "target"), ("origin", "destination"))


def _is_blank(cell: object) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "<NA>")


def _trimmed(table: CellTable, axes: Sequence[Axis]) -> Rows:
    """The rows without remarks, titles, and empty rows and columns."""
    rows = [(n, list(cells)) for n, cells in table.rows if not all(map(_is_blank, cells))]
    rows = [row for row in rows if not is_comment(row[1][0]) or _holds_labels(row[1][1:], axes)]

    def filled(cells: list[Any]) -> list[Any]:
        return [cell for cell in cells if not _is_blank(cell)]

    if any(len(filled(cells)) > 1 for _, cells in rows):
        alone = {n: own[0] for n, cells in rows if len(own := filled(cells)) == 1}
        notes = {n for n, cell in alone.items() if not (is_number(cell) or _is_label(cell, axes))}
        rows = [row for row in rows if row[0] not in notes]
    used = sorted({i for _, cells in rows for i, cell in enumerate(cells) if not _is_blank(cell)})
    return [(n, [cells[i] for i in used if i < len(cells)]) for n, cells in rows]


def _is_label(cell: object, axes: Sequence[Axis]) -> bool:
    return any(axis.find(cell) is not None for axis in axes)


def _holds_labels(cells: Sequence[Any], axes: Sequence[Axis]) -> bool:
    return any(
        len(cells) == len(axis) and all(_is_label(cell, [axis]) for cell in cells) for axis in axes
    )


def _numbers(rows: Rows, semicolons: bool) -> np.ndarray:
    number = Numbers([cell for _, cells in rows for cell in cells], semicolons, False)
    for n, cells in rows:
        if any(map(is_empty, cells)) or len(cells) != len(rows[0][1]):
            raise InputError(f"Row {n} has a gap, or not as many cells as the others. Fill it in.")
    return np.array([[number(cell, f"A cell in row {n}") for cell in cells] for n, cells in rows])


def _labels_first(rows: Rows, axes: Sequence[Axis]) -> Rows:
    """A matrix with its column of labels at the left, and with no column of remarks."""
    if len(rows) < 2 or len({len(cells) for _, cells in rows}) > 1:
        return rows
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    text = [
        i
        for i, own in enumerate(columns)
        if not _is_label(own[0], axes) and not any(map(is_number, own[1:]))
    ]
    if len(side := [i for i in text if _holds_labels(columns[i][1:], axes)]) != 1:
        return rows
    kept = side + [i for i in range(len(columns)) if i not in text]
    return [(n, [cells[i] for i in kept]) for n, cells in rows]


def _matrix(rows: Rows, axes: Sequence[Axis], semicolons: bool) -> np.ndarray:
    """Labels along the top, down the side, or both. R leaves the corner out."""
    sizes, head = {len(axis) for axis in axes}, rows[0][1]
    has_side = len(rows[-1][1]) - 1 in sizes and _is_label(rows[-1][1][0], axes)
    has_side = has_side if is_number(rows[-1][1][0]) else True
    width = len(rows[-1][1]) - has_side
    has_top = len(rows) * width != math.prod(map(len, axes)) or not all(
        map(is_number, head[-width:])
    )
    body = rows[has_top:]
    top, side = head[-width:] if has_top else None, [cells[0] for _, cells in body]
    values = _numbers([(n, cells[has_side:]) for n, cells in body], semicolons)
    corner = normalised(heading_of(head[0])) if has_top and has_side else ""
    fits = [
        (not has_side or _holds_labels(side, [down])) and (not top or _holds_labels(top, [across]))
        for down, across in (axes, axes[::-1])
    ]
    named = corner == normalised(axes[1].name) != normalised(axes[0].name)
    turned = fits[1] and (named or not fits[0])
    down, across = axes[::-1] if turned else axes
    orders = [down.order(side) if has_side else None, across.order(top) if top else None]
    given = [order for order in orders if order is not None]
    if len(given) == 1 and down.labels == across.labels and np.any(np.diff(given[0]) < 0):
        raise InputError(
            "Only one edge has labels, and they are not in the dimension's order, so the order of "
            "the other is in doubt. Label both."
        )
    if values.shape != (len(down), len(across)):
        raise _misshapen(values.shape, axes)
    values = values[
        np.ix_(
            *(np.arange(n) if o is None else o for o, n in zip(orders, values.shape, strict=True))
        )
    ]
    return values.T if turned else values


def _misshapen(shape: Sequence[int], axes: Sequence[Axis]) -> InputError:
    wanted = " × ".join(f"{len(axis)} of {axis.name}" for axis in axes)
    return InputError(f"It holds {' × '.join(map(str, shape))} numbers, and must hold {wanted}.")


def _named_columns(head: Sequence[Any], axes: Sequence[Axis]) -> list[int] | None:
    """The columns that are headed by the names of the axes, or as a link's ends, if any are."""
    headings = [normalised(heading_of(cell)) for cell in head]
    ends = _ENDS if len(axes) == 2 and axes[0] is axes[1] else ()
    for names in (list(map(normalised, named_axes(axes))), *ends):
        if all(name in headings for name in names):
            return list(map(headings.index, names))
    return None


def _long(
    rows: Rows, axes: Sequence[Axis], semicolons: bool, column: str, fill: float | None
) -> np.ndarray:
    """A column of labels for each axis, and a column of values."""
    head = rows[0][1]
    keys = _named_columns(head, axes) or list(range(len(axes)))
    others = [i for i in range(len(head)) if i not in keys]
    has_head = not all(is_number(head[i]) for i in others) or not any(
        _is_label(head[i], axes) for i in keys
    )
    if len(others) > 1:
        headings = {i: heading_of(head[i]) for i in others}
        others = [i for i in others if normalised(without_unit(headings[i])) == normalised(column)]
        if len(others) != 1:
            raise InputError(
                f"The values could be in any of the columns {', '.join(headings.values()):.200}. "
                f"Head the right one {column!r}."
            )
    body = [(n, cells + [None] * (len(head) - len(cells))) for n, cells in rows[has_head:]]
    if not body:
        raise InputError("It has no rows below its header. Add them.")
    if not others:
        raise _misshapen((len(body), len(others)), axes)
    require_no_overflow(body, len(head))
    values = _numbers([(n, [cells[others[0]]]) for n, cells in body], semicolons)
    array = np.full(list(map(len, axes)), np.nan)
    for (n, cells), (value,) in zip(body, values, strict=True):
        place = tuple(axis.place(cells[i], f"row {n}") for axis, i in zip(axes, keys, strict=True))
        if not np.isnan(array[place]):
            raise InputError(f"Row {n} repeats the labels of an earlier one. Remove one.")
        array[place] = value
    if fill is None and len(missing := np.argwhere(np.isnan(array))):
        labels = (str(axis.labels[i]) for axis, i in zip(axes, missing[0], strict=True))
        raise InputError(f"There is no row for {', '.join(labels)}. Add its value.")
    return np.where(np.isnan(array), fill or 0.0, array)


def array_of(
    table: CellTable, axes: Sequence[Axis], column: str, fill: float | None = None
) -> np.ndarray:
    """The array in a table.

    Args:
        column: the heading of the values, if a long table has several.
        fill: the value of what a long table leaves out, if it may.
    """
    rows, shape = _trimmed(table, axes), tuple(map(len, axes))
    if not rows:
        raise InputError("It is empty. Add its values.")
    head, width = rows[0][1], len(rows[-1][1])
    if all(is_number(cell) for _, cells in rows for cell in cells):
        if (len(rows), width) in (shape, (1, *shape), (*shape, 1)):
            return _numbers(rows, table.semicolons).reshape(shape)
        if not _is_label(head[-1], axes) and not _is_label(head[0], axes):
            raise _misshapen((len(rows), width), axes)
    across = any(_holds_labels(head[-len(axis) :], [axis]) for axis in axes)
    if len(axes) == 1:
        down = _holds_labels([cells[0] for _, cells in rows[-shape[0] :]], axes)
        if len(rows) == 2 and (across or width > 2) and not down:
            values = _numbers([(rows[1][0], rows[1][1][-shape[0] :])], table.semicolons)[0]
            return values[axes[0].order(head[-max(shape[0], len(head) - 1) :])]
        alone = all(len(cells) == 1 for _, cells in rows)
        if alone and len(rows) == shape[0] + 1 and not is_number(head[0]):
            return _numbers(rows[1:], table.semicolons)[:, 0]
    if len(axes) == 2 and not _named_columns(head, axes):
        listed = width == 3 and not across and _is_label(rows[-1][1][1], axes[1:])
        if not listed:
            return _matrix(_labels_first(rows, axes), axes, table.semicolons)
    return _long(rows, axes, table.semicolons, column, fill)


def file_array(
    path: Path, sheet: str | None, axes: Sequence[Axis], column: str, fill: float | None
) -> np.ndarray:
    """The array in a CSV, TSV or xlsx file."""
    with naming(path):
        tables = [table for table in on_sheet(file_tables(path), sheet) if _trimmed(table, axes)]
        if len(sheets := [table.place for table in tables if table.place]) > 1:
            raise InputError(
                f"The sheets {', '.join(sheets)} all hold data. Save one as CSV, or in a model "
                "file choose it with sheet."
            )

        def split_rows(table: CellTable) -> int:
            return sum(len(cells) > 1 for _, cells in _trimmed(table, axes))

        # Of a text's readings, the first whose delimiter splits the most rows.
        return array_of(max(tables, key=split_rows, default=CellTable([])), axes, column, fill)


def pandas_array(frame: Any, axes: Sequence[Axis], column: str, fill: float | None) -> np.ndarray:
    """The array in a Series or a DataFrame. Positions that pandas made up are not labels."""
    import pandas

    def is_labelled(index: "pandas.Index") -> bool:
        if index.names != [None] or index.dtype.kind != "i":
            return True
        bare = frame.size == math.prod(map(len, axes))
        return bare and (
            not isinstance(index, pandas.RangeIndex) or _holds_labels(list(index), axes)
        )

    frame = frame.to_frame(column) if frame.ndim == 1 else frame
    rows, head = frame.astype(object).to_numpy().tolist(), list(frame.columns)
    if is_labelled(frame.index):
        keys = frame.index.to_frame().to_numpy(object).tolist()
        rows = [[*key, *cells] for key, cells in zip(keys, rows, strict=True)]
        head = [name or "label" for name in frame.index.names] + head
    numbered = [(0, head)] * is_labelled(frame.columns) + list(enumerate(rows, 1))
    return array_of(CellTable(numbered), axes, column, fill)
