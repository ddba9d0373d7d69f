"""The results of the ODE methods."""

import dataclasses
import statistics
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtau.arrays import AnyArray, Number, Times, as_caller_dtype, is_traced
from jaxtau.deterministic.integrator import Solved
from jaxtau.errors import unknown_name
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import evaluator
from jaxtau.model.network import Network
from jaxtau.results.entries import Assigned, Coordinate, Observables, Species, Stacked, Variable
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import QUANTILES, Axes, Figure, Names
from jaxtau.results.reports import Report, final_values_report
from jaxtau.results.result import Result, declare_result
from jaxtau.settings import wide


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Curves(Result):
    network: Network
    times: Times
    start: Number
    _series: dict[str, Any]
    _values: dict[str, Any]

    @classmethod
    def of(cls, network: Network, solved: Solved, *arrays: AnyArray) -> Self:
        inputs = solved.times, solved.start, solved.series, solved.values.named
        return cls(network, *jax.tree.map(as_caller_dtype, inputs), *arrays)

    @property
    def species(self) -> tuple[str, ...]:
        """The names along the species axes."""
        return tuple(self.network.species)

    @property
    def names(self) -> tuple[str, ...]:
        """The species, observables and event-set parameters that can be read."""
        return (*self.network.scope.states, *self._series)

    def _at(self, name: str, states: AnyArray) -> Float[AnyArray, " times"]:
        """A name's value at (times, species) states, in 64 bits."""
        if name not in self.names and name not in self.network.structure.parameters:
            raise unknown_name("species or observable", name, self.names)
        with wide():
            named = self._values | self._series | dict(zip(self.species, states.T, strict=True))
            if name in self.species or name in self._series:
                return named[name]
            evaluate = evaluator(named, self.times)
            node = self.network.scope.resolve(ex.name(name), "the solution")
            return evaluate(node) + evaluate.xp.zeros(len(states))

    def __repr__(self) -> str:
        names = ", ".join(self.names)
        return f"<{type(self).__name__} at {np.size(self.times):,} times; {names:.200}>"

    def _report(self) -> Report:
        return final_values_report(self)


@declare_result()
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(_Curves):
    """One curve for each species. `solution["name"]` is a species or an observable, as (times,).

    Attributes:
        times: the output times.
        states: (times, species).
    """

    states: Float[AnyArray, "times species"]

    def __getitem__(self, name: str) -> Float[AnyArray, " times"]:
        return as_caller_dtype(self._at(name, self.states))

    _entries = (
        Coordinate("times", ("time",)),
        Species(("time",)),
        Observables(("time",)),
        Assigned(("time",)),
    )

    def _plot(self, names: Names, *, ax: Axes | None = None) -> Axes:
        figure = Figure(self, names, ax)
        for name in figure.names:
            figure.lines(name, self.times, np.asarray(self[name])[None])
        return figure.finish("paths", "mean field")


@declare_result()
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Moments(_Curves):
    """Means and covariances. `moments["name"]` is the mean of a species or an observable.

    An observable is expanded to second order for its mean, and to first for its variance.

    Attributes:
        times: the output times.
        mean: (times, species).
        covariance: (times, species, species).
    """

    mean: Float[AnyArray, "times species"]
    covariance: Float[AnyArray, "times species species"]

    def _expanded(self, name: str) -> tuple[Any, Any]:
        if name in self.species:
            i = self.species.index(name)
            return self.mean[:, i], self.covariance[:, i, i]
        with wide():
            mean, covariance = jnp.asarray(self.mean), jnp.asarray(self.covariance)
            gradient = jax.grad(lambda states: jnp.sum(self._at(name, states)))
            along = jax.vmap(lambda direction: jax.jvp(gradient, (mean,), (direction,))[1], 2, 2)
            shift = jnp.trace(along(covariance), axis1=1, axis2=2) / 2
            slope = gradient(mean)
            both = (
                self._at(name, mean) + shift,
                jnp.einsum("ti,tij,tj->t", slope, covariance, slope),
            )
        return jax.tree.map(as_caller_dtype if is_traced(both) else np.asarray, both)

    def __getitem__(self, name: str) -> Float[AnyArray, " times"]:
        return self._expanded(name)[0]

    @property
    def variance(self) -> ByName:
        """The variance of each species and observable, as (times,)."""
        return ByName({name: self._expanded(name)[1] for name in self.network.scope.states})

    @property
    def std(self) -> ByName:
        """The standard deviations."""
        return ByName({name: value.clip(0) ** 0.5 for name, value in self.variance.items()})

    _entries = (
        Coordinate("network.scope.states", ("name",)),
        Coordinate("times", ("time",)),
        Coordinate("species", ("species",)),
        Coordinate("species", ("other",)),
        Variable(
            "mean",
            ("name", "time"),
            save=lambda own: np.stack([own[name] for name in own.network.scope.states]),
            load=lambda means, fields: means[: len(fields["species"])].T,
        ),
        Stacked("variance", ("name", "time")),
        Variable("covariance", ("time", "species", "other")),
        Assigned(("time",), prefix="course_"),
    )

    def _plot(self, names: Names, *, ax: Axes | None = None) -> Axes:
        figure, std = Figure(self, names, ax), self.std
        scores = list(map(statistics.NormalDist().inv_cdf, QUANTILES))
        for name in figure.names:
            figure.bands(name, self.times, self[name], self[name] + np.outer(scores, std[name]))
        return figure.finish("bands", "normal approximation")
