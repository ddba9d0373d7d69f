"""The bootstrap particle filter, and its maximisation by iterated filtering."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxtau.arrays import whole_number
from jaxtau.engine.request import Request
from jaxtau.errors import InputError, SimulationError, warn
from jaxtau.expressions import nodes as ex
from jaxtau.inference.likelihoods.quadratic import polish
from jaxtau.inference.optimum import LogLikelihood, Optimum
from jaxtau.inference.problem import InferenceProblem, continuing
from jaxtau.inference.transitions import Transitions
from jaxtau.model.network import Network
from jaxtau.progress import Progress
from jaxtau.simulation.simulate import run_request
from jaxtau.steppers import resolve_stepper

_MOST_STEPS = 10**8  # Between two rows. Thousands of particles would each take seconds.
_FIRST_SPREAD, _LAST_SPREAD = 0.5, 0.04  # Of the random walk in log θ over one pass of the data.
_REPLICATES = 16  # Passes behind a likelihood and its error,
_STUDENT = 2.13  # and the 97.5% point of Student's t for so many.
_FEWEST_EFFECTIVE = 3  # If fewer passes than this carry the mean, their spread says little.


@dataclasses.dataclass(frozen=True)
class ParticleFilter:
    """The likelihood of partial or noisy data, by simulation.

    It is maximised by iterated filtering (IF2; Ionides et al. 2015). A quadratic fitted to filter
    runs around that point then gives the estimate and its standard errors.

    The estimate is Π_k (1 / n) Σ_i p(y_k | X_k^i), over the rows k and the n particles, which are
    resampled by those weights after each row. It is unbiased for the likelihood itself.

    Args:
        stepper: what moves the particles; by default an exact one, as for `simulate`.
        particles: how many. The Monte Carlo error falls as their square root.
        iterations: the passes of iterated filtering.

    References:
        Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state
            estimation", IEE Proceedings F 140, 107–113.
        Ionides, Nguyen, Atchadé, Stoev and King (2015), "Inference for dynamic and latent variable
            models via iterated, perturbed Bayes maps", PNAS 112, 719–724.
    """

    stepper: Any = None
    _: dataclasses.KW_ONLY
    particles: int = 4096
    iterations: int = 30

    def __post_init__(self) -> None:
        stepper = resolve_stepper(self.stepper)
        if not stepper.integer:
            raise InputError("Particles hold whole counts. Use another stepper than Langevin.")
        vars(self).update(
            stepper=stepper,
            particles=whole_number(self.particles, "particles", 16, 2**24),
            iterations=whole_number(self.iterations, "iterations"),
        )

    def _moved(
        self,
        problem: InferenceProblem,
        network: Network,
        named: dict[str, np.ndarray],
        begin: float,
        end: float,
    ) -> dict[str, np.ndarray]:
        """The counts, and the parameters that events set, at `end`."""
        names, values = tuple(network.scope.counts), problem.setup.values._replace(named=named)
        setup = problem.setup.replace(
            network=network,
            values=values,
            start=np.array(begin, float),
            seed=problem.seeds.spawn(),
            progress=False,
        )
        times, reads = np.array([end]), tuple(map(ex.name, names))
        request = Request(
            setup, self.stepper, times, self.particles, reads, max_steps=_MOST_STEPS, steady=True
        )
        run = run_request(request, names, throw=True)
        return {
            n: np.array(run[n][:, 0], float)
            for n in (*names, *network.structure.assigned_parameters)
        }

    def filter(
        self, problem: InferenceProblem, points: np.ndarray, spread: float = 0.0
    ) -> tuple[float, Any, Any]:
        """One pass: the log-likelihood, the particles' points, and a row that no particle fitted.

        With a `spread`, the points take a random walk, and such a row is passed over.
        """
        network, n, data = problem.network, self.particles, problem.data
        generator, total, missed = np.random.default_rng(problem.seeds.spawn()), 0.0, None
        points = np.broadcast_to(points, (n, len(problem.wrt)))

        def named_at(points: np.ndarray) -> dict[str, Any]:
            named = problem.values(points).named
            return {
                k: v if k in network.array_names else np.broadcast_to(v, n)
                for k, v in named.items()
            }

        for path in data.each_path():
            t, counts, rows = problem.beginning(path)
            state = {name: np.full(n, count) for name, count in counts.items()}
            # Draws and events up to the beginning, whose known counts then stand.
            if network.events or network.structure.start:
                state = (
                    self._moved(problem, network, named_at(points), min(problem.start, t), t)
                    | state
                )
            for row in rows:
                if spread:
                    points = points + spread / len(data.times) ** 0.5 * generator.normal(
                        size=points.shape
                    )
                named = named_at(points)
                state |= self._moved(
                    problem, continuing(network), named | state, t, data.times[row]
                )
                logs, t = problem.log_weights(row, named | state, n), data.times[row]
                if (top := logs.max()) == -np.inf:
                    missed = row if missed is None else missed
                    if not spread:
                        return -np.inf, points, missed
                    continue
                running = np.exp(logs - top).cumsum()
                total += top + np.log(running[-1] / n)
                # Systematic resampling.
                chosen = np.searchsorted(
                    running, (np.arange(n) + generator.random()) * (running[-1] / n)
                )
                chosen = np.minimum(chosen, n - 1)
                points, state = points[chosen], {name: v[chosen] for name, v in state.items()}
        return total, points, missed

    def _replicated(self, problem: InferenceProblem, point: np.ndarray) -> LogLikelihood:
        values, _, missed = zip(
            *(self.filter(problem, point) for _ in range(_REPLICATES)), strict=True
        )
        if (top := max(values)) == -np.inf:
            raise SimulationError(
                f"No particle could have given row {problem.data.rows[min(missed)]}. Check that "
                "row, try other parameters, or use more particles or a wider noise=."
            )
        ratios = np.exp(np.array(values) - top)
        if ratios.sum() ** 2 < _FEWEST_EFFECTIVE * (ratios**2).sum():
            warn(
                "The particle filter is too noisy for its error to be trusted. Use more particles."
            )
        error = _STUDENT * ratios.std(ddof=1) / ratios.mean() / np.sqrt(len(ratios))
        return LogLikelihood(float(top + np.log(ratios.mean())), float(error))

    def evaluate(self, problem: InferenceProblem) -> LogLikelihood:
        """The log-likelihood at the problem's values."""
        if problem.complete:
            Transitions.of(problem)
        return self._replicated(problem, problem.guess)

    def maximise(self, problem: InferenceProblem) -> Optimum:
        """The estimate."""
        if problem.complete:
            Transitions.of(problem)
        points, history = problem.guess, [problem.guess]
        with Progress(None, problem.setup.progress, "passes") as bar:
            for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, self.iterations):
                _, points, _ = self.filter(problem, points, spread)
                history.append(points.mean(0))
                bar.report(len(history))
            if self.filter(problem, history[-1])[2] is not None:
                self._replicated(problem, history[-1])  # It raises if that was no accident.

            def evaluate(point: np.ndarray) -> float:
                bar.report(len(history) + next(passes))
                return self.filter(problem, point)[0]

            passes, generator = itertools.count(), np.random.default_rng(problem.seeds.spawn())
            path, information, fault = polish(evaluate, history[-1], generator)
        history += path
        return Optimum(
            history[-1],
            self._replicated(problem, history[-1]),
            information,
            np.array(history)[:, None],
            fault,
        )
