"""Tables of cells from text files, workbooks and data frames, and the numbers and dates in them."""

import contextlib
import csv
import datetime
import io
import math
import numbers
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.files import MAX_FILE_BYTES, read_text

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

TIME_HEADINGS = (
    "time",
    "t",
    "times",
    "date",
    "day",
    "days",
    "hour",
    "hours",
    "week",
    "month",
    "year",
)
HEADER_ROWS = 200  # Room for any preamble, and few enough to try each as the header.

_SERIAL_DAYS = 10_000, 100_000  # A spreadsheet's numbers for the years 1927 to 2173.
_SERIAL_ORIGIN = datetime.datetime(1899, 12, 30)
_MOST_CELLS = 10_000_000  # A small workbook can unpack to far more than memory holds.
_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "<na>", "-", "–", "—", "."}
_GROUPING = str.maketrans({"−": "-", " ": "", "\u202f": "", "\u2009": "", "'": "", "’": ""})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ZONES = "Only some of the times have a time zone. Give all or none one."
_COMPACT_DATE = re.compile(r"((?:1[6-9]|2[01])\d\d)(\d\d)(\d\d)(?:\.0)?")  # As in 20260131.
_YEAR_AND_PART = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|[1-4]\d|5[0-3])(?:\.0)?")  # 202652.
_LOCAL_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4})(?:[ T]+(.*))?")


class CellTable(NamedTuple):
    """Rows of cells, each with its line or row number.

    Attributes:
        place: the name of the sheet, if there is one.
        semicolons: whether they separate the cells, as they do where a point groups thousands.
    """

    rows: Sequence[tuple[int, Sequence[Any]]]
    place: str = ""
    semicolons: bool = False


def _text_tables(text: str) -> Iterator[CellTable]:
    """The text as split by each delimiter."""
    for delimiter in ("\t", ";", ",", "|"):
        if delimiter in text:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                yield CellTable([(reader.line_num, row) for row in reader], "", delimiter == ";")
            except csv.Error as error:
                raise InputError(
                    f"Line {reader.line_num} is malformed ({error}). Check its quotes."
                ) from None
    # The mark of a commented header is no column.
    lines = (re.sub(r"^\s*#+\s*", "#", line) for line in text.split("\n"))
    yield CellTable(list(enumerate(map(str.split, lines), 1)))


def _workbook_tables(path: Path) -> Iterator[CellTable]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > 4 * MAX_FILE_BYTES:
                raise InputError("The workbook is too large. Save its data sheet as CSV.")
        content = path.read_bytes()
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
            for cached in (True, False)
        )
        for sheet, source in zip(values.worksheets, formulas.worksheets, strict=True):
            sheet.reset_dimensions(), source.reset_dimensions()
            rows, cells = [], 0
            for n, (row, written) in enumerate(zip(sheet.values, source.values, strict=True), 1):
                if (cells := cells + len(row) + 1) > _MOST_CELLS:
                    raise InputError(f"A sheet has more than {_MOST_CELLS:,} cells. Trim it.")
                # A formula that was never calculated must not pass for an empty cell.
                rows.append((n, [w if v is None else v for v, w in zip(row, written, strict=True)]))
            if sheet.sheet_state == "visible":
                yield CellTable(rows, sheet.title)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError) as error:
        raise InputError(
            f"This is not an xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None


def file_tables(path: Path) -> Iterator[CellTable]:
    """The ways to read a file as a table."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError("This kind of workbook cannot be read. Save it as xlsx or CSV.")
    return (
        _workbook_tables(path)
        if path.is_file() and zipfile.is_zipfile(path)
        else _text_tables(read_text(path))
    )


def frame_table(frame: "DataFrame | Dataset") -> CellTable:
    """A pandas DataFrame or an xarray Dataset, with its named indices as columns."""
    if hasattr(frame, "data_vars"):
        frame = frame.to_dataframe()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    return CellTable(
        [(0, list(frame.columns)), *enumerate(frame.astype(object).to_numpy().tolist(), 1)]
    )


def on_sheet(tables: Iterable[CellTable], sheet: str | None) -> list[CellTable]:
    """Those of the sheet that a `sheet=` names, or all."""
    listed = list(tables)
    if sheet is not None and sheet not in (places := [table.place for table in listed]):
        raise unknown_name("sheet", sheet, filter(None, places))
    return [table for table in listed if sheet in (None, table.place)]


def is_empty(cell: object) -> bool:
    """Whether a cell says that nothing was observed."""
    return cell is None or str(cell).strip().casefold() in _EMPTY


def is_comment(cell: object) -> bool:
    """Whether a row's first cell marks it as a remark. A spreadsheet's #DIV/0! does not."""
    return bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?]$)", str(cell)))


def is_number(cell: object) -> bool:
    """Whether a cell is a number in either convention."""
    text = str(cell).strip().translate(_GROUPING)
    return any(_plain(text, mark) is not None for mark in ".,")


def heading_of(cell: object) -> str:
    """The text of a cell in a header, which may be commented out."""
    return "" if cell is None else str(cell).strip().lstrip("#'").strip()


def without_unit(heading: str) -> str:
    """A heading less its unit, as in "time (days)"."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", heading) or heading


def require_no_overflow(rows: Sequence[tuple[int, Sequence[Any]]], width: int) -> None:
    """Refuse a row with more cells than the header."""
    for n, cells in rows:
        if not all(map(is_empty, cells[width:])):
            raise InputError(
                f"Row {n} has more cells than the header. If commas are decimal marks, separate "
                "the cells by semicolons."
            )


def _plain(text: str, mark: str) -> float | None:
    """A number in the convention with a decimal `mark`, and the other for thousands."""
    other = "," if mark == "." else "."
    if other in text and not re.fullmatch(
        rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?", text
    ):
        return None
    text = text.replace(other, "").replace(mark, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


class Numbers:
    """Reads a table's numbers, in the one convention that fits them all."""

    def __init__(self, cells: Sequence[Any], semicolons: bool, may_be_empty: bool = True) -> None:
        self.remedy = "Correct it" + ", or leave it empty if it was not observed" * may_be_empty
        texts = [cell.strip().translate(_GROUPING) for cell in cells if isinstance(cell, str)]
        readings = [(_plain(text, "."), _plain(text, ",")) for text in texts]
        points = any(comma is None and point is not None for point, comma in readings)
        commas = any(point is None and comma is not None for point, comma in readings)
        self.mark = "," if commas and not points else "."
        self.doubtful = "" if points or commas else ",." if semicolons else ","

    def __call__(self, cell: object, where: str) -> float:
        if is_empty(cell):
            return math.nan
        if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
            value: float | None = float(cell)
        else:
            text = str(cell).strip().translate(_GROUPING)
            value = _plain(text, self.mark)
            if value is not None and any(mark in text for mark in self.doubtful):
                raise InputError(
                    f"{where} is {cell!r}, whose mark may be a decimal mark or group thousands. "
                    "Save the file with commas between cells, decimal points and no grouping."
                )
        if value is None or not math.isfinite(value):
            raise InputError(
                f"{where} is {cell!r:.60}, which is not a number with the decimal mark "
                f"{self.mark!r}. {self.remedy}."
            )
        return value


def _date(cell: object, day_first: bool) -> datetime.datetime | None:
    if isinstance(cell, datetime.datetime):
        return cell
    text = str(cell).strip()
    for form in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(re.sub(r"[-,. ]+", " ", text), form)
    if compact := _COMPACT_DATE.fullmatch(text):
        text = "-".join(compact.groups())
    if local := _LOCAL_DATE.fullmatch(text):
        day, month = (int(local[i]) for i in ((1, 3) if day_first or local[2] == "." else (3, 1)))
        clock = re.sub(r"^(\d):", r"0\1:", local[5] or "00:00")
        text = f"{local[4]}-{month:02}-{day:02} {clock}"
    try:
        return (
            datetime.datetime.fromisoformat(text.replace("/", "-"))
            if re.match(r"\d{4}[-/]\d", text)
            else None
        )
    except ValueError:
        return None


def checked_date(given: object, argument: str = "origin") -> datetime.datetime:
    """An argument that must be a date, with no doubt of its day and month."""
    if (date := _date(given, True)) is None or date != _date(given, False):
        raise InputError(f"{argument}= must be a date such as 2026-01-31, not {given!r:.80}.")
    return date


def serial_days(times: np.ndarray, origin: object = None) -> np.ndarray:
    """The days since `origin` or the earliest, from dates that are a spreadsheet's numbers."""
    if origin is None and not np.any(times > 0):
        return times
    if not np.all(np.isnan(times) | ((times > _SERIAL_DAYS[0]) & (times < _SERIAL_DAYS[1]))):
        raise InputError(
            "The dates are plain numbers. Write them as 2026-01-31. Only if they count days, or "
            "other equal steps, head them 'time' instead."
        )
    gaps = np.diff(np.unique(times[~np.isnan(times)]))
    if len(gaps) > 1 and np.mean(gaps % 100 == 0) > 0.5:  # The last two digits are a year's.
        warn(
            f"Dates such as {np.nanmin(times):.0f} are taken as a spreadsheet's numbers of days, "
            "but look like a month, a day and a year run together. Write them as 2026-01-31."
        )
    if origin is None:
        return times - np.nanmin(times)
    return (
        times
        - (checked_date(origin).replace(tzinfo=None) - _SERIAL_ORIGIN).total_seconds() / 86_400
    )


def serial_date(number: float) -> datetime.datetime:
    """The date that a spreadsheet's number stands for."""
    return _SERIAL_ORIGIN + datetime.timedelta(number)


def _are_dates(cells: Sequence[Any]) -> bool:
    """One date in words or with marks shows it. Of bare numbers, most must spell a date."""
    dates = [cell for cell in cells[:20] if _date(cell, True) or _date(cell, False)]
    return not all(map(is_number, dates)) or 2 * len(dates) > len(cells[:20])


def _warn_of_years_and_parts(cells: Sequence[Any]) -> None:
    found = [_YEAR_AND_PART.fullmatch(str(cell).strip()) for cell in cells]
    if all(found) and len({own[1] for own in found if own}) > 1:
        warn(
            f"Times such as {cells[0]} look like a year with a week or a month, but are taken as "
            "plain numbers, which jump at each new year. Write them as dates, such as 2026-01-31."
        )


def dates_of(cells: Sequence[Any], rows: Sequence[int]) -> list[datetime.datetime] | None:
    """The dates in some cells, or None if they are not dates."""
    if not _are_dates(cells):
        _warn_of_years_and_parts(cells)
        return None
    orders = [[_date(cell, first) for cell in cells] for first in (True, False)]
    readings: list[Any] = [dates for dates in orders if all(dates)]
    if not readings:
        bad = max(dates.index(None) for dates in orders)
        raise InputError(f"The time in row {rows[bad]} is {cells[bad]!r}. Write it as 2026-01-31.")
    if readings[0] != readings[-1]:
        raise InputError(
            f"Dates such as {cells[0]!r} may have the day or the month first. Write them as "
            "2026-01-31."
        )
    if len({date.tzinfo is None for date in readings[0]}) > 1:
        raise InputError(_ZONES)
    return readings[0]


def days_since(origin: datetime.datetime, date: datetime.datetime) -> float:
    """The days from one date to another."""
    if (origin.tzinfo is None) != (date.tzinfo is None):
        raise InputError(_ZONES)
    return (date - origin).total_seconds() / 86_400


def days_of(cells: Sequence[Any], rows: Sequence[int], origin: object = None) -> list[float] | None:
    """The days since `origin` or the earliest of some dates, or None if the cells are not dates."""
    if not (dates := dates_of(cells, rows)):
        return None
    first = min(dates) if origin is None else checked_date(origin)
    return [days_since(first, date) for date in dates]
