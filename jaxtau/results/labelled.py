"""A network's dimensions in a dataset, where each family is one variable."""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jaxtau.expressions.subscripts import subscript_text, subscripted
from jaxtau.model.indexed.families import Families, Reference
from jaxtau.model.indexed.labels import named_axes
from jaxtau.results.entries import Contents, unclaimed

if TYPE_CHECKING:
    import xarray

MARK = "dimension"  # The attribute of a coordinate that is the model's, and not ours.


class Element(NamedTuple):
    """A part of a variable that is being read."""

    values: np.ndarray


def with_axes(contents: Contents, found: Reference, lead: Sequence[str]) -> tuple[str, ...]:
    """Some dimensions followed by those of a family, whose coordinates are added."""
    others = {name for name, own in contents.coordinates.items() if MARK not in dict(*own[2:])}
    axes = {unclaimed(name, others): axis for name, axis in named_axes(found.axes).items()}
    for name, axis in axes.items():
        contents.coordinates.setdefault(name, (name, np.array(axis.labels), {MARK: axis.name}))
    return (*lead, *axes)


def join_families(contents: Contents, families: Families) -> None:
    """Put one variable in the place of those of each family's elements, if all are there."""
    variables, contents.variables = contents.variables, {}
    for name, found in families.grouped(variables).items():
        if found is None:
            contents.variables[name] = variables[name]
        else:
            dimensions = with_axes(contents, found, variables[found.elements[0]][0])
            contents.variables[name] = (
                dimensions,
                families.gathered(name, lambda n: variables[n][1]),
            )


def elements_of(found: Reference, values: np.ndarray) -> dict[str, np.ndarray]:
    """The inverse, for the values of one family."""
    lead = values.shape[: values.ndim - len(found.shape)]
    return dict(zip(found.elements, np.moveaxis(values.reshape(*lead, -1), -1, 0), strict=True))


def split_families(contents: Contents, families: Families) -> None:
    """Add a variable for each element of the families in a dataset that is being read."""
    for name in families.by_name.keys() & contents.variables.keys():
        parts = elements_of(cast(Reference, families.find(name)), contents.array(name))
        contents.variables |= {own: Element(values) for own, values in parts.items()}


def label_names(contents: Contents, families: Families) -> None:
    """Beside a coordinate that lists elements, put one for their family and for each dimension."""
    if (along := contents.label("name")) not in contents.coordinates:
        return
    names = contents.coordinates[along][1].tolist()
    columns = collections.defaultdict(
        lambda: [""] * len(names), {contents.label("variable"): list(names)}
    )
    rows = {name: i for i, name in enumerate(names)}
    for stem in families.by_name:
        found = cast(Reference, families.find(stem))
        axes = named_axes(found.axes)
        for name, labels in zip(
            found.elements, itertools.product(*(a.labels for a in axes.values())), strict=True
        ):
            if name in rows:
                for column, text in zip(
                    (contents.label("variable"), *axes), (stem, *labels), strict=True
                ):
                    columns[column][rows[name]] = str(text)
    contents.coordinates |= {column: (along, np.array(own)) for column, own in columns.items()}


def as_one_table(dataset: "xarray.Dataset") -> tuple["xarray.Dataset", tuple[Hashable, ...]]:
    """The variables that fit in one long table, and its dimensions.

    Those are the first variable's, and the model's of the largest one like it. A variable with
    other dimensions of the model's gets a column for each element.
    """
    import xarray

    # A DataArray takes a look at every variable to make, so these are plain variables.
    labels = {name: dataset.variables[name] for name in dataset.coords}
    variables = {name: own for name, own in dataset.variables.items() if name not in labels}
    marked = {name for name, own in labels.items() if MARK in own.attrs}
    ours = {d for d in next(iter(variables.values())).dims if d not in marked}
    alike = (own for own in variables.values() if set(own.dims) - marked == ours)
    dimensions = max(alike, key=lambda own: own.size if marked else 0).dims
    columns = {}
    for name, variable in variables.items():
        spread = [d for d in variable.dims if d in marked]
        if set(variable.dims) <= set(dimensions):
            columns[name] = variable
        elif set(variable.dims) - marked <= ours and len(spread) < variable.ndim:
            texts = ([subscript_text(str(v)) for v in labels[d].values.tolist()] for d in spread)
            places = np.ndindex(variable.shape[-len(spread) :])
            for subscripts, place in zip(itertools.product(*texts), places, strict=True):
                columns[subscripted(str(name), subscripts)] = variable[(..., *place)]
    kept = {name: own for name, own in labels.items() if set(own.dims) <= set(dimensions)}
    return xarray.Dataset(columns, kept, dataset.attrs), dimensions
