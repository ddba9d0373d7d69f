"""What a mesh misses of rates that depend on time.

A leap reads each rate at a point or two. Between them a rate can go through whole periods or a
pulse, on every mesh alike. Interval arithmetic sees that, where more samples might not.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Named, Number, Times
from jaxtau.compiled import for_each_model
from jaxtau.deterministic.timeline import SOME
from jaxtau.errors import warn
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.intervals import enclose
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.formulas import Formulas
from jaxtau.kernels.kernel import Kernel
from jaxtau.model.values import Values
from jaxtau.settings import wide
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.mesh import MOST_CELLS, SNAP, Mesh, corners_of, mesh_of

_CELLS_AT_ONCE = 1024  # One compiled shape serves any mesh.
_PARTS = 8  # Of a cell.
_SPREAD = 64  # Paths that are examined, of those whose rates differ in size. Each costs a survey.
_MOST_CELLS_IN_ALL = 2**20  # Over the paths whose rates differ in timing. They take a second or so.
_ARITHMETIC = ("+", "*", "/", "neg")
_GROSS = 0.05  # The share of a rate's integral that a mesh may hide before `simulate` warns.


class Survey(NamedTuple):
    """Integrals over each cell of a mesh, of each function of time in the laws: (functions, cells).

    Attributes:
        size: of the function's magnitude.
        hidden: of how far it goes beyond its values at the cell's two ends.
        bend: of its distance from the line between those values.
    """

    size: np.ndarray
    hidden: np.ndarray
    bend: np.ndarray


@functools.lru_cache(maxsize=64)
def functions_of_time(kernel: Kernel) -> Formulas:
    """The laws that read time, and their largest parts that read nothing else that changes."""
    structure = kernel.structure
    changing, found = {*structure.species, *structure.assigned_parameters}, []

    def is_fixed(part: Node) -> bool:
        return changing.isdisjoint(ex.names_in(part))

    def note(part: Node) -> Node | None:
        if not part.timed or is_fixed(part):
            found.append(part)
            return part
        if part.op in ("+", "*") and (fixed := list(filter(is_fixed, part.args))):
            found.append(part.with_args(*fixed))  # Sums and products are flat.
        return None

    laws = [law.factor for law in structure.laws if law.factor.timed]
    for law in laws:
        ex.rewrite(law, note)
    return Formulas([part for part in dict.fromkeys([*laws, *found]) if part.timed], kernel.places)


@for_each_model(0)
def _survey(
    kernel: Kernel, x: Array, parameters: Array, arrays: Named, begin: Array, end: Array
) -> tuple[Array, ...]:
    system, functions = kernel.bind(parameters, arrays), functions_of_time(kernel)
    share = jnp.linspace(0, 1, _PARTS + 1)[:, None]
    points = begin + share * (end - begin)
    # A cell that ends at a table's corner does not see the value that begins there.
    points = points.at[-1].set(system.same_row(points[-2], points[-1]))

    def at(t: Array) -> Array:
        return system.evaluate(functions, jnp.broadcast_to(x, (len(x), len(t))), t)

    values = at(points.ravel()).reshape(-1, *points.shape)
    bounds = enclose(at, points[:-1].ravel(), points[1:].ravel())
    low, high = (bound.reshape(values[:, 1:].shape) for bound in bounds)

    def beyond(a: Array, b: Array) -> Array:
        return jnp.maximum(high - jnp.maximum(a, b), jnp.minimum(a, b) - low).clip(0).mean(1)

    first, last = values[:, :1], values[:, -1:]
    bend = jnp.abs(values - first - share * (last - first)).sum(1) / _PARTS
    parts = (
        jnp.abs(values).mean(1),
        beyond(first, last),
        bend + beyond(values[:, :-1], values[:, 1:]),
    )
    return tuple(part * (end - begin) for part in parts)


def survey(kernel: Kernel, values: Values, mesh: np.ndarray, path: int = 0) -> Survey:
    """What the laws do between the points of a mesh, with the values of one path."""
    structure, cells = kernel.structure, len(mesh) - 1
    own = slice(path, path + 1)
    x, p = (values.table(n, own).T for n in (structure.species, structure.parameters))
    inputs = kernel, np.maximum(x, SOME), p, values.array_parameters()
    mesh = np.pad(mesh, (0, _CELLS_AT_ONCE), "edge")
    with wide():
        parts = [
            _survey(*inputs, mesh[k:][:_CELLS_AT_ONCE], mesh[k + 1 :][:_CELLS_AT_ONCE])
            for k in range(0, max(cells, 1), _CELLS_AT_ONCE)
        ]
        joined = (np.concatenate(part, 1)[:, :cells] for part in zip(*parts, strict=True))
        return Survey(*(np.nan_to_num(part, posinf=1e200) for part in joined))


def _timing(kernel: Kernel) -> tuple[str, ...]:
    """The parameters that may set when a rate rises and falls, and not only how far."""
    parts = (part for law in functions_of_time(kernel).nodes for part in ex.walk(law))
    read = ex.names_in(*(part for part in parts if part.timed and part.op not in _ARITHMETIC))
    return tuple(name for name in kernel.structure.parameters if name in read)


def _distinct(values: Values, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The sets of values that paths have for some names, and a path that has each."""
    table = np.asarray(values.table(names))
    if len(table) == 1:
        return table, np.zeros(1, int)
    return np.unique(table, axis=0, return_index=True)


def _unlike_paths(kernel: Kernel, values: Values, timed: np.ndarray) -> np.ndarray:
    """The paths in `timed`, and of the values that scale a rate, a spread and the extremes."""
    read, structure = ex.names_in(*functions_of_time(kernel).nodes), kernel.structure
    names = tuple(n for n in (*structure.species, *structure.parameters) if n in read)
    rows, paths = _distinct(values, names)
    spread = np.linspace(0, len(rows) - 1, _SPREAD).round().astype(int)
    return np.union1d(timed, paths[[*spread, *rows.argmin(0), *rows.argmax(0)]])


def _hides_much(found: Survey) -> bool:
    """Whether much of a function lies unseen within cells, or in a spike at either end."""
    size, spike = found.size.sum(1), found.bend[:, [0, -1]].max(1)
    return bool(np.any((found.hidden.sum(1) > _GROSS * size) | (spike > size)))


def warn_of_aliasing(
    kernel: Kernel, stepper: Stepper, values: Values, start: Number, times: Times
) -> None:
    """Warn if a stepper's mesh steps over much of what time does to a rate."""
    if not kernel.timed or not hasattr(stepper, "step"):
        return
    timing, unchecked = _timing(kernel), ""
    if moved := [name for name in timing if name in kernel.structure.assigned_parameters]:
        unchecked = f"its timing reads {moved[0]!r}, which is drawn or is set by an event"
    if (
        mesh := mesh_of(stepper.step, start, np.asarray(times), corners_of(kernel, values))
    ) is None:
        mesh = start + stepper.step * np.arange(MOST_CELLS)
        unchecked = f"only the first {MOST_CELLS:,} steps were examined"
    elif isinstance(stepper.step, Mesh):  # Past its end, steps are exact.
        mesh = mesh[mesh <= max(stepper.step.times[-1], start)]
    if len(mesh) < 2:
        return
    # A rate that switches just as the run ends does nothing.
    mesh = np.append(mesh[:-1], mesh[-1] - SNAP * (mesh[-1] - mesh[-2]))
    # A pulse on a mesh point is read as if it lasted a step. It shows between the cells' middles.
    middles = np.concatenate([mesh[:1], (mesh[:-1] + mesh[1:]) / 2, mesh[-1:]])
    _, timed = _distinct(values, timing)
    if len(timed) > (most := max(_MOST_CELLS_IN_ALL // max(len(mesh), _CELLS_AT_ONCE), _SPREAD)):
        timed, unchecked = timed[:1], f"the paths have more than {most:,} timings of it"
    trials = itertools.product((mesh, middles), _unlike_paths(kernel, values, timed))
    if any(_hides_much(survey(kernel, values, *trial)) for trial in trials):
        warn(
            f"A rate rises and falls within one step of {stepper}, which reads it only at the mesh "
            "points. A period or a pulse is aliased, so the result can be far off. Use a smaller "
            "step, an exact method or Adaptive()."
        )
    elif unchecked:
        warn(
            f"It could not be checked that a rate does not rise and fall within one step of "
            f"{stepper}, since {unchecked}. If it has a period or a pulse that short, use a "
            "smaller step, an exact method or Adaptive()."
        )
