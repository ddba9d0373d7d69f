"""The periods that rows of incidence cover. Each runs from the row before to its own time."""

import calendar
import dataclasses
import datetime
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


def _usual_gap(data: Observations) -> float:
    """The commonest, and of those the shortest; 0 if there is none."""
    gaps, counts = np.unique(_gaps(data)[~data.opens_path], return_counts=True)
    return float(gaps[counts.argmax()]) if len(gaps) else 0.0


def warn_of_gaps(data: Observations, unit: str) -> None:
    """Say so if the rows skip a date, which may or may not have had a report."""
    gaps, usual = _gaps(data), _usual_gap(data)
    if (long := np.flatnonzero(gaps > _LONGER * usual)).size:
        more = f" So do {len(long) - 1} more." * (len(long) > 1)
        warn(
            f"Row {data.rows[long[0]]} comes {gaps[long[0]]:g} {unit} after the one before, where "
            f"{usual:g} is usual.{more} Its count is taken to cover all that time. If the missing "
            "date had no report, add a row for it with an empty cell. If the count does cover it, "
            "give the times as numbers, headed 'time', to say so."
        )


def _period_before(data: Observations, time: float) -> float:
    """The length of the reporting period that ends at a time. Months follow the calendar."""
    if not (usual := _usual_gap(data)):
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


def with_start(network: Network, data: Observations, start: object) -> tuple[Observations, Any]:
    """The data, and the time at which their paths begin, from a user's `start=`.

    Dated incidences begin one period before their first row. A path whose first row is later than
    the others' gets an empty row one period before it, so that it too covers one period.
    """
    if isinstance(start, str | datetime.date | np.datetime64):
        if not data.origin:
            raise InputError(
                f"start must be a number, since the data have no dates, not {start!r}."
            )
        return data, days_since(
            datetime.datetime.fromisoformat(data.origin), checked_date(start, "start")
        )
    if start is not None or not (data.origin and incidence_in(network, data.names)):
        return data, 0.0 if start is None else start
    firsts = np.flatnonzero(data.opens_path)
    begins = {time: time - _period_before(data, time) for time in set(data.times[firsts].tolist())}
    start = min(begins.values())
    late = [row for row in firsts if begins[data.times[row]] > start]
    return dataclasses.replace(
        data,
        times=np.insert(data.times, late, [begins[data.times[row]] for row in late]),
        values=np.insert(data.values, late, np.nan, 0),
        paths=np.insert(data.paths, late, data.paths[late]),
        rows=np.insert(data.rows, late, data.rows[late]),
    ), start
