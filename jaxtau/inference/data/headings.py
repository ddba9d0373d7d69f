"""What the headings of a table of observations name."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxtau.cells import TIME_HEADINGS, heading_of, without_unit
from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions.subscripts import canonical, split_name, subscripted
from jaxtau.model.indexed.labels import named_axes
from jaxtau.model.network import Network
from jaxtau.names import normalised

_PATHS = ("path", "replicate", "rep", "run", "trajectory", "series", "id")
_CELL = "cell"  # A path too, if no other column is one.
_OUR_OWN = ("status", "stoptime", "exactsteps", "leaps", "exits", "formatversion")  # From Run.save.


class Header(NamedTuple):
    """The index of each column that is read, and the headings of the others.

    Attributes:
        names: those of the network. In a long table, one may be a family.
        labels: the columns that are named for a dimension.
        clock: the heading of the times, normalised.
        conditions: the columns that are named for a parameter, or for an initial count.
    """

    time: int
    path: int | None
    names: dict[str, int]
    labels: dict[str, int]
    unknown: list[str]
    clock: str
    conditions: dict[str, int]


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


class Headings:
    """Reads a row of headings for a network. `renames` is the argument `columns=`."""

    def __init__(self, network: Network, renames: Mapping[str, str | None]) -> None:
        scope, self.renames = network.scope, renames
        self.families = families = scope.families
        self.listed = list(families.grouped(scope.states))
        self.known = dict.fromkeys([*scope.states, *self.listed])
        self.alike = collections.defaultdict(list)
        for name in self.known:
            self.alike[normalised(name)].append(name)
        found = (families.select(name) for name in self.listed)
        axes = [*families.axes, *(name for own in found if own for name in named_axes(own.axes))]
        self.axes = {normalised(name): name for name in axes}
        fixed = set(network.structure.parameters) - set(network.structure.assigned_parameters)
        self.settable = {name: name for name in sorted(fixed)}
        self.settable |= {f"initial {name}": name for name in network.species}
        self.settable_alike = collections.defaultdict(list)
        for heading, name in self.settable.items():
            self.settable_alike[normalised(heading)].append(name)
        for name in filter(None, renames.values()):
            if name not in ("time", "path", *axes, *self.settable) and not self._meanings(name):
                raise unknown_name(
                    "name", name, ["time", "path", *self.listed, *families.axes], "columns="
                )

    def _meanings(self, text: str) -> list[str]:
        """The names that a heading could be."""
        bare = without_unit(text)
        stem, subscripts = split_name(text)
        if subscripts and stem in self.families.by_name and stem in self.known:
            if canonical(text) not in self.known and normalised(canonical(text)) in self.alike:
                return self.alike[normalised(canonical(text))]
            self.families.select(text, "the headings")
            return [canonical(text)]
        if exact := [name for name in (text, bare) if name in self.known]:
            return exact[:1]
        forms = dict.fromkeys(map(normalised, (text, bare)))
        alike = [name for form in forms for name in self.alike.get(form, ())]
        if subscripts and any(name in self.families.by_name for name in alike):
            return alike[:-1] or self._meanings(subscripted(alike[-1], subscripts))
        return [] if bare == "t" else alike

    def _settings(self, text: str) -> list[str]:
        """The parameters and initial counts that a heading could be."""
        forms = text, without_unit(text)
        exact = [[self.settable[form]] for form in forms if form in self.settable]
        alike = (self.settable_alike.get(normalised(form)) for form in forms)
        return next(filter(None, [*exact, *alike]), [])

    def header(self, cells: Iterable[Any]) -> Header | None:
        """What a row's cells name, if they name a time and a species."""
        observed, times, paths, unknown = {}, {}, {}, []
        labels: dict[int, list[str]] = {}
        conditions: dict[int, list[str]] = {}
        cell_columns = {}
        for i, cell in enumerate(cells):
            text = heading_of(cell)
            text = self.renames.get(text, text) or ""
            bare = normalised(without_unit(text))

            if names := self._meanings(text):
                observed[i] = names
            elif bare in self.axes:
                labels[i] = [self.axes[bare]]
            elif bare in TIME_HEADINGS:
                times[i] = bare
            elif bare in _PATHS:
                paths[i] = bare
            elif settings := self._settings(text):
                conditions[i] = settings
            elif bare == _CELL:
                cell_columns[i] = text
            elif text and normalised(text) not in _OUR_OWN:
                unknown.append(text)
        if not observed or (time := _only(times, "time")) is None:
            return None
        named = _columns(observed), _columns(labels)
        unknown += cell_columns.values() if paths else []
        path = _only(paths or cell_columns, "path")
        return Header(time, path, *named, unknown, times[time], _columns(conditions))


def _columns(meanings: dict[int, list[str]]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for i, names in meanings.items():
        if len(names) > 1:
            raise InputError(f"Column {i + 1} could be {' or '.join(names)}. Match its case.")
        if columns.setdefault(names[0], i) != i:
            raise InputError(f"Two columns are {names[0]!r}. Remove or rename one.")
    return columns
