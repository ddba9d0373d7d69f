"""The result of `posterior`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxtau.arrays import MAX_COUNT, Number, Seed
from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.inference.data.noise import Measurement
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.hidden import conditioned_run
from jaxtau.inference.likelihoods.particles import ParticleFilter
from jaxtau.inference.methods import Likelihood
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.inference.parameters.unknowns import Unknowns
from jaxtau.inference.posterior.export import to_arviz
from jaxtau.inference.saved import DATA_ENTRIES, WithData, problem_behind
from jaxtau.model.network import Network
from jaxtau.results.entries import Attribute, Conditional, Coordinate, Stacked, Variable
from jaxtau.results.lookup import ByName, quantile_levels
from jaxtau.results.plots import (
    Axes,
    Names,
    choose_kind,
    drawable,
    first_of,
    gap_note,
    given_axes,
    label_of,
    literal,
)
from jaxtau.results.reports import Report, ReportTable, convergence_note, heading
from jaxtau.results.result import Result, declare_result
from jaxtau.settings import lenient
from jaxtau.simulation.run import Run

_MOST_PANELS, _MOST_DOTS, _BINS = 6, 2000, 30
_WIDE = 30  # The ratio of a value's extremes, past which its axis is logarithmic.
_MOST_PAIRS = 12  # Of names that were asked for. The panels grow as their square.


@declare_result("method", "sampler", "reason", "priors", "data", "noise", "converged")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result, WithData):
    """Draws from a posterior. Pass `median` as `parameters=` to run the model at a typical point.

    Attributes:
        samples: by name, as (chains, draws). The warm-up is not among them.
        r_hat: the rank-normalised split R̂ of each.
        effective_samples: the effective size of each one's bulk.
        converged: whether every R̂ is below 1.01, the bulk and the tails have the effective size
            that was asked for, and the sampler met no trouble.
        log_likelihood: at each draw; for the particle filter, the estimate that the chain held.
        method, sampler, reason: the likelihood, with any particles that were chosen; the sampler's
            name; and why they were chosen.
        priors: each one's text, in the order of `samples`.
        data, noise: the observations, and each column's observation model.
    """

    network: Network
    method: Likelihood
    sampler: str
    reason: str
    priors: tuple[str, ...]
    data: Observations
    noise: tuple[Measurement, ...]
    converged: bool
    samples: ByName
    r_hat: ByName
    effective_samples: ByName
    log_likelihood: Float[np.ndarray, "chains draws"]
    seed: Seed
    start: Number
    _values: dict[str, Any]
    _diverging: Bool[np.ndarray, "chains draws"] | None = None  # If the sampler was NUTS.

    @property
    def mean(self) -> ByName:
        """The mean of each name."""
        return self.samples.mapped(lambda own: float(own.mean()))

    @property
    def std(self) -> ByName:
        """The standard deviation of each."""
        return self.samples.mapped(lambda own: float(own.std(ddof=1)))

    @property
    def median(self) -> ByName:
        """The median of each. It is one of the draws, so a count's is whole."""
        return self.samples.mapped(lambda own: float(np.quantile(own, 0.5, method="lower")))

    def quantile(self, name: str, q: ArrayLike) -> np.ndarray:
        """The quantiles of one name."""
        return np.quantile(self.samples[name], quantile_levels(q), axis=(0, 1))

    def __repr__(self) -> str:
        means, stds = self.mean, self.std
        pairs = ", ".join(f"{name} = {mean:.4g} ± {stds[name]:.2g}" for name, mean in means.items())
        return (
            f"<Posterior by {self.sampler}: {pairs:.400}{', not converged' * (not self.converged)}>"
        )

    _wrt = property(lambda self: tuple(self.samples))
    _version = 3
    _entries = (
        Coordinate("_wrt", ("parameter",)),
        Coordinate("_chains", ("chain",), save=lambda own: range(len(own.log_likelihood))),
        Coordinate("_draws", ("draw",), save=lambda own: range(own.log_likelihood.shape[1])),
        Stacked("samples", ("parameter", "chain", "draw"), "sample"),
        Variable("log_likelihood", ("chain", "draw")),
        *(Stacked(name, ("parameter",)) for name in ("mean", "std", "r_hat", "effective_samples")),
        Conditional(
            Variable("_diverging", ("chain", "draw"), "diverging"),
            lambda own: own._diverging is not None,
            lambda _: None,
        ),
        *DATA_ENTRIES,
        *(Attribute(name, str) for name in ("sampler", "reason")),
        Attribute("priors", tuple),
        Attribute("converged", bool),
    )
    _bulky = ("data", "samples", "log_likelihood", "_diverging")
    _headlines = ("mean", "std", "r_hat", "effective_samples", "converged")

    def _summarised(self) -> dict[str, object]:
        intervals = {name: self.quantile(name, [0.025, 0.975]) for name in self.samples}
        return super()._summarised() | {"mean": self.mean, "std": self.std, "interval": intervals}

    def _report(self) -> Report:
        chains, draws = self.log_likelihood.shape
        means, stds = self.mean, self.std
        rows = [
            (
                n,
                *(f"{v:.4g}" for v in (means[n], stds[n], *self.quantile(n, [0.025, 0.975]))),
                f"{self.r_hat[n]:.3f}",
                f"{self.effective_samples[n]:,.0f}",
            )
            for n in self.samples
        ]
        header = ["parameter", "mean", "std", "2.5%", "97.5%", "r_hat", "effective"]
        work = f"{chains} chains of {draws:,} draws given {len(self.data.times):,} rows"
        return [heading(self, work), self.reason, ReportTable(header, rows), convergence_note(self)]

    def predict(
        self,
        times: ArrayLike,
        paths: int = 1000,
        *,
        series: object = None,
        method: ParticleFilter | str | None = None,
        seed: Seed | None = None,
        progress: bool | None = None,
        threads: int | None = None,
    ) -> Run:
        """`hidden_states`, with parameters drawn from the posterior. `run[name]` then holds those.

        By default the seed is the posterior's own.
        """
        if not self.converged:
            warn("This posterior did not converge, so its predictions may be far off.")
        if method is None and isinstance(self.method, ParticleFilter):
            method = ParticleFilter(self.method.stepper)
        seed = self.seed if seed is None else seed
        with lenient():
            median = self.median
            problem = problem_behind(self, median, seed=seed, threads=threads, progress=progress)
            each = tuple(problem.listed(self._wrt, "the posterior"))
            problem = problem.seeking(
                Unknowns(each, Coordinates.plain(len(each)), np.array(list(median.values())))
            )
            draws = np.stack([own.ravel() for own in self.samples.values()], 1)
            return conditioned_run(problem, times, paths, method, series, draws)

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them: a DataTree, or before its version 1 an InferenceData.

        A name with dimensions is one variable, with its labels. NUTS's divergences are in
        `sample_stats["diverging"]`. A name that ArviZ or NetCDF cannot take is changed, as `chain`
        is to `chain_`, and the variable's `long_name` is then the true one.
        """
        return to_arviz(self.network, self.samples, self._statistics, self.data)

    @property
    def _statistics(self) -> dict[str, np.ndarray]:
        diverging = {} if self._diverging is None else {"diverging": self._diverging}
        return {"total_log_likelihood": self.log_likelihood, **diverging}

    def plot(self, names: Sequence[str] | str | None = None, **options: Any) -> Any:
        """Histograms and pairs of the draws, or with `kind="trace"` the chains, as many axes."""
        return super().plot(names, **options)

    def _plot(self, names: Names, *, kind: str | None = None, ax: Any = None) -> np.ndarray:
        from matplotlib import pyplot

        listed = [names] if isinstance(names, str) else names or list(self.samples)[:_MOST_PANELS]
        chosen = [
            own
            for n in listed
            for own in ([n] if n in self.samples else self.network.scope.families.expanded([n]))
        ]
        for name in (name for name in chosen if name not in self.samples):
            raise unknown_name("fitted name", name, self.samples)
        chosen, asked = chosen[:_MOST_PAIRS], len(chosen) if names else len(self.samples)
        n, traces = len(chosen), choose_kind(kind, None, "pairs", ("pairs", "trace")) == "trace"
        shape, size = (
            ((n, 1), (8, 0.8 + 1.5 * n)) if traces else ((n, n), (3 + 1.8 * n, 2 + 1.7 * n))
        )
        if ax is None:
            figure, ax = pyplot.subplots(*shape, figsize=size, layout="constrained", sharex="col")
            state = ", not converged" * (not self.converged)
            state += f"; {first_of(n, asked)}" * (n < asked)
            title = f"{self.network.name or 'Model':.50}: posterior{state}"
            figure.suptitle(literal(title), fontsize=10)
        if np.size(ax) != n * shape[1]:
            raise InputError(
                f"This plot needs {shape[0]} × {shape[1]} axes. Pass those, or one name."
            )
        axes = given_axes(ax, np.size(ax)).reshape(shape)
        for i, name in enumerate(chosen):
            if traces:
                axes[i, 0].plot(drawable(self.samples[name]).T, lw=0.5)
                axes[i, 0].set(
                    ylabel=label_of(name), yscale=self._scale(name), xlabel="draw" * (i == n - 1)
                )
                continue
            self._draw_marginal(axes[i, i], name)
            axes[-1, i].set(xlabel=label_of(name))
            for j, other in enumerate(chosen[:i]):
                x, y = (
                    drawable(own).ravel()[:: -(-own.size // _MOST_DOTS)]
                    for own in (self.samples[other], self.samples[name])
                )
                axes[i, j].plot(x, y, ".", ms=2, alpha=0.3)
                axes[i, j].set(
                    ylabel=label_of(name) * (j == 0),
                    yscale=self._scale(name),
                    xscale=self._scale(other),
                )
                axes[j, i].set_visible(False)
        for own in axes[-1] if not traces else ():
            if own.get_xscale() == "linear":  # Or long labels would run together.
                own.locator_params("x", nbins=4)
        return axes

    def _scale(self, name: str) -> str:
        values = drawable(self.samples[name])
        return "log" if 0 < _WIDE * values.min() < values.max() else "linear"

    def _draw_marginal(self, ax: Axes, name: str) -> None:
        values, scale = drawable(self.samples[name]).ravel(), self._scale(name)
        if note := gap_note(values):
            ax.set_title(label_of(name) + note, fontsize=9)
            return
        margin = 0.05 * np.abs(values).max() * (np.ptp(values) <= 1e-12 * np.abs(values).max())
        edges = (np.geomspace if scale == "log" else np.linspace)(
            values.min() - margin, values.max() + margin, _BINS + 1
        )
        if scale != "log" and np.all((values == values.round()) & (np.abs(values) <= MAX_COUNT)):
            width = np.ceil((np.ptp(values) + 1) / _BINS)
            edges = np.arange(values.min() - 0.5, values.max() + width, width)
        ax.stairs(np.histogram(values, edges)[0], edges, fill=True, alpha=0.6)
        low, middle, high = self.quantile(name, [0.025, 0.5, 0.975])
        ax.set(xscale=scale, yticks=[])
        ax.set_title(f"{label_of(name)} = {middle:.3g} ({low:.3g} to {high:.3g})", fontsize=9)
