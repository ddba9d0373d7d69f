"""A batch's results: on the host, or still on the device that made them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Real

from jaxtau.arrays import AnyArray, Named, Scalar, Times, is_traced, static
from jaxtau.engine.loops.records import Records
from jaxtau.engine.outcome import Outcome
from jaxtau.engine.request import Request
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.model.values import Values
from jaxtau.settings import wide

_WORTH_CUTTING = 2**24  # Bytes. A smaller table is copied whole sooner than a slice is compiled.


class Chunk(NamedTuple):
    """The results of some consecutive paths.

    Attributes:
        counts: (paths, times, recorded species).
        extras: (paths, times, parameters that events set and then the stepper's measures).
    """

    first: int
    counts: Real[AnyArray, "paths times species"]
    extras: Float[AnyArray, "paths times rows"]
    outcome: Outcome

    @classmethod
    def of(cls, records: Records, first: int, paths: int, outputs: int) -> "Chunk":
        """The used part of a loop's records."""
        counts, extras = (
            table[: paths * outputs].reshape(paths, outputs, table.shape[1])
            for table in records[:2]
        )
        return cls(first, counts, extras, Outcome(*records.outcomes[:paths].T))

    @property
    def span(self) -> slice:
        """Which of the request's paths these are."""
        return slice(self.first, self.first + len(self.counts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outputs:
    """A chunk with all that is needed to read expressions from it, in NumPy or under `jit`.

    Attributes:
        named: the array parameters, and the other values that the request's expressions read.
        recorded, assigned: the names of the columns of `counts`, and of the first of `extras`.
        incidence: the columns of `counts` that hold a gain since the output before.
    """

    counts: Real[AnyArray, "paths times species"]
    extras: Float[AnyArray, "paths times rows"]
    outcome: Outcome
    named: dict[str, Any]
    arrays: tuple[str, ...] = static()
    recorded: tuple[str, ...] = static()
    assigned: tuple[str, ...] = static()
    incidence: tuple[int, ...] = static()

    @classmethod
    def of(cls, request: Request, chunk: Chunk, paths: np.ndarray | None = None) -> "Outputs":
        """Those of a chunk. `paths` says which of the request's they are, if the chunk cannot."""
        values, structure = request.values, request.network.structure
        own, assigned = chunk.span if paths is None else paths, structure.assigned_parameters
        read = set(ex.names_in(*request.reads))
        scalars = {
            n: values.named[n] for n in read - {*request.recorded, *assigned, *values.arrays}
        }
        named = {name: v[own] if np.ndim(v) else v for name, v in scalars.items()}
        counters = set(structure.incidence)
        incidence = tuple(i for i, name in enumerate(request.recorded) if name in counters)
        named |= values.array_parameters()
        return cls(*chunk[1:], named, values.arrays, request.recorded, assigned, incidence)

    @property
    def measures(self) -> Float[AnyArray, "paths times rows"]:
        """What the stepper accumulated."""
        return self.extras[..., len(self.assigned) :]

    @functools.cached_property
    def _columns(self) -> dict[str, tuple[AnyArray, int]]:
        tables = (self.recorded, self.counts), (self.assigned, self.extras)
        return {name: (table, i) for names, table in tables for i, name in enumerate(names)}

    def series(self, *nodes: Node) -> Named:
        """The recorded species and parameters, as (paths, times); or those that `nodes` read."""
        names = ex.names_in(*nodes) if nodes else self._columns
        found = {name: self._columns.get(name) for name in names}
        return {name: place[0][..., place[1]] for name, place in found.items() if place}

    def at(self, index: AnyArray) -> "Outputs":
        """Those at some of the times, in order, as if there had been no others."""
        counts, assigned = self.counts[:, index], self.extras[..., : len(self.assigned)]
        if self.incidence:
            xp, own = jnp if is_traced(self.counts) else np, np.array(self.incidence)
            totals = self.counts[..., own].cumsum(1, counts.dtype)[:, index]
            gains = xp.diff(totals, axis=1, prepend=xp.zeros_like(totals[:, :1]))
            columns = np.arange(counts.shape[-1])
            columns[own] = len(columns) + np.arange(len(own))
            counts = xp.concatenate([counts, gains], -1)[..., columns]
        return dataclasses.replace(self, counts=counts, extras=assigned[:, index])

    def read(
        self, node: Node, times: Times, missing: Bool[AnyArray, "paths times"] | None = None
    ) -> Float[AnyArray, "paths times"]:
        """An expression, which is NaN where a path that failed is `missing`."""
        if missing is None:
            missing = (jnp if is_traced(self.counts) else np).zeros(self.counts.shape[:2], bool)
        return read_outputs(
            node, self.series(node), Values(self.named, self.arrays), times, missing
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Padded:
    """A batch's records as an argument of a compiled function, which serves any number of paths.

    Attributes:
        like: its `Outputs`, but for their tables.
        room: the paths that the records could hold.
        functions: a fingerprint of each user's function that is read. NumPy would call it afresh.
    """

    records: Records
    paths: Scalar | np.int32
    like: Outputs
    room: int = static()
    outputs: int = static()
    functions: tuple[bytes, ...] = static()

    def filled(self) -> tuple[Outputs, Bool[Array, " room"]]:
        """The outputs, and which paths are real. The others repeat the first."""
        live = jnp.arange(self.room) < self.paths

        def fill(table: Array) -> Array:
            return jnp.where(live.reshape(-1, *[1] * (table.ndim - 1)), table, table[:1])

        _, *tables = Chunk.of(self.records, 0, self.room, self.outputs)
        counts, extras, outcome = jax.tree.map(fill, tables)
        return dataclasses.replace(self.like, counts=counts, extras=extras, outcome=outcome), live


@dataclasses.dataclass(frozen=True)
class Held:
    """A finished batch, whose records are where they were written.

    Attributes:
        accelerated: whether that is an accelerator, from which copying is slow.
    """

    request: Request
    records: Records
    first: int
    paths: int
    accelerated: bool

    @functools.cached_property
    def chunk(self) -> Chunk:
        """The results, on the host."""
        outputs = len(self.request.times)
        used = self.paths * outputs, self.paths * outputs, self.paths
        tables = (
            table[:rows] if self.accelerated and table.nbytes > _WORTH_CUTTING else table
            for table, rows in zip(self.records, used, strict=True)
        )
        return Chunk.of(Records._make(map(np.asarray, tables)), self.first, self.paths, outputs)

    def outputs(self) -> Outputs:
        """The `chunk`, for reading."""
        return Outputs.of(self.request, self.chunk)

    def padded(self) -> Padded:
        """The records, left on their device."""
        outputs, (*tables, outcomes) = len(self.request.times), self.records
        room = min([len(outcomes) - 1, *((len(t) - 1) // outputs for t in tables if t.size)])
        room -= room % self.request.group
        index = np.arange(room)
        paths = self.first + np.where(index < self.paths, index, 0)
        like = Outputs.of(self.request, Chunk._make([None] * 4), paths)
        calls = (part for node in self.request.reads for part in ex.walk(node) if part.op == "call")
        functions = tuple(call.value.present_fingerprint(like.named) for call in calls)
        return Padded(self.records, np.int32(self.paths), like, room, outputs, functions)


def read_outputs(
    node: Node,
    series: Named,
    values: Values,
    times: Times,
    missing: Bool[AnyArray, "paths times"],
) -> Float[AnyArray, "paths times"]:
    """An expression at each path and time: float64, and NaN where `missing`.

    `series` holds the species, and the parameters that events set, as (paths, times).
    """
    with wide():
        named = values.array_parameters()
        for name in ex.names_in(node):
            if name in series:
                named[name] = series[name].astype(np.float64)
            else:
                value = values.named[name]
                named[name] = value[:, None] if np.ndim(value) else value
        evaluate = evaluator(named | {"": missing}, times)
        return evaluate.xp.where(missing, np.nan, evaluate(node))
