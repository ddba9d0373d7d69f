"""The likelihood from the master equation."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxtau.arrays import Named, outside_trace, whole_number
from jaxtau.deterministic.master.outcomes import require_listable
from jaxtau.deterministic.master.state_space import NEGLECTED, StateSpace
from jaxtau.errors import InputError, JaxtauError
from jaxtau.inference.data.stages import Stages
from jaxtau.inference.frem.forward_reverse import ForwardReverse, unbridged_part
from jaxtau.inference.frem.ode_start import ode_start
from jaxtau.inference.likelihoods.climbing import climb
from jaxtau.inference.likelihoods.master.listing import master_surface
from jaxtau.inference.likelihoods.master.surface import MasterSurface
from jaxtau.inference.likelihoods.smooth import DOUBT, evaluated, sloped
from jaxtau.inference.optimum import LogLikelihood, Optimum
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import Region
from jaxtau.inference.transitions import Transitions
from jaxtau.model.network import Network
from jaxtau.model.setup import with_known
from jaxtau.settings import wide

_PRECISION = 1e-5  # The most that truncation may take from one row's likelihood, as a share of it.
_TIGHTEST = 1e-60  # A row less likely than this is taken as impossible.
# The first tolerance, and the factor for each next. The box grows only as its log.
_TIGHTENING = 1e-10
_ROUNDING = 1e-14  # The least tolerance that a stationary law can meet.
_MOST_COUNTS = 3  # That are fitted. Each triples the work.
_CLIFF = 10.0  # How far below its neighbours an impossible count is taken to be, in a search.
# The states, and the matrix entries read in an evaluation, up to which a fit uses gradients.
_COMPILED_STATES, _COMPILED_WORK = 20_000, 1e8
MOST_LEVELS = 8  # Of boxes that are tried in turn. The last is 27 times as wide as the first.


@dataclasses.dataclass(frozen=True)
class ExactLikelihood:
    """The likelihood of any data, with any noise, where the states are few enough to list.

    It is Π_k Σ_x p(y_k | x) P(X(t_k) = x | the earlier rows), by the master equation. Snapshots
    that share a start share one solution.

    Args:
        max_states: the number of states past which the problem is refused.

    References:
        Munsky and Khammash (2006), "The finite state projection algorithm for the solution of the
            chemical master equation", Journal of Chemical Physics 124, 044104.
    """

    max_states: int = 200_000

    def __post_init__(self) -> None:
        vars(self).update(max_states=whole_number(self.max_states, "max_states", 1, 2**30))

    def _law(
        self, problem: InferenceProblem, space: StateSpace, stages: Stages, tolerance: float
    ) -> Iterator[tuple[np.ndarray, float, Callable[[np.ndarray], None]]]:
        """At each stage: the probabilities, what has been lost, and how to condition on a row."""
        # SciPy is slow to import.
        from jaxtau.deterministic.master.projection import Projection
        from jaxtau.deterministic.master.stationary import stationary_law

        begin, finite = stages.begin[0], stages.time[stages.time < np.inf]
        drawn = any(node.drawn for node in space.network.structure.acting)
        # The tails of draws, and that of the series for the matrix exponential.
        unlisted = NEGLECTED * tolerance * drawn + tolerance**1.5

        def condition(p: np.ndarray) -> None:
            projection.p = np.append(np.zeros(space.sinks), p)
            projection.close_period()

        if len(finite):
            projection = Projection(space, begin, max(finite[-1], begin + 1e-9), tolerance)
            if problem.network.events and problem.staged[0].given[stages.cohort[0]]:
                while not projection.reached(begin):
                    projection.advance(begin)
                projection.restart()  # The counts in a first row already include its events.
        for time in finite:
            while not projection.reached(time):
                projection.advance(time)
            yield projection.p[space.sinks :], projection.lost + unlisted, condition
        if len(finite) < len(stages.time):
            for i, name in enumerate(space.network.scope.counts):
                if name in problem.data.names:
                    seen = np.append(problem.data[name], space.first[i]).clip(0)
                    space.low[i] = min(space.low[i], np.nanmin(seen))
                    space.high[i] = max(space.high[i], np.nanmax(seen))
            law, edge = stationary_law(space, begin, max(tolerance, _ROUNDING), lambda _: None)
            yield from [(law, edge * (tolerance > _ROUNDING), condition)] * (
                len(stages.time) - len(finite)
            )

    def _stretch(
        self,
        problem: InferenceProblem,
        network: Network,
        named: Named,
        stages: Stages,
        tolerance: float,
    ) -> tuple[float, float]:
        """The log-likelihood of some stages from a known state, and the worst share lost."""
        species, total, worst = problem.network.scope.counts, 0.0, 0.0
        space = StateSpace(network, named, None, self.max_states, problem.incidence, tolerance)
        for k, (p, lost, condition) in enumerate(self._law(problem, space, stages, tolerance)):
            size, repeats = 4 ** (len(space.states).bit_length() // 2 + 1), stages.repeats[k]
            padded = np.resize(space.states, (size, len(species))).T.astype(float)
            at = space.named | dict(zip(species, padded, strict=True))
            logs = problem.measurements.of_block(
                stages.observed[k], at, stages.time[k], np.zeros(size)
            )
            logs = np.asarray(logs)[repeats > 0, : len(p)]
            top = logs.max(1, initial=-1e300)
            weights = p * np.exp(logs - top[:, None])
            if not (kept := weights.sum(1)).all():
                return -np.inf, np.inf if lost else 0.0
            total += (top + np.log(kept)) @ repeats[repeats > 0]
            worst = max(worst, lost / kept.min(initial=1))
            if stages.tracks[k] and len(kept):
                condition(weights[0] / kept[0])
        return total, worst

    def _stretches(
        self, problem: InferenceProblem
    ) -> Iterator[tuple[int, dict[str, float], Stages]]:
        """Each one's series, known counts and stages. Starting afresh keeps the box small."""
        (cohorts, stages), species = problem.staged, problem.network.scope.counts
        known = stages.tracks & problem.anchored[stages.rows[:, 0]] & (not problem.network.events)
        firsts = np.flatnonzero(stages.opens | np.roll(known, 1))
        for first, end in zip(firsts, [*firsts[1:], None], strict=True):
            cohort = stages.cohort[first]
            x = (
                cohorts.known[cohort]
                if stages.opens[first]
                else problem.told(stages.rows[first - 1, 0])
            )
            counts = {name: count for name, count in zip(species, x, strict=True) if count == count}
            yield cohorts.series[cohort], counts, Stages(*(field[first:end] for field in stages))

    def _value(self, problem: InferenceProblem, point: np.ndarray) -> tuple[float, None]:
        total = 0.0
        for series, counts, stages in self._stretches(problem):
            named = problem.values(point, series).named | counts
            given = problem.network.species if counts else {}
            network, tolerance, lost = with_known(problem.network, given), _TIGHTENING, np.inf
            while lost > _PRECISION and tolerance >= _TIGHTEST:
                with wide():
                    value, lost = self._stretch(problem, network, named, stages, tolerance)
                tolerance *= _TIGHTENING
            total += value
        return total, None

    def _between_counts(self, problem: InferenceProblem, point: np.ndarray) -> tuple[float, None]:
        """`_value`, with a quadratic spline through the nearest values of each fitted count."""
        coordinates = problem.coordinates
        nearest, whole = coordinates.values(point), np.flatnonzero(coordinates.whole)
        gaps, levels, weights = (coordinates.real_values(point) - nearest)[whole], [], []
        for steps in map(np.array, itertools.product((0, -1, 1), repeat=len(whole))):
            values = nearest.copy()
            values[whole] = (nearest[whole] + steps).clip(
                coordinates.low[whole] + 0.5, coordinates.high[whole] - 0.5
            )
            try:
                levels.append(self._value(problem, coordinates.point(values))[0])
            except InputError:  # A count that follows this one would be negative.
                levels.append(-np.inf)
            weights.append(np.where(steps, (0.5 + steps * gaps) ** 2 / 2, 0.75 - gaps**2).prod())
        return float(np.maximum(levels, max(levels) - _CLIFF) @ weights), None

    def surface(self, problem: InferenceProblem, level: int = 0) -> MasterSurface:
        """The likelihood as a JAX function, on a box that is wider at each `level`."""
        self._require_fitting(problem)
        return outside_trace(lambda: master_surface(problem, level, self.max_states))

    def _require_fitting(self, problem: InferenceProblem) -> None:
        require_listable(problem.network, "ExactLikelihood")
        if problem.network.events and (problem.staged[0].begin > problem.start).any():
            raise InputError(
                "With events, ExactLikelihood needs each path's first row to be at start=. Set "
                "start=, with the parameters as they are then."
            )

    def _check(self, problem: InferenceProblem) -> Transitions | None:
        self._require_fitting(problem)
        return Transitions.of(problem) if problem.complete else None

    def _compiled_peak(self, problem: InferenceProblem) -> Optimum | None:
        """By gradients, if the compiled form exists and is quick."""
        small = dataclasses.replace(self, max_states=min(self.max_states, _COMPILED_STATES))
        for level in range(MOST_LEVELS):
            try:
                surface = small.surface(problem, level)
                if surface.work(problem.values(problem.guess).named) > _COMPILED_WORK:
                    break
                found = climb(
                    sloped(surface, problem.coordinates),
                    problem.guess,
                    problem.setup.progress,
                    Region(problem),
                )
            except JaxtauError:  # The general form has the last word.
                break
            if evaluated(surface, values := problem.coordinates.values(found.point))[1] < DOUBT:
                return found
            problem = problem.at(values)
        return None

    def evaluate(self, problem: InferenceProblem) -> LogLikelihood:
        """The log-likelihood at the problem's values."""
        self._check(problem)
        return LogLikelihood(float(self._value(problem, problem.guess)[0]), 0.0)

    def maximise(self, problem: InferenceProblem) -> Optimum:
        """The estimate."""
        first, transitions, counts = (
            problem.guess,
            self._check(problem),
            problem.coordinates.whole.sum(),
        )
        if counts > _MOST_COUNTS:
            raise InputError(
                f"ExactLikelihood fits up to {_MOST_COUNTS} counts at once. Use "
                "ParticleFilter() or MomentLikelihood()."
            )
        if counts:
            return climb(
                lambda point: self._between_counts(problem, point),
                first,
                problem.setup.progress,
                Region(problem),
            )
        if problem.staged[1].cells > 1 and (found := self._compiled_peak(problem)):
            return found
        if transitions and not unbridged_part(problem):
            first = ode_start(ForwardReverse(problem, transitions), first[None], "joint")[0]
        return climb(
            lambda point: self._value(problem, point),
            first,
            problem.setup.progress,
            Region(problem),
        )
