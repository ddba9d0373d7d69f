"""Importance sampling and splitting for one target: their pilots, and when to believe them."""

import dataclasses
import itertools
from dataclasses import replace

import numpy as np

from jaxtau.errors import InputError
from jaxtau.estimators.levels.level import LEAST_PATHS, Level, pilot_level
from jaxtau.estimators.levels.pricing import cell_cost, training_cost
from jaxtau.estimators.levels.samples import Source
from jaxtau.estimators.methods import ImportanceSampling, RareEventMethod, Splitting
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.schemes.scheme import Scheme, Verdict
from jaxtau.estimators.state import EstimatorState
from jaxtau.estimators.tails.ensemble import Ensemble
from jaxtau.estimators.tails.pilots import Training, learnt, tilted_run
from jaxtau.estimators.tails.sources import Replicas, tilted_paths, weights_met

# Runs after the search. Each tests the committor that came before it, and may miss a flaw in it. So
# there are up to the second number while they take less than so many nanoseconds in all.
_FEWEST_RUNS, _SAFE_RUNS, _MOST_RUNS, _SPARE = 3, 5, 8, 1.2e9
_LARGER_RUNS = 6  # From this one on, runs have twice the paths.
_SHORTER = 4  # The factor by which uneven weights cut the steps between renewals of the tilt.
# The share of the sampling that another run is expected to save: while the weights are uneven, with
# a variance over the squared mean, and once they are not.
_SAVING, _LATER_SAVING = 0.5, 0.03
_SMALLEST_REPLICA, _LARGEST_REPLICA, _GROWTH = 64, 4096, 4
_UNEVEN = 4.0  # The variance of a replica's estimate, over its square, that calls for a larger one.
_DEAREST_PILOT = 2e10  # Nanoseconds, past which they are made no larger.
_BEARERS = 6  # The fewest samples, in effect, that a variance may rest on,
# unless the mean rests on so many, and an error so many times as large would still do.
_MANY, _AMPLE = 100, 2
# An error that is not trusted is given up after so many nanoseconds of sampling, and samples.
_PATIENCE, _PATIENT_SAMPLES = 3e10, 1024


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TailScheme(Scheme):
    """Levels whose sum is the mean less its `usual` value. Any second is for rare draws.

    `missed` tells of a route to the event that the first level is known to lack.
    """

    usual: float
    missed: str = ""

    def verdict(self) -> Verdict:
        verdict = super().verdict()
        value = verdict.value + self.usual
        return verdict._replace(value=value, tolerance=self.problem.goal.tolerance(value))

    def hoped_tolerance(self) -> Columns:
        return self.verdict().tolerance

    def distrust(self) -> str:
        if self.missed:
            return self.missed
        level, verdict = self.levels[0], self.verdict()
        # (Σ d²)² / Σ d⁴ counts the samples that bear the variance. With heavy weights it stays
        # near 1 however many are drawn, and with few survivors it is their number.
        bearers = np.nan_to_num(level.paths / level.kurtosis)
        ample = level.paths * level.mean**2 >= _MANY * level.variance
        ample &= ~level.blind & (_AMPLE * verdict.error <= verdict.tolerance)
        steady = level.blind & (level.mean != 0)  # Every path met the event, with one weight.
        if np.all((bearers >= _BEARERS) | ample | steady | (level.unseen == 0)):
            return ""
        if isinstance(self.method, Splitting):
            return f"too few of its {level.paths:,} replicas have lineages that reach the event"
        return f"a few heavy weights outweigh the rest of its {level.paths:,} paths"

    def futility(self) -> str:
        if self.missed:
            return f"{self.missed}. Use method=MonteCarlo(), with an atol= that it can reach"
        level, cause = self.levels[0], self.distrust()
        lacking = level.lacks_rare_paths(self.problem.goal.z).any()
        if not cause and lacking and not self.waits_for_draws(0):
            heavy = self.remaining_cost() > _PATIENCE
            cause = f"pilots met heavy weights that its {level.paths:,} paths lack" * heavy
        if not cause or level.cost * level.drawn < _PATIENCE or level.paths < _PATIENT_SAMPLES:
            return ""
        other = "ImportanceSampling" if isinstance(self.method, Splitting) else "Splitting"
        return f"{cause}. Give a score=, try {other}(), or give max_time= to go on for longer"


def _scheme(training: Training, method: RareEventMethod, level: Level) -> TailScheme:
    return TailScheme(training.target.problem, (level,), method, usual=training.target.usual)


def _piloted(training: Training, label: str, source: Source) -> Level:
    """A level whose pilot is discarded, since choices are made on it."""
    level = pilot_level(label, 0.0, source, training.target.problem.unseen)
    return replace(level, provisional=True)


def _run_cost(training: Training, paths: int) -> float:
    problem, cells = training.target.problem, len(training.grid)
    return training_cost(problem, training.stepper, paths, cells, training.steps * cells)


def _fewest_runs(training: Training) -> int:
    return int(np.clip(_SPARE / _run_cost(training, training.paths), _FEWEST_RUNS, _SAFE_RUNS))


def importance_sampling(
    training: Training, state: EstimatorState, method: ImportanceSampling
) -> tuple[TailScheme, Training]:
    """Learn until another run would cost more than it could save. Also give all that was learnt."""
    if not training.target.neighbours.points:
        raise InputError(
            "ImportanceSampling cannot tilt a network this large. Use Splitting(), or leave out "
            "method=."
        )
    for runs in itertools.count(1):
        paths = training.paths * (1 + runs // _LARGER_RUNS)
        run = tilted_run(training, state, paths)
        last = runs >= _MOST_RUNS or state.affordable(0) <= 0
        if runs >= _fewest_runs(training) or last:
            level = _piloted(training, "tilted", tilted_paths(training, state.seeds.spawn()))
            level = replace(level, rare=weights_met(run))
            scheme = _scheme(training, method, level)
            spread = level.cautious_variance(scheme.problem.goal.z, paths * runs)
            even = np.all(spread < level.mean**2)
            saving = scheme.remaining_cost() * (_LATER_SAVING if even else _SAVING)
            if last or (saving < _run_cost(training, paths) and any(s.gains.any() for s in run)):
                break
            state.set_aside([level])
            if not even:  # Factors that are kept for many steps may be the cause.
                stretch = max(training.stepper.stretch // _SHORTER, 1)
                training = replace(training, stepper=replace(training.stepper, stretch=stretch))
        training = learnt(training, run)
    return scheme, training


def _splitting_cost(training: Training, size: int) -> float:
    """That of a pilot with replicas of some size, and of the fewest that follow it."""
    cells = 2 * LEAST_PATHS * size * len(training.grid)
    return cell_cost(training.target.problem, training.untilted, cells, training.steps * cells)


def _first_size(training: Training) -> int:
    cheap = _splitting_cost(training, _GROWTH * _SMALLEST_REPLICA) < 2 * _SPARE
    return min(_SMALLEST_REPLICA * (_GROWTH if cheap else 1), _LARGEST_REPLICA)


def _can_afford(training: Training, state: EstimatorState, size: int) -> bool:
    steps = 2 * LEAST_PATHS * size * len(training.grid) * training.steps
    return state.affordable(0, steps, _splitting_cost(training, size)) == 1


def splitting_may_pay(training: Training, state: EstimatorState, rival: float) -> bool:
    """Whether the least that `splitting` takes is within the budget, and a `rival` cost."""
    size = _first_size(training)
    return _splitting_cost(training, size) <= rival and _can_afford(training, state, size)


def splitting(training: Training, state: EstimatorState, method: Splitting) -> TailScheme:
    """Enlarge the replicas until their estimates are even enough to be averaged."""
    for _ in range(_fewest_runs(training) - 1 if len(training.runs) == 1 else 0):
        if state.affordable(0) > 0:
            training = learnt(training, tilted_run(training, state, training.paths))
    size, stepper = _first_size(training), training.untilted
    while True:
        ensemble = Ensemble(training.target, stepper, training.grid, size, stepper.committor.floor)
        level = _piloted(training, f"replicas of {size}", Replicas(ensemble, state.seeds.spawn()))
        even = level.variance < _UNEVEN * level.mean**2
        dear = _splitting_cost(training, _GROWTH * size) > _DEAREST_PILOT
        dear |= not _can_afford(training, state, _GROWTH * size)
        if even.all() or dear or size == _LARGEST_REPLICA:
            return _scheme(training, method, level)
        state.set_aside([level])
        size *= _GROWTH
