"""Measurements of a network's paths."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxtau.errors import unknown_name
from jaxtau.model.indexed.families import Families
from jaxtau.results.lookup import columns_named
from jaxtau.results.reports import Report, ReportTable, if_any
from jaxtau.results.result import Displayed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observations(Displayed):
    """Rows sorted by path and then by time, from `read_observations`.

    Attributes:
        names: the species, incidences and observables that have a column.
        times: (rows,). An infinite one stands for the stationary law.
        values: (rows, names); NaN where nothing was observed.
        paths: the label of each row's path.
        rows: where each row was in its file or table, counting from 1, for messages.
        origin: if the times were dates, that of time 0 in ISO form.
        conditions: parameters and initial counts that the table gives, with a value for each path.
    """

    names: tuple[str, ...]
    times: np.ndarray
    values: np.ndarray
    paths: np.ndarray
    rows: np.ndarray
    origin: str = ""
    _families: Families | None = None
    conditions: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)

    def __getitem__(self, name: str) -> np.ndarray:
        places = {own: i for i, own in enumerate(self.names)}
        if (
            found := columns_named(name, self._families or Families(), places, self.values)
        ) is None:
            raise unknown_name("column", name, self.names)
        return np.asarray(found)

    @property
    def opens_path(self) -> np.ndarray:
        """Whether each row is the first of its path."""
        return np.append(True, self.paths[1:] != self.paths[:-1])

    @property
    def labels(self) -> list[str]:
        """The label of each path, once, in order."""
        return [str(label) for label in self.paths[self.opens_path]]

    @property
    def _series(self) -> np.ndarray:
        """The number of each row's path."""
        return self.opens_path.cumsum() - 1

    def each_path(self) -> Iterator[Any]:
        """The indices of each path's rows."""
        return iter(np.split(np.arange(len(self.times)), np.flatnonzero(self.opens_path)[1:]))

    def _report(self) -> Report:
        rows = [
            (str(p), t, *map(if_any, v))
            for p, t, v in zip(self.paths, self.times, self.values, strict=True)
        ]
        origin = self.origin.removesuffix("T00:00:00")
        return [
            repr(self).strip("<>"),
            origin and f"Time is in days since {origin}.",
            ReportTable(["path", "time", *self.names], rows),
        ]

    def __repr__(self) -> str:
        paths = int(self.opens_path.sum())
        return (
            f"<Observations: {len(self.times):,} rows of {', '.join(self.names):.200} on {paths:,} "
            f"path{'s' * (paths > 1)}>"
        )
