"""The result of `summarize`."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Number, Seed, Times
from jaxtau.errors import InputError
from jaxtau.model.network import Network
from jaxtau.names import brief
from jaxtau.results.entries import Attribute, Conditional, Coordinate, Stacked, Variable
from jaxtau.results.lookup import ByName, quantile_levels, time_index
from jaxtau.results.plots import Axes, Figure, Names, plot_law
from jaxtau.results.reports import Report, listed_names, sample_report
from jaxtau.results.result import TimeCourse, declare_result
from jaxtau.steppers.base import Stepper


@declare_result("method", "paths", "stop")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(TimeCourse):
    """Statistics over paths. Each is a mapping from a name to its value at each time.

    Attributes:
        mean, variance, minimum, maximum: (times,) for each name.
        bin_counts, bin_edges: (times, bins) and (times, bins + 1) for each name.
        stopped: the share of paths that had met `stop=` by each time.
        steps, exits, unstable: totals over all paths.
    """

    network: Network
    method: Stepper
    paths: int
    stop: str | None
    times: Times
    mean: ByName
    variance: ByName
    minimum: ByName
    maximum: ByName
    bin_counts: ByName
    bin_edges: ByName
    stopped: Float[np.ndarray, " times"]
    steps: int
    exits: int
    seed: Seed
    start: Number
    _values: dict[str, Any]
    unstable: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """The species and observables that were summarised."""
        return tuple(self.mean)

    @property
    def std(self) -> ByName:
        """The sample standard deviations."""
        return self.variance.mapped(np.sqrt)

    @property
    def standard_error(self) -> ByName:
        """The standard errors of the means."""
        return self.std.mapped(lambda value: value / np.sqrt(self.paths))

    def histogram(self, name: str, time: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Counts and bin edges, as from `numpy.histogram`, at an output time (the last)."""
        k = time_index(self.times, time)
        if (found := self.network.scope.families.select(name)) and found.shape:
            raise InputError(f"A histogram is of one element, such as {found.elements[0]}.")
        counts, edges = self.bin_counts[name][k], self.bin_edges[name][k]
        used = np.flatnonzero(counts).max(initial=0) + 1
        return counts[:used], edges[: used + 1]

    def quantile(self, name: str, q: ArrayLike) -> np.ndarray:
        """Quantiles at each time, to within half a bin: exact for counts with a bin each."""
        levels, families = quantile_levels(q), self.network.scope.families
        if name not in self.mean and families.select(name):
            return families.gathered(name, lambda element: self.quantile(element, levels))
        running, edges = self.bin_counts[name].cumsum(1), self.bin_edges[name]
        index = (running >= np.maximum(levels * self.paths, 1)[..., None, None]).argmax(-1)
        centres = (edges[:, 1:] + edges[:, :-1]) / 2
        value = centres[np.arange(len(edges)), index].clip(self.minimum[name], self.maximum[name])
        return np.where(running[:, -1] == self.paths, value, np.nan)

    def _course(self, name: str, path: int) -> tuple[AnyArray, str]:
        return self.mean[name], f"the mean of {self.paths:,} paths"

    def __repr__(self) -> str:
        return (
            f"<Summary: {self.paths:,} paths at {np.size(self.times):,} times by "
            f"{brief(self.method)}; {listed_names(self)}>"
        )

    _entries = (
        Coordinate("names", ("name",)),
        Coordinate("times", ("time",)),
        *(
            Stacked(field, ("name", "time"))
            for field in ("mean", "variance", "standard_error", "minimum", "maximum")
        ),
        Stacked("bin_counts", ("name", "time", "bin")),
        Stacked("bin_edges", ("name", "time", "edge")),
        Variable("stopped", ("time",)),
        *(Attribute(field, int) for field in ("paths", "steps", "exits")),
        Conditional(Attribute("unstable", int), lambda own: not own.method.exact, lambda _: 0),
    )
    _bulky = ("bin_counts", "bin_edges")
    _headlines = ("mean", "standard_error", "variance")

    def _report(self) -> Report:
        moments = {name: (self.mean[name][-1], self.variance[name][-1]) for name in self.names}
        return sample_report(self, self.paths, self.steps, moments, self.stopped[-1])

    def _plot(
        self,
        names: Names,
        *,
        kind: str | None = None,
        time: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        def histogram(figure: Figure, name: str, time: float | None) -> None:
            figure.histogram(name, *self.histogram(name, time), self.paths)

        return plot_law(self, f"{self.paths:,} paths", histogram, names, kind, time, ax)
