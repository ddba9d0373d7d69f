"""The results of tasks as bytes, for checkpoints and for other hosts. Nothing is pickled."""

import io
import json
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxtau import errors
from jaxtau.results.histograms import Histograms
from jaxtau.results.sample_moments import SampleMoments
from jaxtau.status import Status

Kind = TypeVar("Kind", bound=type)

_TAGS: dict[type, tuple[str, str]] = {tuple: ("builtins", "tuple")}


def packable(*tag: str) -> Callable[[Kind], Kind]:
    """Let tasks return a named tuple. Checkpoints hold its `tag`, which never changes."""

    def register(kind: Kind) -> Kind:
        _TAGS[kind] = tag[0], tag[1]
        return kind

    return register


# These lie below this module.
packable("jaxtau.engine.moments", "SampleMoments")(SampleMoments)
packable("jaxtau.engine.histograms", "Histograms")(Histograms)


def pack(tree: PyTree) -> bytes:
    """Arrays, numbers, text and our errors, in any nesting of lists, dictionaries and tuples."""
    arrays: list[np.ndarray] = []

    def describe(item: PyTree) -> PyTree:
        if isinstance(item, np.ndarray | np.generic):
            arrays.append(np.asarray(item))
            return {"array": isinstance(item, np.ndarray)}
        if isinstance(item, errors.JaxtauError):
            return {"error": [type(item).__name__, str(item), getattr(item, "status", None)]}
        if isinstance(item, dict):
            return {"dict": {key: describe(value) for key, value in item.items()}}
        if isinstance(item, tuple):
            return {"tuple": list(map(describe, item)), "kind": _TAGS[type(item)]}
        return list(map(describe, item)) if isinstance(item, list) else item

    file = io.BytesIO()
    file.write(json.dumps(describe(tree)).encode() + b"\n")
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def unpack(data: bytes) -> PyTree:
    """The inverse of `pack`."""
    file, kinds = io.BytesIO(data), {tag: kind for kind, tag in _TAGS.items()}

    def build(item: PyTree) -> PyTree:
        if not isinstance(item, dict):
            return list(map(build, item)) if isinstance(item, list) else item
        if "array" in item:
            array = np.load(file, allow_pickle=False)
            return array if item["array"] else array[()]
        if "error" in item:
            return _error(*item["error"])
        if "dict" in item:
            return {key: build(value) for key, value in item["dict"].items()}
        parts, (module, name) = tuple(map(build, item["tuple"])), item["kind"]
        if (kind := kinds.get((module, name))) is None:
            raise errors.InputError(f"{name!r} is no result of jaxtau's.")
        return parts if kind is tuple else kind(*parts)

    return build(json.loads(file.readline()))


def _error(name: str, message: str, status: int | None) -> errors.JaxtauError:
    kind = getattr(errors, name, None)
    if not (isinstance(kind, type) and issubclass(kind, errors.JaxtauError)):
        raise errors.InputError(f"{name!r} is no result of jaxtau's.")
    return (
        kind(message) if status is None else errors.SimulationError(message, status=Status(status))
    )
