"""Likelihoods from the mean field and the moments (Moraes, chapter 8)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import Scalar
from jaxtau.deterministic.averages import require_equations, start_covariance, start_mean
from jaxtau.deterministic.integrator import Equations, advance
from jaxtau.deterministic.mean_field import MeanField, is_signed
from jaxtau.deterministic.moments import SecondOrder, Watched, is_linear, shares_of
from jaxtau.errors import InputError, SimulationError, warn
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.noise import Noise
from jaxtau.inference.likelihoods.climbing import climb
from jaxtau.inference.optimum import LogLikelihood, Optimum
from jaxtau.inference.problem import InferenceProblem, continuing
from jaxtau.kernels import xla
from jaxtau.model.network import Network
from jaxtau.settings import wide

_ROUNDING = 1 / 12  # The variance given to an exact count, which keeps conserved sums regular.
_FAR_OFF = 2.0  # The rough error in a variance, as a share of it, past which no row is normal.
_MOST_SPECIES = 30  # An implicit step on the covariances costs the sixth power of their number.


def _gaussian_update(
    problem: InferenceProblem,
    named: dict[str, Array],
    t: Scalar,
    y: Sequence[Array],
    observed: Array,
) -> tuple[Any, Any]:
    """A row's normal log density, and the moments given the row: a Kalman step."""
    (mean, covariance), columns, species = y, problem.measurements, problem.network.scope.counts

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


def _pass(problem: InferenceProblem, point: Array, equations: Equations, update: bool) -> Array:
    """Each row's log density or, if the equations are watched, the closure's error there."""
    network, data, values = problem.network, problem.data, problem.values(point)
    structure, later = network.structure, continuing(network)
    start = network, values, problem.setup.start
    x0, p0 = jnp.asarray(start_mean(*start)), jnp.asarray(values.table(structure.parameters)[0])
    order, watched = 1 + isinstance(equations, SecondOrder), isinstance(equations, Watched)
    blank = (jnp.zeros((len(x0), len(x0))), jnp.zeros(len(x0)), jnp.zeros(1))[
        : order - 1 + 2 * watched
    ]
    arrays = values.array_parameters()
    opens = data.opens_path
    given = data.opens_path & problem.anchored
    begins = np.where(opens, np.where(given, data.times, problem.start), np.roll(data.times, 1))

    def onward(network: Network, now: PyTree, begin: Scalar, end: Scalar) -> PyTree:
        y, p = now
        return advance(network, equations, y[0] if order == 1 else y, p, arrays, begin, end)

    def row(carry: PyTree, inputs: PyTree) -> tuple[Any, Array]:
        opens, given, state, begin, t, observed = inputs
        x = jnp.where(given, state, x0)
        fresh = (x, *blank), p0
        if order == 2 and structure.start:
            fresh = (x, jnp.where(given, 0, start_covariance(*start)), *blank[1:]), p0
        if network.events:  # Those that are due as the path begins.
            fresh = lax.cond(opens, lambda: onward(network, fresh, begin, begin), lambda: fresh)
            fresh = xla.where(given, (state, *blank), fresh[0]), fresh[1]
        y, p = onward(later, xla.where(opens, fresh, carry), begin, t)
        named = arrays | dict(zip(structure.parameters, p, strict=True))
        if order == 1:
            named |= zip(structure.species, jnp.maximum(y[0], 1e-9), strict=True)
            density = problem.measurements.log_weights(observed, named, t, jnp.zeros(()))
        else:
            density, conditioned = _gaussian_update(problem, named, t, y[:2], observed)
            density = shares_of(*y[1:3]).max() if watched else density
            y = (*conditioned, *blank[1:]) if update else y
        return (y, p), jnp.where(given, 0, density)

    first = (x0, *blank), p0
    rows = opens, given, np.nan_to_num(problem.states), begins, data.times, data.values
    return lax.scan(row, first, rows)[1]


class _Indirect:
    def _shape(self, problem: InferenceProblem) -> tuple[Any, bool]:
        """The equations, and whether each row updates their solution, after any refusal."""
        raise NotImplementedError

    def _check_range(self, problem: InferenceProblem, point: np.ndarray) -> None:
        """Warn if the equations do not hold at a point."""

    def evaluate(self, problem: InferenceProblem) -> LogLikelihood:
        """The log-likelihood at the problem's values."""
        shape = self._shape(problem)
        with wide():
            value = float(jax.jit(lambda point: _pass(problem, point, *shape).sum())(problem.guess))
        if np.isnan(value):
            raise SimulationError(
                "The equations or the noise model failed at these parameters. Check them with "
                "moments(), or use ParticleFilter()."
            )
        self._check_range(problem, problem.guess)
        return LogLikelihood(value, 0.0)

    def maximise(self, problem: InferenceProblem) -> Optimum:
        """The estimate."""
        shape = self._shape(problem)

        def twice(point: Array) -> tuple[Array, Array]:
            return (value := _pass(problem, point, *shape).sum()), value

        both = jax.jit(jax.jacfwd(twice, has_aux=True))
        with wide():
            found = climb(
                lambda u: jax.tree.map(np.asarray, both(u)[::-1]),
                problem.guess,
                problem.setup.progress,
            )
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
        if is_linear(problem.network):
            return
        with wide():
            errors = jax.jit(lambda u: _pass(problem, u, Watched(), not self.independent))
            far = np.asarray(errors(point)) > _FAR_OFF
        if far.any():
            warn(
                f"The moment closure has left its range at row {problem.data.rows[far.argmax()]}: "
                "the law there is far from one narrow peak, so this likelihood can be far off. Use "
                "ParticleFilter() or ExactLikelihood()."
            )
