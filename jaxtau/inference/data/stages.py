"""The rows of some data in the order that a likelihood takes them.

A *cohort* is what one solution, or one cloud of particles, stands for: a series of several rows, or
all the snapshots that share a start. It is followed through *stages*. Each goes on to some time,
and scores a block of rows there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtau.inference.data.observations import Observations

_WIDEST = 256  # The rows in a block. Their weights at every state or particle are held at once.


class Cohorts(NamedTuple):
    """How each begins.

    Attributes:
        series: the number of one of its paths in the data.
        given: whether it begins at a row, and not at the network's initial counts.
        known: the counts in that row, and NaN for the others.
    """

    series: Int[np.ndarray, " cohorts"]
    begin: Float[np.ndarray, " cohorts"]
    given: Bool[np.ndarray, " cohorts"]
    known: Float[np.ndarray, "cohorts species"]


class Stages(NamedTuple):
    """What happens in each.

    Attributes:
        opens: whether it is the first of its cohort.
        tracks: whether it holds a row of a series. What follows is then conditioned on that row,
            and the incidences begin again from zero.
        repeats: how many rows of the data are like each in the block; 0 where it is padded.
        rows: the index of one such row.
    """

    opens: Bool[np.ndarray, " stages"]
    cohort: Int[np.ndarray, " stages"]
    begin: Float[np.ndarray, " stages"]
    time: Float[np.ndarray, " stages"]
    tracks: Bool[np.ndarray, " stages"]
    observed: Float[np.ndarray, "stages block columns"]
    repeats: Float[np.ndarray, "stages block"]
    rows: Int[np.ndarray, "stages block"]

    @property
    def closes(self) -> Bool[np.ndarray, " stages"]:
        """Whether each is the last of its cohort."""
        return np.append(self.opens[1:], True)

    @property
    def cells(self) -> int:
        """The most snapshots in one cohort."""
        return int(np.bincount(self.cohort, self.repeats.sum(1) * ~self.tracks).max())

    def pausing(
        self, cohorts: Cohorts, cohort: np.ndarray, times: np.ndarray
    ) -> tuple["Stages", np.ndarray]:
        """With an empty stage for each (cohort, time), before any rows then; and their places."""
        blank = len(times), *self.observed.shape[1:]
        none, zeros = np.zeros(len(times), bool), np.zeros(blank[:2], int)
        empty = Stages(none, cohort, times, times, none, np.full(blank, np.nan), zeros, zeros)
        both = Stages(*map(np.concatenate, zip(empty, self, strict=True)))
        order = np.lexsort((both.time, both.cohort))
        linked = _linked(Stages(*(field[order] for field in both)), cohorts)
        return linked, np.argsort(order)[: len(times)]


def _linked(stages: Stages, cohorts: Cohorts) -> Stages:
    opens = np.diff(stages.cohort, prepend=-1) != 0
    begin = np.where(opens, cohorts.begin[stages.cohort], np.roll(stages.time, 1))
    return stages._replace(opens=opens, begin=begin)


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in sorted order; each row's set; and their sizes."""
    keys = np.nan_to_num(table, nan=-np.inf, posinf=np.inf)
    _, first, which, sizes = np.unique(keys, True, True, True, axis=0)
    return first, which.ravel(), sizes


def stages_of(
    data: Observations, values: np.ndarray, paths: Cohorts, conditions: np.ndarray, sharing: bool
) -> tuple[Cohorts, Stages]:
    """From how each of the data's `paths` begins, and a row of `conditions` for each.

    `values` are those of the data that are to be scored. A row at which a path begins is left out,
    unless it has some.
    """
    spent = data.opens_path & paths.given[data._series] & np.isnan(values).all(1)
    scored = np.flatnonzero(~spent)
    if empty := not len(scored):  # One stage that scores nothing.
        scored = np.zeros(1, int)
    series = data._series[scored]
    tracked = (np.bincount(series, minlength=len(paths.series)) > 1) | (not sharing)
    keys = np.column_stack([np.where(tracked, paths.series, -1), *paths[1:], conditions])
    first, cohort, _ = _distinct(keys[series])
    cohorts = Cohorts(*(field[series[first]] for field in paths))

    first, _, repeats = _distinct(np.column_stack([cohort, data.times[scored], values[scored]]))
    rows, cohort = scored[first], cohort[first]
    times = data.times[rows]
    new = np.append(True, (cohort[1:] != cohort[:-1]) | (times[1:] != times[:-1]))
    width = min(-(-len(rows) // new.sum()), _WIDEST)
    place = (np.arange(len(rows)) - np.flatnonzero(new)[new.cumsum() - 1]) % width
    heads, stage = place == 0, (place == 0).cumsum() - 1

    def blocks(values: np.ndarray, padding: float) -> np.ndarray:
        table = np.full((heads.sum(), width, *values.shape[1:]), padding, values.dtype)
        table[stage, place] = values
        return table

    tracks = tracked[data._series[rows[heads]]]
    content = (
        blocks(values[rows], np.nan),
        blocks(repeats * float(not empty), 0),
        blocks(rows, 0),
    )
    stages = Stages(heads[heads], cohort[heads], times[heads], times[heads], tracks, *content)
    return cohorts, _linked(stages, cohorts)
