"""The result of `fit`."""

import dataclasses
import itertools
from typing import Any, cast

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtau.arrays import Number, Seed
from jaxtau.deterministic.master.equation import master_equation
from jaxtau.errors import JaxtauError
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.measurements import noise_settings
from jaxtau.inference.data.noise import Measurement, Noise
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.periods import incidence_in
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.network import Network
from jaxtau.model.setup import Setup
from jaxtau.results.entries import (
    Attribute,
    Conditional,
    Coordinate,
    Fields,
    Rebuilt,
    Stacked,
    Variable,
)
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import (
    MOST_NAMES,
    QUANTILES,
    Axes,
    Figure,
    Names,
    choose_kind,
    literal,
    new_axes,
)
from jaxtau.results.records import method_of
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading
from jaxtau.results.result import Result, declare_result
from jaxtau.simulation.simulate import simulate
from jaxtau.steppers.adaptive.adaptive import Adaptive

# A plot's bands come from the master equation to this tolerance, unless it needs more states.
_BAND_TOLERANCE, _BAND_STATES = 1e-3, 20_000
_BAND_PATHS, _BAND_TIMES = 1000, 61  # Enough for smooth quantiles and curves.
_LEAPING_COUNTS = 1e4  # Past this, exact paths would keep a plot waiting.


def _observations(fields: Fields) -> Observations:
    parts = {name: fields[f"data.{name}"] for name in ("names", "times", "values", "paths", "rows")}
    return Observations(
        **parts, origin=fields["_origin"], _families=fields["network"].scope.families or None
    )


@declare_result("method", "reason", "data", "noise", "converged", "unidentified")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Maximum-likelihood estimates. Pass `parameters` to `simulate` to run the fitted model.

    Attributes:
        parameters, standard_errors: by name. The errors are from the observed information.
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
        Coordinate("data.names", ("column",)),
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
        Variable("data.values", ("row", "column"), "observed"),
        Variable("data.times", ("row",), "row_time"),
        Variable("data.paths", ("row",), "row_path"),
        Variable("data.rows", ("row",), "row_number"),
        Conditional(
            Attribute("_origin", str, "origin"), lambda fit: bool(fit._origin), lambda _: ""
        ),
        Rebuilt("data", _observations),
        Attribute("log_likelihood", float),
        Attribute("log_likelihood_error", float),
        Attribute("converged", bool),
        Attribute("reason", str),
        Attribute("noise", tuple),
        Rebuilt("noise", lambda fields: tuple(map(method_of, fields["noise"]))),
    )
    _bulky = ("data", "history")
    _headlines = (
        "estimate",
        "standard_error",
        "converged",
        "log_likelihood",
        "log_likelihood_error",
    )
    _origin = property(lambda self: self.data.origin)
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

    def _plot(self, names: Names, *, kind: str | None = None, ax: Axes | None = None) -> Axes:
        """The data on the bands of the fitted model, or the course of the search."""
        if choose_kind(kind, None, "fit", ("fit", "history")) == "history":
            return self._plot_history(ax or new_axes())
        figure = Figure(self, self.data.names[:MOST_NAMES] if names is None else names, ax)
        note = self._draw_bands(figure)
        for name in figure.names:
            if name in self.data.names:
                figure.points(name, self.data.times, self.data[name])
        return figure.finish("bands", note)

    def _plot_history(self, ax: Axes) -> Axes:
        from matplotlib import ticker

        for i, (name, course) in enumerate(self.history.items()):
            ax.semilogy(np.abs(course), color=f"C{i}", lw=1)[0].set_label(literal(name))
        ax.set(xlabel="iteration", ylabel="|value|")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        ax.legend(frameon=False)
        return ax

    def _draw_bands(self, figure: Figure) -> str:
        """Draw the fitted law from where the first path begins, and say how it was computed."""
        network, data = self.network, self.data
        setup = Setup.fixed(network, self._values, self.start)
        # All that matters here is which columns are exact. A loaded function is only a name.
        noise = {
            n: (lambda *_: 0) if v else None for n, v in zip(data.names, self.noise, strict=True)
        }
        problem = InferenceProblem.checked(setup, data, noise)
        start, counts, rows = problem.beginning(next(data.each_path()))
        counts = {name: counts[name] for name in counts.keys() & network.species.keys()}
        given: dict[str, Any] = setup.given | {"initial": setup.initial | counts, "start": start}
        times = np.linspace(start, max(data.times.max(), start), _BAND_TIMES)
        if incidence_in(network, figure.names) and len(rows):  # Its periods must be the data's.
            times = data.times[rows]
        scales = {name: self._reported_share(name) for name in figure.names}
        note = " at the fit" + ", as reported" * any(scale != 1 for scale in scales.values())
        try:
            law = master_equation(
                network, times, tolerance=_BAND_TOLERANCE, max_states=_BAND_STATES, **given
            )
            for name, scale in scales.items():
                figure.bands(name, times, scale * law[name], scale * law.quantile(name, QUANTILES))
        except JaxtauError:
            method = Adaptive() if np.nanmax(np.abs(data.values)) > _LEAPING_COUNTS else None
            run = simulate(
                network, times, _BAND_PATHS, method=method, seed=0, keep=figure.names, **given
            )
            for name, scale in scales.items():
                figure.sample_bands(name, times, scale * np.asarray(run[name]))
            return f"{_BAND_PATHS:,} paths{note}"
        return f"master equation{note}"

    def _reported_share(self, name: str) -> float:
        """The mean of a column's measurement, as a multiple of the true value."""
        noise = dict(zip(self.data.names, self.noise, strict=True)).get(name)
        if not isinstance(noise, Noise):
            return 1.0
        settings = noise_settings(self.network, noise, name)
        values = map(evaluator(self._values, np.float64(self.start)), settings)
        return float(noise.spread(*cast(list[Array], [0.0, 0.0, *values]))[0])
