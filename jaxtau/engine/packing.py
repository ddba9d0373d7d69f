"""The results of tasks as bytes, for checkpoints and for other hosts. Nothing is pickled."""

import io
import json
import sys
from typing import Any

import numpy as np

from jaxtau import errors


def pack(tree: Any) -> bytes:
    """Arrays, numbers, text and our errors, in any nesting of lists, dictionaries and tuples."""
    arrays: list[np.ndarray] = []

    def describe(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            arrays.append(np.asarray(item))
            return {"array": isinstance(item, np.ndarray)}
        if isinstance(item, errors.JaxtauError):
            return {"error": [type(item).__name__, str(item)]}
        if isinstance(item, dict):
            return {"dict": {key: describe(value) for key, value in item.items()}}
        if isinstance(item, tuple):
            kind = [type(item).__module__, type(item).__name__]
            return {"tuple": list(map(describe, item)), "kind": kind}
        return list(map(describe, item)) if isinstance(item, list) else item

    file = io.BytesIO()
    file.write(json.dumps(describe(tree)).encode() + b"\n")
    for array in arrays:
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def unpack(data: bytes) -> Any:
    """The inverse of `pack`."""
    file = io.BytesIO(data)

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return list(map(build, item)) if isinstance(item, list) else item
        if "array" in item:
            array = np.load(file, allow_pickle=False)
            return array if item["array"] else array[()]
        if "error" in item:
            return _ours(errors.__name__, item["error"][0], errors.JaxtauError)(item["error"][1])
        if "dict" in item:
            return {key: build(value) for key, value in item["dict"].items()}
        parts = tuple(map(build, item["tuple"]))
        module, name = item["kind"]
        return parts if module == "builtins" else _ours(module, name, tuple)(*parts)

    return build(json.loads(file.readline()))


def _ours(module: str, name: str, base: type) -> Any:
    kind = getattr(sys.modules.get(module), name, None) if module.startswith("jaxtau.") else None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise errors.InputError(f"{name!r} is no result of jaxtau's.")
    return kind
