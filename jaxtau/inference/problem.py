"""A network, its data and the parameters to fit, checked against each other."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from jaxtau.arrays import (
    Named,
    as_floats,
)
from jaxtau.errors import InputError
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.gradients.dependence import checked_wrt
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.stages import Cohorts, Stages, stages_of
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.inference.parameters.inputs import Inputs
from jaxtau.inference.parameters.roles import Roles, followers
from jaxtau.inference.parameters.unknowns import (
    Unknown,
    Unknowns,
    bounded,
    by_unknown,
    checked_bounds,
    named_unknowns,
    names_of,
    usual_bounds,
)
from jaxtau.model.network import Network
from jaxtau.model.pairs import laws_of, resumed_events
from jaxtau.model.setup import Setup, undrawn
from jaxtau.model.values import Values
from jaxtau.random.bits import Seeds


@dataclasses.dataclass(frozen=True, eq=False)
class InferenceProblem:
    """What every likelihood is given. A *point* holds the coordinates of the `unknowns`.

    Attributes:
        setup: its values are those of the first series.
        seeds: the only part that changes. Each simulation takes the next.
        conditions: the values that differ between series, with one for each.
    """

    setup: Setup
    data: Observations
    measurements: Measurements
    seeds: Seeds
    conditions: Mapping[str, np.ndarray]
    unknowns: Unknowns = Unknowns()  # noqa: RUF009

    @classmethod
    def checked(
        cls,
        setup: Setup,
        rows: Observations,
        noise: object = None,
        each: Mapping[str, Mapping[int, Any]] | None = None,
    ) -> "InferenceProblem":
        """One that fits nothing yet. `each` holds values for single series."""
        measurements = Measurements.of(setup.network, rows.names, noise)
        return cls(setup, rows, measurements, Seeds(setup.seed), {})._setting({}, each or {})

    def _setting(self, shared: Named, each: Mapping[str, Mapping[int, Any]]) -> "InferenceProblem":
        """With some other values: for all series, and for single ones."""
        if not (shared or each):
            return self
        conditions, setup, size = dict(self.conditions), self.setup, len(self.data.labels)
        for name, values in each.items():
            own = np.array(np.broadcast_to(self._each_series.named[name], size))
            own[list(values)] = as_floats(list(values.values()), f"Each value of {name!r}")
            conditions[name] = own
        given = self._overrides({**shared, **{name: own[0] for name, own in conditions.items()}})
        more = setup.given["start"], setup.seed, setup.threads, setup.progress
        problem = dataclasses.replace(
            self,
            setup=Setup.checked(setup.network, given[0], given[1], *more),
            conditions=conditions,
        )
        assert problem._each_series  # That checks the other series.
        return problem

    def _overrides(self, named: Named) -> tuple[dict[str, Any], dict[str, Any]]:
        """The call's `parameters` and `initial`, with some more values."""
        counts = {name: value for name, value in named.items() if name in self.network.species}
        others = {name: value for name, value in named.items() if name not in counts}
        return self.setup.parameters | others, self.setup.initial | counts

    @functools.cached_property
    def _each_series(self) -> Values:
        if not self.conditions:
            return self.setup.values
        size = len(self.data.labels)
        return self.network.values(*self._overrides(self.conditions), size, self.setup.start)

    @functools.cached_property
    def roles(self) -> Roles:
        """What each name does."""
        return Roles(self.setup, self.measurements, self.data.times)

    def listed(self, names: Iterable[str], where: str) -> list[Unknown]:
        """The unknowns that some names stand for."""
        return named_unknowns(self.network, self.data, self.conditions, names, where)

    def value_of(self, unknown: Unknown) -> float:
        """Its present value."""
        return float(
            np.ravel(self._each_series.named[unknown.target])[
                (unknown.series or 0) * (unknown.target in self.conditions)
            ]
        )

    def fitting(self, wrt: object, bounds: object = None) -> "InferenceProblem":
        """With the unknowns that a user's `wrt=` and `bounds=` ask for."""
        if wrt is None:
            usual = self.roles.usual(checked_wrt(self.network, None))
            wrt = [name for name in usual if name not in self.conditions]
        each = self.listed(names_of(wrt), "wrt=")
        if not each:
            raise InputError(
                "There is no parameter to vary. Name the network's rates, and give wrt=."
            )
        given = by_unknown(self.network, each, {} if bounds is None else bounds, "bounds=")
        guesses = list(map(self.value_of, each))
        ranges = [
            checked_bounds(given[own], own.label)
            if own in given
            else usual_bounds(self.roles, own.target, guess)
            for own, guess in zip(each, guesses, strict=True)
        ]
        return self.seeking(bounded(self.roles, each, ranges, guesses))

    def seeking(self, unknowns: Unknowns) -> "InferenceProblem":
        """With other unknowns."""
        return dataclasses.replace(self, unknowns=unknowns)

    def at(self, values: np.ndarray, held: Container[int] = ()) -> "InferenceProblem":
        """With the unknowns at some values, of which those that are `held` are fitted no more."""
        shared, each = {}, collections.defaultdict[str, dict[int, float]](dict)
        for own, value in zip(self.unknowns.each, values, strict=True):
            if own.series is None:
                shared[own.target] = value
            else:
                each[own.target][own.series] = value
        free = [i for i in range(len(values)) if i not in held]
        unknowns = self.unknowns._replace(guesses=np.asarray(values)).pick(free)
        return self._setting(shared, each).seeking(unknowns)

    @property
    def known_data(self) -> Observations:
        """The data, with every condition that is not fitted in all series."""
        fitted = collections.Counter(own.target for own in self.unknowns.each)
        known = {n: v for n, v in self.conditions.items() if fitted[n] < len(v)}
        if not known and not self.data.conditions:
            return self.data
        return dataclasses.replace(self.data, conditions=known)

    @property
    def wrt(self) -> tuple[str, ...]:
        """The labels of the unknowns."""
        return tuple(own.label for own in self.unknowns.each)

    @property
    def coordinates(self) -> Coordinates:
        """Those of the unknowns."""
        return self.unknowns.coordinates

    @property
    def network(self) -> Network:
        """The setup's."""
        return self.setup.network

    @property
    def start(self) -> float:
        """When a path begins, unless its first row gives every count."""
        return float(self.setup.start)

    @property
    def guess(self) -> np.ndarray:
        """The point to start from."""
        return self.coordinates.point(self.unknowns.guesses)

    def fitted(self, point: np.ndarray) -> dict[str, Any]:
        """The unknowns' values at a point, or at points in rows."""
        return dict(zip(self.wrt, np.moveaxis(self.coordinates.values(point), -1, 0), strict=True))

    def values(self, point: np.ndarray, series: int = 0) -> Values:
        """Every value of one series at a point, or at points in rows."""
        named = {name: own[series] for name, own in self.conditions.items()}
        for own, value in zip(self.unknowns.each, self.fitted(point).values(), strict=True):
            named |= {own.target: value} if own.series in (None, series) else {}
        rows = len(point) if np.ndim(point) > 1 else None
        return self.network.values(*self._overrides(named), rows, self.setup.start)

    @functools.cached_property
    def moved(self) -> set[str]:
        """The names that change with the unknowns."""
        targets = self.unknowns.targets
        return {*targets, *dict(followers(self.setup, targets))}

    @functools.cached_property
    def varied(self) -> set[str]:
        """The names that differ between series."""
        names = [
            *self.conditions,
            *(own.target for own in self.unknowns.each if own.series is not None),
        ]
        return {*names, *dict(followers(self.setup, names))}

    @functools.cached_property
    def beginnings(self) -> Cohorts:
        """How each series begins."""
        firsts = np.flatnonzero(self.data.opens_path)
        given = self.anchored[firsts]
        known = np.where(given[:, None], self.told(firsts), np.nan)
        begin = np.where(given, self.data.times[firsts], self.start)
        return Cohorts(np.arange(len(firsts)), begin, given, known)

    @functools.cached_property
    def staged(self) -> tuple[Cohorts, Stages]:
        """The rows, in the order that a likelihood takes them."""
        return self.staging()

    def staging(self, sharing: bool = True) -> tuple[Cohorts, Stages]:
        """`staged`; or with each snapshot as a series of its own."""
        series = self.beginnings.series
        own = [series == each.series for each in self.unknowns.each if each.series is not None]
        keys = np.column_stack([0 * series, *self.conditions.values(), *own])
        return stages_of(self.data, self._scored, self.beginnings, keys, sharing)

    @functools.cached_property
    def _scored(self) -> np.ndarray:
        """The data's values, with NaN for those in a first row that only say where its path begins.

        Its measurements with noise, or of a parameter that varies by path, are data like any other.
        """
        scope, columns = self.network.scope, self.measurements
        hidden = self.network.structure.assigned_parameters
        telling = [
            read.isdisjoint(scope.incidence) and (noise is not None or not read.isdisjoint(hidden))
            for read, noise in zip(
                (set(leaves_in(node)) for node in columns.nodes), columns.noises, strict=True
            )
        ]
        first = self.data.opens_path & self.anchored
        return np.where(first[:, None] & ~np.array(telling), np.nan, self.data.values)

    def inputs(self, cohorts: Cohorts, network: Network | None = None) -> Inputs:
        """The values of some cohorts, for the network or for one with more parameters."""
        network, values = network or self.network, self._each_series
        species, parameters = network.structure.species, network.structure.parameters
        table = values._replace(named=network.literals | values.named).table(
            (*species, *parameters)
        )
        targets = self.unknowns.targets
        columns = np.full((len(cohorts.series), len(targets)), -1)
        for i, own in enumerate(self.unknowns.each):
            chosen = slice(None) if own.series is None else cohorts.series == own.series
            columns[chosen, targets.index(own.target)] = i
        rows = table[cohorts.series * (len(table) > 1)]
        fixed = species, parameters, targets, followers(self.setup, targets)
        return Inputs(rows, values.array_parameters(), self.setup.start, cohorts, columns, *fixed)  # type: ignore[arg-type]

    def told(self, rows: np.ndarray) -> np.ndarray:
        """The `states` of some rows, with NaN for the counts that only the network gives."""
        counts, columns = self.network.scope.counts, self.data.names
        told = [n in self.incidence or (n in columns and self._is_exact(n)) for n in counts]
        return np.where(told, self.states[rows], np.nan)

    def _is_exact(self, column: str) -> bool:
        return self.measurements.noises[self.data.names.index(column)] is None

    @property
    def _alone(self) -> np.ndarray:
        """Whether each row is the only one of its path."""
        opens = self.data.opens_path
        return opens & np.append(opens[1:], True)

    @functools.cached_property
    def needed(self) -> tuple[str, ...]:
        """The species whose counts matter: those that a law, an event or a column reads."""
        acting = self.network.structure.acting
        read = set(leaves_in(*laws_of(self.network), *acting, *self.measurements.expressions))
        return tuple(name for name in self.network.scope.counts if name in read)

    @functools.cached_property
    def incidence(self) -> tuple[str, ...]:
        """The incidences that the data measure."""
        return tuple(name for name in self.needed if name in self.network.scope.incidence)

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The counts that each row fixes exactly: (rows, species), and NaN for the others.

        A species that nothing changes, or that nothing reads, counts as known. An incidence is
        zero once a row has closed its period.
        """
        network, data = self.network, self.data
        changed = {*itertools.chain(*network.structure.changed), *dict(network.structure.start)}
        changed |= {name for event in network.events for name in event.assignments}
        states = np.full((len(data.times), len(network.scope.counts)), np.nan)
        for i, name in enumerate(network.scope.counts):
            if name in self.incidence:
                states[:, i] = 0
            elif name in data.names:
                if self._is_exact(name):
                    states[:, i] = np.round(data[name])
            elif name not in self.needed or name not in changed:
                own = self._each_series.named[name]
                states[:, i] = own[data._series] if np.ndim(own) else own
        return states

    @functools.cached_property
    def anchored(self) -> np.ndarray:
        """Whether each row fixes the whole state. A path whose first row does begins there.

        If the start is drawn, a first row that comes later is an observation of it like any other.
        So is a row at stationarity, and every row if no path has two or no column is a species.
        """
        drawn = (
            self.data.opens_path
            & (self.data.times > self.start)
            & bool(self.network.structure.start)
        )
        snapshots = self._alone.all() | (self.data.times == np.inf)
        counted = not self.network.species.keys().isdisjoint(self.data.names)
        return ~np.isnan(self.states).any(1) & ~drawn & ~snapshots & counted

    @property
    def complete(self) -> bool:
        """Whether the data are transitions between known states."""
        exact = all(noise is None for noise in self.measurements.noises)
        fitted = not self.moved.isdisjoint(set(self.needed) - set(self.data.names))
        return bool(self.anchored.all()) and exact and not self.incidence and not fitted

    def beginning(self, rows: np.ndarray) -> tuple[float, dict[str, Any], np.ndarray]:
        """When a path begins, the counts that replace the network's, and its rows after that."""
        if not self.anchored[rows[0]]:
            return self.start, {}, rows
        counts = dict(zip(self.network.scope.counts, self.states[rows[0]], strict=True))
        counts = {n: v for n, v in counts.items() if n in self.data.names or n not in self.moved}
        return float(self.data.times[rows[0]]), counts, rows[1:]


@functools.lru_cache(maxsize=16)
def continuing(network: Network) -> Network:
    """The network for going on from an observation, where nothing that is past happens again."""
    for event in network.events:
        if event.delay is not None:
            raise InputError(
                f"The {event.label} has a delay, which this likelihood cannot carry past an "
                "observation. Put the delay in the trigger, or use ExactLikelihood()."
            )
    events = resumed_events(network.structure)
    return undrawn(network.replace(events=events) if events else network)
