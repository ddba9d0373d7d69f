"""Methods and results as plain lists, tables and numbers, for JSON."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtau.estimators.methods import ESTIMATORS
from jaxtau.gradients.methods import SENSITIVITIES
from jaxtau.inference.fit import LIKELIHOODS
from jaxtau.inference.noise import NOISES
from jaxtau.model.network import Network
from jaxtau.model.text import from_toml, to_toml, uses_functions
from jaxtau.names import resolve_method
from jaxtau.random.bits import seed_word
from jaxtau.results.sample_moments import SampleMoments
from jaxtau.simulation.run import Run
from jaxtau.steppers import STEPPERS
from jaxtau.steppers.leaps.mesh import Mesh
from jaxtau.version import VERSION

FORMAT_VERSION = 1
_METHODS = STEPPERS | ESTIMATORS | SENSITIVITIES | LIKELIHOODS | NOISES
_NAMES = {kind: name for name, kind in _METHODS.items()}
_BULKY = ("network", "data", "bin_counts", "bin_edges", "history")


def plain(value: Any) -> Any:
    """A value that `json` can write. A method becomes its table in a job file, and NaN null."""
    if isinstance(value, type):
        return _NAMES[value]
    if type(value) in _NAMES:
        settings = {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"name": _NAMES[type(value)], **settings}
    if isinstance(value, Network):
        return None if uses_functions(value) else {"model": to_toml(value)}
    if isinstance(value, Mesh):
        return plain(value.times)
    if hasattr(value, "_asdict") or isinstance(value, Mapping):
        items = value if isinstance(value, Mapping) else value._asdict()
        return {str(key): plain(item) for key, item in items.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if callable(value):
        return f"<{getattr(value, '__name__', 'function')}>"
    return None if isinstance(value, float) and not math.isfinite(value) else value


def method_of(table: Any) -> Any:
    """The inverse of `plain` for a method. A user's function stays as its name."""
    if not isinstance(table, dict):
        return table
    if isinstance(table.get("control"), dict):
        table = table | {"control": from_toml(table["control"]["model"])}
    return resolve_method(_METHODS, table)


def record(result: Any) -> dict[str, Any]:
    """A result's fields. Paths are replaced by their statistics, and bulky fields left out."""
    names = [
        f.name for f in dataclasses.fields(result) if f.name[0] != "_" and f.name not in _BULKY
    ]
    fields = {name: getattr(result, name) for name in names} | {"seed": int(seed_word(result.seed))}
    if isinstance(result, Run):
        failed = int(np.count_nonzero(result.status))
        moments = {n: SampleMoments.of(result[n].T) for n in result.names if not failed}
        fields = {name: fields[name] for name in ("method", "stop", "times", "seed", "start")}
        fields |= {"paths": len(result.status), "failed": failed, "steps": result.steps.sum()}
        fields |= {k: {n: getattr(m, k) for n, m in moments.items()} for k in ("mean", "variance")}
    heading = {"format_version": FORMAT_VERSION, "jaxtau_version": VERSION}
    return plain(heading | {"result": type(result).__name__, "model": result.network.name} | fields)
