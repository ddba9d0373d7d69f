"""The declaration that `Network.replace` makes of another."""

import copy
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions.subscripts import canonical, split_name
from jaxtau.model.declaration import Declaration
from jaxtau.model.indexed.families import Families, Reference

_MAPPINGS = ("dimensions", "species", "parameters", "observables", "movement", "incidence")


def _picks_a_part(key: str, families: Families) -> bool:
    """Whether a key has a label, and so does not declare its name anew."""
    stem, subscripts = split_name(key)
    if stem not in families.by_name or all(text in families.dimensions for text in subscripts):
        return False
    return len(families.select(key, "replace").indices) < len(families.by_name[stem].dimensions)  # type: ignore[union-attr]


def _merged(old: dict[str, Any], new: object, kind: str, families: Families) -> dict[str, Any]:
    """New entries in the places of those that they replace. None removes one."""
    if not isinstance(new, Mapping):
        raise InputError(f"{kind} must map names to values, such as {{'X': 10}}.")
    merged = dict(old)
    for key, value in new.items():
        if not families or not isinstance(key, str):
            same = [key] * (key in merged)
        elif _picks_a_part(key, families):
            same = [own for own in merged if canonical(own) == canonical(key)]
        else:
            same = [own for own in merged if split_name(own)[0] == split_name(key)[0]]
            if same and key in families.by_name and kind not in ("movement", "incidence"):
                key = str(families.by_name[key])
        if value is None and not same:
            raise unknown_name("name", key, merged, f"{kind}=")
        if same and same != [key]:
            merged = {key if own in same else own: each for own, each in merged.items()}
        merged[key] = value
        if value is None:
            del merged[key]
    return merged


def _relabelled(array: np.ndarray, target: Reference, after: Families, key: str) -> np.ndarray:
    """An array that follows its labels, if a dimension keeps some of them and gains none."""
    for k, axis in enumerate(target.axes):
        new = after.axes.get(axis.name, axis)
        places = [axis.subscripts.get(text) for text in new.subscripts]
        if None not in places:
            array = array.take(cast(list[int], places), k)
        elif len(new) != len(axis) or set(places) != {None}:
            raise InputError(
                f"{key!r} has no value for the new {axis.name} label "
                f"{new.labels[places.index(None)]!r}. Replace its values too."
            )
    return array


def replaced(old: Declaration, families: Families, changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a network with some `changes`, of which None is none."""
    parts = vars(old) | {k: v for k, v in changes.items() if v is not None and k not in _MAPPINGS}
    for kind in _MAPPINGS:
        if changes[kind] is not None:
            parts[kind] = _merged(parts[kind], changes[kind], kind, families)
            if kind == "dimensions":  # It says how the keys that follow are read.
                families = copy.copy(families)
                families.dimensions = families.dimensions | Families(parts[kind]).dimensions
    if (initial := parts.pop("initial", None)) is not None:
        known = [split_name(key)[0] if parts["dimensions"] else key for key in parts["species"]]
        for key in initial if isinstance(initial, Mapping) else ():
            if key not in known and split_name(str(key))[0] not in known:
                raise unknown_name("species", key, dict.fromkeys(known))
        parts["species"] = _merged(parts["species"], initial, "initial", families)
    if changes["dimensions"]:
        after = Families(parts["dimensions"])
        for kind in ("species", "parameters", "observables"):
            parts[kind] = dict(parts[kind])
            for key, value in parts[kind].items():
                kept = isinstance(value, np.ndarray) and value is getattr(old, kind).get(key)
                if kept and (target := families.select(key)):
                    parts[kind][key] = _relabelled(value, target, after, key)
    return parts
