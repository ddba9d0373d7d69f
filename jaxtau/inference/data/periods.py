"""The periods that rows of incidence cover. Each runs from the row before to its own time."""

import calendar
import dataclasses
import datetime
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxtau.cells import checked_date, days_since
from jaxtau.errors import InputError, warn
from jaxtau.expressions import nodes as ex
from jaxtau.inference.data.observations import Observations
from jaxtau.model.network import Network

_LONGER = 1.5  # Times the usual gap, from which a date may be missing.
_SHORTEST_MONTH, _MONTH = 28, 365.25 / 12


def incidence_in(network: Network, names: Iterable[str]) -> list[str]:
    """The incidences that some columns measure, themselves or through an observable."""
    scope = network.scope
    if not scope.incidence:
        return []
    nodes = (scope.resolve(ex.name(name), "the data") for name in names)
    return [name for name in ex.names_in(*nodes) if name in scope.incidence]


def _gaps(data: Observations) -> np.ndarray:
    """The time since the row before, or 0 for the first of a path."""
    return np.where(data.opens_path, 0, np.diff(data.times.clip(max=1e200), prepend=0)).round(9)


def _commonest(gaps: np.ndarray) -> tuple[float, int]:
    """The commonest, and of those the shortest, with how often it comes; zeros if there is none."""
    gaps, counts = np.unique(gaps, return_counts=True)
    return (float(gaps[counts.argmax()]), int(counts.max())) if len(gaps) else (0.0, 0)


def _usual_gaps(data: Observations) -> np.ndarray:
    """For each row, the commonest gap of its path; or the table's, if the path has too few."""
    gaps = _gaps(data)
    shared, _ = _commonest(gaps[~data.opens_path])
    usual = np.full(len(gaps), shared)
    for rows in (rows for rows in data.each_path() if len(rows) > 1):
        own, count = _commonest(gaps[rows[1:]])
        if count > 1 or own < shared:
            usual[rows] = own
    return usual


def _incidence_columns(network: Network, data: Observations) -> list[str]:
    return [name for name in data.names if incidence_in(network, [name])]


def _keeps_its_own_periods(times: np.ndarray, empty: np.ndarray) -> bool:
    """Whether a column's empty cells look like a schedule of reports, and not like lost ones."""
    late = ~empty[1:] & empty[:-1]
    if not late.any():
        return False
    if empty.mean() >= 0.5 and 2 * late.sum() >= (~empty).sum():  # Weekly, among daily rows.
        return True
    # A pause that comes round again, such as each weekend.
    pauses = np.diff(times[1:][empty[1:] & ~empty[:-1]]).round(9)
    pause, count = _commonest(pauses)
    return 2 * count > len(pauses) and (count > 1 or pause == 7)


def warn_of_empty_cells(network: Network, data: Observations) -> None:
    """Say so if an incidence seems to be reported less often than there are rows."""
    paths = [rows for rows in data.each_path() if len(rows) > 1]
    for name in _incidence_columns(network, data):
        for rows in paths:
            empty = np.isnan(data[name][rows])
            if _keeps_its_own_periods(data.times[rows], empty):
                row = rows[1:][~empty[1:] & empty[:-1]][0]
                warn(
                    f"{name!r} in row {data.rows[row]} follows empty cells, as if it were reported "
                    "less often than the table has rows. An empty cell closes its period, so that "
                    f"count is taken to cover only the time since row {data.rows[row - 1]}. If it "
                    "covers the empty rows too, delete them, and add their other incidences to "
                    "the row that follows."
                )
                return


def warn_of_gaps(data: Observations, unit: str) -> None:
    """Say so if the rows skip a date, which may or may not have had a report."""
    gaps, usual = _gaps(data), _usual_gaps(data)
    if (long := np.flatnonzero(gaps > _LONGER * usual)).size:
        more = f" So do {len(long) - 1} more." * (len(long) > 1)
        warn(
            f"Row {data.rows[long[0]]} comes {gaps[long[0]]:g} {unit} after the one before, where "
            f"{usual[long[0]]:g} is usual.{more} Its count is taken to cover all that time. If the "
            "missing date had no report, add a row for it with an empty cell. If the count does "
            "cover it, give the times as numbers, headed 'time', to say so."
        )


def _period_before(data: Observations, time: float, usual: float) -> float:
    """The length of the reporting period that ends at a time. Months follow the calendar."""
    if not usual:
        raise InputError(
            "No path has two dates, so the length of a reporting period is unknown. Pass start=, "
            "as the date or the day at which the first period began."
        )
    origin = datetime.datetime.fromisoformat(data.origin)
    dates = [origin + datetime.timedelta(days) for days in np.unique(data.times).tolist()]
    month_ends = all((date + datetime.timedelta(1)).day == 1 for date in dates)
    if usual < _SHORTEST_MONTH or not (month_ends or len({date.day for date in dates}) == 1):
        return usual
    end = origin + datetime.timedelta(time)
    year, month = divmod(12 * end.year + end.month - 1 - round(usual / _MONTH), 12)
    last = calendar.monthrange(year, month + 1)[1]
    return days_since(end.replace(year, month + 1, last if month_ends else min(end.day, last)), end)


def _counted_firsts(network: Network, data: Observations) -> np.ndarray:
    """The rows that open a path and hold an incidence, whose period no other row bounds."""
    held = [~np.isnan(data[name]) for name in _incidence_columns(network, data)]
    return np.flatnonzero(data.opens_path & np.any(held, 0) & np.isfinite(data.times))


def _warn_of_first_periods(network: Network, data: Observations, start: float | None) -> None:
    """Say so if a first row covers far more than the others, and `start=` did not ask for that."""
    firsts, usual = _counted_firsts(network, data), _usual_gaps(data)
    earliest = data.times.min()
    for row in firsts[usual[firsts] > 0]:
        time, period = data.times[row], usual[row]
        asked = start is not None and time - earliest < period / 2
        if time - (start or 0) > _LONGER * period and not asked:
            remedy = (
                f"pass start={time - period:.12g}. If it does cover all that time, pass start=0"
                if time == earliest
                else f"add a row to its path at {time - period:.12g}, with an empty cell. If it "
                "does cover all that time, add such a row at the start"
            )
            warn(
                f"Row {data.rows[row]} is the first of its path, so its count is taken to cover "
                f"the whole time from {start or 0:.12g} to {time:.12g}, though rows are usually "
                f"{period:g} apart. If it covers one such period, {remedy}."
            )
            return


def _one_period_earlier(network: Network, data: Observations) -> tuple[Observations, float]:
    """Dated incidences, and their start: one period before the first row.

    A path that begins later than the others gets an empty row one period before its first.
    """
    firsts, usual = np.flatnonzero(data.opens_path), _usual_gaps(data)
    ends = list(zip(data.times[firsts].tolist(), usual[firsts].tolist(), strict=True))
    periods = {end: _period_before(data, *end) for end in set(ends)}
    begins = data.times[firsts] - [periods[end] for end in ends]
    following = np.append(_gaps(data)[1:], 0)
    for row in _counted_firsts(network, data):
        if 0 < _LONGER * following[row] < usual[row]:
            warn(
                f"Row {data.rows[row]} is the first of its path, and is taken to cover the usual "
                f"{usual[row]:g} days, though the next row covers {following[row]:g}. Pass start=, "
                "as the date at which its period began."
            )
            break
    late = firsts[begins > begins.min()]
    return dataclasses.replace(
        data,
        times=np.insert(data.times, late, begins[begins > begins.min()]),
        values=np.insert(data.values, late, np.nan, 0),
        paths=np.insert(data.paths, late, data.paths[late]),
        rows=np.insert(data.rows, late, data.rows[late]),
    ), float(begins.min())


def with_start(network: Network, data: Observations, start: object) -> tuple[Observations, Any]:
    """The data, and the time at which their paths begin, from a user's `start=`."""
    if isinstance(start, str | datetime.date | np.datetime64):
        if not data.origin:
            raise InputError(
                f"start must be a number, since the data have no dates, not {start!r}."
            )
        origin = datetime.datetime.fromisoformat(data.origin)
        start = days_since(origin, checked_date(start, "start"))
    if incidence_in(network, data.names):
        if start is None and data.origin:
            return _one_period_earlier(network, data)
        if isinstance(start, numbers.Real | None):
            _warn_of_first_periods(network, data, None if start is None else float(start))
    return data, 0.0 if start is None else start
