"""Likelihoods from the mean field and the moments (Moraes, chapter 8)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import Scalar, outside_trace, static
from jaxtau.deterministic.averages import require_equations, start_covariance, start_mean
from jaxtau.deterministic.integrator import Equations, advance
from jaxtau.deterministic.mean_field import MeanField, is_signed
from jaxtau.deterministic.moments import SecondOrder, Watched, is_linear, shares_of
from jaxtau.errors import InputError, SimulationError, warn
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.data.noise import Noise
from jaxtau.inference.data.stages import Stages
from jaxtau.inference.likelihoods.climbing import climb
from jaxtau.inference.likelihoods.smooth import evaluated, sloped
from jaxtau.inference.optimum import LogLikelihood, Optimum
from jaxtau.inference.parameters.inputs import Inputs, stacked
from jaxtau.inference.problem import InferenceProblem, continuing
from jaxtau.inference.region import Region
from jaxtau.kernels import xla
from jaxtau.model.network import Network
from jaxtau.model.values import Values
from jaxtau.settings import wide

_ROUNDING = 1 / 12  # The variance given to an exact count, which keeps conserved sums regular.
_FAR_OFF = 2.0  # The rough error in a variance, as a share of it, past which no row is normal.
# The time that stands for stationarity: in units of one over the smallest rate, and at most.
_LATE, _LATEST = 1e6, 1e14
# At this share of that time, the log-likelihood must be the same to this relative error.
_SOONER, _SETTLED = 0.37, 1e-4
_MOST_SPECIES = 30  # An implicit step on the covariances costs the sixth power of their number.


def _gaussian_update(
    columns: Measurements,
    species: Sequence[str],
    named: dict[str, Array],
    t: Scalar,
    y: Sequence[Array],
    observed: Array,
) -> tuple[Any, Any]:
    """A row's normal log density, and the moments given the row: a Kalman step."""
    mean, covariance = y

    def measured(x: Array) -> Array:
        evaluate = evaluator(named | dict(zip(species, x, strict=True)), t)
        return jnp.stack([evaluate(node) for node in columns.nodes])

    true, slopes, evaluate = measured(mean), jax.jacfwd(measured)(mean), evaluator(named, t)
    variances = jnp.einsum("ci,ij,cj->c", slopes, covariance, slopes)
    spreads = [
        noise.spread(jnp.maximum(true[i], 0), variances[i], *map(evaluate, columns.settings[i]))
        if isinstance(noise, Noise)
        else (1.0, 0.0)
        for i, noise in enumerate(columns.noises)
    ]
    scale, added = (jnp.array(part) for part in zip(*spreads, strict=True))
    added += _ROUNDING * np.array([getattr(noise, "counts", True) for noise in columns.noises])
    seen = ~jnp.isnan(observed)
    slopes, gap = (seen * scale)[:, None] * slopes, seen * (jnp.nan_to_num(observed) - scale * true)
    root = jnp.linalg.cholesky(slopes @ covariance @ slopes.T + jnp.diag(jnp.where(seen, added, 1)))
    white, reach = (jnp.linalg.solve(root, v) for v in (gap, slopes @ covariance))
    density = -(white @ white + seen.sum() * np.log(2 * np.pi)) / 2 - jnp.log(root.diagonal()).sum()
    return density, (jnp.maximum(mean + white @ reach, 0), covariance - reach.T @ reach)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EquationSurface:
    """The log-likelihood from some equations, as a function of the fitted values.

    Attributes:
        update: whether a row of a series updates their solution.
    """

    inputs: Inputs
    stages: Stages
    network: Network = static()
    measurements: Measurements = static()
    equations: Equations = static()
    update: bool = static()

    def of_rows(self, fitted: Array) -> Array:
        """Each row's log density or, if the equations are watched, the closure's error there."""
        network, inputs, equations = self.network, self.inputs, self.equations
        structure, later, n = network.structure, continuing(network), len(inputs.species)
        order, watched = 1 + isinstance(equations, SecondOrder), isinstance(equations, Watched)
        blank = (jnp.zeros((n, n)), jnp.zeros(n), jnp.zeros(1))[: order - 1 + 2 * watched]

        def onward(network: Network, now: PyTree, begin: Scalar, end: Scalar) -> PyTree:
            y, p = now
            return advance(
                network, equations, y[0] if order == 1 else y, p, inputs.arrays, begin, end
            )

        def opened(own: PyTree) -> PyTree:
            named, given = (
                inputs.named(own.cohort, fitted),
                jnp.asarray(inputs.cohorts.given)[own.cohort],
            )
            start = network, Values(named, tuple(inputs.arrays)), inputs.start
            x = inputs.begun(own.cohort, jnp.asarray(start_mean(*start)))
            fresh = (x, *blank), stacked(named, structure.parameters)
            if order == 2 and structure.start:
                fresh = (x, jnp.where(given, 0, start_covariance(*start)), *blank[1:]), fresh[1]
            if network.events:  # Those that are due as the path begins.
                fresh = onward(network, fresh, own.begin, own.begin)
                fresh = xla.where(given, (x, *blank), fresh[0]), fresh[1]
            return fresh

        def stage(carry: PyTree, own: PyTree) -> tuple[Any, Array]:
            y, p = onward(
                later, lax.cond(own.opens, lambda: opened(own), lambda: carry), own.begin, own.time
            )
            named = dict(inputs.arrays) | dict(zip(structure.parameters, p, strict=True))
            if order == 1:
                named |= zip(structure.species, jnp.maximum(y[0], 1e-9), strict=True)
                densities = self.measurements.of_block(own.observed, named, own.time, jnp.zeros(()))
                return (y, p), densities + 0 * y[0].sum()
            update = functools.partial(
                _gaussian_update, self.measurements, structure.species, named, own.time, y[:2]
            )
            densities, conditioned = jax.vmap(update)(own.observed)
            densities = 0 * densities + shares_of(*y[1:3]).max() if watched else densities
            if self.update:
                y = xla.where(own.tracks, (*(part[0] for part in conditioned), *blank[1:]), y)
            return (y, p), densities

        first = (jnp.zeros(n), *blank), jnp.zeros(len(structure.parameters))
        return jnp.where(self.stages.repeats > 0, lax.scan(stage, first, self.stages)[1], 0)

    def value(self, values: Array) -> Scalar:
        """The log-likelihood."""
        return (self.of_rows(values) * self.stages.repeats).sum()

    def __call__(self, values: Array) -> tuple[Scalar, Scalar]:
        return self.value(values), jnp.zeros(())


_of_rows = jax.jit(EquationSurface.of_rows)


def _late(problem: InferenceProblem) -> float:
    """The time that stands for stationarity."""
    values = problem.setup.values
    rates = map(evaluator(values.named, problem.setup.start), problem.roles.factors)
    sizes = np.abs([*np.ravel(values.table(problem.network.structure.parameters)), *rates])
    return problem.start + min(_LATE / sizes[sizes > 0].min(initial=1), _LATEST)


def _ending(stages: Stages, old: float, new: float) -> Stages:
    """With another time for the rows at stationarity."""
    begin, time = (np.where(own == old, new, own) for own in (stages.begin, stages.time))
    return stages._replace(begin=np.minimum(begin, time), time=time)


class _Indirect:
    def _shape(self, problem: InferenceProblem) -> tuple[Any, bool]:
        """The equations, and whether each row updates their solution, after any refusal."""
        raise NotImplementedError

    def _check_range(self, problem: InferenceProblem, point: np.ndarray) -> None:
        """Warn, or refuse, if the equations do not hold at a point."""
        if not np.isinf(problem.data.times).any():
            return
        surface, values = self.surface(problem), problem.coordinates.values(point)
        late = surface.stages.time.max()
        sooner = _ending(surface.stages, late, problem.start + _SOONER * (late - problem.start))
        before = evaluated(dataclasses.replace(surface, stages=sooner), values)[0]
        if not np.isclose(before, evaluated(surface, values)[0], rtol=_SETTLED, atol=0.01):
            raise SimulationError(
                f"The equations have not settled by t = {late:.3g}, so they may have no stationary "
                "state. Give the rows at stationarity a finite time."
            )

    def surface(self, problem: InferenceProblem, level: int = 0) -> EquationSurface:
        """The likelihood as a JAX function. It needs no box, so its `level` changes nothing."""
        shape = self._shape(problem)
        # The solver counts an incidence from where it begins, so each snapshot's needs a solve.
        cohorts, stages = problem.staging(False) if problem.incidence else problem.staged
        if np.isinf(stages.time).any():
            stages = _ending(stages, np.inf, outside_trace(lambda: _late(problem)))
        return EquationSurface(
            problem.inputs(cohorts), stages, problem.network, problem.measurements, *shape
        )

    def evaluate(self, problem: InferenceProblem) -> LogLikelihood:
        """The log-likelihood at the problem's values."""
        value, _ = evaluated(self.surface(problem), problem.unknowns.guesses)
        if np.isnan(value):
            raise SimulationError(
                "The equations or the noise model failed at these parameters. Check them with "
                "moments(), or use ParticleFilter()."
            )
        self._check_range(problem, problem.guess)
        return LogLikelihood(value, 0.0)

    def maximise(self, problem: InferenceProblem) -> Optimum:
        """The estimate."""
        function = sloped(self.surface(problem), problem.coordinates)
        found = climb(function, problem.guess, problem.setup.progress, Region(problem))
        self._check_range(problem, found.point)
        return found


@dataclasses.dataclass(frozen=True)
class MeanFieldLikelihood(_Indirect):
    """The data are the mean field plus measurement noise (equation 8.10 of the thesis).

    It is Π_k p(y_k | z(t_k)), for the mean field z. It leaves out the process's own noise. Where
    that matters, its standard errors are too small.

    References:
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
    """

    def _shape(self, problem: InferenceProblem) -> tuple[Any, bool]:
        require_equations(problem.network, "MeanFieldLikelihood")
        if any(noise is None for noise in problem.measurements.noises):
            raise InputError(
                "MeanFieldLikelihood needs noise= for every column, such as GaussianNoise(1.0)."
            )
        return MeanField(is_signed(problem.network)), False


@dataclasses.dataclass(frozen=True)
class MomentLikelihood(_Indirect):
    """The data are normal, with the moments of the network and of the noise.

    It suits large counts. A Kalman step conditions each row on the earlier ones of its path.
    A row is normal with the mean H m and the covariance H C Hᵀ + R, for the moments m and C, the
    slopes H of what is measured, and the variances R of the noise.

    Args:
        independent: if true, each row has its unconditioned law, as in the thesis's (8.16). That is
            the same for paths with one row each, and otherwise understates the errors.

    References:
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
    """

    independent: bool = False

    def _shape(self, problem: InferenceProblem) -> tuple[Any, bool]:
        require_equations(problem.network, "MomentLikelihood", affine=True, second=True)
        if any(noise and not isinstance(noise, Noise) for noise in problem.measurements.noises):
            raise InputError("MomentLikelihood needs a built-in noise model. Use ParticleFilter().")
        if len(problem.network.scope.counts) > _MOST_SPECIES:
            raise InputError(
                f"MomentLikelihood takes up to {_MOST_SPECIES} species. Use MeanFieldLikelihood() "
                "or ParticleFilter()."
            )
        return SecondOrder(), not self.independent

    def _check_range(self, problem: InferenceProblem, point: np.ndarray) -> None:
        super()._check_range(problem, point)
        if is_linear(problem.network):
            return
        watched = dataclasses.replace(self.surface(problem), equations=Watched())
        with wide():
            far = np.asarray(_of_rows(watched, problem.coordinates.values(point))) > _FAR_OFF
        if far.any():
            row = problem.data.rows[watched.stages.rows[far][0]]
            warn(
                f"The moment closure has left its range at row {row}: "
                "the law there is far from one narrow peak, so this likelihood can be far off. Use "
                "ParticleFilter() or ExactLikelihood()."
            )
