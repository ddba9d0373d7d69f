"""Keeping a network as it was built, whatever is later done to what it was given or shows."""

import copy
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from jaxtau.model.indexed.arrays import is_labelled
from jaxtau.model.indexed.families import Families
from jaxtau.model.reaction import Event, Reaction

UNCHANGEABLE = "A Network cannot be changed. Make another with network.replace(...)."


class ReadOnly(dict[str, Any]):
    """A dictionary that refuses a change to itself or to its arrays.

    It holds elements, and the name of a family gives a new array of them.
    """

    def __init__(self, values: Mapping[str, Any], families: Families | None = None) -> None:
        super().__init__(values)
        self._families = families
        for value in self.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __missing__(self, name: str) -> Any:
        found = self._families.select(name) if self._families else None
        if not (self._families and found) or found.elements[0] not in self:
            raise KeyError(name)
        return self._families.gathered(name, self.__getitem__)

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(UNCHANGEABLE)

    __setitem__ = __delitem__ = __ior__ = _refuse
    update = pop = popitem = clear = setdefault = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadOnly, (dict(self), self._families)


def detached(value: Any) -> Any:
    """A value that shares nothing changeable with the one given."""
    if isinstance(value, list):
        return list(map(detached, value))
    if type(value) is tuple:
        return tuple(map(detached, value))
    if isinstance(value, Mapping):
        return {key: detached(item) for key, item in value.items()}
    if isinstance(value, Event) or (isinstance(value, Reaction) and value.draws):
        value = copy.copy(value)
        for field in ("assignments", "draws"):
            if (mapping := getattr(value, field, None)) is not None:
                vars(value)[field] = ReadOnly(mapping)
        return value
    return copy.deepcopy(value) if isinstance(value, np.ndarray) or is_labelled(value) else value
