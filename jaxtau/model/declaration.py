"""A network as its user wrote it, which is what files hold and what `replace` changes."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from jaxtau.errors import InputError
from jaxtau.model.frozen import detached
from jaxtau.model.reaction import Event, Reaction


def _named(values: object, kind: str, taken: dict[str, str]) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{kind} must map names to values, such as {{'X': 10}}.")
    for name in values:
        if not isinstance(name, str) or not name.strip() or "`" in name or not name.isprintable():
            raise InputError(f"{name!r} in {kind} is no name: use printable text with no backtick.")
        if taken.setdefault(name, kind) != kind:
            raise InputError(f"{name!r} is in both {taken[name]} and {kind}. Rename one of them.")
    return detached(values)


def _listed(items: object, kind: type) -> tuple[Any, ...]:
    listed = tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    for item in listed:
        if not isinstance(item, kind):
            name = kind.__name__
            raise InputError(f"{name.lower()}s must be a list of jaxtau.{name}, not {item!r}.")
    return detached(tuple(listed))


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """The arguments of `Network`."""

    species: dict[str, Any]
    parameters: dict[str, Any]
    reactions: tuple[Reaction, ...]
    observables: dict[str, Any]
    events: tuple[Event, ...]
    name: str
    dimensions: dict[str, Any]
    movement: dict[str, Any]
    incidence: dict[str, Any]

    @classmethod
    def checked(cls, **given: Any) -> "Declaration":
        """From a user's arguments, of which a mapping may be None."""
        taken: dict[str, str] = {}

        def named(kind: str, among: dict[str, str]) -> dict[str, Any]:
            return _named({} if given[kind] is None else given[kind], kind, among)

        return cls(
            reactions=_listed(given["reactions"], Reaction),
            events=_listed(given["events"], Event),
            name=str(given["name"]),
            movement=named("movement", {}),
            **{
                kind: named(kind, taken)
                for kind in ("species", "parameters", "observables", "incidence", "dimensions")
            },
        )
