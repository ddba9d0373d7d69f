"""The result of the master equation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Named, Number, Times
from jaxtau.deterministic.master.solver import solve_master
from jaxtau.deterministic.master.state_space import evaluate_at
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition
from jaxtau.model.setup import Setup
from jaxtau.results.entries import Assigned, Attribute, Coordinate, Species, Variable
from jaxtau.results.lookup import ByName, quantile_levels, time_index
from jaxtau.results.plots import Axes, Figure, Names, plot_law
from jaxtau.results.reports import Report, final_values_report
from jaxtau.results.result import TimeCourse, declare_result


@declare_result("stop", "_tolerance", "_max_states", "_progress")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distribution(TimeCourse):
    """The law of a network at some times. `law["name"]` is the mean of a species or observable.

    A quantity, below, is a name, an expression or a JAX function.

    Attributes:
        times: the output times.
        states: (states, species). Any incidences come last among the `species`.
        probabilities: (times, states). Each is a lower bound on the true probability.
        truncation_error: the probability, at each time, that is in no state. It bounds the error
            in any probability. For the stationary law it is the probability at the edge of the
            states, which estimates that error; or 1, if a mode beyond them could not be weighed.
        stopped: the probability of having met `stop=` by each time.
    """

    network: Network
    stop: str | None
    times: Times
    states: Int[np.ndarray, "states species"]
    probabilities: Float[np.ndarray, "times states"]
    truncation_error: Float[np.ndarray, " times"]
    stopped: Float[np.ndarray, " times"]
    start: Number
    _series: dict[str, Any]
    _values: dict[str, Any]
    _tolerance: float
    _max_states: int
    _progress: bool | None = None

    @property
    def species(self) -> tuple[str, ...]:
        """The names along the last axis of `states`."""
        return tuple(self.network.scope.counts)

    @property
    def names(self) -> tuple[str, ...]:
        """The species and observables."""
        scope = self.network.scope
        lacking = scope.incidence if self.times[-1] == np.inf else {}
        return tuple(
            n for n in scope.states if lacking.keys().isdisjoint(ex.names_in(scope.state(n)))
        )

    def _each_element(self, quantity: Definition, method: Callable[[str], PyTree]) -> PyTree | None:
        """What a method gives for each element, if the quantity is the name of a family."""
        families = self.network.scope.families
        return (
            families.gathered(quantity, method)
            if (own := families.select(quantity)) and own.shape
            else None
        )

    def _course(self, name: str, path: int) -> tuple[AnyArray, str]:
        return self[name], "the mean"

    def _each_time(self, quantity: Definition) -> list[np.ndarray]:
        """A quantity at every state, for each time."""
        node = self.network.scope.resolve(quantity, "the quantity")
        if self.times[-1] == np.inf and self.network.scope.incidence.keys() & ex.names_in(node):
            raise InputError(
                "An incidence has no stationary law, since it counts the firings in a period. Ask "
                "for finite times, or take the expectation of the reaction's propensity."
            )

        def at(k: int) -> np.ndarray:
            named = self._values | {name: series[k] for name, series in self._series.items()}
            return evaluate_at(self.network, [node], self.states, named, self.times[k])[0]

        if node.timed or self._series.keys() & ex.names_in(node):
            return list(map(at, range(len(self.times))))
        return [at(0)] * len(self.times)

    def _averages(self, quantity: Definition) -> np.ndarray:
        """The mean and the variance at each time. States not yet reached may hold NaN."""
        rows = []
        for p, values in zip(self.probabilities, self._each_time(quantity), strict=True):
            p, values = p[p > 0], values[p > 0]
            mean = p @ values / p.sum()
            rows.append((mean, p @ (values - mean) ** 2 / p.sum()))
        return np.array(rows).T

    def expectation(self, quantity: Definition) -> np.ndarray:
        """The mean of a quantity at each time. That of a condition is its probability."""
        found = self._each_element(quantity, self.expectation)
        return self._averages(quantity)[0] if found is None else found

    def __getitem__(self, name: str) -> np.ndarray:
        return self.expectation(name if self.network.scope.families.select(name) else ex.name(name))

    @functools.cached_property
    def mean(self) -> ByName:
        """The mean of each species and observable, as (times,)."""
        return ByName({name: self[name] for name in self.names}).within(self.network.scope.families)

    @functools.cached_property
    def variance(self) -> ByName:
        """The variances."""
        each = {name: self._averages(ex.name(name))[1] for name in self.names}
        return ByName(each).within(self.network.scope.families)

    @property
    def std(self) -> ByName:
        """The standard deviations."""
        return self.variance.mapped(np.sqrt)

    def marginal(self, quantity: Definition, time: float | None = None) -> tuple[Any, Any]:
        """A quantity's values, and their probabilities at an output time (the last)."""
        k = time_index(self.times, time)
        values, which = np.unique(self._each_time(quantity)[k], return_inverse=True)
        return values, np.bincount(which, self.probabilities[k])

    def quantile(self, quantity: Definition, q: ArrayLike) -> np.ndarray:
        """Quantiles of a quantity, with the times along the last axis."""
        levels = quantile_levels(q)
        if (
            found := self._each_element(quantity, lambda own: self.quantile(own, levels))
        ) is not None:
            return found
        columns, previous = [], None
        for p, values in zip(self.probabilities, self._each_time(quantity), strict=True):
            if values is not previous:
                previous, order = values, np.argsort(values)
            running = p[order].cumsum()
            columns.append(
                values[order[np.searchsorted(running, (levels * running[-1]).clip(1e-300))]]
            )
        return np.stack(columns, -1)

    def hitting_time(self, condition: Definition) -> np.ndarray:
        """P(the condition has held by t), for each output time. This solves the equation again."""
        return self._stopped_by(condition, {}, self.start)

    def residual_reliability(
        self, condition: Definition, given: Named, at: float | None = None
    ) -> np.ndarray:
        """P(a failure condition is not met within a further u), from a known state.

        The durations u are the output times less the start. `given` holds the counts seen at time
        `at`; a species left out has its initial count. This is section 8.5.1 of the thesis.

        References:
            Moraes (2015), "Simulation and statistical inference of stochastic reaction networks
                with applications to epidemic models", PhD thesis, KAUST.
        """
        if self._series and at is not None and at != self.start:
            raise InputError(
                "Events set this network's parameters, so a later state needs their values too. "
                "Call master_equation with start=, initial=, parameters= and stop=."
            )
        return 1 - self._stopped_by(condition, given, self.start if at is None else at)

    def _stopped_by(self, condition: Definition, counts: Named, start: Number) -> np.ndarray:
        """Solve again, with the same parameters and for the same durations."""
        same = Setup.fixed(self.network, self._values, self.start)
        setup = Setup.checked(
            self.network,
            same.parameters,
            same.initial | dict(counts),
            start,
            progress=self._progress,
        )
        times = self.times if start == self.start else self.times - self.start + start
        return solve_master(setup, times, condition, self._tolerance, self._max_states)["stopped"]

    def __repr__(self) -> str:
        return (
            f"<Distribution: {len(self.states):,} states at {len(self.times):,} times; "
            f"truncation error {self.truncation_error[-1]:.2g}>"
        )

    _entries = (
        Coordinate("times", ("time",)),
        Variable("probabilities", ("time", "state"), "probability"),
        Species(("state",), incidence=True),
        Variable("truncation_error", ("time",)),
        Variable("stopped", ("time",)),
        Assigned(("time",)),
        Attribute("_tolerance", float, "tolerance"),
        Attribute("_max_states", int, "max_states"),
    )

    def _report(self) -> Report:
        return final_values_report(self)

    def _plot(
        self,
        names: Names,
        *,
        kind: str | None = None,
        time: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        def histogram(figure: Figure, name: str, time: float | None) -> None:
            figure.marginal(name, *self.marginal(name, time))

        return plot_law(self, "master equation", histogram, names, kind, time, ax)
