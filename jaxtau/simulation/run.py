"""The result of `simulate`."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import as_caller_dtype
from jaxtau.engine.outputs import read_outputs
from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions import nodes as ex
from jaxtau.model.network import Network
from jaxtau.model.values import Values
from jaxtau.results.result import Result
from jaxtau.steppers.base import Stepper


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["network", "method", "species", "stop"],
    data_fields=[
        *("times", "states", "status", "stop_time", "exact_steps", "leaps", "exits", "unstable"),
        *("seed", "start", "_series", "_values"),
    ],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """Simulated paths. `run["name"]` is a species or an observable, as (paths, times).

    Attributes:
        times: the output times.
        species: the names along the last axis of `states`.
        states: (paths, times, species). A path that failed holds -1 from then on, or NaN if
            states are real.
        status: a `Status` for each path.
        stop_time: when each path met `stop=`: infinite if it never did, NaN if it failed.
        exact_steps, leaps: the work of each path; `steps` is their sum.
        exits: how many of each path's leaps took a count below zero.
        unstable: how many of them were past the stability limit.
        network, method, seed, start, stop: what was run.
    """

    network: Network
    method: Stepper
    species: tuple[str, ...]
    stop: str | None
    times: Any
    states: Any
    status: Any
    stop_time: Any
    exact_steps: Any
    leaps: Any
    exits: Any
    seed: Any
    start: Any
    _series: dict[str, Any]  # Observables that `keep=` named, and parameters that events set.
    _values: dict[str, Any]
    unstable: Any = 0

    @property
    def steps(self) -> Any:
        """The exact steps and leaps of each path."""
        return self.exact_steps + self.leaps

    @property
    def _missing(self) -> Any:
        first = self.states[..., 0]
        return (first < 0) | (first != first)

    def _missing_species(self, observable: str) -> list[str]:
        read = ex.names_in(self.network.scope.observables[observable])
        return [name for name in read if name in self.network.species and name not in self.species]

    @property
    def names(self) -> tuple[str, ...]:
        """The species, observables and event-set parameters that can be read."""
        observables = [
            name
            for name in self.network.observables
            if name in self._series or (self.species and not self._missing_species(name))
        ]
        return (*self.species, *observables, *self.network.structure.assigned_parameters)

    def __getitem__(self, name: str) -> Any:
        if name in self.species:
            return self.states[..., self.species.index(name)]
        if name in self._series:
            return self._series[name]
        if name not in self.names and name not in self.network.structure.parameters:
            if name in self.network.scope.states:
                raise InputError(f"{name!r} was not kept. Name it in keep= when you simulate.")
            raise unknown_name("species or observable", name, self.names)
        node = self.network.scope.resolve(ex.name(name), "the run")
        series = {n: self[n] for n in ex.names_in(node) if n in self.species or n in self._series}
        values, missing = Values(self._values, self.network.array_names), self._missing
        result = read_outputs(node, series, values, slice(None), self.times, missing)
        return result if isinstance(result, np.ndarray) else as_caller_dtype(result)

    def __repr__(self) -> str:
        if not hasattr(self.states, "shape"):
            return "<Run>"
        paths, times, _ = self.states.shape[-3:]
        failed = int((self.status > 0).sum()) if isinstance(self.status, np.ndarray) else 0
        return (
            f"<Run: {paths:,} paths{f' ({failed:,} failed)' if failed else ''} at {times:,} times "
            f"by {self.method}; {', '.join(self.names):.200}>"
        )
