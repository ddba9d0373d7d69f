"""The entries with which a result declares its labelled data.

An entry is written to a dataset and read back from one, so one declaration serves both ways. Its
`field` may be a property or a dotted path. That is then written, and on reading it is only there
for later entries to use.
"""

import dataclasses
import json
import operator
from collections.abc import Callable, Container, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxtau.results.lookup import ByName
from jaxtau.results.records import plain

Fields: TypeAlias = dict[str, Any]  # What has been read so far, beginning with the network.
Dimensions: TypeAlias = tuple[str, ...]


def unclaimed(label: str, names: Container[str]) -> str:
    """One of our labels, with underscores added while the model has that name."""
    return unclaimed(label + "_", names) if label in names else label


@dataclasses.dataclass
class Contents:
    """What a dataset holds. Our own labels avoid the `claimed` names, which are the model's."""

    claimed: Container[str]
    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    coordinates: dict[str, Any] = dataclasses.field(default_factory=dict)
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)

    def label(self, ours: str) -> str:
        """What one of our labels is called here."""
        return unclaimed(ours, self.claimed)

    def labelled(self, dimensions: Dimensions, values: ArrayLike) -> tuple[Dimensions, np.ndarray]:
        """An array with its dimensions, as xarray takes it."""
        return tuple(map(self.label, dimensions)), np.asarray(values)

    def array(self, label: str) -> np.ndarray:
        """A variable or coordinate of a dataset that is being read."""
        return self.variables[label].values


class Entry(Protocol):
    """A part of a dataset."""

    def write(self, result: Any, contents: Contents) -> None:
        """Add it."""

    def read(self, contents: Contents, fields: Fields) -> Fields:
        """The fields that it holds."""


@dataclasses.dataclass(frozen=True)
class Variable:
    """A field that is an array.

    Attributes:
        label: its name in the dataset; by default, the field's.
        save: gives the array from the result, if that is not the field as it stands.
        load: the inverse, from the array and the fields read so far.
        notes: attributes of the variable.
    """

    field: str
    dimensions: Dimensions
    label: str = ""
    _: dataclasses.KW_ONLY
    save: Callable[[Any], ArrayLike] | None = None
    load: Callable[[np.ndarray, Fields], object] = lambda array, _: array
    notes: Mapping[str, object] | None = None

    def _label(self, contents: Contents) -> str:
        return contents.label(self.label or self.field)

    def _values(self, result: object) -> ArrayLike:
        return (self.save or operator.attrgetter(self.field))(result)

    def write(self, result: object, contents: Contents) -> None:
        labelled = contents.labelled(self.dimensions, self._values(result))
        contents.variables[self._label(contents)] = (*labelled, self.notes)

    def read(self, contents: Contents, fields: Fields) -> Fields:
        return {self.field: self.load(contents.array(self._label(contents)), fields)}


class Coordinate(Variable):
    """A field that labels a dimension, whose name it takes by default. Names load as a tuple."""

    def _label(self, contents: Contents) -> str:
        return contents.label(self.label or self.dimensions[0])

    def write(self, result: object, contents: Contents) -> None:
        labelled = contents.labelled(self.dimensions, self._values(result))
        contents.coordinates[self._label(contents)] = labelled

    def read(self, contents: Contents, fields: Fields) -> Fields:
        array = contents.array(self._label(contents))
        return {self.field: tuple(array.tolist()) if array.dtype.kind in "UO" else array}


class Stacked(Variable):
    """A field that is a `ByName`, stacked along its first dimension, which holds the names."""

    def _values(self, result: object) -> ArrayLike:
        return np.stack(list(operator.attrgetter(self.field)(result).values()))

    def read(self, contents: Contents, fields: Fields) -> Fields:
        names = contents.array(contents.label(self.dimensions[0])).tolist()
        rows = contents.array(self._label(contents))
        return {
            self.field: ByName(zip(names, rows if rows.ndim > 1 else rows.tolist(), strict=True))
        }


@dataclasses.dataclass(frozen=True)
class Attribute:
    """A field that is one number, flag or text of some `kind`. A tuple is stored as JSON."""

    field: str
    kind: type
    label: str = ""

    def write(self, result: object, contents: Contents) -> None:
        value = getattr(result, self.field)
        stored = json.dumps(plain(value)) if self.kind is tuple else value
        contents.attributes[self.label or self.field] = int(value) if self.kind is bool else stored

    def read(self, contents: Contents, fields: Fields) -> Fields:
        stored = contents.attributes[self.label or self.field]
        return {self.field: self.kind(json.loads(stored) if self.kind is tuple else stored)}


@dataclasses.dataclass(frozen=True)
class Rebuilt:
    """A field that is made, on reading, from what earlier entries hold."""

    field: str
    build: Callable[[Fields], object]

    def write(self, result: object, contents: Contents) -> None:
        pass

    def read(self, contents: Contents, fields: Fields) -> Fields:
        return {self.field: self.build(fields)}


@dataclasses.dataclass(frozen=True)
class Conditional:
    """An entry that is written only `when` it says something. `otherwise` stands in for it."""

    entry: Variable | Attribute
    when: Callable[[Any], bool]
    otherwise: Callable[[Fields], object]

    def write(self, result: object, contents: Contents) -> None:
        if self.when(result):
            self.entry.write(result, contents)

    def read(self, contents: Contents, fields: Fields) -> Fields:
        try:
            return self.entry.read(contents, fields)
        except KeyError:
            return {self.entry.field: self.otherwise(fields)}


@dataclasses.dataclass(frozen=True)
class Species:
    """The field `states`, as a variable for each of the result's `species`, by its own name.

    With `incidence`, those are all the network's counts, unless the dataset lists them.
    """

    dimensions: Dimensions
    incidence: bool = False

    def write(self, result: Any, contents: Contents) -> None:
        for i, name in enumerate(result.species):
            contents.variables[name] = contents.labelled(self.dimensions, result.states[..., i])

    def read(self, contents: Contents, fields: Fields) -> Fields:
        network = fields["network"]
        if species := fields.get(
            "species", network.scope.counts if self.incidence else network.species
        ):
            return {"states": np.stack(list(map(contents.array, species)), -1)}
        sizes = (len(contents.array(contents.label(name))) for name in self.dimensions)
        return {"states": np.zeros((*sizes, 0), np.int32)}


@dataclasses.dataclass(frozen=True)
class Observables:
    """A variable for each observable in the result's `names`. If `kept`, they load as `_series`."""

    dimensions: Dimensions
    kept: bool = False

    def write(self, result: Any, contents: Contents) -> None:
        for name in filter(result.network.observables.__contains__, result.names):
            contents.variables[name] = contents.labelled(self.dimensions, result[name])

    def read(self, contents: Contents, fields: Fields) -> Fields:
        names = fields["network"].observables if self.kept else ()
        stored = [name for name in names if name in contents.variables]
        return {"_series": {name: contents.array(name) for name in stored}}


@dataclasses.dataclass(frozen=True)
class Incidences:
    """A variable for each incidence in the field `_series`."""

    dimensions: Dimensions

    def write(self, result: Any, contents: Contents) -> None:
        for name in filter(result._series.__contains__, result.network.scope.incidence):
            contents.variables[name] = contents.labelled(self.dimensions, result._series[name])

    def read(self, contents: Contents, fields: Fields) -> Fields:
        names = (n for n in fields["network"].scope.incidence if n in contents.variables)
        return {
            "_series": {name: contents.array(name) for name in names} | fields.get("_series", {})
        }


@dataclasses.dataclass(frozen=True)
class Assigned:
    """A variable for each parameter that events set, whose course is in the field `_series`."""

    dimensions: Dimensions
    prefix: str = ""

    def write(self, result: Any, contents: Contents) -> None:
        for name in result.network.structure.assigned_parameters:
            labelled = contents.labelled(self.dimensions, result._series[name])
            contents.variables[self.prefix + name] = labelled

    def read(self, contents: Contents, fields: Fields) -> Fields:
        names = fields["network"].structure.assigned_parameters
        courses = {name: contents.array(self.prefix + name) for name in names}
        return {"_series": courses | fields.get("_series", {})}
