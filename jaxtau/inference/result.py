"""The result of `fit`."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtau.arrays import Number, Seed, number_between
from jaxtau.errors import unknown_name
from jaxtau.inference.data.noise import Measurement
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.series import AT
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.parameters.unknowns import bounded
from jaxtau.inference.plots import draw_bands, draw_histograms, drawing_the_fit
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.profile import Profile, profile_of
from jaxtau.inference.saved import DATA_ENTRIES, WithData, problem_behind
from jaxtau.model.network import Network
from jaxtau.results.entries import (
    Attribute,
    Conditional,
    Coordinate,
    Stacked,
    Variable,
)
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import (
    MOST_NAMES,
    Axes,
    Figure,
    Names,
    choose_kind,
    drawable,
    first_of,
    label_of,
    legend,
    one_axes,
)
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading
from jaxtau.results.result import Result, declare_result
from jaxtau.settings import lenient

_CROWD = 30  # Snapshots at each time, from which they are drawn as a histogram.


@declare_result("method", "reason", "data", "noise", "converged", "unidentified")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, WithData):
    """Maximum-likelihood estimates. Pass `parameters` to `simulate` to run the fitted model.

    Attributes:
        parameters, standard_errors: by name, with any initial counts among them. The errors are
            from the observed information.
        covariance: that of the estimates, in their order.
        unidentified: the parameters that the data do not determine. Their errors are infinite.
        converged: whether the peak was found and measured. If an error is infinite because of the
            method, this is false, and the parameter is not in `unidentified`.
        log_likelihood, log_likelihood_error: at the estimates, with its 95% Monte Carlo half-width.
        history: each parameter's course, as (iterations, chains).
        r_hat: how far FREM's chains disagree, in the form of Gelman and Rubin's statistic. The
            variance within a chain is raised by that of a fifth of a standard error, so it is a
            test of the search, and no diagnostic of a posterior. NaN for the other methods.
        method, reason: the method, and why it was chosen.
        data, noise: the observations, and each column's observation model.
    """

    network: Network
    method: Likelihood
    reason: str
    data: Observations
    noise: tuple[Measurement, ...]
    converged: bool
    unidentified: tuple[str, ...]
    parameters: ByName
    standard_errors: ByName
    covariance: Float[np.ndarray, "parameters parameters"]
    log_likelihood: float
    log_likelihood_error: float
    history: ByName
    r_hat: ByName
    seed: Seed
    start: Number
    _values: dict[str, Any]
    _bounds: np.ndarray | None = None  # Those of the coordinates, unless all are logarithms.

    @property
    def names(self) -> tuple[str, ...]:
        """The species and observables that can be plotted."""
        return tuple(self.network.scope.states)

    def __repr__(self) -> str:
        pairs = (
            f"{n} = {v:.5g} (s.e. {self.standard_errors[n]:.2g})"
            for n, v in self.parameters.items()
        )
        state = "" if self.converged else ", not converged"
        return f"<Fit by {type(self.method).__name__}: {', '.join(pairs):.400}{state}>"

    _entries = (
        Coordinate("_wrt", ("parameter",)),
        Coordinate("_wrt", ("other",)),
        Stacked("parameters", ("parameter",), "estimate"),
        Stacked("standard_errors", ("parameter",), "standard_error"),
        Stacked("r_hat", ("parameter",)),
        Variable(
            "unidentified",
            ("parameter",),
            "identified",
            save=lambda fit: np.array([n not in fit.unidentified for n in fit._wrt], np.int8),
            load=lambda known, fields: tuple(itertools.compress(fields["_wrt"], known == 0)),
        ),
        Variable("covariance", ("parameter", "other")),
        Stacked("history", ("parameter", "iteration", "chain")),
        *DATA_ENTRIES,
        Conditional(
            Variable("_bounds", ("parameter", "end"), "bounds"),
            lambda fit: fit._bounds is not None,
            lambda _: None,
        ),
        Attribute("log_likelihood", float),
        Attribute("log_likelihood_error", float),
        Attribute("converged", bool),
        Attribute("reason", str),
    )
    _bulky = ("data", "history")
    _headlines = (
        "estimate",
        "standard_error",
        "converged",
        "log_likelihood",
        "log_likelihood_error",
    )
    _version = property(
        lambda self: 3 if self.data.conditions or any(AT in n for n in self._wrt) else 1
    )
    _wrt = property(lambda self: tuple(self.parameters))

    def _report(self) -> Report:
        errors = {name: f"{error:.3g}" for name, error in self.standard_errors.items()}
        errors |= dict.fromkeys(self.unidentified, "not identified")
        rows = [(name, value, errors[name]) for name, value in self.parameters.items()]
        error = f" ± {self.log_likelihood_error:.2g}" if self.log_likelihood_error else ""
        return [
            heading(self, f"{len(self.data.times):,} rows fitted"),
            self.reason,
            ReportTable(["parameter", "estimate", "standard error"], rows),
            f"Log-likelihood {self.log_likelihood:.3f}{error}",
            convergence_note(self),
        ]

    def _problem(self, **options: Any) -> InferenceProblem:
        """At the estimates."""
        problem = problem_behind(self, self.parameters, **options)
        each = problem.listed(self._wrt, "the fit")
        guesses = list(self.parameters.values())
        bounds = [(0.0, np.inf) if value > 0 else (-np.inf, 0.0) for value in guesses]
        return problem.seeking(
            bounded(
                problem.roles,
                each,
                bounds if self._bounds is None else self._bounds.tolist(),
                guesses,
            )
        )

    def profile(
        self,
        name: str,
        *,
        confidence: float = 0.95,
        seed: Seed | None = None,
        progress: bool | None = None,
        threads: int | None = None,
    ) -> Profile:
        """The likelihood along one fitted value, with the others at their best, and its interval.

        It takes about ten fits. Unlike a standard error, it is right for a peak that is lopsided.
        """
        confidence = number_between(confidence, "confidence", 0, 1)
        if name not in self.parameters:
            raise unknown_name("fitted name", name, self.parameters)
        with lenient():
            problem = self._problem(
                seed=self.seed if seed is None else seed, threads=threads, progress=False
            )
            return profile_of(
                problem, self.method, self._wrt.index(name), self.covariance, confidence, progress
            )

    def _plot(
        self,
        names: Names,
        *,
        kind: str | None = None,
        time: float | None = None,
        series: object = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The data on the fitted model's bands or histograms, or the course of the search."""
        crowded = self.data.opens_path.all() and len(self.data.times) > _CROWD * len(
            set(self.data.times)
        )
        usual = "histogram" if crowded or np.isinf(self.data.times).all() else "fit"
        if (kind := choose_kind(kind, time, usual, ("fit", "histogram", "history"))) == "history":
            return self._plot_history(one_axes(ax))
        figure = Figure(self, self.data.names[:MOST_NAMES] if names is None else names, ax)
        figure.warning = "not converged" * (not self.converged)
        with drawing_the_fit():
            problem = problem_behind(self, self.parameters, False)
            if kind == "histogram":
                return draw_histograms(problem, figure, series, time)
            return draw_bands(problem, figure, series)

    def _plot_history(self, ax: Axes) -> Axes:
        from matplotlib import ticker

        shown = {name: drawable(np.abs(self.history[name])) for name in self._wrt[:MOST_NAMES]}
        lines = [
            ax.plot(course, color=f"C{i}", lw=1, marker="o" * (len(course) == 1))[0]
            for i, course in enumerate(shown.values())
        ]
        positive = any(np.any(course > 0) for course in shown.values())
        ax.set(xlabel="iteration", ylabel="|value|", yscale="log" if positive else "linear")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        legend(ax, lines, list(map(label_of, shown)), title=first_of(len(shown), len(self._wrt)))
        return ax
