"""A parameter that follows measured values in time."""

import dataclasses
import functools
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Number, as_caller_dtype, as_floats, is_traced
from jaxtau.errors import InputError, TooLargeError, unknown_name
from jaxtau.expressions import lookup
from jaxtau.model.series import read_series
from jaxtau.settings import wide

KINDS = ("step", "linear")
MOST_ROWS = 10**6  # A kernel keeps seven numbers for each.
_ALWAYS = -1e38, 1e38  # Within float32, to which a result from jit is narrowed.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Table:
    """A parameter that follows values in time, such as `Table([0, 30, 90], [1, 0.4, 0.4])`.

    Any expression reads it by name, and a JAX function finds its present value in `p`. It covers
    the times from its first to its last, and a run that goes outside them is refused.

    Args:
        times: two or more, increasing. They need not be evenly spaced.
        values: one for each time. They may be traced by JAX.
        kind: "step" holds each value from its time up to the next. "linear" joins them by lines.
    """

    times: Float[AnyArray, " rows"]
    values: Float[AnyArray, " rows"]
    kind: str

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: str = "step") -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise unknown_name("kind", kind, KINDS, "Table")
        if not is_traced(times) and getattr(getattr(times, "dtype", None), "kind", "") == "M":
            raise InputError(
                "A table's times are numbers. Give the days since time 0, or read the dates from a "
                "file by Table.read."
            )
        with wide():
            columns = as_floats(times, "A table's times"), as_floats(values, "A table's values")
        _check(*columns)
        for column in columns:
            if isinstance(column, np.ndarray):
                column.flags.writeable = False
        vars(self).update(times=columns[0], values=columns[1], kind=kind)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        column: str | None = None,
        *,
        kind: str = "step",
        time: str | None = None,
        sheet: str | None = None,
        origin: object = None,
    ) -> "Table":
        """One column of a CSV, TSV or xlsx file, against its times or dates.

        Args:
            column: its heading, in any letter case. It may be left out if there is only one.
            kind: as for `Table`.
            time: the heading of the times, unless it is a usual one such as time, day or date.
            sheet: which sheet of a workbook, if several have the column.
            origin: for dates, the one that is time 0; by default the first. Time is then in days.
        """
        return cls(*read_series(path, column, time, sheet, origin), kind)

    def __call__(self, t: ArrayLike) -> Any:
        """The value at some times. One outside the table is refused, or NaN if it is traced."""
        with wide():
            times = as_floats(t, "t")
            if is_traced(self, times):
                value = lookup.value_at(jnp, self._packed, times)
            else:
                require_covered(self._packed, times, "The table")
                value = lookup.value_at(np, self._packed, times)[()]
        return as_caller_dtype(value)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Table)
            and self.kind == other.kind
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return hash((self.kind, len(self.times)))

    def __repr__(self) -> str:
        concrete = isinstance(self.times, np.ndarray)
        span = f" from t = {self.times[0]:g} to {self.times[-1]:g}" if concrete else ""
        return f"<Table: {np.size(self.times):,} rows{span}, {self.kind}>"

    @functools.cached_property
    def _concrete(self) -> AnyArray:
        columns = (np.asarray(column, np.float64) for column in (self.times, self.values))
        return lookup.pack(next(columns), next(columns), self.kind == "linear", np)

    @property
    def _packed(self) -> AnyArray:
        """What a kernel reads. Needs 64-bit mode if it is traced."""
        if not is_traced(self):
            return self._concrete
        return _traced_packing(self)


@jax.jit
def _traced_packing(table: Table) -> AnyArray:
    """Traced columns could not be checked, so bad ones make every value NaN."""
    times, values = (jnp.asarray(column, np.float64) for column in (table.times, table.values))
    sound = jnp.all(jnp.diff(times) > 0) & jnp.all(jnp.isfinite(times + values))
    times = jnp.where(sound, times, np.arange(len(times)))
    return lookup.pack(times, values * jnp.where(sound, 1, jnp.nan), table.kind == "linear", jnp)


def _unflatten(kind: str, columns: Any) -> Table:
    table = object.__new__(Table)  # Skips the checks, which JAX's placeholders cannot pass.
    vars(table).update(times=columns[0], values=columns[1], kind=kind)
    return table


jax.tree_util.register_pytree_node(Table, lambda t: ((t.times, t.values), t.kind), _unflatten)


def _check(times: AnyArray, values: AnyArray) -> None:
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise InputError(
            f"A table needs two or more times and a value for each, but its times have shape "
            f"{times.shape} and its values {values.shape}. For a constant, use a number."
        )
    if len(times) > MOST_ROWS:
        raise TooLargeError(
            f"A table has {len(times):,} rows, and the limit is {MOST_ROWS:,}. Thin it."
        )
    for name, column in (("times", times), ("values", values)):
        if not is_traced(column) and (bad := np.flatnonzero(~np.isfinite(column))).size:
            raise InputError(
                f"A table has a gap: {name}[{bad[0]}] is {column[bad[0]]}. Fill it in, or leave "
                "out that row to bridge it."
            )
    if not is_traced(times) and (drops := np.flatnonzero(np.diff(times) <= 0)).size:
        k = drops[0] + 1
        raise InputError(
            f"A table's times must increase, but times[{k}] = {times[k]:g} comes after "
            f"{times[k - 1]:g}. Sort the rows, and keep one for each time."
        )


def packed(value: object, what: str) -> AnyArray:
    """What a kernel reads for a table, or for one number in its place. Needs 64-bit mode."""
    if not isinstance(value, Table):
        number = as_floats(value, what)
        if number.ndim or not (is_traced(number) or np.isfinite(number)):
            raise InputError(f"{what} must be a jaxtau.Table, or one finite number for all times.")
        value = Table(_ALWAYS, number * np.ones(2))
    return value._packed


def unpacked(vector: AnyArray) -> Table:
    """The table that a kernel read."""
    times, values, linear = lookup.unpack(vector)
    return Table(times, values, KINDS[linear])


def require_covered(vector: AnyArray, times: Number, what: str) -> None:
    """Refuse times that are outside a table."""
    if (outside := np.extract(~lookup.covers(vector, times), times)).size:
        first, last = lookup.span(vector)
        raise InputError(
            f"{what} covers t = {first:.12g} to {last:.12g}, and is needed at {outside[0]:.12g}. "
            "Add a row that reaches that time, or keep start= and the times within it."
        )
